"""Royston and Parmar's (2002) model: log H is a restricted cubic spline in log time."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from survform.core.arrays import FloatArray
from survform.core.errors import SurvformError
from survform.core.jets import Number
from survform.core.saving import saved
from survform.formula.evaluation.stateful import MAX_DF
from survform.parametric.distributions.base import Distribution
from survform.parametric.distributions.families import Weibull


@saved
class Spline(Distribution):
    """log H = linear + gamma1 log t + gamma2 v1(log t) + ..., straight beyond the outer knots."""

    metric = "ph"
    _unit_bound = True

    def __init__(self, knots: FloatArray) -> None:
        self.knots = knots
        self._n_varying = len(knots) - 1
        self.name = f"spline ({self._n_varying} df)"
        self.parameters = tuple(f"gamma{k}" for k in range(1, len(knots)))

    def _basis(self, time: FloatArray, slope: bool) -> list[Any]:
        """The basis functions, or their derivatives by log time."""
        y, knots = np.log(time), np.log(self.knots)
        inside = np.minimum(y, knots[-1])
        past = [np.maximum(inside - knot, 0) for knot in knots[:-1]]
        shares = (knots[-1] - knots[1:-1]) / (knots[-1] - knots[0])
        pairs = list(zip(past[1:], shares, strict=True))
        slopes = [3 * (own**2 - share * past[0] ** 2) for own, share in pairs]
        if slope:
            return [1.0, *slopes]
        cubes = [own * own**2 - share * past[0] * past[0] ** 2 for own, share in pairs]
        return [y, *(cube + (y - inside) * end for cube, end in zip(cubes, slopes, strict=True))]

    def combined(self, time: FloatArray, gammas: Sequence[Number], slope: bool = False) -> Number:
        """The spline, or its derivative by log time."""
        return sum(g * column for g, column in zip(gammas, self._basis(time, slope), strict=True))

    def cumhaz(self, time: FloatArray, *predictors: Number) -> Number:
        return np.exp(predictors[0] + self.combined(time, predictors[1:]))

    def log_hazard(self, time: FloatArray, *predictors: Number) -> Number:
        linear, *gammas = predictors
        slope = self.combined(time, gammas, slope=True)
        return linear + self.combined(time, gammas) + np.log(slope / time)

    def _hazard(self, time: FloatArray, *predictors: Number) -> Number:
        return (
            self.cumhaz(time, *predictors) * self.combined(time, predictors[1:], slope=True) / time
        )

    def start(self, location: float, scale: float) -> Sequence[float]:
        return -location / scale, 1 / scale, *[0.0] * (len(self.knots) - 2)

    def _natural(self, *predictors: Number) -> dict[str, tuple[Number, str]]:
        return {f"gamma{k}": (value, "") for k, value in enumerate(predictors)}

    def _contains(self, other: Distribution) -> bool:
        if not isinstance(other, Spline):
            return Weibull()._contains(other)
        shared = np.isclose(other.knots[:, None], self.knots, rtol=1e-9, atol=0).any(axis=1)
        return len(other.knots) == 2 or bool(shared.all())


def checked_knots(knots: Any) -> FloatArray:
    """The user's knots."""
    try:
        values = np.array(knots, dtype=float)
    except (TypeError, ValueError):
        values = np.array([])
    rising = values.ndim == 1 and len(values) > 1 and (np.diff(values, prepend=0) > 0).all()
    if not rising or not np.isfinite(values).all():
        raise SurvformError(
            f"knots={knots!r} must be two or more positive times in rising order. The first and "
            "the last are the boundary knots."
        )
    if len(values) > MAX_DF + 1:
        raise SurvformError(f"A spline may have {MAX_DF} columns, so {MAX_DF + 1} knots at most.")
    return values


def centile_knots(times: FloatArray, counts: FloatArray, df: Any) -> FloatArray:
    """Knots at equally spaced centiles of the log event times, from their sorted table."""
    if isinstance(df, bool) or not isinstance(df, int | np.integer) or not 1 <= df <= MAX_DF:
        raise SurvformError(
            f"df={df!r} must be a whole number from 1 to {MAX_DF}; 1 is the Weibull model."
        )
    if len(times) <= df:
        raise SurvformError(
            f"A spline with df={df} needs more than {df} distinct event times, and there are "
            f"{len(times)}. Lower df, or use another dist=."
        )
    knots = _centiles(np.log(times), counts, df)
    if (np.diff(knots) < 1e-9).any():  # so many events share a time that each time must count once
        knots = _centiles(np.log(times), np.ones(len(times)), df)
    return np.exp(knots)


def _centiles(values: FloatArray, counts: FloatArray, df: Any) -> FloatArray:
    """What numpy's quantile would give if each value were repeated so many times."""
    reached = np.cumsum(counts)
    rank = np.linspace(0, max(reached[-1] - 1, 0), df + 1)
    below, above = (
        values[np.minimum(np.searchsorted(reached, np.floor(rank) + k + 1e-9), len(values) - 1)]
        for k in (0, 1)
    )
    return np.array([values[0], *(below + rank % 1 * (above - below))[1:-1], values[-1]])
