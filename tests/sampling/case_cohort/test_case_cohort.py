"""Case-cohort fits: against R, the full cohort, and numerical derivatives in the weights."""

import io
import pickle
from functools import partial

import numpy as np
import pandas as pd
import pytest
from statsmodels.tools.numdiff import approx_fprime

import survform as sf
from tests.reference import assert_close, read_data, stored
from tests.sampling.data import cohort, cut_in_two

METHODS = ["prentice", "self-prentice", "lin-ying", "barlow", "borgan-i", "borgan-ii"]
FORMULA = "Surv(entry, exit, event) ~ x + z"
COHORT = cohort(400, 3, rate=0.03).eval("member = id % 4 == 0")
STUDY = COHORT.query("member or event == 1")
NEW = {"x": [0.5, -1], "z": [0, 1]}


def fit_of(method="prentice", data=STUDY, formula=FORMULA, **options):
    design = {"subcohort": "member", "cohort_size": len(COHORT)}
    if method.startswith("borgan"):
        design |= {"stratum": "proxy", "cohort_size": COHORT["proxy"].value_counts()}
    return sf.cch(formula, data, method=method, **design | options).fit()


def assert_same(one, other):
    assert_close(one.params, other.params)
    assert_close(one.cov_params(), other.cov_params())
    assert_close(one.baseline_hazard(), other.baseline_hazard())


def sampled_as_in_r(name):
    data = read_data(name)
    row = np.arange(len(data)) + 1
    if name == "nwtco":
        return data.assign(member=data["in.subcohort"], layer=data["instit"])
    if name == "mgus2":
        member = (row % 5 == 0) | ((data["sex"] == "F") & (row % 7 == 0))
        return data.assign(member=member, layer=data["sex"])
    return data.assign(member=row % 3 == 0, layer=1 + (data["exposure"] > 0))


@pytest.mark.filterwarnings("ignore:At the time of 2 of the events")  # in mgus2
@pytest.mark.parametrize(
    "case", stored("sampling")["cch"], ids=lambda case: f"{case['data']}-{case['method']}"
)
def test_against_r(case):
    data, method = sampled_as_in_r(case["data"]), case["method"]
    options = {"cohort_size": len(data), "ties": case.get("ties")}
    options |= {"stratum": "layer"} if method.startswith("borgan") else {}
    fit = fit_of(method, data, case["formula"], **options)
    assert_close(fit.params, case["coef"])
    assert_close(fit.cov_params(), case["cov"], atol=1e-13)


@pytest.mark.parametrize("method", METHODS)
def test_the_whole_cohort_as_subcohort_is_the_cox_model(method):
    data = cohort(400, 3, tied=True, rate=0.03).assign(member=True)
    formula = "Surv(entry, exit, event) ~ x + offset(age / 50) + strata(z)"
    fit = fit_of(method, data, formula)
    cox = sf.coxph(formula, data, ties=fit.model.ties, robust=method == "barlow").fit()
    assert_close(fit.cov_params(), cox.cov_params())
    same = slice(-2 if method == "barlow" else None)  # his baseline's variance is still the model's
    assert_close(fit.baseline_hazard().iloc[:, same], cox.baseline_hazard().iloc[:, same])
    for kind in ("martingale", "score", "schoenfeld", "dfbeta"):
        assert_close(fit.residuals(kind), cox.residuals(kind))


@pytest.mark.parametrize("method", METHODS)
def test_rows_may_be_cut_and_shuffled(method):
    whole = fit_of(method)
    assert_same(fit_of(method, cut_in_two(STUDY), id="id"), whole)
    periods = fit_of(method, formula="Surv(entry, exit, event) ~ x:tcut(0, [0, 5, 10]) + z")
    cut = pd.concat([STUDY.assign(late=0), STUDY.assign(late=1)]).eval("early = 1 - late")
    cut["event"] *= (cut["exit"] > 5) == cut["late"]
    cut["entry"] = cut["entry"].clip(lower=5 * cut["late"])
    cut["exit"] = cut["exit"].clip(upper=5 + 5 * cut["late"])
    formula = "Surv(entry, exit, event) ~ z + x:early + x:late"
    assert_same(periods, fit_of(method, cut.query("entry < exit"), formula, id="id"))


