"""Weights by which those who stay under observation stand in for those who were lost."""

from dataclasses import replace

import numpy as np
import pandas as pd

from survform.core.arrays import BoolArray, FloatArray
from survform.core.errors import SurvformError, collected_warnings, strict_keywords, warn
from survform.core.risksets import RiskSets
from survform.cox.model import CoxPH
from survform.formula.arguments import Data, Missing, PerRow
from survform.formula.call import mask
from survform.formula.evaluation.design import Accepts
from survform.formula.input.source import Source
from survform.formula.input.weights import Survey, checksums
from survform.formula.prepare import prepare
from survform.formula.sample.sample import Sample
from survform.formula.sample.subjects import refuse_subjects
from survform.formula.syntax.spelling import split_sides
from survform.weighting.options import Trim, base_weights, check_options, weights_from
from survform.weighting.results import Weights
from survform.weighting.visits import Visits

ACCEPTS = Accepts("ipcw", specials=("strata",), intercept="implied")
SPLIT = (
    "Cut follow-up into short rows first, at common times, as survsplit() does with "
    "tcut(0, breaks), and write Surv(start, stop, lost) with id=."
)


@strict_keywords
def ipcw(
    formula: str,
    data: Data,
    id: PerRow | None = None,
    *,
    stabilize: bool | str = True,
    trim: Trim = None,
    weights: PerRow | None = None,
    survey: Survey | None = None,
    subset: PerRow | None = None,
    missing: Missing = "drop",
    timefix: bool = True,
) -> Weights:
    """Estimate inverse-probability-of-censoring weights, from a Cox model of being lost.

    A row's weight is 1 over the subject's probability of not having been lost by its start, so
    the rows should be short. An analysis takes these weights as known, and says so.

    Parameters
    ----------
    formula : str
        Such as "Surv(start, stop, lost) ~ cd4 + strata(arm)". `lost` marks the row at whose end a
        subject dropped out, or left the protocol; not a death, nor the end of the study.
    data : DataFrame
    id : str or array
        What joins a subject's rows.
    stabilize : bool or str
        Multiply by everyone's probability of not being lost, so that the mean weight stays near 1.
        Terms, such as "strata(arm)", give that a model of its own; the analysis must have them too.
    trim, weights, survey, subset, missing
        As in `ipw`.
    timefix : bool
        Treat times that differ only by rounding as tied.

    Returns
    -------
    Weights

    References
    ----------
    Robins, J. M. and Finkelstein, D. M. (2000). Correcting for noncompliance and dependent
    censoring in an AIDS clinical trial with inverse probability of censoring weighted (IPCW)
    log-rank tests. Biometrics 56, 779-788.

    Examples
    --------
    >>> import survform as sf
    >>> visits = {
    ...     "id": [1, 2, 2, 3, 3, 4, 4],
    ...     "start": [0, 0, 1, 0, 1, 0, 1],
    ...     "lost": [1, 0, 0, 0, 0, 0, 0],
    ... }
    >>> w = sf.ipcw("Surv(start, start + 1, lost) ~ 1", visits, id="id", stabilize=False)
    >>> w.values.round(2).tolist()
    [1.0, 1.0, 1.33, 1.0, 1.33, 1.0, 1.33]
    """
    check_options(stabilize, trim, weights, survey)
    source = Source(data, "ipcw")
    who = {"weights": weights, "id": id, "survey": survey, "missing": missing, "timefix": timefix}
    sample = prepare(formula, data, ACCEPTS, subset=subset, **who)
    if sample.n_subjects == len(sample):
        raise SurvformError(f"Each subject has one row, whose weight cannot change. {SPLIT}")
    if isinstance(stabilize, str):
        top_formula = f"{split_sides(formula)[0]} ~ {stabilize.strip().removeprefix('~')}"
        top = prepare(top_formula, data, ACCEPTS, subset=mask(sample), **who)
        sample = sample.take(mask(top)[sample.rows])
    elif stabilize:
        with collected_warnings():
            top = prepare(
                f"{split_sides(formula)[0]} ~ 1", data, ACCEPTS, subset=mask(sample), **who
            )

    params, hazard, inside, doubt = _hazards(sample)
    parts = sample.design.response.parts
    entry, exit = (parts[name].spelling for name in ("entry", "exit"))
    visits = Visits.read(source, id, entry, subset, f"({entry}) != ({exit})")
    steps = hazard - _hazards(top)[1] if stabilize else hazard
    logs = visits.running(sample.rows, steps)
    logs[sample.rows] -= steps  # a loss at a row's end comes after all that happens in it

    order = sample.in_order
    so_far = pd.Series(hazard[order]).groupby(sample.subject[order]).cumsum() - hazard[order]
    if inside.sum() > so_far.sum() / 2:
        warn(f"Much of the loss happens within rows, where the weights stay as they are. {SPLIT}")
    return weights_from(
        logs,
        base_weights(source, weights, survey),
        sample,
        trim,
        doubt,
        params=params,
        notes=(f"{'Stabilized weights' if stabilize else 'Weights'} for {formula.strip()}.",),
        subjects=visits.subjects,
        checksums=checksums(source, [*sample.design.columns, id]),
        time=None if visits.time is None else visits.time.rename(parts["entry"].label),
    )


