"""A table of step functions, one for each group, and its values at any times."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from survform.core.arrays import FloatArray, IntArray, as_floats
from survform.core.errors import SurvformError, check_size
from survform.core.saving import saved
from survform.curves.runs import Runs

COUNTS = ("at_risk", "events", "censored")

# A time that is asked for is that of a step if only rounding parts them: 0.1 + 0.2 and 0.3.
ROUNDING = 1e-13


class UncountedFrame(pd.DataFrame):
    """The table of a model's curves. It has the columns of counts, but does not print them empty."""

    @property
    def _constructor(self) -> type["UncountedFrame"]:
        return UncountedFrame

    def _constructor_from_mgr(self, mgr: Any, axes: Any) -> "UncountedFrame":
        return self._from_mgr(mgr, axes)  # pandas 2.2 warns of its own way for a subclass

    def _shown(self) -> pd.DataFrame:
        empty = [name for name in COUNTS if name in self and self[name].isna().all(axis=None)]
        return pd.DataFrame(self).drop(columns=empty if "survival" in self else [])

    def __repr__(self) -> str:
        return repr(self._shown())

    def _repr_html_(self) -> str | None:
        return self._shown()._repr_html_()

    def __reduce_ex__(self, protocol: Any) -> Any:
        return pd.DataFrame, (pd.DataFrame(self),)  # so that no pickle names this class


def as_times(times: ArrayLike, name: str = "times") -> FloatArray:
    """One time or several, as a flat array of finite numbers."""
    given = np.atleast_1d(times)
    if given.ndim > 1 or given.dtype.kind not in "iuf" or not np.isfinite(given).all():
        raise SurvformError(
            f"{name} must be a finite number or a list of them, in the unit of the response, "
            f"but is {times!r}."
        )
    return as_floats(given)


def each_with(size: int, times: NDArray[Any]) -> tuple[IntArray, NDArray[Any]]:
    """Every group paired with every time, group by group."""
    check_size(
        6.0 * size * len(times), f"{len(times):,} values of {size:,} curves", "Ask for fewer."
    )
    return np.repeat(np.arange(size), len(times)), np.tile(times, size)


@saved
class Steps:
    """Columns that are sorted by `group` and then by `time`, each group with a row at least."""

    def __init__(self, columns: Mapping[str, NDArray[Any]], size: int) -> None:
        self.columns = dict(columns)
        self.group: IntArray = self.columns.pop("group").astype(np.intp, copy=False)
        self.time: FloatArray = self.columns.pop("time").astype(float, copy=False)
        self.runs = Runs(self.group, size)
        self.size = size

    def __getitem__(self, name: str) -> NDArray[Any]:
        return self.columns[name]

    def __contains__(self, name: str) -> bool:
        return name in self.columns

    @property
    def last(self) -> IntArray:
        """The last row of each group."""
        return self.runs.stops - 1

    def rows_at(self, group: IntArray, time: FloatArray) -> IntArray:
        """The last row at or before each time, or -1 before the first."""
        beyond = np.nextafter(time + ROUNDING * np.abs(time), np.inf)
        after = self.runs.search(self.time, group, beyond)
        return np.where(after > self.runs.starts[group], after - 1, -1)

    def at_risk(self, group: IntArray, time: FloatArray) -> NDArray[Any]:
        """The number with entry < time <= exit, which is that of the next row."""
        rows = self.runs.search(self.time, group, time - ROUNDING * np.abs(time))
        return np.where(rows < self.runs.stops[group], self["at_risk"].take(rows, mode="clip"), 0)

    def counts_at(self, times: FloatArray) -> dict[str, NDArray[Any]]:
        """For every group, those at risk at each time, and who left since the time before it."""
        counts = {}
        if "at_risk" in self:
            counts["at_risk"] = self.at_risk(*each_with(self.size, times))
        distinct, position = np.unique(times, return_inverse=True)
        rows = self.rows_at(*each_with(self.size, distinct))
        for name in filter(self.__contains__, COUNTS[1:]):
            total = take(self.runs.cumsum(self[name].astype(float)), rows, 0).reshape(self.size, -1)
            between = np.diff(total, prepend=0)[:, position]
            counts[name] = between.ravel().astype(self[name].dtype)
        return counts


def take(values: NDArray[Any], rows: IntArray, missing: float) -> FloatArray:
    """The values at the rows, and `missing` where the row is -1."""
    return np.where(rows >= 0, values[rows], missing)
