"""Input that is legal, but far more often a slip than meant: one table of rules, each a warning.

A rule yields findings: a message, how many rows look wrong, and among how many. Findings with one
message add up over the partitions of a Dask DataFrame, and the table says how many must look wrong.
"""

from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import compress
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from survform.core.arrays import BoolArray, FloatArray
from survform.core.errors import SurvformError, collected_warnings, listed, warn
from survform.core.parallel.partitions import add
from survform.formula.evaluation.design import Accepts, Design
from survform.formula.evaluation.evaluate import Evaluator
from survform.formula.evaluation.operators import is_in
from survform.formula.evaluation.response import Times
from survform.formula.evaluation.surv import TIMES
from survform.formula.input.columns import (
    MAX_CODES,
    Column,
    Frame,
    is_dated,
    is_factor,
    is_missing,
    local,
    numbers,
    read_levels,
    used_levels,
)
from survform.formula.input.misread import means_missing, remedy
from survform.formula.sample.reader import Reader
from survform.formula.sample.sample import Sample
from survform.formula.sample.subjects import FINAL
from survform.formula.syntax.expression import Expression, column_name
from survform.formula.syntax.spelling import quote

Findings: TypeAlias = Iterator[tuple[str, Any, Any]]
Tally: TypeAlias = Counter[tuple[int, str, str]]  # by rule, message, and "wrong" or "among"

CENTURIES = np.timedelta64(200 * 365, "D")
FAR_FUTURE = np.datetime64("2200-01-01")
SURVEY = (
    "give them as survey=sf.Survey(weights), with its psu= and strata= if there are any, or use "
    "robust=True. If they are counts, robust=False says so."
)


def _time_parts(design: Design) -> list[Expression]:
    return [part for role, part in design.response.parts.items() if role in (*TIMES, "origin")]


def _columns(frame: Frame, expressions: Any) -> dict[str, Column]:
    """The plain columns that some expressions read."""
    names = (name for expression in expressions for name in expression.uses.names)
    return {n: frame.columns[n] for n in names if getattr(frame.columns.get(n), "ndim", 0) == 1}


def codes_for_missing(design: Design, frame: Frame, accepts: Accepts) -> Findings:
    """A level such as "[Not Available]". A declared category "Unknown" is taken as meant."""
    used = (*design.response.parts.values(), *design.expressions)
    for name, column in _columns(frame, used).items():
        if is_factor(column) and column.categories.inferred_type == "string":
            levels = list(compress(column.categories.tolist(), used_levels(column)))
            codes = [level for level in levels if means_missing(level, name in frame.text)]
            if codes and not (codes == ["-"] and "+" in levels):
                message = f"{name} has {listed(codes)} as a level of its own."
                yield f"{message} {remedy(codes, name)}", 1, 1


def numbers_as_categories(design: Design, frame: Frame, accepts: Accepts) -> Findings:
    """A Categorical of many numbers, where a model would fit a coefficient for each."""
    declared = {n for n, column in frame.columns.items() if is_factor(column)} - frame.text
    bare = (f for side in design.sides.values() for f in side.factors if column_name(f.node))
    for name, column in _columns(frame, bare if accepts.intercept and declared else ()).items():
        if name in declared and column.categories.dtype.kind not in "Mm":
            count = int(np.isfinite(read_levels(column)[0][used_levels(column)]).sum())
            message = (
                f"{name} is a Categorical of {count} different numbers, so each is a level. For a "
                f"numeric term write as.numeric({quote(name)}); for a factor, C({quote(name)})."
            )
            yield message, count > MAX_CODES, 1


def response_as_term(design: Design, frame: Frame, accepts: Accepts) -> Findings:
    """A term that is known only when follow-up has ended. Clocks and entry are known before."""
    parts = design.response.parts
    names = {role: {*part.uses.names} & {*design.columns} for role, part in parts.items()}
    at_entry = names.get("entry", set()) | names.get("origin", set())
    if accepts.name in ("survsplit", "lexis"):  # they estimate nothing
        return
    roles = ("exit", "left", "right", "event", "values")
    at_exit = {role: own for role in roles if (own := names.get(role, set()) - at_entry)}
    for term in design.expressions:
        for role, own in at_exit.items():
            if own <= term.uses.direct:
                message = (
                    f"The term {term.label} is made of the response's own {parts[role].label}, so "
                    "the outcome would explain itself. Leave it out. For an effect that changes "
                    "with time there are tt() and tcut()."
                )
                yield message, 1, 1
                break