def _staying(risk: RiskSets) -> RiskSets:
    """The risk sets without those who are lost at their time."""
    return replace(risk, stop=risk.stop - risk.event)


def _with_losses(sample: Sample, lost: BoolArray) -> Sample:
    """Whoever ends for another reason, such as death, could not be seen to be lost at that time."""
    times, ended = sample.times, np.zeros(len(sample), dtype=bool)
    ended[sample.last_rows] = True
    remedy = "Being lost is final: keep each subject's rows up to then only."
    refuse_subjects(sample, lost & ~ended, "Rows go on after a loss", remedy)
    exit = np.where(ended & ~lost, np.nextafter(times.exit, -np.inf), times.exit)
    return replace(sample, response=replace(times, exit=exit, event=lost))


def _hazards(sample: Sample) -> tuple[pd.Series, FloatArray, FloatArray, str]:
    """The coefficients; each row's hazard of loss, and its part before the end; and any doubt."""
    exit, lost = sample.times.exit, sample.times.event.copy()
    # A time that nobody outlasts changes no weight, and says nothing of who is lost.
    risk = _with_losses(sample, lost).risk_sets()
    final = _staying(risk).total(np.ones(len(sample))) < 0.5
    early = risk.times.time[final & (risk.times.time < exit.max())]
    lost[lost] = ~final[risk.stop[lost] - 1]
    if not lost.any():
        raise SurvformError(
            f"In {sample.design.response.label} nobody is lost while others stay, so there is "
            "nothing to weight for. The event in it must be the loss."
        )
    doubt = ""
    if len(early) and sample.strata is not None:
        doubt = (
            f"all who are left in a stratum are lost at time {early.min():g}. End follow-up there."
        )

    fit = CoxPH(_with_losses(sample, lost), robust=sample.weighted or None).fit()
    sample = fit.model.sample
    predictor = sample.exog @ fit.record.params
    ratio, risk = np.exp(predictor - np.median(predictor)), sample.risk_sets()
    steps = _baseline(risk, ratio, sample.row_weights)
    strata = None if sample.strata is None else sample.strata.codes
    before_end = replace(risk, stop=risk.times.after(np.nextafter(exit, -np.inf), strata))
    return fit.params, ratio * risk.accumulate(steps), ratio * before_end.accumulate(steps), doubt


def _baseline(risk: RiskSets, ratio: FloatArray, weights: FloatArray) -> FloatArray:
    """Kalbfleisch and Prentice's steps a, which stay right when many are lost at one visit.

    At each time the sum over the lost of w r / (exp(r a) - 1) equals that of w r over the others.
    It is convex in a, so Newton's method rises to the root from Breslow's step, which lies below.
    """
    lost, size = risk.event, len(risk.times)
    at, r, w = risk.stop[lost] - 1, ratio[lost], weights[lost]
    staying = _staying(risk).total(weights * ratio)
    steps = np.bincount(at, w, size) / (staying + np.bincount(at, w * r, size))
    for _ in range(100):
        odds = np.exp(-r * steps[at]) / -np.expm1(-r * steps[at])
        slope = np.bincount(at, w * r**2 * odds * (1 + odds), size)
        change = (np.bincount(at, w * r * odds, size) - staying) / slope
        steps += change
        if (change < 1e-12 * steps).all():
            break
    return steps
