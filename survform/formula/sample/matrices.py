"""Giving a sample its design matrices, and taking columns out of them."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from survform.core.arrays import BoolArray, FloatArray
from survform.core.errors import SurvformError, listed, warn
from survform.core.linalg import independent_columns
from survform.formula.evaluation.coding import Coding, Shape, code
from survform.formula.evaluation.design import MAIN, Accepts, Design
from survform.formula.evaluation.functions import Coded, as_level
from survform.formula.input.columns import as_factor, is_factor, numbers, used_levels
from survform.formula.sample.partitioned import PartitionedSample
from survform.formula.sample.sample import Sample
from survform.formula.syntax.expression import Expression
from survform.formula.syntax.parse import term_name


def shape_of(factor: Expression, value: Any) -> Shape:
    """A factor's width, or the levels that occur, with its contrast."""
    coded = value if isinstance(value, Coded) else None
    value = coded.factor if coded else value
    if not is_factor(value) and value.dtype.kind != "b":
        return Shape(width=numbers(value[:1], factor.label).size or 1)
    value = as_factor(value)
    used = used_levels(value)
    found = value.categories if used.all() else value.categories[used]
    levels = tuple(found.astype(str) if found.dtype.kind in "Mm" else found.tolist())
    if coded is None or coded.ref is None:
        return Shape(levels=levels, contrast=coded and coded.contrast)
    ref = as_level(coded.ref, value.categories, f"In {factor.label}, the reference")
    if ref not in found:
        warn(f"No row in use has the reference level of {factor.label}, so {levels[0]!r} is used.")
        return Shape(levels=levels)
    return Shape(levels=levels, reference=found.get_loc(ref))


def code_sides(
    design: Design, shapes: Mapping[Expression, Shape], accepts: Accepts
) -> dict[str, Coding]:
    """The coding of each right-hand side."""
    codings = {}
    for name, side in design.sides.items():
        intercept = "shown" if side.intercept else "absent"
        if accepts.intercept == "implied" and name == MAIN:
            intercept = "implied"
        codings[name] = code(side.terms, {f: shapes[f] for f in side.factors}, intercept)
        coded = codings[name].terms
        if empty := [t for t in map(term_name, side.terms) if t not in coded]:
            warn(f"{listed(empty, quote=False)} has one level only in these rows, and is left out.")
    return codings


def with_codings(sample: Sample, accepts: Accepts) -> Sample:
    """The sample with a design that knows its columns and its strata."""
    design = sample.design
    factors = dict.fromkeys(factor for side in design.sides.values() for factor in side.factors)
    shapes = {factor: shape_of(factor, sample.value(factor)) for factor in factors}
    strata = sample.strata_among(None)
    levels = None if strata is None else strata.levels
    coded = replace(
        sample, design=replace(design, codings=code_sides(design, shapes, accepts), strata=levels)
    )
    vars(coded)["strata"] = strata
    return coded


def with_terms(sample: Sample, names: list[str], accepts: Accepts) -> Sample:
    """The same rows under a formula that keeps only the named terms."""
    design = sample.design
    sides = design.sides | {MAIN: design.side.keeping(names)}
    design = replace(design, sides=sides, notes=())
    if isinstance(sample, PartitionedSample):
        codings = code_sides(design, sample.shapes, accepts)
        return replace(sample, design=replace(design, codings=codings))
    return with_codings(replace(sample, design=design), accepts)


def leave_out(sample: Sample, keep: BoolArray, why: str, side: str = MAIN) -> Sample:
    """The sample without the columns that cannot be estimated, with a warning that names them."""
    design = without_columns(sample.design, keep, why, side)
    return sample if design is sample.design else replace(sample, design=design)


def without_columns(design: Design, keep: BoolArray, why: str, side: str = MAIN) -> Design:
    """The design without some columns, with a warning that names them. Penalized ones stay."""
    coding, penalized = design.codings[side], {factor.label for factor in design.penalties}
    keep = keep | np.array([column.term in penalized for column in coding.columns], dtype=bool)
    if keep.all():
        return design
    gone = [name for name, kept in zip(coding.names, keep, strict=True) if not kept]
    where = "" if side == MAIN else f" of {side}="
    note = f"Left out{where}, because {why}: {listed(gone, 10, quote=False)}."
    warn(note)
    return replace(
        design, codings=design.codings | {side: coding.keeping(keep)}, notes=(*design.notes, note)
    )


def far_means(exog: FloatArray, names: list[str]) -> FloatArray:
    """Roughly, the means of the columns that lie far from 0, if an intercept can pay for moving them."""
    if names[:1] != ["Intercept"] or not len(exog):
        return np.zeros(len(names))
    some = exog[:: max(len(exog) // 1000, 1)]
    mean = some.mean(axis=0)
    shift = np.where(np.abs(mean) > 10 * some.std(axis=0), mean, 0)
    shift[0] = 0
    return shift


def centre(exog: FloatArray, names: list[str]) -> tuple[FloatArray, FloatArray]:
    """Move the columns that lie far from 0 to their means.

    Returns the new matrix, and the basis T for which params = T @ (params of the new matrix).
    """
    basis, shift = np.eye(len(names)), far_means(exog, names)
    if not shift.any():
        return exog, basis
    basis[0] -= shift
    return exog - shift, basis


def _exog(sample: Sample, side: str) -> FloatArray:
    return sample.exog if side == MAIN else sample.matrix(side)


def centring_shift(sample: Sample, side: str = MAIN) -> FloatArray:
    """`far_means` of a side's columns: one shift that all partitions can share."""
    return sample.first(lambda part: far_means(_exog(part, side), part.design.codings[side].names))


def _gram(sample: Sample, side: str, shift: FloatArray) -> FloatArray:
    exog = _exog(sample, side) - shift if shift.any() else _exog(sample, side)
    return exog.T @ exog


def without_aliased(sample: Sample, side: str = MAIN) -> Sample:
    """The sample without the columns of a design that are combinations of earlier ones."""
    if not sample.design.codings[side].columns:
        return sample
    gram = sample.sum(_gram, side, centring_shift(sample, side))
    if not np.isfinite(gram).all():
        raise SurvformError(
            "The design matrix is too large in value to square. Rescale its columns."
        )
    why = "they are constant or collinear with earlier columns"
    return leave_out(sample, independent_columns(gram), why, side)
