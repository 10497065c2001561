"""The result of `validate`, and its curves."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from survform.core.arrays import FloatArray, row_blocks
from survform.core.display import Displayed, Section, Tabulated, chi2_pvalue, critical_value
from survform.core.errors import SurvformError, check_alpha, warn
from survform.core.labels import LabelMap, check_labels, labelled
from survform.core.saving import saved
from survform.inference.variance import Variance
from survform.metrics.measures import MEASURES, Estimates, Scored
from survform.metrics.optimism import Optimism, at_thresholds, calibration_points
from survform.plots import validation as plots

if TYPE_CHECKING:
    from matplotlib.axes import Axes

TITLES = {"calibration": "Calibration", "net_benefit": "Net benefit", "roc": "ROC curve"}


@saved
@dataclass(frozen=True, repr=False, eq=False)
class ValidationCurve(Tabulated):
    """A calibration curve, a decision curve or an ROC curve, from a `Validation`.

    Attributes
    ----------
    table : DataFrame
        A row for each point of the curve.

    Examples
    --------
    >>> import survform as sf
    >>> gbsg = sf.datasets.load("gbsg").eval("risk = (nodes + 4) / (nodes + 12)")
    >>> list(sf.validate("Surv(rfstime, status) ~ risk", gbsg, 1826).calibration().table)
    ['predicted', 'observed', 'se', 'lower', 'upper']
    """

    table: pd.DataFrame
    _kind: Literal["calibration", "net_benefit", "roc"]
    _name: str
    _at: float
    _note: str
    _histogram: tuple[FloatArray, FloatArray] | None = None

    def plot(
        self, ax: "Axes | None" = None, *, label: str | None = None, labels: LabelMap = None
    ) -> "Axes":
        """Draw the curve. To compare models, pass the first plot's axes to the next.

        Parameters
        ----------
        ax : Axes, optional
            The axes to draw on. By default a new figure is made.
        label : str, optional
            The curve's name in the legend.
        labels : dict, optional
            The text for the column of risks, which is the default name.

        Returns
        -------
        Axes

        Examples
        --------
        >>> import survform as sf
        >>> fit = sf.coxph("Surv(days, dc != 2) ~ sex + age", sf.datasets.load("melanoma")).fit()
        >>> fit.validate(at=1826, nrep=0).roc().plot().get_ylabel()
        'Sensitivity'
        """
        check_labels(labels)
        name = labelled(self._name, labels) if label is None else label
        if self._kind == "calibration":
            return plots.calibration(self.table, name, self._at, self._histogram, ax)
        return (plots.roc if self._kind == "roc" else plots.net_benefit)(self.table, name, ax)

    def _sections(self) -> list[Section]:
        title = f"{TITLES[self._kind]} at time {self._at:g}: {self._name}"
        return [title, self.table, *[self._note] * bool(self._note)]


@saved
@dataclass(frozen=True, repr=False, eq=False)
class Validation(Displayed):
    """How well predicted risks agree with what happened by one time.

    Attributes
    ----------
    table : DataFrame
        `estimate, se, lower, upper` for the concordances `harrell` and `uno`, the time-dependent
        `auc`, the `brier` score, `scaled_brier` (the share of it that the risks remove), `oe`
        (observed over expected) and the calibration `slope`.
    at : float
        The time by which the risks are predicted.
    n_dropped : int
        The rows left out for missing values.

    Examples
    --------
    >>> import survform as sf
    >>> gbsg = sf.datasets.load("gbsg").eval("risk = (nodes + 4) / (nodes + 12)")
    >>> list(sf.validate("Surv(rfstime, status) ~ risk", gbsg, at=1826).table.index)
    ['harrell', 'uno', 'auc', 'brier', 'scaled_brier', 'oe', 'slope']
    """

    _scored: Scored
    _variance: Variance
    _df_design: int | None
    _rows: pd.Index
    _title: str
    _name: str
    _notes: list[str]
    _alpha: float
    n_dropped: int
    _optimism: Optimism | None = None

    @property
    def at(self) -> float:
        """The horizon."""
        return self._scored.outcome.at

    @property
    def table(self) -> pd.DataFrame:
        """The measures with their confidence intervals."""
        return self.summary_frame()

    @cached_property
    def _apparent(self) -> Estimates:
        return self._scored.measures()

    @property
    def _measures(self) -> Estimates:
        value, influence = self._apparent
        return Estimates(value - (self._optimism.measures if self._optimism else 0), influence)

    @property
    def optimism(self) -> pd.DataFrame:
        """After a bootstrap, the table `apparent, optimism, corrected`."""
        if self._optimism is None:
            raise SurvformError("Only fit.validate() without new data estimates the optimism.")
        columns = {"apparent": self._apparent.value, "optimism": self._optimism.measures}
        return pd.DataFrame(columns | {"corrected": self._measures.value}, _index(MEASURES))

    def _limits(self, found: Estimates, alpha: float | None = None) -> pd.DataFrame:
        value, influence = found
        se = np.sqrt(np.maximum(self._variance.between(influence, influence), 0))
        margin = critical_value(alpha or self._alpha, self._df_design) * se
        return pd.DataFrame(
            {"estimate": value, "se": se, "lower": value - margin, "upper": value + margin}
        )

    def _each(self, find: Callable[[FloatArray], Estimates], at: FloatArray) -> pd.DataFrame:
        """The table of estimates at many thresholds, with the influences of a few at a time."""
        blocks = row_blocks(len(at), len(self._rows), 2**21)
        return pd.concat([self._limits(find(at[block])) for block in blocks], ignore_index=True)

    def summary_frame(self, alpha: float | None = None) -> pd.DataFrame:
        """Tabulate the measures of discrimination and calibration, with confidence intervals.

        Parameters
        ----------
        alpha : float, optional
            The confidence intervals have the level 1 - alpha; by default that of `table`.

        Returns
        -------
        DataFrame
            The rows and columns of `table`. The interval of `oe` is symmetric on the log scale.

        Examples
        --------
        >>> import survform as sf
        >>> fit = sf.coxph("Surv(days, dc != 2) ~ sex + age", sf.datasets.load("melanoma")).fit()
        >>> list(fit.validate(at=1826, nrep=0).summary_frame().index)
        ['harrell', 'uno', 'auc', 'brier', 'scaled_brier', 'oe', 'slope']
        """
        if alpha is not None:
            check_alpha(alpha)
        table = self._limits(self._measures, alpha).set_axis(_index(MEASURES))
        limits = table[["lower", "upper"]].to_numpy(copy=True)
        ratio, is_ratio = table.loc["oe", "estimate"], table.index == "oe"
        limits[is_ratio] = ratio * np.exp(limits[is_ratio] / ratio - 1)
        limits = np.clip(limits, *np.transpose(list(MEASURES.values()))[..., None])
        return table.assign(lower=limits[:, 0], upper=limits[:, 1])

    def compare(self, other: "Validation", thresholds: ArrayLike | None = None) -> pd.DataFrame:
        """Compare two sets of risks for the same subjects: these measures less those of `other`.

        Parameters
        ----------
        other : Validation
            The validation of the other risks.
        thresholds : list of float, optional
            Compare the net benefit at these too.

        Returns
        -------
        DataFrame
            `estimate, se, lower, upper, pvalue` for each difference.

        Examples
        --------
        >>> import survform as sf
        >>> gbsg = sf.datasets.load("gbsg")
        >>> nodes = sf.validate("Surv(rfstime, status) ~ I(nodes / (nodes + 3))", gbsg, 1826)
        >>> grade = sf.validate("Surv(rfstime, status) ~ I(grade / 4)", gbsg, 1826)
        >>> bool(nodes.compare(grade).loc["harrell", "lower"] > 0)
        True
        """
        if not isinstance(other, Validation):
            raise SurvformError("compare() takes another result of validate().")
        mine, theirs = self._scored.outcome, other._scored.outcome
        if not self._rows.equals(other._rows) or self.at != other.at:
            raise SurvformError(
                "compare() needs the same rows in the same order, and the same at=. These have "
                f"{len(self._rows):,} rows at {self.at:g}, and {len(other._rows):,} at {other.at:g}. "
                "Validate both at one time, on the rows that are complete for both."
            )
        fields = mine.__dataclass_fields__
        if not all(np.array_equal(getattr(mine, name), getattr(theirs, name)) for name in fields):
            raise SurvformError(
                "These have the same rows, but other outcomes or weights, as when only one has "
                'competing risks. Put each model\'s 1 - fit.predict(data, "survival", times=at) in a '
                "column, and give both to sf.validate() with the same response."
            )
        if self._optimism or other._optimism:
            warn(
                "These intervals and P values take the risks as given, but they were fitted to the "
                "same subjects. To test added terms use anova(), or validate on new data."
            )
        names, pairs = list(MEASURES), [(self._measures, other._measures)]
        if thresholds is not None:
            at = _thresholds(thresholds)
            names += [f"net_benefit({threshold:g})" for threshold in at]
            pairs.append((self._net_benefit(at), other._net_benefit(at)))
        gaps = [self._limits(Estimates(*map(np.subtract, *pair))) for pair in pairs]
        table = pd.concat(gaps).set_axis(_index(names))
        statistic = (table["estimate"] / table["se"]) ** 2
        return table.assign(pvalue=chi2_pvalue(statistic.to_numpy(), 1, self._df_design))

    def calibration(self) -> ValidationCurve:
        """Estimate the calibration curve: the observed risk as a smooth function of the predicted.

        Returns
        -------
        ValidationCurve
            Its table has `predicted, observed, se, lower, upper`.

        Examples
        --------
        >>> import survform as sf
        >>> gbsg = sf.datasets.load("gbsg").eval("risk = (nodes + 4) / (nodes + 12)")
        >>> sf.validate("Surv(rfstime, status) ~ risk", gbsg, 1826).calibration().plot().get_xlabel()
        'Predicted risk by time 1826'
        """
        scored, points = self._scored, calibration_points(self._scored)
        found = scored.calibration(points)
        if np.isnan(found.value).all():
            raise SurvformError(
                "There is no calibration curve: the risks do not vary between 0 and 1, or there are "
                "too few events where they do."
            )
        linear = self._limits(found)
        hazard = np.exp(linear.clip(upper=9))
        table = -np.expm1(-hazard)
        table["se"] = linear["se"] * hazard["estimate"] * (1 - table["estimate"])
        if self._optimism:
            table = _shifted(table, self._optimism.calibration)
        table.insert(0, "predicted", points)
        outcome = scored.outcome
        weights = outcome.weights if outcome.entry is None else outcome.shares * len(self._rows)
        histogram = np.histogram(scored.risk, 40, weights=weights)
        return self._curve(table.rename(columns={"estimate": "observed"}), "calibration", histogram)

    def _net_benefit(self, thresholds: FloatArray) -> Estimates:
        found = self._scored.net_benefit(thresholds)
        if self._optimism is None:
            return found
        true, false = at_thresholds(self._optimism.positives, thresholds)
        return found._replace(value=found.value - true + false * thresholds / (1 - thresholds))

    def net_benefit(self, thresholds: ArrayLike | None = None) -> ValidationCurve:
        """The decision curve: what is gained by treating those whose risk reaches a threshold.

        Parameters
        ----------
        thresholds : float or list, optional
            By default each whole percent, up to the risk that only 1% of the subjects pass.

        Returns
        -------
        ValidationCurve
            Its table has `threshold, net_benefit, se, lower, upper, treat_all`.

        References
        ----------
        Vickers, A. J., Cronin, A. M., Elkin, E. B. and Gonen, M. (2008). Extensions to decision
        curve analysis. BMC Medical Informatics and Decision Making 8, 53.

        Examples
        --------
        >>> import survform as sf
        >>> gbsg = sf.datasets.load("gbsg").eval("risk = (nodes + 4) / (nodes + 12)")
        >>> sf.validate("Surv(rfstime, status) ~ risk", gbsg, 1826).net_benefit([0.4, 0.5]).table.shape
        (2, 6)
        """
        if thresholds is None:
            thresholds = np.arange(1, max(100 * np.quantile(self._scored.risk, 0.99), 6)) / 100
        at, outcome = _thresholds(thresholds), self._scored.outcome
        table = self._each(self._net_benefit, at).rename(columns={"estimate": "net_benefit"})
        table.insert(0, "threshold", at)
        table["treat_all"] = (outcome.shares @ outcome.cases - at) / (1 - at)
        return self._curve(table, "net_benefit")

    def roc(self, thresholds: ArrayLike | None = None) -> ValidationCurve:
        """Estimate the ROC curve: the sensitivity and specificity at each threshold of risk.

        Parameters
        ----------
        thresholds : float or list, optional
            These get confidence intervals, and any correction for optimism. The default is every
            distinct risk, with neither.

        Returns
        -------
        ValidationCurve
            Its table has `threshold, sensitivity, specificity`, and with `thresholds` also
            `sensitivity_se, sensitivity_lower, sensitivity_upper` and the like.

        Examples
        --------
        >>> import survform as sf
        >>> gbsg = sf.datasets.load("gbsg").eval("risk = (nodes + 4) / (nodes + 12)")
        >>> list(sf.validate("Surv(rfstime, status) ~ risk", gbsg, 1826).roc().table)
        ['threshold', 'sensitivity', 'specificity']
        """
        scored = self._scored
        if thresholds is None:
            at = np.append(np.unique(scored.risk), np.inf)
            true, false = (shares / shares[0] for shares in scored.positives(at))
            table = pd.DataFrame({"threshold": at, "sensitivity": true, "specificity": 1 - false})
            name = self._name + " (apparent)" * bool(self._optimism)
            return ValidationCurve(table, "roc", name, self.at, "")
        at = _thresholds(thresholds)
        true, false = at_thresholds(self._optimism.rates, at) if self._optimism else (0, 0)
        parts = [pd.DataFrame({"threshold": at})]
        for name, gap in {"sensitivity": true, "specificity": -false}.items():
            part = _shifted(self._each(getattr(scored, name), at), gap).add_prefix(f"{name}_")
            parts.append(part.rename(columns={f"{name}_estimate": name}))
        return self._curve(pd.concat(parts, axis=1), "roc")

    def plot(
        self, ax: "Axes | None" = None, *, label: str | None = None, labels: LabelMap = None
    ) -> "Axes":
        """Draw the calibration curve, as `calibration().plot()` does.

        Parameters
        ----------
        ax : Axes, optional
            The axes to draw on. By default a new figure is made.
        label : str, optional
            The curve's name in the legend.
        labels : dict, optional
            Words for columns and levels, as in {"sex": "Sex", "sex=1": "Women"}.

        Returns
        -------
        Axes

        Examples
        --------
        >>> import survform as sf
        >>> fit = sf.coxph("Surv(days, dc != 2) ~ sex + age", sf.datasets.load("melanoma")).fit()
        >>> fit.validate(at=1826, nrep=0).plot().has_data()
        True
        """
        return self.calibration().plot(ax, label=label, labels=labels)

    def _curve(self, table: pd.DataFrame, kind: Any, histogram: Any = None) -> ValidationCurve:
        note = "Corrected for optimism." * bool(self._optimism)
        return ValidationCurve(table, kind, self._name, self.at, note, histogram)

    def _sections(self) -> list[Section]:
        outcome = self._scored.outcome
        counts = (
            f"{len(self._rows):,} subjects: {outcome.cases.sum():,} had the event by then, and "
            f"{outcome.censoring.lost.sum():,} were censored. "
            f"{100 * (1 - self._alpha):g}% confidence intervals."
        )
        table = self.table.rename_axis(None)
        return [f"Validation at time {self.at:g}: {self._title}", table, counts, *self._notes]


def _index(names: Any) -> pd.Index:
    return pd.Index(list(names), name="measure")


def _shifted(table: pd.DataFrame, optimism: Any) -> pd.DataFrame:
    """A table of probabilities, with the estimates and confidence limits less the optimism."""
    moved = table[["estimate", "lower", "upper"]].sub(optimism, axis=0).clip(0, 1)
    return table.assign(**moved)


def _thresholds(given: Any) -> FloatArray:
    at = np.atleast_1d(given)
    if at.ndim > 1 or not at.size or at.dtype.kind not in "iuf" or not ((at >= 0) & (at < 1)).all():
        raise SurvformError(
            f"thresholds={given!r:.60} must be risks, from 0 to below 1, such as [0.1, 0.2]."
        )
    return at.astype(float)
