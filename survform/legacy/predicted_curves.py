"""A model's curves in format 1, when each kind of model had its own classes for them.

The classes here only receive a file's fields. `rebuilt` turns them into those of `prediction`.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from survform.core.arrays import FloatArray
from survform.core.saving import saved, saved_as
from survform.curves.results import Curves
from survform.curves.shapes import Smooth
from survform.curves.uncertainty import CurveErrors
from survform.legacy.migrating import Fields, migration
from survform.prediction import averages, individual
from survform.prediction.hazard import FOREVER
from survform.prediction.smooth import Predictor, SmoothSubjects, constant_rate
from survform.prediction.standardized import Standardized
from survform.prediction.stepped import BaselineSubjects, JumpSubjects


class Shell:
    """Files also hold some methods of these classes, by name."""

    def __getattr__(self, name: str) -> Any:
        if name in ("gradient", "values", "survival"):
            return self  # stands for the method: all that is wanted of it is whose it is
        raise AttributeError(name)


SHELLS: dict[str, Any] = {
    tag: saved(type(tag, (Shell,), {}))
    for tag in (
        *("Pieces", "SubjectErrors", "AverageErrors"),
        *("ParametricSubjects", "SubjectCurves", "MeanCurves"),
        *("WithErrors", "Hazards", "Averages", "Stepped", "Interpolated"),
    )
}


@saved_as("Average")
class OldAverage(NamedTuple):
    """A mean curve, and minus its derivatives."""

    survival: FloatArray
    loading: FloatArray
    gradient: FloatArray


@saved
@dataclass(frozen=True)
class AtOneTime(CurveErrors):
    """Case-cohort curves, whose errors were known at each time but not from one time to another."""

    errors: CurveErrors

    def covariance(self, first: int, second: int, times: FloatArray) -> FloatArray:
        return self.errors.covariance(first, second, times)


@migration(Curves)
def curves_of_the_prediction_layer(fields: Fields) -> None:
    """The table stays as it is; the errors, and a smooth curve's function, are made anew."""
    shape, errors = fields["_shape"], fields["_errors"]
    if isinstance(errors, AtOneTime) and isinstance(errors.errors, Shell):
        fields["_errors"] = AtOneTime(rebuilt(errors.errors, shape.end))
    old = errors if isinstance(errors, Shell) else vars(errors).get("gradient")
    if isinstance(old, Shell):
        fields["_errors"] = new = rebuilt(old, shape.end)
        if isinstance(shape, Smooth):
            fields["_shape"] = replace(shape, function=new.values)


def rebuilt(old: Any, end: FloatArray) -> Any:
    """Today's form of the curves that end at `end`."""
    if type(old) is SHELLS["WithErrors"]:
        rates = old.survival
        return (_of_rates if type(rates) is SHELLS["Hazards"] else _mean_of_rates)(
            rates, old.cov, end
        )
    if type(old) is SHELLS["SubjectErrors"]:
        own = {k: v[old.pieces.first < old.pieces.stop] for k, v in vars(old.pieces).items()}
        del own["stratum"]
        subjects = BaselineSubjects(end=end, cov=old.cov, baseline=old.baseline, **own)
        return individual.SubjectCurves(subjects)
    if type(old) is SHELLS["AverageErrors"]:
        curves = [averages.Average(c.survival, -c.gradient, c.loading) for c in old.curves]
        return _stepped(old.times, curves, old.variance, old.cov)
    if type(old) is SHELLS["MeanCurves"]:
        return Standardized(averages.SmoothMeans(old.panels, old.cov))
    was, n = old.subjects, len(old.subjects.subject)
    entry = np.maximum(np.zeros(n) if was.entry is None else was.entry, was.start)
    exit = (
        np.full(n, np.inf) if was.exit is None else np.where(was.exit < FOREVER, was.exit, np.inf)
    )
    live = np.flatnonzero(entry < exit)
    predictors = was.layout.with_matrices(was.params, was.covariates.take(live))
    rest = was.layout.family.cumhaz, predictors, entry[live], exit[live]
    return individual.SubjectCurves(SmoothSubjects(was.subject[live], end, old.cov, *rest))


def _stepped(times: FloatArray, curves: Any, variance: FloatArray, cov: FloatArray) -> Standardized:
    levels, place = (
        np.array([curve.survival for curve in curves]),
        np.arange(len(times), dtype=float),
    )
    return Standardized(averages.SteppedMeans(times, levels, place, curves, variance, cov))


def _of_rates(old: Any, cov: FloatArray, end: FloatArray) -> individual.SubjectCurves:
    if old.jumps:
        return individual.SubjectCurves(JumpSubjects(old.subject, end, cov, old.exit, old.gain))
    gain, slopes = old.gain[:, 0], old.gain[:, 1:]
    log_rate = Predictor(np.log(gain / (old.exit - old.entry)), slopes / gain[:, None], slice(None))
    own = constant_rate, [log_rate], old.entry, old.exit
    return individual.SubjectCurves(SmoothSubjects(old.subject, end, cov, *own))


def _mean_of_rates(old: Any, cov: FloatArray, end: FloatArray) -> Standardized:
    if type(old.curves[0]) is SHELLS["Interpolated"]:
        panels = [averages.Panels(c.edges[:-1], c.edges[1:], c.series) for c in old.curves]
        return Standardized(averages.SmoothMeans(panels, cov, log_time=False))
    times = np.unique(np.concatenate([curve.times for curve in old.curves]))
    none = np.zeros((0, len(times)))
    rows = (vars(c)["values"][np.searchsorted(c.times, times, "right")] for c in old.curves)
    return _stepped(times, [averages.Average(v[:, 0], v[:, 1:], none) for v in rows], none, cov)
