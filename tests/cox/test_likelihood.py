from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import logsumexp
from statsmodels.base.model import GenericLikelihoodModel
from statsmodels.tools.numdiff import approx_fprime

import survform as sf
from survform.cox import likelihood, parts, setup
from tests.reference import assert_close, read_data

FULL = "Surv(entry, exit, event) ~ x + z + strata(g) + offset(shift)"
pytestmark = pytest.mark.filterwarnings("ignore:As in R, the error of the baseline")
seeds, rules = st.integers(0, 10**6), st.sampled_from(["efron", "breslow"])


def cohort(seed, n=60):
    rng = np.random.default_rng(seed)
    exit = rng.integers(2, 14, n)
    return pd.DataFrame(
        {
            "id": np.arange(n),
            "entry": exit - rng.integers(2, 10, n),
            "exit": exit,
            "event": rng.random(n) < 0.7,
            "x": rng.normal(size=n),
            "z": rng.integers(0, 2, n),
            "g": rng.integers(0, 2, n),
            "shift": rng.normal(size=n) / 3,
            "w": rng.integers(1, 4, n),
        }
    )


def direct(data, beta):
    """Breslow's log partial likelihood, one death at a time."""
    eta = data[["x", "z"]].to_numpy() @ beta + data["shift"].to_numpy()
    return sum(
        eta[i]
        - logsumexp(eta[(data.entry < row.exit) & (row.exit <= data.exit) & (data.g == row.g)])
        for i, row in enumerate(data.itertuples())
        if row.event
    )


def test_closed_form():
    # The partial likelihood is r / (2r + 1) x 1 / (r + 1), greatest at r = 1 / sqrt(2).
    fit = sf.coxph("Surv(t) ~ x", {"t": [1, 2, 3], "x": [1, 0, 1]}).fit()
    assert_close(fit.params, -np.log(2) / 2)
    assert_close(fit.llnull, -np.log(6))


@given(seeds, rules)
def test_derivatives_equal_finite_differences(seed, ties):
    model = sf.coxph(FULL, cohort(seed), weights="w", ties=ties)
    beta = np.array([0.4, -0.7])
    assert isinstance(model, GenericLikelihoodModel)
    assert_close(model.score(beta), approx_fprime(beta, model.loglike, centered=True), atol=1e-6)
    assert_close(model.hessian(beta), approx_fprime(beta, model.score, centered=True), atol=1e-6)
    assert_close(model.score_obs(beta).sum(axis=0), model.score(beta), atol=1e-9)


@pytest.mark.parametrize("size", [1, 25, 120, 3000])
def test_risk_scores_of_very_different_sizes_lose_no_digits(size):
    data = cohort(3)
    data["x"] += data["entry"] / 4 + 20 * data["g"]  # late entrants and one stratum dwarf the rest
    model, beta = sf.coxph(FULL, data, ties="breslow"), np.array([size, 1.0])
    assert_close(model.loglike(beta), direct(data, beta), rtol=1e-10)
    assert_close(model.score(beta), approx_fprime(beta, lambda b: direct(data, b), centered=True))


def same_fit(one, other):
    assert_close(one.params, other.params)
    assert_close(one.bse, other.bse)
    assert_close(one.global_tests(), other.global_tests())
    assert_close(one.baseline_hazard(), other.baseline_hazard())


@given(seeds, rules)
def test_cutting_and_shuffling_rows_changes_nothing(seed, ties):
    data = cohort(seed)
    halves = [data.assign(exit=data.exit - 1, event=False), data.assign(entry=data.exit - 1)]
    cut = pd.concat(halves).sample(frac=1, random_state=seed)
    same_fit(
        *(sf.coxph(f"{FULL} + cluster(id)", d, weights="w", ties=ties).fit() for d in (data, cut))
    )


@given(seeds)
def test_weights_are_repeated_rows(seed):
    data = cohort(seed)
    repeated = sf.coxph(FULL, data.loc[data.index.repeat(data.w)], ties="breslow").fit()
    same_fit(sf.coxph(FULL, data, weights="w", ties="breslow").fit(), repeated)


