import io
import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from statsmodels.tools.numdiff import approx_fprime

import survform as sf
from survform.cox.ties import pairs
from survform.cox.time_dependent import cells
from survform.cox.time_dependent import likelihood as timed
from tests.benchmarks import workloads
from tests.cox.ties.tied_data import (
    FULL,
    RULES,
    R,
    assert_equals_r,
    by_definition,
    cohort,
    monthly_lung,
)
from tests.reference import assert_close, read_data

seeds, rules = st.integers(0, 10**6), st.sampled_from(RULES)
TIMED = f"{FULL} + tt(x * log(t))"


@pytest.mark.parametrize(
    ("terms", "count", "printed"),
    [
        ("pmax(age - 40, 0) + pmax(age - 65, 0)", 2, 0.67),
        ("tt((sex - 1) * log(t))", 1, 0.39),
        ("tt(age * log(t))", 1, 0.57),
    ],
)
def test_the_p_values_of_the_course_slides(terms, count, printed):
    formula = f"Surv(days, dc != 2) ~ C(sex) + C(ulc) + thick + age + {terms}"
    fit = sf.coxph(formula, read_data("melanoma"), ties="breslow").fit()
    assert round(fit.wald_test(np.eye(4 + count)[4:]).pvalue, 2) == printed


@pytest.mark.parametrize("case", R["stanford"], ids=lambda c: c["formula"])
def test_the_stanford_exercises_equal_r(case):
    data = read_data("stanford")
    data = data.assign(wait=data["wait"].where(data["trans"] == 1), born=365 * data["age"])
    assert_equals_r(sf.coxph(case["formula"], data, ties="breslow").fit(), case)


@pytest.mark.parametrize("case", R["timed"], ids=lambda c: f"{c['ties']}-{c['weights']}")
def test_equals_r_on_rows_cut_at_every_time(case):
    weights = None if case["weights"] == "none" else case["weights"]
    model = sf.coxph(case["formula"], monthly_lung(), ties=case["ties"], weights=weights)
    assert_equals_r(model.fit(), case)


def test_equals_r_s_own_tt():
    formula = "Surv(time, dead) ~ sex + ph.karno + tt(ph.karno * log(t + 20))"
    assert_equals_r(sf.coxph(formula, monthly_lung()).fit(), R["own_tt"])


@settings(max_examples=10)
@given(seeds, rules, st.sampled_from([1, 500]))
def test_equals_the_definition(seed, ties, size):
    data, beta = cohort(seed), size * np.array([0.4, -0.7, 0.3])
    model = sf.coxph(TIMED, data, ties=ties)

    def linear(t):
        return data.x * (beta[0] + beta[2] * np.log(t)) + data.z * beta[1] + data["shift"]

    assert_close(model.loglike(beta), by_definition(data, linear, ties), rtol=1e-11)
    for exact, function in ((model.score, model.loglike), (model.hessian, model.score)):
        assert_close(exact(beta), approx_fprime(beta, function, 1e-4, centered=True), atol=1e-6)
    assert_close(model.score_obs(beta).sum(axis=0), model.score(beta))


@pytest.mark.parametrize("ties", RULES)
def test_a_step_in_tt_equals_after(ties):
    data = cohort(4, 120).assign(change=lambda d: d.id % 5 + 0.5)
    step, cut = (
        sf.coxph(f"{FULL} + z:{term}", data, ties=ties, robust=True).fit()
        for term in ("tt(t > change)", "after(change)")
    )
    assert_close([*step.params, *step.bse], [*cut.params, *cut.bse], 1e-9)
    assert_close(step.global_tests(), cut.global_tests(), 1e-9)


@pytest.mark.filterwarnings("ignore:.*the error of the baseline takes")
def test_blocks_of_any_size_give_the_same(monkeypatch):
    def numbers():
        fit = sf.coxph(f"{TIMED} + cluster(id)", cohort(1, 200), weights="w").fit()
        return [*fit.params, *fit.bse, *fit.baseline_hazard()["se"]]

    whole = numbers()
    monkeypatch.setattr(pairs, "BLOCK_PAIRS", 1)
    monkeypatch.setattr(timed, "KEPT_NUMBERS", 0)
    assert_close(numbers(), whole, 1e-10)


@pytest.mark.parametrize(
    "terms",
    [
        "x + z + tt(z * log(t))",
        "x + since(change) + z:since(change) + strata(g)",
        "C(w):z:tt(poly(t, 2)) + offset(shift)",
        "x + tt(after(change) * sqrt(t)) + ns(w, 2):tt(t)",
        "x + tt(z * log(abs(t - gap)))",  # undefined while nobody with that gap is at risk
    ],
)
def test_groups_of_like_rows_give_what_single_rows_do(terms, monkeypatch):
    data = cohort(6, 900).assign(change=lambda d: np.where(d.id % 3, d.id % 3, np.nan))
    data["gap"] = np.where((data.exit < 3) | (data.entry >= 3), 3.0, 0.5)

    def numbers(grouped):
        formula = f"Surv(entry, exit, event) ~ {terms} + cluster(id)"
        fit = sf.coxph(formula, data, weights=0.5 + data.id % 7 / 6).fit()
        assert (fit.model.timed_likelihood._grouped is not None) == grouped
        return [*fit.params, *fit.bse, fit.llf, *fit.baseline_hazard()["se"]]

    pooled = numbers(True)
    monkeypatch.setattr(cells.GroupCells, "of", lambda *_: None)
    assert_close(pooled, numbers(False), 1e-9)


