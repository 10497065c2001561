import io
import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import survform as sf
from survform.regularized.descent import lasso_maximum
from survform.regularized.folds import assign_folds
from tests.reference import assert_close, read_data, stored

R = stored("penalties")
DEATH = "Surv(time, status) ~ "
FIVE = DEATH + "trt + karno + diagtime + age + celltype"


def augmented(name):
    if name == "wide":
        i, j = np.arange(1, 41), np.arange(1, 91)
        markers = pd.DataFrame(np.sin(np.outer(i, j) + j**2), columns=[f"m{k}" for k in j])
        time = np.exp(markers["m1"] - markers["m2"] + np.cos(i**2))
        return markers.assign(time=time, status=i % 4 > 0)
    data = read_data(name)
    row = np.arange(1, len(data) + 1)
    return data.assign(whole=1 + row % 3, shift=row % 5 / 10, fold=row % 5)


VETERAN, WIDE = augmented("veteran"), augmented("wide")


def model_of(family, formula, data, weighted):
    weights = "whole" if weighted else None
    if family == "cox":
        return sf.coxph(formula, data, weights=weights, ties="breslow")
    return sf.poisson(formula, data, weights=weights)


@pytest.mark.parametrize("case", R["nets"], ids=lambda case: f"{case['data']}-{case['family']}")
def test_equals_glmnet(case):
    model = model_of(case["family"], case["formula"], augmented(case["data"]), case["weighted"])
    fit = model.fit_regularized(**case["options"])
    assert fit.converged
    # With strata glmnet stops short, and warns that it has.
    assert_close(fit.params, case["coef"], 1e-4, 1e-5 if "strata" in case["formula"] else 1e-7)
    assert list(fit.params == 0) == [value == 0 for value in case["coef"]]


@pytest.mark.parametrize("case", R["cv"], ids=lambda case: case["family"])
def test_cross_validation_equals_glmnet(case):
    formula = DEATH + "{}" if case["family"] == "cox" else "status ~ {} + offset(log(time))"
    model = model_of(
        case["family"], formula.format(case["terms"]), VETERAN, case["family"] != "cox"
    )
    for rule in ("min", "1se"):
        fit = model.fit_regularized(folds=VETERAN["fold"], alphas=case["alphas"], rule=rule)
        assert_close(fit.alpha, case[rule])
    assert_close(fit.path["deviance"], case["deviance"], 1e-4)
    assert_close(fit.path["se"], case["se"], 1e-3)
    assert list(fit.path["nonzero"]) == case["nonzero"]
    assert_close(fit.params, model.fit_regularized(fit.alpha).params)
    assert_close(model.fit_regularized().path["alpha"][0], case["first"])


@pytest.mark.parametrize("L1_wt", [1, 0.4, 0])
@pytest.mark.parametrize(
    ("function", "formula", "name"),
    [
        (sf.coxph, FIVE + " + offset(shift)", "veteran"),
        (sf.coxph, "Surv(start, stop, event) ~ age + year + transplant + strata(surgery)", "heart"),
        (sf.poisson, FIVE + " + year", "veteran"),
        (sf.poisson, FIVE + " - 1", "veteran"),
        (sf.coxph, DEATH + ". - year", "wide"),
        (sf.poisson, DEATH + ". - year", "wide"),
    ],
)
def test_the_conditions_of_a_maximum_hold(function, formula, name, L1_wt):
    """By the model's own score, with Efron's ties, and the first term free."""
    data = augmented(name)
    weights, alpha = 1 + np.arange(len(data)) % 4 / 3, 0.03
    data = data if "year" in data else data.assign(year=1990 + np.arange(len(data)) % 7)
    model = function(formula, data, weights=weights)
    free = next(iter(model.terms))
    fit = model.fit_regularized(alpha, L1_wt, unpenalized=free)
    spread = np.sqrt(np.diag(np.cov(model.exog.T, aweights=weights, ddof=0)))
    spread[[*model.terms[free], *[0] * model.k_constant]] = 0
    b = fit.params.to_numpy()
    slope = model.score(b) / weights.sum() - alpha * (1 - L1_wt) * spread**2 * b
    bound = alpha * L1_wt * spread
    assert_close(slope[b != 0], (bound * np.sign(b))[b != 0], atol=1e-7 * np.abs(model.exog).max())
    assert (np.abs(slope) <= bound)[b == 0].all()
    assert_close(fit.llf, model.loglike(b), 1e-9)


