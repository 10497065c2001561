"""The result of `check_ph`: its tests, and each coefficient as a smooth function of time."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from survform.core.arrays import FloatArray, IntArray, weighted_gram
from survform.core.display import Section, Tabulated, normal_quantile, stated
from survform.core.errors import SurvformError, check_option
from survform.core.labels import LabelMap, coefficient_label, time_axis
from survform.core.linalg import row_variances
from survform.core.saving import saved
from survform.plots.panels import MOST_PANELS, draw_trend, label, mark_times, panels

if TYPE_CHECKING:
    from matplotlib.axes import Axes

GRID = 40
LEVELS = r"\[(?:T\..*?|[^[]*?)\](?=:|$)"  # what makes sex[T.male]:age of the term sex:age


@saved
@dataclass(frozen=True)
class Scaled:
    """Each event's scaled Schoenfeld residuals, which estimate beta(t) with the given `variance`.

    From a Dask DataFrame they are means at each event time, over `counts` events.
    """

    params: pd.Series
    time: FloatArray
    g: FloatArray
    weights: FloatArray
    residuals: FloatArray
    variance: FloatArray
    counts: FloatArray | None = None

    def scale(self) -> tuple[FloatArray, FloatArray]:
        """The distinct times, and the transform of each."""
        time, first = np.unique(self.time, return_index=True)
        return time, self.g[first]

    def smooth(self, df: int) -> tuple[FloatArray, FloatArray, FloatArray]:
        """On a grid of g(t): the regression on a natural spline, and its standard errors."""
        from scipy.interpolate import CubicSpline

        if not isinstance(df, int | np.integer) or df < 2:
            raise SurvformError(f"df={df!r} must be a whole number, 2 (a straight line) or more.")
        grid = np.linspace(self.g.min(), self.g.max(), GRID)
        counts = self.weights if not (self.weights % 1).any() else np.ones(len(self.g))
        counts = counts if self.counts is None else self.counts
        size = min(df, len(np.unique(self.g)))
        knots = _quantiles(np.append(grid, self.g), np.append(np.ones(GRID), counts), size)
        spline = CubicSpline(knots, np.eye(len(knots)), bc_type="natural")
        basis, fitted = spline(self.g), spline(grid)
        cov: Any = np.linalg.pinv(weighted_gram(basis, self.weights))
        estimate = fitted @ cov @ ((basis.T * self.weights) @ self.residuals)
        return grid, estimate, np.sqrt(np.outer(row_variances(fitted, cov), self.variance))


def _quantiles(values: FloatArray, counts: FloatArray, size: int) -> FloatArray:
    """Evenly spaced quantiles, from the least to the greatest, of values repeated `counts` times."""
    order = np.argsort(values)
    passed = np.cumsum(counts[order])
    whole, part = np.divmod(np.linspace(0, passed[-1] - 1, size), 1)
    low, high = (
        values[order].take(np.searchsorted(passed, whole + k), mode="clip") for k in (1, 2)
    )
    return np.unique(low + part * (high - low))


def chosen_panels(term: Any, names: pd.Index, pvalues: FloatArray, ax: "Axes | None") -> IntArray:
    """The rows to draw: those named, or else those with the smallest P values that there is room for."""
    wanted = list(names) if term is None else list(term) if np.ndim(term) else [term]
    terms = names.astype(str).str.replace(LEVELS, "", regex=True)
    for name in wanted or [term]:
        check_option("term", name, dict.fromkeys([*terms, *names]))
    rows = np.flatnonzero(names.isin(wanted) | terms.isin(wanted))
    if ax is not None and term is not None and len(rows) > 1:
        raise SurvformError(f"ax= has room for one panel, but term={term!r} asks for {len(rows)}.")
    room = 1 if ax is not None else MOST_PANELS if term is None else len(rows)
    return np.sort(rows[np.argsort(pvalues[rows], kind="stable")[:room]])


def stated_test(pvalue: float) -> str:
    """A P value in a title."""
    return "No test" if np.isnan(pvalue) else stated(pvalue)


@saved
@dataclass(frozen=True, repr=False, eq=False)
class PHCheck(Tabulated):
    """Tests of proportional hazards, from `check_ph`.

    Attributes
    ----------
    table : DataFrame
        `statistic, df, pvalue`, with a row for each term and one named GLOBAL.
    transform : str
        The scale of time in which a trend was sought.

    Examples
    --------
    >>> import survform as sf
    >>> fit = sf.coxph("Surv(days, dc != 2) ~ sex + thick", sf.datasets.load("melanoma")).fit()
    >>> fit.check_ph().table.index.tolist()
    ['sex', 'thick', 'GLOBAL']
    """

    table: pd.DataFrame
    transform: str
    _scaled: Scaled
    _pvalues: pd.Series  # of each coefficient alone
    _robust: bool
    _time_label: str

    def _trends(self, df: int, alpha: float) -> pd.DataFrame:
        grid, estimate, se = self._scaled.smooth(df)
        names, margin = self._scaled.params.index, normal_quantile(alpha) * se
        columns = {
            "coef": estimate,
            "se": se,
            "lower": estimate - margin,
            "upper": estimate + margin,
        }
        where = {"term": names.repeat(GRID), "x": np.tile(grid, len(names))}
        return pd.DataFrame(where | {name: values.T.ravel() for name, values in columns.items()})

    def _monotone_scale(self) -> tuple[FloatArray, FloatArray]:
        time, g = self._scaled.scale()
        if (np.diff(g) < 0).any():
            raise SurvformError("A curve of beta(t) needs a transform= that never falls with time.")
        return time, g

    def effects(self, df: int = 4, alpha: float = 0.05) -> pd.DataFrame:
        """Estimate each coefficient as a smooth function of time, as `plot` draws it.

        Parameters
        ----------
        df : int
            The degrees of freedom of the natural spline in transformed time; 2 gives a line.
        alpha : float
            The confidence intervals have the level 1 - alpha.

        Returns
        -------
        DataFrame
            `term, time, coef, se, lower, upper`, where `coef` is the log hazard ratio at that time.

        References
        ----------
        Grambsch, P. M. and Therneau, T. M. (1994). Proportional hazards tests and diagnostics based
        on weighted residuals. Biometrika 81, 515-526.

        Examples
        --------
        >>> import survform as sf
        >>> fit = sf.coxph("Surv(days, dc != 2) ~ sex + age", sf.datasets.load("melanoma")).fit()
        >>> list(fit.check_ph().effects())
        ['term', 'time', 'coef', 'se', 'lower', 'upper']
        """
        (time, g), table = self._monotone_scale(), self._trends(df, alpha)
        return table.assign(x=np.interp(table["x"], g, time)).rename(columns={"x": "time"})

    def plot(
        self,
        ax: "Axes | None" = None,
        *,
        term: str | Sequence[str] | None = None,
        df: int = 4,
        residuals: bool = True,
        alpha: float = 0.05,
        labels: LabelMap = None,
    ) -> "Axes":
        """Draw each log hazard ratio against time, with its confidence band.

        The dashed line is the fitted coefficient. Under proportional hazards the curve follows it.

        Parameters
        ----------
        ax : Axes, optional
            It takes one panel: by default that with the smallest P value.
        term : str or list, optional
            The terms or coefficients to draw; by default up to twelve.
        df : int
            As in `effects`.
        residuals : bool
            Show the scaled Schoenfeld residuals, or an even sample of very many.
        alpha : float
            The confidence intervals have the level 1 - alpha.
        labels : dict, optional
            Words for columns and levels, as in {"sex": "Sex", "sex=1": "Women"}.

        Returns
        -------
        Axes
            The first panel; its `figure` holds them all.

        Examples
        --------
        >>> import survform as sf
        >>> fit = sf.coxph("Surv(days, dc != 2) ~ sex + age", sf.datasets.load("melanoma")).fit()
        >>> fit.check_ph().plot(term="age").get_ylabel()
        'Log hazard ratio'
        """
        scaled, (time, g), trends = self._scaled, self._monotone_scale(), self._trends(df, alpha)
        rows = chosen_panels(term, scaled.params.index, self._pvalues.to_numpy(), ax)
        made = panels(len(rows), ax)
        for panel, k in zip(made, rows, strict=True):
            points = (scaled.g, scaled.residuals[:, k]) if residuals else None
            draw_trend(panel, trends[k * GRID : (k + 1) * GRID], scaled.params.iloc[k], points)
            if self.transform != "identity":
                mark_times(panel, g, time)
            result = stated_test(self._pvalues.iloc[k])
            name = coefficient_label(scaled.params.index[k], labels)
            label(panel, name, result, time_axis(self._time_label, labels), "Log hazard ratio")
        return made[0]

    def _sections(self) -> list[Section]:
        kind = "robust score" if self._robust else "score"
        untested = (self.table["df"] == 0).any()
        note = "A term has no test if its coefficient is infinite or already changes in that way."
        title = (
            f"Proportional hazards: {kind} tests of a trend in time (transform: {self.transform})"
        )
        return [title, self.table, *[note] * int(untested)]
