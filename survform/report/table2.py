"""Events, person-time, rates and ratios by level of an exposure, under each adjustment."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from survform.core.errors import SurvformError, check_alpha, check_option, checked_per
from survform.core.labels import LabelMap, label_of, labelled, level_label
from survform.cox.model import coxph
from survform.effects import counts, ratios
from survform.formula.arguments import Data, Numbers, PerRow, RowWeights
from survform.formula.call import Call
from survform.formula.evaluation.design import Design
from survform.formula.evaluation.surv import DAYS
from survform.formula.input.columns import MAX_CODES
from survform.formula.input.weights import EstimatedWeights
from survform.formula.sample.sample import Sample
from survform.formula.syntax.expression import Expression, column_name
from survform.formula.syntax.spelling import split_sides
from survform.inference.model import LikelihoodModel
from survform.multistate.model import StateCox
from survform.report import trend
from survform.report.models import (
    all_dropped,
    combined,
    frames_of,
    model_notes,
    on_same_rows,
    rows_differ,
)
from survform.tables import layout
from survform.tables.layout import Layout, Row
from survform.tables.table import Forest, Table

COLUMNS = ["model", "level", *counts.COLUMNS, *ratios.RATIO]


def table2(
    formula: str,
    data: Data,
    adjust: Mapping[str, str | Sequence[str]] | None = None,
    *,
    model: Callable[..., Any] = coxph,
    per: float = 1000,
    scores: Numbers | None = None,
    same_rows: bool = False,
    labels: LabelMap = None,
    alpha: float = 0.05,
    weights: RowWeights | None = None,
    id: PerRow | None = None,
    subset: PerRow | None = None,
    **options: Any,
) -> Table:
    """Tabulate events, person-time, rates and ratios by exposure, with a model for each adjustment.

    Parameters
    ----------
    formula : str
        Such as "Surv(years, death) ~ quartile". The first term is the exposure, and any others,
        such as `strata(centre)`, are in every model. A column of up to 10 whole numbers has
        levels; other numbers, and `I(score)`, have one ratio for each unit.
    data : DataFrame, or the list of them from `impute`
    adjust : dict, optional
        The further terms of each model, by its heading: {"Crude": "1", "Adjusted": "age + sex"}.
    model : function
        Any of the regressions, such as `poisson` or `finegray`.
    per : float
        Rates are for this much person-time, in the response's unit.
    scores : list, dict or False, optional
        The number of each level in the test for trend, such as its median; by default 1, 2 and so
        on. False leaves the test out, as levels without an order require.
    same_rows : bool
        Fit all models to the rows that they share. Otherwise different rows get a warning.
    labels : dict, optional
        Words for columns and levels, as in `ratio_table`. The key "pyears" names the person-time.
    alpha : float
        The confidence intervals have the level 1 - alpha.
    weights, id, subset, **options
        For `model`, with any others that it takes, such as `survey=` or `ties=`. With
        `statecox`, name the transition too: `transition=("ill", "dead")`.

    Returns
    -------
    Table
        Its frame has `model, level, n, events, pyears, rate, ratio, lower, upper, pvalue`. Its
        `trend` has Wald's test, in a fit that has the scores in place of the levels.

    Examples
    --------
    >>> import survform as sf
    >>> table = sf.table2(
    ...     "Surv(days / 365.25, dc != 2) ~ cut(thick, [0, 200, 500, 2000])",
    ...     sf.datasets.load("melanoma"),
    ...     adjust={"Crude": "1", "Adjusted": "age + sex"},
    ... )
    >>> table.frame["events"].tolist()
    [20, 33, 18, 20, 33, 18]
    >>> list(table.trend.index)
    ['Crude', 'Adjusted']
    """
    check_alpha(alpha)
    check_option("same_rows", same_rows, (False, True))
    per = checked_per(per)
    given = {"weights": weights, "id": id, "subset": subset}
    options |= {name: value for name, value in given.items() if value is not None}
    weighted = isinstance(weights, EstimatedWeights)
    adjust = {"Weighted" if weighted else "Crude": "1"} if adjust is None else adjust
    function, terms = getattr(model, "from_formula", model), _adjustments(adjust)
    if not callable(function) or not isinstance(formula, str):
        raise SurvformError('Write table2("Surv(time, event) ~ exposure", data, model=sf.coxph).')
    if getattr(function, "__self__", None) is StateCox:
        call = _one_transition(Call(function, formula, frames_of(data)[0], options))
        function, options = call.function, call.options
        formula = f"{split_sides(call.formula)[0]}~{split_sides(formula)[1]}"
    calls = [
        [Call(function, formula + more, frame, options) for more in terms.values()]
        for frame in frames_of(data)
    ]
    models = _built(calls, terms)
    exposure = _exposure(models[0], formula)
    codes = _codes(models[0][0], exposure)
    binary = codes == {0, 1}
    if len(codes) > 1 and not binary and column_name(exposure.node):
        response, name = models[0][0].design.response.label, exposure.spelling
        coded = f"{response} ~ C({name}) + {split_sides(formula)[1]} - {name}"
        calls = [
            [replace(c, formula=coded + c.formula[len(formula) :]) for c in own] for own in calls
        ]
        models = _built(calls, terms, quiet=True)
        exposure = _exposure(models[0], coded)
    restricted = None
    if same_rows and rows_differ(before := models[0]):
        models = _built(
            [on_same_rows(*pair) for pair in zip(calls, models, strict=True)], terms, quiet=True
        )
        restricted = all_dropped(before, models[0][0])

    fits, parts = {}, []
    for name, own in zip(terms, zip(*models, strict=True), strict=True):
        with ratios.named_warnings(name):
            fits[name] = combined([one.fit() for one in own])
        parts.append(ratios.ratio_rows(fits[name], alpha, exposure, binary).assign(model=name))
        if parts[-1]["reference"].sum() != 1 and parts[-1]["level"].tolist() != [""]:
            raise SurvformError(
                f"{name}: {exposure.label} has no ratio for each level against a reference. The "
                "exposure must be a number, or a factor with the default contrasts whose levels "
                "can all be estimated. For a spline use the fit's dose_response()."
            )
    rows = pd.concat(parts, ignore_index=True)
    rows["rate"] *= per
    plain = "adjusted by the weights alone" if weighted else "unadjusted"
    notes = model_notes(fits, [exposure.label], labels, restricted, plain)
    levels = max((part["level"].tolist() for part in parts), key=len)
    scored = trend.checked_scores(scores, [""] if binary else levels)
    tests = trend.tests(fits, exposure, scored, alpha)
    if tested := len(scored) > 2:
        numbers = ", ".join(f"{score:g}" for score in scored.values())
        notes.append(f"P for trend is from Wald's test, with the levels scored {numbers}.")
    notes.append(ratios.abbreviations(fits.values()))
    shown = _drawn(fits, rows, levels, tests if tested else None, notes, per, alpha, labels)
    return Table(ratios.whole(rows[COLUMNS]), *shown, trend=tests)


def _one_transition(call: Call) -> Call:
    """The Cox model of the transition that a call of `statecox` names."""
    options = dict(call.options)
    pair = options.pop("transition", None)
    if options.get("terms") or options.get("shared") or options.get("clock") == "reset":
        raise SurvformError(
            'table2 takes no terms=, shared= or clock="reset". Fit statecox(), and give that fit '
            "to ratio_table()."
        )
    # With no terms, so that the table's own models count the rows that lack a covariate.
    model = replace(call, options=options).again(f"{split_sides(call.formula)[0]} ~ 1")
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        example = tuple(model.graph.states[k] for k in model.graph.pairs[0])
        raise SurvformError(f"table2 is of one transition. Name it, as in transition={example!r}.")
    return model.transition_call(*pair)


def _adjustments(adjust: Any) -> dict[str, str]:
    """What each model adds to the formula."""
    if isinstance(adjust, Mapping) and adjust:
        lists = {str(k): v if isinstance(v, list | tuple) else [v] for k, v in adjust.items()}
        if all(isinstance(term, str) for terms in lists.values() for term in terms):
            clean = {k: [term.strip().removeprefix("~") for term in v] for k, v in lists.items()}
            return {
                k: "".join(f" + {t}" for t in v if t not in ("", "1")) for k, v in clean.items()
            }
    raise SurvformError(
        'adjust= must give each model\'s further terms by its name: adjust={"Crude": "1", '
        '"Adjusted": "age + sex"}.'
    )


def _built(
    calls: list[list[Call]], names: Mapping[str, str], quiet: bool = False
) -> list[list[Any]]:
    """The models of each data set. A warning that several give is given once."""
    said: set[str] = set()

    def is_news(warning: str) -> bool:
        news = not quiet and warning not in said
        said.add(warning)
        return news

    models: list[list[Any]] = [[] for _ in calls]
    for name, own in zip(names, zip(*calls, strict=True), strict=True):
        with ratios.named_warnings(name, is_news):
            for found, call in zip(models, own, strict=True):
                found.append(call.again())
    if not isinstance(models[0][0], LikelihoodModel):
        raise SurvformError(
            f"model= must set up a regression, as sf.coxph does, but gives a {type(models[0][0]).__name__}."
        )
    return models


def _exposure(models: list[LikelihoodModel], formula: str) -> Expression:
    """The formula's own first term, which no adjustment may modify."""
    terms = models[0].design.side.terms
    written = "".join(formula.partition("~")[2].split())
    if not terms or not any(
        name in written or " " in name for name in terms[0][0].uses.names or [""]
    ):
        raise SurvformError('table2 needs an exposure, as in "Surv(time, event) ~ exposure".')
    for model in models:
        ratios.sole_term(model.design.side.terms, terms[0], "The exposure")
    return terms[0][0]


