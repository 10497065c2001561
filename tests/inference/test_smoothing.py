import io
import pickle

import numpy as np
import pandas as pd
import pytest
from statsmodels.tools.numdiff import approx_fprime

import survform as sf
from tests.reference import assert_close, read_data, stored

R = stored("penalties")
DEATH = "Surv(time, status) ~ "
MODELS = [sf.coxph, sf.survreg, sf.poisson]


def augmented(name):
    data = read_data(name)
    row = np.arange(1, len(data) + 1)
    return data.assign(whole=1 + row % 3, shift=row % 5 / 10, fold=row % 5)


VETERAN = augmented("veteran")


def fitted(case, formula=None):
    data, weights = augmented(case["data"]), "whole" if case["weighted"] else None
    if case["dist"] == "cox":
        return sf.coxph(formula or case["formula"], data, weights=weights, ties=case["ties"]).fit()
    return sf.survreg(formula or case["formula"], data, weights=weights, dist=case["dist"]).fit()


def simulated(n, seed, curve=lambda x: 0.5 * x):
    rng = np.random.default_rng(seed)
    x, z = rng.uniform(-2, 2, n), rng.normal(size=n)
    life, limit = rng.exponential(size=n) / np.exp(curve(x) + 0.3 * z), rng.uniform(0, 3, n)
    return pd.DataFrame({"time": np.minimum(life, limit), "status": life < limit, "x": x, "z": z})


def check_equals_r(fit, case):
    assert fit.converged
    assert_close(fit.params[: len(case["coef"])], case["coef"], atol=1e-8)
    assert_close(fit.bse, case["se"])
    assert_close([fit.llf, fit.aic], [case["loglik"][1], case["aic"]])
    own = np.atleast_1d(case["df"])[case["dist"] != "cox" :]
    assert_close(fit.edf, own[: len(fit.edf)])
    assert_close(fit.penalized_terms().groupby("term", sort=False)["theta"].first(), case["theta"])


@pytest.mark.parametrize("case", R["fits"], ids=lambda case: case["dist"])
def test_a_given_theta_equals_r(case):
    fit = fitted(case)
    check_equals_r(fit, case)
    assert_close(fit.global_tests()["statistic"]["lr"], 2 * np.diff(case["loglik"]))
    if "tests" in case:
        tests, (linear, nonlinear) = fit.penalized_terms()[:3].set_index("test"), case["tests"]
        assert_close(tests["statistic"]["overall"], linear[3] + nonlinear[3])
        assert_close(tests["statistic"][1:].sum(), tests["statistic"]["overall"])
        assert_close(tests["df"]["nonlinear"], nonlinear[4], atol=0.005)  # R's is the whole less 1
    if "survival" in case:
        rows = pd.DataFrame({"karno": [5, 50, 110], "age": 60, "trt": 1})
        found = fit.get_prediction(rows, "survival", times=100)
        assert_close(found.predicted, case["survival"]["estimate"])
        assert_close(found.se, case["survival"]["se"])


@pytest.mark.parametrize("case", R["by_df"], ids=lambda case: case["dist"])
def test_df_gives_the_theta_of_r(case):
    reached = iter(case["df"][case["dist"] != "cox" :])
    first, *others = case["formula"].split("df=")
    formula = first + "".join(f"df={next(reached)}{rest[1:]}" for rest in others)
    check_equals_r(fitted(case, formula), case)


@pytest.mark.parametrize("case", R["by_aic"], ids=lambda case: case["data"])
def test_aic_finds_a_minimum_as_low_as_r(case):
    fit = fitted(case)
    assert fit.aic - fit.edf.iloc[1] * 2 < case["aic"] - case["df"][1] * 2 + 0.01
    assert_close(fit.edf, case["df"], atol=0.2)
    assert_close(fitted(case, case["formula"].replace("df=0", "method='aic'")).params, fit.params)


def test_nonlinearity_is_r_s_where_the_first_coefficient_is_well_known():
    tests, (linear, nonlinear) = fitted(R["fits"][0]).penalized_terms(), R["fits"][0]["tests"]
    assert_close(tests["statistic"][1:], [linear[3], nonlinear[3]], rtol=0.003)


@pytest.mark.parametrize("function", MODELS)
def test_a_straight_trend_does_not_move_the_test_of_nonlinearity(function):
    """R's fails this: its line has a free intercept, though the first coefficient is held at 0."""
    plain, tilted = (
        function(DEATH + f"pspline(diagtime) + offset({slope} * diagtime)", VETERAN).fit()
        for slope in (0, 0.05)
    )
    tests = tilted.penalized_terms().set_index("test")[["statistic", "df", "pvalue"]]
    assert_close(tests.loc["nonlinear"], plain.penalized_terms().iloc[2, 3:])
    assert_close(plain.dose_response("diagtime").tests().loc["nonlinear"], tests.loc["nonlinear"])


