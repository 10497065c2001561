"""Predictions with their standard errors, and the linear predictor that every model has."""

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, Self, TypeVar

import numpy as np
import pandas as pd
from scipy import special

from survform.core.arrays import FloatArray, as_floats
from survform.core.display import Displayed, Section, critical_value
from survform.core.errors import SurvformError, check_size
from survform.core.labels import LabelMap, label_of, labelled, level_label
from survform.core.linalg import row_variances
from survform.core.saving import saved
from survform.formula.arrays import named_columns
from survform.formula.prepare import apply_design
from survform.formula.sample.sample import Sample
from survform.inference.record import Fit
from survform.plots.curves import MOST_IN_LEGEND, draw_curves
from survform.plots.forest import forest

if TYPE_CHECKING:
    from matplotlib.axes import Axes

TITLES = {
    "linear": "Linear predictor",
    "risk": "exp(linear predictor)",
    "survival": "Survival probability",
    "cumhaz": "Cumulative hazard",
    "incidence": "Cumulative incidence",
    "rmst": "Restricted mean survival time",
}


class PredictionRecord(NamedTuple):
    """The bare arrays of a `Prediction`, in the order of its constructor."""

    values: FloatArray
    errors: FloatArray | None
    rows: pd.Index
    columns: pd.Index | None


