"""Each subject's path through the states: which state a row is in, and the checks of it."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from survform.core.arrays import BoolArray, FloatArray, IntArray
from survform.core.errors import SurvformError, check_option, collected_warnings, listed, warn
from survform.formula.evaluation.design import Accepts
from survform.formula.evaluation.evaluate import Evaluator
from survform.formula.evaluation.operators import is_in
from survform.formula.input.columns import as_factor, is_factor, used_levels
from survform.formula.input.groups import spelling
from survform.formula.input.source import Source
from survform.formula.prepare import read_columns, read_sample
from survform.formula.sample.sample import Sample
from survform.formula.syntax.expression import column_name
from survform.formula.syntax.spelling import split_sides

START = "start"
FINAL = re.compile("dead|death|died|deceased", re.IGNORECASE)


def read_histories(
    formula: str, data: Any, accepts: Accepts, state: Any, absorbing: Any = None, **options: Any
) -> Sample:
    """`read_sample`, with the states as the response's `causes` and each row's own as "origin".

    With an id, "since" is when that state was entered.
    States are named, and paths followed, in all the data. So a row that subset= or a missing
    covariate takes away still tells the state of the next, and leaves no gap to complain of.
    """
    columns = {"state": state}
    sample = whole = read_sample(formula, data, accepts, columns=columns, **options)
    response, subject = split_sides(formula)[0], options["id"]
    columns["subject"] = (
        getattr(options["weights"], "subjects", None) if subject is None else subject
    )
    if len(sample) < len(sample.index):
        with suppress(SurvformError), collected_warnings():  # rows not in use need not be readable
            again = {"columns": columns, "timefix": options["timefix"]}
            whole = read_sample(f"{response} ~ 1", data, accepts, **again)
    if (at := pd.Index(whole.rows).get_indexer(sample.rows)).min() < 0:
        whole, at = sample, np.arange(len(sample))
    states, origin, to = _states(whole, state)
    if sample.id is not None:
        subjects = sample.column(sample.id) if whole is sample else whole.extras["subject"]
        origin, since = _followed(whole, at, as_factor(subjects), states, origin, to, absorbing)
        sample = replace(sample, extras=sample.extras | {"since": since[at]})
        if sample.omitted.rows and whole is not sample:
            _warn_of_broken_paths(whole, at, Source(data), options["subset"])
    elif sample.cluster is None and _goes_on(whole, origin, to):
        warn(
            "Some rows seem to go on from others, but each is taken as a subject of its own. Name "
            "the subjects with id=, so that their paths are checked and the standard errors hold."
        )
    if state is None or not _declared(whole, state):  # those that nobody leaves come last
        order = np.argsort(np.bincount(origin, minlength=len(states)) == 0, kind="stable")
        place = np.append(np.argsort(order), -1)
        states, origin, to = [states[k] for k in order], place[origin], place[to]
    times = replace(sample.times, cause=to[at], causes=tuple(states))
    return replace(sample, response=times, extras=sample.extras | {"origin": origin[at]})


def _warn_of_broken_paths(whole: Sample, in_use: IntArray, source: Source, subset: Any) -> None:
    """A baseline covariate is often blank in later rows, which would censor all who change state."""
    with collected_warnings():
        lost = np.isin(whole.rows, read_columns(source, {"subset": subset}).rows)
    lost[in_use] = False
    subjects = as_factor(whole.extras["subject"])
    if len(broken := np.intersect1d(subjects.codes[lost], subjects.codes[in_use])):
        warn(
            f"Missing values take away part of the path of {len(broken):,} "
            f"subject{'s' * (len(broken) > 1)}: {listed(subjects.categories[broken])}. The "
            "transitions in those rows are lost. If a value holds throughout, repeat it in all of "
            "a subject's rows."
        )


def _declared(sample: Sample, name: Any) -> bool:
    """Whether a column is a Categorical of the user's own, whose levels and their order stand."""
    frame = sample.frame
    return isinstance(name, str) and is_factor(frame.columns.get(name)) and name not in frame.text


