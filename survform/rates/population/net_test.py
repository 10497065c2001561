"""The log-rank-type test that groups have one net survival (Graffeo and others, 2016)."""

import numpy as np

from survform.core.arrays import FloatArray, IntArray, sum_by
from survform.core.errors import check_size
from survform.core.linalg import quadratic_form
from survform.curves.runs import quotient
from survform.curves.steps import each_with
from survform.rates.population.pohar_perme import NetSums, Patients

EVEN_TIMES = 1000  # besides the entries and exits, as the groups' shares of the weight drift


def net_logrank(patients: Patients, arm: IntArray, stratum: IntArray) -> tuple[float, int]:
    """The statistic and its degrees of freedom, from the `arm` and `stratum` of each group.

    An arm's score is its weighted excess deaths, less its share of those of its stratum.
    """
    cohort, n_arms = patients.cohort, int(arm.max()) + 1
    even = np.linspace(cohort.start, cohort.exit.max(), EVEN_TIMES)
    times = np.unique(np.concatenate([cohort.entry, cohort.exit, even]))
    advice = "Round the times to days, or compare fewer groups."
    check_size((20.0 + 6 * n_arms) * cohort.size * len(times), "This test", advice)
    sums = NetSums(patients, *each_with(cohort.size, times))  # so the cells are groups x times
    place = stratum[sums.group] * len(times) + np.tile(np.arange(len(times)), cohort.size)
    member = np.eye(n_arms)[arm[sums.group]]

    def pooled(values: FloatArray) -> FloatArray:
        return sum_by(place, values, int(place.max()) + 1)[place]

    def contrast(weight: FloatArray) -> FloatArray:
        return member - quotient(pooled(member * weight[:, None]), pooled(weight)[:, None])

    at_death, between = contrast(sums.before), contrast(sums.before + sums.opening)
    score = sums.deaths @ at_death - (sums.before - sums.opening) @ between
    influence = sums.died[:, None] * at_death[sums.exit]
    if patients.robust:  # less what each row expects at its stratum's excess hazard
        hazard = quotient(pooled(sums.deaths), pooled(sums.before))[:, None]
        rise = quotient(pooled(sums.before), pooled(sums.opening))[:, None]
        influence += sums.influence(-hazard * at_death - between, rise * between)
    return quadratic_form(score[1:], patients.variance.covariance(influence[:, 1:]))
