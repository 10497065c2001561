"""The ratios of one or more fits, side by side."""

from collections.abc import Sequence
from typing import Any, Literal

import pandas as pd

from survform.core.errors import SurvformError, check_option, strict_keywords
from survform.core.labels import LabelMap, labelled, level_label
from survform.effects import ratios
from survform.effects.refitting import calls_of
from survform.inference.results import Results
from survform.report.models import all_dropped, combined, model_notes, on_same_rows, rows_differ
from survform.tables import layout
from survform.tables.layout import Layout, Row
from survform.tables.table import Forest, Table


@strict_keywords
def ratio_table(
    *fits: Any,
    names: Sequence[str] | None = None,
    labels: LabelMap = None,
    same_rows: bool = False,
    method: Literal["wald", "profile"] | None = None,
    alpha: float = 0.05,
) -> Table:
    """Tabulate every ratio of some fits, with reference rows and the numbers at each level.

    Parameters
    ----------
    *fits : results
        Of any regressions that have ratios, or pooled over imputations. Those of
        `fit_regularized` have no confidence intervals.
    names : list of str, optional
        Their headings; by default "Model 1", "Model 2" and so on.
    labels : dict, optional
        Words for columns, as in {"age": "Age, years"}, and for levels, as in {"sex=1": "Women"}.
    same_rows : bool
        Refit the models to the rows that they share. Otherwise different rows get a warning.
    method : {"wald", "profile"}, optional
        The confidence intervals; by default those of each fit's `ratios()`.
    alpha : float
        The confidence intervals have the level 1 - alpha.

    Returns
    -------
    Table
        Its frame has `model, variable, level, n, events, ratio, lower, upper, pvalue`. The
        coefficients of a spline are not ratios, so a footnote names it instead.

    Examples
    --------
    >>> import survform as sf
    >>> fit = sf.coxph("Surv(days, dc != 2) ~ C(sex)", sf.datasets.load("melanoma")).fit()
    >>> sf.ratio_table(fit, labels={"sex": "Sex", "sex=1": "Women", "sex=2": "Men"})
    Variable    N  Events       HR (95% CI)      P
    ----------------------------------------------
    Sex
      Women   126      35     1 (reference)
      Men      79      36  1.93 (1.21-3.07)  0.006
    ----------------------------------------------
    CI, confidence interval; HR, hazard ratio.
    """
    check_option("same_rows", same_rows, (False, True))
    named, restricted = _named(fits, names), None
    before = [ratios.members(fit)[0].model for fit in fits]
    if same_rows and rows_differ(before):
        named = dict(zip(named, _refitted(fits), strict=True))
        restricted = all_dropped(before, ratios.members(next(iter(named.values())))[0].model)
    options: dict[str, Any] = {} if method is None else {"method": method}
    parts = [
        ratios.ratio_rows(f, alpha, **options).assign(model=k)
        for k, f in named.items()
        if len(f.params)
    ]
    if not (parts := [part for part in parts if len(part)]):
        raise SurvformError("There are no ratios to tabulate. For a spline, use dose_response().")
    rows = pd.concat(parts, ignore_index=True)
    notes = model_notes(named, list(rows["term"]), labels, restricted)
    if any(
        len(t) > 1 for f in fits if (d := ratios.members(f)[0].model.design) for t in d.side.terms
    ):
        notes.append("A variable in a product term has its ratio at the other's reference or 0.")
    notes += ["Confidence intervals are from the profile likelihood."] * (method == "profile")
    notes.append(ratios.abbreviations(fits))
    frame = ratios.whole(rows[["model", "variable", "level", "n", "events", *ratios.RATIO]])
    return Table(frame, *_drawn(named, rows, notes, alpha, labels))


def _named(fits: tuple[Any, ...], names: Sequence[str] | None) -> dict[str, Any]:
    for fit in fits or [None]:
        if not isinstance(ratios.members(fit)[0], Results):
            remedy = (
                "Call its .fit() first."
                if hasattr(fit, "fit")
                else "Write ratio_table(a, b), or ratio_table(*fits)."
            )
            raise SurvformError(
                f"ratio_table takes fitted regressions, not {type(fit).__name__}. {remedy}"
            )
    if names is None:
        names = [f"Model {k + 1}" for k in range(len(fits))]
    names = [names] if isinstance(names, str) else list(map(str, names))
    if not len(set(names)) == len(names) == len(fits):
        raise SurvformError(
            f"names= must give each of the {len(fits)} fits a name of its own, but is {names}."
        )
    return dict(zip(names, fits, strict=True))


def _refitted(fits: Sequence[Any]) -> list[Any]:
    if len({len(ratios.members(fit)) for fit in fits}) > 1:
        raise SurvformError(
            "same_rows=True cannot join fits to imputed data with fits to other data."
        )
    refits = []
    for calls in zip(*map(calls_of, fits), strict=True):  # in each imputed data set
        with ratios.named_warnings("", shown=lambda _: False):
            models = [call.again() for call in calls]
        refits.append([call.again().fit() for call in on_same_rows(calls, models)])
    return [combined(own) for own in zip(*refits, strict=True)]


def _drawn(
    fits: dict[str, Any], rows: pd.DataFrame, notes: list[str], alpha: float, labels: LabelMap
) -> tuple[Layout, Forest]:
    rows = rows.assign(
        estimate=[ratios.estimate_text(row) for row in rows.itertuples()],
        people=rows["n"].map(layout.count),
        cases=rows["events"].map(layout.count),
        p=rows["pvalue"].map(layout.pvalue),
        key=[level_label(row.term, row.level, labels) for row in rows.itertuples()],
        name=[labelled(term, labels) for term in rows["term"]],
    )
    people = "Rows" if "Rows" in map(ratios.people_heading, fits.values()) else "N"
    counted = {"people": people, "cases": "Events"}
    counted = {name: text for name, text in counted.items() if any(rows[name])}
    # The counts are printed once if they are the same in all models.
    line = ["name", "term", "key"]
    shared = len(rows[[*line, *counted]].drop_duplicates()) == len(rows[line].drop_duplicates())
    columns = [("", name, text) for name, text in counted.items() if shared]
    for model, fit in fits.items():
        own = ({} if shared else counted) | {"estimate": ratios.ratio_heading(fit, alpha), "p": "P"}
        absent = "p" * ratios.is_regularized(fit)
        columns += [(model, name, text) for name, text in own.items() if name != absent]
    body = []
    for (name, _), variable in rows.groupby(["name", "term"], sort=False):
        body += [Row([name, *[""] * len(columns)])] * any(variable["key"])
        for level, found in variable.groupby("key", sort=False):
            cells = {r["model"]: r for r in found.to_dict("records")} | {"": found.iloc[0]}
            texts = [cells[model][column] if model in cells else "" for model, column, _ in columns]
            body.append(Row([level or name, *texts], bool(level)))
    header = ["Variable", *(text for *_, text in columns)]
    spanners = ["", *(model for model, *_ in columns)] * (len(fits) > 1)

    kinds = {ratios.ratio_heading(fit, alpha): ratios.ratio_name(fit) for fit in fits.values()}
    heading = next(iter(kinds)) if len(kinds) == 1 else f"Ratio ({100 * (1 - alpha):g}% CI)"
    plotted = rows.assign(
        term=rows["name"], level=rows["key"], section=rows["model"] if len(fits) > 1 else ""
    )
    axis = " or ".join(dict.fromkeys(kinds.values()))
    forest = Forest(plotted, counted | {"estimate": heading, "p": "P"}, axis)
    return Layout(header, body, notes, spanners), forest
