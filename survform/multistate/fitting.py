"""`statefit`: the probability of each state, with no model."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from survform.core.arrays import BoolArray, IntArray
from survform.core.errors import SurvformError, check_option, listed, strict_keywords, warn
from survform.curves.confidence_intervals import ConfType
from survform.curves.estimators.state_probabilities import AalenJohansen
from survform.curves.groups import group_labels
from survform.curves.reading import SPECIALS, described
from survform.curves.steps import as_times
from survform.formula.arguments import Data, Level, Missing, PerRow, RowWeights, row_options
from survform.formula.evaluation.design import Accepts
from survform.formula.input.groups import Groups
from survform.formula.input.weights import Survey
from survform.formula.prepare import complete
from survform.formula.sample.plausibility import doubt_weights
from survform.formula.sample.sample import Sample
from survform.formula.sample.subjects import ROWS_AS_SUBJECTS
from survform.inference.variance import Variance, is_robust, robust_note
from survform.multistate.histories import entered, find_state, read_histories, transition_table
from survform.multistate.state_curves import StateCurves

STATEFIT = Accepts("statefit", ("right", "counting"), SPECIALS)


@strict_keywords
def statefit(
    formula: str,
    data: Data,
    *,
    id: PerRow | None = None,
    state: PerRow | None = None,
    absorbing: Level | Sequence[Level] | None = None,
    weights: RowWeights | None = None,
    survey: Survey | None = None,
    subset: PerRow | None = None,
    missing: Missing = "drop",
    conf_type: ConfType = "log",
    alpha: float = 0.05,
    start_time: float | None = None,
    start_state: Level | None = None,
    landmark: bool = True,
    robust: bool | None = None,
    timefix: bool = True,
) -> StateCurves:
    """The Aalen-Johansen estimate of the probability of being in each state.

    Parameters
    ----------
    formula : str
        A response such as `Surv(start, stop, to, censored="none")`, whose status is the state
        that the row ends by entering, and terms as in `survfit`.
    data : DataFrame
    id : str or array, optional
        The column that joins one subject's rows. Their paths are checked, and standard errors are
        by subject.
    state : str or array, optional
        The state that each row is in. By default all begin in "start", and a subject's later rows
        are in the state last entered.
    absorbing : list, optional
        The states that no row may follow. By default, one named as death, and those whose entry
        more often ends a path than not.
    weights, survey, subset, missing, conf_type, alpha, timefix
        As in `survfit`.
    start_time : float, optional
        Start from those who are followed at this time, in the states that they are then in.
    start_state : optional
        Give the probabilities for those who are in this state at `start_time`.
    landmark : bool
        With `start_state`, follow only the subjects who are then in it. False takes the hazards
        from everyone, which is more precise, but right only if the past does not affect them.
    robust : bool, optional
        As in `cuminc`: True reads whole weights as sampling weights.

    Returns
    -------
    StateCurves

    References
    ----------
    Aalen, O. O. and Johansen, S. (1978). An empirical transition matrix for non-homogeneous Markov
    chains based on censored observations. Scandinavian Journal of Statistics 5, 141-150.

    Putter, H. and Spitoni, C. (2018). Non-parametric estimation of transition probabilities in
    non-Markov multi-state models: the landmark Aalen-Johansen estimator. Statistical Methods in
    Medical Research 27, 2081-2092.

    Examples
    --------
    >>> import survform as sf
    >>> fit = sf.statefit("Surv(days, dc, censored=2) ~ 1", sf.datasets.load("melanoma"))
    >>> fit.rmst(1826)[["state", "rmst"]].round()
       state    rmst
    0  start  1574.0
    1      1   196.0
    2      3    56.0
    """
    check_option("landmark", landmark, (True, False))
    if start_state is None and not landmark:
        raise SurvformError("landmark=False has no meaning without start_state=.")
    sample = read_histories(formula, data, STATEFIT, state, absorbing, **row_options(locals()))
    sample = complete(sample, STATEFIT)
    begin = start_time, start_state, landmark
    counts = are_counts(sample, robust)
    by_row = sample.groups(strata=True)
    estimator, groups, notes = state_estimator(sample, by_row, counts, *begin)
    followed = estimator.exit > (-np.inf if estimator.entry is None else estimator.entry)
    ends = np.full(len(groups), -np.inf)
    np.maximum.at(ends, estimator.group[followed], estimator.exit[followed])
    notes += [robust_note(sample, by_row)] * (not counts and sample.units is not None)
    notes += sample.omitted.notes
    if sample.design.response.kind == "counting" and sample.id is None and sample.cluster is None:
        notes.append(ROWS_AS_SUBJECTS)
    text: dict[str, Any] = described(sample, "State probabilities", notes) | {
        "df_design": sample.df_design
    }
    table = transition_table(sample)
    return StateCurves(estimator, groups, table, ends, conf_type=conf_type, alpha=alpha, **text)


def state_estimator(
    sample: Sample,
    groups: Groups,
    counts: bool,
    start_time: float | None = None,
    start_state: Any = None,
    landmark: bool = True,
) -> tuple[AalenJohansen, pd.DataFrame, list[str]]:
    """The estimator for the rows of `read_histories`, its groups, and notes on it.

    Rows that are not wanted stay in place, with no time at risk, so a survey's design is whole.
    """
    times, origin = sample.times, sample.extras["origin"]
    entry = np.full(len(sample), -np.inf) if times.entry is None else times.entry
    start, used, notes = float(times.start.min()), np.ones(len(sample), dtype=bool), []
    if start_time is not None:
        if np.ndim(start_time):
            raise SurvformError(f"start_time={start_time!r} must be one time.")
        start = float(as_times(start_time, "start_time")[0])
        used = times.exit >= start - sample.design.tolerance
        notes = [f"Conditional on being followed at time {start:g}."]
    whom = f"followed until start_time={start:g}"
    if start_state is None:
        initial = used & _first_at_risk(sample, groups.codes, len(groups), used)
    else:
        state, now = find_state(times.causes, start_state, "start_state"), start
        now += sample.design.tolerance
        used = times.exit > now
        initial = used & (entry <= now) & (origin == state)
        whom = f"in {times.causes[state]!r} at time {start:g}"
        if landmark:
            used &= np.isin(sample.subject, sample.subject[initial])
        how = "from those subjects alone" if landmark else "under the Markov assumption"
        notes = [f"For those {whom}, {how}."]
    kept = np.bincount(groups.codes[initial], minlength=len(groups)) > 0
    if not kept.any():
        raise SurvformError(f"Nobody is {whom}. Choose another start_time=.")
    if not kept.all():
        names = listed(group_labels(groups.levels[~kept]), quote=False)
        warn(f"There are no curves for {names}, where nobody is {whom}.")
    used &= kept[groups.codes]
    estimator = AalenJohansen(
        np.where(used, entry, times.exit),
        times.exit,
        origin,
        np.where(used, entered(sample), -1),
        sample.row_weights,
        np.where(used, (np.cumsum(kept) - 1)[groups.codes], 0),
        initial,
        len(times.causes),
        start,
        Variance.of(sample, counts),
    )
    levels = groups.levels[kept].reset_index(drop=True)
    _warn_of_empty_groups(estimator, sample, levels)
    return estimator, levels, notes


def _first_at_risk(sample: Sample, group: IntArray, size: int, used: BoolArray) -> BoolArray:
    """Those at risk at their group's first transition, whose states the curves start from."""
    times, first = sample.times, np.full(size, -np.inf)
    np.maximum.at(first, group, times.exit)
    np.minimum.at(first, group[used & times.event], times.exit[used & times.event])
    return (times.exit >= first[group]) & (times.entry is None or times.entry < first[group])


