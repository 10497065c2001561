"""The frame that says which group is which: its labels, and the look-up of a level."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from survform.core.arrays import FloatArray
from survform.core.errors import SurvformError, listed, suggestion
from survform.core.labels import LabelMap, check_labels, labelled, level_label
from survform.formula.input.groups import DECLARED, MOST_DECLARED
from survform.plots.base import COLORS, Labels


def group_labels(groups: pd.DataFrame, named: bool = True) -> list[str]:
    """A label for each group, such as "sex=1, arm=IA"; without `named`, "1, IA"."""
    if groups.columns.empty:
        return ["All"] if len(groups) == 1 else [str(i) for i in range(len(groups))]
    columns = [
        [(f"{name}=" if named else "") + _short(value) for value in groups[name]] for name in groups
    ]
    return [", ".join(parts) for parts in zip(*columns, strict=True)]


def legend_labels(groups: pd.DataFrame, labels: LabelMap = None) -> tuple[list[str], str]:
    """The labels and their title. Words speak for themselves; a code needs its column's name."""
    shown = relabelled(groups, labels)
    coded = not shown.select_dtypes(["number", "bool"]).columns.empty
    names = Labels(group_labels(shown, named=coded), _places(groups))
    return names, "" if coded else ", ".join(map(str, shown))


def relabelled(groups: pd.DataFrame, labels: LabelMap) -> pd.DataFrame:
    """The groups with the reader's words for their columns and levels."""
    if labels is None:
        return groups
    check_labels(labels)
    shown: dict[str, Any] = {}
    for name, column in groups.items():
        words = [level_label(str(name), level, labels) for level in column.tolist()]
        title = labelled(str(name), labels)
        shown[name if title in shown else title] = (
            column if words == [*map(_short, column)] else words
        )
    return pd.DataFrame(shown, groups.index)


def _places(groups: pd.DataFrame) -> list[int] | None:
    """Each group's place among the declared levels, so that it has one colour in every panel."""
    place, size = np.zeros(len(groups), dtype=np.intp), 1
    for name, column in groups.items():
        own = column.cat.categories if column.dtype == "category" else column.unique()
        levels = pd.Index(groups.attrs.get(DECLARED, {}).get(name) or map(str, own)).unique()
        found = levels.get_indexer([str(level) for level in column.tolist()])
        place, size = place * len(levels) + found, size * len(levels)
        if (found < 0).any() or size > MOST_DECLARED:
            return None
    # Where few of the combinations occur, their places would bring dashes and repeated colours.
    sparse = groups.shape[1] > 1 and size > max(len(COLORS), 2 * len(groups))
    return None if sparse or len(set(place)) < len(place) else place.tolist()


def _short(value: Any) -> str:
    return f"{value:.10g}" if isinstance(value, float) else str(value)


def group_index(groups: pd.DataFrame) -> pd.Index:
    """The groups as the index of a table."""
    if groups.shape[1] > 1:
        return pd.MultiIndex.from_frame(groups)
    return pd.Index(groups.iloc[:, 0]) if groups.shape[1] else pd.RangeIndex(len(groups))


def find_group(groups: pd.DataFrame, level: Any, option: str = "reference") -> int:
    """The position of a level: a value, a tuple of them or a dict by column. None is the first."""
    if level is None:
        return 0
    if isinstance(level, Mapping) and set(level) == set(groups):
        level = tuple(level[name] for name in groups)
    if isinstance(level, list | tuple):
        level = tuple(level) if len(level) != 1 else level[0]
    levels = list(group_index(groups))
    if not isinstance(level, np.ndarray) and level in levels:
        return levels.index(level)
    raise SurvformError(
        f"{option}={level!r} is not one of the groups, which are {listed(levels)}."
        f"{suggestion(level, levels)}"
    )


def by_level(values: Any, levels: pd.DataFrame, option: str, whole: bool = False) -> FloatArray:
    """A number for each row of `levels`, from a list in their order or a mapping by level.

    If the numbers are parts of a `whole`, none of them may be passed over.
    """
    keys = list(group_index(levels))
    if isinstance(values, pd.Series) and not isinstance(values.index, pd.RangeIndex):
        values = values.to_dict()
    given = values.items() if whole and isinstance(values, Mapping) else ()
    if unknown := [key for key, value in given if value and key not in keys]:
        raise SurvformError(
            f"{option} has {listed(unknown)}, which the table lacks: its levels are "
            f"{listed(keys, 10)}. To do without that part of the standard, give it the weight 0."
        )
    found = np.asarray(
        [values.get(k, np.nan) for k in keys] if isinstance(values, Mapping) else values
    )
    if found.shape != (len(keys),) or found.dtype.kind not in "iuf" or not np.isfinite(found).all():
        raise SurvformError(
            f"{option} must give a number for each of the {len(keys)} groups, {listed(keys)}, but is "
            f"{values!r:.200}."
        )
    return found.astype(float)
