"""pandas and sparse objects as plain arrays, so that a file opens under any version of either."""

import operator
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.extensions import ExtensionArray, ExtensionDtype
from scipy import sparse


def reduced(thing: Any) -> Any:
    """A builder and its arguments, as `__reduce__` gives them; NotImplemented for other things."""
    if isinstance(thing, pd.RangeIndex):
        return build_range, (thing.start, thing.stop, thing.step, thing.name)
    if isinstance(thing, pd.MultiIndex):
        return build_levels, ([thing.get_level_values(k) for k in range(thing.nlevels)],)
    if isinstance(thing, pd.Index):
        return build_index, (_values(thing), thing.name)
    if isinstance(thing, pd.Series):
        return build_series, (_values(thing), thing.index, thing.name)
    if isinstance(thing, pd.DataFrame):
        return build_frame, ([_values(c) for _, c in thing.items()], thing.index, thing.columns)
    if isinstance(thing, pd.Categorical):
        return build_factor, (np.array(thing.codes), thing.categories, thing.ordered)
    if isinstance(thing, pd.arrays.IntervalArray):
        return build_intervals, (thing.left, thing.right, thing.closed)
    if isinstance(thing, pd.arrays.DatetimeArray) and thing.tz is not None:
        zone = getattr(thing.tz, "key", None) or getattr(thing.tz, "zone", None) or thing.tz
        return build_zoned, (thing.tz_convert(None).to_numpy(), zone)
    if isinstance(thing, ExtensionArray):
        return build_array, (thing.to_numpy(object, na_value=None), str(thing.dtype))
    if isinstance(thing, ExtensionDtype):
        return getattr, (pd.array([], thing), "dtype")
    if isinstance(thing, pd.Timestamp) and thing.tz is not None:
        return operator.getitem, (pd.array([thing]), 0)
    if sparse.issparse(thing):
        rows = thing.tocsr()
        return build_sparse, (rows.data, rows.indices, rows.indptr, rows.shape, thing.format)
    return NotImplemented


def _values(labelled: pd.Index | pd.Series) -> Any:
    return labelled.to_numpy() if isinstance(labelled.dtype, np.dtype) else labelled.array


def _dtype(values: Any) -> Any:
    """Objects stay objects, where pandas would guess that they are text or dates."""
    return object if isinstance(values, np.ndarray) and values.dtype == object else None


def build_range(start: int, stop: int, step: int, name: Any) -> pd.Index:
    return pd.RangeIndex(start, stop, step, name=name)


def build_levels(levels: list[pd.Index]) -> pd.Index:
    return pd.MultiIndex.from_arrays(levels)


def build_index(values: Any, name: Any) -> pd.Index:
    return pd.Index(values, _dtype(values), name=name, tupleize_cols=False)


def build_series(values: Any, index: pd.Index | None, name: Any) -> pd.Series:
    return pd.Series(values, index, _dtype(values), name)


def build_frame(values: list[Any], index: pd.Index, columns: pd.Index) -> pd.DataFrame:
    series = {k: build_series(column, None, None) for k, column in enumerate(values)}
    return pd.DataFrame(series, range(len(index))).set_axis(index).set_axis(columns, axis=1)


def build_factor(codes: Any, levels: pd.Index, ordered: bool) -> pd.Categorical:
    return pd.Categorical.from_codes(codes, levels, ordered)


def build_intervals(left: pd.Index, right: pd.Index, closed: Any) -> ExtensionArray:
    return pd.arrays.IntervalArray.from_arrays(left, right, closed)


def build_zoned(utc: Any, zone: Any) -> ExtensionArray:
    return pd.DatetimeIndex(utc, tz="UTC").tz_convert(zone).array


def build_array(objects: Any, dtype: str) -> ExtensionArray:
    """The values in their dtype, or as objects where this pandas does not have it."""
    try:
        known = pd.api.types.pandas_dtype(dtype)
    except (TypeError, ImportError, NotImplementedError):
        known = np.dtype(object)
    # Before pandas 3 "str" means numpy's, which would turn None into text.
    return pd.array(objects, object if isinstance(known, np.dtype) and known.kind == "U" else known)


def build_sparse(values: Any, indices: Any, starts: Any, shape: Any, layout: str) -> Any:
    return sparse.csr_array((values, indices, starts), shape=shape).asformat(layout)


BUILDERS = [value for name, value in dict(globals()).items() if name.startswith("build_")]
