"""Which parameters make which of a distribution's predictors."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import sparse

from survform.core.arrays import FloatArray, IntArray
from survform.core.jets import Jet, Number, variables
from survform.core.saving import saved
from survform.formula.evaluation.design import MAIN, Design
from survform.formula.input.columns import take
from survform.formula.input.groups import Groups
from survform.formula.sample.sample import Sample
from survform.parametric.distributions.base import Cured, Distribution
from survform.prediction.smooth import Predictor

ANCILLARY, CURE, CONSTANT = "ancillary", "cure", "constant"
MOST_DENSE_STRATA = 16


@saved
@dataclass(frozen=True)
class Covariates:
    """The design matrices of some rows, by side; a side that is only an intercept has none."""

    size: int
    matrices: dict[str, Any]
    offset: FloatArray | None = None

    @classmethod
    def of(cls, sample: Sample, strata: IntArray | None = None) -> Self:
        """Those of a sample. Its strata, or the given ones, replace the ancillary intercept."""
        codings = sample.design.codings
        matrices = {
            side: sample.exog if side == MAIN else sample.matrix(side)
            for side, coding in codings.items()
            if side == MAIN or coding.names != ["Intercept"]
        }
        if sample.design.strata is not None:
            strata = sample.strata.codes if strata is None else strata  # type: ignore[union-attr]
            n, columns = len(sample), np.empty((len(sample), 0))
            if ANCILLARY in matrices:
                columns = matrices[ANCILLARY][:, _n_intercepts(sample.design, ANCILLARY) :]
            cells = np.ones(n), strata, np.arange(n + 1)
            marks = sparse.csr_array(cells, shape=(n, len(sample.design.strata)))
            matrices[ANCILLARY] = (
                sparse.csr_array(sparse.hstack([marks, sparse.csr_array(columns)]))
                if marks.shape[1] > MOST_DENSE_STRATA
                else np.column_stack([marks.toarray(), columns])
            )
        return cls(len(sample), matrices, sample.offset)

    def take(self, rows: Any) -> "Covariates":
        """Some rows, by their positions."""
        matrices = {
            side: x[rows] if sparse.issparse(x) else x.take(rows, axis=0)
            for side, x in self.matrices.items()
        }
        return Covariates(len(rows), matrices, take(self.offset, rows))

    def cross(self, left: str, right: str, weights: Any) -> Any:
        """X' diag(weights) Z for two sides, where an absent matrix is a column of ones."""
        x, z = self.matrices.get(left), self.matrices.get(right)
        if np.ndim(weights) == 0:
            weights = np.full(self.size, weights)
        if x is None:
            return weights.sum(keepdims=True)[None] if z is None else (z.T @ weights)[None]
        if z is None:
            return (x.T @ weights)[:, None]
        product = (x.T * weights) @ z
        return product.toarray() if sparse.issparse(product) else product


