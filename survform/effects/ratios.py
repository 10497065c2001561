"""A fit's ratios by variable and level with their counts, and the words that a table puts round them."""

import re
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd

from survform.core.arrays import BoolArray
from survform.core.display import format_ratio
from survform.core.errors import SurvformError, called_function, collected_warnings, listed, warn
from survform.core.labels import LabelMap, bare, labelled
from survform.effects import counts
from survform.formula.evaluation.design import MAIN
from survform.formula.sample.sample import Sample
from survform.formula.syntax.expression import Expression
from survform.formula.syntax.parse import Term, term_name
from survform.inference.contrasts import forest_table, restriction
from survform.inference.results import Results

RATIO = ["ratio", "lower", "upper", "pvalue"]
UNIT = re.compile(r"^I\((\w+) */ *[\d.]+\)$")  # to adjust for age per 10 is to adjust for age
LEVEL = re.compile(r"\[(?:T\.)?((?:(?!\[T\.).)*?)\](?=:|$)")  # in a name such as sex[T.male]:age


def members(fit: Any) -> list[Results]:
    """The fits to each imputed data set; an ordinary fit is its own."""
    return list(getattr(fit, "fits", [fit]))


def is_regularized(fit: Any) -> bool:
    """Whether it is from `fit_regularized`, whose ratios have no confidence intervals."""
    return getattr(members(fit)[0].model, "regularization", None) is not None


@contextmanager
def named_warnings(name: str, shown: Callable[[str], bool] = bool) -> Iterator[None]:
    """Give each warning once, and say which of a table's models it is about."""
    with collected_warnings() as messages:
        yield
    for message in filter(shown, dict.fromkeys(messages)):
        warn(f"{name}: {message}")


def ratio_rows(
    fit: Any, alpha: float, only: Expression | None = None, binary: bool = False, **options: Any
) -> pd.DataFrame:
    """`term, variable, level, reference`, the counts and the ratio, of each term or `only` one.

    If that is a number and `binary`, it is shown as the levels 0 and 1. A coefficient that is
    infinite has no ratio. Counts are averaged over imputations.
    """
    fits = members(fit)
    if fits[0].model.ratio_name is None:
        raise SurvformError(
            f"{called_function()} tabulates ratios, and this model's coefficients are not logs of "
            "ratios. Use the fit's summary_frame(), which save_report() takes too."
        )
    options |= {} if is_regularized(fit) else {"alpha": alpha}
    model, ratios = fits[0].model, fit.ratios(**options).reindex(columns=RATIO)
    lost = np.any([unreliable(member) for member in fits], axis=0)
    ratios.loc[ratios.index.isin(np.array(model.names)[lost])] = np.nan
    shown: Any = fits[0].record
    if is_regularized(fit):  # a term that has a column selected is shown whole
        coding = fit.model.regularization.coding
        design, terms = replace(model.design, codings={MAIN: coding}), model.terms
        shown = SimpleNamespace(
            model=model,
            design=design,
            names=coding.names,
            terms={t: coding.terms[t] for t in terms},
        )
        ratios = ratios.reindex(coding.names).fillna({"ratio": 1.0})
    found = forest_table(shown, ratios)[0].reindex(columns=["term", "level", "reference", *RATIO])
    found = found if only is None else found[found["term"] == only.label]
    known = {} if model.design is None else dict(model.design.coding.levels)
    if binary and only is not None and len(found):
        base = pd.DataFrame({"term": [only.label], "reference": True, "ratio": 1.0})
        found, known[only] = pd.concat([base, found], ignore_index=True), (0, 1)
    coded = set(found.loc[found["reference"].astype(bool), "term"])
    levels = {factor: known[factor] for factor in known if factor.label in coded}
    tallies = [counts.tally(member.model, levels) for member in fits]
    mean: dict[Any, Any] = {
        getattr(k, "label", k): sum(t[k] for t in tallies) / len(fits) for k in tallies[0]
    }
    values = {factor.label: own for factor, own in levels.items()}
    rows = []
    for term, own in found.groupby("term", sort=False):
        numbers: Any
        if model.design is not None and restriction(model.design, term):
            tables = [counts.of_term(member.model, term, term in coded) for member in fits]
            mean[term] = sum(tables) / len(fits)
        if term in coded:
            level, numbers = list(values.get(term, own["level"])), mean[term]
        else:  # a slope is everyone's; one coefficient of several is nobody's in particular
            level = [", ".join(LEVEL.findall(text)) or text for text in own["level"]]
            numbers = mean.get(term, mean[None]).iloc[[0] * len(own)] * (
                np.nan if any(level) else 1
            )
        own = own.assign(variable=bare(term), level=pd.Series(level, own.index, object))
        rows.append(own.join(numbers.set_axis(own.index)))
    columns = ["term", "variable", "level", "reference", *counts.COLUMNS, *RATIO]
    return pd.concat(rows, ignore_index=True)[columns] if rows else pd.DataFrame(columns=columns)


def unreliable(fit: Results) -> BoolArray:
    """Which coefficients are no estimates: the infinite ones, or all if the search failed."""
    return fit.record.infinite | (not fit.converged and not fit.record.infinite.any())


def totals(fit: Any) -> pd.Series:
    """`n, events, pyears, rate` in all the fit's rows."""
    return pd.concat([counts.tally(f.model, {})[None] for f in members(fit)]).mean()