def are_counts(sample: Sample, robust: bool | None) -> bool:
    """Whether weights are numbers of like subjects, which they cannot be if a subject's vary."""
    doubt_weights(sample, robust)
    # Several events of a subject do not make its weight a sampling weight.
    if is_robust(replace(sample, id=None), robust) or sample.weights is None:
        return False
    return bool((sample.weights[sample.first_rows][sample.subject] == sample.weights).all())


def _warn_of_empty_groups(estimator: AalenJohansen, sample: Sample, groups: pd.DataFrame) -> None:
    """With delayed entry, all who are at risk may leave before the next subject enters."""
    entry, exit = estimator.entry, estimator.exit
    assert entry is not None
    if (entry[sample.first_rows] <= estimator.start).all() and not sample.design.timed:
        return
    rows = np.flatnonzero(entry < exit)
    rows = rows[np.lexsort((entry[rows], estimator.group[rows]))]
    group = estimator.group[rows]
    reached = pd.Series(exit[rows]).groupby(group).cummax().to_numpy()
    if len(gaps := np.flatnonzero((entry[rows[1:]] > reached[:-1]) & (np.diff(group) == 0))):
        where = f" in {group_labels(groups)[group[gaps[0]]]}" * (len(groups) > 1)
        warn(
            f"At time {reached[gaps[0]]:g}{where}, nobody is left at risk, so transitions before the "
            "next entry are missed. Use start_time= to start where enough are at risk."
        )