@saved
@dataclass(frozen=True)
class Layout:
    """A family, and for each of its predictors the side that it follows and its parameters' names.

    `shifts` are subtracted from a side's columns while fitting. It holds no rows.
    """

    family: Distribution
    sides: tuple[str, ...]
    names: tuple[tuple[str, ...], ...]
    intercepts: dict[str, int]  # by side, how many first columns add up to a constant
    shifts: dict[str, FloatArray]

    @classmethod
    def of(cls, design: Design, base: Distribution) -> Self:
        """The layout of a design; a cure side gives the family a cure fraction."""
        family = Cured(base) if CURE in design.codings else base
        varying = [
            ANCILLARY if k < base._n_varying else CONSTANT for k in range(len(base.parameters))
        ]
        sides = (MAIN, *varying, *[CURE] * (family is not base))
        intercepts = {side: _n_intercepts(design, side) for side in sides}
        names = [tuple(design.coding.names)]
        for parameter, side in zip(family.parameters, sides[1:], strict=True):
            columns = (
                design.codings[side].names[intercepts[side] :] if side in design.codings else []
            )
            first = [parameter] * intercepts[side]
            if side == ANCILLARY and design.strata is not None:
                labels = Groups(np.arange(0), design.strata).labels
                first = [f"{parameter}[{label}]" for label in labels]
            names.append((*first, *(f"{parameter}:{column}" for column in columns)))
        if design.strata is not None:
            intercepts[ANCILLARY] = len(design.strata)
        return cls(family, sides, tuple(names), intercepts, {})

    @classmethod
    def constant(cls, family: Distribution) -> Self:
        """The layout of one distribution for everybody."""
        names = tuple((name,) for name in ("Intercept", *family.parameters))
        return cls(family, (CONSTANT,) * len(names), names, {CONSTANT: 1}, {})

    @cached_property
    def slices(self) -> list[slice]:
        """The positions of each predictor's parameters."""
        ends = np.cumsum([len(names) for names in self.names]).tolist()
        return [slice(end - len(names), end) for end, names in zip(ends, self.names, strict=True)]

    @property
    def size(self) -> int:
        """The number of parameters."""
        return self.slices[-1].stop

    def centred_on(self, sample: Sample) -> "Layout":
        """With each measured column moved to about its mean, where an intercept pays for it."""
        shifts, some = {}, sample.take(slice(None, None, len(sample) // 1000 + 1))
        for side, x in Covariates.of(some).matrices.items():
            if self.intercepts[side] and not sparse.issparse(x):
                # Marks stay as they are, so that a level without events runs away by itself.
                shifts[side] = x.mean(axis=0) * ((x != 0) & (x != 1)).any(axis=0)
        return replace(self, shifts=shifts)

    @property
    def base(self) -> Distribution:
        """The family of those who are not cured."""
        return self.family.base if isinstance(self.family, Cured) else self.family

    @property
    def basis(self) -> FloatArray:
        """T, for which the parameters are T @ (those of the centred columns)."""
        basis = np.eye(self.size)
        for side, at in zip(self.sides, self.slices, strict=True):
            basis[at, at][: self.intercepts[side]] -= self.shifts.get(side, 0)
        return basis

    def predictors(self, params: FloatArray, covariates: Covariates, order: int) -> list[Number]:
        """The predictors of some rows, as the variables of derivatives up to an order."""
        matrices = covariates.matrices
        values = [
            matrices[side] @ params[at] if side in matrices else params[at.start]
            for side, at in zip(self.sides, self.slices, strict=True)
        ]
        if covariates.offset is not None and self.sides[0] == MAIN:
            values[0] = values[0] + covariates.offset
        return variables(values, order)

    def with_matrices(self, params: FloatArray, covariates: Covariates) -> list[Predictor]:
        """The predictors of some rows, each with its derivatives by the parameters."""
        values, ones = self.predictors(params, covariates, 0), np.ones((covariates.size, 1))
        return [
            Predictor(value * ones[:, 0], covariates.matrices.get(side, ones), at)
            for value, side, at in zip(values, self.sides, self.slices, strict=True)
        ]

    def gradient(self, jet: Jet, covariates: Covariates) -> FloatArray:
        """Each row's derivatives by the parameters, from those by the predictors."""
        gradient = np.zeros((covariates.size, self.size))
        for k, slope in jet.first.items():
            x: Any = covariates.matrices.get(self.sides[k], np.ones((1, 1)))
            dense = x.toarray() if sparse.issparse(x) else x
            gradient[:, self.slices[k]] = np.asarray(slope)[..., None] * dense
        return gradient

    def total_gradient(self, jet: Jet, covariates: Covariates, weights: Any = None) -> FloatArray:
        """The weighted sum of the rows of `gradient`."""
        total = np.zeros(self.size)
        for k, slope in jet.first.items():
            weighted = slope if weights is None else weights * slope
            total[self.slices[k]] = covariates.cross(self.sides[k], CONSTANT, weighted)[:, 0]
        return total


def _n_intercepts(design: Design, side: str) -> int:
    return int(side not in design.codings or design.codings[side].names[:1] == ["Intercept"])
