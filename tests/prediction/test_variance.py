"""Robust standard errors of curves and averages, against refits with perturbed weights."""

import numpy as np
import pandas as pd
import pytest

import survform as sf
from survform.prediction import averages, baseline
from tests.contract.analyses import BREAKS, COHORT
from tests.reference import assert_close

DATA = COHORT[:120].assign(unit=lambda d: d.index % 12, w=lambda d: d["w"] + d["x"].abs())
NEW = pd.DataFrame({"x": [0.5, -1], "k": [0, 1], "site": [0, 1], "wait": [2, np.nan]})
SURV = "Surv(time, event) ~ x + k"
MODELS = {
    "efron": (sf.coxph, SURV, {}),
    "breslow, strata": (sf.coxph, SURV + " + strata(site)", {"ties": "breslow"}),
    "after": (sf.coxph, SURV + " + after(wait)", {}),
    "after, strata": (sf.coxph, SURV + " + after(wait) + strata(site)", {}),
    "tt": (sf.coxph, SURV + " + tt(x * log(t))", {}),
    "tt by groups": (sf.coxph, SURV + " + tt(k * t)", {}),
    "weibull": (sf.survreg, SURV + " + after(wait) + strata(site)", {}),
    "poisson": (sf.poisson, SURV + " + tcut(0, [0, 3, 30])", {}),
    "discrete": (sf.discrete_hazard, SURV, {"breaks": BREAKS}),
}


def estimates(fit, column):
    """Single curves, conditional ones and means: at a time, as areas, and their differences."""
    curves = fit.survfit(NEW), fit.survfit(NEW, start_time=2), fit.standardize({"k": [0, 1]})
    found = []
    for curve in curves:
        tables = curve.summary_frame(8), curve.rmst(8), curve.compare_risk(8), curve.compare_rmst(8)
        names = ["survival", "rmst", "difference", "difference"] if column is None else [column] * 4
        found += [table[name] for table, name in zip(tables, names, strict=True)]
    return np.concatenate(found)


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.slow
def test_standard_errors_are_the_infinitesimal_jackknifes(name):
    function, formula, options = MODELS[name]

    def fitted(weights):
        return function(formula + " + cluster(unit)", DATA, weights=weights, **options).fit()

    fit, step = fitted("w"), 1e-6
    centre = estimates(fit, None)
    moved = [
        estimates(fitted(DATA["w"] * (1 + step * (DATA["unit"] == k))), None) for k in range(12)
    ]
    assert_close(estimates(fit, "se"), np.linalg.norm(moved - centre, axis=0) / step, rtol=1e-4)


def test_the_baseline_is_robust_under_clusters_and_under_weights():
    rows = pd.DataFrame({"t": np.arange(1, 7), "id": np.arange(6)})
    # Person i adds 1 / n_i by dying, and takes 1 / n_k^2 from each step at which they are at risk.
    n = np.array([6, 5, 4])
    influence = np.append(1 / n, [0] * 3) - np.append(np.cumsum(1 / n**2), [(1 / n**2).sum()] * 3)
    for model in (
        sf.coxph("Surv(t) ~ cluster(id)", pd.concat([rows] * 4), ties="breslow"),
        sf.coxph("Surv(t) ~ 1", rows, weights=[10] * 6, robust=True),
    ):
        fit = model.fit()
        assert_close(fit.baseline_hazard()["se"][2], np.linalg.norm(influence))
        assert fit.survfit().summary_frame(3)["cumhaz_se"].round(3).item() == 0.319


@pytest.mark.parametrize("name", ["efron", "weibull"])
def test_nothing_depends_on_the_scale_of_sampling_weights(name):
    function, formula, _ = MODELS[name]
    small, large = (function(formula, DATA, weights=DATA["w"] * k).fit() for k in (0.01, 977))
    assert_close(estimates(small, "se"), estimates(large, "se"))


