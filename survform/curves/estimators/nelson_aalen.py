"""Survival as exp(-H), from Nelson and Aalen's cumulative hazard or Fleming and Harrington's."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from survform.core.arrays import FloatArray
from survform.core.saving import saved
from survform.curves.counts import Counts
from survform.curves.runs import quotient


@saved
@dataclass(frozen=True)
class HazardCounts(Counts):
    """Counts whose survival is exp(-H). The events of a cell happen in `turns` equal parts.

    With d turns, of which m would empty the risk set, H gains 1/m + 1/(m - 1) + ... + 1/(m - d + 1)
    (Fleming and Harrington, 1984). One turn gives Nelson and Aalen's step.
    """

    turns: FloatArray

    @classmethod
    def from_counts(cls, counts: Counts, turns: FloatArray) -> "HazardCounts":
        """The same cells."""
        return cls(
            **{name: getattr(counts, name) for name in Counts.__dataclass_fields__}, turns=turns
        )

    @cached_property
    def _steps(self) -> tuple[FloatArray, FloatArray]:
        """Each cell's gain in H, and its variance."""
        step, variance = self.hazard.copy(), quotient(self.hazard, self.at_risk)
        tied = np.flatnonzero(self.turns > 1)
        d = self.turns[tied]
        m = d / self.hazard[tied]
        step[tied] = special.digamma(m + 1) - special.digamma(m - d + 1)
        squares = special.polygamma(1, m - d + 1) - special.polygamma(1, m + 1)
        variance[tied] = squares * d / self.events[tied]
        return step, variance

    @cached_property
    def cumhaz(self) -> FloatArray:
        return self.runs.cumsum(self._steps[0])

    @cached_property
    def survival(self) -> FloatArray:
        return np.exp(-self.cumhaz)

    @cached_property
    def divisors(self) -> tuple[FloatArray, FloatArray]:
        divisor = np.where(self.turns > 1, quotient(self.hazard, self._steps[1]), self.at_risk)
        return divisor, divisor
