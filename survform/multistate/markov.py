"""The probabilities of the states under a Cox model of each transition, with time running on.

A subject's probabilities are a product of matrices, one for each event time. Their derivative in
one transition's hazard at one time is the probability of its origin then, times the difference in
worth between its two states. The errors of the hazards come from the prediction layer.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from survform.core.arrays import FloatArray, IntArray, expand, row_blocks, sum_by
from survform.core.saving import saved
from survform.curves.estimators.recurrences import backward, exponential, recurrence
from survform.curves.estimators.state_probabilities import StateEstimates, step_weights
from survform.prediction.stepped import BaselineSubjects

MOST_NUMBERS = 2**19  # in one array for a block of subjects
MOST_LISTED, MOST_AVERAGED = 200, 20  # times in the default table of a subject, and of a mean

# As `PredictingResults._sampling`, from influences on some means.
Sampling = Callable[[FloatArray], tuple[FloatArray, FloatArray | None]]


@saved
@dataclass(frozen=True)
class Cohort:
    """Subjects to average over, once for each curve. Like subjects are one kind.

    Attributes
    ----------
    hazards : BaselineSubjects
        Its subjects are numbered by curve, then kind, then transition.
    pairs : int array (transitions, 2)
    initial : array (kinds, states)
    kind, shares : arrays (subjects,)
    sampling : function, optional
        Given if the subjects are a sample of the population that the mean is for.
    """

    hazards: BaselineSubjects
    pairs: IntArray
    initial: FloatArray
    kind: IntArray
    shares: FloatArray
    sampling: Sampling | None
    start: float
    end: float

    @property
    def n_curves(self) -> int:
        return len(self.hazards) // (len(self.initial) * len(self.pairs))

    @cached_property
    def weights(self) -> FloatArray:
        """The share of each kind."""
        return sum_by(self.kind, self.shares, len(self.initial))

    def sampled(self, values: FloatArray) -> tuple[FloatArray, FloatArray | None]:
        """The `sampling` of means of the values of each kind, (kinds, means)."""
        assert self.sampling is not None
        return self.sampling((values - self.weights @ values)[self.kind] * self.shares[:, None])

    def listing(self, estimates: Callable[..., StateEstimates], times: FloatArray) -> Any:
        """A `StateEstimator`'s listing, at an even selection of some times."""
        most = MOST_LISTED if len(self.initial) == 1 else MOST_AVERAGED
        times = times[np.unique(np.linspace(0, len(times) - 1, min(most, len(times))).astype(int))]
        value, variance = (v.reshape(-1, self.initial.shape[1]) for v in estimates(times)[:2])
        group, place = np.indices((self.n_curves, len(times))).reshape(2, -1)
        return group, times[place], value, variance


class _Chain(NamedTuple):
    """A block of kinds. Its entries are the steps that their pieces of hazard take."""

    matrices: FloatArray  # (times, kinds, states, states); 0 at the start
    halves: FloatArray | None  # their square roots, under the exponential
    excess: FloatArray  # (times, kinds, states): the hazard out of each state, if above 1
    probability: FloatArray  # (times, kinds, states)
    piece: IntArray
    step: IntArray
    place: tuple[IntArray, IntArray]  # the time and the kind of each entry
    transition: IntArray


class _Linear(NamedTuple):
    """The values of one curve by kind, and the derivatives of their mean."""

    values: FloatArray  # (kinds, quantities)
    by_step: FloatArray  # (steps, quantities)
    gradient: FloatArray  # (parameters, quantities)


