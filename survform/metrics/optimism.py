"""How much better a fit does on its own subjects than it would on others, by the bootstrap."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from survform.core.arrays import FloatArray, IntArray, sum_by
from survform.core.errors import SurvformError, collected_warnings, warn
from survform.core.parallel.progress import progress
from survform.core.saving import saved
from survform.inference.record import Model
from survform.metrics.measures import Scored

THRESHOLDS = np.linspace(0, 1, 1001)
POINTS = 50  # of a calibration curve


def calibration_points(scored: Scored) -> FloatArray:
    """Evenly spaced risks over all but the outer 1% at each end."""
    risk = scored.risk[scored.inside]
    low, high = np.quantile(risk, [0.01, 0.99]) if len(risk) else (0.5, 0.5)
    return np.linspace(low, high, POINTS)


@saved
@dataclass(frozen=True)
class Optimism:
    """The mean, over bootstrap fits, of a value in the fit's own sample less that in the original.

    Attributes
    ----------
    measures : array
    calibration : array
        Of the observed risk, at `calibration_points`.
    positives, rates : arrays (2, THRESHOLDS)
        Of the true and false positives: as shares of all subjects, and of the cases and controls.
    nrep : int
        The samples that gave a fit.
    """

    measures: FloatArray
    calibration: FloatArray
    positives: FloatArray
    rates: FloatArray
    nrep: int


def at_thresholds(values: FloatArray, thresholds: FloatArray) -> FloatArray:
    """`positives` or `rates`, between the thresholds at which they were found."""
    return np.array([np.interp(thresholds, THRESHOLDS, row) for row in values])


def _values(scored: Scored, points: FloatArray, n_knots: int) -> list[FloatArray]:
    positives = scored.positives(THRESHOLDS)
    observed = -np.expm1(-np.exp(np.minimum(scored.calibration(points, n_knots).value, 9)))
    return [scored.measures().value, observed, positives, positives / positives[:, :1]]


def optimism(
    model: Model,
    apparent: Scored,
    rows: IntArray,
    risks: Callable[[Any], FloatArray],
    nrep: int,
    seed: Any,
) -> Optimism:
    """Repeat the whole fit, with any choice of a penalty, in `nrep` samples.

    `rows` has the position in the model's input of each subject, and `risks(fit)` their risks.
    """
    rng, points, outcome = (
        np.random.default_rng(seed),
        calibration_points(apparent),
        apparent.outcome,
    )
    gaps, reason = [], ""
    for _ in progress(range(nrep), "Optimism"):
        sample = model.resample(rng)
        # A bootstrap sample is the original subjects with other weights.
        firsts = sample.firsts
        drawn = sum_by(sample.rows[firsts], sample.row_weights[firsts], len(sample.index))[rows]
        try:
            with collected_warnings():
                own = outcome.take(drawn > 0, drawn).checked()
                again = model.with_sample(sample).fit()
                risk = risks(again)
        except SurvformError as error:  # no events, or what this sample cannot estimate
            reason = f" One said: {error}"
            continue
        if again.converged and not np.isnan(risk).any():
            trained, tested = Scored(own, risk[drawn > 0]), Scored(outcome, risk)
            both = (_values(scored, points, apparent.n_knots) for scored in (trained, tested))
            gaps.append(list(map(np.subtract, *both)))
    failed = f"{nrep - len(gaps)} of {nrep} bootstrap samples gave no fit that predicts every risk"
    if not gaps:
        raise SurvformError(f"{failed}. nrep=0 gives the uncorrected measures.{reason}")
    if len(gaps) < nrep:
        warn(f"{failed}. They are left out, so the optimism may be understated.{reason}")
    # A sample in which the lasso selects nothing has no slope, but has the other measures.
    means = [np.ma.masked_invalid(part).mean(0).filled(np.nan) for part in zip(*gaps, strict=True)]
    return Optimism(means[0], means[1], means[2], means[3], len(gaps))