@pytest.mark.parametrize("strata", ["g", "id // 4"])
def test_starting_from_a_pilot_fit_changes_nothing(strata, monkeypatch):
    data, formula = cohort(5, 9000), f"Surv(entry, exit, event) ~ x + z + strata({strata})"
    plain = sf.coxph(formula, data, weights="w").fit()
    monkeypatch.setattr(setup, "PILOT_ROWS", 100)
    model = sf.coxph(formula, data, weights="w")
    assert model.starting_values().any()
    same_fit(model.fit(), plain)


def test_arrays_give_the_formulas_fit():
    data = cohort(1)
    arrays = {
        "strata": data.g,
        "offset": data["shift"].to_numpy(),
        "weights": data.w,
        "cluster": data.id // 2,
    }
    fit = sf.CoxPH(data[["entry", "exit", "event"]], data[["x", "z"]].to_numpy(), **arrays).fit()
    expected = sf.coxph(f"{FULL} + cluster(id // 2)", data, weights="w").fit()
    same_fit(fit, expected)
    plain = sf.CoxPH(data[["exit", "event"]].to_numpy(float), data[["x", "z"]].to_numpy()).fit()
    assert_close(plain.predict(np.array([[1.0, 2.0]])), plain.params @ [1, 2])


def printed(fit, rows, tolerance):
    assert_close(
        fit.summary_frame()[["coef", "se"]].iloc[: len(rows)], rows, rtol=0, atol=tolerance
    )


def test_published_melanoma():
    melanoma = read_data("melanoma")

    def fit(terms):
        return sf.coxph(f"Surv(days, dc, censored=2) ~ {terms}", melanoma, ties="breslow").fit()

    printed(fit("C(sex)"), [[0.65586, 0.23761]], 5e-5)
    assert fit("C(sex)").ratios().iloc[0, :3].round(3).tolist() == [1.927, 1.209, 3.070]
    terms = "C(sex) + I(age / 10) + I(ulc == 1) + I(thick / 100)"
    printed(fit(terms), [[0.413, 0.240], [0.218, 0.078], [0.952, 0.268], [0.099, 0.034]], 5e-4)
    melanoma["age40"], melanoma["age65"] = ((melanoma.age - knot).clip(0) for knot in (40, 65))
    assert (
        round(fit(f"{terms} + age40 + age65").wald_test("age40 = 0, age65 = 0").pvalue, 2) == 0.67
    )


def test_published_diet():
    formula = 'Surv(doe, dox, chd, origin=dob, unit="years") ~ exposure'
    printed(sf.coxph(formula, read_data("diet"), ties="breslow").fit(), [[0.611, 0.303]], 5e-4)


def test_published_bissau():
    def fit(formula):
        return sf.coxph(formula, read_data("bissau"), ties="breslow").fit()

    crude = fit("Surv(fuptime, dead) ~ C(bcg, ref=2)")
    printed(crude, [[-0.28214, 0.13532]], 5e-5)
    assert crude.global_tests()["statistic"].round(4).tolist() == [4.2824, 4.3761, 4.3472]
    adjusted = fit("Surv(fuptime, dead) ~ C(bcg, ref=2) + C(agem, ref=6)")
    printed(adjusted, [[-0.34720, 0.14605], [0.01053, 0.35339]], 5e-5)
    assert_close(adjusted.test_terms()[["statistic", "df"]], [[5.6510, 1], [7.7246, 6]], rtol=1e-4)
    printed(fit("Surv(age, age + fuptime, dead) ~ C(bcg, ref=2)"), [[-0.354983, 0.140660]], 5e-7)


def test_efrons_rule_in_blocks_gives_the_same_fit(monkeypatch):
    model = sf.coxph("Surv(days // 300, dc != 2) ~ age + sex", sf.datasets.load("melanoma"))
    whole = model.fit().summary_frame()
    monkeypatch.setattr(likelihood, "MAX_TIED", 7)
    np.testing.assert_allclose(model.fit().summary_frame(), whole, rtol=1e-12)


