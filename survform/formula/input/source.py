"""The caller's data, whatever library holds it, and advice when a column is not there."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from survform.core.errors import SurvformError, listed, suggestion, warn
from survform.core.parallel.partitions import is_dask


def library(data: Any) -> str:
    """The package that an object's class comes from."""
    return type(data).__module__.split(".")[0]


def is_plain_array(values: Any) -> bool:
    """Whether the values are one column of numpy's floats or integers."""
    return type(values) is np.ndarray and values.ndim == 1 and values.dtype.kind in "fi"


def as_series(values: Any) -> pd.Series:
    """One column of any library as a Series."""
    if isinstance(values, np.ndarray) and values.ndim != 1:
        raise SurvformError(f"A column must have one dimension, not the shape {values.shape}.")
    if library(values) == "pyarrow":
        return values.to_pandas(integer_object_nulls=True)
    if library(values) == "polars":
        return _from_polars(values)
    series = values if isinstance(values, pd.Series) else pd.Series(values)
    if hasattr(getattr(series.dtype, "pyarrow_dtype", None), "index_type"):  # a dictionary
        return series.array.__arrow_array__().to_pandas().set_axis(series.index)
    if isinstance(values, list | tuple) and _is_too_wide(series):
        return pd.Series(values, dtype=object)
    return series


def _is_too_wide(series: pd.Series) -> bool:
    """Whether whole numbers that a missing value has turned into floats may have lost digits."""
    return series.dtype.kind == "f" and bool((series.abs() >= 2**53).any())


def _from_polars(values: Any) -> pd.Series:
    dtype, kind = values.dtype, type(values.dtype).__name__
    if kind == "Enum":
        return pd.Series(pd.Categorical(values.to_list(), dtype.categories.to_list()))
    if not (dtype.is_nested() or kind in ("Decimal", "Int128", "UInt128")):
        series = pd.Series(values.to_numpy())
        if zone := getattr(dtype, "time_zone", None):
            return series.dt.tz_localize("UTC").dt.tz_convert(zone)
        if not (dtype.is_integer() and _is_too_wide(series)):
            return series
    return pd.Series(values.to_list(), dtype=object)


class Source:
    """Named columns of equal length, read one at a time and never changed."""

    def __init__(self, data: Any, caller: str = "This function") -> None:
        if isinstance(data, pd.Series):
            data = data.to_dict()
        if isinstance(data, np.ndarray) and data.dtype.names:
            data = pd.DataFrame(data)
        if isinstance(data, Mapping):
            data = _frame_from_mapping(data)
        if isinstance(data, pd.DataFrame):
            self.index, names = data.index, data.columns.tolist()
        elif library(data) == "pyarrow" and hasattr(data, "column_names"):
            self.index, names = pd.RangeIndex(len(data)), data.column_names
        elif library(data) == "polars" and hasattr(data, "get_column"):
            self.index, names = pd.RangeIndex(len(data)), data.columns
        elif is_dask(data):
            raise SurvformError(
                f"{caller} does not take a Dask DataFrame. Select the columns and rows that it "
                "needs, and pass data.compute()."
            )
        else:
            raise SurvformError(
                "The data must be a pandas or Polars DataFrame, an Arrow table or a dict of "
                f"columns, not {type(data).__name__}."
            )
        self.data = data
        self.names = tuple(map(str, names))
        self._keys, self._places = names, {name: k for k, name in enumerate(self.names)}

    def __len__(self) -> int:
        return len(self.index)

    def __contains__(self, name: str) -> bool:
        return name in self._places

    def __getitem__(self, name: str) -> pd.Series:
        if name not in self:
            raise SurvformError(f"The data have no column {name!r}.{self.advice(name)}")
        if len(self._places) < len(self.names) and self.names.count(name) > 1:
            raise SurvformError(f"The data have two columns named {name!r}. Rename or drop one.")
        return as_series(self.data[self._keys[self._places[name]]])

    def values(self, name: str) -> Any:
        """A column for `clean` to copy. For few rows, making a Series would cost more than that."""
        direct = type(self.data) is pd.DataFrame and hasattr(self.data, "_get_column_array")
        if direct and name in self and len(self._places) == len(self.names):
            values = self.data._get_column_array(self._places[name])
            if is_plain_array(values):
                return values
        return self[name]

    def frame(self) -> pd.DataFrame:
        """All the columns, in pandas."""
        if isinstance(self.data, pd.DataFrame):
            return self.data
        return pd.DataFrame({name: self[name] for name in self.names})

    def warn_if_shifted(self) -> None:
        """If rows end in a separator and the header does not, pandas moves every column left."""
        data, index, n = self.data, self.index, len(self)
        if not isinstance(data, pd.DataFrame) or not self.names or n < 10 or any(index.names):
            return
        last = data.iloc[:, -1] if pd.isna(data.iat[0, -1]) is True else None
        if last is None or last.dtype != float or last.count() or "Unnamed" in self.names[-1]:
            return
        if index.dtype.kind != "i" or index.min() != 0 or index.nunique() < n / 20:
            warn(
                f"The last column, {self.names[-1]}, is empty, and the row labels look like data. If "
                "the file's rows end in a separator, each column has its neighbour's name: read it "
                "with pd.read_csv(..., index_col=False). If not, drop the empty column."
            )

    def advice(self, name: str) -> str:
        """Why a column may be missing: a file that was misread, or a misspelling."""
        for separator in ";\t|, ":
            for header in self.names:
                fields = [field.strip('" ') for field in header.split(separator)]
                if name in fields and len(fields) > 1 and len(self.names) == 1:
                    decimal = ' (and decimal="," for decimal commas)' if separator == ";" else ""
                    return (
                        f" They have a single column, {header[:60]!r}: the file was split on the "
                        f"wrong character. Read it with pd.read_csv(..., sep={separator!r}){decimal}."
                    )
        if isinstance(self.data, pd.DataFrame):
            for position, row in enumerate(self.data.head(10).itertuples()):
                words = " ".join(map(str, row)).translate(str.maketrans(";,()'\"", " " * 6)).split()
                if name in words:
                    return (
                        f" That name stands in row {position} of the data, so the header is not "
                        "the file's first line. Pass skiprows= (the number of lines above the "
                        "header) to pd.read_csv."
                    )
        for header in self.names:
            if header != name and header.lstrip("\ufeff\xef\xbb\xbf") == name:
                return ' Its name has a byte-order mark: pass encoding="utf-8-sig" to pd.read_csv.'
            if header != name and header.strip() == name:
                return (
                    f" There is {header!r}, with spaces: pass skipinitialspace=True to pd.read_csv, "
                    "or use data.rename(columns=str.strip)."
                )
        return suggestion(name, self.names) or f" The columns are {listed(self.names, 12)}."


def _frame_from_mapping(data: Mapping[Any, Any]) -> pd.DataFrame:
    """Columns side by side by position, never aligned by label; single values are repeated."""
    columns = {k: as_series(v) for k, v in data.items() if pd.api.types.is_list_like(v)}
    lengths = {name: len(column) for name, column in columns.items()}
    if len(set(lengths.values())) > 1:
        raise SurvformError(f"The columns differ in length: {lengths}.")
    index = next((column.index for column in columns.values()), pd.RangeIndex(1))
    arrays = {name: columns[name].array if name in columns else data[name] for name in data}
    return pd.DataFrame(arrays, index=index, copy=False)
