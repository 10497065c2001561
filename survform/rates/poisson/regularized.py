"""Poisson regression under the lasso and the elastic net."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from survform.core.arrays import FloatArray, IntArray, weighted_gram
from survform.core.saving import saved
from survform.rates.poisson.results import PoissonRatesResults
from survform.regularized.results import RegularizedResults


@saved
class RegularizedPoissonRatesResults(RegularizedResults, PoissonRatesResults):
    """A Poisson model fitted by `fit_regularized`."""


@dataclass(frozen=True)
class LinearPoisson:
    """A `LinearLikelihood`, from each row's weighted events and exposure, and its part of n."""

    events: FloatArray
    exposure: FloatArray
    counts: FloatArray
    constant: float = 0.0

    @property
    def size(self) -> float:
        return float(self.counts.sum())

    @cached_property
    def _best(self) -> float:
        """A row with an event and no exposure has no best rate, and is given the rate 1."""
        exposed = self.exposure > 0
        return float((special.rel_entr(self.events, self.exposure) - self.events)[exposed].sum())

    @property
    def saturated(self) -> float:
        return self._best + self.constant

    def residuals(self, linear: FloatArray) -> tuple[float, FloatArray]:
        mean = self.exposure * np.exp(linear)
        return float(self.events @ linear - mean.sum() - self._best), self.events - mean

    def information(self, linear: FloatArray, x: FloatArray) -> FloatArray:
        return weighted_gram(x, self.exposure * np.exp(linear))

    def take(self, rows: IntArray) -> "LinearPoisson":
        return LinearPoisson(self.events[rows], self.exposure[rows], self.counts[rows])