@saved
@dataclass(frozen=True, repr=False)
class Prediction(Displayed):
    """Predicted values with standard errors and confidence intervals, from `get_prediction`.

    Examples
    --------
    >>> import survform as sf
    >>> fit = sf.coxph("Surv(days, dc != 2) ~ age", sf.datasets.load("melanoma")).fit()
    >>> list(fit.get_prediction({"age": [50, 60]}).summary_frame())
    ['predicted', 'se', 'lower', 'upper']
    """

    _values: FloatArray  # (rows,), or (rows, len(_columns))
    _errors: FloatArray | None
    _index: pd.Index
    _columns: pd.Index | None = None  # named "time", or as whatever else varies
    # The scale on which the intervals are symmetric; "probability" is the log, cut off at 1.
    _scale: Literal["identity", "log", "probability", "logit"] = "identity"
    _df_design: int | None = field(default=None, kw_only=True)
    _title: str = field(default="Predicted value", kw_only=True)
    _varying: dict[str, list[Any]] | None = field(default=None, kw_only=True)  # names the rows

    @property
    def record(self) -> PredictionRecord:
        """The bare arrays, for authors of models."""
        return PredictionRecord(self._values, self._errors, self._index, self._columns)

    def with_df(self, df_design: int | None) -> Self:
        """The same, with confidence intervals by Student's t on a survey's degrees of freedom."""
        return replace(self, _df_design=df_design)

    def _labelled(self, values: Any) -> Any:
        if self._columns is None:
            return pd.Series(values, self._index)
        return pd.DataFrame(values, self._index, self._columns, copy=False)

    @property
    def predicted(self) -> Any:
        """The predictions, as `predict` gives them."""
        return self._labelled(self._values)

    @property
    def se(self) -> Any:
        """The standard errors of the predictions."""
        return self._labelled(self._errors)

    def conf_int(self, alpha: float = 0.05) -> FloatArray:
        """Compute the confidence intervals of the predictions.

        Parameters
        ----------
        alpha : float
            The confidence intervals have the level 1 - alpha.

        Returns
        -------
        array
            Shaped as `predicted`, with a last axis that holds the lower and the upper limit.

        Examples
        --------
        >>> import survform as sf
        >>> fit = sf.coxph("Surv(days, dc != 2) ~ sex + age", sf.datasets.load("melanoma")).fit()
        >>> fit.get_prediction({"sex": 2, "age": 60}, "survival", 1826).conf_int().round(2).tolist()
        [[0.52, 0.73]]
        """
        assert self._errors is not None
        value = self._values[..., None]
        margin = critical_value(alpha, self._df_design) * self._errors[..., None] * [-1, 1]
        with np.errstate(all="ignore"):
            if self._scale == "identity":
                return value + margin
            if self._scale == "logit":
                limits = special.expit(special.logit(value) + margin / (value * (1 - value)))
            else:
                limits = value * np.exp(margin / value)
        limits = np.where(margin == 0, value, limits)
        return np.minimum(limits, 1) if self._scale == "probability" else limits

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Tabulate the predictions, with their standard errors and confidence intervals.

        Parameters
        ----------
        alpha : float
            The confidence intervals have the level 1 - alpha.

        Returns
        -------
        DataFrame
            `predicted, se, lower, upper`. With several times there is a column `time`, and a row
            for each.

        Examples
        --------
        >>> import survform as sf
        >>> fit = sf.coxph("Surv(days, dc != 2) ~ sex + age", sf.datasets.load("melanoma")).fit()
        >>> fit.get_prediction({"sex": 2, "age": 60}, "survival", 1826).summary_frame().round(2)
           predicted    se  lower  upper
        0       0.62  0.05   0.52   0.73
        """
        lower, upper = self.conf_int(alpha).reshape(-1, 2).T
        table = {
            "predicted": self._values.ravel(),
            "se": np.ravel(self.se),
            "lower": lower,
            "upper": upper,
        }
        if self._columns is None:
            return pd.DataFrame(table, self._index)
        varying = {self._columns.name: np.tile(self._columns, len(self._index))}
        return pd.DataFrame(varying | table, self._index.repeat(len(self._columns)))

    def plot(
        self, ax: "Axes | None" = None, *, alpha: float = 0.05, labels: LabelMap = None
    ) -> "Axes":
        """Draw the predictions for up to 24 rows, with their confidence intervals.

        With several times or quantiles each row is a line through its predictions, and otherwise
        it is a point. Rows are named by the index of the new data; where that is only numbers, by
        the one or two covariates in which they differ.

        Parameters
        ----------
        ax : Axes, optional
            The axes to draw on. By default a new figure is made.
        alpha : float
            The confidence intervals have the level 1 - alpha.
        labels : dict, optional
            Words for the axes and the rows, as in {"predicted": "Hazard", "time": "Years"}.

        Returns
        -------
        Axes

        Examples
        --------
        >>> import survform as sf
        >>> fit = sf.survreg("Surv(days, dc != 2) ~ age", sf.datasets.load("melanoma")).fit()
        >>> hazards = fit.get_prediction({"age": [40, 70]}, "hazard", range(100, 4000, 100))
        >>> hazards.plot(labels={"predicted": "Deaths per day"}).get_ylabel()
        'Deaths per day'
        """
        if not 0 < len(self._index) <= MOST_IN_LEGEND:
            raise SurvformError(
                f"plot() draws the predictions for 1 to {MOST_IN_LEGEND} rows, and there are "
                f"{len(self._index):,}. Give get_prediction() new data with a few chosen rows."
            )
        table = self.summary_frame(alpha).reset_index(drop=True)
        values = [
            [f"{labelled(name, labels)}={level_label(name, value, labels)}" for value in column]
            for name, column in (self._varying or {}).items()
        ] or [[f"Row {row}" for row in self._index]]
        names = [
            label_of(row, labels, ", ".join(words) if pd.api.types.is_integer(row) else None)
            for row, *words in zip(self._index, *values, strict=True)
        ]
        title = label_of("predicted", labels, self._title)
        if self._columns is None or len(self._columns) == 1:
            rows = table.assign(ratio=table["predicted"], term=names, level="", reference=False)
            return forest(rows, xlabel=title, alpha=alpha, ax=ax, log=False, null=False)
        along = self._columns.name
        lines = table.rename(columns={along: "time", "predicted": "estimate"})
        lines = lines.assign(line=lines.index // len(self._columns)).sort_values("time")
        xlabel = label_of(along, labels, "Time" if along == "time" else None)
        return draw_curves(
            lines, names, xlabel=xlabel, ylabel=title, steps=False, scale="free", ax=ax
        )

    def _sections(self) -> list[Section]:
        return ["Predictions with 95% confidence intervals", self.summary_frame()]


def as_survival(cumhaz: Prediction, failure: bool = False) -> Prediction:
    """From cumulative hazards, the chance of surviving, or with `failure` of not doing so."""
    values, se, rows, columns = cumhaz.record
    survival = np.exp(-values)
    if se is not None:
        with np.errstate(invalid="ignore"):
            se = np.where(survival == 0, 0, se * survival)
    return Prediction(
        0 - np.expm1(-values) if failure else survival, se, rows, columns, "probability"
    )


def checked_times(times: Any, width: int) -> tuple[FloatArray, pd.Index | None]:
    """The times as an array, and as the columns of a prediction; None for a single time.

    The prediction will hold `width` numbers for each.
    """
    try:
        if pd.Series(times).dtype.kind in "Mmb":
            raise TypeError
        values = np.atleast_1d(as_floats(times))
    except (TypeError, ValueError):
        values = np.array([np.nan])
    if values.ndim != 1 or not len(values) or np.isnan(values).any():
        raise SurvformError(
            f"times= must be numbers on the analysis time scale, not {times!r:.80}."
        )
    what = f"A prediction at {len(values):,} times"
    check_size(width * len(values), what, "Give fewer times=, or predict some rows at a time.")
    return values, pd.Index(values, name="time") if np.ndim(times) else None


def new_rows(fit: Fit, newdata: Any, **options: Any) -> Sample:
    """The rows to predict for, by `apply_design`; the fitted input rows if `newdata` is None."""
    if newdata is None:
        newdata = fit.model.sample.data()
    elif isinstance(newdata, np.ndarray | list):
        newdata = named_columns(newdata)
    return apply_design(fit.design, newdata, **options)


def linear_part(fit: Fit, sample: Sample, errors: bool) -> tuple[FloatArray, FloatArray | None]:
    """x'b plus the offset for each row of a sample, and its standard error if wanted."""
    position = {name: k for k, name in enumerate(fit.names)}
    at = [position[name] for name in sample.design.coding.names]
    value = sample.exog @ fit.params[at] + (0 if sample.offset is None else sample.offset)
    return value, np.sqrt(row_variances(sample.exog, fit.cov[np.ix_(at, at)])) if errors else None


