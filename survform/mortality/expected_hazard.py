"""Following each person through a rate table, as age and the calendar advance together."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from survform.core.arrays import FloatArray, IntArray, sum_by
from survform.core.display import format_number
from survform.core.episodes import Clock, Episodes, split_in_blocks
from survform.core.errors import SurvformError, listed, suggestion, warn
from survform.core.parallel.partitions import is_dask
from survform.formula.evaluation.surv import DAYS, refuse_rows
from survform.formula.evaluation.time_terms import cut_clock
from survform.formula.input.columns import as_factor, is_dated, used_levels
from survform.formula.input.groups import match_levels
from survform.formula.input.source import Source
from survform.formula.sample.sample import Sample
from survform.mortality.layouts import FIRST_CALENDAR_YEAR
from survform.mortality.rate_table import RateTable

YEAR = DAYS["years"]
SLACK = 1e-9  # years: what rounding may put outside the table
OLDEST = 125


def mapped_columns(rates: RateTable, rmap: Any, data: Any = None) -> dict[str, Any]:
    """The values of `rmap` as the `columns` that the formula layer reads."""
    if not isinstance(rates, RateTable):
        raise SurvformError(
            f"rates= must be a RateTable, not a {type(rates).__name__}. Make one with "
            'sf.RateTable(frame, rate="rate", clocks=["age", "year"]).'
        )
    names = [*rates.clocks, *rates.factors]
    given = rmap if isinstance(rmap, Mapping) else {}
    if unknown := [name for name in given if name not in names]:
        raise SurvformError(
            f"rmap has {unknown[0]!r}, which is not a dimension of the rate table: those are "
            f"{listed(names, 10)}.{suggestion(unknown[0], names)}"
        )
    if absent := [name for name in names if given.get(name) is None]:
        raise SurvformError(
            f"rmap gives no value to {listed(absent, 10)} of the rate table. It must be a dict with "
            'a column or an expression for each dimension, such as {"age": "0", "year": "dob"}: '
            "a clock's value is its reading at analysis time 0."
        )
    for name in rates.factors:
        _require_quotes(name, given[name], rates.record.levels[name], data)
    constants = {k: str(v) for k, v in given.items() if isinstance(v, int | float | np.number)}
    return {_key(name): value for name, value in {**given, **constants}.items()}


def optional_columns(rates: RateTable | None, rmap: Any, data: Any = None) -> dict[str, Any] | None:
    """`mapped_columns`, for a model that may have no rate table."""
    if rates is None and rmap is not None:
        raise SurvformError("rmap= places each person in a rate table, so it needs rates= too.")
    return None if rates is None else mapped_columns(rates, rmap, data)


def _require_quotes(name: str, value: Any, levels: list[Any], data: Any) -> None:
    """A bare level would be read as the name of a column, or of one of the caller's variables."""
    if not isinstance(value, str) or value not in levels or value.isdigit():
        return
    if data is None or value not in Source(data._meta if is_dask(data) else data):
        raise SurvformError(
            f"{_key(name)} is {value!r}, a level of the rate table and no column of the data. To "
            f'give everyone that level, put it in quotes of its own: "{name}": "{value!r}".'
        )


def _key(name: str) -> str:
    return f"rmap[{name}]"


def _is_calendar(limits: list[float]) -> bool:
    return limits[0] >= FIRST_CALENDAR_YEAR


def _horizon(limits: list[float]) -> float:
    """The reading beyond which a clock's open last band is being stretched too far."""
    if not _is_calendar(limits):
        return max(2 * limits[-1], OLDEST)
    return limits[-1] + max(2 * (limits[-1] - limits[-2:][0]), 5)