@given(
    seeds,
    rules,
    st.sampled_from(["exit", "entry, exit", "exit + id / 100"]),
    st.sampled_from(["id * 0", "g", "id % 7", "id // 3"]),
    st.sampled_from([0, 10**6]),
    st.sampled_from([1, 400]),
)
@settings(max_examples=120)
def test_taking_the_rows_in_parts_changes_nothing(seed, ties, times, strata, many_sums, size):
    data = cohort(seed, 300).assign(event=lambda d: d.event & (d.id > 60) & (d.id % 7 > 0))
    formula = f"Surv({times}, event) ~ x + z + offset(shift) + strata({strata})"
    whole = sf.coxph(formula, data, weights="w", ties=ties).likelihood
    with patch.multiple(parts, MANY_SUMS=many_sums, PART_ROWS=25):
        cut, beta = parts.in_parts(whole), np.array([0.4 * size, -0.7])
    assert isinstance(cut, parts.Parts)
    for ours, theirs in zip(cut.evaluate(beta), whole.evaluate(beta), strict=True):
        assert_close(ours, theirs, rtol=1e-10)
    assert_close(cut.score_rows(beta), whole.score_rows(beta), atol=1e-10)


def test_spans_carry_sums_across_a_cut_within_a_stratum():
    data = cohort(1, 300).assign(entry=0, exit=lambda d: d.exit + d.id / 1000)
    model, beta = sf.coxph(FULL, data, ties="breslow"), np.array([0.4, -0.7])
    with patch.multiple(parts, MANY_SUMS=0, PART_ROWS=25):
        spans = parts.in_parts(model.likelihood)
    assert len(spans.joins) > 5
    assert_close(spans.evaluate(beta).loglike, direct(data, beta), rtol=1e-10)


@given(seeds, st.sampled_from([0, 10, 25, 35, 1e6]), st.sampled_from([1, 2, 5, 5000]))
def test_the_first_rows_never_rule_out_a_centring_that_is_needed(seed, far, size):
    rng, strata = np.random.default_rng(seed), np.arange(3001) // size
    x = rng.normal(size=(3001, 2))
    x[rng.choice([0, 2000]) :, 1] += far
    needed = setup.centring(*setup.column_moments(x, strata, strata[-1] + 1))
    np.testing.assert_equal(setup._centring_of(x, strata, strata[-1] + 1), needed)


def test_the_sums_for_the_rank_start_only_a_search_from_zero():
    model = sf.coxph("Surv(entry, exit, event) ~ x + z + strata(g)", cohort(1))
    for beta in (np.zeros(2), np.array([0.0, 0.3])):
        setup.estimable(model.likelihood)
        expected = model.likelihood.at(beta).evaluation()
        np.testing.assert_equal(tuple(model.likelihood.evaluate(beta)), tuple(expected))


@pytest.mark.parametrize("strata", ["", " + strata(s)"])
def test_a_covariate_far_from_zero_keeps_its_values_near_the_mean(strata):
    rng = np.random.default_rng(0)
    x = rng.integers(-1000, 1000, 300) / 1024  # which 2**38 + x holds exactly
    data = pd.DataFrame({"x": x, "t": rng.exponential(np.exp(-x)), "e": 1, "s": np.arange(300) % 3})
    near, far = (
        sf.coxph(f"Surv(t, e) ~ x{strata}", data.assign(x=x + shift)).fit() for shift in (0, 2**38)
    )
    np.testing.assert_allclose([far.params, far.bse], [near.params, near.bse], rtol=1e-9)


@pytest.mark.parametrize("seed", range(12))
def test_complete_separation_is_reported_though_rounding_hides_the_last_gains(seed):
    x = np.sort(np.random.default_rng(seed).normal(size=(30, 2))).ravel()
    pairs = pd.DataFrame({"x": x, "case": [0, 1] * 30, "pair": np.arange(60) // 2})
    with pytest.warns(sf.SurvformWarning, match="x is infinite"):
        assert not sf.clogit("case ~ x + strata(pair)", pairs).fit().converged
