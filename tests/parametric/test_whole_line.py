"""The Gaussian, logistic, extreme-value and t models, a fixed scale, and the density."""

import pickle
from functools import cache

import numpy as np
import pytest
from scipy import stats

import survform as sf
from tests.parametric.data import DEATH, FAMILIES, fitted, lung, slopes
from tests.reference import assert_close, stored

LAWS = {
    "gaussian": stats.norm,
    "logistic": stats.logistic,
    "extreme": stats.gumbel_l,
    "t": lambda *place: stats.t(4, *place),
}
SIGNED = "Surv(y, status == 2) ~ age + sex"
CASES = {
    "days": (f"{DEATH} ~ age + sex", {}),
    "days_scale": (f"{DEATH} ~ age + sex", {"scale": 0.8}),
    "signed": (SIGNED, {}),
    "strata": (f"{SIGNED} + strata(sex)", {}),
    "cluster": (f"{SIGNED} + cluster(inst)", {}),
    "tobit": ('Surv(y * (y > 0), y > 0, type="left") ~ age + sex', {}),
    "interval": ('Surv(left, right, type="interval2") ~ age + sex', {}),
    "scale": (SIGNED, {"scale": 0.8}),
    "df": (SIGNED, {"df": 7}),
    "weights": (SIGNED, {"weights": "count"}),
}
NEW = {"age": [50, 70], "sex": [1, 2]}


@cache
def signed():
    """As in reference/whole_line.R."""
    data = lung().assign(y=np.log(lung()["time"]) - 5)
    died = data["status"] == 2
    rounded = died & (np.arange(1, len(data) + 1) % 3 > 0)
    left = data["y"].where(~rounded, np.floor(data["y"]))
    right = (left + rounded).where(died)
    entry = np.floor(left) - 0.5 - data["age"] % 3
    return data.assign(left=left.where(~rounded | (left >= -1)), right=right, entry=entry)


@cache
def fit_of(dist, case="signed"):
    formula, options = CASES[case]
    return sf.survreg(formula, signed(), dist=dist, **options).fit()


@pytest.mark.parametrize("key", [key for key in stored("whole_line") if key != "versions"])
def test_against_r(key):
    fit, expected = fit_of(*key.split()), stored("whole_line")[key]
    assert_close(fit.params, expected["params"])
    assert_close(fit.cov_params(), expected["cov"])
    assert_close([fit.llnull, fit.llf], expected["loglik"], rtol=1e-9)
    quantile = fit.get_prediction(NEW, "quantile", q=[0.1, 0.5])
    assert_close(quantile.predicted, expected["quantile"])
    assert_close(quantile.se, expected["quantile_se"])
    if "deviance" in expected:
        assert_close(fit.residuals("deviance")[:20], expected["deviance"])


@pytest.mark.parametrize("dist", LAWS)
def test_truncation_at_times_of_either_sign(dist):
    formula = 'Surv(left, right, type="interval2", entry=entry) ~ sex'
    data = signed()
    fit = sf.survreg(formula, data, dist=dist).fit()
    left, right = data["left"].fillna(data["entry"]), data["right"].fillna(np.inf)

    def loglike(params):
        law = LAWS[dist](params[0] + params[1] * data["sex"], np.exp(params[2]))
        chance = np.where(left == right, law.pdf(left), law.sf(left) - law.sf(right))
        return np.log(chance / law.sf(data["entry"])).sum()

    assert_close(fit.llf, loglike(fit.params.to_numpy()))
    assert_close(slopes(loglike, fit.params, [1e-3] * 3), np.zeros(3), atol=1e-6)
    assert_close(fit.model.hessian(fit.params), slopes(fit.model.score, fit.params, [1e-3] * 3))


@pytest.mark.parametrize("case", ["signed", "scale"])
@pytest.mark.parametrize("dist", LAWS)
def test_predictions_at_times_of_either_sign(dist, case):
    fit, times = fit_of(dist, case), np.array([-2.0, 0.0, 1.5])

    def law(p):
        linear = p[0] + p[1] * np.array([[50], [70]]) + p[2] * np.array([[1], [2]])
        return LAWS[dist](linear, np.exp(p[3]) if len(p) > 3 else 0.8)

    quantities = {
        "survival": lambda p: law(p).sf(times),
        "cumhaz": lambda p: -law(p).logsf(times),
        "density": lambda p: law(p).pdf(times),
        "hazard": lambda p: law(p).pdf(times) / law(p).sf(times),
        "mean": lambda p: law(p).mean(),
    }
    for which, quantity in quantities.items():
        found = fit.get_prediction(NEW, which, None if which == "mean" else times)
        gradient = slopes(quantity, fit.params, fit.bse / 1000)
        assert_close(found.predicted, quantity(fit.params.to_numpy()))
        assert_close(found.se, np.sqrt((gradient @ fit.cov_params().to_numpy() * gradient).sum(-1)))
    low = fit.get_prediction(NEW, "quantile", q=0.05).summary_frame()
    assert (low["predicted"] < 0).all()
    assert_close(low["upper"] - low["predicted"], stats.norm.isf(0.025) * low["se"])
    assert fit.predict(NEW, "survival", [-np.inf, np.inf]).to_numpy().tolist() == [[1, 0]] * 2
    assert fit.predict({"age": [np.nan], "sex": 1}, "survival", 0).isna().all()

    final = law(fit.params.to_numpy())
    for start in (0, 0.5):
        curves = pickle.loads(pickle.dumps(fit.survfit(NEW, start_time=start)))
        assert_close(curves.summary_frame(1.5)["survival"], final.sf(1.5) / final.sf(start))
        assert_close(fit.predict(NEW, "quantile", start_time=start), final.isf(final.sf(start) / 2))


