"""The numbers of `table1` as a journal prints them, with their footnotes."""

from typing import Any

import numpy as np
import pandas as pd

from survform.core.errors import (
    listed,
)
from survform.core.labels import LabelMap, labelled, level_label
from survform.effects import ratios
from survform.formula.syntax.expression import Expression
from survform.report.description import OVERALL
from survform.tables import layout
from survform.tables.layout import Layout, Row


def note_on_tests(names: list[str], variables: list[Expression], labels: LabelMap) -> str:
    tested = {
        n: [v.label for v, own in zip(variables, names, strict=True) if own == n]
        for n in names
        if n
    }
    parts = [f"{name} ({ratios.in_words(own, labels)})" for name, own in tested.items()]
    return (
        f"P values are from {listed(parts if len(parts) > 1 else tested, 9, quote=False)}."
        * bool(parts)
    )


def laid_out(
    parts: list[pd.DataFrame],
    sizes: dict[Any, float],
    group: Expression | None,
    variables: list[Expression],
    ranked: list[Expression],
    notes: list[str],
    labels: LabelMap,
) -> Layout:
    compared = len(sizes) - (OVERALL in sizes) > 1
    last = {"smd": "SMD"} if compared else {}
    last |= {"pvalue": "P"} if "pvalue" in parts[0] else {}
    body, blank = [], [""] * len(last)
    words: dict[str, str] = {}
    for variable, part in zip(variables, parts, strict=True):
        name, first = labelled(variable.label, labels), part.iloc[0]
        ends = [f"{first['smd']:.2f}".replace("nan", "").replace("inf", "\N{INFINITY}")] * compared
        ends += [layout.pvalue(first["pvalue"])] if "pvalue" in last else []
        blocks = [part.iloc[k : k + len(sizes)] for k in range(0, len(part), len(sizes))]
        if part["percent"].isna().all():
            skewed = variable in ranked
            words |= {"IQR": "interquartile range"} if skewed else {"SD": "standard deviation"}
            title = f"{name}, {'median (IQR)' if skewed else 'mean (SD)'}"
            body.append(Row([title, *_spreads(part, skewed), *ends]))
        else:
            names = [
                level_label(variable.label, block["level"].iloc[0], labels) for block in blocks
            ]
            cells = [
                [
                    f"{layout.count(r.n)} ({r.percent:.1f})".replace(" (nan)", "")
                    for r in b.itertuples()
                ]
                for b in blocks
            ]
            if names in (["0", "1"], ["No", "Yes"]):  # the other level is the rest
                body.append(Row([f"{name}, n (%)", *cells[1], *ends]))
            else:
                body.append(Row([f"{name}, n (%)", *[""] * len(sizes), *ends]))
                body += [Row([k, *own, *blank], True) for k, own in zip(names, cells, strict=True)]
        if part["missing"].any():
            body.append(Row(["Missing, n", *blocks[0]["missing"].map(layout.count), *blank], True))
    term = "" if group is None else group.label
    header = [
        f"{level_label(term, level, labels)}\n(N = {layout.count(n)})" for level, n in sizes.items()
    ]
    spanners = [
        "",
        *("" if level == OVERALL else labelled(term, labels) for level in sizes),
        *blank,
    ]
    if any(part["percent"].notna().any() for part in parts):
        notes.insert(0, "Percentages are of those in the column with a known value.")
    if compared:
        words["SMD"] = (
            "absolute standardized mean difference"
            + ", averaged over pairs of groups" * (len(sizes) - (OVERALL in sizes) > 2)
        )
    notes += ["; ".join(f"{k}, {words[k]}" for k in sorted(words)) + "."] * bool(words)
    return Layout(
        ["Characteristic", *header, *last.values()], body, notes, spanners if group else []
    )


def _spreads(part: pd.DataFrame, skewed: bool) -> list[str]:
    """Means or medians with their spread, to the decimals that show two or three digits of it."""
    spread = (part["q3"] - part["q1"]).max() if skewed else part["sd"].max()
    places = layout.decimals(spread / 3 if spread > 0 else part["mean"].abs().max(), 2)
    columns = part[["median", "q1", "q3"] if skewed else ["mean", "sd"]]
    if skewed and not (columns.dropna() % 1).any(axis=None):
        places = 0
    between = " to " if (columns < 0).any(axis=None) else "-"
    rows = ([f"{v:z,.{places}f}" for v in row if not np.isnan(v)] for row in columns.to_numpy())
    return [f"{row[0]} ({between.join(row[1:])})" if row[1:] else "".join(row) for row in rows]
