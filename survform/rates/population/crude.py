"""Crude probabilities of death from the disease and from other causes (Cronin and Feuer, 2000).

Other causes take the integral of observed survival times the mean population rate of those at
risk. The disease takes the rest of the deaths.
"""

import numpy as np

from survform.core.arrays import FloatArray, row_blocks
from survform.curves.runs import quotient
from survform.curves.steps import each_with
from survform.inference.variance import Variance
from survform.rates.population.pohar_perme import LARGEST, Patients
from survform.rates.population.weighted_sums import WeightedSums

CAUSES = ("disease", "other")


def crude_probabilities(patients: Patients, times: FloatArray) -> tuple[FloatArray, FloatArray]:
    """The probabilities and their standard errors, of shape (groups, causes, times)."""
    cohort, sample = patients.cohort, patients.sample
    sums = WeightedSums(cohort, 0, *each_with(cohort.size, times))
    runs, weights, event = sums.runs, cohort.weights, sample.times.event
    rows = sums.covering(np.ones(len(weights)))
    at_risk, deaths = sums.covering(weights) * (rows > 0), sums.total(sums.exit, weights * event)
    survivors = (at_risk - deaths) * (rows > sums.total(sums.exit, event))
    hazard, rate = (
        quotient(deaths, deaths + survivors),
        quotient(sums.before - sums.opening, at_risk),
    )
    survival = runs.product_limit(hazard)
    alive = runs.previous(survival, 1)
    other = runs.cumsum(alive * rate)

    variance = Variance.of(sample, counts=not patients.robust)
    asked = sums.asked.reshape(cohort.size, -1)
    squares = np.empty((cohort.size, len(CAUSES), len(times)))
    for block in row_blocks(len(times), max(len(rows), len(weights)), LARGEST):
        ends = asked[sums.group, block]
        passed = np.arange(len(rows))[:, None] <= ends
        # A death lowers survival, and with it all that other causes take later.
        jump = quotient(passed, survivors[:, None])
        on_other = -jump * (other[ends] - other[:, None])
        # A row's own population rate moves the mean of those at risk.
        slope = passed * quotient(alive, at_risk)[:, None]
        of_rates = sums.influence(slope, -slope) - _while_at_risk(sums, slope * rate[:, None])
        of_all, of_other = (
            (weights * event)[:, None] * step[sums.exit]
            - _while_at_risk(sums, step * hazard[:, None])
            for step in (jump * survival[ends], on_other)
        )
        for cause, influence in enumerate([of_all - of_other - of_rates, of_other + of_rates]):
            spread = patients.by_curve(influence, cohort.group, cohort.size)
            squares[:, cause, block] = variance.between(spread, spread).reshape(cohort.size, -1)
    estimates = np.stack([(1 - survival - other)[asked], other[asked]], axis=1)
    return estimates, np.sqrt(np.maximum(squares, 0))


def _while_at_risk(sums: WeightedSums, values: FloatArray) -> FloatArray:
    """Each row's weight times the sum over its cells."""
    running = sums.runs.cumsum(values)
    return sums.cohort.weights[:, None] * (running[sums.exit] - running[sums.entry])
