"""The plots of any fit's residuals."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from survform.core.arrays import FloatArray
from survform.core.errors import SurvformError, listed, suggestion
from survform.core.labels import LabelMap, labelled
from survform.curves.counts import Counts, Rows
from survform.formula.sample.sample import Sample
from survform.inference.prediction import linear_part
from survform.inference.record import Fit
from survform.plots.curves import draw_curves
from survform.plots.fitted import add_diagonal
from survform.plots.panels import MOST_PANELS, panels
from survform.plots.residuals import draw_residuals

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_residuals(
    fit: Fit,
    residuals: Callable[[str], Any],
    kind: str,
    against: Any,
    labels: LabelMap,
    ax: "Axes | None",
) -> "Axes":
    """The body of `PredictingResults.plot_residuals`."""
    if ax is not None and not hasattr(ax, "figure"):
        raise SurvformError(f"ax= must be matplotlib's Axes, not a {type(ax).__name__}.")
    if "schoenfeld" in str(kind):
        raise SurvformError("Schoenfeld residuals are drawn against time, by check_ph().plot().")
    values, sample = residuals(kind), fit.model.sample
    weights = sample.row_weights[sample.firsts]
    if kind == "cox-snell" and against is None:
        return _hazard_plot(
            values.to_numpy(), (values + residuals("martingale")) > 0.5, weights, ax
        )
    x, table = _against(fit, sample, against), pd.DataFrame(values)
    if table.shape[1] > (MOST_PANELS if ax is None else 1):
        raise SurvformError(
            f'kind="{kind}" needs {table.shape[1]} panels, one for each parameter. Leave ax= out; '
            f'or with more than {MOST_PANELS}, draw columns of residuals("{kind}") yourself.'
        )
    made = panels(table.shape[1], ax)
    for panel, (name, column) in zip(made, table.items(), strict=True):
        title = (
            f"{kind.title()} residual"
            if values.ndim == 1
            else f"{kind}: {labelled(str(name), labels)}"
        )
        draw_residuals(panel, x, column.to_numpy(), weights, (labelled(str(x.name), labels), title))
    return made[0]


def _against(fit: Fit, sample: Sample, against: Any) -> pd.Series:
    """A value for each input row in use; of a row that was cut, that at its start."""
    if against is None:
        return pd.Series(linear_part(fit, sample, False)[0][sample.firsts], name="Linear predictor")
    if isinstance(against, str):
        data = sample.data()
        if against in data:
            return data[against]
        raise SurvformError(
            f"against={against!r} is not among the model's columns, {listed(data, 12)}."
            f"{suggestion(against, list(data))} Give any other as against=data[{against!r}]."
        )
    if isinstance(against, pd.Series) and not against.index.equals(sample.index):
        if against.index.is_unique and sample.labels().isin(against.index).all():
            return against.loc[sample.labels(sample.firsts)]
    elif np.shape(against) == (len(sample.index),):
        given = pd.Series(against, name=getattr(against, "name", None) or "")
        return given.iloc[sample.rows[sample.firsts]]
    raise SurvformError(
        f"against= must name a column of the model, or have a value for each of the data's "
        f"{len(sample.index):,} rows, with their labels if it is a Series."
    )


def _hazard_plot(
    residuals: FloatArray, event: Any, weights: FloatArray, ax: "Axes | None"
) -> "Axes":
    """What a row is expected to have, from whatever entry, is a censored unit exponential."""
    rows = Rows(
        None, residuals, np.asarray(event, np.intp), weights, np.zeros(len(event), np.intp), 1
    )
    counts = Counts.of(rows)[0]
    steps = {"time": np.append(0, counts.time), "estimate": np.append(0, counts.hazard.cumsum())}
    titles = {"xlabel": "Cox-Snell residual", "ylabel": "Cumulative hazard of the residuals"}
    lines = pd.DataFrame(steps).assign(line=0)
    return add_diagonal(draw_curves(lines, ["All"], scale="from-zero", ax=ax, **titles))  # type: ignore[arg-type]
