"""Columns of any dtype, reduced to five kinds.

A clean column is an array of floats or whole numbers, of booleans, of dates or of durations, or
else a pandas Categorical. Booleans with missing values, and dates with a time zone, are pandas arrays.
"""

import unicodedata
from ast import literal_eval
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import date
from functools import lru_cache
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from survform.core.arrays import BoolArray, FloatArray, IntArray, as_floats, row_blocks
from survform.core.errors import SurvformError, listed, warn
from survform.core.parallel.threads import for_each
from survform.core.saving import saved
from survform.core.times import whole_numbers
from survform.formula.input.misread import ISO_DATE, is_near_number, means_missing, remedy
from survform.formula.input.source import as_series, is_plain_array

Column: TypeAlias = Any

MAX_CODES = 10
SAS_ZERO = 16.0**-65  # what pd.read_sas makes of a 0 in a transport file
THREAD_ROWS = 250_000  # that a thread reads at a time


def clean(values: Any, name: str) -> Column:
    """A copy of the values as one of the five kinds."""
    if is_plain_array(values):
        return _floats(values) if values.dtype.kind == "f" else values.astype(np.int64)
    series = as_series(values)
    dtype = series.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return _tidy_levels(series.array.codes.copy(), dtype.categories, name, dtype.ordered)
    if dtype.kind == "f":
        return _floats(series.to_numpy(dtype=getattr(dtype, "numpy_dtype", None), na_value=np.nan))
    if dtype.kind in "iu":
        if not series.hasnans and (dtype.kind == "i" or not (series >= 2**63).any()):
            return series.to_numpy(dtype=np.int64, copy=True)
        values = series.to_numpy(dtype=float, na_value=np.nan)
        return (
            _from_objects(series.astype(object), name)
            if (np.abs(values) >= 2**53).any()
            else values
        )
    if dtype.kind == "b":
        return (
            series.astype("boolean").array.copy() if series.hasnans else series.to_numpy(bool, True)
        )
    if dtype.kind == "M":
        return _dates(series)
    if dtype.kind == "m":
        return pd.to_timedelta(series).to_numpy(dtype="m8[us]", copy=True)
    return _from_objects(series, name)


def _floats(values: Any) -> FloatArray:
    """The numbers that the file held, whatever its reader made of them."""
    floats = as_floats(values)
    floats[floats == SAS_ZERO] = 0
    return floats


def _copies(columns: list[Any]) -> Any:
    """As `clean` of like columns, in one array, which is quicker to get and to fill than many."""
    copies = np.empty((len(columns), len(columns[0])), columns[0].dtype)

    def fill(rows: slice) -> None:
        block = np.stack([column[rows] for column in columns], out=copies[:, rows])
        if block.dtype == float:
            block[block == SAS_ZERO] = 0

    for_each(fill, row_blocks(copies.shape[1], cells=THREAD_ROWS))
    return copies


def _dates(values: Any, name: str = "") -> Column:
    """Dates to the microsecond, which reach the year 9999; with their zone, if they have one."""
    if getattr(values, "dtype", np.dtype(object)).kind == "M":
        dates = pd.DatetimeIndex(values).as_unit("us")
        return dates.to_numpy(copy=True) if dates.tz is None else dates.array.copy()
    zoned = (v for v in values if not isinstance(v, str) or not {*v[10:]}.isdisjoint("Z+-"))
    zones = list({pd.Timestamp(v).tzinfo for v in zoned if isinstance(v, str) or _zone(v)})
    if not zones:
        return np.array(values, dtype="M8[us]")
    dates = pd.DatetimeIndex(pd.to_datetime(values, utc=True, format="ISO8601"))
    if len(set(map(str, zones))) == 1:
        return _dates(dates.tz_convert(zones[0]))
    if any(v and str(v)[:10] != str(day) for v, day in zip(values, dates.date, strict=True)):
        warn(
            f"{name} has several time zones or offsets, so its calendar is that of UTC, where some "
            f"dates fall on another day. Name the zone: pd.to_datetime(data[{name!r}], utc=True)"
            ".dt.tz_convert(zone)."
        )
    return _dates(dates)


def _zone(value: Any) -> Any:
    return getattr(getattr(value, "dtype", value), "tz", None) or getattr(value, "tzinfo", None)


def local(value: Any) -> Any:
    """Dates with a time zone as their own calendar shows them; anything else as it is."""
    if _zone(value) is None:
        return value
    if isinstance(value, pd.Series):
        return value.dt.tz_localize(None)
    return np.asarray(value.tz_localize(None)) if np.ndim(value) else value.replace(tzinfo=None)


