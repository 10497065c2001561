"""Simulations: weighting removes the bias, and the confidence intervals cover."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import survform as sf
from tests.weighting.studies import cohort, hazard, visits

pytestmark = pytest.mark.slow


def judged(draws, truth):
    """From draws of (estimate, se): bias in standard deviations, se over them, and coverage."""
    estimate, se = np.array(draws).T
    covered = np.abs(estimate - truth) < 1.96 * se
    spread = estimate.std(ddof=1)
    return pd.Series(
        {
            "bias": (estimate.mean() - truth) / spread,
            "se": se.mean() / spread,
            "cover": covered.mean(),
        }
    )


def assert_covers(found, replicates):
    """Within three standard errors of the simulation."""
    print(found.round(3).to_dict())
    assert abs(found.bias) < 3 / np.sqrt(replicates)
    assert abs(found.se - 1) < 3 / np.sqrt(2 * replicates)
    assert abs(found.cover - 0.95) < 3 * np.sqrt(0.95 * 0.05 / replicates)


@pytest.mark.parametrize("estimand", ["ate", "att", "overlap"])
def test_a_treatment_given_once(estimand):
    x, k = np.meshgrid(np.linspace(-1.7, 1.7, 2001), [0, 1])
    e, rates = expit(0.8 * x + 0.5 * k - 0.3), np.array([hazard(x, k, a) for a in (0, 1)])
    target = {"ate": 1 + 0 * e, "att": e, "overlap": e * (1 - e)}[estimand]
    risk, rmst = (
        np.average(each[1] - each[0], weights=target)
        for each in (-np.expm1(-4 * rates), -np.expm1(-6 * rates) / rates)
    )
    draws = []
    for seed in range(400):
        data = cohort(500, seed)
        curves = sf.survfit(
            "Surv(time, event) ~ a", data, weights=sf.ipw("a ~ x + k", data, estimand)
        )
        tables = curves.compare_risk(4), curves.compare_rmst(6)
        draws.append([(table["difference"].item(), table["se"].item()) for table in tables])
    for own, truth in zip(np.swapaxes(draws, 0, 1), (risk, rmst), strict=True):
        assert_covers(judged(own, truth), 400)


def test_the_hazard_ratio_where_known_weights_are_too_cautious():
    large = cohort(400_000, 0)
    e = expit(0.8 * large.x + 0.5 * large.k - 0.3)
    true_weights = large.a / e + (1 - large.a) / (1 - e)
    truth = sf.coxph("Surv(time, event) ~ a", large, weights=true_weights).fit().params["a"]
    draws = []
    for seed in range(1, 401):
        data = cohort(500, seed)
        w = sf.ipw("a ~ x + k", data)
        fits = (sf.coxph("Surv(time, event) ~ a", data, weights=k).fit() for k in (w, w.values))
        draws.append([(fit.params["a"], fit.bse["a"]) for fit in fits])
    estimated, known = (judged(own, truth) for own in np.swapaxes(draws, 0, 1))
    print(known.round(3).to_dict())
    assert_covers(estimated, 400)
    assert known.se > 1.15


@pytest.mark.parametrize("loss", [False, True], ids=["confounding", "and loss"])
def test_confounding_over_time(loss):
    formula = "Surv(start, stop, event) ~ a"
    trial = visits(200_000, 0, confounded=False, carryover=False)
    truth, draws = sf.coxph(formula, trial).fit().params["a"], []
    for seed in range(1, 201):
        data = visits(1000, seed, loss=loss, carryover=False)
        w = sf.ipw("a ~ ill", data, id="id", time="start")
        if loss:
            w = w * sf.ipcw("Surv(start, stop, lost) ~ ill", data, id="id")
        fits = (sf.coxph(formula, data, weights=k).fit() for k in (w, None))
        draws.append([(fit.params["a"], fit.bse["a"]) for fit in fits])
    weighted, crude = (judged(own, truth) for own in np.swapaxes(draws, 0, 1))
    print(crude.round(3).to_dict())
    assert_covers(weighted, 200)
    assert crude.bias > 2
    assert crude.cover < 0.4


def test_loss_that_depends_on_illness():
    formula = "Surv(start, stop, event) ~ 1"
    truth = sf.survfit(formula, visits(200_000, 0), id="id").summary_frame([6]).survival.item()
    draws = []
    for seed in range(1, 201):
        data = visits(1500, seed, loss=True)
        w = sf.ipcw("Surv(start, stop, lost) ~ ill", data, id="id")
        tables = (
            sf.survfit(formula, data, id="id", weights=k).summary_frame([6]) for k in (w, None)
        )
        draws.append([(table.survival.item(), table.se.item()) for table in tables])
    weighted, crude = (judged(own, truth) for own in np.swapaxes(draws, 0, 1))
    print(crude.round(3).to_dict())
    assert_covers(weighted, 200)
    assert crude.bias > 1
