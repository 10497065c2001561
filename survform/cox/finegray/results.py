"""The results of Fine and Gray's model, and the incidence that it predicts."""

from typing import TYPE_CHECKING, Any, Literal, get_args

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from survform.core.arrays import linear_predictor
from survform.core.display import Displayed, Section, critical_value
from survform.core.errors import SurvformError, check_option
from survform.core.labels import LabelMap, time_axis
from survform.core.risksets import RiskSets
from survform.core.saving import saved
from survform.cox.absolute_risk import AbsoluteRiskResults
from survform.cox.diagnostics.checks import RiskSetChecks
from survform.cox.diagnostics.refusals import WithoutCoxChecks
from survform.cox.finegray.subdistribution import WeightedSets
from survform.cox.residuals import residuals
from survform.curves.confidence_intervals import ConfType, probability_limits
from survform.curves.drawing import MOST_SHADED, from_start
from survform.curves.groups import legend_labels
from survform.curves.results import Curves
from survform.curves.steps import as_times, each_with
from survform.formula.arguments import Columns, Level
from survform.formula.input.groups import with_levels
from survform.formula.sample.sample import Sample
from survform.inference.prediction import Prediction, as_survival
from survform.inference.variance import is_robust
from survform.metrics.concordance import Concordance, from_counts
from survform.metrics.pairs import crossed_counts, pair_counts
from survform.plots.curves import draw_curves
from survform.prediction.individual import cumhaz
from survform.prediction.results import Query
from survform.regularized.results import RegularizedResults

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from survform.cox.finegray.model import FineGray

Kind = Literal["score", "dfbeta", "dfbetas", "schoenfeld", "scaled-schoenfeld"]


@saved
class PredictedIncidence(Displayed):
    """The cumulative incidence of one cause, from `cuminc` of a Fine-Gray fit.

    Attributes
    ----------
    groups : DataFrame
        A row for each curve.
    cause
        The code of the cause that was modelled.

    Examples
    --------
    >>> import survform as sf
    >>> melanoma = sf.datasets.load("melanoma")
    >>> fit = sf.finegray("Surv(days, dc, censored=2) ~ C(sex)", melanoma, cause=1).fit()
    >>> fit.cuminc({"sex": [1, 2]}).summary_frame(1826)["incidence"].round(2).tolist()
    [0.17, 0.3]
    """

    def __init__(self, curves: Curves, cause: Level, formula: str | None) -> None:
        """`curves` are those of 1 less the incidence."""
        self._curves, self._formula, self.cause, self.groups = curves, formula, cause, curves.groups

    def _estimates(self, values: Any) -> dict[str, Any]:
        curves, incidence, se = self._curves, 0 - np.expm1(-values["cumhaz"]), values["se"]
        margin = critical_value(curves.alpha, curves.record.df_design) * se
        lower, upper = probability_limits(incidence, margin, curves.conf_type)
        return {"incidence": incidence, "se": se, "lower": lower, "upper": upper}

    def _table(self, group: Any, time: Any) -> pd.DataFrame:
        estimates = self._estimates(self._curves.record.shape.at(group, time))
        columns = {"cause": np.full(len(time), self.cause), "time": time}
        return with_levels(self.groups, group, columns | estimates)

    def summary_frame(self, times: ArrayLike | None = None) -> pd.DataFrame:
        """Tabulate the predicted cumulative incidence, with confidence intervals.

        Parameters
        ----------
        times : float or list, optional
            When to read the curves; by default at the cause's event times.

        Returns
        -------
        DataFrame
            The covariates, and `cause, time, incidence, se, lower, upper`. Past the last
            follow-up they are NaN.

        Examples
        --------
        >>> import survform as sf
        >>> fit = sf.finegray("Surv(days, dc, censored=2) ~ sex", sf.datasets.load("melanoma")).fit()
        >>> fit.cuminc({"sex": [1, 2]}).summary_frame(1826).round(2)
           sex  cause    time  incidence    se  lower  upper
        0    1      1  1826.0       0.17  0.03   0.12   0.25
        1    2      1  1826.0       0.30  0.05   0.22   0.42
        """
        steps = self._curves.record.steps
        if times is None:
            return self._table(steps.group, steps.time)
        return self._table(*each_with(steps.size, as_times(times)))

    def plot(
        self, ax: "Axes | None" = None, *, limits: bool | None = None, labels: LabelMap = None
    ) -> "Axes":
        """Draw the predicted cumulative incidence curves.

        Parameters
        ----------
        ax : Axes, optional
            The axes to draw on. By default a new figure is made.
        limits : bool, optional
            Shade the pointwise confidence intervals. By default that is done for up to four curves.
        labels : dict, optional
            Words for columns and levels, as in {"sex": "Sex", "sex=1": "Women"}.

        Returns
        -------
        Axes

        Examples
        --------
        >>> import survform as sf
        >>> fit = sf.finegray("Surv(days, dc, censored=2) ~ sex", sf.datasets.load("melanoma")).fit()
        >>> fit.cuminc({"sex": [1, 2]}).plot().has_data()
        True
        """
        check_option("limits", limits, [None, True, False])
        curves, steps = self._curves, self._curves.record.steps
        found = self._estimates(steps.columns)
        lines = {"line": steps.group, "time": steps.time, "estimate": found["incidence"]}
        if steps.size <= MOST_SHADED if limits is None else limits:
            lines |= {"lower": found["lower"], "upper": found["upper"]}
        return draw_curves(
            from_start(pd.DataFrame(lines), steps.size, curves.record.shape.start, 0.0),
            *legend_labels(self.groups, labels),
            xlabel=time_axis(curves.record.time_label, labels),
            ylabel=f"Cumulative incidence (cause {self.cause})",
            scale="from-zero",
            ax=ax,
        )

    def _sections(self) -> list[Section]:
        curves, steps = self._curves, self._curves.record.steps
        level = (
            f"{100 * (1 - curves.alpha):g}% confidence intervals on the {curves.conf_type} scale"
        )
        return [
            f"Predicted cumulative incidence: {self._formula}",
            self._table(np.arange(steps.size), steps.time[steps.last]),
            f"At the last follow-up, with {level}.",
        ]


