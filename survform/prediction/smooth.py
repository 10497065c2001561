"""A cumulative hazard that is a smooth function of time and of a few linear predictors."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from survform.core.arrays import FloatArray, IntArray
from survform.core.jets import Jet, Number, value_of, variables
from survform.core.saving import saved
from survform.formula.sample.sample import Sample
from survform.prediction.hazard import FOREVER, Hazard, Subjects, Term, Values, padded
from survform.prediction.paths import Paths, rounded_up


@saved
class Predictor(NamedTuple):
    """A predictor in each row, and its derivatives by the parameters in `columns`."""

    value: FloatArray
    matrix: Any
    columns: slice


@saved
@dataclass(frozen=True)
class SmoothSubjects(Subjects):
    """A piece is an episode, in which the cumulative hazard is `function(time, *predictors)`."""

    function: Callable[..., Number]
    predictors: Sequence[Predictor]
    entry: FloatArray
    exit: FloatArray

    @cached_property
    def _padded(self) -> list[Predictor]:
        return [Predictor(padded(v, np.nan), padded(x), at) for v, x, at in self.predictors]

    @property
    def constant(self) -> bool:
        """Whether each subject's predictors hold for all time."""
        return not self.entry.any() and bool(np.isinf(self.exit).all())

    def of_pieces(self, quantity: Callable[..., Number], piece: IntArray, errors: bool) -> Values:
        """`quantity(*predictors)` in some pieces, with its derivatives by the chain rule."""
        with np.errstate(all="ignore"):
            found = quantity(*variables([p.value[piece] for p in self._padded], int(errors)))
        slopes = found.first if isinstance(found, Jet) else {}
        terms = [Term(s, self._padded[k][1], piece, self._padded[k][2]) for k, s in slopes.items()]
        value = value_of(found) + np.where(piece < len(self.subject), 0, np.nan)
        return Values(value, terms)

    def _up_to(self, piece: IntArray, times: FloatArray, errors: bool) -> Values:
        """The function from time 0, where many formulas take a logarithm."""
        begun = times > 0

        def cumhaz(*predictors: Number) -> Number:
            value = self.function(np.where(begun, np.minimum(times, FOREVER), 1.0), *predictors)
            return value if begun.all() else np.where(begun, value, 0.0)

        return self.of_pieces(cumhaz, piece, errors)

    def _carried(self, errors: bool) -> FloatArray | None:
        """What each piece starts from, less the function at its entry; then the gradient of that."""
        if self.constant:
            return None
        every = np.arange(len(self.subject))[:, None]
        low, high = (self._up_to(every, t[:, None], errors) for t in (self.entry, self.exit))
        low_, high_ = (
            np.hstack([v.value, v.gradient(len(self.cov) * errors)[:, 0]]) for v in (low, high)
        )
        return padded(self.before(high_ - low_) - low_)

    @cached_property
    def _base(self) -> FloatArray | None:
        return self._carried(False)

    @cached_property
    def _base_with_gradient(self) -> FloatArray | None:
        return self._carried(True)

    def holding(self, who: IntArray, times: FloatArray) -> IntArray:
        """The piece that holds each time; at a change, the one that ends there."""
        return self.piece(who, times, np.nextafter(rounded_up(self.entry), np.inf))

    @np.errstate(all="ignore")
    def cumhaz(self, who: IntArray, times: FloatArray, errors: bool) -> Values:
        piece = self.holding(who, times)
        base = self._base_with_gradient if errors else self._base
        if base is None:
            return self._up_to(piece, times, errors)
        entry = padded(self.entry)[piece]
        value, terms, _ = self._up_to(piece, np.maximum(times, entry), errors)
        terms += [Term(1.0, base[:, 1:], piece)] * errors
        return Values(np.maximum(value + base[:, 0][piece], 0), terms)


@dataclass(frozen=True)
class SmoothHazard(Hazard):
    """`predictors(sample, strata)` gives the arguments of `function`, after the time."""

    function: Callable[..., Number]
    predictors: Callable[[Sample, IntArray], Sequence[Predictor]]

    def subjects(self, paths: Paths) -> SmoothSubjects:
        entry = np.maximum(paths.entry, paths.begin[paths.subject])
        predictors = self.predictors(paths.sample, paths.stratum)
        return SmoothSubjects(
            paths.subject, paths.end, self.cov, self.function, predictors, entry, paths.exit
        )


def linear_predictors(params: FloatArray, sample: Sample, strata: IntArray) -> list[Predictor]:
    """x'b plus any offset, and then each parameter that follows the design's columns."""
    n, p = sample.exog.shape
    linear = sample.exog @ params[:p] + (0 if sample.offset is None else sample.offset)
    others = (
        Predictor(np.full(n, params[k]), np.ones((n, 1)), slice(k, k + 1))
        for k in range(p, len(params))
    )
    return [Predictor(linear, sample.exog, slice(0, p)), *others]


@saved
def constant_rate(time: FloatArray, linear: Number) -> Number:
    """The cumulative hazard of a rate of exp(linear)."""
    return time * np.exp(linear)
