"""What a GSK model predicts, for its own groups or for others."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from survform.core.arrays import FloatArray
from survform.core.errors import SurvformError, check_option, listed, warn
from survform.core.linalg import inverse, row_variances
from survform.core.saving import saved
from survform.formula.input.source import Source
from survform.inference.prediction import Prediction, checked_times, linear_part, new_rows
from survform.lifetables.gsk.cell_design import TIME, response_uses_time, uses_time
from survform.lifetables.gsk.record import GSKFit
from survform.lifetables.gsk.scales import SCALES
from survform.lifetables.gsk.survival_rates import SurvivalRates, as_index


@saved
@dataclass(frozen=True, repr=False, kw_only=True)
class SurvivalPrediction(Prediction):
    """Survival, whose confidence intervals are carried back from the linear predictor's."""

    _linear: Prediction
    _model_scale: str

    def with_df(self, df_design: int | None) -> Self:
        return replace(self, _linear=self._linear.with_df(df_design))

    @classmethod
    def of(cls, linear: Prediction, name: str) -> "SurvivalPrediction":
        """From the prediction on the named scale."""
        scale = SCALES[name]
        with np.errstate(over="ignore"):
            values = scale.survival(linear.record.values)
            errors = np.abs(scale.survival_slope(linear.record.values)) * np.asarray(
                linear.record.errors
            )
        return cls(
            values,
            errors,
            linear.record.rows,
            linear.record.columns,
            _linear=linear,
            _model_scale=name,
        )

    @property
    def impossible(self) -> Any:
        """Where the prediction is not a probability."""
        return np.abs(self._values - 0.5) > 0.5 + 1e-9

    def conf_int(self, alpha: float = 0.05) -> FloatArray:
        """The lower and upper confidence limits, along a last axis of length 2."""
        with np.errstate(over="ignore"):
            limits = np.sort(SCALES[self._model_scale].survival(self._linear.conf_int(alpha)))
        return np.where(self.impossible[..., None], limits, np.clip(limits, 0, 1))


def fitted(fit: GSKFit) -> Prediction:
    """The fitted value of each function, on the scale of the model."""
    model = fit.model
    centred = model.matrix @ model.basis
    se = np.sqrt(row_variances(centred, inverse(fit.information)))
    return Prediction(centred @ fit.z + model.offset, se, model.responses.index)


def predict(fit: GSKFit, newdata: Any, which: str, times: Any) -> Prediction:
    """The linear predictor, or the survival that it stands for."""
    responses = fit.model.responses
    check_option("which", which, ("linear", "survival") if responses.scale else ("linear",))
    if newdata is None and times is None:
        linear = fitted(fit)
    elif isinstance(responses, SurvivalRates):
        linear = _at_times(fit, responses, newdata, times)
    elif times is None:
        linear = _for_rows(fit, newdata)
    else:
        raise SurvformError("times= applies only to a model from gsk(), which knows its times.")
    if which == "linear":
        return linear
    survival = SurvivalPrediction.of(linear, str(responses.scale))
    if survival.impossible.any():
        warn('Some predicted survival lies outside 0 to 1; scale="logit" or "cloglog" prevents it.')
    return survival


def check_modelled(fit: GSKFit, times: FloatArray) -> None:
    """Refuse times of which a formula without `t` says nothing."""
    responses = fit.model.responses
    if not isinstance(responses, SurvivalRates):
        raise SurvformError("time= applies only to a model from gsk(), which knows its times.")
    at = responses.settings.at
    known = np.isclose(times[:, None], at, rtol=0, atol=responses.tolerance).any(axis=1)
    if not uses_time(fit.design) and not known.all():
        raise SurvformError(
            f"The model is for survival at {listed(at)}, and says nothing of {times[~known][0]:g}. "
            "Fit it at that time, or at several with t in the formula."
        )


def _for_rows(fit: GSKFit, newdata: Any) -> Prediction:
    sample = new_rows(fit, newdata)
    value, se = linear_part(fit, sample, errors=True)
    return Prediction(sample.with_gaps(value), sample.with_gaps(np.asarray(se)), sample.index)


def _at_times(fit: GSKFit, rates: SurvivalRates, newdata: Any, times: Any) -> Prediction:
    design, at = fit.design, rates.settings.at
    if newdata is None:
        rows = fit.model.sample.data().iloc[:: len(at)].set_axis(as_index(rates.tally.levels))
    else:
        rows = Source(newdata, "Prediction").frame()
    if times is None:
        if TIME in rows and uses_time(design) and not response_uses_time(design):
            return _for_rows(fit, rows)
        times = at[0] if rates.settings.single else at
    moments, columns = checked_times(times, len(rows))
    check_modelled(fit, moments)
    pairs = rows.filter(design.columns).iloc[np.arange(len(rows)).repeat(len(moments))]
    long = _for_rows(fit, pairs.assign(**{TIME: np.tile(moments, len(rows))}))
    shape = (len(rows),) if columns is None else (len(rows), len(moments))
    return Prediction(
        long.record.values.reshape(shape),
        np.reshape(long.se.to_numpy(), shape),
        rows.index,
        columns,
    )


def with_time(frame: pd.DataFrame, time: FloatArray) -> pd.DataFrame:
    """A setting of `contrast` at the given times."""
    if TIME in frame:
        raise SurvformError("Give the time once: as time=, or as t in the settings.")
    return frame.assign(**{TIME: time})