@pytest.mark.parametrize("method", METHODS)
def test_derivatives(method):
    model, beta = fit_of(method).model, np.array([0.2, -0.3])
    assert_close(model.score(beta), approx_fprime(beta, model.loglike, centered=True))
    assert_close(model.hessian(beta), approx_fprime(beta, model.score, centered=True))
    assert_close(model.score_obs(beta).sum(axis=0), model.score(beta))


@pytest.mark.parametrize("method", ["borgan-i", "borgan-ii"])
@pytest.mark.parametrize("start", [None, 4.0])
def test_errors_of_absolute_risk_by_brute_force(method, start):
    """The variance is the full cohort's, plus that of a stratified sample of each one's pull."""
    data = cohort(160, 5, rate=0.05).eval("member = id % 3 == 0")
    x, case = data[["x"]].to_numpy(), data["event"].to_numpy() == 1
    time, z = data["exit"].to_numpy()[case], data["z"].to_numpy()
    at_risk = (data["entry"].to_numpy() < time[:, None]) & (
        time[:, None] <= data["exit"].to_numpy()
    )
    at_risk &= z[case, None] == z
    counted = (z[case] == 1) & (time >= (start or 0)) & (time <= 8)
    frame = ~case if method == "borgan-ii" else np.ones(len(data), dtype=bool)
    drawn = frame & data["member"].to_numpy()
    layers = [data["proxy"].to_numpy() == level for level in (0, 1)]
    weights = 1.0 * ~frame + sum(drawn * k * (frame & k).sum() / (drawn & k).sum() for k in layers)

    def estimate(weights):
        beta = 0.0
        for _ in range(8):
            risk = at_risk * weights * np.exp(beta * x[:, 0])
            s0, s1, s2 = (risk @ x[:, 0] ** power for power in range(3))
            information = (s2 / s0 - (s1 / s0) ** 2).sum()
            beta += (x[case, 0] - s1 / s0).sum() / information
        steps = np.exp(0.7 * beta) / s0 * counted
        return steps.sum(), steps @ steps + (steps @ (0.7 - s1 / s0)) ** 2 / information

    cumhaz, variance = estimate(weights)
    pull = approx_fprime(np.ones(len(data)), lambda k: estimate(weights * k)[0], centered=True)
    for k in layers:
        m, n = (drawn & k).sum(), (frame & k).sum()
        variance += (1 - m / n) * m * pull[drawn & k].var(ddof=1)
    formula = "Surv(entry, exit, event) ~ x + strata(z)"
    fit = fit_of(method, cut_in_two(data), formula, id="id", cohort_size=160)
    found = fit.survfit({"x": 0.7, "z": 1}, start_time=start).summary_frame(times=8)
    assert_close(found[["cumhaz", "cumhaz_se"]], [cumhaz, np.sqrt(variance)])


def test_predictions_curves_and_averages_agree():
    fit = fit_of("lin-ying")
    table = fit.get_prediction(NEW, "survival", times=6).summary_frame()
    curves = fit.survfit(NEW)
    assert_close(curves.summary_frame(times=6)[["survival", "se"]], table[["predicted", "se"]])
    averaged = fit.standardize(pd.DataFrame(NEW))
    columns = ["difference", "se"]
    assert_close(averaged.compare_survival(6)[columns], curves.compare_survival(6)[columns])
    weights = np.where(STUDY["event"], 1, (1 - COHORT["event"]).sum() / (1 - STUDY["event"]).sum())
    mean = np.average(fit.predict(STUDY, "survival", times=6), weights=weights)
    assert_close(fit.standardize().summary_frame(times=6)["survival"], mean)


def test_a_whole_cohort_is_reduced_to_its_sample():
    data = COHORT.assign(x=STUDY["x"]).rename(columns={"exit": "end of follow up"})
    formula = "Surv(entry, `end of follow up`, event) ~ center(x) + z"
    fit = fit_of("lin-ying", data, formula, missing="raise")
    assert_same(fit, fit_of("lin-ying", formula="Surv(entry, exit, event) ~ center(x) + z"))
    assert (fit.nobs, fit.n_dropped) == (len(STUDY), 0)
    assert f"its sample: the {len(STUDY)} people" in " ".join(str(fit.summary()).split())
    assert fit.residuals().index.equals(STUDY.index)