def _by_status(event: BoolArray, wrong: BoolArray, message: str) -> Findings:
    for rows, kind in ((~event, "censored rows"), (event, "events")):
        yield (
            message.replace("{kind}", kind),
            np.count_nonzero(wrong & rows),
            np.count_nonzero(rows),
        )


def times_missing_by_status(reader: Reader, sample: Sample | None) -> Findings:
    """Only the date of death was kept, or only that of the last contact."""
    design, frame = reader.design, reader.chosen
    spec = design.response
    if "exit" not in spec.parts or "event" not in spec.parts:
        return
    message = (
        f"{spec.parts['exit'].label} is missing in {{wrong}} of the {{among}} {{kind}}, which are "
        "dropped, so the result is biased. Every row needs a time: that of its event, or for the "
        "living that of their last contact."
    )
    if sample is not None and sample.frame.n == frame.n:
        yield from _by_status(sample.times.event, np.zeros(frame.n, dtype=bool), message)
        return
    evaluator = Evaluator(frame, design.memory)
    try:
        with collected_warnings():
            exit, status = (evaluator.vector(spec.parts[role]) for role in ("exit", "event"))
            known = ~is_missing(status)
            if "censored" in spec.settings:
                event = ~is_in(status[known], evaluator.raw(spec.settings["censored"]))
            else:
                event = numbers(status[known], "The event") != 0
    except SurvformError:  # rows that were dropped need not be readable
        return
    yield from _by_status(np.asarray(event, dtype=bool), is_missing(exit)[known], message)


def times_zero_by_status(reader: Reader, sample: Sample | None) -> Findings:
    """The same, after the missing times were filled with 0."""
    if sample is not None and sample.design.response.kind == "right":
        event, zero = sample.times.event, sample.times.exit == 0
        message = (
            f"{sample.design.response.parts['exit'].label} is 0 in {{wrong}} of the {{among}} censored "
            "rows. If 0 stands for missing, the result is of the dead alone: the living need the "
            "time of their last contact."
        )
        wrong = 0 if event.any() and zero.all() else np.count_nonzero(zero & ~event)
        yield message, wrong, np.count_nonzero(~event)


def dates_as_digits(reader: Reader, sample: Sample | None) -> Findings:
    """Whole numbers such as 20191231, whose differences are not days."""
    parts = [part for part in _time_parts(reader.design) if "to_datetime" not in part.code]
    for name, column in _columns(reader.frame, parts).items():
        if is_factor(column):
            column = np.append(read_levels(column)[0], np.nan)[column.codes]
        if column.dtype.kind not in "if" or not (column > 1800_00_00).any():
            continue
        dates = column[((column > 1800_00_00) & (column < 2200_00_00)) | (column == 9999_12_31)]
        month, day = np.divmod(dates % 10_000, 100)
        valid = np.isin(month, range(1, 13)) & np.isin(day, range(1, 32))
        message = (
            f"{name} looks like dates written as yyyymmdd, but is read as plain numbers. Pass "
            "parse_dates= and date_format= to pd.read_csv, or convert it with "
            f'pd.to_datetime(data[{name!r}].astype("string").str[:8], format="%Y%m%d").'
        )
        yield message, valid.sum(), (column > 0).sum()


def placeholder_dates(reader: Reader, sample: Sample | None) -> Findings:
    """A date such as 9999-12-31, where it reaches the result: pmin() or after() may make it harmless."""
    if sample is None or not any(map(is_dated, sample.frame.columns.values())):
        return
    columns = _columns(sample.frame, reader.request.expressions)
    dates = {name: local(column) for name, column in columns.items() if is_dated(column)}
    latest = max(
        (d[near].max() for d in dates.values() if (near := d < FAR_FUTURE).any()),
        default=np.datetime64("NaT"),
    )
    for name, column in dates.items():
        far = (column >= FAR_FUTURE) | (column < latest - CENTURIES)
        if far.any() and _follows(name, reader, sample.frame.take(far)):
            found = listed(np.unique(column[far].astype("M8[D]")).astype(str), quote=False)
            message = (
                f"{name} is {found}, centuries from any follow-up, in {{wrong}} rows: "
                f"{listed(sample.labels(far))}. If that is a placeholder, put the real date there "
                "(for the living, their last contact), or make it missing."
            )
            yield message, far.sum(), 0