@saved
@dataclass(frozen=True)
class MarkovModel:
    """Each step is exp(dA), as in R survival, or with `product` I + dA.

    References
    ----------
    Andersen, P. K., Hansen, L. S. and Keiding, N. (1991). Non- and semi-parametric estimation of
    transition probabilities from censored observation of a non-homogeneous Markov process.
    Scandinavian Journal of Statistics 18, 153-167.
    """

    cohort: Cohort
    product: bool

    @property
    def start(self) -> float:
        return self.cohort.start

    @cached_property
    def _times(self) -> FloatArray:
        """The event times that any subject meets, after one that stands for the start."""
        hazards = self.cohort.hazards
        time = hazards.baseline.times.time
        time = time[(time >= time[hazards.first].min(initial=np.inf)) & (time <= self.cohort.end)]
        return np.append(-np.inf, np.unique(time))

    def _chain(self, curve: int, kinds: slice, times: FloatArray) -> _Chain:
        cohort, hazards = self.cohort, self.cohort.hazards
        (origin, to), (n, size) = cohort.pairs.T, cohort.initial.shape
        low, high = (curve * n + np.array([kinds.start, kinds.stop])) * len(to)
        first, stop = hazards.runs.bounds[[low, high]]
        piece, step = expand((hazards.stop - hazards.first)[first:stop])
        piece += first
        step += hazards.first[piece]
        when = np.searchsorted(times, hazards.baseline.times.time)[step]
        piece, step, when = (v[when < len(times)] for v in (piece, step, when))
        who, transition = np.divmod(hazards.subject[piece] - low, len(to))
        rates = np.zeros((len(times), kinds.stop - kinds.start, size, size))
        rate = hazards.risk[piece] * hazards.baseline.hazard[step] * (origin != to)[transition]
        rates[when, who, origin[transition], to[transition]] = rate
        leaving = rates @ np.ones(size)
        rates[..., range(size), range(size)] = -leaving
        if self.product:  # no more than everyone can leave
            halves, excess = None, np.maximum(leaving, 1)
            matrices = np.eye(size) + rates / excess[..., None]
        else:
            halves, excess = exponential(rates / 2), leaving
            matrices = halves @ halves
        matrices[0], added = 0, np.zeros(leaving.shape)
        added[0] = cohort.initial[kinds]
        found = recurrence(matrices, added[:, :, None])[:, :, 0]
        found /= found.sum(axis=2, keepdims=True)
        return _Chain(matrices, halves, excess, found, piece, step, (when, who), transition)

    def _slopes(self, chain: _Chain, weights: FloatArray) -> FloatArray:
        """The derivatives of each entry's own subject's values in the entry's hazard."""
        (when, who), (origin, to) = chain.place, self.cohort.pairs[chain.transition].T
        size = chain.probability.shape[2]
        added = (weights[:, None, :, None] * np.eye(size)[:, None]).reshape(
            len(weights), 1, size, -1
        )
        added = np.broadcast_to(added, (*chain.probability.shape, added.shape[-1]))
        worth, before = backward(chain.matrices, added), chain.probability[when - 1, who]
        own = before[np.arange(len(when)), origin]
        if chain.halves is None:
            excess, staying = chain.excess[when, who, origin], worth[when, who, origin]
            full = np.flatnonzero((excess > 1) & (origin != to))
            at = when[full], who[full]
            staying[full] = np.einsum("es,esq->eq", chain.matrices[*at, origin[full]], worth[at])
            return (own / excess)[:, None] * (worth[when, who, to] - staying)
        # The derivative of exp(dA) is an integral through the step. Simpson's rule is exact for
        # a lone transition, and for tied ones errs by about their hazard^4 / 3000.
        middle = (before * chain.halves[when, who, :, origin]).sum(axis=1)
        slopes = np.zeros((len(when), worth.shape[-1]))
        for k, share in enumerate([chain.probability[when, who, origin], 4 * middle, own]):
            worth = chain.halves @ worth if k else worth
            slopes += share[:, None] / 6 * (worth[when, who, to] - worth[when, who, origin])
        return slopes

    def _linear(self, curve: int, times: FloatArray, area: bool) -> _Linear:
        cohort, hazards, baseline = self.cohort, self.cohort.hazards, self.cohort.hazards.baseline
        weights = step_weights(
            self._times, np.append(self._times[1:], np.inf), self.start, times, area
        )
        weights = weights[: np.flatnonzero(weights.any(axis=1)).max(initial=0) + 1]
        (n, size), p = cohort.initial.shape, hazards.x.shape[1]
        width = len(times) * size
        values, by_step = np.empty((n, width)), np.zeros((len(baseline.hazard), width))
        gradient = np.zeros((len(hazards.cov), width))
        for kinds in row_blocks(n, len(weights) * size * max(width, size), MOST_NUMBERS):
            chain = self._chain(curve, kinds, self._times[: len(weights)])
            values[kinds] = (weights.T @ chain.probability.swapaxes(0, 1)).reshape(-1, width)
            slopes = self._slopes(chain, weights)
            slopes *= (hazards.risk[chain.piece] * cohort.weights[kinds][chain.place[1]])[:, None]
            by_step += sum_by(chain.step, slopes, len(by_step))
            pieces, owner = np.unique(chain.piece, return_inverse=True)
            slopes *= baseline.hazard[chain.step, None]
            gradient[:p] += hazards.x[pieces].T @ sum_by(owner, slopes, len(pieces))
        return _Linear(values, by_step, gradient - baseline.hazard_mean.T @ by_step)

    def _covariance(self, a: _Linear, b: _Linear) -> FloatArray:
        """That of each of one curve's means with the same mean of another."""
        cohort, width = self.cohort, a.values.shape[1]
        cov = cohort.hazards.baseline.variance @ (a.by_step * b.by_step)
        cov += (a.gradient * (cohort.hazards.cov @ b.gradient)).sum(axis=0)
        if cohort.sampling is not None:
            among, cross = cohort.sampled(np.hstack([a.values, b.values]))
            cov += np.diag(among, width)
            if cross is not None:
                cov += (a.gradient * cross[:, width:] + b.gradient * cross[:, :width]).sum(axis=0)
        return cov

    def estimates(
        self, times: FloatArray, area: bool = False, reference: int | None = None
    ) -> StateEstimates:
        """The probabilities at some times, or the areas up to them, with their variances."""
        size = self.cohort.initial.shape[1]
        found = np.zeros((3, self.cohort.n_curves, len(times), size))
        for some in row_blocks(len(times), len(self._times) * size**2, 8 * MOST_NUMBERS):
            base = None if reference is None else self._linear(reference, times[some], area)
            for curve in range(self.cohort.n_curves):
                own = (
                    base if base and curve == reference else self._linear(curve, times[some], area)
                )
                variance = np.maximum(self._covariance(own, own), 0)
                cov = variance if base is None else self._covariance(own, base)
                parts = self.cohort.weights @ own.values, variance, cov
                found[:, curve, some] = np.reshape(parts, (3, -1, size))
        return StateEstimates(np.clip(found[0], 0, None if area else 1), found[1], found[2])

    @cached_property
    def _means(self) -> FloatArray:
        cohort, (n, size) = self.cohort, self.cohort.initial.shape
        means = np.zeros((cohort.n_curves, len(self._times), size))
        for curve, mean in enumerate(means):
            for kinds in row_blocks(n, len(self._times) * size**2, MOST_NUMBERS):
                mean += cohort.weights[kinds] @ self._chain(curve, kinds, self._times).probability
        return means

    def curves(self) -> tuple[IntArray, FloatArray, FloatArray]:
        """The curve, the time and the probabilities of every step."""
        curve, place = np.indices(self._means.shape[:2]).reshape(2, -1)
        time = np.maximum(self._times[place], self.start)
        return curve, time, self._means.reshape(len(time), -1)

    def listing(self) -> tuple[IntArray, FloatArray, FloatArray, FloatArray]:
        """The probabilities and their variances at some of the event times."""
        return self.cohort.listing(self.estimates, self._times[1:])
