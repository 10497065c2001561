"""Residual plots, and a ratio against time."""

import numpy as np
import pytest
from statsmodels.nonparametric.smoothers_lowess import lowess

import survform as sf
from survform.plots.residuals import smooth
from tests.contract.analyses import COHORT, MODELS, SURV
from tests.reference import assert_close


@pytest.mark.parametrize(
    "name", ["coxph", "frailty", "survreg", "poisson", "discrete_hazard", "clogit", "cch"]
)
def test_the_points_are_the_residuals(name):
    fit = MODELS[name].call().fit()
    residuals = fit.residuals("martingale")
    for against in ("x", COHORT["x"], COHORT["x"][::-1], COHORT["x"].to_numpy()):
        points = fit.plot_residuals("martingale", against).lines[0]
        assert_close(points.get_xydata().T, [COHORT["x"][residuals.index], residuals])
    assert fit.plot_residuals().get_xlabel() == "Linear predictor"


def test_the_linear_predictor_factors_and_panels():
    fit = sf.coxph(f"{SURV} ~ x + g", COHORT, weights="w", subset="age > 45").fit()
    assert_close(fit.plot_residuals("deviance").lines[0].get_xdata(), fit.predict())
    rows = COHORT.assign(r=fit.residuals() * COHORT["w"]).query("age > 45").groupby("g").sum()
    ax = fit.plot_residuals(against="g", labels={"g": "Group"})
    assert_close(ax.lines[-1].get_ydata(), rows["r"] / rows["w"])
    assert ax.get_xlabel() == "Group"
    assert len(fit.plot_residuals("dfbeta", "x").figure.axes) == 3
    for kind, against, message in [
        ("schoenfeld", None, "check_ph"),
        ("deviance", "xx", "not among"),
        ("deviance", [1, 2], "480 rows"),
    ]:
        with pytest.raises(sf.SurvformError, match=message):
            fit.plot_residuals(kind, against)


def test_the_smooth_is_lowess_without_reweighting():
    x, y = np.random.default_rng(1).normal(size=(2, 100))
    assert_close(smooth(x, y + x**2, np.ones(100)), lowess(y + x**2, x, 0.67, it=0).T, atol=1e-7)


@pytest.mark.parametrize("function", [sf.coxph, sf.survreg])
def test_the_cox_snell_plot_is_the_nelson_aalen_estimate(function):
    fit = function(f"{SURV} ~ x + k", COHORT).fit()
    time, height = fit.plot_residuals("cox-snell").lines[0].get_xydata()[1:].T
    curve = sf.survfit("Surv(r, event) ~ 1", COHORT.assign(r=fit.residuals("cox-snell")))
    assert_close(height, curve.summary_frame(time)["cumhaz"])


def test_the_ratio_against_time_since_transplant():
    stanford = sf.datasets.load("stanford").eval("wait = wait.where(trans == 1)")
    fit = sf.coxph("Surv(days, cens) ~ after(wait) + since(wait)", stanford).fit()
    x = np.column_stack([np.ones(3), [1, 100, 700]])
    ax = fit.plot_contrast({"wait": 0}, {"wait": np.nan}, x[:, 1])
    margin = 1.959964 * np.sqrt((x @ fit.cov_params().to_numpy() * x).sum(axis=1))
    assert_close(np.log(ax.lines[0].get_ydata()), x @ fit.params)
    band = np.log(np.unique(ax.collections[0].get_paths()[0].vertices[:, 1]))
    assert_close(band, np.sort([*(x @ fit.params - margin), *(x @ fit.params + margin)]))
    with pytest.raises(sf.SurvformError, match="several times"):
        fit.plot_contrast({"wait": 0}, {"wait": np.nan}, 5)