def test_memory_does_not_grow_with_the_pairs(monkeypatch):
    monkeypatch.setattr(timed, "KEPT_NUMBERS", 0)
    monkeypatch.setattr(pairs, "BLOCK_PAIRS", 2**14)
    model = sf.coxph("Surv(time, event) ~ x2 + tt(x1 * log(t))", workloads.cohort(2500))
    tracemalloc.start()
    model.loglike([0.1, 0.1])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2 * pairs.sizes(model.centred[0].sets).sum()  # a quarter of one float a pair


def test_baseline_equals_r_and_outlives_the_rows():
    fit = sf.coxph("Surv(month, dead) ~ sex + tt(age * log(t))", monthly_lung()).fit()
    fit.save(file := io.BytesIO(), remove_data=True)
    loaded = sf.CoxPHResults.load(io.BytesIO(file.getvalue()))
    for column in ("cumhaz", "se"):
        assert_close(loaded.baseline_hazard()[column], R["baseline"][column])
    ratio = loaded.contrast({"age": 70}, {"age": 60}, time=12)["ratio"]
    assert_close(ratio, np.exp(10 * np.log(12) * fit.params.iloc[1]))


def test_splines_and_factors_of_time():
    lung = monthly_lung()
    fit = sf.coxph("Surv(month, dead) ~ age + age:tt(poly(t, 2))", lung).fit()
    powers = sf.coxph("Surv(month, dead) ~ age + tt(age * t) + tt(age * t^2)", lung).fit()
    assert_close(fit.llf, powers.llf, 1e-10)
    fit = sf.coxph("Surv(month, dead) ~ age + age:cut(tt(t), [0, 6, 12, 40])", lung).fit()
    bands = sf.coxph("Surv(month, dead) ~ age:tcut(0, [0, 6, 12, 40])", lung).fit()
    assert_close(fit.llf, bands.llf, 1e-10)


def test_a_factor_keeps_its_reference_level_in_an_interaction_with_time():
    fit, coded = (
        sf.coxph(f"Surv(month, dead) ~ C(sex) + {term}", monthly_lung()).fit()
        for term in ("C(sex):tt(log(t))", "tt((sex == 2) * log(t))")
    )
    assert_close(fit.params, coded.params)


def test_large_values_lose_no_digits():
    lung = monthly_lung()
    near, far = (
        sf.coxph(f"Surv(month, dead) ~ age + tt({age} * log(t))", lung).fit()
        for age in ("age", "1e8 * (age + 20000)")
    )
    shifted = sf.coxph(
        "Surv(month, dead) ~ age + tt(age * log(t)) + offset(0 * age + 150)", lung
    ).fit()
    assert_close(shifted.baseline_hazard()["se"] * np.exp(150), near.baseline_hazard()["se"])
    assert_close(far.global_tests(), near.global_tests(), 1e-8)


def test_a_function_of_time_alone_is_left_out():
    lung = monthly_lung()
    with pytest.warns(sf.SurvformWarning, match=r"constant within.*: tt\(log\(t\)\)\.$"):
        fit = sf.coxph("Surv(month, dead) ~ sex * tt(log(t))", lung).fit()
    assert_close(
        fit.params, sf.coxph("Surv(month, dead) ~ sex + tt(sex * log(t))", lung).fit().params
    )
    with pytest.warns(sf.SurvformWarning, match=r"Left out.*tt\(age \+ t\)"):
        assert len(sf.coxph("Surv(month, dead) ~ age + tt(age + t)", lung).fit().params) == 1


def test_centring_inside_tt_is_by_the_mean_of_all_rows():
    data = cohort(1, 60)
    learnt, written = (
        sf.coxph(f"Surv(exit, event) ~ tt({x}^2 * t)", data).fit()
        for x in ("center(x)", f"(x - {data.x.mean()})")
    )
    assert_close(learnt.params, written.params)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("x + offset(tt(z * t))", "inside offset"),
        ("x + strata(since(entry) > 1)", "inside strata"),
        ("x + tt(x * (t - mean(t)))", "all the rows together"),
        ("x + tt(x.rank() * t)", "all the rows together"),
        ("x + tt(x * t / t.max())", "all the rows together"),
        ("x + tt(t * x / t.std())", "all the rows together"),
        ("x + z:tt(x)", r"tt\(x\) does not say how it changes"),
        ("x + tt(x / (t - exit + 1))", "infinite or undefined at time"),
    ],
)
@pytest.mark.filterwarnings("ignore:The term .* is made of the response")
def test_refusals(terms, message):
    with pytest.raises(sf.SurvformError, match=message):
        sf.coxph(f"Surv(exit, event) ~ {terms}", cohort(1).sort_values("exit")).fit()


def test_a_factor_by_period_has_a_ratio_for_each_and_no_warning():
    data = read_data("melanoma").eval("ulcerated = 1 * (ulc == 1)")
    data["ulcer"] = np.where(data["ulcerated"], "yes", "no")
    text, number = (
        sf.coxph(f"Surv(days / 365.25, dc != 2) ~ {x}:tcut(0, [0, 3, 20])", data).fit()
        for x in ("ulcer", "ulcerated")
    )
    assert [name.split(":")[0] for name in text.params.index] == ["ulcer[T.yes]"] * 2
    assert_close(text.ratios().to_numpy(), number.ratios().to_numpy())
