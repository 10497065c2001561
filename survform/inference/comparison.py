"""What fits are compared by: their rows, their likelihoods and their information criteria."""

from functools import cached_property
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np
from statsmodels.base.model import GenericLikelihoodModel

from survform.core.arrays import FloatArray
from survform.core.errors import SurvformError
from survform.inference.estimates import Estimates


class Comparable(Estimates):
    """Estimates that can be set against those of another fit."""

    @cached_property
    def _signature(self) -> FloatArray:
        """Numbers that tell whether another fit used the same rows."""
        return self.model.sample.signature()

    @property
    def _bic_size(self) -> float:
        return self.n_subjects or self.nobs

    @property
    def aic(self) -> float:
        """Akaike's information criterion."""
        self.record.require_likelihood("AIC", independent=False)
        return -2 * self.llf + 2 * self.df_modelwc

    @property
    def bic(self) -> float:
        """Schwarz's criterion; as in R, a partial likelihood counts events and not rows."""
        self.record.require_likelihood("BIC", independent=False)
        return -2 * self.llf + float(np.log(self._bic_size)) * self.df_modelwc

    def _on_common_rows(self, fits: tuple[Any, ...]) -> tuple[Any, ...]:
        """The fits as `anova` is to compare them; a model whose rows depend on its terms refits."""
        return fits

    def _gain_over(self, smaller: Any) -> float:
        """The likelihood-ratio statistic against a nested fit."""
        return 2 * (self.llf - smaller.llf)


Fits = TypeVar("Fits", bound=Comparable)


def on_same_rows(fits: tuple[Fits, ...], caller: str) -> tuple[Fits, ...]:
    """The fits as they are to be compared. They must share their rows, response and weights."""
    if not fits:
        raise SurvformError(f"{caller} needs one or more fits.")
    for fit in fits:
        if not isinstance(fit, Comparable):
            advice = " Call .fit() on it first." if isinstance(fit, GenericLikelihoodModel) else ""
            raise SurvformError(
                f"{caller} takes fitted models, not a {type(fit).__name__}.{advice}"
            )
    fits = fits[0]._on_common_rows(fits)
    for one, other in pairwise(fits):
        a, b = one._signature, other._signature
        if (
            one.nobs != other.nobs
            or a.shape != b.shape
            or not np.allclose(a, b, rtol=1e-10, atol=0)
        ):
            raise SurvformError(
                f"{caller} needs fits to the same rows, response and weights, but these are fits to "
                f"different ones: {one.nobs} rows with {one.model.n_events} events, and {other.nobs} rows "
                f"with {other.model.n_events}. If missing values differ, drop those rows before fitting."
            )
    return fits


def likelihood_ratio(larger: Comparable, smaller: Comparable) -> float:
    """The likelihood-ratio statistic of nested fits."""
    return larger._gain_over(smaller)


def effective_size(fit: Comparable) -> float:
    """The number of rows, or for a partial likelihood of events."""
    return fit._bic_size
