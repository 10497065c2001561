"""The partial likelihood under each rule for ties, behind one interface."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, Protocol

import numpy as np

from survform.core.arrays import BoolArray, FloatArray, IntArray, sum_by
from survform.core.errors import SurvformError
from survform.core.newton import Evaluation, OutOfRange, total
from survform.cox import third_derivative
from survform.cox.likelihood import PartialLikelihood
from survform.cox.parts import Parts, in_parts
from survform.cox.ties.discrete import DiscreteTies
from survform.cox.ties.marginal import MarginalTies
from survform.cox.ties.pairs import sizes

TieMethod = Literal["efron", "breslow", "discrete", "marginal"]
EXACT = ("discrete", "marginal")


class Likelihood(Protocol):
    """What a model needs of a partial likelihood."""

    def evaluate(self, beta: FloatArray) -> Evaluation:
        """The log-likelihood, its score and its information."""

    def score_rows(self, beta: FloatArray) -> FloatArray:
        """Each row's weighted score residual. Those of a stratum sum to its score."""

    def information_slope(self, beta: FloatArray, cov: FloatArray) -> FloatArray:
        """The gradient of trace(cov @ information), with `cov` held fixed."""


@dataclass(frozen=True)
class ApproximateTies:
    """Efron's or Breslow's likelihood, whichever `base` is."""

    base: PartialLikelihood

    @cached_property
    def _parts(self) -> Parts | PartialLikelihood:
        return in_parts(self.base)

    def evaluate(self, beta: FloatArray) -> Evaluation:
        return self._parts.evaluate(beta)

    def score_rows(self, beta: FloatArray) -> FloatArray:
        return self._parts.score_rows(beta)

    def information_slope(self, beta: FloatArray, cov: FloatArray) -> FloatArray:
        try:
            states = [self.base.at(beta)]
        except OutOfRange:
            states = [state for state, _ in self.base.bands(beta)]
        return np.sum([third_derivative.information_slope(state, cov) for state in states], axis=0)


@dataclass(frozen=True)
class Product:
    """A product of likelihoods, each with the numbers that its rows have among all `n_rows`."""

    factors: Iterable[tuple[Likelihood, IntArray]]
    n_rows: int

    def evaluate(self, beta: FloatArray) -> Evaluation:
        nothing = Evaluation(0.0, np.zeros(len(beta)), np.zeros((len(beta), len(beta))))
        return total([nothing, *(factor.evaluate(beta) for factor, _ in self.factors)])

    def score_rows(self, beta: FloatArray) -> FloatArray:
        residuals = np.zeros((self.n_rows, len(beta)))
        for factor, rows in self.factors:
            residuals += sum_by(rows, factor.score_rows(beta), self.n_rows)
        return residuals

    def information_slope(self, beta: FloatArray, cov: FloatArray) -> FloatArray:
        slopes = (factor.information_slope(beta, cov) for factor, _ in self.factors)
        return sum(slopes, np.zeros(len(beta)))


def with_ties(base: PartialLikelihood, ties: TieMethod) -> Likelihood:
    """The likelihood of the rows of `base`. All rules agree at a time with a single event."""
    if ties not in EXACT:
        return ApproximateTies(base)
    tied = (base.sets.times.count if base.weights is None else base.sets.dying(base.observed)) > 1
    if not tied.any():
        return ApproximateTies(base)
    return Product(list(_factors(base, tied, ties)), len(base.x))


def _factors(
    base: PartialLikelihood, tied: BoolArray, ties: TieMethod
) -> Iterator[tuple[Likelihood, IntArray]]:
    exact = DiscreteTies if ties == "discrete" else MarginalTies
    for rule, chosen in ((ApproximateTies, ~tied), (exact, tied & has_survivor(base))):
        if chosen.any():
            part, rows = base.at_times(chosen)
            yield rule(part), rows


def has_survivor(base: PartialLikelihood) -> BoolArray:
    """The event times that someone outlives. Under the exact rules the others say nothing."""
    return sizes(base.sets) > base.sets.times.count


def check_weights(fractional: bool, ties: TieMethod) -> None:
    """Refuse, for an exact rule, weights that are not counts."""
    if fractional:
        raise SurvformError(
            f'ties="{ties}" counts the ways in which people can die, so weights must be whole '
            'numbers that count people. For other weights and for survey= use ties="efron".'
        )
