"""Who enters and who leaves, by group and time: the sums from which every curve follows."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray

from survform.core.arrays import FloatArray, IntArray, row_blocks, sum_by
from survform.core.errors import check_size
from survform.core.parallel.threads import in_order
from survform.core.saving import saved, saved_as
from survform.core.times import BLOCK_TIMES, count_up_to, distinct, whole_numbers
from survform.curves.runs import Runs, quotient


@dataclass(frozen=True)
class Rows:
    """Follow-up on (entry, exit]. `status` is 0 for a censoring and k for an event of cause k."""

    entry: FloatArray | None
    exit: FloatArray
    status: NDArray[Any]
    weights: FloatArray | None
    group: IntArray
    n_groups: int
    n_causes: int = 1


@saved
@dataclass(frozen=True)
class Places:
    """The cells at which each row enters and leaves."""

    entry: IntArray | None
    exit: IntArray


def _on_a_grid(time: FloatArray) -> tuple[IntArray, FloatArray] | None:
    """Each time's place on a sorted grid, and the grid, if that is quick to find."""
    if (whole := whole_numbers(time)) is not None:
        return whole[0], np.arange(whole[0].max() + 1.0) + whole[1]
    if len(np.unique(time[:: len(time) // 5000 + 1])) >= 900:
        return None
    grid = distinct(time)[0]
    return count_up_to(grid, time) - 1, grid


def number_cells(group: IntArray, size: int, time: FloatArray) -> tuple[IntArray, IntArray, Any]:
    """Number the distinct pairs of a group and a time: each row's cell, each cell's pair."""
    n = len(time)
    ranked = _on_a_grid(time)
    if ranked is not None and size * len(ranked[1]) <= 4 * n:
        # Few enough pairs to tick them off, with no sorting.
        key, grid = ranked
        key += group * len(grid)
        used = np.bincount(key) > 0
        cell_group, rank = np.divmod(np.flatnonzero(used), len(grid))
        return (np.cumsum(used) - 1)[key], cell_group, grid[rank]
    order = np.argsort(time)
    if size > 1:  # sorting integers that carry their own position is the quickest stable sort
        shift = n.bit_length()
        order = order[np.sort(group[order] << shift | np.arange(n)) & (2**shift - 1)]
    group, time = group[order], time[order]
    new = np.append(True, (time[1:] != time[:-1]) | (group[1:] != group[:-1]))
    cell = np.empty(n, dtype=np.intp)
    cell[order] = np.cumsum(new) - 1
    return cell, group[new], time[new]


@saved_as("CurveCounts")
@dataclass(frozen=True)
class Counts:
    """A cell for each group and time at which a row enters or leaves, sorted by both.

    `exits` has a column of weights for each status. `entered`, None without delayed entry,
    has the weight that enters. `rows` then counts the rows that leave and that enter, to tell
    exactly when nobody is left, which sums of fractional weights cannot. The counts of parts of
    the data `combine` to those of the whole.
    """

    group: IntArray
    time: FloatArray
    n_groups: int
    exits: FloatArray
    entered: FloatArray | None
    rows: NDArray[Any] | None

    @classmethod
    def of(cls, rows: Rows) -> tuple["Counts", Places]:
        """Count the rows, and say where each went."""
        n, width = len(rows.exit), rows.n_causes + 1
        group, time = rows.group, rows.exit
        if rows.entry is not None:
            group, time = np.tile(group, 2), np.concatenate([time, rows.entry])
        cell, group, time = number_cells(group, rows.n_groups, time)
        size, entered, plain = len(time), None, None
        what = f"Counting {rows.n_causes:,} causes at {size:,} times"
        advice = "The status must be a code for the cause, with few values."
        check_size(12.0 * size * (width - 2), what, advice)
        exits = np.bincount(cell[:n] * width + rows.status, rows.weights, size * width)
        if rows.entry is not None:
            entered = np.bincount(cell[n:], rows.weights, size).astype(float)
            plain = np.column_stack([np.bincount(c, minlength=size) for c in (cell[:n], cell[n:])])
        by_status = exits.reshape(size, width).astype(float, order="F")
        places = Places(None if rows.entry is None else cell[n:], cell[:n])
        return cls(group, time, rows.n_groups, by_status, entered, plain), places

    @classmethod
    def without_places(cls, rows: Rows) -> "Counts":
        """As `of`. Plain rows go straight into a table, whose empty cells are then left out."""
        plain = rows.entry is None and rows.weights is None and rows.n_causes == 1
        ranked = _on_a_grid(rows.exit) if plain else None
        if ranked is None or (size := 2 * rows.n_groups * len(ranked[1])) > len(rows.exit):
            return cls.of(rows)[0]
        place, grid = ranked

        def tally(block: slice) -> IntArray:
            cell = rows.group[block] * len(grid) + place[block]
            return np.bincount(2 * cell + rows.status[block], minlength=size)

        blocks = row_blocks(len(place), cells=max(BLOCK_TIMES, size))
        table = reduce(np.add, in_order(tally, blocks)).reshape(-1, 2)
        used = np.flatnonzero(table[:, 0] + table[:, 1])
        group, rank = np.divmod(used, len(grid))
        exits = table.take(used, axis=0).astype(float, order="F")
        return cls(group, grid[rank], rows.n_groups, exits, None, None)

    @classmethod
    def combine(cls, parts: Sequence["Counts"]) -> "Counts":
        """The counts of all the parts together."""

        def stacked(name: str) -> Any:
            return np.concatenate([getattr(part, name) for part in parts])

        def total(name: str) -> Any:
            absent = getattr(parts[0], name) is None
            return None if absent else sum_by(cell, stacked(name), len(time))

        size = parts[0].n_groups
        cell, group, time = number_cells(stacked("group"), size, stacked("time"))
        return cls(group, time, size, total("exits"), total("entered"), total("rows"))

    @cached_property
    def runs(self) -> Runs:
        """The cells of each group."""
        return Runs(self.group, self.n_groups)

    @property
    def censored(self) -> FloatArray:
        """The censorings in each cell."""
        return self.exits[:, 0]

    @cached_property
    def events(self) -> FloatArray:
        """The events of any cause in each cell."""
        return self.exits[:, 1:].sum(axis=1)

    @cached_property
    def survivors(self) -> FloatArray:
        """Those at risk at each time who have no event then."""
        leaving = self.events + self.censored
        if self.entered is None or self.rows is None:
            return self.runs.later_sums(leaving) + self.censored
        staying = self.runs.later_sums(leaving - self.entered) - self.entered
        left, came = self.rows.T.astype(float)
        anyone = self.runs.later_sums(left - came) > came
        return np.where(anyone, np.maximum(staying, 0), 0) + self.censored

    @cached_property
    def at_risk(self) -> FloatArray:
        """Those with entry < t <= exit."""
        return self.survivors + self.events

    @cached_property
    def hazard(self) -> FloatArray:
        """The share of those at risk who have an event."""
        return quotient(self.events, self.at_risk)

    @cached_property
    def survival(self) -> FloatArray:
        """The Kaplan-Meier estimate of having had no event."""
        return self.runs.product_limit(self.hazard)

    @cached_property
    def cumhaz(self) -> FloatArray:
        """The Nelson-Aalen estimate."""
        return self.runs.cumsum(self.hazard)

    @cached_property
    def divisors(self) -> tuple[FloatArray, FloatArray]:
        """Each cell adds its hazard over these to the variances of log S and of `cumhaz`."""
        return self.survivors, self.at_risk

    def table(self) -> dict[str, Any]:
        """The columns that every table of curves starts with."""
        numbers = {"at_risk": self.at_risk, "events": self.events, "censored": self.censored}
        whole = all((v == np.rint(v)).all() for v in numbers.values())
        table: dict[str, Any] = {
            name: v.astype(np.int64) if whole else v for name, v in numbers.items()
        }
        if self.entered is not None:
            table["listed"] = self.events + self.censored > 0
        return table | {"group": self.group, "time": self.time}
