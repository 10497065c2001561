"""Drawing a nested case-control sample."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from survform.core.arrays import FloatArray, IntArray
from survform.core.errors import SurvformError, check_size, listed, strict_keywords, warn
from survform.core.risksets import RiskSets
from survform.formula.arguments import Data, PerRow, Seed
from survform.formula.evaluation.design import Accepts
from survform.formula.input.groups import Groups
from survform.formula.prepare import read_sample
from survform.formula.sample.episodes import read_at
from survform.formula.sample.sample import Sample
from survform.sampling.cohort import (
    is_count,
    read_matched,
    refuse_weights,
    report_dropped,
    sampled_rows,
)
from survform.sampling.pools import Pools

ADDED = ("set", "case", "time", "at_risk", "row", "pool", "cohort_at_risk", "sampling_weight")
MOST_LEVELS = 20
CALIPERS = "within calipers"  # in the column pool, for cases that each have their own


@strict_keywords
def sample_ncc(
    formula: str,
    data: Data,
    *,
    controls: int | Literal["all"] = 1,
    seed: Seed = None,
    caliper: Mapping[str, Any] | None = None,
    countermatch: str | None = None,
    covariates: Mapping[str, str] | None = None,
    weights: None = None,
    id: PerRow | None = None,
    subset: PerRow | None = None,
    missing: Literal["drop", "raise"] = "drop",
    timefix: bool = True,
) -> pd.DataFrame:
    """Draw a nested case-control sample: controls for each case from those at risk at its time.

    Each case has a set of its own, drawn independently of the others. So a person can be in
    several sets, and a later or a tied case can be a control.

    Parameters
    ----------
    formula : str
        The follow-up and the terms to match exactly, such as "Surv(entry, exit, event) ~ sex".
        `after()` and `tcut()` are matched as they stand at the case's time.
    data : DataFrame
        The cohort: a row for each person, or start-stop rows, of which the one at risk is taken.
    controls : int or "all"
        The number for each case. A risk set with fewer is taken whole, with a warning.
    seed : int or numpy Generator, optional
        Give one to make the random draws repeatable.
    caliper : dict, optional
        The largest difference from the case, such as {"age": 2}; in days for dates.
    countermatch : str, optional
        A column or expression with a few levels, such as a cheap stand-in for the exposure. Each
        set then has `controls` people of every level, its case among them. The analysis needs
        `offset(log(sampling_weight))`.
    covariates : dict, optional
        New columns to read at the case's time, such as {"treated": "after(start)"}. They may use
        `after()`, `since()`, `tcut()` and `tt()`.
    weights : None
        Not accepted: each person is drawn as one.
    id, subset, missing, timefix
        As in `coxph`.

    Returns
    -------
    DataFrame
        The data's columns and labels, then `set` (from 0, in order of time), `case` (1 or 0),
        `time` (the case's), `at_risk` (the size of the matched risk set, with the case) and `row`
        (the position in the data). With matching, `pool` names the group that was drawn from,
        such as "sex=1", or is "within calipers". Calipers add `cohort_at_risk`, the number at risk
        before any matching, and counter-matching adds `sampling_weight`.
        A column of the data with one of these names
        gains a `_`, with a warning unless it is `time` or in the response.

    References
    ----------
    Langholz, B. and Borgan, O. (1995). Counter-matching: a stratified nested case-control sampling
    method. Biometrika 82, 69-79.

    Examples
    --------
    >>> import survform as sf
    >>> melanoma = sf.datasets.load("melanoma")
    >>> sets = sf.sample_ncc("Surv(days, dc == 1) ~ sex", melanoma, controls=2, seed=1)
    >>> sets[["set", "case", "time", "at_risk", "sex"]].head(3).to_numpy(int).tolist()
    [[0, 1, 185, 76, 2], [0, 0, 185, 76, 2], [0, 0, 185, 76, 2]]
    """
    refuse_weights(weights, "sample_ncc")
    wanted = checked_controls(controls)
    options: dict[str, Any] = {"id": id, "subset": subset, "missing": missing, "timefix": timefix}
    columns = {"countermatch": countermatch}
    sample, groups, pools = read_matched("sample_ncc", formula, data, caliper, columns, **options)
    report_dropped(sample)
    if countermatch is None:
        which, drawn = pools.draw(wanted, np.random.default_rng(seed))
        if controls != "all":
            _report_short(sample, pools.cases, pools.sizes - 1, wanted)
    else:
        level = _levels(sample, countermatch)
        total = np.minimum(pools.sizes, wanted * (int(level.max()) + 1)).sum()
        check_size(20 * total, f"A sample of {total:,} people", "Ask for fewer controls=.")
        which, drawn, standing_for = pools.draw_by_level(level, wanted, np.random.default_rng(seed))

    n_sets = len(pools.cases)
    number, rows = np.append(np.arange(n_sets), which), np.append(pools.cases, drawn)
    case = np.arange(len(rows)) < n_sets
    order = np.lexsort((rows, ~case, number))
    number, rows, case = number[order], rows[order], case[order]
    time, positions = sample.times.exit[pools.cases][number], sample.rows[rows]
    added: dict[str, Any] = {"set": number, "case": case.astype(int), "time": time}
    added |= {"at_risk": pools.sizes[number], "row": positions}
    if caliper or len(groups) > 1:
        added["pool"] = CALIPERS if caliper else np.array(groups.labels, object)[groups.codes[rows]]
    if caliper:
        times = sample.times
        everyone = Pools(RiskSets.of(times.entry, times.exit, times.event), pools.cases)
        added["cohort_at_risk"] = everyone.sizes[number]
    if countermatch is not None:
        added["sampling_weight"] = standing_for[number, level[rows]]
    for name, term in _checked_covariates(covariates).items():
        added[name] = _read_covariate(term, sample, data, positions, time)
    return sampled_rows(data, sample, positions, added)


def checked_controls(controls: Any) -> int:
    """The number of controls for a case; more than any cohort has for "all"."""
    if isinstance(controls, str) and controls == "all":
        return 2**40
    if not is_count(controls):
        raise SurvformError(f'controls={controls!r} must be a whole number, 1 or more, or "all".')
    return min(int(controls), 2**40)


def _levels(sample: Sample, name: str) -> IntArray:
    levels = Groups.of({"level": sample.extras["countermatch"]}, len(sample))
    if not 2 <= len(levels) <= MOST_LEVELS:
        raise SurvformError(
            f"countermatch= needs 2 to {MOST_LEVELS} levels, but {name!s:.60} has {len(levels):,}. "
            'Group a measurement, as in countermatch="dose > 10".'
        )
    return levels.codes


def _report_short(sample: Sample, cases: IntArray, others: IntArray, wanted: int) -> None:
    if (short := others < wanted).any():
        warn(
            f"{short.sum()} of {len(cases)} cases have too few possible controls for "
            f"controls={wanted}, so their risk sets are taken whole; {(others == 0).sum()} have "
            f"none. Their rows are {listed(sample.labels(cases[short]))}."
        )


def _checked_covariates(covariates: Any) -> Mapping[str, str]:
    covariates = {} if covariates is None else covariates
    if not isinstance(covariates, Mapping) or not all(
        isinstance(word, str) for pair in covariates.items() for word in pair
    ):
        raise SurvformError(
            'covariates= must give each new column its term, as in {"treated": "after(start)"}.'
        )
    if taken := [name for name in covariates if name in ADDED]:
        raise SurvformError(f"covariates= cannot use the name {listed(taken)}: the sample does.")
    return covariates


def _read_covariate(
    term: str, cohort: Sample, data: Any, positions: IntArray, time: FloatArray
) -> Any:
    """The value of a term in each of the data's rows at its time; missing where it has none."""
    accepts = Accepts("covariates=", specials=("after", "since", "tcut", "tt"))
    chosen = np.zeros(len(cohort.index), dtype=bool)
    chosen[positions] = True
    formula, timefix = f"{cohort.design.response.label} ~ {term}", cohort.design.tolerance > 0
    sample = read_sample(formula, data, accepts, subset=chosen, timefix=timefix)
    if len(factors := sample.design.side.factors) != 1:
        raise SurvformError(
            f"covariates= takes one term for each column, not {term!r}. Put arithmetic in I()."
        )
    place = pd.Index(sample.rows).get_indexer(positions)
    known = np.flatnonzero(place >= 0)
    sample = replace(sample.take(place[known]), extras={"place": known})
    sample = read_at(sample, time[known])
    if factors[0].uses.continuous:  # a transform of time learns from these rows
        sample.timed_value(factors[0], slice(None), sample.now, learning=True)
    values = pd.Series(sample.column(factors[0]), sample.extras["place"])
    return values.reindex(np.arange(len(positions))).array
