import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, special, stats
from statsmodels.tools.numdiff import approx_fprime

import survform as sf
from survform.cox.ties import discrete, marginal, pairs, power_sums
from tests.benchmarks import workloads
from tests.cox.ties.tied_data import FULL, R, assert_equals_r, by_definition, cohort, monthly_lung
from tests.reference import assert_close, read_data

EXACT = ["discrete", "marginal"]
both = pytest.mark.parametrize("ties", EXACT)
seeds, rules = st.integers(0, 10**6), st.sampled_from(EXACT)


@pytest.mark.parametrize("case", R["discrete"], ids=lambda c: f"{c['formula']}-{c['weights']}")
def test_discrete_equals_r(case):
    weights = "whole" if case["weights"] else None
    model = sf.coxph(case["formula"], monthly_lung(), ties="discrete", weights=weights)
    assert_equals_r(model.fit(), case)


def test_discrete_equals_r_on_uncut_rows():
    fit = sf.coxph("Surv(month, dead) ~ age + sex + ph.ecog", monthly_lung(), ties="discrete").fit()
    assert_equals_r(fit, R["plain"])
    assert "Discrete" in fit.summary().as_text()


@given(seeds, rules, st.sampled_from([0, 1, 8, 1000]))
def test_equals_the_sum_over_subsets_or_orders(seed, ties, size):
    data, beta = cohort(seed), size * np.array([0.4, -0.7])
    expected = by_definition(data, lambda t: data[["x", "z"]] @ beta + data["shift"], ties)
    assert_close(sf.coxph(FULL, data, ties=ties).loglike(beta), expected, rtol=1e-12)


@settings(max_examples=12)
@given(seeds, rules, st.sampled_from([1, 5, 1000]))
def test_derivatives_equal_finite_differences(seed, ties, size):
    model, beta = sf.coxph(FULL, cohort(seed), weights="w", ties=ties), size * np.array([0.4, -0.7])
    for exact, function in ((model.score, model.loglike), (model.hessian, model.score)):
        assert_close(exact(beta), approx_fprime(beta, function, 1e-4, centered=True), atol=1e-6)
    assert_close(model.score_obs(beta).sum(axis=0), model.score(beta))


@settings(max_examples=10)
@given(seeds, rules)
def test_weights_are_repeated_rows_and_cuts_change_nothing(seed, ties):
    data = cohort(seed, 40)
    cut = data[(data.entry < 2) & (data.exit > 2)]
    pieces = pd.concat([data.drop(cut.index), cut.assign(exit=2, event=False), cut.assign(entry=2)])
    repeated = data.loc[data.index.repeat(data.w)].sample(frac=1, random_state=seed)
    fit = sf.coxph(FULL, pieces, weights="w", ties=ties).fit()
    other = sf.coxph(FULL, repeated, ties=ties).fit()
    assert_close([*fit.params, *fit.bse, fit.llf], [*other.params, *other.bse, other.llf], 1e-9)


def one_set(n, deaths, seed=0):
    x = np.random.default_rng(seed).normal(size=n)
    return pd.DataFrame({"time": 1, "x": x, "died": np.arange(n) < deaths})


@pytest.mark.parametrize(("n", "deaths"), [(5000, 200), (5000, 2), (2000, 900), (300, 299)])
@pytest.mark.parametrize("beta", [0, 1.5, 40])
def test_large_sets_equal_the_recursion_and_adaptive_quadrature(n, deaths, beta):
    data = one_set(n, deaths)
    eta = beta * data["x"].to_numpy()
    sums = np.zeros(n)  # logs of the sums over subsets of the rows before each
    for _ in range(deaths):
        running = np.logaddexp.accumulate(sums + eta)
        sums = np.append(-np.inf, running[:-1])
    found = sf.coxph("Surv(time, died) ~ x", data, ties="discrete").loglike([beta])
    assert_close(found, eta[:deaths].sum() - running[-1], rtol=1e-12)

    a = eta[:deaths] - special.logsumexp(eta[deaths:])

    def height(s):
        return s - np.exp(s) + np.log(-np.expm1(-np.exp(a + s))).sum()

    peak = max(np.linspace(0, np.log1p(deaths), 60), key=height)
    area = integrate.quad(
        lambda s: np.exp(height(s) - height(peak)), -40, 9, points=peak + np.arange(-1, 1, 0.25),
        epsabs=0, epsrel=1e-10, limit=200,
    )[0]  # fmt: skip
    found = sf.coxph("Surv(time, died) ~ x", data, ties="marginal").loglike([beta])
    assert_close(found, height(peak) + np.log(area), rtol=1e-11)


