"""A table as cells of text, and how a journal writes the numbers in them."""

from dataclasses import dataclass, field
from itertools import groupby
from typing import NamedTuple

import numpy as np
import pandas as pd

from survform.core.display import format_number
from survform.core.saving import saved_as


@saved_as("TableRow")
class Row(NamedTuple):
    """The cells of a row; the first names it, and is indented if the row is a level."""

    cells: list[str]
    indent: bool = False


@saved_as("TableLayout")
@dataclass(frozen=True)
class Layout:
    """Headings, rows and footnotes. `spanners` has, for each column, a heading above its own."""

    header: list[str]
    rows: list[Row]
    notes: list[str] = field(default_factory=list)
    spanners: list[str] = field(default_factory=list)

    @classmethod
    def of(cls, frame: pd.DataFrame) -> "Layout":
        """Any DataFrame, with its index unless that only counts the rows."""
        if not isinstance(frame.index, pd.RangeIndex):
            names = [name or "" for name in frame.index.names]
            frame = frame.reset_index(names=names, allow_duplicates=True)

        x = frame.select_dtypes(float).to_numpy(float, na_value=np.nan)
        x = x[np.abs(x) < 1e12]
        places = next((k for k in range(5) if (x.round(k) == x).all()), 0)
        columns = (_cells(column, places) for _, column in frame.items())
        return cls(list(map(str, frame)), [Row(list(row)) for row in zip(*columns, strict=True)])

    @property
    def spans(self) -> list[tuple[str, int, int]]:
        """Each upper heading with its first column and its number of columns."""
        runs = [(text, [*run]) for text, run in groupby(enumerate(self.spanners), lambda p: p[1])]
        return [(text, run[0][0], len(run)) for text, run in runs if any(self.spanners)]

    @property
    def flat_header(self) -> list[str]:
        """One heading for each column, for the formats that cannot join cells."""
        pairs = zip(self.spanners or [""] * len(self.header), self.header, strict=True)
        return [": ".join(filter(None, pair)).replace("\n", " ") for pair in pairs]

    def widths(self) -> list[int]:
        """The characters that each column needs if no cell is wrapped."""
        body = [
            [len(c) + 2 * (r.indent and not k) for k, c in enumerate(r.cells)] for r in self.rows
        ]
        heads = [max(map(len, heading.split("\n"))) for heading in self.header]
        return [max(column) for column in zip(heads, *body, strict=True)]


def _cells(column: pd.Series, places: int) -> list[str]:
    """A column as text. Its frame was rounded to some `places`, or with 0 was not."""
    fixed = places > 0 and column.dtype.kind == "f" and (column % 1).any()

    def number(value: float) -> str:
        if not str(column.name).endswith("pvalue"):
            return f"{value:z.{places}f}" if fixed else format_number(value + 0.0)
        if places in (1, 2):  # so a P of 0 is not known to be below 0.001
            return f"{value:.{places}f}" if value else f"<{0.1**places:g}"
        return pvalue(value)

    return [
        "" if pd.isna(v) is True else number(v) if isinstance(v, float) else str(v) for v in column
    ]


def count(value: float) -> str:
    """A number of people or events; nothing if it is not known."""
    return "" if np.isnan(value) else f"{value:,.0f}"


def decimals(size: float, digits: int = 3) -> int:
    """The decimals that show so many significant digits of a number."""
    if not np.isfinite(size) or size == 0:
        return digits - 2
    return max(digits - 1 - int(np.floor(np.log10(abs(size)))), 0)


def pvalue(value: float) -> str:
    """A P value with two decimals, or more where two would hide which side of 0.05 it is on."""
    if np.isnan(value):
        return ""
    if not 0.001 <= value <= 0.99:
        return "<0.001" if value < 0.001 else ">0.99"
    return f"{value:.{2 + int(value < 0.01 or 0.045 <= value < 0.055) + (0.0495 <= value < 0.05)}f}"