def _states(sample: Sample, state: Any) -> tuple[list[Any], IntArray, IntArray]:
    """The states, and the position among them of each row's own and of the one that it enters."""
    times, spec = sample.times, sample.design.response
    causes = [1] if times.cause is None else list(times.causes)
    cause = times.event - 1 if times.cause is None else times.cause
    entered, codes = causes, []
    if "censored" in spec.settings:
        evaluator = Evaluator(sample.frame, sample.design.memory)
        codes, status = evaluator.raw(spec.settings["censored"]), spec.parts["event"]
        if _declared(sample, column_name(status.node)):
            levels = pd.Series(as_factor(evaluator.vector(status)).categories)
            entered = levels[~is_in(levels, codes)].tolist()
    own, origin = [START], np.zeros(len(sample), dtype=np.intp)
    if state is not None:
        factor = as_factor(sample.extras["state"])
        keep = used_levels(factor)
        if _declared(sample, state):
            keep |= ~pd.Index(factor.categories).isin(np.ravel(codes).tolist())
        own, origin = factor.categories[keep].tolist(), (np.cumsum(keep) - 1)[factor.codes]
    known = {spelling(name) for name in entered}
    _check_spelling(
        [s for s in own if spelling(s) not in known] * (state is not None), own, entered
    )
    first = own if _declared(sample, state) else [s for s in own if spelling(s) not in known]
    states: dict[Any, Any] = {}
    for name in (*first, *entered):
        states.setdefault(spelling(name), name)
    if len(states) < 2:
        raise SurvformError(f"{spec.label} has no events, and so no state is ever entered.")

    def places(names: list[Any]) -> IntArray:
        return np.array([*(list(states).index(spelling(name)) for name in names), -1])

    to = places(causes)[cause]
    origin = places(own)[origin]
    return list(states.values()), origin, to


def _check_spelling(unentered: list[Any], own: list[Any], entered: list[Any]) -> None:
    """Refuse a state that is never entered, beside one of nearly its name that is never left."""

    def letters(name: Any) -> str:
        return re.sub(r"(?<=[^\W\d])[\s_-]+", "", str(name).strip().casefold())

    unleft = {letters(name): name for name in entered if name not in own}
    if twins := {name: unleft[letters(name)] for name in unentered if letters(name) in unleft}:
        raise SurvformError(
            f"state= has {listed(twins)} where the status has {listed(twins.values())}. Spell each "
            f"state one way, as with .replace({twins!r}) on the text of the column of states."
        )


def _goes_on(sample: Sample, origin: IntArray, to: IntArray) -> bool:
    """Whether some row starts at the time and in the state at which another ends."""
    times = sample.times
    if "state" in sample.extras:
        return bool(np.isin(times.start + 1j * origin, (times.exit + 1j * to)[times.event]).any())
    # By time alone, late entries would meet events by chance. So nearly all late rows must pair
    # off with events, and nearly all entries into some state with late rows.
    late = times.start[times.start > times.start.min()]

    def paired(some: FloatArray, others: FloatArray) -> bool:
        counts = [pd.Series(v).value_counts() for v in (some, others)]
        return bool(
            len(some) >= 10
            and counts[0].sub(counts[1], fill_value=0).clip(0).sum() < 0.1 * len(some)
        )

    return paired(late, times.exit[times.event]) and any(
        paired(times.exit[times.event & (to == k)], late) for k in range(to.max() + 1)
    )


