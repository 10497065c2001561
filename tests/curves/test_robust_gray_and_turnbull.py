"""Gray's test and Turnbull's curves with clusters and sampling weights, against nudged weights."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import survform as sf
from tests.reference import assert_close

RNG, N, UNITS, STEP = np.random.default_rng(3), 150, 6, 1e-5
DATA = pd.DataFrame(
    {
        "time": RNG.integers(2, 12, N),
        "entry": RNG.choice([0, 0, 1.5], N),
        "status": RNG.integers(0, 3, N),
        "arm": RNG.integers(0, 3, N),
        "site": RNG.integers(0, 2, N),
        "unit": np.arange(N) % UNITS,
        "w": RNG.uniform(0.5, 3, N),
        "width": RNG.choice([1, 2, 3, np.inf], N),
    }
)


def by_nudging(estimate):
    """The estimates, and the cluster covariance of their numerical influences."""
    found = estimate(DATA.w)
    totals = [(estimate(DATA.w * (1 + STEP * (DATA.unit == k))) - found) for k in range(UNITS)]
    return found, np.transpose(totals) @ totals / STEP**2


def gray_scores(weights, cause):
    entry, time, status, arm, site = DATA[["entry", "time", "status", "arm", "site"]].to_numpy().T
    scores = np.zeros(3)
    for stratum in (0, 1):
        own = (arm == np.arange(3)[:, None]) * (site == stratum) * weights.to_numpy()
        survival, incidence = np.ones(3), np.zeros(3)
        for t in np.unique(time):
            at_risk = own @ ((entry < t) & (t <= time)) + 1e-200
            cases, deaths = (own @ ((time == t) & v) for v in (status == cause, status > 0))
            extended = at_risk * (1 - incidence) / np.maximum(survival, 1e-100)
            scores += cases - extended * cases.sum() / extended.sum()
            incidence += survival * cases / at_risk
            survival *= 1 - deaths / at_risk
    return scores[1:]


@pytest.mark.parametrize("cause", [1, 2])
def test_grays_test_has_the_variance_of_the_influences(cause):
    scores, cov = by_nudging(lambda weights: gray_scores(weights, cause))
    statistic = scores @ np.linalg.solve(cov, scores)
    formula = "Surv(entry, time, status, censored=0) ~ arm + strata(site)"
    found = sf.cuminc(f"{formula} + cluster(unit)", DATA, weights="w").test().loc[cause]
    assert_close(found[["statistic", "df"]], [statistic, 2], 1e-4)
    found = sf.cuminc(formula, DATA, survey=sf.Survey("w", "unit")).test().loc[cause]
    centred = (cov - np.outer(scores, scores) / 6) * 6 / 5  # the influences sum to the scores
    statistic = scores @ np.linalg.solve(centred, scores)
    assert_close(found.pvalue, stats.f.sf(statistic * 4 / 10, 2, 4), 1e-4)


def test_turnbulls_errors_are_those_of_the_influences():
    formula = 'Surv(time, time + width, entry=entry, type="interval2") ~ site + cluster(unit)'

    def table(weights):
        return sf.survfit(formula, DATA, weights=weights).summary_frame([5, 8, 11])

    cov = by_nudging(lambda weights: table(weights).survival.to_numpy())[1]
    assert_close(table("w").se, np.sqrt(np.diag(cov)), 1e-3)


def test_with_exact_times_they_are_kaplan_and_meiers():
    exact = 'Surv(time, ifelse(status > 0, time, NA), type="interval2")'
    data = DATA.assign(status=DATA.status * (DATA.arm > 0))  # one group has no event
    curves = [
        sf.survfit(f"{response} ~ arm + cluster(unit)", data, weights="w")
        for response in (exact, "Surv(time, status > 0)")
    ]
    assert_close(*(one.summary_frame([1, 5, 10]).se for one in curves))
