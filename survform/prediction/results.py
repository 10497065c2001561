"""The results of any model that has a cumulative hazard: its predictions, curves and averages."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, ClassVar, Literal, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from survform.core.arrays import FloatArray
from survform.core.errors import SurvformError, called_function, check_option, listed, warn
from survform.core.labels import LabelMap
from survform.core.linalg import inverse
from survform.core.saving import saved
from survform.curves.confidence_intervals import CONF_TYPES, ConfType
from survform.curves.reading import time_label
from survform.curves.results import Curves
from survform.curves.steps import as_times
from survform.formula.arguments import Columns, Data, PerRow
from survform.formula.arrays import named_columns
from survform.formula.input.groups import with_levels
from survform.formula.input.source import Source
from survform.formula.sample.partitioned import PartitionedSample, keeping
from survform.formula.sample.sample import Sample
from survform.inference.prediction import Prediction, as_survival, checked_times, titled
from survform.inference.variance import Influence
from survform.metrics.results import ValidatingResults
from survform.prediction import individual
from survform.prediction.cohort import Cohort, Part
from survform.prediction.hazard import Hazard
from survform.prediction.paths import Paths, Spans
from survform.prediction.population import Population, model_inputs, read_settings
from survform.prediction.residual_plots import plot_residuals
from survform.prediction.smooth import SmoothHazard, linear_predictors
from survform.prediction.standardized import mean_curves

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Target = Literal["population", "sample"]


class Query(NamedTuple):
    """The arguments of `predict`, and whether standard errors are wanted."""

    newdata: Any
    which: str
    times: Any
    q: Any
    start_time: Any
    errors: bool


@saved
class PredictingResults(ValidatingResults):
    """A fit that predicts survival. All of it follows from `_hazard`.

    By default that is the model's `cumhaz(time, linear, ...)`: the cumulative hazard, written with
    numpy's functions, of x'b and of each parameter that follows the design's columns.

    Examples
    --------
    >>> import survform as sf
    >>> fit = sf.survreg("Surv(days, dc != 2) ~ C(sex)", sf.datasets.load("melanoma")).fit()
    >>> fit.predict({"sex": [1, 2]}, "survival", times=1826).round(2).tolist()
    [0.8, 0.65]
    """

    # What `predict` gives besides, through `_own_prediction`.
    _own_quantities: ClassVar[tuple[str, ...]] = ()

    # What a model's results may replace.

    def _hazard(self, errors: bool = True, method: str | None = None) -> Hazard:
        """The fitted hazard. Without `errors`, its covariance may be left unfinished."""
        check_option("method", method, [None])
        predictors = partial(linear_predictors, self.record.params)
        span = 0.0, self._extent[1], np.inf
        return SmoothHazard(
            self.model.design, self.record.cov, *span, self.model.cumhaz, predictors
        )

    @cached_property
    def _extent(self) -> tuple[float, float]:
        """The first entry and the last exit."""
        return self.model.sample.sum(_extent, combine=_widest)

    def _own_prediction(self, query: Query) -> Prediction:
        raise SurvformError(f'which="{query.which}" is not available.')

    def _new_rows(self, newdata: Any, every_stratum: bool = False) -> Any:
        """The rows to predict for, by default the fit's; with `every_stratum` they need no strata."""
        if newdata is None:
            return self.model.sample.data()
        return named_columns(newdata) if isinstance(newdata, np.ndarray | list) else newdata

    def _inputs(self, hazard: Hazard) -> list[str]:
        """The columns and time terms that tell subjects apart."""
        return model_inputs(hazard.design)

    def _population(self) -> Population:
        """The fit's own subjects."""
        return Population.of_sample(self.model.rows)

    def _influence(self) -> Influence:
        """Each row's influence on the parameters of `_hazard`."""
        scores = self.model.scores(self.record.z)
        bread = inverse(self.record.information) @ self.model.basis.T
        return lambda sample: scores(sample) @ bread

    def _sampling(
        self, population: Population, influence: FloatArray
    ) -> tuple[FloatArray, FloatArray | None]:
        """From the subjects' influences on some means: their covariance, and the parameters' with it.

        If the model is right and the sample a simple one, the two are uncorrelated.
        """
        if population.rows_in_fit is None:
            return population.variance.covariance(influence), None
        own = population.by_row(influence, len(self.model.sample))
        return self._sampling_of_rows(lambda _: own, own.shape[1])

    def _sampling_of_rows(
        self, own: Influence, size: int, n_params: int = 0
    ) -> tuple[FloatArray, FloatArray | None]:
        """The same from the influences of the fit's rows. Dask must be told the number of parameters."""
        model = self.model
        if not model.robust:
            return model.variance(counts=True).over(model.sample, own, size), None
        theirs = self._influence()
        cov = model.variance().over(
            model.sample, lambda rows: np.hstack([own(rows), theirs(rows)]), size + n_params
        )
        return cov[:size, :size], cov[size:, :size]

    def _cohort_sampling(
        self, cohort: Cohort, influence: Callable[[Part], FloatArray], size: int
    ) -> tuple[FloatArray, FloatArray | None]:
        if cohort.sample is None:
            return self._sampling(cohort.part.population, influence(cohort.part))
        return self._sampling_of_rows(cohort.by_row(influence, size), size, len(cohort.hazard.cov))

    def _curve_text(self) -> dict[str, Any]:
        """What the model adds to its curves' `notes`, and any `label`."""
        return {"notes": []}

    def _keep(self) -> None:
        super()._keep()
        with suppress(SurvformError):  # a fit that allows no curves
            self._hazard()

    # What follows from those.

    def predict(
        self,
        newdata: Columns | None = None,
        which: str = "linear",
        times: ArrayLike | None = None,
        *,
        q: ArrayLike | None = None,
        start_time: ArrayLike | None = None,
    ) -> pd.Series | pd.DataFrame:
        """Predict for new rows, or for the fitted ones.

        Parameters
        ----------
        newdata : DataFrame or dict, optional
            A row with a missing value gets NaN.
        which : str
            "survival" or "cumhaz", at `times`; "quantile"; "linear", which is x'b plus any offset,
            not centred; or "risk", its exponential. The class's docstring lists any others.
        times : float or list, optional
            The times at which to predict, for a quantity that depends on time.
        q : float or list, optional
            For "quantile", the share who have had the event; by default 0.5, for the median.
        start_time : float or array, optional
            Predict for those who reach this time: one for all rows, or one for each. `times` and
            quantiles stay on the original scale of time.

        Returns
        -------
        Series or DataFrame
            With the rows' labels; a list of times or shares gives a column for each.

        Examples
        --------
        >>> import survform as sf
        >>> fit = sf.coxph("Surv(days, dc != 2) ~ C(sex)", sf.datasets.load("melanoma")).fit()
        >>> fit.predict({"sex": [1, 2]}, "quantile", q=0.25).tolist()
        [2108.0, 1075.0]
        """
        return self._answer(Query(newdata, which, times, q, start_time, False)).predicted

    def get_prediction(
        self,
        newdata: Columns | None = None,
        which: str = "linear",
        times: ArrayLike | None = None,
        *,
        q: ArrayLike | None = None,
        start_time: ArrayLike | None = None,
    ) -> Prediction:
        """Predict as `predict` does, with standard errors and confidence intervals.

        Parameters
        ----------
        newdata, which, times, q, start_time
            As in `predict`.

        Returns
        -------
        Prediction
            With `summary_frame()` and `plot()`.

        Examples
        --------
        >>> import survform as sf
        >>> fit = sf.survreg("Surv(days, dc != 2) ~ C(sex)", sf.datasets.load("melanoma")).fit()
        >>> list(fit.get_prediction({"sex": 2}, "quantile", q=[0.1, 0.25]).summary_frame())
        ['q', 'predicted', 'se', 'lower', 'upper']
        """
        found = self._answer(Query(newdata, which, times, q, start_time, True))
        return titled(found.with_df(self.df_design), self.record, newdata, which)

    def _answer(self, query: Query) -> Prediction:
        which, shared = query.which, ("survival", "cumhaz", "quantile")
        check_option("which", which, ("linear", "risk", *shared, *self._own_quantities))
        if query.q is not None and which != "quantile":
            raise SurvformError(f'q= applies only to which="quantile", not to which="{which}".')
        if which in ("linear", "risk"):
            refuse_start(query)
            if which == "risk" and query.times is not None and not self.record.design.timed:
                warn(
                    'which="risk" is exp(linear predictor), which is the same at all times=. The '
                    'probability of the event is 1 - predict(newdata, "survival", times=).'
                )
            return self._prediction(query.newdata, which, query.times, query.errors)
        if which not in shared:
            return self._own_prediction(query)
        hazard = self._hazard(query.errors)
        if which == "quantile":
            if query.errors and hazard.jumps is not None:
                raise SurvformError(
                    "A quantile of a curve of steps has no standard error. Its confidence interval "
                    "is in survfit(newdata).quantile(q)."
                )
            return self._evaluated(partial(individual.quantile, hazard), hazard, query)
        found = self._evaluated(individual.cumhaz, hazard, query)
        return found if which == "cumhaz" else as_survival(found)

    def _evaluated(self, quantity: individual.Quantity, hazard: Hazard, query: Query) -> Prediction:
        """A positive quantity for each row, at the times or the shares that were asked for."""
        timeless = query.which in ("quantile", "mean")
        if (query.times is None) != timeless:
            need = "takes no times=" if timeless else "needs times=, such as times=[365, 730]"
            whole = "" if timeless else " survfit(newdata) gives whole curves."
            raise SurvformError(f'which="{query.which}" {need}.{whole}')
        rows = self._new_rows(query.newdata)
        source = Source(rows, "Prediction")
        size = len(source) * (14 if query.errors else 3)  # with the tables that are made of it
        at, columns = _shares(query.q, size) if timeless else checked_times(query.times, size)
        paths = hazard.paths(rows, self._starts(query.start_time, len(source)))
        value, se = individual.evaluate(quantity, hazard, paths, at, query.errors)
        if columns is None:
            value, se = value[:, 0], None if se is None else se[:, 0]
        return Prediction(value, se, source.index, columns, "log")

    def _starts(self, start_time: Any, size: int) -> FloatArray | None:
        """start_time= as one time, or as one for each of `size` curves."""
        if start_time is None:
            return None
        starts = as_times(start_time, "start_time")
        if np.ndim(start_time) and len(starts) != size:
            each = f", or one for each of the {size:,} rows or paths" * (size > 1)
            raise SurvformError(f"start_time= must be one time{each}, but has {len(starts):,}.")
        return starts

    def survfit(
        self,
        newdata: Columns | None = None,
        *,
        id: str | None = None,
        method: str | None = None,
        start_time: ArrayLike | None = None,
        conf_type: ConfType = "log",
        alpha: float = 0.05,
    ) -> Curves:
        """Predict a survival curve for each row, with confidence intervals.

        Parameters
        ----------
        newdata : DataFrame or dict
            A row with a missing value gets a curve of NaN. Without the strata's columns, each row
            gets a curve in every stratum. A model with no covariates needs no new data.
        id : str, optional
            The column that joins start-stop rows into one subject's path. Each row holds from its
            entry to its exit, which stand in the columns that the formula names.
        method : str, optional
            For a Cox fit, the estimator of the baseline, as in `baseline_hazard`.
        start_time : float or array, optional
            Give survival conditional on reaching this time: one for all, or one for each row or path.
        conf_type : {"log", "log-log", "plain", "logit", "arcsin"}
            The scale on which the confidence intervals are symmetric.
        alpha : float
            The confidence intervals have the level 1 - alpha.

        Returns
        -------
        Curves

        References
        ----------
        Tsiatis, A. A. (1981). A large sample study of Cox's regression model. Annals of Statistics
        9, 93-108.

        Examples
        --------
        >>> import survform as sf
        >>> fit = sf.coxph("Surv(days, dc != 2) ~ sex + age", sf.datasets.load("melanoma")).fit()
        >>> curves = fit.survfit({"sex": [1, 2], "age": 60})
        >>> curves.summary_frame(times=1826)[["sex", "survival", "lower", "upper"]].round(2)
           sex  survival  lower  upper
        0    1      0.76   0.68   0.84
        1    2      0.62   0.52   0.73
        """
        check_option("conf_type", conf_type, CONF_TYPES)
        hazard = self._hazard(True, method)
        if id is None:
            paths, groups = self._named_paths(hazard, newdata, start_time)
        else:
            rows = self._new_rows(newdata)
            spans = Spans.of(hazard.design, rows, id)
            paths = hazard.paths(rows, self._starts(start_time, len(spans.names)), spans)
            groups = pd.DataFrame({id: spans.names})
        if not len(paths):
            raise SurvformError("The new data have no rows, so there are no curves.")
        notes = [] if method is None else [f'From the baseline of method="{method}".']
        text = self._described("Predicted survival", hazard, paths.begin, notes)
        curves = individual.whole_curves(hazard, paths)
        return Curves(groups=groups, conf_type=conf_type, alpha=alpha, **curves, **text)

    def _named_paths(
        self, hazard: Hazard, newdata: Any, start_time: Any = None
    ) -> tuple[Paths, pd.DataFrame]:
        """A subject for each row, or for each row in each stratum, and the table that names them."""
        design, inputs, asked = hazard.design, self._inputs(hazard), called_function()
        given = pd.DataFrame(index=[0]) if newdata is None else self._new_rows(newdata, True)
        source, levels, strata = Source(given, asked), pd.DataFrame(), None
        start = self._starts(start_time, len(source))
        by = [name for term in design.role("strata") for name in term.uses.names]
        if design.strata is not None and not any(name in source for name in by):
            row, strata = np.divmod(np.arange(len(source) * len(design.strata)), len(design.strata))
            levels = design.strata.iloc[strata]
            columns = {name: levels[name].array for name in levels if name in by}
            source = Source(source.frame().iloc[row].assign(**columns), asked)
            start = start if start is None or len(start) == 1 else start[row]
        needed = [name for name in inputs if name in design.columns and name not in by]
        if newdata is None and needed:
            raise SurvformError(
                f"{asked} needs new data, with {listed(needed, 12)}: a curve at the covariates' "
                "means describes no real subject. standardize() gives the average curve."
            )
        shown = {name: source[name].array for name in inputs if name in source}
        groups = pd.DataFrame(shown, index=range(len(source)))
        others = {name: levels[name] for name in levels if name not in shown}
        groups = with_levels(groups, np.arange(len(groups)), others) if others else groups
        return hazard.paths(source.data, start, strata=strata), groups

    def standardize(
        self,
        at: Mapping[str, Any] | pd.DataFrame | None = None,
        *,
        data: Data | None = None,
        weights: str | ArrayLike | None = None,
        target: Target | None = None,
        start_time: float | None = None,
        conf_type: ConfType = "log",
        alpha: float = 0.05,
    ) -> Curves:
        """Estimate adjusted survival curves: mean survival if everyone had the values of `at`.

        This is direct adjustment, or the g-formula. The result's `compare_risk`,
        `compare_survival` and `compare_rmst` give differences and ratios.

        Parameters
        ----------
        at : dict or DataFrame, optional
            A dict gives a curve for every combination of its values, and a table one for each
            row. Without it there is one curve, of the subjects as they are.
        data : DataFrame, optional
            The subjects to average over, one row each; by default those of the fit.
        weights : str or array, optional
            The weights of the rows of `data`.
        target : {"population", "sample"}, optional
            Whose mean the confidence intervals are for: the population that the subjects were
            drawn from, or these very subjects. The default is "population" for the fit's own
            subjects, and "sample" for `data`.
        start_time : float, optional
            Give survival conditional on reaching this time.
        conf_type, alpha
            As in `survfit`.

        Returns
        -------
        Curves

        References
        ----------
        Gail, M. H. and Byar, D. P. (1986). Variance calculations for direct adjusted survival
        curves, with applications to testing for no treatment effect. Biometrical Journal 28, 587-599.

        Examples
        --------
        >>> import survform as sf
        >>> fit = sf.coxph("Surv(days, dc != 2) ~ sex + age", sf.datasets.load("melanoma")).fit()
        >>> adjusted = fit.standardize({"sex": [1, 2]})
        >>> adjusted.compare_risk(1826)[["sex", "difference", "ratio"]].round(2)
           sex  difference  ratio
        0    2        0.13   1.58
        """
        check_option("conf_type", conf_type, CONF_TYPES)
        check_option("target", target, (None, "population", "sample"))
        if data is None and weights is not None:
            raise SurvformError(
                "weights= belongs to data=. The fit's subjects have the fit's weights."
            )
        sampled = data is None if target is None else target == "population"
        with keeping(self.model.rows):
            hazard, start = self._hazard(), self._starts(start_time, 1)
            settings = read_settings(hazard.design, at)
            who: Any = self.model.rows
            if data is not None:
                who = Population.of_data(self._new_rows(data), weights)
            elif not isinstance(who, PartitionedSample):
                who = self._population()
            cohort = Cohort.of(hazard, settings, start, who)
            curves = mean_curves(
                cohort, partial(self._cohort_sampling, cohort) if sampled else None
            )
        whose = "as a sample of a population" if sampled else "whose covariates count as fixed"
        notes = [f"The mean over {cohort.census.counted:,} subjects, {whose}."]
        if cohort.end < hazard.last:
            notes.append(f"Past time {cohort.end:g} the hazard of some of them is unknown.")
        text = self._described("Standardized survival", hazard, np.array([cohort.start]), notes)
        return Curves(groups=settings, conf_type=conf_type, alpha=alpha, **curves, **text)

    def plot_residuals(
        self,
        kind: str = "martingale",
        against: PerRow | None = None,
        *,
        labels: LabelMap = None,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Draw residuals with a smooth, which is level if the model holds.

        Parameters
        ----------
        kind : str
            As in `residuals`; one with a column for each parameter gets a panel for each.
            "cox-snell" without `against` is their cumulative hazard, which should be the diagonal.
        against : str, Series or array, optional
            A column of the model, or a value for each row of the data. By default the linear predictor.
        labels : dict, optional
            Words for columns and levels, as in {"sex": "Sex", "sex=1": "Women"}.
        ax : Axes, optional
            The axes to draw on. By default a new figure is made.

        Returns
        -------
        Axes

        Examples
        --------
        >>> import survform as sf
        >>> melanoma = sf.datasets.load("melanoma")
        >>> fit = sf.coxph("Surv(days, dc != 2) ~ age", melanoma).fit()
        >>> fit.plot_residuals("martingale", against=melanoma["thick"]).get_xlabel()
        'thick'
        """
        if not hasattr(self, "residuals"):
            raise SurvformError(f"{type(self.model).__name__} has no residuals to plot.")
        return plot_residuals(self.record, self.residuals, kind, against, labels, ax)

    def _described(
        self, name: str, hazard: Hazard, begin: FloatArray, notes: list[str]
    ) -> dict[str, Any]:
        """What curves print about their origin."""
        own, start = self._curve_text(), float(begin.min())
        if (begin > start).any():
            notes.append("Each curve is conditional on reaching the time at which it begins.")
        elif start:
            notes.append(f"Conditional on reaching time {start:g}.")
        return own | {
            "title": f"{name}: {hazard.design.formula}",
            "notes": [*own["notes"], *notes],
            "start": start,
            "time_label": time_label(hazard.design),
            "df_design": self.df_design,
        }


def refuse_start(query: Query) -> None:
    """Refuse start_time= for a quantity that is not conditional on survival."""
    if query.start_time is not None:
        raise SurvformError(f'start_time= does not apply to which="{query.which}".')


def _shares(q: Any, n_rows: int) -> tuple[FloatArray, pd.Index | None]:
    """The shares as an array, and as the columns of a prediction; None for a single one."""
    shares = np.atleast_1d(0.5 if q is None else q)
    valid = shares.ndim == 1 and shares.size and shares.dtype.kind == "f"
    if not valid or not ((shares > 0) & (shares < 1)).all():
        raise SurvformError(f"q={q!r:.80} must lie between 0 and 1: 0.5 gives the median.")
    return checked_times(shares, n_rows)[0], pd.Index(shares, name="q") if np.ndim(q) else None


def _extent(sample: Sample) -> tuple[float, float]:
    times = sample.response.distinct_times()
    times = times[np.isfinite(times)]
    late = getattr(sample.response, "entry", times) is not None
    return float(times.min(initial=np.inf)) if late else 0.0, float(times.max(initial=0))


def _widest(spans: Any) -> tuple[float, float]:
    return min(span[0] for span in spans), max(span[1] for span in spans)