def _codes(model: LikelihoodModel, exposure: Expression) -> set[float]:
    """The values of a numeric exposure, if they are a few whole numbers and so stand for levels."""
    sample = counts.rows_of(model)
    if sample is None or exposure in model.design.coding.levels or exposure.uses.continuous:
        return set()

    def some(part: Sample) -> set[float]:
        return set(pd.unique(np.ravel(np.asarray(part.value(exposure))))[: MAX_CODES + 1])

    found = sample.sum(some, combine=lambda parts: set().union(*parts))
    return found if len(found) <= MAX_CODES and not any(value % 1 for value in found) else set()


def _time_name(design: Design, labels: LabelMap) -> str:
    """What the person-time is, as far as the response says."""
    if offsets := design.role("offset") if design.response.kind == "plain" else []:
        name = re.sub(r"^(?:np\.)?log\((.*)\)$", r"\1", offsets[0].label)
        return label_of(name, labels, "Person-years" if name == "pyears" else name)
    unit = next((name for name, days in DAYS.items() if days == design.days), "")
    if not unit and "exit" in design.response.parts:
        text = design.response.parts["exit"].label.lower()
        if re.fullmatch(r"[^/*]+/ *365(\.2\d*)?", text):
            unit = "years"
        elif re.fullmatch(r"[\w.]+", text):
            unit = next((name for name in DAYS if name[:-1] in text), "")
    return label_of("pyears", labels, f"Person-{unit or 'time'}")


