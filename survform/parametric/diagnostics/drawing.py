"""From a parametric fit to the tidy tables that its plots are drawn from."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from survform.core.arrays import FloatArray
from survform.core.errors import SurvformError, check_option
from survform.core.labels import LabelMap, time_axis
from survform.curves.groups import group_labels, legend_labels, relabelled
from survform.curves.reading import time_label
from survform.formula.input.groups import Groups
from survform.formula.sample.sample import Sample
from survform.parametric.diagnostics.observed import FittedRows, covariate_groups, nonparametric
from survform.parametric.distributions.base import FixedScale
from survform.parametric.distributions.families import Gamma, LocationScale
from survform.parametric.quantities import time_at
from survform.parametric.record import ParametricFit
from survform.plots import fitted as pictures
from survform.plots.curves import draw_curves
from survform.prediction.population import model_inputs

if TYPE_CHECKING:
    from matplotlib.axes import Axes


Legend = tuple[list[str], str]  # the labels and their title
MOST_BY_DEFAULT, MOST_GROUPS, POINTS = 6, 24, 200
SHARES = np.array([0.001, 0.01, 0.02, 0.05, 0.1, 0.2, 0.3, 0.5, 0.7, 0.9, 0.99])
OBSERVED_NAMES = {"interval": "Turnbull", "grouped": "Life table"}


def plotted_groups(sample: Sample, by: Any) -> Groups:
    """The groups of `by`; by default those of the covariates, if they are few."""
    if by is None:
        groups = covariate_groups(sample, [] if sample.design.timed else None)
        return groups if len(groups) <= MOST_BY_DEFAULT else covariate_groups(sample, [])
    names = [by] if isinstance(by, str) else list(by) if pd.api.types.is_list_like(by) else [by]
    for name in names:
        check_option(
            "by", name, [n for n in model_inputs(sample.design) if n in sample.design.columns]
        )
    groups = covariate_groups(sample, names)
    if len(groups) > MOST_GROUPS:
        raise SurvformError(
            f"by={by!r} makes {len(groups)} groups, too many to tell apart in a plot."
        )
    return groups


def _parts(fit: ParametricFit, by: Any, labels: LabelMap) -> tuple[list[FittedRows], Legend]:
    rows, groups = FittedRows.of(fit), plotted_groups(fit.model.sample, by)
    codes = groups.codes[rows.follow.source]
    present = np.unique(codes)
    return [rows.take(codes == k) for k in present], legend_labels(
        groups.levels.iloc[present], labels
    )


def _stacked(tables: list[pd.DataFrame]) -> pd.DataFrame:
    return pd.concat([table.assign(line=k) for k, table in enumerate(tables)], ignore_index=True)


def _curves(rows: FittedRows, log_time: bool) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The fitted and the observed survival of one group."""
    table = rows.observed()
    if log_time:
        table = table[
            (table["time"] > 0) & (table["survival"].diff().fillna(table["survival"] - 1) < 0)
        ]
    last = rows.follow.last.max()
    times = np.linspace(rows.start, last, POINTS)
    if log_time:
        times = np.geomspace(table["time"].min() if len(table) else last, last, POINTS)
    observed = pd.DataFrame({"time": table["time"], "estimate": table["survival"]})
    if not log_time:
        observed = pd.concat([pd.DataFrame({"time": [rows.start], "estimate": [1.0]}), observed])
    return pd.DataFrame({"time": times, "estimate": rows.fitted(times)}), observed


def survival_plot(fit: ParametricFit, ax: "Axes | None", by: Any, labels: LabelMap) -> "Axes":
    """The fitted curves over those that assume no distribution."""
    parts, legend = _parts(fit, by, labels)
    lines, observed = map(_stacked, zip(*(_curves(rows, False) for rows in parts), strict=True))  # type: ignore[arg-type]
    xlabel = time_axis(time_label(fit.model.sample.design), labels)
    ax = draw_curves(
        lines, *legend, xlabel=xlabel, ylabel="Survival probability", steps=False, ax=ax
    )
    kind = parts[0].kind
    name = OBSERVED_NAMES.get(kind, "Kaplan-Meier")
    return pictures.add_observed(ax, observed, name, steps=kind != "grouped")