def test_without_covariates_the_robust_product_limit_is_the_robust_kaplan_meier():
    formula, times = "Surv(entry, time, event) ~ cluster(unit)", [1, 4, 9]
    fit = sf.coxph(formula, DATA, weights="w", ties="breslow").fit()
    found = fit.survfit(method="kalbfleisch-prentice").summary_frame(times)
    expected = sf.survfit(formula, DATA, weights="w").summary_frame(times)
    assert_close(found[["survival", "se"]], expected[["survival", "se"]])


def test_counts_give_the_standard_errors_of_repeated_rows():
    data = COHORT[:120]
    for function, formula, options in (
        (sf.coxph, SURV, {"ties": "breslow"}),
        (sf.finegray, "Surv(time, status, censored=0) ~ x + k", {"ties": "breslow"}),
        (sf.survreg, SURV, {}),
    ):
        counted = function(formula, data, weights="w", **options).fit()
        repeated = function(formula, data.loc[data.index.repeat(data["w"])], **options).fit()
        assert_close(*(f.standardize({"k": [0, 1]}).compare_rmst(8) for f in (counted, repeated)))


def test_the_population_adds_the_spread_of_its_subjects():
    melanoma = sf.datasets.load("melanoma")
    formula = "Surv(days, dc != 2) ~ C(sex) + age + log(thick) + C(ulc)"
    for fit in (
        sf.coxph(formula, melanoma, ties="breslow").fit(),
        sf.survreg(formula, melanoma).fit(),
    ):
        spread = fit.predict(melanoma.assign(sex=1), "survival", 1826).var(ddof=0) / 205
        population, sample, given, drawn = (
            fit.standardize({"sex": 1}, **options).summary_frame(1826)["se"].item()
            for options in (
                {},
                {"target": "sample"},
                {"data": melanoma},
                {"data": melanoma, "target": "population"},
            )
        )
        assert_close([population**2, drawn**2, given], [*[sample**2 + spread] * 2, sample])


def test_a_robust_fit_has_the_standard_error_of_riskregressions_ate():
    formula = "Surv(days, dc != 2) ~ C(sex) + age + log(thick) + C(ulc)"
    fit = sf.coxph(formula, sf.datasets.load("melanoma"), ties="breslow", robust=True).fit()
    assert round(fit.standardize({"sex": 1}).summary_frame(1826)["se"].item(), 4) == 0.0361


def large(n=3000):
    rng = np.random.default_rng(3)
    x, unit = rng.normal(size=n), np.arange(n) // 5
    life = rng.exponential(8 * np.exp(-0.7 * x)) / rng.gamma(2, 0.5, n // 5)[unit]
    limit, wait = rng.uniform(8, 20, n), np.where(rng.random(n) < 0.5, rng.uniform(0, 9, n), np.nan)
    columns = {"time": np.minimum(life, limit), "event": life < limit, "x": x, "unit": unit}
    return pd.DataFrame(columns | {"k": np.arange(n) % 2, "site": unit % 2, "wait": wait})


@pytest.mark.slow
def test_groups_of_steps_give_nearly_the_standard_errors_of_single_steps(monkeypatch):
    model = sf.coxph(SURV + " + strata(site) + cluster(unit)", large(1500))
    assert len(model.fit()._baseline.times) > 2 * baseline.MOST_GROUPS
    grouped = estimates(model.fit(), "se")
    monkeypatch.setattr(baseline.Baseline, "grouped", lambda self, _: np.arange(len(self.times)))
    assert_close(grouped, estimates(model.fit(), "se"), rtol=0.005)


def test_interpolated_means_are_nearly_the_exact_ones(monkeypatch):
    fit = sf.coxph(SURV + " + after(wait) + strata(site)", large(1500)).fit()
    exact = fit.standardize({"k": [0, 1]})
    monkeypatch.setattr(averages, "EFFORT", 1500 * 300)
    monkeypatch.setattr(averages, "ERROR_EFFORT", 1500 * 200)
    near = fit.standardize({"k": [0, 1]})
    table = exact.summary_frame()
    assert ((near.summary_frame()["survival"] - table["survival"]).abs() <= table["se"] / 20).all()
    for table in (lambda c: c.summary_frame([1, 8]), lambda c: c.compare_rmst(8)):
        assert_close(table(near)["se"], table(exact)["se"], rtol=0.005)
