"""Estimated weights, and the checks of them that a paper reports."""

import re
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from survform.core.arrays import FloatArray, IntArray, sum_by
from survform.core.display import Displayed, Section
from survform.core.errors import SurvformError, check_option
from survform.core.labels import LabelMap, labelled, level_label
from survform.core.saving import saved
from survform.formula.input.weights import Checksums, EstimatedWeights, check_same_order
from survform.plots.weights import draw_balance, draw_overlap, draw_spread

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_TIMES = 15


@saved
@dataclass(frozen=True)
class Treatments:
    """The rows of a propensity model, which stand at `rows` in the input.

    Attributes
    ----------
    received : int array
        Each row's column of `probability`.
    probability : DataFrame
        With a column for each treatment.
    covariates : DataFrame
        The design, without its intercept and with the reference of three or more levels.
    stabilizer : array
        The numerator of each row's own factor.
    """

    name: str
    rows: IntArray
    received: IntArray
    probability: pd.DataFrame
    covariates: pd.DataFrame
    stabilizer: FloatArray

    def means(self, x: FloatArray, weights: FloatArray) -> FloatArray:
        """Each treatment's means of some columns."""
        size = self.probability.shape[1]
        totals = sum_by(self.received, weights, size)
        return sum_by(self.received, x * weights[:, None], size) / totals[:, None]

    def differences(self, before: FloatArray, after: FloatArray) -> pd.DataFrame:
        """Standardized mean differences under two sets of weights, in the units of the first."""
        x, n = self.covariates.to_numpy(), np.bincount(self.received)[:, None]
        spread = self.means((x - self.means(x, before)[self.received]) ** 2, before)
        spread *= np.where(np.isin(x, (0, 1)).all(axis=0), 1, n / np.maximum(n - 1, 1))
        pooled = np.sqrt(spread.mean(axis=0))
        # The stabilizer is there to leave some imbalance, which the analysis then adjusts for.
        columns = {"smd_before": before, "smd_after": after / self.stabilizer}
        for name, weights in columns.items():
            means = self.means(x, weights)
            gap = means[1] - means[0] if len(means) == 2 else np.ptp(means, axis=0)
            columns[name] = gap / np.where(pooled > 0, pooled, np.nan)
        return pd.DataFrame(columns, self.covariates.columns.rename("column"))


