"""Cox's model under the lasso and the elastic net."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from survform.core.arrays import FloatArray, IntArray
from survform.core.saving import saved
from survform.cox.likelihood import PartialLikelihood, RiskSetSums
from survform.cox.results import CoxPHResults
from survform.cox.weighted_sets import WeightedSets
from survform.regularized.results import RegularizedResults


@saved
class RegularizedCoxPHResults(RegularizedResults, CoxPHResults):
    """A Cox model fitted by `fit_regularized`."""


@dataclass(frozen=True)
class LinearPartialLikelihood:
    """A `LinearLikelihood`, from a partial likelihood with no columns."""

    base: PartialLikelihood

    @property
    def size(self) -> float:
        return float(self.base.observed.sum())

    @cached_property
    def saturated(self) -> float:
        """Each risk set is then all but its events, of which Efron's rule removes shares."""
        events, ties = self.base.sets.dying(self.base.observed), self.base.ties
        removed = events[ties.at] @ ties.mean(np.log1p(-ties.fraction)) if len(ties.at) else 0
        return -float(events @ np.log(events) + removed)

    def _state(self, linear: FloatArray, x: FloatArray) -> RiskSetSums:
        return self.base.shifted(linear, x).at(np.zeros(x.shape[1]))

    def residuals(self, linear: FloatArray) -> tuple[float, FloatArray]:
        base, state = self.base, self._state(linear, self.base.x)
        loglike = base.observed @ state.eta - state.steps.log_denominator - self.saturated
        return float(loglike), base.observed - base.weighted(state.expected())

    def information(self, linear: FloatArray, x: FloatArray) -> FloatArray:
        return self._state(linear, x).evaluation().information

    def take(self, rows: IntArray) -> "LinearPartialLikelihood":
        if isinstance(sets := self.base.sets, WeightedSets):
            return LinearPartialLikelihood(self.base.take(rows, sets.of_rows(rows)))
        return LinearPartialLikelihood(self.base.of_rows(rows))
