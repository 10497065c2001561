"""Putting GSK models on the same groups, which a comparison needs.

A formula with fewer terms has fewer and larger groups, and so other survival rates to fit.
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import pandas as pd

from survform.core.arrays import IntArray
from survform.core.errors import SurvformError
from survform.lifetables.gsk.record import GSKModel
from survform.lifetables.gsk.survival_rates import SurvivalRates


def on_finest_groups(models: Sequence[GSKModel]) -> list[GSKModel]:
    """Each model with its own terms, and the survival rates of the one that has most groups."""
    finest = max(models, key=lambda model: (len(model.responses.values), len(model.names)))
    size = finest.responses.n_times
    moved = []
    for model in models:
        _check_settings(model, finest)
        cells = (_containing_groups(model, finest)[:, None] * size + np.arange(size)).ravel()
        moved.append(model.with_responses(finest.responses, cells))
        moved[-1].nobs = finest.nobs
    return moved


def check_same_functions(models: Sequence[GSKModel]) -> None:
    """Refuse models that cannot be refitted, unless they share their functions and covariance."""
    for one, other in pairwise(model.responses for model in models):
        if not one.equals(other):
            raise SurvformError(
                "GSK fits can be compared only on the same functions, in the same order and with "
                "the same covariance, but these differ. Give both the same endog and cov=, the "
                "same table and response=, or in gsk() the same groups=."
            )


def _rates(model: GSKModel) -> SurvivalRates:
    assert isinstance(model.responses, SurvivalRates)
    return model.responses


def _check_settings(model: GSKModel, finest: GSKModel) -> None:
    for name in ("at", "window", "scale", "variance"):
        ours, theirs = (
            np.ravel(getattr(_rates(m).settings, name)).tolist() for m in (model, finest)
        )
        if ours != theirs:
            raise SurvformError(
                f"GSK fits that differ in {name}= cannot be compared: {ours} and {theirs}."
            )
    # Larger groups may need no correction, but one that was asked for must not be replaced.
    add, kept = (_rates(m).settings.add for m in (model, finest))
    if add and kept and add != kept:
        raise SurvformError(
            f"GSK fits that differ in add= cannot be compared: {add:g} and {kept:g}."
        )


def _containing_groups(model: GSKModel, finest: GSKModel) -> IntArray:
    """The group of the model that holds each of the finest groups; their counts must add up."""
    coarse, fine = _rates(model).tally, _rates(finest).tally
    into = _by_levels(coarse.levels, fine.levels)
    if into is None:
        into = _by_rows(model, finest)
    if into is not None:
        ours, theirs = coarse.counts.table(), fine.merged(into, coarse.levels).counts.table()
        if ours.shape == theirs.shape and np.allclose(ours, theirs, rtol=1e-9, atol=0):
            return into
    raise SurvformError(
        "GSK fits can be compared only on the same groups, but the counts of the groups of "
        f"{finest.formula} do not add up to those of {model.formula}. Name in groups= the columns "
        "that only the other fit has. Both need the same rows, breaks and weights: if missing "
        "values differ, drop those rows before fitting."
    )


def _by_levels(coarse: pd.DataFrame, fine: pd.DataFrame) -> IntArray | None:
    if coarse.columns.empty:
        return np.zeros(len(fine), dtype=np.intp)
    if not set(coarse) <= set(fine):
        return None
    into = pd.MultiIndex.from_frame(coarse).get_indexer(
        pd.MultiIndex.from_frame(fine[list(coarse)])
    )
    return into if (into >= 0).all() else None


def _by_rows(model: GSKModel, finest: GSKModel) -> IntArray | None:
    """For groups that are formed by different columns, such as a stage and its score."""
    coarse, fine = model.row_groups, finest.row_groups
    if coarse is None or fine is None or len(coarse) != len(fine):
        return None
    into = np.empty(fine.max() + 1, dtype=np.intp)
    into[fine] = coarse
    return into if np.array_equal(into[fine], coarse) else None
