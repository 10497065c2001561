"""Whether one model is a special case of another."""

import numpy as np

from survform.core.arrays import FloatArray, IntArray
from survform.core.linalg import independent_columns
from survform.formula.evaluation.design import MAIN
from survform.formula.sample.sample import Sample
from survform.inference.record import Model


def in_span(columns: FloatArray, basis: FloatArray) -> bool:
    """Whether every column is a combination of those of the basis."""
    both = np.column_stack([basis, columns])
    if (constant := (np.ptp(basis, axis=0) == 0) & basis.any(axis=0)).any():
        both = both - both.mean(axis=0) * np.append(~constant, np.ones(columns.shape[1]))
        both[:, basis.shape[1] :] *= np.ptp(columns, axis=0) > 0
    return not independent_columns(both.T @ both)[basis.shape[1] :].any()


def _regrouped(outer: IntArray, inner: IntArray) -> bool:
    """Whether some group of the first numbering is divided by the second."""
    return len(np.unique(outer + 1j * inner)) > len(np.unique(outer))


def spans(larger: Model, smaller: Model) -> bool:
    """By the designs' columns where the rows can be matched, and else by the parameters' names."""
    big, small = larger.design, smaller.design
    if big is None or small is None:
        return larger.exog.shape[0] == smaller.exog.shape[0] and in_span(smaller.exog, larger.exog)
    by_name = set(smaller.names) <= set(larger.names) and big.role("offset") == small.role("offset")
    if not isinstance(larger.rows, Sample) or not isinstance(smaller.rows, Sample):
        return by_name
    outer, inner = larger.rows, smaller.rows
    if by_name and not (outer.owner is None and inner.owner is None):
        return True
    if not outer.index.equals(inner.index) or not small.codings.keys() <= big.codings.keys():
        return by_name
    # Each of the larger model's episodes lies in one of the smaller's, found by its exit.
    rows = np.searchsorted(inner.rows, outer.rows, "left")
    if inner.owner is not None:
        keys = [
            sample.rows + 1j * (sample.times.exit - slack)
            for sample, slack in ((inner, 0), (outer, big.tolerance))
        ]
        rows = np.searchsorted(keys[0], keys[1], "left")
    if rows.max() >= len(inner) or not np.array_equal(inner.rows[rows], outer.rows):
        return by_name
    stratified = outer.strata is not None and inner.strata is not None
    if stratified and _regrouped(outer.strata.codes, inner.strata.codes[rows]):  # type: ignore[union-attr]
        return False
    for side in small.codings:
        basis, columns = outer.matrix(side), inner.matrix(side)[rows]
        if side == MAIN:
            offsets = [np.zeros(len(s)) if s.offset is None else s.offset for s in (outer, inner)]
            columns = np.column_stack([columns, offsets[0] - offsets[1][rows]])
            if larger.accepts.intercept == "implied":
                basis = np.column_stack([np.ones(len(basis)), basis])
        if not in_span(columns, basis):
            return False
    return by_name or not any(small.continuous)