def test_the_samplers_columns_and_arrays_give_the_same_fit():
    study = sf.sample_case_cohort("Surv(entry, exit, event) ~ proxy", COHORT, size=90, seed=1)
    fit = fit_of("borgan-ii", study, subcohort="subcohort", cohort_size="cohort_size")
    assert_same(fit, fit_of("borgan-ii", study, subcohort="subcohort"))
    model = sf.CaseCohort(
        study[["entry", "exit", "event"]].to_numpy(),
        study[["x", "z"]],
        subcohort=study["subcohort"].to_numpy(),
        cohort_size=dict(COHORT["proxy"].value_counts()),
        stratum=study["proxy"],
        method="borgan-ii",
    )
    assert_same(model.fit(), fit)


def test_strata_of_several_columns():
    data = COHORT.assign(both=2 * COHORT["proxy"] + COHORT["z"], z=COHORT["z"].astype(float))
    study = sf.sample_case_cohort("Surv(entry, exit, event) ~ proxy + z", data, size=150, seed=1)
    fit = partial(fit_of, "borgan-ii", study, subcohort="subcohort")
    expected = fit(stratum="both", cohort_size=data.value_counts(["both"]))
    for sizes in "cohort_size", data.groupby(["proxy", "z"]).size():
        assert_same(fit(stratum=["proxy", "z"], cohort_size=sizes), expected)


def test_the_size_of_the_sample_is_not_taken_for_the_cohorts():
    with pytest.warns(sf.SurvformWarning, match="everyone outside the subcohort is a case"):
        fit_of("lin-ying", cohort_size=len(STUDY))


def test_several_case_series_share_one_subcohort():
    data = COHORT.eval("cause = event * (1 + age % 2)")
    study, formula = data.loc[STUDY.index], "Surv(entry, exit, cause == 2) ~ x + z"
    with pytest.raises(sf.SurvformError, match="neither a case nor in the subcohort.*subset="):
        fit_of("lin-ying", study, formula)
    fit = fit_of("lin-ying", study, formula, subset="member | (cause == 2)")
    assert_same(fit, fit_of("lin-ying", data, formula))


def test_a_subset_or_a_missing_value_leaves_the_weights_alone():
    """So the baseline of a part of the cohort is the one that strata() gives it."""
    formula = "Surv(entry, exit, event) ~ 1"
    expected = fit_of(formula=f"{formula} + strata(z)").baseline_hazard().query("z == 1")
    part = fit_of(formula=formula, subset="z == 1")
    assert_close(part.baseline_hazard(), expected.drop(columns="z"))
    gaps = fit_of(data=STUDY.assign(exit=STUDY["exit"].where(STUDY["z"] == 1)), formula=formula)
    assert_close(gaps.baseline_hazard(), part.baseline_hazard())
    assert gaps.n_dropped == (STUDY["z"] == 0).sum()


@pytest.mark.parametrize("method", ["prentice", "self-prentice"])
def test_an_exposure_of_outside_cases_alone_is_not_estimated_silently(method):
    data = STUDY.eval("rare = ~member & (id % 5 == 0)")
    with pytest.warns(sf.SurvformWarning, match="infinite|did not converge"):
        assert not fit_of(method, data, f"{FORMULA} + rare").converged


def test_collinear_terms_and_an_empty_subcohort_are_reported():
    with pytest.warns(sf.SurvformWarning, match=r"Left out.*I\(2 \* x\)"):
        assert_same(fit_of(formula=f"{FORMULA} + I(2 * x)"), fit_of())
    with pytest.warns(sf.SurvformWarning, match="nobody who was drawn is at risk"):
        fit_of(data=COHORT.eval("member = member & (exit < 8)"))


