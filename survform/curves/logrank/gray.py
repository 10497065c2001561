"""Gray's (1988) test that a cause has the same cumulative incidence in every group."""

from typing import NamedTuple

import numpy as np

from survform.core.arrays import FloatArray, IntArray, weighted_gram
from survform.core.risksets import RiskSets
from survform.curves.counts import Counts, Rows
from survform.curves.logrank.risk_tables import count_at_risk, count_deaths
from survform.curves.logrank.scores import chi_square
from survform.curves.runs import Runs, quotient
from survform.inference.variance import Variance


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


def robust_gray_tests(
    rows: Rows, variance: Variance, group: IntArray, stratum: IntArray, rho: float
) -> list[tuple[float, int]]:
    """The same scores, with the covariance of the rows' influences on them."""
    own, size = group[rows.group], int(group.max()) + 1
    weights = np.ones(len(own)) if rows.weights is None else rows.weights
    sets = RiskSets.of(rows.entry, rows.exit, rows.status > 0, stratum[rows.group])
    at_risk = count_at_risk(sets, own, size, rows.weights)
    deaths = count_deaths(sets, own, size, rows.weights)
    at_risk = np.where(at_risk - deaths > 1e-12 * at_risk, at_risk, deaths)  # rounding, if all fail
    runs, tests = Runs(sets.times.stratum, sets.times.n_strata), []
    for cause in range(1, rows.n_causes + 1):
        cases = count_deaths(sets, own, size, weights * (rows.status == cause))
        parts = _parts(runs, at_risk, cases, deaths, rho)
        influence = np.zeros((len(own), size))
        for k in range(size):
            exposed, dying, failing = _slopes(
                runs, parts, k, at_risk[:, [k]], cases, deaths[:, [k]]
            )
            influence[own == k] = sets.accumulate(exposed)[own == k]
            for chosen, slope in ((sets.event, dying), (rows.status == cause, failing)):
                influence[chosen & (own == k)] += slope[sets.stop[chosen & (own == k)] - 1]
        cov = variance.covariance(influence * weights[:, None])
        tests.append(chi_square(parts.scores, cov))
    return tests


class _Parts(NamedTuple):
    """The scores, and the tables of event times (x groups) that they are made of."""

    scores: FloatArray
    weights: FloatArray
    survival: FloatArray
    observable: FloatArray
    extended: FloatArray
    step: FloatArray


def _parts(
    runs: Runs, at_risk: FloatArray, cases: FloatArray, deaths: FloatArray, rho: float
) -> _Parts:
    survival = runs.product_limit(quotient(deaths, at_risk))
    before = runs.previous(survival, 1)
    observable = quotient(at_risk, before)  # who would be under observation if nobody failed
    incidence = runs.cumsum(quotient(cases, observable))
    extended = observable * (1 - runs.previous(incidence, 0))  # at risk in the subdistribution
    n_cases = cases.sum(axis=1)
    step = quotient(n_cases, observable.sum(axis=1))
    weights = np.maximum(runs.previous(1 - runs.cumsum(step), 1), 0) ** rho
    scores = weights @ cases - (weights * quotient(n_cases, extended.sum(axis=1))) @ extended
    return _Parts(scores, weights, survival, observable, extended, step)


def _slopes(
    runs: Runs, parts: _Parts, k: int, at_risk: FloatArray, cases: FloatArray, deaths: FloatArray
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """The scores' derivatives in group k's numbers at risk, deaths and cases at each time.

    By the chain rule through `extended` = O (1 - F-), where O = Y / S- and dF = cases / O. The
    weights of the times count as known, as their error has no first-order effect under the null.
    """
    observable, total = parts.observable[:, [k]], parts.extended.sum(axis=1, keepdims=True)
    direct = parts.weights[:, None] * (np.eye(cases.shape[1])[k] - quotient(parts.extended, total))
    by_extended = -direct * quotient(cases.sum(axis=1, keepdims=True), total)
    by_case = -quotient(runs.later_sums(by_extended * observable), observable)
    by_log_observable = by_extended * parts.extended[:, [k]] - by_case * cases[:, [k]]
    by_death = quotient(runs.later_sums(by_log_observable), at_risk - deaths)
    return quotient(by_log_observable - by_death * deaths, at_risk), by_death, direct + by_case


def _scores(
    runs: Runs, at_risk: FloatArray, cases: FloatArray, others: FloatArray, rho: float
) -> tuple[FloatArray, FloatArray]:
    """The scores and Gray's own covariance, from tables of event times x groups."""
    scores, weights, survival, observable, _, step = _parts(
        runs, at_risk, cases, cases + others, rho
    )
    n_cases, n_observable = cases.sum(axis=1), observable.sum(axis=1)
    free = 1 - runs.cumsum(step)  # 1 - the pooled incidence
    before, free_before = runs.previous(survival, 1), runs.previous(free, 1)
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
