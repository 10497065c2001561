"""One document of tables and figures."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from survform.core.errors import SurvformError, strict_keywords
from survform.tables import files
from survform.tables.layout import Layout
from survform.tables.office import Picture
from survform.tables.table import Table


@strict_keywords
def save_report(path: str | os.PathLike[str], items: Mapping[str, Any]) -> None:
    """Write tables and figures, each under its caption, to one document.

    Parameters
    ----------
    path : str or Path
        Its suffix chooses the format: .docx or .xlsx, which need the `report` extra, or .html,
        .tex, .md or .csv. The figures of LaTeX and Markdown are PNG files beside the document.
    items : dict
        By caption, in order: a `Table`, a DataFrame, or a plot's Axes or Figure. Axes stand for
        the whole figure that they are in.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import survform as sf
    >>> fit = sf.coxph("Surv(days, dc != 2) ~ C(sex)", sf.datasets.load("melanoma")).fit()
    >>> table = sf.ratio_table(fit)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "paper.html")
    ...     sf.save_report(path, {"Table 1": table, "Figure 1": table.plot()})
    ...     "1.93 (1.21-3.07)" in path.read_text()
    True
    """
    if not isinstance(items, Mapping) or not items:
        raise SurvformError(
            'save_report takes a path and then a dict by caption, as in save_report("paper.docx", '
            '{"Table 1": table, "Figure 1": table.plot()}).'
        )
    files.write(path, [(str(k), _content(k, item)) for k, item in items.items()], document=True)


def _content(caption: Any, item: Any) -> Layout | Picture:
    if isinstance(item, Table):
        return item.layout
    if isinstance(item, pd.DataFrame | pd.Series):
        return Layout.of(pd.DataFrame(item))
    axes = np.ravel(np.array(item, dtype=object)) if isinstance(item, np.ndarray | list) else [item]
    # The figure of a subfigure's axes is that subfigure, and a whole figure's is itself.
    figures = {getattr(getattr(ax, "figure", None), "figure", None) for ax in axes}
    if len(figures) == 1 and hasattr(figure := figures.pop(), "savefig"):
        return files.picture(figure)
    remedy = " Give its summary_frame()." if hasattr(item, "summary_frame") else ""
    remedy = " Give ratio_table(fit) or fit.plot()." if hasattr(item, "ratios") else remedy
    raise SurvformError(
        f"{caption!r} is a {type(item).__name__}, and not a Table, a DataFrame or one figure.{remedy}"
    )
