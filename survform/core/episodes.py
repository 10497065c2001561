"""Cutting follow-up into episodes where a clock passes a break."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from survform.core.arrays import BoolArray, FloatArray, IntArray, row_blocks
from survform.core.errors import check_size
from survform.core.saving import saved

# So many episodes, with all their working arrays, stay in the processor's cache.
BLOCK_EPISODES = 2**15


@saved
@dataclass(frozen=True)
class Clock:
    """A time scale that reads `value + t` at analysis time t, cut into bands (a, b].

    Band k lies between breaks[k - 1] and breaks[k], so band 0 is below every break and band
    len(breaks) above. The instant t = 0 counts in the band that begins there, unless the clock
    is a `switch`, which changes only after its time.
    """

    value: FloatArray
    breaks: FloatArray
    switch: bool = False

    def take(self, rows: Any) -> "Clock":
        """The clock of some rows."""
        return replace(self, value=self.value[rows])

    def band(self, reading: FloatArray) -> IntArray:
        """How many breaks lie below each reading."""
        if len(self.breaks) > 40:
            return np.searchsorted(self.breaks, reading)
        # With few breaks, counting beats searching, whose branches cannot be predicted.
        below = np.zeros(len(reading), dtype=np.int8)
        for limit in self.breaks:
            below += (reading > limit).view(np.int8)
        return below.astype(np.intp)


@dataclass(frozen=True)
class Episodes:
    """Pieces of the input rows, in order: the row, the interval, and the band on each clock."""

    rows: IntArray
    entry: FloatArray
    exit: FloatArray
    last: BoolArray
    bands: tuple[IntArray, ...]


def split(
    entry: FloatArray, exit: FloatArray, clocks: Sequence[Clock], tolerance: float = 0.0
) -> Episodes:
    """Cut each (entry, exit] at every break of every clock.

    An entry of -inf stands for follow-up that includes the instant 0. A break within
    `tolerance` of either end makes no cut.
    """
    n = len(exit)
    episodes = Episodes(np.arange(n), entry, exit, np.ones(n, dtype=bool), ())
    for clock in clocks:
        episodes = _cut(episodes, clock, tolerance)
    return episodes


def split_in_blocks(
    entry: FloatArray,
    exit: FloatArray,
    clocks: Sequence[Clock],
    tolerance: float = 0.0,
    at_least: int = 0,
) -> Iterator[tuple[slice, Episodes]]:
    """As `split`, a block of rows at a time; `Episodes.rows` counts from the start of its block.

    A caller whose work on each block has a fixed cost asks for `at_least` so many episodes in one.
    """
    some = slice(None, None, len(exit) // 200 + 1)
    trial = split(entry[some], exit[some], [clock.take(some) for clock in clocks], tolerance)
    each = len(trial.rows) // max(len(exit[some]), 1)
    for rows in row_blocks(len(exit), each, max(BLOCK_EPISODES, at_least)):
        yield (
            rows,
            split(entry[rows], exit[rows], [clock.take(rows) for clock in clocks], tolerance),
        )


def _cut(whole: Episodes, clock: Clock, tolerance: float) -> Episodes:
    value = clock.value[whole.rows]
    origin = -2 * tolerance - 1e-300 if clock.switch else 0.0
    start = np.where(whole.entry == -np.inf, origin, whole.entry)
    reading = value + start + tolerance
    low = clock.band(reading if tolerance else np.nextafter(reading, np.inf))
    high = np.maximum(clock.band(value + whole.exit - tolerance), low)

    pieces = high - low + 1
    total = int(pieces.sum())
    what = f"Cutting the follow-up into {total:,} episodes"
    check_size(16.0 * total, what, "Use fewer breaks.")
    ends = np.cumsum(pieces) - 1
    parent = np.repeat(np.arange(len(pieces)), pieces)
    band = np.arange(len(parent)) - (ends - high)[parent]

    with np.errstate(invalid="ignore"):
        exit = np.append(clock.breaks, np.inf)[band] - value[parent]
    exit[ends] = whole.exit
    entry = np.empty_like(exit)
    entry[1:] = exit[:-1]
    entry[ends - pieces + 1] = whole.entry
    last = np.zeros(len(parent), dtype=bool)
    last[ends] = whole.last
    return Episodes(
        whole.rows[parent], entry, exit, last, (*(b[parent] for b in whole.bands), band)
    )