@pytest.mark.parametrize("deaths", [2, 200, 5000])
def test_marginal_equals_its_closed_form_when_the_dead_are_alike(deaths):
    data = {"time": [1, 1], "died": [1, 0], "x": [1, 0], "n": [deaths, 1]}
    model = sf.coxph("Surv(time, died) ~ x", data, weights="n", ties="marginal")
    for beta in range(-30, 30, 4):
        odds = np.arange(1, deaths + 1) * np.exp(beta)  # that one of k dies before the survivor
        assert_close(model.loglike([beta]), -np.log1p(1 / odds).sum(), 1e-12, 1e-12)
        assert_close(model.score([beta]), (1 / (1 + odds)).sum(), 1e-12, 1e-12)


@pytest.mark.parametrize("size", [0, 1, 4, 300])
@pytest.mark.parametrize(
    ("formula", "weights"),
    [
        ("Surv(time, event) ~ x1 + x2", None),
        ("Surv(entry, time, event) ~ x1 + x2 + strata(site % 2) + offset(x3 / 4)", "1 + site % 9"),
    ],
)
def test_the_recursion_and_the_circle_agree(formula, weights, size):
    data = workloads.cohort(1200).assign(
        time=lambda d: d.time // 40 + 1, entry=lambda d: d.entry // 40
    )
    model = sf.coxph(formula, data, weights=weights, ties="discrete")
    tied, beta = model.objective.factors[-1][0], size * np.array([0.3, -0.2])
    assert power_sums.converges(tied.base, beta).any() == (size < 300)
    for quick, slow in zip(tied.evaluate(beta), tied._by_circle(beta), strict=True):
        assert_close(quick, slow, 1e-11)


def test_discrete_residuals_are_the_score_of_a_row_s_indicator():
    data = one_set(9, 4).assign(first=np.arange(9) == 0)
    model = sf.coxph("Surv(time, died) ~ x + first", data, ties="discrete")
    residuals = discrete.DiscreteTies(model.likelihood).residuals(np.array([0.5, 0]))
    assert_close([residuals[0], residuals.sum()], [model.score([0.5, 0])[1], 0])


@pytest.mark.parametrize("table", [[[7, 3], [2, 9]], [[1, 1], [1, 3]], [[300, 9000], [200, 20000]]])
def test_discrete_gives_the_conditional_odds_ratio_of_a_table(table):
    data = {"time": [1] * 4, "x": [1, 1, 0, 0], "died": [1, 0, 1, 0], "n": np.ravel(table)}
    fit = sf.coxph("Surv(time, died) ~ x", data, weights="n", ties="discrete").fit()
    assert_close(np.exp(fit.params), stats.contingency.odds_ratio(table).statistic)


def test_the_discrete_score_test_is_the_log_rank_test():
    formula, lung = "Surv(month, dead) ~ C(ph.ecog) + strata(sex)", monthly_lung()
    tests = sf.coxph(formula, lung, ties="discrete").fit().global_tests()
    assert_close(tests.loc["score", "statistic"], sf.survdiff(formula, lung).statistic, 1e-10)


@both
def test_without_ties_every_rule_is_the_same(ties):
    formula, data = "Surv(futime, fustat) ~ age + rx", read_data("ovarian")
    fit, usual = (sf.coxph(formula, data, ties=t, robust=True).fit() for t in (ties, "efron"))
    assert_close([*fit.params, *fit.bse], [*usual.params, *usual.bse], 1e-12)


@both
def test_blocks_of_any_size_give_the_same(ties, monkeypatch):
    def numbers():
        fit = sf.coxph(f"{FULL} + cluster(id)", cohort(1, 200), ties=ties).fit()
        return [*fit.params, *fit.bse]

    whole = numbers()
    monkeypatch.setattr(pairs, "BLOCK_PAIRS", 1)
    monkeypatch.setattr(discrete, "KEPT_PAIRS", 0)
    monkeypatch.setattr(discrete if ties == "discrete" else marginal, "STACK_ROWS", 1)
    assert_close(numbers(), whole, 1e-10)


@both
def test_score_residuals_of_a_stratum_sum_to_its_score(ties):
    data, beta = cohort(3, 60), [0.3, 0.2]
    rows = sf.coxph(FULL, data, weights="w", ties=ties).score_obs(beta)
    alone = sf.coxph(FULL, data, weights="w", ties=ties, subset="g == 1").score(beta)
    assert_close(rows[data.g == 1].sum(axis=0), alone)