@saved
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Weights(EstimatedWeights, Displayed):
    """Estimated weights, from `ipw` or `ipcw`.

    Pass them as `weights=` to an analysis of the same data. Two of them can be multiplied.

    Attributes
    ----------
    values : Series
        The bare weights, with the data's labels; NaN where a row has none. Passed by themselves
        they count as known. They hold any `weights=`, and not the weights of a `survey=`.
    params : DataFrame, Series or None
        The log odds ratios of each treatment against the first, or the log hazard ratios of
        censoring. A product has none.

    Examples
    --------
    >>> import survform as sf
    >>> w = sf.ipw("ulc == 1 ~ log(thick) + sex", sf.datasets.load("melanoma"), "overlap")
    >>> w.balance().abs().round(2)
                smd_before  smd_after
    column
    log(thick)        1.21        0.0
    sex               0.34        0.0
    """

    values: pd.Series
    params: pd.DataFrame | pd.Series | None
    notes: tuple[str, ...]
    base: FloatArray  # each row's weight before: that of weights= or survey=, or 1
    surveyed: bool
    subjects: IntArray | None = None
    slopes: FloatArray | None = None
    influence: FloatArray | None = None
    treatments: Treatments | None = None
    time: pd.Series | None = None  # by position
    checksums: Checksums = ()

    __array_ufunc__, __pandas_priority__ = None, 5000  # so that a column leaves * to us

    @property
    def _whole(self) -> FloatArray:
        """The weights as an analysis will have them."""
        return self.values.to_numpy() * (self.base if self.surveyed else 1)

    def _treatments(self, what: str) -> Treatments:
        if self.treatments is None:
            raise SurvformError(
                f"{what} belongs to the weights of one ipw(). For these, see summary_frame() and "
                'plot("weights").'
            )
        used = ~np.isnan(self._whole[self.treatments.rows])  # a product may lack some
        parts = {k: v[used] for k, v in vars(self.treatments).items() if k != "name"}
        return replace(self.treatments, **parts)

    def _rows(self) -> pd.DataFrame:
        """The `weight` and `group` of each row that has one; of each subject, if it is constant."""
        frame = pd.DataFrame({"weight": self._whole, "group": "All"})
        if (own := self.treatments) is not None:
            levels = pd.Categorical.from_codes(own.received, own.probability.columns)
            frame["group"] = pd.Series(levels, own.rows)
        return frame.dropna(subset=["weight"] + ["group"] * (self.time is None))

    @property
    def ess(self) -> float:
        """Kish's effective sample size, (sum of w)^2 / sum of w^2; in rows, if they are visits."""
        return effective_size(self._rows()["weight"])

    @property
    def propensity(self) -> pd.Series | pd.DataFrame:
        """Each row's probability of the second treatment, or a column for each of three or more."""
        own = self._treatments("propensity")
        table = own.probability.set_axis(own.rows).reindex(range(len(self.values)))
        table = table.set_axis(self.values.index)
        return table.iloc[:, 1].rename("propensity") if table.shape[1] == 2 else table

    def summary_frame(self) -> pd.DataFrame:
        """Tabulate the distribution of the weights, by treatment and overall.

        Returns
        -------
        DataFrame
            `group, n`, the effective sample size `ess`, and the weights' `mean, min, max`.

        Examples
        --------
        >>> import survform as sf
        >>> weights = sf.ipw("ulc == 1 ~ age + sex", sf.datasets.load("melanoma"))
        >>> weights.summary_frame().round(1)
           group    n    ess  mean  min  max
        0  False  115  110.9   1.0  0.7  1.6
        1   True   90   85.1   1.0  0.6  1.7
        2    All  205  196.0   1.0  0.6  1.7
        """
        rows = self._rows()
        parts = list(rows.groupby("group", observed=True)["weight"]) * (self.treatments is not None)
        return pd.DataFrame(
            [
                (group, len(w), effective_size(w), w.mean(), w.min(), w.max())
                for group, w in [*parts, ("All", rows["weight"])]
            ],
            columns=["group", "n", "ess", "mean", "min", "max"],
        )

    def balance(self, *, labels: LabelMap = None) -> pd.DataFrame:
        """Tabulate each covariate's standardized mean difference, before and after weighting.

        It is the second treatment's mean less the first's, or among three or more the highest
        less the lowest. Both are in units of the pooled standard deviation before weighting, so
        that only a change in the means shows. Visits are pooled.

        Parameters
        ----------
        labels : dict, optional
            Words for columns, and for levels, as in {"sex=1": "Women"}.

        Returns
        -------
        DataFrame
            `smd_before, smd_after`, with a row for each column of the propensity model, and for
            the reference of a factor that has three or more levels.

        Examples
        --------
        >>> import survform as sf
        >>> weights = sf.ipw("ulc == 1 ~ age + sex", sf.datasets.load("melanoma"))
        >>> weights.balance().round(2)
                smd_before  smd_after
        column
        age           0.25      -0.01
        sex           0.34      -0.00
        """
        own = self._treatments("balance()")
        table = own.differences(self.base[own.rows], self._whole[own.rows])
        return table if labels is None else table.rename(lambda name: _column_label(name, labels))

    def plot(
        self,
        kind: Literal["balance", "overlap", "weights"] | None = None,
        *,
        ax: "Axes | None" = None,
        labels: LabelMap = None,
    ) -> "Axes":
        """Draw the balance of the covariates, the overlap of the groups or the spread of the weights.

        Parameters
        ----------
        kind : {"balance", "overlap", "weights"}, optional
            Love's plot of `balance()`, the default for `ipw`; each group's propensity scores,
            before and after weighting; or the spread of the weights, by time or by treatment.
        ax : Axes, optional
            The axes to draw on. By default a new figure is made.
        labels : dict, optional
            Words for columns, and for levels, as in {"treated=1": "Statin"}.

        Returns
        -------
        Axes

        Examples
        --------
        >>> import survform as sf
        >>> weights = sf.ipw("ulc == 1 ~ age + sex", sf.datasets.load("melanoma"))
        >>> weights.plot("overlap").has_data()
        True
        """
        check_option("kind", kind, (None, "balance", "overlap", "weights"))
        if kind == "weights" or (kind is None and self.treatments is None):
            return self._plot_spread(ax, labels)
        own = self._treatments(f"plot({kind!r})")
        if kind != "overlap":
            if not len(table := self.balance(labels={} if labels is None else labels)):
                raise SurvformError("The model has no terms, so there is no balance to plot.")
            return draw_balance(table, ax)
        names = [level_label(own.name, level, labels) for level in own.probability.columns]
        score = own.probability.iloc[:, -1].to_numpy()
        rows = {"before": self.base[own.rows], "after": self._whole[own.rows] / own.stabilizer}
        table = pd.DataFrame({"group": own.received, "score": score} | rows)
        return draw_overlap(table, names, labelled(own.name, labels), ax)

    def _plot_spread(self, ax: "Axes | None", labels: LabelMap) -> "Axes":
        rows, title = self._rows(), self.treatments.name if self.treatments else ""
        if self.time is not None:
            time, title = self.time.reindex(rows.index), str(self.time.name)
            if time.nunique() > MOST_TIMES:  # runs of times, each named by its first
                run = time.rank(method="dense", pct=True).mul(MOST_TIMES).apply(np.ceil)
                time = time.groupby(run).transform("min")
            rows["group"] = time.map(lambda t: float(f"{t:.4g}") if isinstance(t, float) else t)
        groups = rows.groupby("group", observed=True)["weight"]
        parts = {level_label(title, level, labels): w.to_numpy() for level, w in groups}
        return draw_spread(parts, labelled(title, labels), ax)

    def _sections(self) -> list[Section]:
        lacking = int(self.values.isna().sum())
        notes = [*self.notes, *[f"{lacking:,} rows have no weight."] * (lacking > 0)]
        if self.treatments is not None and len(gaps := self.balance().abs()):
            before, after = gaps.max()
            notes.append(
                f"The largest standardized difference is {before:.2f} before weighting, and "
                f"{after:.2f} after."
            )
        how = "take them as known" if self.slopes is None else "allow for their estimation"
        notes.append(f"Standard errors will {how}.")
        return ["Inverse-probability weights", self.summary_frame(), *notes]

    def __mul__(self, other: "Weights") -> "Weights":
        if not isinstance(other, Weights):
            raise SurvformError(
                "Weights multiply only with other Weights. Give sampling weights to ipw() or ipcw() "
                "as survey= or weights=; or multiply .values, which then count as known."
            )
        if not self.values.index.equals(other.values.index):
            raise SurvformError("The two Weights are for different rows. Give both the same data.")
        check_same_order(self.checksums, other.checksums)
        if self.surveyed != other.surveyed or (np.abs(self.base / other.base - 1) > 1e-9).any():
            raise SurvformError("Give both Weights the same survey= or weights=, or neither.")
        subjects = [w.subjects for w in (self, other) if w.subjects is not None]
        if subjects and not np.array_equal(*(pd.factorize(subjects[k])[0] for k in (0, -1))):
            raise SurvformError("The two Weights have different subjects. Give both the same id=.")
        estimation: dict[str, Any] = {
            name: np.hstack([getattr(self, name), getattr(other, name)])
            for name in ("slopes", "influence")
            if self.slopes is not None and other.slopes is not None
        }
        treatments = [w.treatments for w in (self, other) if w.treatments is not None]
        return Weights(
            values=self.values * other.values.to_numpy() / (1 if self.surveyed else self.base),
            params=None,
            notes=self.notes + other.notes,
            base=self.base,
            surveyed=self.surveyed,
            subjects=subjects[0] if subjects else None,
            treatments=treatments[0] if len(treatments) == 1 else None,
            time=other.time if self.time is None else self.time,
            checksums=self.checksums + other.checksums,
            **estimation,
        )

    __rmul__ = __mul__


def effective_size(weights: pd.Series) -> float:
    """The number of equal weights that would give as precise a mean (Kish, 1965)."""
    return float(weights.sum() ** 2 / (weights**2).sum())


def _column_label(name: str, labels: LabelMap) -> str:
    """A design's column in the reader's words: "C(sex)[T.2]" is "Sex: Men"."""
    term, found, level = name.partition("[T.")
    if found and level.endswith("]") and "[" not in level:
        return f"{labelled(term, labels)}: {level_label(term, level[:-1], labels)}"
    if name not in (labels or {}) and (part := re.fullmatch(r"([^][]+\))\[(\d+)\]", name)):
        return f"{labelled(part[1], labels)}, part {int(part[2]) + 1}"
    return labelled(name, labels)
