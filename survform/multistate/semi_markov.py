"""The probabilities of the states when each entry resets the clock, by simulating paths.

No product of matrices gives them, since a hazard depends on when the state was entered. Their
variance is that among many draws of the hazards, all followed with the same random numbers.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from survform.core.arrays import FloatArray, IntArray, sum_by
from survform.core.saving import saved
from survform.curves.estimators.state_probabilities import StateEstimates
from survform.curves.steps import ROUNDING
from survform.multistate.markov import Cohort

DRAWS = 200  # of the hazards; a standard error is then within about 5% of its limit
FEWEST_PATHS = 50  # for each kind of subject
SHRINK = 0.5  # draws are made this much closer to the estimate, where errors are nearly linear
GRID = 500  # times at which curves are drawn


class _Moves(NamedTuple):
    """Simulated entries into states (change 1) and exits from them (change -1)."""

    path: IntArray
    time: FloatArray
    state: IntArray
    change: FloatArray


@saved
@dataclass(frozen=True)
class SemiMarkovModel:
    """A cohort whose `hazards` are in the time since entering a state, with `nsim` paths.

    References
    ----------
    Fiocco, M., Putter, H. and van Houwelingen, H. C. (2008). Reduced-rank proportional hazards
    regression and simulation-based prediction for multi-state models. Statistics in Medicine 27,
    4340-4358.
    """

    cohort: Cohort
    nsim: int
    seed: int

    @property
    def start(self) -> float:
        return self.cohort.start

    @cached_property
    def _durations(self) -> tuple[FloatArray, IntArray]:
        """The distinct times of the steps, and each step's place among them."""
        return np.unique(self.cohort.hazards.baseline.times.time, return_inverse=True)

    @cached_property
    def _ways(self) -> IntArray:
        """A row for each state with the transitions out of it, filled up with -1."""
        origin = self.cohort.pairs[:, 0]
        ways = np.full((self.cohort.initial.shape[1], np.bincount(origin).max()), -1)
        ways[origin, np.arange(len(origin)) - np.searchsorted(origin, origin)] = range(len(origin))
        return ways

    @cached_property
    def _pieces(self) -> IntArray:
        """The piece of hazard by curve, kind and transition; -1 for none, as in a last column."""
        cohort, hazards = self.cohort, self.cohort.hazards
        pieces = np.full((cohort.n_curves, len(cohort.initial), len(cohort.pairs) + 1), -1)
        pieces[np.unravel_index(hazards.subject, pieces[..., 1:].shape)] = range(len(hazards.risk))
        return pieces

    def _simulate(self, curve: int, kind: IntArray, risk: FloatArray, steps: FloatArray) -> _Moves:
        """A path for each of `kind`, under a risk for each piece and the baseline's steps."""
        cohort, hazards, rng = self.cohort, self.cohort.hazards, np.random.default_rng(self.seed)
        n = len(kind)
        total = np.append(0, np.cumsum(np.maximum(steps, 0)))
        times, rank = self._durations
        pieces, ways = self._pieces[curve], self._ways
        state = (rng.random((n, 1)) > cohort.initial.cumsum(axis=1)[kind, :-1]).sum(axis=1)
        path, now = np.arange(n), np.full(n, self.start)
        moves = [(path, np.full(n, -np.inf), state, np.ones(n))]
        while len(path):  # one move of every path that goes on
            first, to = np.full(len(path), float(len(times))), state.copy()
            for way in ways.T:
                luck, own = rng.standard_exponential(n)[path], pieces[kind[path], way[state]]
                row = np.flatnonzero(own >= 0)
                level = total[hazards.first[own[row]]] + luck[row] / risk[own[row]]
                reached = level < total[hazards.stop[own[row]]]
                row, level = row[reached], level[reached]
                step = np.searchsorted(total, level, "right") - 1
                # Of transitions at one time, the first to use up its share of the step is taken.
                when = rank[step] + (level - total[step]) / (total[step + 1] - total[step])
                sooner = when < first[row]
                row = row[sooner]
                first[row], to[row] = when[sooner], cohort.pairs[way[state[row]], 1]
            now = now + np.append(times, np.inf)[first.astype(np.intp)]
            on = now <= cohort.end + ROUNDING * abs(cohort.end)
            path, now, left, state = path[on], now[on], state[on], to[on]
            moves += [
                (path, now, left, -np.ones(len(path))),
                (path, now, state, np.ones(len(path))),
            ]
        return _Moves(*map(np.concatenate, zip(*moves, strict=True)))

    def _tally(self, moves: _Moves, owner: IntArray, times: FloatArray, area: bool) -> FloatArray:
        """By `owner` of the paths, their numbers in each state at each time, or their time in it."""
        order, size = np.argsort(times), self.cohort.initial.shape[1]
        shape = (owner.max() + 1, len(times) + 1, size)
        place = np.searchsorted((times + ROUNDING * np.abs(times))[order], moves.time)
        cell = np.ravel_multi_index((owner[moves.path], place, moves.state), shape)

        def running(values: FloatArray) -> FloatArray:
            sums = sum_by(cell, values, int(np.prod(shape))).reshape(shape)
            return sums.cumsum(axis=1)[:, np.argsort(order)]

        counts = running(moves.change)
        if area:
            since = running(moves.change * np.maximum(moves.time, self.start))
            counts = counts * times[:, None] - since
        return counts.reshape(shape[0], -1)

    def _values(self, curve: int, times: FloatArray, area: bool) -> FloatArray:
        """The estimates for each kind of subject."""
        hazards, kinds = self.cohort.hazards, len(self.cohort.initial)
        each = max(-(-self.nsim // kinds), FEWEST_PATHS)
        kind = np.arange(kinds).repeat(each)
        moves = self._simulate(curve, kind, hazards.risk, hazards.baseline.hazard)
        return self._tally(moves, kind, times, area) / each

    def _draws(self, times: FloatArray, area: bool) -> FloatArray:
        """Errors of the means, of shape (draws, curves, quantities), whose squares add up."""
        cohort, hazards, baseline = self.cohort, self.cohort.hazards, self.cohort.hazards.baseline
        rng, p, n = np.random.default_rng([self.seed, 1]), hazards.x.shape[1], self.nsim // 10 + 1
        kind = np.searchsorted(cohort.weights.cumsum()[:-1], (np.arange(n) + 0.5) / n)
        # A `Dependence` has a proper covariance only with the steps' own errors added to it.
        member = baseline.hazard_mean[:, p:] != 0
        steps = np.append(np.zeros(p), baseline.variance @ member)
        cov = hazards.cov + np.diag(steps)
        # The robust variance of a step with one at risk is 0, and so is no scale.
        scale = np.sqrt(np.diag(cov) + steps)
        spread, axes = np.linalg.eigh(cov / np.outer(scale, scale))
        root = SHRINK * scale[:, None] * axes * np.sqrt(np.maximum(spread, 0))
        found = np.empty((DRAWS, cohort.n_curves, len(times) * cohort.initial.shape[1]))
        errors = rng.normal(size=(DRAWS, len(root))) @ root.T
        unit = SHRINK**2 * baseline.variance / baseline.hazard  # a gamma step stays positive
        own = rng.gamma(baseline.hazard / unit, unit, (DRAWS, len(member))) - baseline.hazard
        errors[:, p:] -= own @ member
        own += baseline.hazard - errors[:, p:] @ baseline.hazard_mean[:, p:].T
        own *= np.exp(-errors[:, :p] @ baseline.hazard_mean[:, :p].T / baseline.hazard)
        for means, error, steps in zip(found, errors, own, strict=True):
            risk = hazards.risk * np.exp(hazards.x @ error[:p])
            for curve in range(cohort.n_curves):
                moves = self._simulate(curve, kind, risk, steps)
                means[curve] = self._tally(moves, np.zeros_like(kind), times, area)[0] / n
        return (found - found.mean(axis=0)) / (SHRINK * np.sqrt(DRAWS - 1))

    def estimates(
        self, times: FloatArray, area: bool = False, reference: int | None = None
    ) -> StateEstimates:
        """The probabilities at some times, or the areas up to them, with their variances."""
        cohort, errors, base = self.cohort, self._draws(times, area), reference or 0
        values = [self._values(curve, times, area) for curve in range(cohort.n_curves)]
        variance, cov = (errors**2).sum(axis=0), (errors * errors[:, [base]]).sum(axis=0)
        for curve, own in enumerate(values if cohort.sampling else ()):
            among = cohort.sampled(np.hstack([own, values[base]]))[0]
            variance[curve] += np.diag(among)[: own.shape[1]]
            cov[curve] += np.diag(among, own.shape[1])
        shape = (cohort.n_curves, len(times), cohort.initial.shape[1])
        parts = cohort.weights @ np.array(values), variance, cov
        return StateEstimates(*(part.reshape(shape) for part in parts))

    @cached_property
    def _curves(self) -> tuple[IntArray, FloatArray, FloatArray]:
        times, cohort = np.linspace(self.start, self.cohort.end, GRID), self.cohort
        means = [cohort.weights @ self._values(k, times, False) for k in range(cohort.n_curves)]
        curve, place = np.indices((len(means), GRID)).reshape(2, -1)
        return curve, times[place], np.reshape(means, (len(curve), -1))

    def curves(self) -> tuple[IntArray, FloatArray, FloatArray]:
        """The curve, the time and the probabilities at evenly spaced times."""
        return self._curves

    def listing(self) -> tuple[IntArray, FloatArray, FloatArray, FloatArray]:
        """The probabilities and their variances at some of those."""
        times = np.linspace(self.start, self.cohort.end, GRID)
        return self.cohort.listing(self.estimates, times[1:])