@saved
class FineGrayResults(RiskSetChecks, WithoutCoxChecks, AbsoluteRiskResults):
    """A fitted Fine-Gray model.

    Its "survival", in `predict`, `survfit`, `standardize` and `baseline_hazard`, is 1 less the
    cumulative incidence of the cause, as in R. It is not the chance of having had no event.

    Examples
    --------
    >>> import survform as sf
    >>> melanoma = sf.datasets.load("melanoma")
    >>> fit = sf.finegray("Surv(days, dc, censored=2) ~ C(sex)", melanoma, cause=1).fit()
    >>> fit.predict({"sex": [1, 2]}, which="incidence", times=1826).round(3).tolist()
    [0.174, 0.304]
    """

    model: "FineGray"
    _kind = "a finegray() fit"
    _own_quantities = ("incidence",)

    def _own_prediction(self, query: Query) -> Prediction:
        return as_survival(self._evaluated(cumhaz, self._hazard(query.errors), query), failure=True)

    def cuminc(
        self, newdata: Columns | None = None, *, conf_type: ConfType = "log", alpha: float = 0.05
    ) -> PredictedIncidence:
        """Predict the cause's cumulative incidence for each row, with confidence intervals.

        Parameters
        ----------
        newdata : DataFrame or dict
            As in `survfit`.
        conf_type : {"log", "log-log", "plain", "logit", "arcsin"}
            The scale of the incidence on which the confidence intervals are symmetric.
        alpha : float
            The confidence intervals have the level 1 - alpha.

        Returns
        -------
        PredictedIncidence
            With `summary_frame(times=None)` and `plot()`.

        Examples
        --------
        >>> import survform as sf
        >>> melanoma = sf.datasets.load("melanoma")
        >>> fit = sf.finegray("Surv(days, dc, censored=2) ~ C(sex)", melanoma, cause=1).fit()
        >>> fit.cuminc({"sex": [1, 2]}).summary_frame(times=1826).round(2)
           sex  cause    time  incidence    se  lower  upper
        0    1      1  1826.0       0.17  0.03   0.12   0.25
        1    2      1  1826.0       0.30  0.05   0.22   0.42
        """
        curves = self.survfit(newdata, conf_type=conf_type, alpha=alpha)
        return PredictedIncidence(curves, self.model.cause, self.model.formula)

    def residuals(self, kind: Kind = "score", *, weighted: bool | None = None) -> pd.DataFrame:
        """Compute the residuals of a Cox fit, in the risk sets of the subdistribution hazard.

        Parameters
        ----------
        kind : {"score", "dfbeta", "dfbetas", "schoenfeld", "scaled-schoenfeld"}
            With method="fine-gray", the first three include a subject's effect on the weights.
        weighted : bool, optional
            Multiply by the case weights; by default only "dfbeta" and "dfbetas" are.

        Returns
        -------
        DataFrame
            A column for each coefficient. Schoenfeld residuals have a row for each event.

        Examples
        --------
        >>> import survform as sf
        >>> fit = sf.finegray("Surv(days, dc, censored=2) ~ sex", sf.datasets.load("melanoma")).fit()
        >>> fit.residuals("dfbeta").shape
        (205, 1)
        """
        check_option("kind", kind, get_args(Kind))
        return residuals(self.record, kind, weighted)

    def _own_concordance(self, sample: Sample) -> Concordance:
        """An event is also paired with the rows after their competing event, by their weights."""
        sets = self.model.centred[0].sets
        own = RiskSets(sets.times, sets.first, sets.stop, sets.event)
        eta = linear_predictor(sample.exog, self.record.params, sample.offset)
        rows = eta, sample.row_weights, None if sample.strata is None else sample.strata.codes
        counts = pair_counts(own, *rows)
        if isinstance(sets, WeightedSets):
            counts += crossed_counts(own, sets.time_factor, sets.lingering, sets.row_factor, *rows)
        return from_counts(counts, sample, is_robust(sample))

    def _starts(self, start_time: Any, size: int) -> None:
        if start_time is not None:
            raise SurvformError(
                "start_time= is not available for a finegray() fit, whose risk sets keep those who "
                "had a competing event. Fit the subjects who reach that time instead."
            )

    def _curve_text(self) -> dict[str, Any]:
        meaning = f"1 - cumulative incidence of cause {self.model.cause}"
        note = f"Survival here is {meaning}: it counts those who had another cause as survivors."
        return {"notes": [note], "label": meaning}


@saved
class RegularizedFineGrayResults(RegularizedResults, FineGrayResults):
    """A Fine-Gray model fitted by `fit_regularized`."""
