"""The result of `assess`: supremum tests, and the paths behind them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal, NamedTuple

import numpy as np
import pandas as pd

from survform.core.arrays import FloatArray
from survform.core.display import Section, Tabulated
from survform.core.errors import SurvformError, check_option
from survform.core.labels import LabelMap, coefficient_label, time_axis
from survform.core.saving import saved
from survform.cox.diagnostics.proportional_hazards_results import chosen_panels, stated_test
from survform.plots.panels import draw_process, label, panels

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@saved
class Process(NamedTuple):
    """The points of an observed path, and of a few simulated ones in columns."""

    x: FloatArray
    observed: FloatArray
    simulated: FloatArray


@saved
@dataclass(frozen=True, repr=False, eq=False)
class Assessment(Tabulated):
    """Supremum tests of cumulative residuals, from `assess`.

    Attributes
    ----------
    table : DataFrame
        `check, term, statistic, df, pvalue`. The check is "form" for the functional form of a
        variable, and "ph" for the proportional hazards of a coefficient. `df` is NaN: the P values
        come from simulation.
    nsim : int
        The number of simulated paths.

    Examples
    --------
    >>> import survform as sf
    >>> fit = sf.coxph("Surv(days, dc != 2) ~ thick", sf.datasets.load("melanoma")).fit()
    >>> fit.assess(seed=1).table[["check", "term"]].to_numpy().tolist()
    [['form', 'thick'], ['ph', 'thick'], ['ph', 'GLOBAL']]
    """

    table: pd.DataFrame
    nsim: int
    _processes: list[Process]
    _time_label: str

    def plot(
        self,
        ax: "Axes | None" = None,
        *,
        term: str | Sequence[str] | None = None,
        check: Literal["form", "ph"] | None = None,
        labels: LabelMap = None,
    ) -> "Axes":
        """Draw each observed path of cumulative residuals over twenty that the model simulates.

        A path that strays from the simulated ones is evidence against the model.

        Parameters
        ----------
        ax : Axes, optional
            It takes one panel: by default that with the smallest P value.
        term : str or list, optional
            The variables or coefficients to draw; by default up to twelve.
        check : {"form", "ph"}, optional
            Draw only these.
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
        >>> fit.assess(nsim=50, seed=1).plot(term="age", check="form").get_ylabel()
        'Cumulative residual'
        """
        check_option("check", check, (None, "form", "ph"))
        table = self.table.iloc[:-1]
        table = table if check is None else table[table["check"] == check]
        if table.empty:
            raise SurvformError(
                'check="form" has nothing to draw: no numeric variable was assessed.'
            )
        rows = chosen_panels(term, pd.Index(table["term"]), table["pvalue"].to_numpy(), ax)
        made = panels(len(rows), ax)
        for panel, row in zip(made, table.iloc[rows].itertuples(), strict=True):
            x, observed, simulated = self._processes[row.Index]
            finite = np.isfinite(x)
            draw_process(panel, x[finite], observed[finite], simulated[finite])
            name, xlabel, ylabel = (
                ("Functional form", coefficient_label(row.term, labels), "Cumulative residual")
                if row.check == "form"
                else (
                    "Proportional hazards",
                    time_axis(self._time_label, labels),
                    "Standardized score",
                )
            )
            label(
                panel,
                coefficient_label(row.term, labels),
                f"{name}: {stated_test(row.pvalue)}",
                xlabel,
                ylabel,
            )
        return made[0]

    def _sections(self) -> list[Section]:
        return [
            "Cumulative residuals: supremum tests of functional form and proportional hazards",
            self.table.drop(columns="df"),
            f"P values from {self.nsim:,} simulated paths.",
        ]
