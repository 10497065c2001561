"""Actuarial life tables."""

from functools import partial
from typing import TYPE_CHECKING, Literal, get_args

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from survform.core.display import Section, Tabulated, critical_value
from survform.core.errors import SurvformError, check_option, strict_keywords, warn
from survform.core.labels import LabelMap, time_axis
from survform.core.saving import saved
from survform.curves.confidence_intervals import CONF_TYPES, ConfType
from survform.curves.groups import legend_labels
from survform.curves.reading import time_label
from survform.formula.arguments import Data, PerRow, RowWeights, row_options
from survform.formula.evaluation.design import Accepts
from survform.formula.input.groups import with_levels
from survform.formula.input.weights import Survey
from survform.formula.prepare import prepare
from survform.formula.sample.sample import Sample
from survform.inference.summary import pooled_causes
from survform.lifetables.actuarial.estimates import actuarial_columns
from survform.lifetables.tally import RESPONSES, IntervalCounts, tally_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

LIFETABLE = Accepts("lifetable", RESPONSES, ("strata", "cluster"), dask="rows", joins=True)
Kind = Literal["survival", "hazard", "density"]
MOST_WITH_LIMITS = 4


@saved
class LifeTable(Tabulated):
    """An actuarial life table, from `lifetable`.

    Attributes
    ----------
    table : DataFrame
    conf_type, alpha
        As they were given.
    n_dropped : int
        The number of rows left out for missing values.

    Examples
    --------
    >>> import survform as sf
    >>> melanoma = sf.datasets.load("melanoma")
    >>> life = sf.lifetable("Surv(days / 365.25, dc != 2) ~ sex", melanoma, breaks=[0, 2, 5])
    >>> life.table["at_risk"].tolist()[::2]
    [126, 79]
    """

    def __init__(
        self, tally: IntervalCounts, sample: Sample, conf_type: ConfType, alpha: float
    ) -> None:
        omitted, self._time_label = sample.omitted, time_label(sample.design)
        self._tally, self._notes = tally, [*omitted.notes, *tally.notes, *pooled_causes(sample)]
        self._columns = actuarial_columns(tally, conf_type, alpha)
        self.conf_type, self.alpha, self.n_dropped = conf_type, alpha, omitted.rows

    @property
    def table(self) -> pd.DataFrame:
        """A row for each group and interval [start, end).

        The grouping columns, then `start, end, at_risk, died, withdrawn, effective, q, q_se,
        survival, se, lower, upper, density, density_se, hazard, hazard_se, median_residual,
        median_residual_se`. Survival is at `end`, and the median residual life at `start`.
        """
        return with_levels(self._tally.levels, self._tally.group, self._columns)

    def plot(
        self,
        ax: "Axes | None" = None,
        *,
        kind: Kind = "survival",
        limits: bool | None = None,
        labels: LabelMap = None,
    ) -> "Axes":
        """Draw survival at the breaks, or the hazard or the density across each interval.

        Parameters
        ----------
        ax : Axes, optional
            The axes to draw on. By default a new figure is made.
        kind : {"survival", "hazard", "density"}
            Which of the three to draw.
        limits : bool, optional
            Shade the pointwise confidence intervals. By default that is done for up to four groups.
        labels : dict, optional
            Words for columns and levels, as in {"sex": "Sex", "sex=1": "Women"}.

        Returns
        -------
        Axes

        Examples
        --------
        >>> import survform as sf
        >>> kidney = sf.datasets.load("kidney_cancer")
        >>> life = sf.lifetable("Grouped(start, end, at_risk, died, withdrawn) ~ 1", kidney)
        >>> life.plot(kind="hazard").get_ylabel()
        'Hazard'
        """
        from survform.plots.curves import draw_curves

        check_option("kind", kind, get_args(Kind))
        check_option("limits", limits, (None, True, False))
        levels = self._tally.levels
        lines = self._lines(kind)
        if lines.empty:
            raise SurvformError(f"No closed interval has anyone at risk, so there is no {kind}.")
        if not (len(levels) <= MOST_WITH_LIMITS if limits is None else limits):
            lines = lines.drop(columns=["lower", "upper"])
        return draw_curves(
            lines,
            *legend_labels(levels, labels),
            xlabel=time_axis(self._time_label, labels),
            ylabel=kind.capitalize(),
            steps=kind != "survival",
            scale="probability" if kind == "survival" else "from-zero",
            ax=ax,
        )

    def _lines(self, kind: str) -> pd.DataFrame:
        """The points of each group's line, with the one that opens or closes it."""
        columns, estimate = self._columns, self._columns[kind]
        lower, upper = columns["lower"], columns["upper"]
        if kind != "survival":
            z = critical_value(self.alpha, self._tally.df_design)
            with np.errstate(invalid="ignore"):
                factor = np.exp(z * columns[f"{kind}_se"] / estimate)
            lower, upper = estimate / factor, estimate * factor
        values = {"estimate": estimate, "lower": lower, "upper": upper}
        rows = pd.DataFrame({"line": self._tally.group, "time": columns["start"]} | values)
        rows = rows[np.isfinite(estimate + columns["end"])]
        ends = rows.assign(time=columns["end"][rows.index])
        if kind == "survival":
            parts = [rows.groupby("line").head(1).assign(**dict.fromkeys(values, 1.0)), ends]
        else:
            parts = [rows, ends.groupby("line").tail(1)]
        return pd.concat(parts, ignore_index=True)

    def _sections(self) -> list[Section]:
        table = self.table
        keys, rates = self._tally.levels.shape[1] + 2, table.columns.get_loc("density")
        return [
            f"Actuarial life table, with {100 * (1 - self.alpha):g}% confidence intervals ({self.conf_type})",
            table.iloc[:, :rates],
            "Density and hazard at the middle of each interval; median residual life at its start",
            pd.concat([table.iloc[:, :keys], table.iloc[:, rates:]], axis=1),
            *self._notes,
        ]


