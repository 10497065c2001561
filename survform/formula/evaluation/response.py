"""What a response becomes: four kinds of validated arrays."""

from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np

from survform.core.arrays import BoolArray, FloatArray, IntArray
from survform.core.saving import saved
from survform.core.times import distinct, move_times

TIME_FIELDS = ("entry", "exit", "left", "right", "start", "end")


@saved
@dataclass(frozen=True)
class Response:
    """Arrays with one element a row."""

    def take(self, rows: Any) -> Self:
        """Some rows."""
        arrays = {field.name: getattr(self, field.name) for field in fields(self)}
        return replace(self, **{k: v[rows] for k, v in arrays.items() if isinstance(v, np.ndarray)})

    def table(self) -> FloatArray:
        """The arrays side by side, as statsmodels' `endog`."""
        arrays = [getattr(self, field.name) for field in fields(self) if field.name != "cause"]
        return np.array([a for a in arrays if isinstance(a, np.ndarray)], dtype=float).T

    @property
    def events(self) -> FloatArray:
        """The number of events in each row."""
        return self.table()[:, -1]

    @property
    def n_events(self) -> float:
        """The number of events in all rows."""
        return float(self.events.sum())

    def totals(self, weights: FloatArray | None) -> FloatArray:
        """Sums that tell data sets apart, but not their order nor how their rows were cut."""
        table = np.nan_to_num(self.table(), posinf=0, neginf=0)
        return table.sum(axis=0) if weights is None else weights @ table

    def _times(self) -> dict[str, FloatArray]:
        found = ((name, vars(self).get(name)) for name in TIME_FIELDS)
        return {name: values for name, values in found if values is not None}

    def distinct_times(self) -> FloatArray:
        """All the times at which anything happens, sorted."""
        times = list(self._times().values()) or [np.empty(0)]
        return distinct(times[0] if len(times) == 1 else np.concatenate(times))[0]

    def moved(self, old: FloatArray, new: FloatArray) -> Self:
        """The response with each time in `old` replaced by its partner in `new`."""
        if not len(old):
            return self
        return replace(self, **{k: move_times(v, old, new) for k, v in self._times().items()})


@saved
@dataclass(frozen=True)
class Times(Response):
    """Right-censored follow-up: at risk for entry < t <= exit.

    Attributes
    ----------
    entry : array or None
        None, or -inf in a row, means from the origin with the instant 0 included. Use it for
        risk sets, and `start` for person-time.
    exit, event : arrays
    cause : int array or None
        With `censored=`, the position in `causes` of each row's event; -1 if it has none.
    causes : tuple
    """

    entry: FloatArray | None
    exit: FloatArray
    event: BoolArray
    cause: IntArray | None = None
    causes: tuple[Any, ...] = ()

    @property
    def start(self) -> FloatArray:
        """The time at which each row's follow-up starts."""
        if self.entry is None:
            return np.zeros(len(self.exit))
        return np.where(self.entry == -np.inf, 0, self.entry)

    @property
    def events(self) -> FloatArray:
        return self.event.astype(float)

    @property
    def n_events(self) -> float:
        return float(np.count_nonzero(self.event))

    def totals(self, weights: FloatArray | None) -> FloatArray:
        start = self.start
        parts = [self.events, self.events * self.exit, self.exit - start, self.exit**2 - start**2]
        return np.array([part.sum() if weights is None else weights @ part for part in parts])


@saved
@dataclass(frozen=True)
class Intervals(Response):
    """An event in (left, right], or at `left` if the two are equal.

    An open lower bound is 0, or the entry if there is one; an open upper bound is inf.
    """

    entry: FloatArray | None
    left: FloatArray
    right: FloatArray

    @property
    def events(self) -> FloatArray:
        return np.isfinite(self.right).astype(float)


@saved
@dataclass(frozen=True)
class Counts(Response):
    """The rows of a published life table. An open last interval ends at inf."""

    start: FloatArray
    end: FloatArray
    at_risk: FloatArray
    died: FloatArray
    withdrawn: FloatArray

    @property
    def events(self) -> FloatArray:
        return self.died


@saved
@dataclass(frozen=True)
class Outcome(Response):
    """A plain numeric response, such as a count or a case indicator."""

    values: FloatArray