@settings(max_examples=60, derandomize=True, deadline=None)
@given(st.integers(0, 10**6), st.integers(1, 25), st.integers(1, 25))
def test_the_quadratic_problem_is_solved_from_any_start(seed, n, p):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n, p)) + 2 * rng.normal(size=(n, 1))
    information, score = x.T @ x + 1e-6 * np.eye(p), rng.normal(size=n) @ x
    lasso, start = rng.uniform(0.1, 2, p), rng.normal(size=p) * rng.integers(2, size=p)
    b = lasso_maximum(score, information, lasso, start)
    slope = score - information @ (b - start)
    assert_close(slope[b != 0], (lasso * np.sign(b))[b != 0], atol=1e-6)
    assert (np.abs(slope) <= lasso + 1e-6).all()


@pytest.mark.parametrize("function", [sf.coxph, sf.poisson])
def test_it_predicts_as_the_plain_model_does_at_its_coefficients(function):
    model = function(FIVE, VETERAN)
    fit = model.fit_regularized(0.12)
    plain, rows = model.fit(fit.params, maxiter=0), VETERAN.loc[:5, ["karno", "celltype"]]
    assert set(fit.selected) < {*model.names} - {"trt", "age", "diagtime"}
    for options in ({}, {"which": "survival", "times": [30, 90]}, {"which": "quantile"}):
        assert_close(fit.predict(rows, **options), plain.predict(VETERAN[:6], **options))
    for curves in (
        lambda f: f.survfit(rows[:2] if f is fit else VETERAN[:2]),
        lambda f: f.standardize({"karno": [40, 80]}),
    ):
        ours, theirs = (curves(f).summary_frame([30, 90]) for f in (fit, plain))
        assert_close(ours["survival"], theirs["survival"])
        assert ours[["se", "lower", "upper"]].isna().all(axis=None)
    assert_close(model.fit_regularized(0).params, model.fit().params)
    nothing = model.fit_regularized(10)
    assert nothing.selected == [] and "0 of 7" in str(nothing)
    assert nothing.predict(VETERAN, "survival", times=90).nunique() == 1


@pytest.mark.parametrize("function", [sf.coxph, sf.poisson])
def test_a_refit_repeats_the_selection_and_a_fit_is_saved(function):
    fit = function(FIVE, VETERAN).fit_regularized(folds=4, rule="1se", seed=3)
    other = VETERAN[VETERAN["fold"] > 0]
    refit = fit.model.with_sample(fit.model.sample.take(other.index.to_numpy())).fit(fit.params)
    direct = function(FIVE, other).fit_regularized(folds=4, rule="1se", seed=3)
    assert refit.alpha != fit.alpha
    assert_close(refit.path, direct.path)
    assert_close(refit.params, direct.params)
    assert_close(
        fit.model.fit_regularized(0.01).params, function(FIVE, VETERAN).fit_regularized(0.01).params
    )
    fit.save(file := io.BytesIO(), remove_data=True)
    for again in (pickle.loads(file.getvalue()), pickle.loads(pickle.dumps(fit))):
        assert str(again) == str(fit) and again.path.equals(fit.path)
        assert_close(*(f.predict(VETERAN[:3], "survival", times=90) for f in (again, fit)))


@pytest.mark.parametrize(
    ("terms", "options"), [("", {"id": "id"}), (" + cluster(center)", {}), ("", {})]
)
def test_folds_keep_subjects_clusters_and_bootstrap_copies_whole(terms, options):
    cgd = read_data("cgd")
    whole = "center" if terms else options.get("id")
    response = "Surv(tstart, tstop, status)" if whole else "Surv(tstop - tstart, status)"
    model = sf.coxph(f"{response} ~ age:after(50) + height{terms}", cgd, **options)
    for sample in (model.sample, model.resample(np.random.default_rng(0))):
        folds = assign_folds(sample, 4, 0)
        units = cgd[whole].to_numpy()[sample.rows] if whole else sample.rows
        assert (pd.Series(folds).groupby(units).nunique() == 1).all() and len(set(folds)) == 4
        assert (folds == assign_folds(sample, 4, 0)).all() and (
            folds != assign_folds(sample, 4, 1)
        ).any()
    if whole:
        with pytest.raises(sf.SurvformError, match="different folds"):
            model.fit_regularized(folds=np.arange(len(cgd)) % 3)


def test_counts_as_weights_and_cut_rows_change_nothing():
    repeated = VETERAN.loc[VETERAN.index.repeat(VETERAN["whole"])]
    fits = [
        sf.coxph(FIVE, data, weights=weights, ties="breslow").fit_regularized(0.03)
        for data, weights in ((VETERAN, "whole"), (repeated, None))
    ]
    assert_close(fits[0].params, fits[1].params)
    cut = sf.coxph(FIVE + " + strata(after(100))", VETERAN).fit_regularized(0.03)
    assert_close(cut.params, sf.coxph(FIVE, VETERAN).fit_regularized(0.03).params)


