"""The tests of a true model reject as often as they should."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import survform as sf
from tests.lifetables.data import GROUPED

REPLICATES = 200
LEVELS = pd.MultiIndex.from_product([["breast", "kidney"], ["I", "II", "III"], range(5)])


def simulated_counts(rng, size=400):
    """Stage multiplies the hazard, and site does nothing."""
    hazard = np.tile([0.10, 0.15, 0.22], 2)[:, None]
    death, loss = rng.exponential(1 / hazard, (6, size)), rng.uniform(0, 15, (6, size))
    year = np.minimum(death, loss).astype(int)[:, None, :] - np.arange(5)[:, None]
    dead = (death < loss)[:, None, :]
    counts = {"at_risk": year >= 0, "died": (year == 0) & dead, "withdrawn": (year == 0) & ~dead}
    table = LEVELS.to_frame(index=False, name=["site", "stage", "start"])
    return table.assign(end=table["start"] + 1, **{k: v.sum(2).ravel() for k, v in counts.items()})


@pytest.mark.parametrize(
    ("terms", "at", "scale"),
    [("site + stage", 5, "log"), ("site + stage + C(t)", [1, 3, 5], "cloglog")],
)
@pytest.mark.slow
def test_size(terms, at, scale):
    rng, pvalues = np.random.default_rng(2), []
    for _ in range(REPLICATES):
        fit = sf.gsk(f"{GROUPED} ~ {terms}", simulated_counts(rng), at=at, scale=scale).fit()
        pvalues.append([fit.goodness_of_fit().pvalue, fit.test_terms()["pvalue"]["site"]])
    low, high = stats.binom.interval(0.995, REPLICATES, 0.05)
    for test in np.transpose(pvalues):
        assert low <= (test < 0.05).sum() <= high
        assert stats.kstest(test, "uniform").pvalue > 0.005


def small_study(rng, groups, size):
    """Five-year survival is 0.6, and 0.48 in the exposed half of the groups."""
    group = np.arange(groups).repeat(size)
    time = rng.exponential(-5 / np.log(0.6 * 0.8 ** (group % 2)))
    loss = rng.uniform(0, 40, len(group))
    return {"t": np.minimum(time, loss), "e": time < loss, "x": group % 2, "group": group}


SMALL = {"breaks": range(6), "at": 5, "groups": "group", "add": 0.5}


@pytest.mark.parametrize(("groups", "size"), [(2, 25), (4, 25), (4, 30), (24, 60)])
def test_the_log_scale_warns_of_its_bias_in_small_groups(groups, size):
    rng = np.random.default_rng(1)
    for _ in range(5):
        with pytest.warns(sf.SurvformWarning, match='use scale="cloglog"'):
            sf.gsk("Surv(t, e) ~ x", small_study(rng, groups, size), **SMALL)
    sf.gsk("Surv(t, e) ~ x", small_study(rng, groups, 100 * size), **SMALL)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Small groups")
def test_coverage_on_the_scale_that_the_warning_offers():
    rng, covered = np.random.default_rng(1), []
    for _ in range(800):
        fit = sf.gsk("Surv(t, e) ~ x", small_study(rng, 4, 25), scale="cloglog", **SMALL).fit()
        table = fit.get_prediction({"x": [0, 1]}, which="survival").summary_frame()
        covered.append((table["lower"] < [0.6, 0.48]) & (table["upper"] > [0.6, 0.48]))
    assert 0.93 <= np.mean(covered) <= 0.97
