"""Gray's (1988) test that a cause has the same cumulative incidence in every group."""

import numpy as np

from survform.core.arrays import FloatArray, IntArray, weighted_gram
from survform.core.risksets import RiskSets
from survform.curves.counts import Counts
from survform.curves.logrank.risk_tables import count_at_risk, count_deaths
from survform.curves.logrank.scores import chi_square
from survform.curves.runs import Runs, quotient


def gray_tests(
    counts: Counts, group: IntArray, stratum: IntArray, rho: float
) -> list[tuple[float, int]]:
    """The statistic and its df for each cause; `group` and `stratum` are those of each curve."""
    own, size = group[counts.group], int(group.max()) + 1
    sets = RiskSets.of(None, counts.time, counts.events > 0, stratum[counts.group])
    leaving = counts.exits.sum(axis=1) - (0 if counts.entered is None else counts.entered)
    at_risk = count_at_risk(sets, own, size, leaving)
    deaths = count_deaths(sets, own, size, counts.events)
    runs = Runs(sets.times.stratum, sets.times.n_strata)
    by_cause = (count_deaths(sets, own, size, column) for column in counts.exits.T[1:])
    return [chi_square(*_scores(runs, at_risk, d, deaths - d, rho)) for d in by_cause]


def _scores(
    runs: Runs, at_risk: FloatArray, cases: FloatArray, others: FloatArray, rho: float
) -> tuple[FloatArray, FloatArray]:
    """The scores and their covariance, from tables of event times x groups."""
    survival = runs.product_limit(quotient(cases + others, at_risk))
    before = runs.previous(survival, 1)
    observable = quotient(at_risk, before)  # who would be under observation if nobody failed
    incidence = runs.cumsum(quotient(cases, observable))
    extended = observable * (1 - runs.previous(incidence, 0))  # at risk in the subdistribution
    n_cases, n_observable = cases.sum(axis=1), observable.sum(axis=1)
    step = quotient(n_cases, n_observable)
    free = 1 - runs.cumsum(step)  # 1 - the pooled incidence
    free_before = runs.previous(free, 1)
    weights = np.maximum(free_before, 0) ** rho
    scores = weights @ cases - (weights * quotient(n_cases, extended.sum(axis=1))) @ extended

    shares = quotient(observable, n_observable[:, None])
    cov = np.zeros((len(scores), len(scores)))
    for k in range(len(scores)):  # the part that is due to the events of group k
        direct = (weights * observable[:, k])[:, None] * (np.eye(len(scores))[k] - shares)
        ahead = runs.later_sums(direct * quotient(step, free_before)[:, None])
        lasting = quotient(free, survival[:, k])
        ties = 1 - quotient(np.maximum(n_cases - 1, 0), n_observable * before[:, k] - 1)
        own = direct + (1 - lasting)[:, None] * ahead
        cov += weighted_gram(own, ties * quotient(step, observable[:, k]))
        ties = 1 - quotient(others[:, k] - 1, at_risk[:, k] - 1)
        cov += weighted_gram(
            ahead, ties * quotient(others[:, k] * lasting**2, observable[:, k] ** 2)
        )
    return scores, cov