def _drawn(
    fits: dict[str, Any],
    rows: pd.DataFrame,
    levels: list[Any],
    tests: pd.DataFrame | None,
    notes: list[str],
    per: float,
    alpha: float,
    labels: LabelMap,
) -> tuple[Layout, Forest]:
    first, term = next(iter(fits.values())), rows["term"].iloc[0]
    time = _time_name(ratios.members(first)[0].model.design, labels)
    places = [
        layout.decimals(rows["pyears"].max()),
        layout.decimals(rows["rate"].dropna().median()),
    ]
    rows = rows.assign(
        people=rows["n"].map(layout.count),
        cases=rows["events"].map(layout.count),
        time=[f"{v:,.{places[0]}f}".replace("nan", "") for v in rows["pyears"]],
        incidence=[f"{v:,.{places[1]}f}".replace("nan", "") for v in rows["rate"]],
        estimate=[ratios.estimate_text(row) for row in rows.itertuples()],
        key=[level_label(term, level, labels) for level in rows["level"]],
    )
    unit = "units of time" if time == "Person-time" else time[0].lower() + time[1:]
    counted = {"people": ratios.people_heading(first), "cases": "Events", "time": time}
    counted["incidence"] = f"Rate per {per:,.15g}\n{unit}"
    counted = {name: text for name, text in counted.items() if any(rows[name])}
    keys = [level_label(term, level, labels) for level in levels]
    if len(set(keys)) < len(keys):
        raise SurvformError(f"labels= gives two levels of {term} the same name.")
    blocks = [
        b.set_index("key").reindex(keys).fillna({"estimate": ""})
        for _, b in rows.groupby("model", sort=False)
    ]
    base, blank = blocks[0][list(counted)].fillna(""), [""] * len(counted)
    body = [
        Row([key or "Per unit", *base.loc[key], *(block.loc[key, "estimate"] for block in blocks)])
        for key in keys
    ]
    if tests is not None:
        body.append(Row(["P for trend", *blank, *map(layout.pvalue, tests["pvalue"])]))
    if not all(block[["n", "events"]].equals(blocks[0][["n", "events"]]) for block in blocks):
        sizes = [
            ratios.totals(fit)[["events", "n"]].dropna().map(layout.count) for fit in fits.values()
        ]
        body.append(
            Row(
                [
                    f"Events / {counted['people']}" if "people" in counted else "Events",
                    *blank,
                    *map(" / ".join, sizes),
                ]
            )
        )
        notes.insert(-1, f'Counts and rates by level are those of the model "{next(iter(fits))}".')
    heading = ratios.ratio_heading(first, alpha)
    header = [labelled(term, labels), *counted.values(), *fits]
    spanners = ["", *blank, *[heading] * len(fits)]

    columns = {k: v for k, v in counted.items() if k in ("people", "cases")} | {"estimate": heading}
    plotted = rows.assign(term=header[0], level=rows["key"], section=rows["model"])
    if tests is not None:
        columns["p"] = "P for\ntrend"
        plotted["p"] = (
            rows["model"]
            .map(tests["pvalue"].map(layout.pvalue))
            .mask(rows["model"].duplicated(), "")
        )
    return Layout(header, body, notes, spanners), Forest(plotted, columns, ratios.ratio_name(first))