def test_collinear_columns_come_back_under_the_penalty():
    with pytest.warns(sf.SurvformWarning, match="Left out"):
        model = sf.coxph(DEATH + "karno + I(2 * karno) + I(0 * age)", VETERAN)
    fit = model.fit_regularized(0.1, L1_wt=0.5)
    assert_close(fit.params, fit.params["karno"] * np.array([1, 0.5, 0]))
    assert "Left out" not in str(fit)
    lasso = model.fit_regularized(0.1).params @ [1, 2, 0]
    assert_close(lasso, sf.coxph(DEATH + "karno", VETERAN).fit_regularized(0.1).params)


@pytest.mark.slow
def test_thousands_of_columns_by_a_dot_or_as_arrays():
    rng = np.random.default_rng(0)
    x = pd.DataFrame(rng.normal(size=(60, 2100))).add_prefix("gene-")
    y = pd.DataFrame({"time": rng.exponential(size=60) * np.exp(2 * x["gene-7"]), "status": 1})
    model = sf.coxph(DEATH + ".", y.join(x))
    fit = model.fit_regularized(0.5)
    assert fit.selected == ["gene-7"] and len(fit.params) == 2100
    assert_close(sf.CoxPH(y, x).fit_regularized(0.5).params, fit.params)
    with pytest.raises(sf.SurvformError, match="fit_regularized"):
        model.fit()


def test_a_plain_fit_of_many_columns_still_leaves_out_the_collinear():
    table = pd.DataFrame({"a": np.arange(24) // 2, "b": np.arange(24), "n": np.arange(24) + 3})
    with pytest.warns(sf.SurvformWarning, match="Left out"):
        fit = sf.poisson("n ~ C(a) + C(b)", table).fit()
    assert_close(fit.predict(which="risk"), table["n"])


def test_plots():
    pytest.importorskip("matplotlib")
    fit = sf.coxph(DEATH + ".", WIDE).fit_regularized(folds=3)
    assert_close(fit.plot().lines[-1].get_ydata(), fit.path["deviance"])
    assert fit.plot().xaxis.get_major_formatter()(0.05) == "0.05"
    legend = fit.plot(kind="coefficients", labels={"m1": "First"}).get_legend()
    assert "First" in [text.get_text() for text in legend.get_texts()]


def test_no_inference_is_given():
    fit = sf.coxph(FIVE, VETERAN).fit_regularized(0.03)
    for call in (
        *(lambda name=name: getattr(fit, name) for name in ("pvalues", "bse", "aic", "path")),
        *(fit.conf_int, fit.test_terms, fit.global_tests, fit.get_prediction, fit.check_ph),
        lambda: fit.residuals("dfbeta"),
        lambda: sf.anova(fit),
        lambda: fit.subgroups("trt", by=["prior"]),
    ):
        with pytest.raises(sf.SurvformError, match="regularized"):
            call()
    with pytest.raises(sf.SurvformError, match="penalized"):
        sf.pool([fit, fit])
    assert list(fit.summary_frame()) == ["coef"] and list(fit.ratios()) == ["ratio"]
    assert fit.dose_response("karno", at=[30, 90]).table[["lower", "upper"]].isna().all(axis=None)


@pytest.mark.parametrize(
    ("terms", "model", "options", "message"),
    [
        ("age", {}, {"alpha": -1}, "0 or more"),
        ("age", {}, {"alpha": [0.1, 1]}, "alphas="),
        ("age", {}, {"alpha": np.nan}, "0 or more"),
        ("age", {}, {"L1_wt": 2}, "L1_wt"),
        ("age", {}, {"alpha": 1, "rule": "1se"}, "applies only"),
        ("age", {}, {"alphas": [0, 1]}, "above 0"),
        ("age", {}, {"folds": 2}, "3 or more"),
        ("age", {}, {"folds": 200}, "too few"),
        ("age", {}, {"folds": VETERAN["fold"][::-1]}, "row labels"),
        ("age", {}, {"folds": VETERAN["trt"]}, "events in 3 folds"),
        ("age", {}, {"unpenalized": ["aeg"]}, "age"),
        ("age", {}, {"unpenalized": "age"}, "no term to penalize"),
        ("1", {}, {}, "no term to penalize"),
        ("age + status", {}, {"unpenalized": "status"}, "no finite coefficient"),
        ("age", {"firth": True}, {}, "firth=True"),
        ("age", {"ties": "discrete"}, {}, "discrete"),
        ("age + tt(age * t)", {}, {}, "tt"),
        ("pspline(age)", {}, {}, "pspline"),
        ("age + frailty(celltype)", {}, {}, "frailty"),
    ],
)
@pytest.mark.filterwarnings("ignore::survform.SurvformWarning")
def test_refusals(terms, model, options, message):
    with pytest.raises(sf.SurvformError, match=message):
        sf.coxph(DEATH + terms, VETERAN, **model).fit_regularized(**options)
