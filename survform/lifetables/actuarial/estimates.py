"""The columns of an actuarial life table (Cutler and Ederer, 1958; Gehan, 1969)."""

import numpy as np

from survform.core.arrays import FloatArray
from survform.core.display import normal_quantile
from survform.curves.confidence_intervals import ConfType, probability_limits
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
    # Both errors are arranged so that an interval with no deaths gives 0, and not 0 / 0.
    density = entering * q / width
    density_se = entering / width * np.sqrt(q**2 * _at_start(tally, greenwood, 0) + q_se**2)
    hazard = 2 * q / (width * (1 + p))
    hazard_se = 2 / (width * (1 + p)) * np.sqrt(q * (1 - (q / (1 + p)) ** 2) / effective)
    median, slope = _median_residual(tally, entering, survival, density)

    survival = np.where((empty | ~closed) & (survival > 0), np.nan, survival)
    se = survival * np.sqrt(greenwood)
    lower, upper = probability_limits(survival, normal_quantile(alpha) * se, conf_type)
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
        "median_residual_se": entering / (2 * slope * np.sqrt(effective)),
    }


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
