"""Running products of small matrices, taken by doubling and so with no loop over the steps."""

import numpy as np

from survform.core.arrays import FloatArray, IntArray


def recurrence(matrices: FloatArray, added: FloatArray, both_sides: bool = False) -> FloatArray:
    """All x[k] = x[k - 1] @ matrices[k] + added[k], from x = 0. A matrix of 0 starts afresh.

    With `both_sides` the step is M' x M, as for the covariance of such an x. Two steps make one
    of the same form, so the odd x solve a problem of half the length, and the even ones follow.
    """

    def step(x: FloatArray, matrix: FloatArray) -> FloatArray:
        return matrix.swapaxes(-1, -2) @ x @ matrix if both_sides else x @ matrix

    x, size = np.array(added), len(added)
    if size > 1:
        even, odd = slice(0, size - 1, 2), slice(1, size, 2)
        pairs = matrices[even] @ matrices[odd], step(x[even], matrices[odd]) + x[odd]
        x[odd] = recurrence(*pairs, both_sides)
        x[2::2] += step(x[1:-1:2], matrices[2::2])
    return x


def backward(matrices: FloatArray, added: FloatArray) -> FloatArray:
    """All x[k] = matrices[k + 1] @ x[k + 1] + added[k].

    If p is a `recurrence` of these matrices, x[k] is the derivative in p[k] of the sum over all
    steps of p @ added.
    """
    later = np.roll(matrices, -1, axis=0)[::-1].swapaxes(-1, -2)
    return recurrence(later, added[::-1].swapaxes(-1, -2))[::-1].swapaxes(-1, -2)


def range_products(matrices: FloatArray, first: IntArray, last: IntArray) -> FloatArray:
    """The product of the matrices from `first` to `last` inclusive, for each such pair.

    A range is the end of one aligned block of 2**level steps and the beginning of the next.
    Nothing is inverted, since a step in which everyone leaves a state is singular.
    """
    products, shape = matrices[first], matrices.shape[1:]
    levels = np.frexp(first ^ last)[1] - 1
    top = int(levels.max(initial=-1))
    spare = np.zeros((-len(matrices) % 2 ** (top + 1), *shape))
    heads, tails = np.concatenate([matrices, spare]), np.concatenate([matrices, spare])
    for level in range(top + 1):
        chosen = np.flatnonzero(levels == level)
        products[chosen] = tails[first[chosen]] @ heads[last[chosen]]
        head, tail = (part.reshape(-1, 2, 2**level, *shape) for part in (heads, tails))
        head[:, 1], tail[:, 0] = head[:, 0, -1:] @ head[:, 1], tail[:, 0] @ tail[:, 1, :1]
    return products


def exponential(matrices: FloatArray) -> FloatArray:
    """The exponential of each of many matrices, over which scipy's `expm` would loop.

    Each is halved until Taylor's series is exact to rounding, and the sum is squared as often.
    """
    size = np.abs(matrices).sum(axis=-1).max(axis=-1)
    halvings = np.maximum(np.frexp(16 * size)[1], 0)
    small, unit = np.ldexp(matrices, -halvings[..., None, None]), np.eye(matrices.shape[-1])
    result = unit + small / 7
    for term in range(6, 0, -1):
        result = unit + small @ result / term
    for done in range(halvings.max(initial=0)):
        part = result[halvings > done]
        result[halvings > done] = part @ part
    return result