def _follows(name: str, reader: Reader, frame: Frame) -> bool:
    """Whether a time or a term moves with the date. One that tests for a placeholder does not."""
    design, year = reader.design, np.timedelta64(366, "D")
    clocks = (call for key, call in design.time_terms.items() if key.startswith("tcut"))
    expressions = [e for e in reader.request.expressions if not e.uses.timed]
    expressions += [Expression.of(argument) for call in clocks for argument in call.args[:1]]
    for expression in (e for e in expressions if name in e.uses.names):
        with suppress(SurvformError, TypeError), collected_warnings():
            frames = (
                Frame(frame.columns | {name: frame.columns[name] + k * year}, frame.n)
                for k in (-1, 0, 1)
            )
            low, own, high = (Evaluator(f, design.memory).vector(expression) for f in frames)
            if np.any(((low < own) & (own < high)) | ((low > own) & (own > high))):
                return True
    return False


def durations_in_another_unit(reader: Reader, sample: Sample | None) -> Findings:
    """A duration that was computed before it reached us: divided by 365.25, or to a placeholder."""
    if sample is None or sample.design.days is None or not isinstance(sample.response, Times):
        return
    exit, days = sample.design.response.parts["exit"], sample.times.exit * sample.design.days
    if any(map(is_dated, _columns(sample.frame, _time_parts(sample.design)).values())):
        return
    if (far := days > CENTURIES.astype(int)).any():
        message = (
            f"{exit.label} lasts for centuries in {{wrong}} rows: {listed(sample.labels(far))}. If "
            "it runs to a placeholder such as 9999-12-31, use the date of the last contact."
        )
        yield message, far.sum(), 0
    broken = days[np.abs(days - np.rint(days)) > 1e-6]
    for length in (365.25, 365, 365.2425, 30.4375, 30.44):
        message = (
            f"{exit.label} is a duration, and so is read as days, but seems to have been divided by "
            f"{length}. For the plain number write as.numeric({exit.spelling}), without unit=."
        )
        whole = np.abs(broken * length - np.rint(broken * length)) < 0.005
        yield message, whole.sum() * (len(np.unique(broken[:100])) > 2), len(broken)


def wrong_century(reader: Reader, sample: Sample | None) -> Findings:
    """Two-digit years of birth, read as years to come."""
    origin = reader.design.response.parts.get("origin")
    if sample is None or origin is None or not isinstance(sample.response, Times):
        return
    if (early := sample.times.exit < 0).any():
        dates = Evaluator(sample.frame, sample.design.memory).vector(origin)
        if is_dated(dates) and dates.min() < dates.max():
            message = (
                f"{{wrong}} rows end before their origin, {origin.label}: "
                f"{listed(sample.labels(early))}. Were two-digit years read in the wrong century?"
            )
            yield message, early.sum(), 0


def row_of_totals(sample: Sample, accepts: Accepts) -> Findings:
    """A spreadsheet's last row. The total may count some rows that have since been dropped."""
    if isinstance(sample.response, Times) and len(exit := sample.times.exit) > 30:
        message = (
            f"The last row's {sample.design.response.parts['exit'].label} is about the sum of the "
            "others: if it is a row of totals, drop it, or pass skipfooter=1 to pd.read_csv."
        )
        yield message, 0.999 * (rest := exit[:-1].sum()) < exit[-1] < 1.25 * rest, 1


def rows_after_an_event(sample: Sample, accepts: Accepts) -> Findings:
    """Several states passed through, where competing risks allow one event for each subject."""
    if not accepts.final_events or sample.design.response.kind != "counting":
        return
    if not sample.design.role("cluster") or sample.design.timed or sample.id is not None:
        return
    cluster = np.asarray(sample.cluster)
    order = np.lexsort((sample.times.start, cluster))
    times, same = sample.times.take(order), np.diff(cluster[order]) == 0
    # Rows that overlap are of different people, such as a family's or a hospital's.
    if not (same & (times.start[1:] < times.exit[:-1])).any():
        later = order[1:][same & times.event[:-1]]
        message = (
            f"In {{wrong}} rows a cluster goes on from an event: {listed(sample.labels(later))}. "
            + FINAL.format(name=accepts.name)
        )
        yield message, len(later), 0