def probability_plot(fit: ParametricFit, ax: "Axes | None", by: Any, labels: LabelMap) -> "Axes":
    """The same on the family's probability paper, where a log-location model is a straight line."""
    parts, legend = _parts(fit, by, labels)
    family = fit.model.layout.base
    if family.origin < 0:
        raise SurvformError(
            f'kind="probability" has log time on its axis, and the {family.name} distribution '
            'lies on the whole line. Use kind="survival" or "cox-snell".'
        )
    typical = np.hstack([rows.predictors for rows in parts]).mean(axis=1)
    predictors = list(typical[: 1 + len(family.parameters)])
    if isinstance(family, FixedScale):
        predictors.append(family.log_scale)
        family = family.free

    @np.errstate(all="ignore")
    def height(survival: Any) -> FloatArray:
        cumhaz = -np.log(np.where((survival > 0) & (survival < 1), survival, np.nan))
        if not isinstance(family, LocationScale | Gamma):
            return np.log(cumhaz)
        return family._standardized(time_at(family, cumhaz, predictors), *predictors) + 0 * cumhaz

    lines, observed = map(_stacked, zip(*(_curves(rows, True) for rows in parts), strict=True))  # type: ignore[arg-type]
    lines, observed = (
        t.assign(estimate=height(t["estimate"].to_numpy())) for t in (lines, observed)
    )
    paper = family.name if isinstance(family, LocationScale | Gamma) else "Weibull"
    titles = {
        "xlabel": time_axis(time_label(fit.model.sample.design), labels),
        "ylabel": f"Share with the event ({paper} scale)",
    }
    ax = draw_curves(lines, *legend, steps=False, scale="log-time", ax=ax, **titles)  # type: ignore[arg-type]
    pictures.add_observed(
        ax, observed, OBSERVED_NAMES.get(parts[0].kind, "Kaplan-Meier"), steps=False
    )
    return pictures.label_shares(ax, height(1 - SHARES), SHARES)


def cox_snell_plot(fit: ParametricFit, ax: "Axes | None", by: Any, labels: LabelMap) -> "Axes":
    """The cumulative hazard of the residuals, which under the model is the diagonal."""
    if fit.model.grouped:
        raise SurvformError(
            'kind="cox-snell" needs subjects, and a Grouped() table has none. Use kind="survival".'
        )
    parts, legend = _parts(fit, by, labels)
    tables = []
    for rows in parts:
        with np.errstate(all="ignore"):
            entry, left, right = rows.follow.cumulative_hazards(rows.family, rows.predictors)
        moved = replace(rows.follow, entry=entry, left=left, right=right, origin=0.0)
        table = nonparametric(moved, exact=rows.kind != "interval")
        table = table[np.isfinite(table["cumhaz"])]
        # If everybody enters late, the hazard before the first entry is not seen: take the model's.
        first = entry.min()
        heights = first + np.append(0, table["cumhaz"])
        tables.append(pd.DataFrame({"time": [first, *table["time"]], "estimate": heights}))
    titles = {"xlabel": "Cox-Snell residual", "ylabel": "Cumulative hazard of the residuals"}
    ax = draw_curves(_stacked(tables), *legend, scale="from-zero", ax=ax, **titles)  # type: ignore[arg-type]
    return pictures.add_diagonal(ax)


def typical_subjects(sample: Sample, by: Any, labels: LabelMap) -> tuple[pd.DataFrame, Legend, str]:
    """For each group, a subject with the median or the commonest value of the other covariates."""
    groups, data = plotted_groups(sample, by), sample.data()
    if sample.design.timed:
        raise SurvformError('With after() or tcut(), kind="hazard" needs newdata=: whose hazard?')
    others = [name for name in model_inputs(sample.design) if name not in groups.levels]
    typical = {
        name: data[name].quantile(interpolation="lower")
        if data[name].dtype.kind in "iuf"
        else data[name].mode().iloc[0]
        for name in others
    }
    note = f"At {group_labels(relabelled(pd.DataFrame([typical]), labels))[0]}" if typical else ""
    return groups.levels.assign(**typical), legend_labels(groups.levels, labels), note


def hazard_plot(
    fit: ParametricFit,
    ax: "Axes | None",
    table: pd.DataFrame,
    legend: Legend,
    note: str,
    labels: LabelMap,
) -> "Axes":
    """Some subjects' predicted hazards at POINTS times, with confidence intervals if they are few."""
    size = len(table) // POINTS
    table = table.rename(columns={"predicted": "estimate"})
    table["line"] = np.repeat(np.arange(size), POINTS)
    table = table if size <= 4 else table.drop(columns=["lower", "upper"])
    titles = {"xlabel": time_axis(time_label(fit.design), labels), "ylabel": "Hazard"}
    ax = draw_curves(table, *legend, steps=False, scale="from-zero", ax=ax, **titles)  # type: ignore[arg-type]
    return pictures.add_note(ax, note)


CHECKS = {"survival": survival_plot, "probability": probability_plot, "cox-snell": cox_snell_plot}
