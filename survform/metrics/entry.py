"""The chance of being under observation, when subjects enter late as well as leave early.

That chance, K(t), is proportional to the product of the product-limit curves of entry and of
censoring, and so to the number at risk over all-cause survival just before t. At one time events
come first, then censorings, and then entries.

References
----------
Geskus, R. B. (2011). Cause-specific cumulative incidence estimation and the Fine and Gray model
under both left truncation and right censoring. Biometrics 67, 39-49.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from survform.core.arrays import BoolArray, FloatArray, IntArray, sum_by
from survform.core.errors import SurvformError, warn
from survform.core.risksets import RiskSets
from survform.metrics.pairs import crossed_roles

FEW = 20  # with fewer at risk, one event stands for over 5% of those who are left


@dataclass(frozen=True)
class ProductLimit:
    """A Kaplan-Meier curve that passes over any step to 0. `place` is the steps before each exit."""

    sets: RiskSets
    place: IntArray
    at_risk: FloatArray
    kept: FloatArray
    emptied: BoolArray

    @classmethod
    def of(cls, sets: RiskSets, exit: FloatArray, weights: FloatArray) -> Self:
        at_risk, staying = sets.total(weights), replace(sets, stop=sets.stop - sets.event)
        emptied = staying.total(np.ones(len(weights))) == 0
        kept = np.where(emptied, 1, staying.total(weights) / at_risk)
        return cls(sets, np.searchsorted(sets.times.time, exit), at_risk, kept, emptied)

    @property
    def before(self) -> FloatArray:
        """The curve just before each row's exit."""
        return np.append(1, np.cumprod(self.kept))[self.place]

    def slopes(self, direct: FloatArray) -> FloatArray:
        """Derivatives (rows, k) in the weights, from those in the log of `before`."""
        later = np.cumsum(sum_by(self.place, direct, len(self.kept) + 1)[:0:-1], axis=0)[::-1]
        # A step is log(staying) - log(at risk).
        steps, sets = later * (~self.emptied / (self.at_risk * self.kept))[:, None], self.sets
        found = sets.accumulate(steps * (1 - self.kept)[:, None])
        found[sets.event] -= steps[sets.stop[sets.event] - 1]
        return found


@dataclass(frozen=True)
class Observation:
    """The curves of survival and of censoring up to a horizon.

    Those followed through the horizon end together just after it, as the last step of `survival`.
    """

    survival: ProductLimit
    censoring: ProductLimit
    weights: FloatArray

    @classmethod
    def of(
        cls,
        entry: FloatArray,
        time: FloatArray,
        failed: BoolArray,
        lost: BoolArray,
        weights: FloatArray,
        at: float,
    ) -> Self:
        end, failed, late = np.nextafter(at, np.inf), failed & (time <= at), entry >= at
        entry, exit = np.where(late, end, entry), np.where(failed | lost, time, end)
        ending = RiskSets.of(entry, exit, ~lost & ~late)
        leaving = RiskSets.of(entry, np.where(failed, np.nextafter(exit, -np.inf), exit), lost)
        survival, censoring = (ProductLimit.of(sets, exit, weights) for sets in (ending, leaving))
        return cls(survival, censoring, weights)

    def check(self) -> None:
        """Refuse weights that are infinite, and warn of those that rest on a few subjects."""
        survival, censoring = self.survival, self.censoring
        times, size = survival.sets.times.time, survival.sets.total(np.ones(len(self.weights)))
        # Risk sets that only dwindle are no worse than without delayed entry.
        thin = (size < FEW) & (2 * size < np.maximum.accumulate(size[::-1])[::-1])
        dead, gaps = times[:-1][survival.emptied[:-1]], censoring.sets.times.time[censoring.emptied]
        if not len(doubtful := np.concatenate([times[thin], dead, gaps])):
            return
        start = doubtful.max()
        remedy = (
            f"Start after time {start:g}: keep those who exit after your new start, move earlier "
            "entries up to it, and validate risks from then on, as those of a fit to such rows."
        )
        if len(dead):
            raise SurvformError(
                f"At time {dead[0]:g} everyone at risk has an event, although others enter later, "
                f"so the weights for delayed entry are infinite. {remedy}"
            )
        if thin.any():
            found = f"Only {size[thin][0]:.0f} are at risk at the event at time {times[thin][0]:g}"
        else:
            found = f"Everyone at risk at time {gaps[0]:g} is censored then"
        warn(f"{found}, and others enter later, so the weights for entry are unstable. {remedy}")

    @property
    def inverse(self) -> FloatArray:
        """1 / K at each row's exit, or 0 if its outcome is unknown. Its weighted mean is 1."""
        curve = self.survival
        return curve.sets.event * curve.before * self.weights.sum() / curve.at_risk[curve.place]

    def slopes(self, direct: FloatArray) -> FloatArray:
        """Derivatives (rows, k) in the weights, from those in the log of `inverse`."""
        curve = self.survival
        by_time = sum_by(curve.place, direct, len(curve.at_risk)) / curve.at_risk[:, None]
        overall = direct.sum(axis=0) / self.weights.sum()
        return curve.slopes(direct) - curve.sets.accumulate(by_time) + overall

    def pair_counts(
        self, sets: RiskSets, competing: BoolArray, risk: FloatArray, uno: bool
    ) -> FloatArray:
        """As `Horizon.pair_counts`, with each row's effect on the sums through K and G.

        Uno's pairs have the weight 1 / K^2. Harrell's have (G / K)^2, which undoes only the entry.
        Those effects have a weighted sum of 0, so they change only the standard errors.
        """
        weights, inverse, n = self.weights, self.inverse, len(risk)
        followed = np.ones(n) if uno else self.censoring.before
        kinds = [(replace(sets, stop=sets.stop - sets.event), np.ones(n), 2)]
        if competing.any():
            after = replace(sets, first=sets.stop, stop=np.full(n, len(sets.times)))
            kinds.append((after, inverse * competing, 1))
        counts, on_inverse, on_followed = np.zeros((3, n, 3))
        for partners, own, power in kinds:
            factor = np.empty(len(sets.times))
            factor[sets.stop[sets.event] - 1] = (inverse**power * followed**2)[sets.event]
            rows, found = crossed_roles(sets, factor, partners, own, risk, weights)
            as_event, as_partner = (
                sum_by(rows[part], found.T[part], n)
                for part in np.split(np.arange(len(rows)), [sets.event.sum()])
            )
            counts += as_event + as_partner
            on_inverse += power * as_event + (2 - power) * as_partner
            on_followed += 2 * as_event
        counts += self.slopes(on_inverse * weights[:, None])
        if not uno and len(self.censoring.kept):
            counts += self.censoring.slopes(on_followed * weights[:, None])
        return counts.T
