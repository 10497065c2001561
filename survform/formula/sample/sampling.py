"""How all the input's rows were sampled and weighted, whether or not they are in the analysis.

A row that `subset=` or a missing value leaves out is still part of a survey's design, and may have
helped to estimate the others' weights.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from survform.core.arrays import BoolArray, FloatArray, IntArray
from survform.core.errors import SurvformError, listed
from survform.core.linalg import independent_columns
from survform.core.saving import saved, saved_as
from survform.formula.evaluation.surv import refuse_rows
from survform.formula.input.columns import Column, as_factor, is_missing, numbers
from survform.formula.input.weights import EstimatedWeights, Survey, replicate_scales


@saved_as("SurveyStrata")
class Strata(NamedTuple):
    """Each row's stratum; each stratum's number of primary units, and the factor of their squares."""

    strata: IntArray
    drawn: FloatArray
    factor: FloatArray


@saved
class Replicates(NamedTuple):
    """Each row's replicate weights over its weight, less 1; and the factor of each replicate."""

    changes: FloatArray
    scale: FloatArray


@saved
@dataclass(frozen=True)
class Sampling:
    """Arrays over all the rows of the input, which `Sample.rows` indexes.

    Attributes
    ----------
    units : int array
        The primary unit, cluster or subject of each row.
    strata, replicates
        A survey has one of the two.
    df : int or None
        A survey's degrees of freedom, in the domain of the analysis.
    slopes, influence : arrays or None
        Those of `EstimatedWeights`.
    notes : tuple of str
        What a summary says of the variance.
    """

    units: IntArray
    strata: Strata | None = None
    replicates: Replicates | None = None
    df: int | None = None
    slopes: FloatArray | None = None
    influence: FloatArray | None = None
    notes: tuple[str, ...] = ()

    def estimating(self, weights: EstimatedWeights) -> "Sampling":
        """The same, with the estimation of the weights."""
        how = "take the weights as known"
        if weights.slopes is not None:
            how = "allow for the estimation of the weights"
        notes = (*self.notes, f"The standard errors {how}.")
        return replace(self, slopes=weights.slopes, influence=weights.influence, notes=notes)


def numbered(columns: list[Column], size: int) -> IntArray:
    """A number for each combination of the columns; a row that lacks a value is by itself."""
    codes, lacking = np.zeros(size, dtype=np.intp), np.full(size, not columns)
    for k, factor in enumerate(map(as_factor, columns)):
        lacking |= factor.codes < 0
        codes = codes * len(factor.categories) + factor.codes
        codes = as_factor(codes).codes.astype(np.intp) if k else codes
    codes[lacking] = codes.max() + 1 + np.arange(lacking.sum())
    return codes


def read_survey(
    survey: Survey, columns: Mapping[str, Column], index: pd.Index, rows: IntArray
) -> Sampling:
    """The design, from `survey_columns` and any "id" in all the rows. The analysis has `rows`."""
    used, labels = np.zeros(len(index), dtype=bool), index.__getitem__
    used[rows] = True
    weights = np.ones(len(index))
    if "the weight" in columns:
        weights = numbers(columns["the weight"], "The survey's weight")
    placed = np.ones(len(index), dtype=bool)  # a row that stands for nobody may have no place
    for name in (name for name in columns if name not in ("the weight", "id")):
        placed &= ~(missing := is_missing(columns[name]))
        remedy = "The design must be known for everyone who has a weight."
        refuse_rows(missing & (weights > 0), labels, f"In survey=, {name} is missing", remedy)
    if survey.replicates is not None:
        sampling = _replicated(survey, columns, weights, used)
    else:
        sampling = _stratified(survey, columns, labels, placed, used)
    if not sampling.df:
        raise SurvformError(
            "survey= leaves no degrees of freedom for a variance: no stratum has rows of the "
            "analysis in two primary units, or no replicate differs from another."
        )
    note = f"Design-based standard errors, from {sampling.notes[0]}, with {sampling.df:,} df."
    return replace(sampling, notes=(note,))