def on_one_clock(*values: Any) -> list[Any]:
    """Dates that can meet: instants if all have a zone, and otherwise dates of the local calendar."""
    dated = (v for v in values if isinstance(v, str | date) or is_dated(v))
    if not all(_zone(value) for value in dated):
        return [local(value) for value in values]
    zone = next(filter(None, map(_zone, values)), None)
    return [v.dt.tz_convert(zone) if isinstance(v, pd.Series) and _zone(v) else v for v in values]


def is_dated(column: Column) -> bool:
    """Whether the column holds dates."""
    return getattr(getattr(column, "dtype", None), "kind", "") == "M"


def _from_numbers(levels: Any, codes: IntArray, kind: str) -> Column:
    """Python's numbers as an array; as a factor, if they are identifiers too long for a float."""
    floats = _floats(levels.tolist())
    wide = (np.abs(floats) >= 2**53).any() and np.isfinite(floats).all()
    if wide and kind == "decimal" and all(level == int(level) for level in levels):
        levels, kind = np.array([int(level) for level in levels], dtype=object), "integer"
    if kind == "integer" and (codes >= 0).all() and -(2**63) <= min(levels) <= max(levels) < 2**63:
        return levels.astype(np.int64)[codes]
    if wide and (kind == "integer" or len(set(floats)) < len(floats)):
        rank, ordered = pd.factorize(levels, sort=True)
        return pd.Categorical.from_codes(
            np.append(rank, -1)[codes], pd.Index(ordered, dtype=object)
        )
    return np.append(floats, np.nan)[codes]


def _words(levels: Any) -> Any:
    """Objects as text. Bytes are UTF-8, or else Latin-1, as in older SAS files."""
    with suppress(UnicodeDecodeError):
        return np.array([v.decode() if isinstance(v, bytes) else str(v) for v in levels], object)
    return np.array(
        [v.decode("latin-1") if isinstance(v, bytes) else str(v) for v in levels], object
    )


def decoded(level: Any) -> Any:
    """Bytes as text, also if they are spelt "b'a'", as the levels of an older fit are."""
    if isinstance(level, str) and level.startswith(("b'", 'b"')):
        with suppress(SyntaxError, ValueError):
            level = found if isinstance(found := literal_eval(level), bytes) else level
    return _words([level])[0] if isinstance(level, bytes) else level


