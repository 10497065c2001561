"""Rank, inverses and quadratic forms of covariance matrices, whatever the units of their rows."""

from typing import Any

import numpy as np
from scipy.linalg import lapack

from survform.core.arrays import BoolArray, FloatArray

# A column counts as dependent when the earlier ones leave this share of its variance.
RANK_TOLERANCE = 1e-11
# How far rounding may move an element of a Gram matrix of many rows, on the correlation scale.
ROUNDING = 1e-12


def independent_columns(
    gram: FloatArray, reference: FloatArray | None = None, rounding: float = ROUNDING
) -> BoolArray:
    """Which columns of a Gram matrix add something to those before them.

    `reference` is the size of each diagonal element before any cancellation made it small.
    """
    size = gram.diagonal() if reference is None else reference
    scale = np.sqrt(np.where(size > 0, size, np.inf))
    scaled = gram / (scale[:, None] * scale)

    # What the earlier columns leave of a column is v'Gv, where v = (-b, 1) and b are its
    # coefficients on them. Rounding in G moves that in proportion to v'v, which is huge for a
    # small column that is a difference of large ones, as the last of a spline of skewed data is.
    def counts(left: FloatArray, v: FloatArray) -> BoolArray:
        return left > np.maximum(RANK_TOLERANCE, rounding * (v**2).sum(axis=0))

    if len(scaled):  # the usual case of full rank, in one call
        factor, failed = lapack.dpotrf(scaled)
        pivots = factor.diagonal()
        if not failed and counts(pivots**2, lapack.dtrtri(factor / pivots[:, None])[0]).all():
            return np.ones(len(scaled), dtype=bool)
    factor, inverted = np.zeros_like(scaled), np.zeros_like(scaled)
    for j in range(len(scaled)):  # Cholesky's method, passing over dependent columns
        rest = scaled[j:, j] - factor[j:, :j] @ factor[j, :j]
        v = np.append(-factor[j, :j] @ inverted[:j, :j], 1)
        if counts(rest[0], v):
            factor[j:, j], inverted[j, : j + 1] = rest / np.sqrt(rest[0]), v / np.sqrt(rest[0])
    return np.diag(factor) > 0


def inverse(matrix: FloatArray) -> FloatArray:
    """The inverse of a covariance or information matrix, taken on the correlation scale.

    Rows and columns that depend on earlier ones are NaN.
    """
    keep = independent_columns(matrix, rounding=ROUNDING / 100)  # keep what the design kept
    block: Any = ... if keep.all() else np.ix_(keep, keep)
    scale = np.sqrt(matrix.diagonal()[keep])
    outer = scale[:, None] * scale
    result = np.full(matrix.shape, np.nan)
    result[block] = np.linalg.inv(matrix[block] / outer) / outer
    return (result + result.T) / 2


def quadratic_form(vector: FloatArray, cov: FloatArray) -> tuple[float, int]:
    """The chi-square statistic v' V^- v, and the rank of V, its degrees of freedom."""
    if not (np.isfinite(cov).all() and np.isfinite(vector).all()):
        return np.nan, len(vector)
    keep = independent_columns(cov, rounding=ROUNDING / 10)
    return float(vector[keep] @ inverse(cov[np.ix_(keep, keep)]) @ vector[keep]), int(keep.sum())


def row_variances(gradient: FloatArray, cov: FloatArray, plus: Any = 0.0) -> FloatArray:
    """The delta method: g' V g for each row g of the gradient, `plus` an independent part."""
    return np.maximum(((gradient @ cov) * gradient).sum(axis=-1) + plus, 0)