@strict_keywords
def lifetable(
    formula: str,
    data: Data,
    *,
    breaks: ArrayLike | None = None,
    weights: RowWeights | None = None,
    id: PerRow | None = None,
    survey: Survey | None = None,
    subset: PerRow | None = None,
    missing: Literal["drop", "raise"] = "drop",
    timefix: bool = True,
    conf_type: ConfType = "log",
    alpha: float = 0.05,
    robust: bool | None = None,
) -> LifeTable:
    """Make an actuarial (Cutler-Ederer) life table, from patients or from published counts.

    Parameters
    ----------
    formula : str
        A `Surv()` or `Grouped()` response, and terms whose combinations are the groups. With
        `Surv()`, `cluster()` makes the standard errors robust.
    data : DataFrame
        With `Surv()`, a Dask DataFrame is counted partition by partition.
    breaks : list of float
        With `Surv()`, the boundaries of the intervals [start, end). The last may be `np.inf`.
    weights, id, survey, subset, missing, timefix, robust
        As in `survfit`.
    conf_type : {"log", "log-log", "plain", "logit", "arcsin"}
        The scale on which the confidence intervals of survival are symmetric.
    alpha : float
        The confidence intervals have the level 1 - alpha.

    Returns
    -------
    LifeTable

    References
    ----------
    Cutler, S. J. and Ederer, F. (1958). Maximum utilization of the life table method in analyzing
    survival. Journal of Chronic Diseases 8, 699-712.

    Gehan, E. A. (1969). Estimating survival functions from the life table. Journal of Chronic
    Diseases 21, 629-644.

    Examples
    --------
    >>> import survform as sf
    >>> kidney = sf.datasets.load("kidney_cancer")
    >>> life = sf.lifetable("Grouped(start, end, at_risk, died, withdrawn) ~ 1", kidney)
    >>> life.table[["end", "survival", "se"]].tail(1).round(3)
       end  survival    se
    4  5.0     0.442  0.06
    """
    check_option("conf_type", conf_type, CONF_TYPES)
    sample = prepare(formula, data, LIFETABLE, **row_options(locals()))
    tally = tally_of(sample, partial(Sample.groups, strata=True), breaks, "lifetable", robust)
    if uneven := tally.uneven_start():
        warn(f"The groups' survival is counted from different times. {uneven}")
    return LifeTable(tally, sample, conf_type, alpha)
