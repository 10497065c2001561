"""Matched sets as samples of risk sets, and the baseline of Langholz and Borgan (1997)."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from survform.core.arrays import FloatArray, IntArray, sum_by
from survform.core.errors import SurvformError, warn
from survform.core.risksets import EventTimes
from survform.cox.likelihood import RiskSetSums
from survform.formula.evaluation.design import MAIN, Design
from survform.formula.evaluation.surv import refuse_rows
from survform.formula.input.columns import is_missing, numbers
from survform.formula.input.groups import Groups
from survform.formula.input.source import Source
from survform.formula.sample.sample import Sample
from survform.formula.syntax.parse import arguments, parse_side
from survform.formula.syntax.spelling import quote
from survform.prediction.baseline import Baseline
from survform.sampling.cohort import one_each
from survform.sampling.nested.sampler import CALIPERS

# Among a sample's extras: the start of each pool= column's key, and the pools of `sample_ncc`.
POOL, DRAWN_FROM = "pool ", "drawn from"


def risk_columns(source: Source, at_risk: Any, time: Any, pool: Any) -> dict[str, Any]:
    """The columns that absolute risk needs, with the names that `sample_ncc` gives as defaults."""
    if at_risk is None:
        return {"time": time, POOL: pool}
    if time is None and "time" not in source:
        raise SurvformError("at_risk= needs time=, the column with the time of each set's case.")
    # Against the whole cohort's risk sets, the baseline is the mean over all that was matched on.
    whole = isinstance(at_risk, str) and at_risk == "cohort_at_risk"
    if whole and pool is not None:
        raise SurvformError('at_risk="cohort_at_risk" gives one baseline for all. Leave pool= out.')
    matched = [] if whole else _matched_on(source)
    names = matched if pool is None else [pool] if isinstance(pool, str) else pool
    if not isinstance(names, list | tuple) or not all(isinstance(name, str) for name in names):
        raise SurvformError(f"pool= must name the columns that were matched on, not {pool!r:.60}.")
    columns = {"at_risk": at_risk, "time": "time" if time is None else time}
    for name in names:
        _ = source[name]  # new data will need it, so it cannot be an expression
        columns[POOL + name] = quote(name)
    return columns | ({DRAWN_FROM: "pool"} if matched else {})


def _matched_on(source: Source) -> list[str]:
    """The columns that `sample_ncc` matched on, which its pools name, as in "sex=1, city=N".

    Where no columns form the same groups, as after matching on cut(), the pools stand for
    themselves. A column `pool` with any other contents is the user's own.
    """
    label = next(iter(source["pool"].dropna()), None) if "pool" in source else None
    if not isinstance(label, str) or not ("=" in label or label == CALIPERS):
        return []
    place = {name: f", {label}".find(f", {name}=") for name in source.names}
    names = sorted((name for name in place if place[name] >= 0), key=place.__getitem__)
    cells = pd.DataFrame({name: source[name].array for name in ["pool", *names]}).drop_duplicates()
    alike = names and cells["pool"].is_unique and not cells.duplicated(names).any()
    return names if alike else ["pool"]


def check_risk_columns(sample: Sample, end: float | None) -> None:
    """Refuse what cannot describe sampled risk sets."""
    if "at_risk" not in sample.extras:
        if sample.extras or end is not None:
            raise SurvformError("time=, pool= and end= are for absolute risk, with at_risk=.")
        return
    if sample.weights is not None:
        raise SurvformError("at_risk= cannot be used with weights=: each row must be one person.")
    size, time = (_of_sets(sample, name) for name in ("at_risk", "time"))
    assert sample.strata is not None
    refuse_rows(
        ~(np.bincount(sample.strata.codes) <= size)[sample.strata.codes],
        sample.labels,
        "at_risk= is less than the number in the set",
        "It is the size of the whole risk set, with the case.",
    )
    if end is not None and not (isinstance(end, int | float | np.number) and end >= time.max()):
        raise SurvformError(
            f"end={end!r} must be a time, not before the last case's: {time.max():g}."
        )


def _of_sets(sample: Sample, name: str) -> FloatArray:
    values = numbers(sample.extras[name], f"{name}=")
    refuse_rows(~np.isfinite(values), sample.labels, f"{name}= is missing or infinite")
    return _per_set(sample, values, name, "It belongs to the set's case.")


def _per_set(sample: Sample, values: Any, name: str, remedy: str) -> Any:
    assert sample.strata is not None
    sets = sample.strata.codes
    own = one_each(sets, values)
    refuse_rows(own[sets] != values, sample.labels, f"{name}= differs within a set", remedy)
    return own


@dataclass(frozen=True)
class SampledSets:
    """Each set's time, its pool, and the factor that makes its total risk that of its risk set.

    `design` reads new rows: its strata are the pools, and it has no sampling weights.
    """

    time: FloatArray
    pool: IntArray
    scale: FloatArray
    design: Design

    @classmethod
    def of(cls, sample: Sample) -> "SampledSets":
        """The sets of a sample, if they allow absolute risk."""
        if "at_risk" not in sample.extras:
            raise SurvformError(
                "Matched sets alone give only ratios. For absolute risk from a nested case-control "
                'sample, give clogit the sizes of the full risk sets: at_risk="at_risk".'
            )
        assert sample.strata is not None
        sets, size = sample.strata.codes, _of_sets(sample, "at_risk")
        _require_every_case(sample, sum_by(sets, sample.times.event, len(size)))
        weights = np.ones(len(sets)) if sample.offset is None else np.exp(sample.offset)
        scale = size / np.bincount(sets, weights)
        if sample.offset is not None and not np.allclose(scale, 1, rtol=1e-4):
            raise SurvformError(
                "With at_risk=, offset() must be the log of sampling weights, as in counter-matching, "
                "but its exponentials do not add up to at_risk in every set."
            )
        design, pools = _pools(sample)
        pool = _per_set(sample, pools.codes, "pool", "It names what the sets were matched on.")
        return cls(_of_sets(sample, "time"), pool, scale, design)

    def baseline(
        self, state: RiskSetSums, means: FloatArray, beta: FloatArray, end: Any
    ) -> Baseline:
        """A step for each set, of 1 over its estimate of the total risk; `state` has their sums."""
        n_pools = int(self.pool.max()) + 1
        times = EventTimes.of(self.time, self.pool, n_pools)
        mean = state.steps.mean + means
        centre = mean.mean(axis=0)
        step = state.steps.hazard * np.exp((centre - means) @ beta - state.shift) / self.scale
        at = times.after(self.time, self.pool) - 1
        hazard, variance, slope = (
            sum_by(at, v, len(times)) for v in (step, step**2, step[:, None] * (mean - centre))
        )
        centres, start = np.tile(centre, (n_pools, 1)), min(float(self.time.min()), 0.0)
        ends = np.full(n_pools, float(self.time.max() if end is None else end))
        return Baseline(times, hazard, variance, slope, centres, np.zeros(n_pools), start, ends)


def _require_every_case(sample: Sample, cases: FloatArray) -> None:
    if (cases > 1).any():
        raise SurvformError(
            f"Absolute risk needs a set of its own for each case, but {(cases > 1).sum()} sets have "
            "several. sample_ncc() draws one for each tied case."
        )
    if (cases == 0).any():
        raise SurvformError(
            f"Absolute risk needs every case, but {(cases == 0).sum()} sets have lost theirs to "
            "missing values or subset=, so it would be too low. Impute the values; subset= may "
            "choose only whole sets."
        )
    if sample.omitted.rows:
        warn(f"{sample.omitted.notes[0]} If whole sets are among them, absolute risks are too low.")


def _pools(sample: Sample) -> tuple[Design, Groups]:
    """The design whose strata are the matching groups, and those groups."""
    extras, design = sample.extras, sample.design
    if CALIPERS in pd.unique(extras.get(DRAWN_FROM, np.empty(0))).tolist():
        raise SurvformError(
            "Absolute risk needs groups that share their risk sets, but with calipers each case has "
            'its own. at_risk="cohort_at_risk" averages the baseline over the matching variables; '
            "ncc_weights() and a weighted coxph() give risks that depend on them."
        )
    for key in (key for key in extras if key.startswith((POOL, DRAWN_FROM))):
        refuse_rows(is_missing(extras[key]), sample.labels, "The pool is missing")
    names = tuple(key.removeprefix(POOL) for key in extras if key.startswith(POOL))
    text = f"strata({', '.join(map(quote, names))})" if names else "1"
    specials = parse_side(text, names, (), text).specials
    labels = [argument.label for call in specials for argument in arguments(call)]
    columns = {label: extras[POOL + name] for label, name in zip(labels, names, strict=True)}
    pools = Groups.of(columns, len(sample))
    if DRAWN_FROM in extras:
        both = Groups.of({"given": pools.codes, "drawn": extras[DRAWN_FROM]}, len(sample))
        if len(both) > len(pools):
            raise SurvformError(
                "pool= leaves out something that was matched on: the column pool has other "
                "groups. Name all the matching columns, or leave pool= out."
            )
    design = replace(
        design,
        sides={MAIN: replace(design.side, specials=specials)},
        columns=tuple(dict.fromkeys((*design.columns, *names))),
        strata=pools.levels if names else None,
    )
    return design, pools