@pytest.mark.parametrize("dist", LAWS)
def test_curves_without_a_start_are_everybodys(dist):
    fit = fit_of(dist)
    with pytest.warns(sf.SurvformWarning, match="below 0"):
        curves, mean = pickle.loads(pickle.dumps(fit.survfit(NEW))), fit.standardize()
    direct = fit.get_prediction(NEW, "survival", 0.5)
    assert_close(curves.summary_frame(0.5)["survival"], direct.predicted)
    assert_close(curves.summary_frame(0.5)["se"], direct.se)
    assert_close(
        mean.summary_frame(0.5)["survival"], [fit.predict(signed(), "survival", 0.5).mean()]
    )
    for q in (0.01, 0.8):
        expected = np.maximum(fit.predict(NEW, "quantile", q=q), 0)
        assert np.allclose(curves.quantile(q)["time"], expected)
    middles = (np.arange(2000) + 0.5) / 2000
    assert_close(curves.rmst(1)["rmst"], fit.predict(NEW, "survival", middles).mean(axis=1))


def test_the_extreme_value_model_is_the_weibull_model_of_exp_time():
    fit, weibull = fit_of("extreme"), fitted()
    assert_close(fit.params + np.array([5, 0, 0, 0]), weibull.params)
    for kind in ("cox-snell", "martingale", "standardized", "deviance"):
        assert_close(fit.residuals(kind), weibull.residuals(kind))
    assert_close(sf.compare(fit)["km_gap"], sf.compare(weibull)["km_gap"])
    assert_close(*(f.goodness_of_fit("koziol-green").pvalue for f in (fit, weibull)))


@pytest.mark.parametrize("case", ["signed", "tobit", "interval"])
def test_plots_and_summaries(case):
    fit = fit_of("gaussian", case)
    for kind in ("survival", "hazard", "cox-snell"):
        assert fit.plot(kind=kind, by="sex").lines
    assert "Gaussian linear model" in fit.summary().as_text()
    assert np.isfinite(fit.residuals("standardized")).all()
    assert list(fit.distribution_params(NEW).index) == ["mu", "sigma"] * 2
    assert fit.bootstrap(3, seed=1).results.shape == (3, 4)


@pytest.mark.parametrize("dist", LAWS)
@pytest.mark.parametrize(("shift", "unit"), [(0, 1e7), (0, 1e-7), (1e4, 1)])
def test_the_unit_and_the_origin_do_not_matter(dist, shift, unit):
    fit = sf.survreg(SIGNED, signed().assign(y=signed()["y"] * unit + shift), dist=dist).fit()
    assert fit.converged
    assert_close(fit.tvalues[1:3], fit_of(dist).tvalues[1:3], rtol=1e-5)


def test_a_fixed_scale_is_nested_and_of_1_is_exponential():
    fixed, free, exponential = fitted(scale=1), fitted(), fitted("exponential")
    assert_close(fixed.summary_frame(), exponential.summary_frame())
    assert_close(fixed.predict(NEW, "mean"), exponential.predict(NEW, "mean"))
    assert_close(*(sf.anova(f, free).iloc[1] for f in (fixed, exponential)))
    assert_close(fixed.distribution_params().loc["sigma"], [1, 0, 1, 1])
    assert_close(fitted(scale=0).params, free.params)
    assert fixed.plot(kind="probability").lines
    with pytest.raises(sf.SurvformError, match="nested"):
        sf.anova(fitted(rhs="age", scale=2), fixed)


@pytest.mark.parametrize(("dist", "metric"), FAMILIES)
def test_the_density_is_the_slope_of_survival(dist, metric):
    fit = fitted(dist, metric)
    slope = slopes(lambda t: fit.predict(NEW, "survival", t[0]), [300], [0.1])
    assert_close(fit.predict(NEW, "density", 300), -slope)
    assert not fit.predict(NEW, "density", [-1, np.inf]).to_numpy().any()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fit_of("gaussian").ratios(), "not logs of ratios"),
        (lambda: fit_of("gaussian").predict(NEW, "risk"), "linear model"),
        (lambda: fit_of("gaussian").predict(NEW, "rmst", 1), "below that"),
        (lambda: fit_of("gaussian").plot(kind="probability"), "whole line"),
        (lambda: fit_of("weibull"), "negative"),
        (lambda: fitted("gaussian", cure="1"), "cure="),
        (lambda: fitted("gaussian", rhs="after(age)"), "after"),
        (lambda: fitted("t", df=2), "above 2"),
        (lambda: fitted(scale=-1), "above 0"),
        (lambda: fitted("gamma", scale=1), "scale= does not apply"),
        (lambda: fitted(metric="ph", scale=1), "scale= does not apply"),
        (lambda: fitted(rhs="strata(sex)", scale=1), "scale= fixes"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(sf.SurvformError, match=message):
        call()
