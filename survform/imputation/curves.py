"""The imputations' standardized curves, as one set of curves."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from survform.core.arrays import FloatArray, IntArray
from survform.core.saving import saved
from survform.curves.results import Curves
from survform.curves.shapes import Smooth
from survform.curves.uncertainty import CurveErrors


@saved
@dataclass(frozen=True)
class PooledCurves(CurveErrors):
    """Rubin's rules on the scale of survival, so risk differences and areas are pooled by them too."""

    parts: Sequence[Curves]

    def _each(self, name: str, group: Any, time: FloatArray) -> FloatArray:
        group = np.broadcast_to(group, time.shape)
        return np.array([part.record.shape.values(group, time)[name] for part in self.parts])

    def _total(self, within: Any, a: FloatArray, b: FloatArray) -> Any:
        between = ((a - a.mean(0)) * (b - b.mean(0))).sum(0) / (len(a) - 1)
        return np.mean(within, axis=0) + (1 + 1 / len(a)) * between

    def values(self, group: IntArray, time: FloatArray) -> dict[str, FloatArray]:
        """The estimates for pairs of a curve and a time."""
        survival, se = (self._each(name, group, time) for name in ("survival", "se"))
        return {"survival": survival.mean(0), "se": np.sqrt(self._total(se**2, survival, survival))}

    def covariance(self, first: int, second: int, times: FloatArray) -> FloatArray:
        within = [part.record.errors.covariance(first, second, times) for part in self.parts]
        return self._total(within, *(self._each("survival", k, times) for k in (first, second)))

    def sum_covariance(
        self, first: int, second: int, times: FloatArray, weights: FloatArray
    ) -> float:
        within = [p.record.errors.sum_covariance(first, second, times, weights) for p in self.parts]
        sums = (self._each("survival", k, times) @ weights for k in (first, second))
        return float(self._total(within, *sums))


def pooled_curves(parts: Sequence[Curves], title: str) -> Curves:
    """The mean of like curves, for as long as all of them are known."""
    pooled, records = PooledCurves(parts), [part.record for part in parts]
    first, end = records[0], np.min([record.shape.end for record in records], axis=0)
    listed = np.hstack([(record.steps.group, record.steps.time) for record in records])
    group, time = np.unique(listed[:, listed[1] <= end[listed[0].astype(np.intp)]], axis=1)
    table = {"group": group.astype(np.intp), "time": time}
    smooth = isinstance(first.shape, Smooth)
    return Curves(
        table if smooth else table | pooled.values(table["group"], time),
        first.groups,
        function=pooled.values if smooth else None,
        errors=pooled,
        start=first.shape.start,
        end=end,
        conf_type=first.conf_type,
        alpha=first.alpha,
        title=title,
        notes=[*first.notes, f"Pooled over {len(parts)} imputations by Rubin's rules."],
        label=first.label,
        time_label=first.time_label,
        df_design=first.df_design,
    )
