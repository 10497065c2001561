"""The folds of a cross-validation."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from survform.core.arrays import IntArray
from survform.core.errors import SurvformError
from survform.formula.sample.sample import Sample

FEWEST = 3  # for a standard error of their mean


def _units(sample: Sample) -> IntArray:
    """Clusters, matched sets or subjects. A bootstrap's copies of one stay together, as twins."""
    original = replace(sample, draws=None)
    grouped = (
        original.cluster is not None or original.id is not None or original.sampling is not None
    )
    units = original.units if grouped else None
    matched = sample.design.response.kind == "plain" and original.strata is not None
    if matched and original.cluster is None and not original.surveyed:
        units = original.strata.codes  # type: ignore[union-attr]
    return np.unique(sample.rows if units is None else units, return_inverse=True)[1]


def checked_folds(folds: Any, sample: Sample) -> int | IntArray:
    """A number of folds, or a code for each row of the input."""
    if isinstance(folds, int | np.integer) and folds >= FEWEST:
        return int(folds)
    if np.shape(folds) != (len(sample.index),):
        raise SurvformError(
            f"folds= must be a whole number, {FEWEST} or more, or the fold of each of the "
            f'{len(sample.index):,} rows of the data, as in folds=data["centre"].'
        )
    if isinstance(folds, pd.Series) and not folds.index.equals(sample.index):
        raise SurvformError(
            "folds= has other row labels than the data. Take it from the same frame."
        )
    codes = pd.factorize(np.asarray(folds))[0]
    own, units = codes[sample.rows], _units(sample)
    if (own < 0).any():
        raise SurvformError(f"folds= is missing in {(own < 0).sum():,} of the rows in use.")
    if (pd.Series(own).groupby(units).nunique() > 1).any():
        raise SurvformError(
            "folds= puts the rows of one subject, set or cluster in different folds, which would "
            "favour overfitting. Give each one fold, or give only the number of folds."
        )
    return codes


def assign_folds(sample: Sample, folds: int | IntArray, seed: Any) -> IntArray:
    """Each row's fold. Units are taken in order of their events, and each round is dealt at random."""
    events = sample.response.events
    if isinstance(folds, int):
        units = _units(sample)
        if folds > units.max() + 1:
            raise SurvformError(
                f"There are {units.max() + 1} subjects or clusters, too few for folds={folds}."
            )
        rng = np.random.default_rng(seed)
        shuffled = rng.permutation(units.max() + 1)
        order = shuffled[np.argsort(-np.bincount(units, events)[shuffled], kind="stable")]
        deals = rng.permuted(np.tile(np.arange(folds), (len(order) // folds + 1, 1)), axis=1)
        found = deals.ravel()[np.argsort(order)][units]
    else:
        found = np.unique(folds[sample.rows], return_inverse=True)[1]
    if (eventful := np.count_nonzero(np.bincount(found, events))) < FEWEST:
        raise SurvformError(
            f"Cross-validation needs events in {FEWEST} folds or more, and they are in {eventful}. "
            "Give alpha= as a number."
        )
    return found