@both
def test_the_robust_error_is_the_jackknife_s_under_heavy_ties(ties):
    rng = np.random.default_rng(5)
    x = rng.integers(0, 3, 20000)
    life = rng.exponential(size=len(x)) * np.exp(-np.array([0, 0.2, 1.8]))[x]  # not log-linear
    data = pd.DataFrame({"x": x, "time": np.minimum(np.ceil(2 * life), 2), "died": life < 1})
    cells = data.value_counts().rename("n").reset_index()

    def estimate(counts):
        return sf.coxph("Surv(time, died) ~ x", cells, weights=counts, ties=ties).fit().params["x"]

    left_out = np.array([estimate(cells.n - (cells.index == k)) for k in cells.index])
    jackknife = np.sqrt(cells.n @ (left_out - estimate(cells.n)) ** 2)
    fit = sf.coxph("Surv(time, died) ~ x", data, ties=ties, robust=True).fit()
    assert_close(fit.bse, jackknife, rtol=2e-3)


@both
@pytest.mark.filterwarnings("ignore:The term .* is made of the response")
def test_separation_is_reported(ties):
    data = cohort(2, 60).assign(event=lambda d: d.event & (d.z == 0))
    with pytest.warns(sf.SurvformWarning, match="coefficient of z is infinite"):
        fit = sf.coxph(FULL, data, ties=ties).fit()
    assert_close(
        fit.params["x"],
        sf.coxph(FULL.replace("+ z", ""), data[data.z == 0], ties=ties).fit().params,
    )
    with pytest.warns(sf.SurvformWarning, match="coefficient of x is infinite"):
        sf.coxph("Surv(time, x > 1) ~ x", one_set(40, 0), ties=ties).fit()


@both
def test_a_set_in_which_all_die_says_nothing(ties):
    data = pd.DataFrame({"g": [0, 0, 0, 0, 1, 1], "died": [1, 0, 1, 0, 1, 1], "time": 1})
    data = data.assign(x=[0, 1, 3, 1, 5, 2], z=[0, 0, 0, 0, 1, 2])
    with pytest.warns(sf.SurvformWarning, match="Left out.*: z"):
        fit = sf.coxph("Surv(time, died) ~ x + z + strata(g)", data, ties=ties).fit()
    assert_close(fit.llf, sf.coxph("Surv(time, died) ~ x", data[:4], ties=ties).fit().llf)
    with pytest.warns(sf.SurvformWarning, match="Left out.*: tt"):
        sf.coxph("Surv(time, died) ~ x + tt(z * t) + strata(g)", data, ties=ties)
    with pytest.raises(sf.SurvformError, match="nothing to compare"):
        sf.coxph("Surv(time, died) ~ x", data[4:], ties=ties)


@both
def test_null_model_units_and_pickles(ties):
    lung = monthly_lung()
    fit = sf.coxph("Surv(month, dead) ~ age", lung, ties=ties).fit()
    assert_close(sf.coxph("Surv(month, dead) ~ 1", lung, ties=ties).fit().llf, fit.llnull)
    far = sf.coxph("Surv(month, dead) ~ I(1e8 * (age + 20000))", lung, ties=ties).fit()
    assert_close(far.global_tests(), fit.global_tests())
    assert_close(pickle.loads(pickle.dumps(fit)).test_terms("lr"), fit.test_terms("lr"))
    with pytest.raises(sf.SurvformError, match="differ in their ties"):
        sf.anova(sf.coxph("Surv(month, dead) ~ 1", lung).fit(), fit)


@both
def test_fractional_weights_are_refused(ties):
    with pytest.raises(sf.SurvformError, match=f'ties="{ties}".*whole numbers'):
        sf.coxph("Surv(month, dead) ~ age", monthly_lung(), weights="part", ties=ties)


@pytest.mark.parametrize(
    ("terms", "options", "name"),
    [
        ("x", {"ties": "discrete"}, 'ties="discrete"'),
        ("x", {"ties": "marginal"}, 'ties="marginal"'),
        ("x", {"firth": True}, "firth=True"),
        ("x + tt(x * log(t))", {}, r"tt\(\)"),
        ("x + since(entry)", {}, r"since\(\)"),
    ],
)
def test_dask_is_refused_by_name(terms, options, name):
    frame = pytest.importorskip("dask.dataframe").from_pandas(cohort(1), npartitions=2)
    with pytest.raises(sf.SurvformError, match=f"{name}.*Dask"):
        sf.coxph(f"Surv(exit, event) ~ {terms}", frame, **options)
