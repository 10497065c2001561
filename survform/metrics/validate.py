"""`validate`, for a column of risks from anywhere."""

from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np

from survform.core.arrays import IntArray
from survform.core.errors import SurvformError, check_alpha, listed, strict_keywords, warn
from survform.formula.arguments import Data, Level, Missing, PerRow, RowWeights
from survform.formula.evaluation.design import Accepts
from survform.formula.evaluation.surv import refuse_rows
from survform.formula.input.columns import numbers
from survform.formula.input.weights import Survey
from survform.formula.prepare import read_sample
from survform.formula.sample.sample import Sample
from survform.inference.variance import Variance, is_robust, robust_note
from survform.metrics.horizon import Horizon
from survform.metrics.measures import Scored
from survform.metrics.validation import Validation

VALIDATE = Accepts("validate", specials=("cluster",), joins=True, final_events=True)


@strict_keywords
def validate(
    formula: str,
    data: Data,
    at: float,
    *,
    cause: Level | None = None,
    weights: RowWeights | None = None,
    id: PerRow | None = None,
    survey: Survey | None = None,
    subset: PerRow | None = None,
    missing: Missing = "drop",
    timefix: bool = True,
    alpha: float = 0.05,
) -> Validation:
    """Measure the discrimination and calibration of predicted risks, such as a published score's.

    Censoring and any delayed entry are taken to be independent of the outcome and of the risk.

    Parameters
    ----------
    formula : str
        Such as "Surv(time, event) ~ risk", where `risk` is the predicted probability of the event
        by `at`. It may have a `cluster()`. With Surv(entry, exit, event) the risk is that from
        the earliest entry, the same time for all, and not from the subject's own.
    data : DataFrame
    at : float
        The horizon. Nothing that happens after it counts.
    cause : optional
        With competing risks, as in Surv(time, status, censored=0), the code of the event.
    weights, id, survey, subset, missing, timefix
        As in `survfit`.
    alpha : float
        The confidence intervals have the level 1 - alpha.

    Returns
    -------
    Validation
        With `table`, `calibration()`, `net_benefit()`, `roc()` and `compare()`.

    References
    ----------
    Uno, H., Cai, T., Pencina, M. J., D'Agostino, R. B. and Wei, L. J. (2011). On the C-statistics
    for evaluating overall adequacy of risk prediction procedures with censored survival data.
    Statistics in Medicine 30, 1105-1117.

    Blanche, P., Dartigues, J.-F. and Jacqmin-Gadda, H. (2013). Estimating and comparing
    time-dependent areas under receiver operating characteristic curves for censored event times
    with competing risks. Statistics in Medicine 32, 5381-5397.

    Examples
    --------
    >>> import survform as sf
    >>> gbsg = sf.datasets.load("gbsg").eval("risk = (nodes + 4) / (nodes + 12)")
    >>> result = sf.validate("Surv(rfstime, status) ~ risk", gbsg, at=1826)
    >>> result.table.loc[["harrell", "oe"], "estimate"].round(1).tolist()
    [0.6, 1.0]
    """
    at = checked_horizon(at, alpha)
    who: dict[str, Any] = {"weights": weights, "id": id, "survey": survey, "subset": subset}
    sample = read_sample(formula, data, VALIDATE, missing=missing, timefix=timefix, **who)
    if len(factors := sample.design.side.factors) != 1:
        raise SurvformError(
            f"validate takes one column of risks, as in Surv(time, event) ~ risk, and not "
            f"{sample.design.side.text}. For two, validate each, and use first.compare(second)."
        )
    name = factors[0].label
    risk = numbers(sample.column(factors[0]), name)
    refuse_rows(
        (risk < 0) | (risk > 1),
        sample.labels,
        f"{name} must be the probability of the event by at={at:g}, but lies outside 0 to 1",
        "Divide a percentage by 100. A score needs its model's baseline risk too.",
    )
    if cause is None and len(causes := sample.times.causes) > 1:
        raise SurvformError(
            f"{sample.design.response.label} has the causes {listed(causes)}. Say whose risk {name} "
            f"is, as in cause={causes[0]!r}."
        )
    scored = Scored(Horizon.of(sample, at, cause).checked(), risk)
    title = sample.design.formula + f", cause {cause}" * (cause is not None)
    result = validation(scored, sample, title, name, alpha)
    if result.table.loc["auc", "upper"] < 0.5:
        warn(f"A higher {name} goes with fewer events. If it is survival, write I(1 - {name}).")
    return result


def checked_horizon(at: Any, alpha: float) -> float:
    """at= as a number, once it and the level are known to be valid."""
    check_alpha(alpha)
    if isinstance(at, bool) or not isinstance(at, Real) or not 0 < float(at) < np.inf:
        raise SurvformError(
            f"at={at!r:.60} must be one positive time, in the unit of the response: the time by "
            "which the risks are predicted."
        )
    return float(at)


def validation(
    scored: Scored,
    sample: Sample,
    title: str,
    name: str,
    alpha: float,
    rows: IntArray | None = None,
    notes: Sequence[str] = (),
) -> Validation:
    """The result for subjects who are the rows of a sample, or some `rows` of it."""
    rows, robust = np.arange(len(sample)) if rows is None else rows, is_robust(sample)
    notes = [*notes, *sample.omitted.notes, *[robust_note(sample)] * robust]
    if (scored.outcome.failed != scored.outcome.event).any():
        notes.append("Those with a competing event count as free of the event.")
    if (entry := scored.outcome.entry) is not None:
        start = max(entry.min(), 0)
        notes.append(f"Weighted for delayed entry. The observed risk is that from time {start:g}.")
        if late := int((~scored.outcome.entered).sum()):
            notes.append(f"{late:,} subjects enter at the horizon or later, and take no part.")
    if certain := int((~scored.inside).sum()):
        notes.append(f"The slope and the calibration curve leave out {certain:,} risks of 0 or 1.")
    variance, labels = Variance.of(sample, counts=not robust).take(rows), sample.labels(rows)
    return Validation(
        scored, variance, sample.df_design, labels, title, name, notes, alpha, sample.omitted.rows
    )
