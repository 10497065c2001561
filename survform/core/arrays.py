"""Array types, and the few array operations that numpy lacks."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from survform.core.errors import check_size
from survform.core.parallel.threads import in_order

FloatArray = NDArray[np.float64]
IntArray = NDArray[np.intp]
BoolArray = NDArray[np.bool_]

# A block of this many numbers stays in the processor's cache between two operations.
BLOCK_CELLS = 2**16


def row_blocks(n_rows: int, n_columns: int = 1, cells: int = BLOCK_CELLS) -> Iterator[slice]:
    """Slices that cover the rows in blocks of about `cells` numbers."""
    size = max(cells // max(n_columns, 1), 1)
    for start in range(0, n_rows, size):
        yield slice(start, min(start + size, n_rows))


def as_floats(values: Any) -> FloatArray:
    """A copy in double precision, in which a single-precision 0.2 is 0.2 and not 0.20000000298."""
    given = np.asarray(values)
    wide = np.array(values, dtype=float, order="C")
    if given.dtype.kind == "f" and given.dtype.itemsize < 8:
        narrow, flat = given.reshape(-1), wide.reshape(-1)
        for rows in row_blocks(len(flat)):
            _shorten(narrow[rows], flat[rows])
    return wide


def _shorten(narrow: NDArray[Any], wide: FloatArray) -> None:
    """Overwrite `wide` with the shortest decimals that round to `narrow`."""
    size = np.abs(wide)
    # Here every power of ten that is needed is exact, so rounding does what printing would.
    usual = (size > 1e-13) & (size < 2**24) & (narrow.dtype == np.float32)
    rare = ~usual & (size > 0) & (size < np.inf)
    wide[rare] = narrow[rare].astype(str).astype(float)
    left = np.flatnonzero(usual & (wide != np.rint(np.where(usual, wide, 0))))
    scale = (10.0 ** np.arange(-2, 20))[7 - np.floor(np.log10(size[left])).astype(int)]
    for _ in range(4):  # with 6, 7, 8 and 9 significant digits
        rounded = np.rint(wide[left] * scale) / scale
        same = rounded.astype(np.float32) == narrow[left]
        wide[left[same]] = rounded[same]
        left, scale = left[~same], scale[~same] * 10


def sum_by(codes: IntArray, values: NDArray[Any], size: int) -> FloatArray:
    """Sums of the rows of `values`, of shape (n,) or (n, p), for each code in range(size)."""
    if values.ndim == 1:
        return np.bincount(codes, values, minlength=size).astype(float, copy=False)
    if values.flags.f_contiguous and values.shape[1]:
        return np.column_stack([sum_by(codes, column, size) for column in values.T])
    n = len(codes)
    assert not n or 0 <= codes.min() <= codes.max() < size  # scipy would write out of bounds
    return sparse.csc_array((np.ones(n), codes, np.arange(n + 1)), shape=(size, n)) @ values


def linear_predictor(x: FloatArray, beta: FloatArray, offset: FloatArray | None) -> FloatArray:
    """x'b + offset, exactly equal in equal rows, which a BLAS product does not promise."""
    eta: FloatArray = np.einsum("ij,j->i", x, beta)
    return eta if offset is None else eta + offset


def weighted_gram(x: FloatArray, weights: FloatArray) -> FloatArray:
    """X' diag(weights) X, without a temporary of the size of X."""
    p = x.shape[1]
    if x.size <= BLOCK_CELLS:
        return (x.T * weights) @ x
    symmetric = weights.min() >= 0

    def gram(rows: slice) -> FloatArray:
        if not symmetric:
            return np.dot(x[rows].T * weights[rows], x[rows])
        scaled = np.sqrt(weights[rows]).repeat(p).reshape(-1, p)  # quicker than broadcasting
        scaled *= x[rows]
        return np.dot(scaled.T, scaled)  # BLAS computes one triangle only

    return sum(in_order(gram, row_blocks(len(x), min(p, 32), 2 * BLOCK_CELLS)), np.zeros((p, p)))


def expand(counts: IntArray) -> tuple[IntArray, IntArray]:
    """Repeat each position `counts` times: the position, and the number of the repeat."""
    total = int(counts.sum())
    check_size(4.0 * total, f"{total:,} pieces of rows", "Use fewer rows or times.")
    owner = np.repeat(np.arange(len(counts)), counts)
    return owner, np.arange(len(owner)) - (np.cumsum(counts) - counts)[owner]