@pytest.mark.parametrize("function", MODELS)
def test_every_test_of_a_term_has_its_effective_df(function):
    fit = function(DEATH + "pspline(karno, df=3.5) + celltype", VETERAN).fit()
    for method in ("wald", "lr", "score"):
        assert_close(fit.test_terms(method)["df"], [3.5, 3])
    wald = fit.test_terms().iloc[0]
    assert_close(fit.dose_response("karno").tests().loc["overall"], wald)
    assert_close(fit.wald_test_terms().table.iloc[0], wald[["statistic", "pvalue", "df"]])
    assert_close(sf.anova(fit)["df"].iloc[1], 3.5)
    linear = function(DEATH + "karno + celltype", VETERAN).fit()
    assert_close(sf.anova(linear, fit)["df"].iloc[1], fit.df_modelwc - linear.df_modelwc)
    assert "karno, df=3.5), nonlinear" in str(fit) and "[0]" not in str(fit)


@pytest.mark.parametrize("function", MODELS)
def test_the_limits_of_the_penalty(function):
    def predictions(terms):
        return function(DEATH + terms, VETERAN).fit().predict(VETERAN[:9], "cumhaz", times=90)

    assert_close(predictions("pspline(karno, theta=1 - 1e-8)"), predictions("karno"), 1e-5)
    assert_close(predictions("ridge(age, karno, theta=1e-8)"), predictions("age + karno"))


def test_poisson_regression_is_the_exponential_model():
    formula = DEATH + "pspline(karno) + ridge(age, diagtime, df=0.7) + trt"
    rates, times = (
        sf.poisson(formula, VETERAN).fit(),
        sf.survreg(formula, VETERAN, dist="exponential").fit(),
    )
    assert_close(rates.params, -times.params, atol=1e-8)
    assert_close(rates.bse, times.bse)
    assert list(rates.params.index[-3:]) == ["ridge(age)", "ridge(diagtime)", "trt"]


@pytest.mark.parametrize("function", MODELS)
def test_derivatives_and_other_optimizers(function):
    fit = function(DEATH + "pspline(karno, df=2) + ridge(age, trt)", VETERAN).fit()
    model, at = fit.model, fit.params.to_numpy() + fit.bse.to_numpy() / 10
    assert_close(model.score(at), approx_fprime(at, model.loglike, centered=True), 1e-5, 1e-4)
    assert_close(model.hessian(at), approx_fprime(at, model.score, centered=True), 1e-5, 1e-4)
    assert_close(model.fit(method="bfgs").params, fit.params, 1e-4, 1e-5)


@pytest.mark.parametrize("function", MODELS)
def test_a_penalty_keeps_the_columns_that_only_it_can_tell_apart(function):
    data = VETERAN.assign(
        twin=VETERAN["karno"], one=1, gap=VETERAN["age"] + 200 * (VETERAN["age"] > 65)
    )
    fit = function(
        DEATH + "ridge(karno, twin, one, theta=10) + pspline(gap, df=2.5, nterm=12)", data
    ).fit()
    assert fit.converged and fit.bse.notna().all()
    assert_close(fit.params["ridge(karno)"], fit.params["ridge(twin)"])
    assert_close(fit.params["ridge(one)"], 0)


def test_missing_values_cost_their_rows_before_anything_is_learnt():
    holed = VETERAN.assign(age=VETERAN["age"].mask(VETERAN["karno"] < 30))
    fits = [
        sf.coxph(DEATH + "ridge(age, trt) + pspline(karno)", d).fit()
        for d in (holed, holed.dropna())
    ]
    assert_close(fits[0].params, fits[1].params)
    assert np.isnan(fits[0].predict(holed)).sum() == holed["age"].isna().sum()
    assert fits[0].predict(holed.assign(karno=np.nan)).isna().all()


def test_a_robust_variance_does_not_depend_on_the_scale_of_the_weights():
    fits = [
        sf.coxph(
            DEATH + "pspline(karno) + trt", VETERAN, weights=VETERAN["whole"] * k, ties="breslow"
        ).fit()
        for k in (0.3, 700.1)
    ]
    assert_close(fits[0].bse, fits[1].bse)
    assert_close(*(fit.get_prediction(VETERAN[:3], "survival", times=90).se for fit in fits))


def test_matched_sets_and_time_dependent_terms():
    infert = read_data("infert").assign(time=1)
    terms = "ridge(induced, spontaneous, theta=3) + strata(stratum)"
    cox = sf.coxph(f"Surv(time, case) ~ {terms}", infert, ties="discrete").fit()
    assert_close(sf.clogit(f"case ~ {terms}", infert).fit().params, cox.params)
    timed = sf.coxph(DEATH + "pspline(karno) + trt:after(100)", VETERAN).fit()
    assert_close(timed.edf["pspline(karno)"], 4)


@pytest.mark.parametrize("function", MODELS)
def test_a_fit_is_saved_and_refitted(function):
    fit = function(DEATH + "pspline(karno) + trt", VETERAN).fit()
    fit.save(file := io.BytesIO(), remove_data=True)
    for again in (pickle.loads(file.getvalue()), pickle.loads(pickle.dumps(fit))):
        assert str(again) == str(fit)
        assert_close(*(f.predict(VETERAN[:3], "survival", times=90) for f in (again, fit)))
    refit = fit.model.with_sample(fit.model.resample(np.random.default_rng(0))).fit()
    assert_close(refit.edf["pspline(karno)"], 4)
    assert fit.bootstrap(3, seed=0).results.notna().all(axis=None)
    assert_close(fit.ratios("profile").loc["trt"], fit.ratios().loc["trt"], 0.02)