class ExpectedHazard:
    """Where the rows of a sample stand in a rate table. The table's time runs in years."""

    def __init__(self, sample: Sample, table: RateTable) -> None:
        self.sample, self.table = sample, table
        self.years = (sample.design.days or YEAR) / YEAR  # in one unit of analysis time
        self.clocks, self.horizons = [], []
        for name in table.clocks:
            clock = self._clock(name)
            self.clocks.append(Clock(clock.value, clock.breaks[:-1]))
            self.horizons.append(clock.breaks[-1])
        self.level = np.zeros(len(sample), dtype=np.intp)
        for name in table.factors:
            self.level = self.level * len(table.record.levels[name]) + self._codes(name)
        # A clock's band 0 lies below its first limit, and has no rate.
        below = [(1, 0)] * len(table.clocks) + [(0, 0)] * len(table.factors)
        self.rates = (
            np.pad(table.record.rates, below, constant_values=np.nan)
            if below
            else table.record.rates
        )

    @property
    def ages(self) -> FloatArray | None:
        """The reading at time 0 of the table's one clock that is no calendar, if it has one."""
        return self._only_clock(calendar=False)

    @property
    def dates(self) -> FloatArray | None:
        """Likewise of its calendar, in years from some origin."""
        return self._only_clock(calendar=True)

    def _only_clock(self, calendar: bool) -> FloatArray | None:
        pairs, levels = zip(self.table.clocks, self.clocks, strict=True), self.table.record.levels
        found = [clock.value for name, clock in pairs if _is_calendar(levels[name]) == calendar]
        return found[0] if len(found) == 1 else None

    def _clock(self, name: str) -> Clock:
        value, limits = self.sample.extras[_key(name)], self.table.record.levels[name]
        if is_dated(value) and not _is_calendar(limits):
            raise SurvformError(
                f"{_key(name)} holds dates, but the table's {name} starts at {limits[0]:g} and is no "
                'calendar. Give a number of years or a difference of dates, such as "doe - dob".'
            )
        clock = cut_clock(value, [*limits, _horizon(limits)], YEAR, _key(name))[0]
        refuse_rows(~np.isfinite(clock.value), self.sample.labels, f"{_key(name)} is undefined")
        return clock

    def _codes(self, name: str) -> IntArray:
        factor, levels = as_factor(self.sample.extras[_key(name)]), self.table.record.levels[name]
        try:
            return match_levels(factor, tuple(levels), name)
        except SurvformError:
            known = {*levels, *map(str, levels)}
            absent = [v for v in factor.categories[used_levels(factor)] if v not in known]
            raise SurvformError(
                f"The data have {name} {listed(absent)}, which the rate table lacks: it has "
                f"{listed(levels, 10)}. Recode one of them, or leave those rows out with subset=."
            ) from None

    def stretches(
        self, rows: IntArray, entry: FloatArray, exit: FloatArray, at_least: int = 0
    ) -> Iterator[tuple[slice, Episodes, FloatArray]]:
        """In blocks, the given spans of some rows cut at the table's limits, with their rates.

        The stretches are in years, and the rates per year.
        """
        clocks, level = [clock.take(rows) for clock in self.clocks], self.level[rows]
        strides = np.array(self.rates.strides[: len(clocks)], dtype=int) // self.rates.itemsize
        spans = entry * self.years, exit * self.years
        for block, pieces in split_in_blocks(*spans, clocks, SLACK, at_least):
            cell = level[block][pieces.rows]
            for band, stride in zip(pieces.bands, strides, strict=True):
                cell += band * stride
            rate = self.rates.take(cell)
            if np.isnan(rate.sum()):
                first = np.flatnonzero(np.isnan(rate))[0]
                row = rows[block][pieces.rows[first]]
                raise self._not_covered(row, pieces.entry[first], cell[first])
            yield block, pieces, rate

    def expected(self, rows: IntArray, entry: FloatArray, exit: FloatArray) -> FloatArray:
        """The integral of the population's rate over the given spans of some rows."""
        total = np.empty(len(rows))
        for block, pieces, rate in self.stretches(rows, entry, exit):
            rate *= pieces.exit - pieces.entry
            total[block] = sum_by(pieces.rows, rate, block.stop - block.start)
        return total

    def overrun(self, rows: IntArray, entry: FloatArray, exit: FloatArray) -> FloatArray:
        """For each clock, the person-years far past the start of its open last band."""
        weights = np.ones(len(rows)) if self.sample.weights is None else self.sample.weights[rows]
        past = (
            np.minimum(clock.value[rows] + exit * self.years - horizon, (exit - entry) * self.years)
            for clock, horizon in zip(self.clocks, self.horizons, strict=True)
        )
        return np.array([weights[years > SLACK] @ years[years > SLACK] for years in past])

    def _not_covered(self, row: int, time: float, cell: int) -> SurvformError:
        table, label = self.table, listed(self.sample.labels([row]))
        place = np.array(np.unravel_index(cell, self.rates.shape), dtype=int)
        for name, clock, band in zip(table.clocks, self.clocks, place, strict=False):
            if band == 0:
                first = table.record.levels[name][0]
                reading = first + clock.value[row] + time - clock.breaks[0]
                return SurvformError(
                    f"Row {label} is at risk at {name} {reading:.6g}, but the rate table starts at "
                    f"{name} {first:g}. Check that {_key(name)} is its value in years at analysis "
                    "time 0; or extend the table, or leave that follow-up out with tcut()."
                )
        place[: len(table.clocks)] -= 1
        where = table.record.describe(
            int(np.arange(table.record.rates.size).reshape(table.record.rates.shape)[*place])
        )
        return SurvformError(
            f"Row {label} is at risk at {where}, for which the rate table has no rate. Add it, or "
            "leave that follow-up out with tcut()."
        )


def report_overrun(table: RateTable, overrun: FloatArray) -> list[str]:
    """Warn where an open last band was used far past its start; the same as notes."""
    notes = []
    for name, years in zip(table.clocks, overrun, strict=True):
        if years > 0:
            limits = table.record.levels[name]
            notes.append(
                f"The rate table's last band of {name} starts at {limits[-1]:g}, and its rates are "
                f"used for {format_number(years)} person-years after {name} {_horizon(limits):g}. Extend the "
                "table; and if the response has plain numbers, check that they are years."
            )
            warn(notes[-1])
    return notes