def whole(frame: pd.DataFrame) -> pd.DataFrame:
    """The frame with its counts as integers, if they all are."""
    names = [name for name in ("n", "events", "missing") if name in frame]
    return frame.astype({n: np.int64 for n in names if (frame[n].astype(float) % 1 == 0).all()})


def sole_term(terms: Sequence[Term], term: Term, what: str) -> Expression:
    """The factor of a term that has one ratio for each level, whatever the other terms are."""
    names = {name for factor in term for name in factor.uses.names}
    if len(term) > 1:
        raise SurvformError(
            f"{what} must be one variable, but is {term_name(term)}. Make the combinations a column."
        )
    for other in terms:
        same = all(f.uses.names and f.uses.names.keys() <= names for f in other)
        timed = any(f.uses.continuous and names & f.uses.names.keys() for f in other)
        if other != term and (term[0] in other or (same and len(names) == 1) or timed):
            raise SurvformError(
                f"{what}, {term_name(term)}, is also in the term {term_name(other)}, so it has no "
                "single ratio. Leave that term out, or use the fit's contrast()."
            )
    return term[0]


def estimate_text(row: Any) -> str:
    """A row's ratio as a cell."""
    if row.reference:
        return "1 (reference)"
    text = format_ratio(row.ratio, row.lower, row.upper)
    return text or ("No events" if row.events == 0 else "Not estimable")


def ratio_name(fit: Any) -> str:
    """Such as "Hazard ratio"."""
    return str(members(fit)[0].model.ratio_name).capitalize()


def ratio_heading(fit: Any, alpha: float) -> str:
    """Such as "HR (95% CI)"; `abbreviations` explains it."""
    return _initials(ratio_name(fit)) + f" ({100 * (1 - alpha):g}% CI)" * (not is_regularized(fit))


def _initials(name: str) -> str:
    short = {"Hazard": "HR", "Subhazard": "SHR", "Odds": "OR", "Rate": "RR", "Time": "TR"}
    return short.get(name.removesuffix(" ratio"), name)


def abbreviations(fits: Iterable[Any]) -> str:
    """The last footnote."""
    names = {
        _initials(name): name.lower() for name in map(ratio_name, fits) if _initials(name) != name
    }
    return "; ".join(f"{k}, {v}" for k, v in ({"CI": "confidence interval"} | names).items()) + "."


def people_heading(fit: Any) -> str:
    """ "N", unless it is rows that are counted."""
    return "Rows" if counts.counts_rows(counts.rows_of(members(fit)[0].model)) else "N"


def in_words(terms: Iterable[str], labels: LabelMap) -> str:
    """A list of terms in a sentence. A label may hold commas, and then semicolons part them."""
    words = list(dict.fromkeys(labelled(UNIT.sub(r"\1", term), labels) for term in terms))
    if len(words) > 1 and any("," in word for word in words):
        return f"{'; '.join(words[:-1])}; and {words[-1]}"
    return listed(words, len(words), quote=False)


def adjustment(fit: Any, shown: Collection[str], labels: LabelMap, none: str = "") -> str:
    """What a fit allows for besides the terms that are `shown`, as part of a sentence."""
    design = members(fit)[0].model.design
    if design is None:
        return none
    parts = {
        "adjusted for": [term for term in design.coding.terms if term not in shown],
        "stratified by": [e.label for e in design.role("strata")],
        "with a shared frailty for": [e.label for e in design.role("frailty")],
    }
    return "; ".join(f"{k} {in_words(v, labels)}" for k, v in parts.items() if v) or none


def dropped(omitted: Any, labels: LabelMap) -> str:
    """The rows that were left out and why, as part of a sentence."""
    reasons = [
        f"{'missing ' + labelled(why[8:], labels) if why.startswith('missing ') else why}: {n:,}"
        for why, n in omitted.reasons.items()
    ]
    return f"{omitted.rows:,} row{'s' * (omitted.rows != 1)} dropped ({'; '.join(reasons)})" * bool(
        omitted.rows
    )


def method_notes(fit: Any) -> list[str]:
    """Sentences on the fit's variance, its weights and its imputations."""
    fits = members(fit)
    first, model = fits[0], fits[0].model
    sample, notes = counts.rows_of(model), [model.omitted.outside]
    kind = model.facts().get("Variance") or first.cov_type
    if is_regularized(fit):
        notes.append(
            "The ratios are shrunk by a penalty, and have no confidence intervals; terms that it "
            "leaves out are not shown."
        )
    elif kind != "nonrobust":
        units = f", with {model.n_clusters:,} clusters" if model.n_clusters else ""
        kind = {"cluster": "robust", "survey": "design-based"}.get(kind, kind)
        notes.append(f"The variance is {kind}{units}.")
    if isinstance(sample, Sample) and sample.sampling is not None and model.robust:
        notes += sample.sampling.notes
    if counts.is_weighted(model, sample):
        notes.append("Estimates are weighted; counts are not.")
    if len(fits) > 1:
        notes.append(
            f"Estimates are pooled over {len(fits)} imputations by Rubin's rules; counts are their means."
        )
    return list(filter(None, notes))


def sentence(*parts: str) -> str:
    """The parts that are not empty, as one sentence."""
    text = "; ".join(filter(None, parts))
    return f"{text[:1].upper()}{text[1:]}." * bool(text)
