"""The ratio of one exposure within subgroups, each by a fit of its own."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from survform.core.errors import SurvformError, collected_warnings, listed, suggestion, warn
from survform.core.labels import LabelMap, bare, labelled, level_label
from survform.core.parallel.partitions import is_dask
from survform.effects import counts, ratios
from survform.effects.refitting import calls_of
from survform.formula.call import Call, mask
from survform.formula.evaluation.design import Design
from survform.formula.input.columns import MAX_CODES
from survform.formula.input.groups import Groups
from survform.formula.sample.sample import Sample
from survform.formula.syntax.expression import Expression
from survform.tables import layout
from survform.tables.layout import Layout, Row
from survform.tables.table import Forest, Table

MOST_LEVELS = 5 * MAX_CODES
COLUMNS = ["variable", "level", "n", "events", *ratios.RATIO, "interaction_pvalue"]


def subgroups(
    fit: Any,
    combined: Callable[[list[Any]], Any],
    exposure: str,
    by: str | Sequence[str],
    data: Any,
    labels: LabelMap,
    alpha: float,
) -> Table:
    """See `EffectResults.subgroups`. `combined` makes one fit of those to each data set."""
    by = [by] if isinstance(by, str) else by
    if not isinstance(by, list | tuple) or not by or not all(isinstance(b, str) for b in by):
        raise SurvformError('by= must list columns or conditions, as in by=["sex", "age > 65"].')
    calls = calls_of(fit, data)
    design = ratios.members(fit)[0].model.design
    factor = _exposure(design, exposure)
    whole = ratios.ratio_rows(fit, alpha, factor)
    if whole.empty:
        raise SurvformError(
            f"{factor.label} has no single ratio. Use dose_response() for a spline, and a model "
            "of one transition for several states."
        )
    compared = whole[~whole["reference"]]
    overall = compared.assign(
        **ratios.totals(fit), contrast=compared["level"], variable="Overall", level=""
    )
    analysis = _Analysis(calls, combined, design, factor, whole, alpha, labels)
    rows = pd.concat(
        [part for text in dict.fromkeys(by) for part in analysis.by(text)], ignore_index=True
    )

    contrast = labelled(factor.label, labels)
    if len(whole) > 1:
        others = (level_label(factor.label, v, labels) for v in compared["level"])
        base = level_label(factor.label, whole.loc[whole["reference"], "level"].item(), labels)
        contrast += f" ({listed(others, MOST_LEVELS, quote=False)} versus {base})"
    notes = [
        ratios.sentence(
            f"{ratios.ratio_name(fit)}s for {contrast}, from a separate fit in each subgroup",
            ratios.adjustment(fit, [factor.label], labels),
            ratios.dropped(ratios.members(fit)[0].model.omitted, labels),
        ),
        "P for interaction is from Wald's test of the product terms.",
        *analysis.notes,
        *ratios.method_notes(fit),
        ratios.abbreviations([fit]),
    ]
    frame = ratios.whole(rows[COLUMNS])
    if len(compared) > 1:
        frame.insert(2, "contrast", rows["contrast"])
    shown = pd.concat([overall, rows], ignore_index=True)
    return Table(frame, *_drawn(fit, shown, factor.label, notes, alpha, labels))


def _exposure(design: Design, name: str) -> Expression:
    terms = design.side.terms
    single = [term for term in terms if len(term) == 1]
    found = [t for t in single if name in (t[0].label, bare(t[0].label))]
    if not (found := found or [t for t in single if name in t[0].uses.names]):
        known = [bare(term[0].label) for term in single]
        raise SurvformError(
            f"{name!r} is not a term of the model, whose terms are {listed(known, 12)}."
            f"{suggestion(name, known)}"
        )
    return ratios.sole_term(terms, found[0], "The exposure")


class _Analysis:
    """The refits, of which there is one for each imputed data set, and their footnotes."""

    def __init__(
        self,
        calls: list[Call],
        combined: Callable[[list[Any]], Any],
        design: Design,
        exposure: Expression,
        whole: pd.DataFrame,
        alpha: float,
        labels: LabelMap,
    ) -> None:
        self.calls, self.design, self.exposure, self.whole = calls, design, exposure, whole
        self.combined, self.alpha, self.labels = combined, alpha, labels
        self.notes: list[str] = []
        with collected_warnings() as self.said:
            self.inputs = counts.inputs(calls[0].again())

    def _is_news(self, warning: str) -> bool:
        """What defines a subgroup is constant in it, and a missing ratio gets its own message."""
        expected = ("Left out", "one level only", "is infinite", "reference level")
        return warning not in self.said and not any(words in warning for words in expected)

    def by(self, text: str) -> Iterator[pd.DataFrame]:
        """The rows of each level of one variable."""
        data = self.calls[0].data
        columns = list(map(str, getattr(data, "column_names", getattr(data, "columns", data))))
        given = Expression.parse(text, columns)
        if given.uses.timed or given.uses.names.keys() & self.exposure.uses.names.keys():
            raise SurvformError(
                f"Subgroups are of people, set apart by something other than the exposure, and "
                f"{text} is not such. Fit the product term, and use contrast()."
            )
        spelling = given.spelling if given.function == "C" else f"C({given.spelling})"
        terms = self.inputs
        samples = [c.read(self.design.response.label, [spelling, *terms]) for c in self.calls]
        factor = samples[0].design.side.factors[0]

        def grouping(sample: Sample) -> Groups:
            return Groups.of({"level": sample.column(factor)}, len(sample))

        levels = tuple(samples[0].group_levels(grouping)["level"].tolist())
        if len(levels) > MOST_LEVELS or (
            len(levels) > MAX_CODES
            and given.function != "C"
            and not isinstance(levels[0], str | pd.Interval)
        ):
            raise SurvformError(
                f"{text} has {len(levels):,} values, too many for subgroups. Write a condition, "
                f'such as "{given.spelling} > {levels[len(levels) // 2]!r}", or use cut().'
            )
        name = labelled(given.label, self.labels)
        fitted = self.calls[0].read(self.design.response.label, terms).nobs
        if unknown := fitted - samples[0].nobs:
            self.notes.append(
                f"Rows with no value of {name} ({unknown:,}) are in none of its subgroups."
            )
        parts, usable = [], []
        for level in levels:
            calls = [
                _within(c, s, given, factor, [level])
                for c, s in zip(self.calls, samples, strict=True)
            ]
            title = f"{name}: {level_label(given.label, level, self.labels)}"
            rows = self._rows(calls, terms, title)
            usable += [level] * bool(rows["events"].iloc[0] != 0)
            parts.append(
                rows.assign(
                    variable=bare(given.label),
                    level=pd.Series([level] * len(rows), rows.index, object),
                )
            )
        pvalue = np.nan
        if len(usable) > 1:  # a subgroup with no events says nothing of the product terms
            calls = [
                _within(c, s, given, factor, usable)
                for c, s in zip(self.calls, samples, strict=True)
            ]
            pvalue = self._interaction(calls, spelling, name)
        return (part.assign(interaction_pvalue=pvalue) for part in parts)

    def _rows(self, calls: list[Call], terms: list[str], title: str) -> pd.DataFrame:
        """One subgroup's ratios against the whole fit's reference; NaN, with the reason, if none."""
        compared = self.whole.loc[~self.whole["reference"], "level"].tolist()
        found, why = pd.DataFrame(columns=ratios.RATIO, dtype=float), ""
        try:
            with ratios.named_warnings(f'In the subgroup "{title}"', self._is_news):
                fit = self.combined([call.again().fit() for call in calls])
                own = (
                    ratios.ratio_rows(fit, self.alpha, self.exposure)
                    if len(fit.params)
                    else self.whole[:0]
                )
            size = ratios.totals(fit)
            bases = [
                t.loc[t["reference"].astype(bool), "level"].tolist() for t in (own, self.whole)
            ]
            if len(own) and bases[0] == bases[1]:
                found = own.set_index("level")[ratios.RATIO]
                why = "the estimate is not finite, as when one level of the exposure has no events"
            else:
                why = "the exposure does not vary, or lacks its reference level"
        except SurvformError as error:
            samples = [call.read(self.design.response.label, terms) for call in calls]
            size = pd.concat(
                [counts.of_sample(s, s.fractional_weights)[None] for s in samples]
            ).mean()
            if "no events" in str(error).lower():
                size["events"] = 0
            why = "there are no events" if size["events"] == 0 else str(error).rstrip(".")
        rows = found.reindex(compared).reset_index(drop=True)
        if rows["ratio"].isna().any():
            self.notes.append(f'No ratio in the subgroup "{title}": {why}.')
            warn(self.notes[-1])
        return rows.assign(contrast=pd.Series(compared, dtype=object), reference=False, **size)

    def _interaction(self, calls: list[Call], spelling: str, name: str) -> float:
        """Wald's test of the products of the exposure and the subgroup, beside both main effects."""
        side = self.design.side.keeping([*self.design.coding.terms]).text
        formula = f"{self.design.response.label} ~ {side} + {spelling} + {self.exposure.spelling}:{spelling}"
        why = "one of its product terms has no finite estimate"
        try:
            with collected_warnings():  # the main effect may be there already
                fit = self.combined([call.again(formula).fit() for call in calls])
            fits = ratios.members(fit)
            model = fits[0].model
            product = {
                c.term
                for c in model.design.coding.columns
                if len(c.parts) > 1 and self.exposure in [f for f, _ in c.parts]
            }
            at = [k for term in product for k in model.terms[term]]
            if at and not any(ratios.unreliable(f)[at].any() for f in fits):
                return float(fit.wald_test(np.eye(len(fit.params))[at]).pvalue)
        except SurvformError as error:
            why = str(error).rstrip(".")
        self.notes.append(f"No P for interaction with {name}: {why}.")
        return np.nan