def linear(fit: Fit, newdata: Any, which: str, times: Any, errors: bool) -> Prediction:
    """The linear predictor or its exponential. Fitted rows that were cut give one an episode."""
    columns = None
    if newdata is None and times is None:
        sample = fit.model.sample
        (value, se), index = linear_part(fit, sample, errors), sample.labels()
    else:
        moments: Any = [None]
        if times is not None:
            moments, columns = checked_times(times, 1)
        found = []
        for time in moments:
            sample = new_rows(fit, newdata, time=time)
            check_size(
                len(sample) * len(moments) * (14 if errors else 4),
                "This prediction",
                "Give fewer times=.",
            )
            found.append(
                [v if v is None else sample.with_gaps(v) for v in linear_part(fit, sample, errors)]
            )
        value, se = (
            v[0] if columns is None or v[0] is None else np.column_stack(v)
            for v in zip(*found, strict=True)
        )
        index = sample.index
    if which == "linear":
        return Prediction(value, se, index, columns)
    with np.errstate(over="ignore", invalid="ignore"):
        risk = np.exp(value)
        return Prediction(risk, None if se is None else risk * se, index, columns, "log")


Found = TypeVar("Found", bound=Prediction)


def titled(found: Found, fit: Fit, newdata: Any, which: str) -> Found:
    """A prediction with the words for its plot."""
    size, varying = len(found._index), {}
    if size <= MOST_IN_LEGEND and isinstance(newdata, dict | pd.DataFrame):
        given = [c for c in newdata if c in fit.design.columns]
        rows = pd.DataFrame({c: [*newdata[c]] for c in given if np.shape(newdata[c]) == (size,)})
        rows = rows.loc[:, rows.nunique(dropna=False) > 1]
        if rows.shape[1] <= 2 and not rows.duplicated().any():
            varying = rows.to_dict("list")
    return replace(found, _title=TITLES.get(which, which.capitalize()), _varying=varying)
