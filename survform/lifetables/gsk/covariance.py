"""Covariances that fall into independent blocks, held sparse and inverted block by block."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from survform.core.arrays import FloatArray, IntArray
from survform.core.errors import SurvformError
from survform.core.linalg import RANK_TOLERANCE


def block_diagonal(blocks: FloatArray) -> sparse.csr_array:
    """The matrix with a stack of blocks, of shape (n, rows, columns), down its diagonal."""
    n, rows, columns = blocks.shape
    parts = (blocks, np.arange(n), np.arange(n + 1))
    matrix = sparse.bsr_array(parts, shape=(n * rows, n * columns)).tocsr()
    matrix.eliminate_zeros()
    return matrix


def checked_covariance(cov: Any, size: int) -> sparse.csr_array:
    """A user's matrix, variances or stack of blocks, as a symmetric sparse matrix."""
    try:
        given = cov if sparse.issparse(cov) else np.array(cov, dtype=float, ndmin=1)
    except (TypeError, ValueError):
        raise SurvformError("cov= must be an array of numbers.") from None
    shape = given.shape
    if given.ndim == 1:
        given = given[:, None, None]
    if given.ndim == 3 and given.size:
        given = block_diagonal(given)
    if given.shape != (size, size):
        raise SurvformError(
            f"cov= must be the {size} x {size} covariance of endog, its {size} variances, or a "
            f"stack of its diagonal blocks, but has the shape {shape}."
        )
    matrix = sparse.csr_array(given, dtype=float, copy=True)
    if not np.isfinite(matrix.data).all():
        raise SurvformError("cov= has missing or infinite values.")
    se, skew = np.sqrt(np.abs(matrix.diagonal())), (matrix - matrix.T).tocoo()
    if (bad := np.abs(skew.data) > 1e-8 * se[skew.row] * se[skew.col]).any():
        row, column = skew.row[bad][0], skew.col[bad][0]
        raise SurvformError(f"cov= is not symmetric: see row {row} and column {column}.")
    return (matrix + matrix.T) / 2


def independent_blocks(cov: sparse.csr_array) -> IntArray:
    """Each function's block; functions in different blocks are uncorrelated."""
    from scipy.sparse.csgraph import connected_components

    return connected_components(cov, directed=False)[1].astype(np.intp)


def whitener(cov: sparse.csr_array, explain: Callable[[IntArray], str]) -> sparse.csr_array:
    """W with W cov W' = I. `explain` words the error for the functions of a singular block."""
    variances = cov.diagonal()
    if (variances <= 0).any():
        raise SurvformError(explain(np.flatnonzero(variances <= 0)))
    block = independent_blocks(cov)
    sizes = np.bincount(block)[block]
    order = np.lexsort((block, sizes))
    stacks = []
    for size in np.unique(sizes):
        members = order[sizes[order] == size]
        entries = cov[members][:, members].tocoo()
        se = np.sqrt(variances[members])
        correlations = np.zeros((len(members), size))
        correlations[entries.row, entries.col % size] = (
            entries.data / se[entries.row] / se[entries.col]
        )
        values, axes = np.linalg.eigh(correlations.reshape(-1, size, size))
        if (singular := values[:, 0] <= RANK_TOLERANCE).any():
            raise SurvformError(explain(members.reshape(-1, size)[singular][0]))
        roots = axes.transpose(0, 2, 1) / np.sqrt(values)[:, :, None] / se.reshape(-1, 1, size)
        stacks.append(block_diagonal(roots))
    return sparse.csr_array(sparse.block_diag(stacks, format="csr"))[:, np.argsort(order)]
