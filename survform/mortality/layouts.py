"""Rate tables as they are published, brought to one row for each cell."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from survform.formula.input.source import Source

BAND = r"^\s*(\d+(?:\.\d*)?)\s*(?:\+|[-\u2013]\s*\d*)?\s*$"  # such as 110+ or 1-4
FIRST_CALENDAR_YEAR = 1000
SEXES = ("Female", "Male", "Total")  # the columns of the Human Mortality Database's death rates


def long_layout(frame: Any, value: str, clocks: Sequence[str], usual: str) -> Any:
    """A frame with the columns `value` and `clocks`, if it is in a known layout; or else as it is.

    `usual` is the Human Mortality Database's name for the value, or "" if the caller named it.
    """
    if not (frame := Source(frame, "RateTable").frame()).columns.is_unique:
        return frame
    absent = {str(name).lower(): name for name in clocks if name not in frame}
    if any(frame.index.names) and (absent or value not in frame):
        frame = frame.reset_index(
            [name for name in frame.index.names if name and name not in frame]
        )
    frame = frame.rename(columns=lambda name: absent.get(str(name).lower(), name))
    if usual and value not in frame:
        sexes = [name for name in SEXES if name in frame]
        if usual in frame:
            frame = frame.rename(columns={usual: value})
        elif sexes and "sex" not in frame:
            frame = _melted(frame, sexes, "sex", value)
        elif len(clocks) == 2:
            frame = _from_wide(frame, value, clocks)
    for name in frame.select_dtypes(exclude=["number", "bool", "datetime", "datetimetz"]):
        column = frame[name]
        if name in clocks:
            numbers = _lower_limits(column)
            understood = numbers.notna().all()
        else:  # "." is a missing value
            dots = column.astype(str) == "."
            numbers = pd.to_numeric(column.astype(str), errors="coerce")
            understood = dots.any() and (numbers.notna() | dots).all()
        if understood:
            frame[name] = numbers.to_numpy(dtype=float)
    return frame


def _lower_limits(labels: Any) -> pd.Series:
    return pd.Series(list(map(str, labels)), dtype=object).str.extract(BAND)[0].astype(float)


def _melted(frame: pd.DataFrame, columns: Any, name: str, value: str) -> pd.DataFrame:
    return frame.melt([c for c in frame if c not in columns], var_name=name, value_name=value)


def _from_wide(frame: pd.DataFrame, value: str, clocks: Sequence[str]) -> pd.DataFrame:
    """One clock runs across the columns. The other is a column, or the index if there is no other."""
    limits = _lower_limits(frame.columns)
    bands = frame.columns[limits.notna()]
    rest, named = frame.columns.drop(bands), [name for name in clocks if name in frame]
    if bands.empty or len(named) == 2 or (not named and len(rest) > 1):
        return frame
    if named:
        return _melted(frame, bands, clocks[clocks[0] in named], value)
    down, across = clocks if limits.min() >= FIRST_CALENDAR_YEAR else clocks[::-1]
    frame = (
        frame.rename(columns={rest[0]: down}) if len(rest) else frame.assign(**{down: frame.index})
    )
    return _melted(frame, bands, across, value)
