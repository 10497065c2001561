"""Predictions, curves and residuals, against R, scipy.stats and numerical derivatives."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special

import survform as sf
from tests.parametric.data import DEATH, FAMILIES, fitted, law, lung, slopes
from tests.parametric.test_fits import CASES
from tests.reference import assert_close, stored

NEW = pd.DataFrame({"age": [50, 70], "sex": [1, 2], "ph.ecog": [0, 2]}, index=["a", "b"])
R = stored("parametric")


def delta_se(fit, function):
    """The standard error of a function of the parameters, by numerical derivatives."""
    gradient = slopes(function, fit.params, 0.003 / np.sqrt(np.diag(-fit.hessv)))
    return np.sqrt(((gradient @ fit.cov_params().to_numpy()) * gradient).sum(axis=-1))


@pytest.mark.parametrize("key", [key for key in R if "quantile" in R[key]])
def test_quantiles_against_r(key):
    dist, case = key.split()
    found = fitted(dist, **CASES[case]).get_prediction(NEW, "quantile", q=[0.1, 0.5])
    assert_close(found.predicted, R[key]["quantile"])
    assert_close(found.se, R[key]["quantile_se"])


@pytest.mark.parametrize("key", [key for key in R if "deviance" in R[key]])
def test_residuals_against_r(key):
    dist, case = key.split()
    fit = fitted(dist, **CASES[case])
    # R's are wrong for an extreme-value interval: the next test has those.
    skewed = case == "interval" and dist in ("exponential", "weibull")
    rows = ~(skewed & (lung()["left"] < lung()["right"]).to_numpy()[:40])
    found = fit.residuals("deviance").iloc[:40]
    assert_close(found[rows], np.array(R[key]["deviance"])[rows], atol=1e-7)
    if case == "plain":
        assert_close(fit.residuals("dfbeta").iloc[:10], R[key]["dfbeta"], atol=1e-9)


def test_deviance_residuals_of_weibull_intervals():
    fit, rows = fitted(**CASES["interval"]), lung().query("left < right")
    ratio = (rows["right"] / rows["left"]) ** np.exp(-fit.params["log(scale)"])
    best = np.log(ratio) / (ratio - 1)  # the H(left) that makes the interval likeliest
    saturated = np.log(np.exp(-best) - np.exp(-best * ratio))
    own = pd.Series(fit.model.loglikeobs(fit.params), lung().index)[rows.index]
    assert_close(fit.residuals("deviance")[rows.index] ** 2, 2 * (saturated - own))


@pytest.mark.parametrize(("dist", "metric"), FAMILIES)
def test_every_prediction_and_its_error(dist, metric):
    fit, row = fitted(dist, metric), NEW.iloc[1:]
    nodes, weights = special.roots_legendre(120)

    def area(distribution, low, high):
        times = np.exp(np.log(low) + np.log(high / low) * (nodes + 1) / 2)
        return (distribution.sf(times) * times) @ weights * np.log(high / low) / 2

    def direct(params):
        own = law(dist, metric, params[:3] @ [1, 70, 2], params[3:], fit.model.knots)
        time, early = np.array([200.0]), 1e-9 + area(own, 1e-9, 5)
        survival, hazard = own.sf(time)[0], own.pdf(time)[0] / own.sf(time)[0]
        mean = own.mean() if hasattr(own, "mean") else early + area(own, 5, 3e4)
        return [survival, -np.log(survival), hazard, early + area(own, 5, 200), mean]

    found = [fit.get_prediction(row, k, 200) for k in ("survival", "cumhaz", "hazard", "rmst")]
    found.append(fit.get_prediction(row, "mean"))
    with np.errstate(over="ignore"):
        assert_close([each.predicted["b"] for each in found], direct(fit.params.to_numpy()))
        assert_close([each.se["b"] for each in found], delta_se(fit, direct), rtol=1e-5)
    median = fit.predict(row, "quantile")["b"]
    assert_close(fit.predict(row, "survival", [-1, 0, median, np.inf]), [1, 1, 0.5, 0], rtol=1e-12)


def test_curves_agree_with_predictions():
    fit = fitted("loglogistic")
    curves = pickle.loads(pickle.dumps(fit.survfit(NEW)))
    table, expected = (
        curves.summary_frame([100, 5000]),
        fit.get_prediction(NEW, "survival", [100, 5000]),
    )
    assert list(table)[:3] == ["age", "sex", "time"]
    assert_close(table[["survival", "se", "lower", "upper"]], expected.summary_frame().iloc[:, 1:])
    assert_close(curves.quantile()["time"], fit.predict(NEW, "quantile"))
    assert_close(
        curves.rmst(700)[["rmst", "se"]],
        fit.get_prediction(NEW, "rmst", 700).summary_frame().iloc[:, :2],
    )
    later = fit.survfit(NEW, start_time=100).summary_frame(5000)["survival"]
    assert_close(later, expected.predicted[5000] / expected.predicted[100])


def test_a_missing_value_gives_nan_and_missing_strata_give_all():
    fit, rows = fitted(**CASES["strata"]), NEW.assign(age=[np.nan, 70])
    for which, times in [
        ("survival", 9),
        ("hazard", 9),
        ("rmst", 9),
        ("mean", None),
        ("quantile", None),
    ]:
        table = fit.get_prediction(rows, which, times).summary_frame()
        assert table.isna().to_numpy().tolist() == [[True] * 4, [False] * 4]
        assert fit.predict(rows.iloc[:1], which, times).isna().all()
    assert fit.survfit(rows).summary_frame(9)["survival"].isna().tolist() == [True, False]
    assert fitted(rhs="age + strata(sex)").survfit({"age": 60}).groups["sex"].tolist() == [1, 2]


@pytest.mark.parametrize("dist", ["weibull", "gompertz"])
def test_standardized_curves_are_weighted_means(dist):
    fit, data, times = fitted(dist, weights="count"), lung(), np.array([0.5, 200, 1500])
    curves = fit.standardize({"sex": [1, 2]}, target="sample")

    def mean(params, sex):
        linear = params[0] + params[1] * data["age"].to_numpy()[:, None] + params[2] * sex
        survival = law(dist, fit.model.metric, linear, params[3:]).sf(times)
        return np.average(survival, axis=0, weights=data["count"])

    table, params = curves.summary_frame(times), fit.params.to_numpy()
    assert_close(table["survival"], np.append(mean(params, 1), mean(params, 2)), rtol=0)
    assert_close(table["se"][3:], delta_se(fit, lambda p: mean(p, 2)))
    difference = curves.compare_survival(times)
    assert_close(difference["se"], delta_se(fit, lambda p: mean(p, 2) - mean(p, 1)))
    areas = fit.predict(data.assign(sex=1), "rmst", 600)
    assert_close(curves.rmst(600)["rmst"][0], np.average(areas, weights=data["count"]), rtol=1e-9)
    assert b"Subjects" not in pickle.dumps(curves)


def test_predictions_follow_a_covariate_that_changes():
    data = sf.datasets.load("stanford").assign(wait=lambda d: d["wait"].where(d["wait"] >= 0))
    fit = sf.survreg("Surv(days, cens) ~ after(wait)", data, metric="ph").fit()

    def cumhaz(params):
        shape = np.exp(params[2])
        return np.exp(params[0]) * (30**shape + np.exp(params[1]) * (100**shape - 30**shape))

    found = fit.get_prediction({"wait": 30}, "cumhaz", 100)
    assert_close(
        [found.predicted[0], found.se[0]], [cumhaz(fit.params.to_numpy()), delta_se(fit, cumhaz)]
    )
    before, after = fit.predict({"wait": [np.nan, 30]}, "hazard", [30, 31]).to_numpy()
    assert_close(after / before, [1, np.exp(fit.params.iloc[1])])
    own = fit.predict(data, "survival", [20, 400]).mean()
    assert_close(fit.standardize().summary_frame([20, 400])["survival"], own, rtol=1e-9)
    with pytest.raises(sf.SurvformError, match="survfit"):
        fit.predict({"wait": 30}, "mean")

    rows = sf.survsplit("Surv(days, cens) ~ after(wait)", data)
    rows = rows.rename(columns={"after(wait)": "new"})
    split = sf.survreg("Surv(entry, exit, event) ~ new", rows, metric="ph").fit()
    path = {"who": [7, 7], "entry": [30, 0], "exit": [100, 30], "new": [1, 0]}
    table = split.survfit(path, id="who").summary_frame([100, 101])
    assert_close(table[["cumhaz", "cumhaz_se"]], [[found.predicted[0], found.se[0]], [np.nan] * 2])


def test_time_outside_the_breaks_is_unknown():
    with pytest.warns(sf.SurvformWarning, match="outside"):
        fit = fitted("exponential", "ph", "0 + tcut(0, [100, 300, np.inf])")
    rates = np.exp(fit.params.to_numpy())
    assert_close(fit.predict({"x": [0]}, "hazard", [50, 200, 400]), [np.nan, *rates])
    assert fit.predict({"x": [0]}, "survival", 400).isna().all()
    for curves in (fit.survfit({"x": [0]}, start_time=100), fit.standardize(start_time=100)):
        assert_close(curves.summary_frame(400)["cumhaz"], rates @ [200, 100])


def test_those_who_never_have_the_event():
    table = sf.datasets.load("smoking_relapse")
    formula = "Grouped(start, end, at_risk, relapsed, withdrawn) ~ 1"
    cured, falling = (
        sf.survreg(formula, table, **k).fit() for k in ({"cure": "1"}, {"dist": "gompertz"})
    )
    natural = falling.distribution_params()["estimate"]
    shares = (
        cured.distribution_params()["estimate"]["cure"],
        np.exp(np.exp(natural["lambda"]) / natural["gamma"]),
    )
    for fit, share in zip((cured, falling), shares, strict=True):
        row = table.iloc[:1]
        assert_close(fit.predict(row, "survival", np.inf), share)
        assert fit.predict(row, "mean")[0] == fit.predict(row, "quantile", q=0.9)[0] == np.inf
        area = integrate.quad(
            lambda t, fit=fit: fit.survfit().summary_frame(t)["survival"][0], 1, 1.5
        )[0]
        assert_close(np.diff(fit.predict(row, "rmst", [1, 1.5])), area)
        assert_close(fit.standardize().summary_frame(1e6)["survival"], share)


def test_natural_parameters():
    aft, ph = fitted(), fitted(metric="ph")
    assert_close(aft.distribution_params(NEW).iloc[:, 2:], ph.distribution_params(NEW).iloc[:, 2:])
    table, limits = aft.distribution_params(alpha=0.1), aft.conf_int(0.1)
    assert_close(table.loc["lambda", ["upper", "lower"]], np.exp(-limits.loc["Intercept"]))
    assert_close(table.loc["gamma", "se"], table.loc["gamma", "estimate"] * aft.bse["log(scale)"])
    stratified = fitted(**CASES["strata"])
    sigma = stratified.distribution_params().loc["sigma"]
    assert sigma["sex"].tolist() == [1, 2]
    assert_close(sigma["estimate"], np.exp(stratified.params.iloc[3:]))


def test_residuals_by_their_definitions():
    fit, data = fitted(), lung()
    z = (np.log(data["time"]) - fit.predict()) / np.exp(fit.params["log(scale)"])
    pd.testing.assert_series_equal(fit.residuals("standardized"), z, check_names=False)
    assert_close(fit.residuals("cox-snell"), np.exp(z))
    assert_close(fit.residuals(), (data["status"] == 2) - np.exp(z))
    # In a proportional-hazards model the martingale residual is the score of the intercept.
    coarse = fitted(
        "gompertz", response='Surv(left, right, type="interval2", entry=entry)', weights="count"
    )
    assert_close(coarse.residuals(weighted=True), coarse.score_obsv[:, 0], atol=1e-9)
    assert_close(coarse.residuals(), coarse.residuals("score")["Intercept"], atol=1e-9)
    cut = sf.survreg(f"{DEATH} ~ age + sex + offset(0 * after(age))", data, metric="ph").fit()
    for kind in ("cox-snell", "deviance"):
        assert_close(cut.residuals(kind), fit.residuals(kind), atol=1e-7)


def test_the_risk_of_an_accelerated_model_warns_that_it_is_a_time():
    with pytest.warns(sf.SurvformWarning, match="lower for those at higher risk"):
        assert_close(fitted().predict(NEW, "risk"), np.exp(fitted().predict(NEW)))
    proportional = fitted(metric="ph")
    assert_close(proportional.predict(NEW, "risk"), proportional.predict(NEW, "cumhaz", 1))


@pytest.mark.parametrize("which", ["rmst", "hazard", "cumhaz"])
def test_only_survival_is_predicted_at_infinity(which):
    with pytest.raises(sf.SurvformError, match="finite times"):
        fitted().predict(NEW, which, [1, np.inf])


def test_with_cure_no_predictor_makes_an_event_certain():
    rows = {"left": [0, 1, 2, 3, 9], "right": [1, 2, 3, 4, np.nan], "n": [20, 15, 8, 3, 40]}
    fit = sf.survreg('Surv(left, right, type="interval2") ~ 1', rows, weights="n", cure="1").fit()
    best = 1 - special.expit(fit.params["logit(cure)"])
    own = 1 - fit.predict(None, "survival", 1)[0]
    assert_close(fit.residuals("deviance")[0], -np.sqrt(2 * np.log(best / own)))
