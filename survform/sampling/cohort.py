"""What the samplers share: reading a cohort and its matching, and returning some of its rows."""

import datetime
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from survform.core.arrays import BoolArray, FloatArray, IntArray
from survform.core.errors import SurvformError, listed, warn
from survform.core.risksets import RiskSets
from survform.formula.evaluation.design import Accepts
from survform.formula.evaluation.operators import indicator
from survform.formula.evaluation.surv import refuse_rows
from survform.formula.input.columns import clean, numbers
from survform.formula.input.groups import Groups
from survform.formula.input.source import Source
from survform.formula.prepare import prepare
from survform.formula.sample.sample import Sample
from survform.sampling.pools import CaliperPools, Pools

DAY = np.timedelta64(1, "D")


def refuse_weights(weights: Any, name: str) -> None:
    """Sampling is of people, so a row cannot stand for several."""
    if weights is not None:
        raise SurvformError(
            f"{name} does not take weights=: each row must be one person's, and the sampling "
            "gives the weights. Repeat a row that stands for several people."
        )


def require_events(sample: Sample) -> None:
    """Refuse a cohort without cases."""
    if not sample.n_events:
        raise SurvformError(f"There are no events in {sample.design.response.label}, so no cases.")


def report_dropped(sample: Sample) -> None:
    """Warn of the rows that could not be drawn: a DataFrame has no summary to say so."""
    if any(reason.startswith("missing") for reason in sample.omitted.reasons):
        warn(f"{sample.omitted.notes[0]} They are not part of the cohort that is sampled.")


def is_count(value: Any) -> bool:
    """Whether the value is a whole number, 1 or more."""
    number = isinstance(value, int | float | np.number) and not isinstance(value, bool)
    return bool(number and value >= 1 and np.isfinite(value) and value == int(value))


def flag(sample: Sample, name: str) -> BoolArray:
    """The 0/1 argument `name` of each row; False if it was not given."""
    if name not in sample.extras:
        return np.zeros(len(sample), dtype=bool)
    advice = f'Write a condition, such as {name}="status == 1".'
    return indicator(sample.extras[name], "it", f"{name}=", lambda _: advice)


def any_row(person: IntArray, rows: BoolArray) -> BoolArray:
    """Which people have one of the rows."""
    return np.bincount(person, rows) > 0


def one_each(owner: IntArray, values: Any) -> Any:
    """For each owner, the value in one of its rows."""
    own = np.empty(owner.max() + 1, dtype=values.dtype)
    own[owner] = values
    return own


def per_person(sample: Sample, person: IntArray, values: Any, name: str) -> Any:
    """Each person's value of something that must not change between their rows."""
    own = one_each(person, values)
    refuse_rows(
        own[person] != values,
        sample.labels,
        f"{name} changes within a person",
        "It must be the same in all the rows of one id.",
    )
    return own


def read_matched(
    name: str, formula: str, data: Any, caliper: Any, columns: dict[str, Any], **options: Any
) -> tuple[Sample, Groups, Pools]:
    """A cohort, its matching groups, and the pool of each case in order of time."""
    caliper = {} if caliper is None else caliper
    if not isinstance(caliper, Mapping) or not all(isinstance(key, str) for key in caliper):
        raise SurvformError(
            f'caliper= must give each column its width, as in {{"age": 2}}, not {caliper!r}.'
        )
    columns = columns | {f"caliper {key}": key for key in caliper}
    accepts = Accepts(name, specials=("strata", "after", "tcut"))
    sample = prepare(formula, data, accepts, columns=columns, **options)
    require_events(sample)
    times, groups = sample.times, sample.groups(strata=True)
    sets = RiskSets.of(times.entry, times.exit, times.event, groups.codes)
    cases = np.flatnonzero(times.event)
    cases = cases[np.argsort(times.exit[cases], kind="stable")]
    if not caliper:
        return sample, groups, Pools(sets, cases)
    calipers = [_caliper(sample.extras[f"caliper {k}"], k, width) for k, width in caliper.items()]
    # The narrowest caliper, for the spread of its values, leaves the fewest candidates.
    calipers.sort(key=lambda pair: -pair[0].std() / pair[1])
    values, widths = zip(*calipers, strict=True)
    return sample, groups, CaliperPools(sets, cases, groups.codes, values, widths)


def _caliper(column: Any, name: str, width: Any) -> tuple[FloatArray, float]:
    """The values and the width as numbers; dates and durations are in days."""
    if column.dtype.kind in "Mm":
        column = (column - column.min()) / DAY
        if isinstance(width, datetime.timedelta | np.timedelta64):
            width = pd.Timedelta(width) / DAY
    if not isinstance(width, int | float | np.integer | np.floating) or not 0 <= width < np.inf:
        raise SurvformError(f"The caliper of {name} must be a number, 0 or more, not {width!r}.")
    values = numbers(column, name)
    # So that 0.1 + 0.2 is within 0.3.
    return values, float(width) + 1e-12 * float(np.abs(values).max()) + 1e-300


def sampled_rows(data: Any, sample: Sample, rows: IntArray, added: dict[str, Any]) -> pd.DataFrame:
    """Rows of the data with further columns; a column of the data that is in the way gains `_`."""
    frame = Source(data).frame().iloc[rows]
    taken, names = {*frame.columns, *added}, {}
    for name in (name for name in added if name in frame.columns):
        names[name] = name
        while names[name] in taken:
            names[name] += "_"
        taken.add(names[name])
    # A later formula would read the new column for the old. But the follow-up has done its work.
    response = {name for part in sample.design.response.parts.values() for name in part.uses.names}
    for old in (name for name in names if name not in {*response, "time"}):
        warn(f"The sample has its own column {old}, so that of the data is now {names[old]}.")
    return frame.rename(columns=names).assign(**added)


def by_stratum(given: Any, strata: Groups, name: str) -> FloatArray:
    """The number for each stratum, from a dict or a Series whose keys are the strata's levels."""
    if strata.levels.shape[1] == 0:
        raise SurvformError(f"{name}= has a number for each stratum, but no strata are named.")
    levels = [_key(tuple(row)) for row in strata.levels.astype(object).to_numpy()]
    given = {_key(key): value for key, value in given.items()}
    spelled = {str(key): value for key, value in given.items()}
    found = [given.get(level, spelled.get(str(level))) for level in levels]
    if None in found:
        raise SurvformError(
            f"{name}= has no number for the stratum {levels[found.index(None)]!r}. Its keys are "
            f"{listed(given, 10)}."
        )
    return numbers(clean(found, name), f"{name}=")


def _key(levels: Any) -> Any:
    """A stratum's levels as a key: a tuple only if there are several."""
    return levels[0] if isinstance(levels, tuple) and len(levels) == 1 else levels
