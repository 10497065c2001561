"""Curves as the rest of the package sees them: what is drawn, and what other estimators build on."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from survform.core.arrays import FloatArray, IntArray
from survform.core.display import critical_value
from survform.core.errors import SurvformError, check_option
from survform.curves.bands import BAND_METHODS, BandMethod, band_margins
from survform.curves.confidence_intervals import ConfType, probability_limits
from survform.curves.shapes import Shape, Values
from survform.curves.steps import Steps, as_times
from survform.curves.uncertainty import CurveErrors


class CurveRecord(NamedTuple):
    """The parts of `Curves`, which are the curves' own: read them, and do not change them."""

    steps: Steps
    shape: Shape
    errors: CurveErrors
    groups: pd.DataFrame
    label: str
    time_label: str
    notes: list[str]
    conf_type: ConfType
    alpha: float
    bounded: bool = True
    df_design: int | None = None

    def limits(self, values: Values) -> tuple[FloatArray, FloatArray]:
        """The pointwise confidence interval of a `survival` with its `se`."""
        margin = critical_value(self.alpha, self.df_design) * values["se"]
        return probability_limits(values["survival"], margin, self.conf_type, self.bounded)

    def band(
        self, method: BandMethod, start: float | None = None, end: float | None = None
    ) -> tuple[IntArray, FloatArray, FloatArray]:
        """The rows that a band covers, and its limits there."""
        check_option("method", method, BAND_METHODS)
        steps, sizes = self.steps, self.errors.band_sizes()
        first = -np.inf if start is None else as_times(start, "start")[0]
        last = np.inf if end is None else as_times(end, "end")[0]
        if first > last:
            raise SurvformError(f"start={start!r} must not be after end={end!r}.")
        inside = (steps.time >= first) & (steps.time <= last)
        rows = np.flatnonzero(inside & (steps["events"] > 0) & (steps["survival"] > 0))
        survival, se, group = steps["survival"][rows], steps["se"][rows], steps.group[rows]
        margin = np.empty(len(rows))
        for g in np.unique(group):
            own = group == g
            margin[own] = band_margins(survival[own], se[own], sizes[g], method, self.alpha)
        return rows, *probability_limits(survival, margin, self.conf_type)