def test_heavy_ties_are_reported_for_prentice_and_leave_its_baseline_sound():
    data = cohort(10_000, 1, tied=True).eval("member = id % 20 == 0")
    formula, options = "Surv(entry, exit, event) ~ 1", {"cohort_size": len(data)}
    with pytest.warns(sf.SurvformWarning, match="Tied cases from outside .* 2.%"):
        found = fit_of("prentice", data, formula, **options).baseline_hazard().iloc[-1]
    expected = sf.coxph(formula, data).fit().baseline_hazard().iloc[-1]
    assert abs(found["cumhaz"] - expected["cumhaz"]) < found["se"]


def test_a_saved_fit_predicts_and_holds_no_rows():
    fit, file = fit_of("borgan-i"), io.BytesIO()
    assert_same(pickle.loads(pickle.dumps(fit)), fit)
    fit.save(file, remove_data=True)
    assert STUDY["x"].to_numpy()[:1].tobytes() not in file.getvalue()
    bare = sf.CaseCohortResults.load(io.BytesIO(file.getvalue()))
    assert str(bare.summary()) == str(fit.summary()) and "Borgan I" in bare._repr_html_()
    assert_close(*(f.survfit(NEW).summary_frame() for f in (bare, fit)))


def test_wald_inference_works():
    fit = fit_of(formula=f"{FORMULA} + age")
    assert fit.global_tests().index.tolist() == ["wald"]
    assert_close(fit.test_terms()["statistic"], fit.tvalues**2)
    assert_same(sf.stepwise(fit, criterion="wald", keep=["x", "z"]).fit, fit_of())
    assert fit.plot().get_xlabel() == "Hazard ratio"


@pytest.mark.parametrize(
    "use, message",
    [
        (lambda fit: fit.aic, "pseudo-likelihood"),
        (lambda fit: fit.bic, "pseudo-likelihood"),
        (lambda fit: fit.test_terms("lr"), "pseudo-likelihood"),
        (lambda fit: fit.test_terms("score"), "pseudo-likelihood"),
        (lambda fit: fit.ratios("profile"), "pseudo-likelihood"),
        (sf.anova, "pseudo-likelihood"),
        (sf.stepwise, "pseudo-likelihood"),
        (lambda fit: fit.bootstrap(), "two phases"),
        (lambda fit: fit.check_ph(), "case-cohort"),
        (lambda fit: fit.concordance(), "case-cohort"),
    ],
)
def test_what_would_be_wrong_is_refused(use, message):
    with pytest.raises(sf.SurvformError, match=message):
        use(fit_of())


@pytest.mark.parametrize(
    "options, message",
    [
        ({"cohort_size": 100}, "100 people, but the data have"),
        ({"cohort_size": 0.25}, "whole number of people"),
        ({"cohort_size": "age"}, "differs between rows"),
        ({"data": COHORT, "cohort_size": 401}, "neither a case nor in the subcohort"),
        ({"subcohort": "age"}, "0/1"),
        ({"subcohort": "age < 0"}, "marks nobody"),
        ({"data": STUDY.assign(member=STUDY["member"].shift())}, "subcohort= is missing"),
        ({"stratum": "proxy"}, "borgan"),
        ({"method": "borgan-i", "cohort_size": 400}, "a dict"),
        ({"method": "borgan-i", "cohort_size": {0: 300}}, "no number for the stratum 1"),
        ({"method": "borgan-i", "subcohort": "id == 0", "stratum": None, "data": COHORT, "cohort_size": 400}, "2 or more"),
        ({"method": "self-prentice", "ties": "efron"}, "subcohort alone"),
        ({"method": "Prentice"}, "Did you mean 'prentice'"),
        ({"method": "II.Borgan"}, 'is method="borgan-ii"'),
        ({"method": "borgan-i", "cohort_size": {0: 300, 1: 100, 2: 50}}, "nobody in the data"),
        ({"id": "age"}, "changes within a person"),
        ({"data": pd.concat([STUDY, STUDY]), "id": "id"}, "overlaps"),
        ({"weights": "age"}, "does not take weights"),
        ({"formula": f"{FORMULA} + cluster(id)"}, "cluster"),
        ({"formula": f"{FORMULA} + tt(x * t)"}, "tt"),
        ({"subset": "event == 0"}, "no events"),
    ],
)  # fmt: skip
def test_bad_designs_are_refused(options, message):
    with pytest.raises(sf.SurvformError, match=message):
        fit_of(**options)
