"""statsmodels' logistic model of two or more treatments, with sampling weights."""

import warnings
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, special

from survform.core.arrays import FloatArray, IntArray, weighted_gram
from survform.core.errors import SurvformError


class Propensity(NamedTuple):
    """A fitted model, whose parameters g are those of orthogonal columns, `basis`.

    Attributes
    ----------
    params : array (columns, treatments - 1)
        Log odds against the first treatment, for the design's own columns.
    probability : array (rows, treatments)
    influence : array (rows, g)
    """

    params: FloatArray
    probability: FloatArray
    basis: FloatArray
    influence: FloatArray


def chained(by_log_odds: FloatArray, basis: FloatArray) -> FloatArray:
    """Derivatives in g, from those in each treatment's linear predictor; the first's is fixed."""
    return (by_log_odds[:, 1:, None] * basis[:, None, :]).reshape(len(basis), -1)


def fit_propensity(received: IntArray, exog: FloatArray, weights: FloatArray) -> Propensity:
    """Maximize the weighted likelihood of the treatments, which are numbered from 0."""
    from statsmodels.discrete.discrete_model import MNLogit  # it is slow to import

    basis, triangle = np.linalg.qr(exog)
    basis, triangle = basis * np.sqrt(len(exog)), triangle / np.sqrt(len(exog))
    weights, size = weights / weights.mean(), int(received.max()) + 1
    indicators = np.eye(size)[received]

    def probability(g: FloatArray) -> FloatArray:
        log_odds = basis @ g.reshape(size - 1, -1).T
        return special.softmax(np.column_stack([np.zeros(len(basis)), log_odds]), axis=1)

    class Weighted(MNLogit):  # its own takes no weights
        def loglike(self, g: FloatArray) -> Any:
            return weights @ special.xlogy(indicators, probability(g)).sum(axis=1)

        def score(self, g: FloatArray) -> FloatArray:
            return (((indicators - probability(g))[:, 1:].T * weights) @ basis).ravel()

        def hessian(self, g: FloatArray) -> FloatArray:
            p, levels = probability(g), range(1, size)
            curvature = [[p[:, j] * (p[:, k] - (j == k)) for j in levels] for k in levels]
            return np.block([[weighted_gram(basis, weights * c) for c in row] for row in curvature])

    model = Weighted(received, basis, check_rank=False, hasconst=False)
    # Where some cannot have a treatment, g goes off to infinity while the probabilities settle.
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        try:
            g = model.fit(disp=False, maxiter=25, ridge_factor=0, skip_hessian=True).params.T
        except np.linalg.LinAlgError:
            g = np.full((size - 1, basis.shape[1]), np.nan)
        p = probability(g)
    settled = np.abs(model.score(g)).max() < 1e-7 * len(p)
    if not settled or (p.argmax(axis=1) == received).all():
        raise SurvformError(
            "Positivity fails: the terms tell the treatments apart perfectly, so the groups have "
            "nobody alike to compare. Leave out any term that is the treatment under another name, "
            "or a consequence of it."
        )
    scores = chained(indicators - p, basis) * weights[:, None]
    influence = scores @ linalg.pinvh(-model.hessian(g), rtol=1e-9)
    return Propensity(linalg.solve_triangular(triangle, g.T), p, basis, influence)
