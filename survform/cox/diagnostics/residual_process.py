"""A fit's rows in their risk sets, at the estimates: what every check of the model starts from."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from survform.core.arrays import FloatArray, IntArray, linear_predictor, row_blocks
from survform.core.errors import SurvformError
from survform.cox.likelihood import RiskSetSums
from survform.cox.record import CoxFit
from survform.formula.sample.sample import Sample

LARGE_BLOCK = 2**18  # numbers that stay in the outer cache, and are worth a thread's while


def factors(fit: CoxFit) -> Iterator[tuple[RiskSetSums, IntArray | None]]:
    """The whole likelihood; or with tt() or since() its parts, each with the rows that it repeats."""
    if timed := fit.model.timed_likelihood:
        return ((part.at(fit.z), rows) for part, rows in timed.parts())
    return iter([(fit.model.likelihood.at(fit.z), None)])


def require_terms(fit: CoxFit, what: str) -> None:
    """Refuse a model without coefficients."""
    if not len(fit.z):
        raise SurvformError(f"{what} needs a model with covariates, and this one has none.")


def has_exact_ties(fit: CoxFit) -> bool:
    """Whether some events are tied, under a rule that takes them as a set."""
    if fit.model.ties not in ("discrete", "marginal"):
        return False
    likelihood = fit.model.centred[0]
    return bool((likelihood.sets.dying(likelihood.observed) > 1).any())


def require_simple_ties(fit: CoxFit, what: str) -> None:
    """Refuse what compares each event with one mean, where tied events count only as a set."""
    if has_exact_ties(fit):
        raise SurvformError(
            f'{what} is not available with ties="{fit.model.ties}", under which tied events have no '
            'residuals of their own. Check the same model fitted with ties="efron", or add a term '
            "such as tt(x * log(t)) and test that."
        )


def cuts(sample: Sample, counts: FloatArray) -> tuple[IntArray, FloatArray]:
    """Where follow-up was merely cut: censored rows that an identical row continues at once.

    Returns one such row for each place, and the sum of the `counts` of all that are cut there.
    """
    times = sample.times
    if times.entry is None:
        return np.zeros(0, dtype=np.intp), np.zeros(0)
    rows = np.flatnonzero(~times.event & pd.Series(times.exit).isin(times.entry).to_numpy())
    if not len(rows):
        return rows, np.zeros(0)
    mixed = np.sqrt(np.arange(2.0, 2 + sample.exog.shape[1]) + np.pi)  # tells unequal rows apart
    strata = None if sample.strata is None else sample.strata.codes
    keys = [linear_predictor(sample.exog, mixed, sample.offset), strata, sample.cluster]
    keys.append(None if sample.id is None else sample.subject)
    alike = [key for key in keys if key is not None]
    stopping = pd.DataFrame({"row": rows, "count": counts[rows]}).groupby(
        [key[rows] for key in (times.exit, *alike)]
    )
    stopped = stopping["count"].sum()
    started = pd.Series(counts).groupby([times.entry, *alike]).sum()
    continued = np.minimum(stopped, started.reindex(stopped.index, fill_value=0))
    return stopping["row"].first().to_numpy(), continued.to_numpy()


def schoenfeld(state: RiskSetSums) -> tuple[IntArray, IntArray, FloatArray]:
    """By stratum and time: each event's row, its time's number, and its x less the mean at risk."""
    sets = state.likelihood.sets
    rows = np.flatnonzero(sets.event)
    shift = len(sets.event).bit_length()  # integers that carry their row sort fast, and stably
    keys = np.sort((sets.stop[rows] - 1) << shift | rows)
    rows, at = keys & (2**shift - 1), keys >> shift
    residuals = state.likelihood.x.take(rows, axis=0)
    residuals -= state.steps.event_mean.take(at, axis=0)
    return rows, at, residuals


def over_rows(state: RiskSetSums, steps: FloatArray, efron_correction: FloatArray) -> FloatArray:
    """Each row's risk times its sum of `steps`, (times, k), less the correction at its own event."""
    sets = state.likelihood.sets
    sums = sets.accumulate(steps, state.steps.hazard)
    spared = np.vstack([efron_correction, np.zeros(sums.shape[1])])
    for rows in row_blocks(len(sums), sums.shape[1], LARGE_BLOCK):
        if len(state.steps.tied):
            sums[rows] -= spared.take(sets.dying.bins[rows], axis=0)
        sums[rows] *= state.risk[rows, None]
    return sums


def expected_slope(state: RiskSetSums, factor: Any = None) -> FloatArray:
    """The derivative in beta of `state.expected(factor)`, of shape (n, p), baseline included."""
    steps, scale = state.steps, 1.0 if factor is None else factor[:, None]
    means = over_rows(state, steps.hazard_mean * scale, steps.efron_correction_mean * scale)
    return state.expected(factor)[:, None] * state.likelihood.x - means


def over_times(state: RiskSetSums, values: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Sums of weight x risk x `values`, (n, k): over each risk set, and over its events."""
    model = state.likelihood
    risk = model.weighted(state.risk)
    return model.sets.totals(risk, values)[1], model.sets.dying(risk, values)


def expected_by_time(state: RiskSetSums, values: FloatArray) -> FloatArray:
    """At each event time, the sum over rows of `values`, (n, k), times their expected events."""
    at_risk, dying = over_times(state, values)
    return state.steps.hazard[:, None] * at_risk - state.steps.efron_correction[:, None] * dying
