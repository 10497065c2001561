"""Exact confidence intervals for Poisson counts, their ratios and their weighted sums."""

from typing import Any

import numpy as np
from scipy import special

from survform.core.arrays import FloatArray


def ratio(top: Any, bottom: Any) -> FloatArray:
    """top / bottom, and NaN where there is no person-time to divide by."""
    return top / np.where(bottom > 0, bottom, np.nan)


def count_limits(count: FloatArray, alpha: float) -> tuple[FloatArray, FloatArray]:
    """Garwood's confidence limits for the mean of a Poisson count."""
    lower = np.where(count > 0, special.gammaincinv(count, alpha / 2), 0)
    return lower, special.gammainccinv(count + 1, alpha / 2)


def sum_limits(
    counts: FloatArray, weights: FloatArray, alpha: float
) -> tuple[FloatArray, FloatArray]:
    """Fay and Feuer's gamma interval for the weighted sum of each row of Poisson counts."""

    def quantile(mean: FloatArray, variance: FloatArray, level: float) -> FloatArray:
        scale = ratio(variance, mean)
        return np.where(mean == 0, 0, scale * special.gammaincinv(mean / scale, level))

    mean, variance = (counts * weights).sum(axis=1), (counts * weights**2).sum(axis=1)
    most = weights.max(axis=1)
    return quantile(mean, variance, alpha / 2), quantile(
        mean + most, variance + most**2, 1 - alpha / 2
    )


def conditional_limits(own: FloatArray, base: Any, alpha: float) -> tuple[FloatArray, FloatArray]:
    """The interval for the ratio of two counts' means: given their sum, `own` is binomial."""
    low = np.where(own > 0, special.betaincinv(own, base + 1, alpha / 2), 0)
    rest = np.where(base > 0, special.betaincinv(base, own + 1, alpha / 2), 0)
    with np.errstate(divide="ignore"):
        return low / (1 - low), (1 - rest) / rest


def conditional_pvalue(own: FloatArray, base: Any, share: FloatArray) -> FloatArray:
    """Twice the smaller binomial tail of `own`, if each event has the chance `share` to be in it."""
    above = np.where(own > 0, special.betainc(own, base + 1, share), 1)
    below = np.where(base > 0, special.betainc(base, own + 1, 1 - share), 1)
    return np.minimum(2 * np.minimum(above, below), 1) + 0 * share