def _within(
    call: Call, sample: Sample, given: Expression, factor: Expression, levels: list[Any]
) -> Call:
    """The call on the rows at some levels."""
    if is_dask(call.data):
        return call.within(" | ".join(f"(({given.spelling}) == {level!r})" for level in levels))
    return call.within(mask(sample, pd.Index(sample.column(factor)).isin(levels)))


def _drawn(
    fit: Any, rows: pd.DataFrame, exposure: str, notes: list[str], alpha: float, labels: LabelMap
) -> tuple[Layout, Forest]:
    """The printed table, with a column for each contrast, and the plot, with a block for each."""
    rows = rows.assign(
        term=rows["variable"],
        estimate=[ratios.estimate_text(row) for row in rows.itertuples()],
        people=rows["n"].map(layout.count),
        cases=rows["events"].map(layout.count),
        p=rows["interaction_pvalue"].map(layout.pvalue),
    )
    rows["level"] = [level_label(r.term, r.level, labels) for r in rows.itertuples()]
    rows["term"] = [labelled(term, labels) for term in rows["term"]]
    blocks = {level_label(exposure, k, labels): b for k, b in rows.groupby("contrast", sort=False)}
    first, body, previous = next(iter(blocks.values())), [], None
    for k, row in enumerate(first.itertuples()):
        if row.level and row.variable != previous:
            body.append(Row([row.term, *[""] * (2 + len(blocks)), row.p]))
        estimates = [block["estimate"].iloc[k] for block in blocks.values()]
        body.append(
            Row([row.level or row.term, row.people, row.cases, *estimates, ""], bool(row.level))
        )
        previous = row.variable
    heading, people = ratios.ratio_heading(fit, alpha), ratios.people_heading(fit)
    names = [heading] if len(blocks) == 1 else [f"{name}\n{heading}" for name in blocks]
    header = ["Subgroup", people, "Events", *names, "P for\ninteraction"]
    plotted = pd.concat(
        block.assign(
            section=name * (len(blocks) > 1),
            interaction=block["p"].mask(block["variable"].duplicated(), ""),
        )
        for name, block in blocks.items()
    )
    columns = {"people": people, "cases": "Events", "estimate": heading, "interaction": header[-1]}
    return Layout(header, body, notes), Forest(plotted, columns, ratios.ratio_name(fit))