def _followed(
    sample: Sample,
    in_use: IntArray,
    subjects: pd.Categorical,
    states: list[Any],
    origin: IntArray,
    to: IntArray,
    absorbing: Any,
) -> tuple[IntArray, FloatArray]:
    """Each row's state and when it was entered, once the paths in use are found to be possible."""
    order = np.lexsort((sample.times.start, subjects.codes))
    subject, times = subjects.codes[order], sample.times.take(order)
    origin, to = origin[order], to[order]
    later = np.append(False, subject[1:] == subject[:-1])
    came = np.roll(to, 1)
    began = np.maximum.accumulate(np.where(later & (came < 0), 0, np.arange(len(order))))
    if "state" not in sample.extras:
        origin = np.where(later, came, origin)[began]
    came = np.where(came < 0, np.roll(origin, 1), came)
    checked = np.isin(subject, subjects.codes[in_use])

    def refuse(bad: BoolArray, problem: str, example: str, remedy: str) -> None:
        if (rows := np.flatnonzero(bad & checked)).size:
            k, names = rows[0], subjects.categories[np.unique(subject[rows])]
            facts = {"start": times.start[k], "stop": times.exit[k - 1]}
            found = example.format(came=states[came[k]], origin=states[origin[k]], **facts)
            raise SurvformError(
                f"{problem} for {len(names):,} subject{'s' * (len(names) > 1)}: {listed(names)}. "
                f"For {listed(names[:1])}, {found}. {remedy}"
            )

    pause = times.start - np.roll(times.exit, 1)
    ends = "one row ends at {stop:.10g} and the next starts at {start:.10g}"
    joined = "Each row must start when the last one ends"
    refuse(later & (pause < 0), "Follow-up overlaps", ends, f"{joined}.")
    refuse(
        later & (pause > 0),
        "There is a gap between rows",
        ends,
        f"{joined}, since the state is unknown in between. Add the missing row, or fill in its "
        "blank time, state or id, or end the follow-up at the gap.",
    )
    final = _absorbing(states, origin, to[~np.roll(later, -1)], absorbing)
    others = [name for name, flag in zip(states, final, strict=True) if flag]
    refuse(
        final[origin] | (later & final[came]),
        "A row follows an absorbing state",
        "one starts at {start:.10g}",
        f"Leave out those rows. The states taken as absorbing are {others!r}; if that is wrong, "
        "list the right ones in absorbing=.",
    )
    refuse(
        later & (origin != came),
        "A row starts in another state than the last one ended in",
        "one ends in {came!r} at {stop:.10g} and the next starts in {origin!r}",
        "state= is the state during a row, and the status is the state entered at its end.",
    )
    back = np.argsort(order)
    return origin[back], (times.start * later)[began][back]


def _absorbing(states: list[Any], origin: IntArray, last: IntArray, given: Any) -> BoolArray:
    """As given; or else death by name, and the states whose entry more often ends a path than not."""
    if given is not None:
        names = list(given) if pd.api.types.is_list_like(given) else [given]
        return np.isin(np.arange(len(states)), [find_state(states, s, "absorbing") for s in names])
    ending, going = (np.bincount(v, minlength=len(states)) for v in (last[last >= 0], origin))
    return (ending > going) | np.array([bool(FINAL.fullmatch(str(name))) for name in states])


def find_state(states: Sequence[Any], name: Any, option: str) -> int:
    """The position of a state, whether it is written as 2 or as "2"."""
    spelt = [spelling(state) for state in states]
    if np.ndim(name) or spelling(name) not in spelt:
        check_option(option, name, states)
    return spelt.index(spelling(name))


def transition_table(sample: Sample) -> pd.DataFrame:
    """The numbers of rows that go from each state to each, and of paths that end censored in it."""
    states, to = list(sample.times.causes), entered(sample)
    size, counted = len(states) + 1, to >= 0
    counted[sample.last_rows] = True
    cells = (sample.extras["origin"] * size + to % size)[counted]
    counts = np.bincount(cells, minlength=len(states) * size).reshape(-1, size)
    columns = pd.Index([*states, "(censored)"], name="to")
    return pd.DataFrame(counts, pd.Index(states, name="from"), columns)


def entered(sample: Sample) -> IntArray:
    """The state that each row enters; -1 if none."""
    assert sample.times.cause is not None
    return np.where(sample.times.event, sample.times.cause, -1)