def test_dask():
    dask = pytest.importorskip("dask.dataframe")
    formula, parts = DEATH + "pspline(karno, theta=0.7) + trt", dask.from_pandas(VETERAN, 2)
    assert_close(sf.coxph(formula, parts).fit().params, R["fits"][0]["coef"])
    with pytest.raises(sf.SurvformError, match="ridge.*Dask"):
        sf.coxph(DEATH + "ridge(age, karno)", parts)


@pytest.mark.parametrize(
    ("terms", "options", "message"),
    [
        ("pspline(karno, theta=1)", {}, "between 0 and 1"),
        ("pspline(karno, df=1)", {}, "between 1 and"),
        ("pspline(karno, df=6, nterm=4)", {}, "nterm=6"),
        ("pspline(karno, eps=1)", {}, "eps"),
        ("pspline(trt)", {}, "cannot have df=4"),
        ("pspline(0 * age)", {}, "finite range"),
        ("pspline(celltype)", {}, "celltype"),
        ("karno + pspline(karno)", {}, "straight line"),
        ("pspline(karno):trt", {}, "interaction"),
        ("I(2 * ridge(age))", {}, "term of its own"),
        ("ridge(age, karno, df=2)", {}, "between 0 and 2"),
        ("ridge(age, df=0.5, theta=1)", {}, "only one of"),
        ("ridge(age, 3)", {}, "by name"),
        ("ridge(age, celltype)", {}, "celltype"),
        ("pspline(karno)", {"firth": True}, "firth=True"),
        ("pspline(karno, df=0)", {"robust": True}, "AIC cannot"),
        ("pspline(karno) + frailty(celltype)", {}, "not supported"),
    ],
)
def test_refusals(terms, options, message):
    with pytest.raises(sf.SurvformError, match=message):
        sf.coxph(DEATH + terms, VETERAN, **options).fit()


def test_nothing_takes_the_columns_and_ignores_the_penalty():
    for call in (
        lambda: sf.survfit(DEATH + "pspline(age)", VETERAN),
        lambda: sf.survreg(DEATH + "trt", VETERAN, ancillary="ridge(age)"),
        lambda: sf.best_subsets(sf.coxph(DEATH + "pspline(age) + trt", VETERAN)),
    ):
        with pytest.raises(sf.SurvformError, match="not supported"):
            call()


@pytest.mark.slow
@pytest.mark.parametrize("robust", [False, True])
def test_size_and_coverage(robust):
    pvalues, covered, grid = [], [], np.array([-1.5, -0.75, 0.75, 1.5])
    for seed in range(200):
        fit = sf.coxph(DEATH + "pspline(x) + z", simulated(400, seed), robust=robust).fit()
        pvalues.append(fit.penalized_terms()["pvalue"][2])
        bent = sf.coxph(DEATH + "pspline(x) + z", simulated(400, seed, np.sin), robust=robust).fit()
        table = np.log(bent.contrast({"x": list(grid)}, {"x": 0})[["lower", "upper"]])
        covered.append((table["lower"] < np.sin(grid)) & (np.sin(grid) < table["upper"]))
    size, coverage = np.mean(np.less(pvalues, 0.05)), np.mean(covered)
    assert size < 0.065 and 0.93 < coverage < 0.98, (size, coverage)


@pytest.mark.parametrize("x", ["thick", "age"])
def test_a_spline_has_its_df_where_the_likelihood_is_not_concave(x):
    """Of an excess hazard: at the start for the thickness, and near the maximum for age."""
    table = {"age": [0, 50, 65, 75], "rate": [0.004, 0.02, 0.05, 0.15]}
    population = {"rates": sf.RateTable(table, clocks=["age"]), "rmap": {"age": "age"}}
    formula = f"Surv(days / 365.25, dc != 2) ~ pspline({x}, df=2)"
    fit = sf.survreg(formula, sf.datasets.load("melanoma"), **population).fit()
    assert fit.converged
    assert_close(fit.edf.iloc[0], 2, 1e-5)


def test_a_penalty_that_does_not_settle_gives_a_warning(monkeypatch):
    monkeypatch.setattr("survform.inference.penalties.smoothing.MAX_ROUNDS", 1)
    with pytest.warns(sf.SurvformWarning, match="did not settle"):
        sf.coxph(DEATH + "pspline(age, df=2)", VETERAN).fit()


def test_subgroups_of_a_fit_whose_penalty_aic_chose():
    formula = "Surv(rfstime, status) ~ pspline(nodes, df=0) + hormon"
    fit = sf.coxph(formula, sf.datasets.load("gbsg")).fit()
    assert fit.subgroups("hormon", by=["size > 25"]).frame["n"].sum() == fit.nobs
