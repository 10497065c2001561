"""Excess hazard models: the hazard is the population's, which is known, plus the model's.

A row's log-likelihood is then  d log(rate + h) - H - expected,  where h and H are the model's
hazard and its integral. So any model needs two numbers more for each row, and all that it
predicts from h is net.

References
----------
Esteve, J., Benhamou, E., Croasdale, M. and Raymond, L. (1990). Relative survival and the estimation
of net survival: elements for further discussion. Statistics in Medicine 9, 529-538.
"""

from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from survform.core.arrays import FloatArray
from survform.core.display import format_number
from survform.core.errors import SurvformError, listed
from survform.core.jets import Number
from survform.core.newton import Optimum
from survform.formula.input.columns import as_factor
from survform.formula.sample.sample import Sample
from survform.mortality.expected_hazard import ExpectedHazard, report_overrun
from survform.mortality.rate_table import RateTable

EXTRAS = ("population rate", "population hazard")
NET = "The model is one for the excess over the population's hazard, so its predictions are net."
CURVE_TEXT = {"label": "Net survival", "notes": ["This is net survival, from the excess hazard."]}


class PopulationTerm(NamedTuple):
    """For each row, the population's rate at its exit and the integral over its follow-up."""

    rate: FloatArray
    expected: FloatArray

    @classmethod
    def of(cls, sample: Sample, rows: Any = slice(None)) -> Self | None:
        """That of some rows, if `with_population` has given the sample one."""
        if EXTRAS[0] not in sample.extras:
            return None
        return cls(*(sample.extras[name][rows] for name in EXTRAS))

    def log_hazard(self, excess: Number) -> Number:
        """What a death adds to the log-likelihood, from the model's hazard then."""
        return np.log(excess + self.rate)


def with_population(sample: Sample, rates: RateTable) -> Sample:
    """The sample with its `PopulationTerm` among the extras, where refits find it."""
    sample.in_memory("An excess hazard model")
    if sample.design.response.kind not in ("right", "counting"):
        raise SurvformError(
            "An excess hazard needs each time of death, at which to read the population's rate. "
            "Write Surv(time, event) or Surv(entry, exit, event)."
        )
    if EXTRAS[0] in sample.extras:
        return replace(sample, design=_noted(sample, [NET]))
    lives, (rate, expected) = ExpectedHazard(sample, rates), np.empty((2, len(sample)))
    spans = np.arange(len(sample)), sample.times.start, sample.times.exit
    for block, pieces, yearly in lives.stretches(*spans):
        rate[block] = yearly[pieces.last] * lives.years
        expected[block] = np.bincount(pieces.rows, yearly * (pieces.exit - pieces.entry))
    design = _noted(sample, [NET, *report_overrun(rates, lives.overrun(*spans))])
    extras = sample.extras | dict(zip(EXTRAS, (rate, expected), strict=True))
    return replace(sample, design=design, extras=extras)


def _noted(sample: Sample, notes: list[str]) -> Any:
    return replace(sample.design, notes=tuple(dict.fromkeys([*sample.design.notes, *notes])))


def expected_deaths(sample: Sample) -> FloatArray:
    """Each row's deaths expected at the population's rates; 0 unless the model is for an excess."""
    return sample.extras.get(EXTRAS[1], np.zeros(len(sample)))


def with_expected_total(sample: Sample) -> FloatArray:
    """The sample's signature, and any population's expected deaths: compared fits share both."""
    own = sample.signature()
    if not isinstance(sample, Sample) or EXTRAS[0] not in sample.extras:
        return own
    return np.append(own, sample.row_weights @ expected_deaths(sample))


def excess_problems(sample: Sample, optimum: Optimum) -> list[str]:
    """A sentence if the deaths hardly pass those expected: in all, or at some level of a factor."""
    weights, deaths = sample.row_weights, sample.row_weights * sample.times.event
    sampled = sample.fractional_weights or sample.surveyed
    rows = pd.DataFrame({"deaths": deaths, "expected": weights * expected_deaths(sample)})
    rows["variance"] = deaths * weights if sampled else deaths
    places = {"in all": rows.sum()}
    if (total := places["in all"])["deaths"] - total["expected"] > 2 * total["variance"] ** 0.5:
        places = {}
        for factor in sample.design.coding.levels:
            sums = rows.groupby(as_factor(sample.column(factor)), observed=True).sum()
            near = sums[sums["deaths"] - sums["expected"] <= sums["variance"] ** 0.5]
            places |= {f"where {factor.label} is {k}": row for k, row in near.iterrows()}
    found = [
        f"{place} ({format_number(row['deaths'])} deaths, {format_number(row['expected'])} expected)"
        for place, row in places.items()
    ]
    if not found and (optimum.converged or not optimum.infinite.any()):
        return []
    verb = "is" if found else "may be"
    return [
        f"The excess hazard {verb} near or below zero {listed(found, 3, False) or 'for some rows'}. "
        "Its log is then ill determined or infinite, and Wald intervals mislead. Merge levels or "
        "bands, or use netsurv(), which allows an excess of either sign."
    ]


def refuse_excess(model: Any, what: str) -> None:
    """Refuse what would compare net predictions with deaths from all causes."""
    if getattr(model, "population", None) is not None:
        raise SurvformError(
            f"{what} is not available for an excess hazard model, whose predictions leave out the "
            "population's deaths. Compare its standardize() with netsurv(), or models by anova()."
        )
