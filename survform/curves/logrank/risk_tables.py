"""The 2 x r table of each death time in each stratum, from which the tests are summed."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from survform.core.arrays import FloatArray, IntArray
from survform.core.errors import check_size
from survform.core.risksets import EventTimes, RiskSets
from survform.core.saving import saved
from survform.curves.runs import Runs


@saved
@dataclass(frozen=True)
class Tables:
    """`at_risk` and `deaths` have a row for each death time and a column for each group.

    `sizes` counts the subjects by stratum and group. Given the times, all three are sums over
    rows of the data.
    """

    times: EventTimes
    at_risk: FloatArray
    deaths: FloatArray
    sizes: FloatArray

    @cached_property
    def runs(self) -> Runs:
        """The death times of each stratum."""
        return Runs(self.times.stratum, self.times.n_strata)

    @cached_property
    def all_at_risk(self) -> FloatArray:
        """The number at risk in all groups together."""
        return self.at_risk.sum(axis=1)

    @cached_property
    def all_deaths(self) -> FloatArray:
        """The deaths in all groups together."""
        return self.deaths.sum(axis=1)

    def of_groups(self, groups: list[int]) -> "Tables":
        """The tables as they would be with only these groups in the data."""
        parts: dict[str, Any] = {
            n: getattr(self, n)[:, groups] for n in ("at_risk", "deaths", "sizes")
        }
        return replace(self, **parts)


def count_at_risk(
    sets: RiskSets, group: IntArray, n_groups: int, weights: FloatArray | None
) -> FloatArray:
    """The weight at risk at each event time, in each group."""
    check_size(
        6.0 * n_groups * (len(sets.times) + n_groups),
        f"Comparing {n_groups:,} groups at {len(sets.times):,} event times",
        "Use fewer groups: cut() a measurement, or put it in coxph().",
    )
    size, segments = len(sets.times), sets.times.segments
    present = sets.first < sets.stop
    leaving = count_at(sets.stop * present, size, group, n_groups, weights)
    opens = np.zeros(size + 1, dtype=bool)
    opens[segments.bounds] = True
    late = present & ~opens[sets.first]
    if late.any():
        leaving -= count_at(sets.first * late, size, group, n_groups, weights)
    at_risk = np.stack([segments.cumsum(column, reverse=True) for column in leaving.T]).T
    if late.any() and weights is not None:  # fractions do not cancel exactly in an empty group
        at_risk *= count_at_risk(sets, group, n_groups, None) > 0
    return at_risk


def count_deaths(
    sets: RiskSets, group: IntArray, n_groups: int, weights: FloatArray | None
) -> FloatArray:
    """The weight of the events at each event time, in each group."""
    return count_at(sets.stop * sets.event, len(sets.times), group, n_groups, weights)


def count_at(
    place: IntArray, size: int, group: IntArray, n_groups: int, weights: FloatArray | None
) -> FloatArray:
    """Weights by place and group, with each group contiguous. Places run from 1; 0 is passed over."""
    counts = np.bincount(group * (size + 1) + place, weights, n_groups * (size + 1))
    return counts.reshape(n_groups, size + 1)[:, 1:].astype(float).T
