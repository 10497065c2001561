"""The columns of an actuarial life table (Cutler and Ederer, 1958; Gehan, 1969)."""

import numpy as np

from survform.core.arrays import FloatArray
from survform.core.display import critical_value
from survform.core.linalg import row_variances
from survform.curves.confidence_intervals import ConfType, probability_limits
from survform.curves.runs import quotient
from survform.lifetables.tally import IntervalCounts

# Survival that is half of another but for rounding has not yet fallen below the half.
HALF = 0.5 * (1 - 1e-12)


@np.errstate(divide="ignore", invalid="ignore")
def actuarial_columns(
    tally: IntervalCounts, conf_type: ConfType, alpha: float
) -> dict[str, FloatArray]:
    """Every column of the table but the groups."""
    counts = tally.counts
    effective = counts.at_risk - counts.withdrawn / 2
    empty, closed = effective == 0, np.isfinite(counts.end)
    width = np.where(closed, counts.end - counts.start, np.nan)
    q = counts.died / (counts.died + tally.alive + counts.withdrawn / 2)
    p = 1 - q
    q_se = np.sqrt(q * p / effective)

    survival = np.exp(tally.segments.cumsum(np.where(empty, 0, np.log(p))))
    greenwood = tally.segments.cumsum(np.where(empty | (p == 0), 0, q / (effective * p)))
    entering = _at_start(tally, survival, 1)
    # Both standard errors are arranged so that an interval with no deaths gives 0, and not 0 / 0.
    density = entering * q / width
    density_se = entering / width * np.sqrt(q**2 * _at_start(tally, greenwood, 0) + q_se**2)
    hazard = 2 * q / (width * (1 + p))
    hazard_se = 2 / (width * (1 + p)) * np.sqrt(q * (1 - (q / (1 + p)) ** 2) / effective)
    median, slope = _median_residual(tally, entering, survival, density)
    median_se = entering / (2 * slope * np.sqrt(effective))
    if tally.rows is not None:
        q_se, log_se, density_se, halving_se = _robust_errors(tally, q, median)
        greenwood, density_se = log_se**2, entering / width * density_se + 0 * q
        hazard_se, median_se = (
            4 * q_se / (width * (1 + p) ** 2),
            entering * halving_se / (2 * slope),
        )

    survival = np.where((empty | ~closed) & (survival > 0), np.nan, survival)
    se = survival * np.sqrt(greenwood)
    lower, upper = probability_limits(
        survival, critical_value(alpha, tally.df_design) * se, conf_type
    )
    numbers = counts.table()[:, 2:].T
    numbers = numbers if (numbers % 1).any() else numbers.astype(np.int64)
    return {
        "start": counts.start,
        "end": counts.end,
        **dict(zip(("at_risk", "died", "withdrawn"), numbers, strict=True)),
        "effective": effective,
        "q": q,
        "q_se": q_se,
        "survival": survival,
        "se": se,
        "lower": np.where(survival > 0, lower, np.nan),
        "upper": np.where(survival > 0, upper, np.nan),
        "density": density,
        "density_se": density_se,
        "hazard": hazard,
        "hazard_se": hazard_se,
        "median_residual": median,
        "median_residual_se": median_se,
    }


def _robust_errors(tally: IntervalCounts, q: FloatArray, median: FloatArray) -> list[FloatArray]:
    """Those of q, log S, density x width / entering, and log(S at the median / entering).

    Surviving a part f of an interval has the chance 1 - f q, whose log moves by -f / (1 - f q).
    """
    groups, size = len(tally.levels), len(q) // len(tally.levels)
    own, unit = np.arange(groups), np.eye(size)
    cov = tally.risk_covariance().reshape(groups, size, groups, size)[own, :, own]
    start, end = tally.counts.start[:size], tally.counts.end[:size]
    risk, earlier = np.nan_to_num(q).reshape(groups, 1, size), np.tri(size, k=-1)
    reached = start[:, None] + median.reshape(groups, size, 1)
    lived = np.clip(np.nan_to_num((reached - start) / (end - start)), 0, 1) * (1 - earlier)
    before, through, halving = (
        -quotient(f, 1 - f * risk) for f in (earlier, earlier + unit, lived)
    )
    slopes = unit, through, unit + risk.transpose(0, 2, 1) * before, halving
    q_se, *others = (np.sqrt(row_variances(by_q, cov)).ravel() for by_q in slopes)
    return [q_se + 0 * q, *others]


def _at_start(tally: IntervalCounts, at_end: FloatArray, origin: float) -> FloatArray:
    values = np.roll(at_end, 1)
    values[tally.first] = origin
    return values


def _median_residual(
    tally: IntervalCounts, entering: FloatArray, survival: FloatArray, density: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """The time from each start until survival has halved, and the density where it does."""
    group, start = tally.group, tally.counts.start
    # Complex numbers sort by their real part first, which searches all groups at once.
    found = np.searchsorted(group - 1j * survival, group - 1j * HALF * entering, "right")
    last = tally.last[group]
    crossing = np.minimum(found, last)
    slope = np.where(found <= last, density[crossing], np.nan)
    return start[crossing] - start + (entering[crossing] - entering / 2) / slope, slope