def _code_arrow_text(text: Any) -> tuple[IntArray, Any]:
    """As `factorize`. Looking up the usual words is quicker than finding them, and is shared out."""
    words = text.__arrow_array__()
    if len(text) <= THREAD_ROWS:
        if words.null_count or words.num_chunks != 1:
            return text.factorize()
        coded = words.chunk(0).dictionary_encode()  # as pandas does, less its wrapping
        return coded.indices.to_numpy(), coded.dictionary.to_pylist()
    from pyarrow.compute import index_in

    codes = np.empty(len(text), dtype=np.intp)
    usual = words[:: len(text) // 1000 + 1].drop_null().unique()

    def look_up(rows: slice) -> None:
        codes[rows] = index_in(words[rows], usual).fill_null(-1).to_numpy()

    for_each(look_up, row_blocks(len(text), cells=THREAD_ROWS))
    rest = np.flatnonzero(codes < 0)
    later, rare = text.take(rest).factorize()
    codes[rest] = np.where(later < 0, -1, later + len(usual))
    return codes, [*usual.to_pylist(), *np.asarray(rare, dtype=object)]


def _from_objects(series: pd.Series, name: str) -> Column:
    """Decide what text or objects hold from their distinct values."""
    in_arrow = isinstance(values := series.array, pd.arrays.ArrowStringArray)
    try:
        codes, found = _code_arrow_text(values) if in_arrow else pd.factorize(series)
    except TypeError:
        raise SurvformError(f"{name} holds lists or other objects that are not values.") from None
    levels = np.asarray(found, dtype=object)
    kind = pd.api.types.infer_dtype(levels)
    if kind in ("integer", "floating", "mixed-integer-float", "decimal", "empty"):
        return _from_numbers(levels, codes, kind)
    if kind == "boolean":
        return clean(pd.array(levels, dtype="boolean").take(codes, allow_fill=True), name)
    if kind in ("date", "datetime", "datetime64"):
        return _dates([*levels, None], name)[codes]
    if kind in ("timedelta", "timedelta64"):
        return clean(pd.to_timedelta(series), name)
    words = levels if kind == "string" else _words(levels)
    if (
        all(ISO_DATE.fullmatch(w.strip()) or not w.strip() for w in words)
        and "".join(words).strip()
    ):
        try:
            return _dates([*(word.strip() or None for word in words), None], name)[codes]
        except ValueError as error:
            raise SurvformError(f"{name} holds a date that does not exist: {error}") from None
    recode, ordered = (_few_ranked if len(words) < 100 else _ranked)(tuple(words))
    return _tidy_levels(recode.take(codes), ordered.view(), name, False)


def _ranked(words: tuple[str, ...]) -> tuple[Any, pd.Index]:
    """Each word's rank, followed by -1 for a missing one, and the distinct words in order."""
    ordered, rank = np.unique(np.array(words, dtype=object), return_inverse=True)
    recode = np.append(rank, -1).astype(np.int8 if len(ordered) < 127 else np.int32)
    return recode, pd.Index(ordered, dtype=object)


_few_ranked = lru_cache(maxsize=64)(_ranked)


def _tidy_levels(codes: IntArray, levels: pd.Index, name: str, ordered: bool) -> pd.Categorical:
    """Make blank text missing, and warn of levels that look alike."""
    if isinstance(levels, pd.IntervalIndex):
        levels = levels.astype(str)
    elif levels.inferred_type == "bytes":
        levels = pd.Index(_words(levels), dtype=object)
    elif levels.dtype.kind == "f" and (read := pd.Index(_floats(levels))).is_unique:
        levels = _whole_if_possible(read)
    column = pd.Categorical.from_codes(codes, levels, ordered=ordered, validate=False)
    if levels.inferred_type != "string":
        return column
    words = levels.tolist()
    keys = [" ".join(unicodedata.normalize("NFKC", word).split()).casefold() for word in words]
    keys = [key.removesuffix(".0") if key[:-2].isdigit() else key for key in keys]
    if "" in keys:
        blank = [word for word, key in zip(words, keys, strict=True) if not key]
        if count := int(column.isin(blank).sum()):
            warn(f"{name} is blank text ({listed(blank)}) in {count} rows, which count as missing.")
        column = column.remove_categories(blank)
    if len(set(keys)) < len(keys):
        repeated = pd.Index(keys).duplicated(keep=False)
        if alike := sorted(
            (k, w) for k, w, r in zip(keys, words, repeated, strict=True) if r and k
        ):
            warn(
                f"Levels of {name} differ only by case, spaces or encoding, and are kept apart: "
                f"{listed([word for _, word in alike], 10)}. To merge them, use "
                f"data[{name!r}].str.strip().str.lower()."
            )
    return column


def is_factor(column: Column) -> bool:
    """Whether the column is categorical."""
    return isinstance(column, pd.Categorical)


def is_missing(column: Column) -> BoolArray:
    """Which rows are missing."""
    missing: Any = np.asarray(pd.isna(column))
    return missing.any(axis=1) if missing.ndim > 1 else missing


def used_levels(column: pd.Categorical) -> BoolArray:
    """Which categories occur."""
    used, codes = np.zeros(len(column.categories) + 1, dtype=bool), column.codes
    used[codes[:1000]] = True
    if len(codes) > 1000 and not used[:-1].all():
        used[codes] = True
    return used[:-1]


def as_factor(column: Column) -> pd.Categorical:
    """The column as a Categorical with sorted levels; whole numbers are labelled as such."""
    if is_factor(column):
        return column
    column = np.asarray(column) if not (is_dated(column) or is_missing(column).any()) else column
    whole = whole_numbers(column) if column.dtype.kind in "if" else None
    if whole is not None:
        found = np.bincount(whole[0]) > 0
        rank = np.cumsum(found, dtype=np.int32 if len(found) < 2**31 else None) - 1
        codes, levels = rank.take(whole[0]), np.flatnonzero(found) + whole[1]
    else:
        codes, levels = pd.factorize(column, sort=True)
        levels = _whole_if_possible(levels)
    return pd.Categorical.from_codes(
        codes, pd.Index(levels if is_dated(levels) else np.asarray(levels)), validate=False
    )


def _whole_if_possible(levels: Any) -> Any:
    """Levels 1 and 2 keep those names when a missing value has made their column float."""
    if levels.dtype.kind == "f" and (np.abs(levels) < 2**53).all() and not np.any(levels % 1):
        return levels.astype(np.int64)
    return levels


def read_levels(column: pd.Categorical) -> tuple[FloatArray, list[Any], int]:
    """Each category as a number, those in use that are none, and how many are in use."""
    levels = column.categories
    if levels.dtype.kind in "iufb":
        return levels.to_numpy(dtype=float), [], len(levels)
    found, used = np.asarray(levels, dtype=object), used_levels(column)
    words = np.array([str(level).strip() for level in found], dtype=object)
    values = pd.to_numeric(words, errors="coerce").astype(float)
    odd = found[used & np.isnan(values)].tolist()
    # Among ISO dates, the culprits are the words that are none.
    culprits = [word for word in odd if not ISO_DATE.fullmatch(str(word).strip())]
    return values, culprits or odd, int(used.sum())


def numbers(column: Column, name: str) -> FloatArray:
    """The column as floats; text must be clean numbers."""
    if is_factor(column):
        values, odd, n_levels = read_levels(column)
        if odd and (_are_labels(odd, n_levels) or "mixed" in column.categories.inferred_type):
            raise SurvformError(
                f"{name} must be numeric, but holds the labels {listed(odd, MAX_CODES)}. Compare it "
                "with one of them, in quotes. For the codes behind a file's labels, pass "
                "convert_categoricals=False to pd.read_stata or pd.read_spss."
            )
        if odd:
            dated = any(ISO_DATE.fullmatch(str(level)) for level in column.categories[:100])
            raise SurvformError(
                f"{name} must be {'dates' if dated else 'numeric'}, but holds {listed(odd)}. "
                f"{remedy(odd, name, column)}"
            )
        return np.append(values, np.nan)[column.codes]
    if column.dtype.kind in "Mm":
        what = "dates" if column.dtype.kind == "M" else "durations"
        example = f"({name} - start)" if what == "dates" else f"({name})"
        raise SurvformError(
            f"{name} holds {what}, where numbers are needed. Choose a unit: I({example}.dt.days)."
        )
    if isinstance(column, np.ndarray):
        return column.astype(float, copy=False)
    return column.to_numpy(dtype=float, na_value=np.nan)


def _are_labels(odd: list[Any], n_levels: int) -> bool:
    """Whether text is a few names of categories, and not numbers that were misread."""
    words = [str(word) for word in odd]
    if len(words) < n_levels or n_levels > 5 * MAX_CODES or any(map(is_near_number, words)):
        return False
    return not all(map(means_missing, words))


def take(column: Column, rows: Any) -> Column:
    """Some rows of a column, by position, mask or slice."""
    if column is None:
        return None
    if isinstance(column, pd.DataFrame):
        return column.iloc[rows].reset_index(drop=True)
    return column[rows]


@saved
@dataclass
class Frame:
    """Clean columns of one length. `text` names those that were text, not declared categories."""

    columns: dict[str, Column]
    n: int
    text: set[str] = field(default_factory=set)

    def add(self, name: str, values: Any) -> None:
        """Clean a column and keep it."""
        if is_plain_array(values):
            self.columns[name] = clean(values, name)
        elif isinstance(values, pd.DataFrame):
            self.columns[name] = values.reset_index(drop=True).copy()
        elif np.ndim(values) == 2:
            matrix = np.array(values)
            self.columns[name] = _floats(matrix) if matrix.dtype.kind == "f" else matrix
        else:
            series = as_series(values)
            self.columns[name] = column = clean(series, name)
            worded = is_factor(column) and column.categories.inferred_type != "integer"
            if worded and not isinstance(series.dtype, pd.CategoricalDtype):
                self.text.add(name)

    def add_all(self, given: Iterable[tuple[str, Any]]) -> None:
        """`add` each, copying those of numpy's two usual types together."""
        usual: dict[Any, dict[str, Any]] = {np.dtype(float): {}, np.dtype(np.int64): {}}
        for name, values in given:
            if is_plain_array(values) and values.dtype in usual:
                self.columns[name] = usual[values.dtype][name] = values
            else:
                self.add(name, values)
        for alike in filter(None, usual.values()):
            self.columns.update(zip(alike, _copies(list(alike.values())), strict=True))

    def take(self, rows: Any) -> "Frame":
        """Some rows, by position, mask or slice."""
        n = len(range(self.n)[rows]) if isinstance(rows, slice) else len(rows)
        if getattr(rows, "dtype", None) == np.bool_:
            n = int(rows.sum())
        return Frame({name: take(c, rows) for name, c in self.columns.items()}, n, self.text)