def survey_weights(sample: Sample, advice: str) -> Findings:
    """Large whole weights on rows that are people, and not the cells of a collapsed table."""
    large = sample.row_weights[sample.first_rows] >= 50
    if large.mean() > 0.5:
        used = (*sample.design.response.parts.values(), *sample.design.expressions)
        cells = pd.DataFrame(_columns(sample.frame, used))
        # A table's columns repeat their values, and it has each combination equally often.
        repeats = cells.groupby(list(cells), observed=True, dropna=False).size()
        if cells.nunique().max() <= 0.6 * len(cells) and (repeats == repeats.max()).mean() >= 0.5:
            large[:] = False
    message = (
        "The weights are whole numbers, so each row counts as that many people, but they look like "
        f"a survey's. If they are sampling weights, the standard errors are far too small: {advice}"
    )
    yield message, large.sum(), len(large)


def rates_too_high(rates: FloatArray, name: str) -> Findings:
    """Rates per 1,000 or more, taken as rates per person. The very oldest do reach 1 or 2."""
    known = rates[rates > 0]
    if len(known) and (known.max() > 10 or np.quantile(known, 0.75) > 1.5):
        message = (
            f"{name} in the rate table reaches {known.max():,.6g} events for each person in a year, "
            "which no population's death rate does. If the rates are per 1,000 or per 100,000 "
            "person-years, pass per=1000 or per=100000."
        )
        yield message, 1, 1


def survival_for_death(chance: FloatArray, name: str, per: float) -> Findings:
    """A life table's p where its q is needed."""
    message = (
        f"{name} looks like the probability of surviving a year, not of dying in it. If so, use "
        f"frame[{name!r}] = {per:g} - frame[{name!r}]."
    )
    yield message, ((chance > 0.75) & (chance <= 1)).sum() * (chance <= 1).all(), len(chance)


class Rule(NamedTuple):
    """A warning is due when at least `share` of the rows, and `least` rows, look wrong."""

    subject: str
    find: Callable[..., Findings]
    share: float = 0
    least: int = 1


# "rows" are read a partition at a time; a "sample" is whole and in memory.
RULES = (
    Rule("terms", codes_for_missing),
    Rule("terms", numbers_as_categories),
    Rule("terms", response_as_term),
    Rule("rows", times_missing_by_status, share=0.9, least=2),
    Rule("rows", times_zero_by_status, share=0.9, least=2),
    Rule("rows", dates_as_digits, share=0.9),
    Rule("rows", placeholder_dates),
    Rule("rows", durations_in_another_unit, share=0.9),
    Rule("rows", wrong_century),
    Rule("sample", row_of_totals),
    Rule("sample", rows_after_an_event),
    Rule("weights", survey_weights, share=0.8, least=20),
    Rule("rates", rates_too_high),
    Rule("probabilities", survival_for_death, share=0.6),
)


def tally(subject: str, *evidence: Any) -> Tally:
    """The findings of the rules on a subject, in a form that can be added up."""
    counts = Tally()
    for number, rule in enumerate(RULES):
        for message, wrong, among in rule.find(*evidence) if rule.subject == subject else ():
            counts[number, message, "wrong"] += int(wrong)
            counts[number, message, "among"] += int(among)
    return counts


def report(counts: Tally) -> bool:
    """Give the warnings that are due, and say whether there were any."""
    warned = False
    for (number, message, kind), wrong in counts.items():
        rule, among = RULES[number], counts[number, message, "among"]
        if kind == "wrong" and wrong >= max(rule.least, rule.share * among):
            warn(message.replace("{wrong}", f"{wrong:,}").replace("{among}", f"{among:,}"))
            warned = True
    return warned


def doubt(subject: str, *evidence: Any) -> None:
    """Apply the rules on a subject."""
    report(tally(subject, *evidence))


def doubt_weights(
    sample: Sample,
    said: Any = None,
    advice: str = SURVEY,
    view: Callable[[Sample], Sample] = lambda s: s,
) -> bool:
    """Whether there was a warning on weights taken as counts, which the caller has not `said`.

    `view` gives the sample, or a partition's, as the rules are to see it.
    """
    design = view(sample).design
    people = design.response.kind in ("right", "counting", "interval")
    if said is not None or not people or design.role("cluster"):
        return False
    counts = sample.weighted and not sample.fractional_weights
    return counts and report(sample.sum(lambda s: tally("weights", view(s), advice), combine=add))
