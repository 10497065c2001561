"""The table that a paper prints."""

import os
from dataclasses import dataclass
from typing import TYPE_CHECKING

import pandas as pd

from survform.core.display import Displayed
from survform.core.errors import SurvformError
from survform.core.labels import LabelMap
from survform.core.saving import saved, saved_as
from survform.plots.forest import forest
from survform.tables import files, markup
from survform.tables.layout import Layout

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@saved_as("TableForest")
@dataclass(frozen=True)
class Forest:
    """What `plots.forest` needs to draw a table's ratios."""

    rows: pd.DataFrame
    columns: dict[str, str]
    xlabel: str


@saved
class Table(Displayed):
    """A table for a paper. It prints in a journal's layout, with its footnotes.

    `table1`, `table2`, `ratio_table` and a fit's `subgroups` make one.

    Attributes
    ----------
    frame : DataFrame
        The unrounded numbers, as a tidy table.
    trend : DataFrame or None
        From `table2`, Wald's test for trend in each model: `statistic, df, pvalue`, and the
        `ratio, lower, upper` for one unit of the scores.
    notes : list of str
        The footnotes. Add to the list, or change it, before saving.

    Examples
    --------
    >>> import survform as sf
    >>> table = sf.table1("~ age", sf.datasets.load("melanoma"))
    >>> table.frame["mean"].round(1).tolist()
    [52.5]
    """

    def __init__(
        self,
        frame: pd.DataFrame,
        layout: Layout,
        forest: Forest | None = None,
        trend: pd.DataFrame | None = None,
    ) -> None:
        self.frame, self.layout, self._forest, self.trend = frame, layout, forest, trend

    @property
    def notes(self) -> list[str]:
        """The footnotes."""
        return self.layout.notes

    def summary_frame(self) -> pd.DataFrame:
        """Return the unrounded numbers as a tidy table.

        Returns
        -------
        DataFrame
            A copy of `frame`.

        Examples
        --------
        >>> import survform as sf
        >>> fit = sf.coxph("Surv(days, dc != 2) ~ sex + age", sf.datasets.load("melanoma")).fit()
        >>> sf.ratio_table(fit).summary_frame()[["variable", "ratio"]].round(2)
          variable  ratio
        0      sex   1.74
        1      age   1.03
        """
        return self.frame.copy()

    def save(self, path: str | os.PathLike[str], caption: str = "") -> None:
        """Write the table as it prints. For the unrounded numbers, save `frame`.

        Parameters
        ----------
        path : str or Path
            Its suffix chooses the format: .docx, .xlsx, .html, .tex, .md or .csv. The first two
            need the `report` extra, and LaTeX needs the booktabs package.
        caption : str, optional
            The title above the table.

        Examples
        --------
        >>> import pathlib, tempfile
        >>> import survform as sf
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "table.md")
        ...     sf.table1("~ age", sf.datasets.load("melanoma")).save(path)
        ...     print(path.read_text().splitlines()[2])
        | age, mean (SD) | 52.5 (16.7) |
        """
        files.write(path, [(str(caption), self.layout)], document=False)

    def plot(self, ax: "Axes | None" = None, *, labels: LabelMap = None) -> "Axes":
        """Draw the ratios as a forest plot beside their columns.

        Parameters
        ----------
        ax : Axes, optional
            In a narrow one, such as a panel of a grid, the text is made smaller to fit.
        labels : dict, optional
            For what the table's own labels left as it was.

        Returns
        -------
        Axes

        Examples
        --------
        >>> import survform as sf
        >>> fit = sf.coxph("Surv(days, dc != 2) ~ C(sex)", sf.datasets.load("melanoma")).fit()
        >>> sf.ratio_table(fit).plot().get_xlabel()
        'Hazard ratio'
        """
        if (drawing := self._forest) is None:
            raise SurvformError(
                "plot() draws ratios, and this table has none. Those of table2, ratio_table and "
                "subgroups have."
            )
        return forest(
            drawing.rows, xlabel=drawing.xlabel, ax=ax, columns=drawing.columns, labels=labels
        )

    def __repr__(self) -> str:
        return markup.as_text(self.layout)

    def _repr_html_(self) -> str:
        return markup.as_html(self.layout)
