"""The combinations of some factors: strata, and the groups of a table or a set of curves."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from decimal import Decimal, InvalidOperation
from typing import Any

import numpy as np
import pandas as pd

from survform.core.arrays import IntArray, as_floats
from survform.core.errors import SurvformError, listed, suggestion
from survform.formula.input.columns import Column, as_factor, decoded, used_levels
from survform.formula.input.misread import ISO_DATE

# Where some levels do not occur, a table of groups lists them all in its `attrs`, for plots.
DECLARED, MOST_DECLARED = "levels", 28


@dataclass(frozen=True)
class Groups:
    """Each row's group, and a table with the levels of each group.

    Groups are in level order, the first column varying slowest. With no columns there is one.
    """

    codes: IntArray
    levels: pd.DataFrame
    # For each column all its levels in order, so that the groups of several parts can be merged.
    orders: tuple[pd.Index, ...] = ()
    references: Mapping[str, Any] | None = None

    @classmethod
    def of(
        cls, columns: Mapping[str, Column], n: int, references: Mapping[str, Any] | None = None
    ) -> "Groups":
        """The combinations that occur. A column's level in `references` comes first."""
        codes, found = np.zeros(n, dtype=np.intp), np.zeros((1, 0), dtype=np.intp)
        factors = {name: as_factor(column) for name, column in columns.items()}
        orders = tuple(factor.categories for factor in factors.values())
        for name, level in (references or {}).items():
            known = factors[name].categories
            later = [other != level and str(other) != str(level) for other in known.tolist()]
            if level is not None:
                factors[name] = factors[name].reorder_categories(
                    known[np.argsort(later, kind="stable")]
                )
        for factor in factors.values():
            size = len(factor.categories)
            if found.shape[1] == 0 and used_levels(factor).all():
                codes, cells = factor.codes.astype(np.intp), np.arange(size)
            else:
                combined = as_factor(codes * size + factor.codes)
                codes, cells = combined.codes.astype(np.intp), combined.categories.to_numpy(np.intp)
            found = np.column_stack([found[cells // max(size, 1)], cells % max(size, 1)])
        levels = {
            name: f.categories[found[:, j]].infer_objects()
            for j, (name, f) in enumerate(factors.items())
        }
        table = pd.DataFrame(levels, index=pd.RangeIndex(len(found)))
        if len(found) < math.prod(map(len, orders)) <= MOST_DECLARED:
            table.attrs[DECLARED] = {n: list(map(str, f.categories)) for n, f in factors.items()}
        return cls(codes, table, orders, references)

    @classmethod
    def union(cls, parts: Sequence["Groups"]) -> "Groups":
        """The groups that occur in any part, without codes."""
        stacked = pd.concat([part.levels for part in parts])
        columns = {
            name: pd.Categorical(
                stacked[name], merged_levels([part.orders[j] for part in parts], name)
            )
            for j, name in enumerate(stacked)
        }
        return replace(
            cls.of(columns, len(stacked), parts[0].references), codes=np.empty(0, dtype=np.intp)
        )

    def __len__(self) -> int:
        return len(self.levels)

    @property
    def labels(self) -> list[str]:
        """A name for each group, such as "sex=1, arm=IA"."""
        names = self.levels.columns
        rows = zip(*(self.levels[name].tolist() for name in names), strict=True)
        pairs = (zip(names, row, strict=True) for row in rows)
        return [", ".join(f"{name}={level}" for name, level in row) for row in pairs] or ["all"]

    def attach(self, codes: IntArray, columns: Mapping[str, Any]) -> pd.DataFrame:
        """A tidy table: the levels of the given groups, then the given columns."""
        return with_levels(self.levels, codes, columns)


def merged_levels(orders: Sequence[pd.Index], name: str) -> pd.Index:
    """The levels of several parts: in the order of one that has them all, or else sorted."""
    if all(order.equals(orders[0]) for order in orders):
        return orders[0]
    try:
        levels = orders[0].append(list(orders[1:])).unique().sort_values()
    except TypeError:
        raise SurvformError(f"{name} holds text in some partitions and not in others.") from None
    declared = (o for o in orders if len(o) == len(levels) and not o.equals(levels))
    return next(declared, levels)


def with_levels(levels: pd.DataFrame, codes: IntArray, columns: Mapping[str, Any]) -> pd.DataFrame:
    """Rows `codes` of the levels beside the columns; a level named like a column gains a `_`."""
    names = {name: f"{name}_" if name in columns else name for name in levels.columns}
    table = {names[name]: levels[name].array.take(codes) for name in levels.columns}
    return pd.DataFrame(table | {name: np.asarray(values) for name, values in columns.items()})


def match_levels(column: Column, levels: tuple[Any, ...] | pd.Index, name: str) -> IntArray:
    """The position of each row among the fitted levels, whether written as 2, 2.0 or "2"."""
    factor = as_factor(column)
    if factor.categories.tolist() == list(levels):
        return factor.codes
    known = pd.Index(levels)
    position = known.get_indexer(factor.categories)
    used = used_levels(factor)
    if (unknown := used & (position < 0)).any():
        spellings = {spelling(level): k for k, level in enumerate(known)}
        if known.dtype.kind == "f":  # an older fit has 0.20000000298 for a single-precision 0.2
            single = np.flatnonzero(known == known.to_numpy().clip(-1e38, 1e38).astype(np.float32))
            short = as_floats(known[single].astype(np.float32))
            spellings = dict(zip(map(spelling, short), single.tolist(), strict=True)) | spellings
        position[unknown] = [spellings.get(spelling(v), -1) for v in factor.categories[unknown]]
    if len(unseen := factor.categories[used & (position < 0)]):
        raise SurvformError(
            f"{name} has the level {listed(unseen)}, which the fit has not seen. Its levels are "
            f"{listed(known, 10)}.{suggestion(unseen[0], known[:1000])}"
        )
    blank = known.get_loc(b"") if b"" in known else -1  # a level in an older fit's own rows
    return np.append(position, blank)[factor.codes]


def spelling(level: Any) -> Any:
    """What the ways of writing one level share. A number keeps all its digits."""
    text = str(int(level) if isinstance(level, bool | np.bool_) else decoded(level))
    try:
        if ISO_DATE.fullmatch(text):
            return pd.Timestamp(text)
        return pd.Timedelta(text) if re.fullmatch(r"-?\d+ days[ +\d:.]*", text) else Decimal(text)
    except (InvalidOperation, ValueError):
        return text


def locate(levels: pd.DataFrame, columns: Mapping[str, Column]) -> Groups:
    """The fitted groups that new rows belong to."""
    known, new = [], []
    for name, column in columns.items():
        fitted, values = pd.factorize(levels[name])
        known.append(fitted)
        new.append(match_levels(column, values, name))
    if len(new) == 1:  # each group is one level
        return Groups(new[0].astype(np.intp), levels)
    codes = pd.MultiIndex.from_arrays(known).get_indexer(pd.MultiIndex.from_arrays(new))
    if (codes < 0).any():
        unseen = Groups.of(
            {name: column[codes < 0] for name, column in columns.items()}, int((codes < 0).sum())
        )
        raise SurvformError(f"The fit has no stratum {listed(unseen.labels)}.")
    return Groups(codes, levels)