def _replicated(
    survey: Survey, columns: Mapping[str, Column], weights: FloatArray, used: BoolArray
) -> Sampling:
    scale, counted = replicate_scales(survey), weights > 0
    names = [name for name in columns if name.startswith("replicate")]
    given = np.column_stack([numbers(columns[name], name) for name in names])
    size = given[counted].sum() / weights[counted].sum() / len(names)
    if not 0.8 < size < 1.25:
        raise SurvformError(
            f"The replicate weights are on average {size:.3g} times the weights, and not about the "
            "same. If they are multipliers, multiply each column by the weights first."
        )
    changes = np.zeros_like(given)
    changes[counted] = given[counted] / weights[counted, None] - 1
    ratios = changes[used] + 1
    df = int(independent_columns(ratios.T @ ratios).sum()) - 1
    notes = (f"{len(names)} replicate weights",)
    return Sampling(np.arange(len(used)), None, Replicates(changes, scale), df, notes=notes)


def _stratified(
    survey: Survey, columns: Mapping[str, Column], labels: Any, placed: BoolArray, used: BoolArray
) -> Sampling:
    n, layers = len(used), as_factor(columns.get("strata", np.zeros(len(used))))
    size = len(layers.categories) + 1  # the last holds the rows that have no place
    strata = np.where(placed, layers.codes, size - 1).astype(np.intp)
    primary = columns.get("psu", columns.get("id"))
    units = np.arange(n) if primary is None else numbered([strata, primary], n)
    stratum_of = np.full(units.max() + 1, size - 1)
    stratum_of[units] = strata
    drawn = np.bincount(stratum_of, minlength=size).astype(float)
    reached = np.bincount(stratum_of[np.bincount(units, used) > 0], minlength=size)

    kept = 1 - _fractions(survey, columns, labels, strata, drawn, placed)
    factor, lonely = kept * drawn / np.maximum(drawn - 1, 1), (drawn == 1) & (kept > 1e-7)
    lonely[-1], factor[-1] = False, 0
    if survey.lonely == "raise" and (lonely & (reached > 0)).any():
        names = listed(layers.categories[(lonely & (reached > 0))[:-1]])
        raise SurvformError(
            f"In survey=, the stratum {names} has one primary unit only, which shows no variance. "
            "If the data were cut down, pass the whole survey and use subset=. Otherwise merge "
            'strata, or give lonely="adjust" (cautious), "average" or "certainty".'
        )
    if survey.lonely == "average":
        factor *= (reached > 0).sum() / np.maximum((reached * ~lonely > 0).sum(), 1)
    drawn[(drawn == 0) | (lonely & (survey.lonely == "adjust"))] = np.inf
    n_units, n_strata = int(reached.sum()), int(np.count_nonzero(reached))
    notes = (f"{n_units:,} primary units" + f" in {n_strata:,} strata" * (n_strata > 1),)
    return Sampling(units, Strata(strata, drawn, factor), None, n_units - n_strata, notes=notes)


def _fractions(
    survey: Survey,
    columns: Mapping[str, Column],
    labels: Any,
    strata: IntArray,
    drawn: FloatArray,
    placed: BoolArray,
) -> FloatArray:
    """The share of each stratum's primary units that was drawn."""
    fpc = np.zeros(len(drawn))
    if survey.fpc is None:
        return fpc
    given = numbers(columns.get("fpc", np.full(len(strata), survey.fpc)), "fpc")
    fpc[strata[placed]] = given[placed]
    remedy = "It is the stratum's number of primary units, or the share of them that was drawn."
    refuse_rows(placed & (fpc[strata] != given), labels, "fpc differs within a stratum", remedy)
    shares = drawn / np.maximum(fpc, 1e-300) if fpc.max() > 1 else fpc
    bad = placed & ~((shares >= 0) & (shares <= 1))[strata]
    refuse_rows(bad, labels, "fpc is less than the number of primary units drawn", remedy)
    return np.minimum(shares, 1)
