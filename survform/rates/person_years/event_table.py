"""What the results of `pyears` and `smr` share: a table of groups, and its picture."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import sparse

from survform.core.arrays import FloatArray
from survform.core.display import Tabulated, chi2_pvalue, critical_value
from survform.core.errors import SurvformError, called_function, check_option
from survform.core.labels import LabelMap, label_of, labelled, level_label, time_axis
from survform.curves.groups import group_labels, legend_labels
from survform.curves.runs import quotient
from survform.formula.input.groups import with_levels
from survform.plots.rates import draw_rates
from survform.rates.person_years.exact_intervals import count_limits, ratio
from survform.rates.person_years.tabulation import Tabulation

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class EventTable(Tabulated):
    """Events divided by person-time, or by expected events, with confidence intervals."""

    table: pd.DataFrame

    def __init__(self, cells: Tabulation, divisor: FloatArray, alpha: float) -> None:
        self._cells, self._alpha, self.n_dropped = cells, alpha, cells.n_dropped
        totals = cells.totals
        self.outside = pd.Series({"pyears": totals.time[-1], "events": totals.events[-1]})
        lower, upper = count_limits(cells.events, alpha) if cells.counted else (np.nan, np.nan)
        self._estimate = ratio(cells.events, divisor)
        self._limits = {"lower": ratio(lower, divisor), "upper": ratio(upper, divisor)}
        if cells.rows is not None:
            self._limits = self._around(self._estimate, self._log_se(), alpha)

    def _log_slopes(self) -> tuple[Any, Any]:
        """The derivatives of each group's log estimate, in its events and in its divisor."""
        assert self._cells.rows is not None
        events, divisor = self._cells.events, self._cells.rows.divisor.sum(axis=0)
        return sparse.diags_array(quotient(1, events)), sparse.diags_array(-quotient(1, divisor))

    def _log_se(self, contrasts: Any = None) -> FloatArray:
        """The robust standard error of each log estimate, or of some contrasts between them."""
        assert self._cells.rows is not None
        return self._cells.rows.se(
            *(slopes if contrasts is None else slopes @ contrasts for slopes in self._log_slopes())
        )

    def _around(self, estimate: FloatArray, log_se: FloatArray, alpha: float) -> dict[str, Any]:
        """Confidence limits that are symmetric on the log scale; NaN at 0."""
        known = np.isfinite(estimate) & (estimate > 0)
        factor = np.exp(
            critical_value(alpha, self._cells.df_design) * np.where(known, log_se, np.nan)
        )
        return {"lower": estimate / factor, "upper": estimate * factor}

    def _wald(self, estimate: FloatArray, log_se: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The z statistic and the P value for a ratio of 1."""
        z = ratio(
            np.log(np.where(np.isfinite(estimate) & (estimate > 0), estimate, np.nan)), log_se
        )
        return z, chi2_pvalue(z**2, 1, self._cells.df_design)

    @property
    def _level(self) -> str:
        kind = "exact" if self._cells.counted else "robust"
        return f"{kind} {100 * (1 - self._alpha):g}% confidence intervals"

    @property
    def alpha(self) -> float:
        """The confidence intervals have the level 1 - alpha."""
        return self._alpha

    def _tidy(self, columns: dict[str, Any]) -> pd.DataFrame:
        return with_levels(self._cells.groups, np.arange(len(self._cells.groups)), columns)

    def _counts(self, values: FloatArray) -> Any:
        return values if (values % 1).any() else values.astype(np.int64)

    def _require_counts(self) -> None:
        if not self._cells.counted and self._cells.rows is None:
            raise SurvformError(
                f"{called_function()} takes the events as Poisson counts, which they are not with "
                "weights other than whole numbers. Use poisson(), whose variance is then robust."
            )

    def _column(self, option: str, name: Any, prefer_clock: bool) -> str:
        """The grouping column that an option names; by default the first clock, or non-clock."""
        names = list(self._cells.groups)
        if not names:
            raise SurvformError(f"{called_function()} needs groups, but the formula has no terms.")
        if name is None:
            return next((n for n in names if (n in self._cells.clocks) == prefer_clock), names[0])
        check_option(option, name, names)
        return str(name)

    def _draw(
        self, ax: "Axes | None", x: Any, log: bool, label: str, null: float | None, labels: LabelMap
    ) -> "Axes":
        check_option("log", log, (True, False))
        groups = self._cells.groups
        name = "" if groups.columns.empty and x is None else self._column("x", x, True)
        levels = self._cells.orders.get(name, pd.Index(["All"]))
        rest = groups.drop(columns=[name] if name else [])
        names = group_labels(rest) if rest.shape[1] else [""] * len(rest)
        line = pd.factorize(np.array(names, dtype=object))[0]
        legend, title = legend_labels(rest.iloc[np.unique(line, return_index=True)[1]], labels)
        place = levels.get_indexer(groups[name]) if name else 0
        points = pd.DataFrame({"line": line, "place": place, "estimate": self._estimate})
        return draw_rates(
            points.assign(**self._limits),
            [level_label(name, level, labels) if labels else str(level) for level in levels],
            legend,
            title,
            xlabel=label_of(name, labels, _axis(self._cells.clocks.get(name, name), labels)),
            ylabel=label,
            joined=name in self._cells.clocks,
            log=log,
            null=null,
            ax=ax,
        )


def _axis(title: str, labels: LabelMap) -> str:
    return labelled(time_axis(title, labels), labels) if labels else title
