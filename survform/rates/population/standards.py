"""The International Cancer Survival Standards (Corazziari, Quinn and Capocaccia, 2004)."""

import numpy as np
import pandas as pd

from survform.core.arrays import FloatArray, IntArray
from survform.core.errors import SurvformError, check_option, warn

# The age at which each band begins, and its percentage of the standard.
STANDARDS: dict[str, dict[int, float]] = {
    "icss1": {15: 7, 45: 12, 55: 23, 65: 29, 75: 29},
    "icss2": {15: 28, 45: 17, 55: 21, 65: 20, 75: 14},
    "icss3": {15: 60, 45: 10, 55: 10, 65: 10, 75: 10},
    "icss1-prostate": {15: 19, 55: 23, 65: 29, 75: 23.478, 85: 5.522},
}


def standard_weights(name: str, over: str, level: IntArray, age: FloatArray | None) -> FloatArray:
    """The weight of each level of `over`, which is known by its patients' ages and not by its name."""
    check_option("weights", name.lower(), STANDARDS)
    limits, weights = np.array(list(STANDARDS[name.lower()].items()), dtype=float).T
    if age is None:
        raise SurvformError(
            f"weights={name!r} needs the ages at diagnosis, but the rate table has not exactly one "
            "clock that is no calendar. Give a weight for each level in a dict."
        )
    band = np.searchsorted(limits[1:], pd.Series(age).groupby(level).median(), "right")
    remedy = f"pd.cut(age, {[*map(int, limits), 200]}, right=False)"
    if sorted(band) != list(range(len(limits))):
        raise SurvformError(
            f"weights={name!r} needs one level for each of its five bands of age at diagnosis, but "
            f"the {len(band)} levels of {over} are not those. Make them with {remedy}, or give a "
            "weight for each level in a dict."
        )
    # A year's slack, as ages are completed years to some and exact to others.
    own = band[level]
    if outside := np.sum((age < limits[own] - 1) | (age > np.append(limits[1:], np.inf)[own] + 1)):
        warn(
            f"In {outside:,} rows the age at diagnosis is outside the band of {name} that their "
            f"level of {over} stands for. Make the levels with {remedy}."
        )
    return weights[band]
