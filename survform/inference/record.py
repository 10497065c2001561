"""A fit as the rest of the package sees it: a record of its estimates, and its model by a protocol.

Tests, summaries, diagnostics and effects take `fit.record`, so none of them imports a results class.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, Protocol, Self, TypeVar

import numpy as np

from survform.core.arrays import BoolArray, FloatArray, IntArray
from survform.core.errors import SurvformError
from survform.core.linalg import inverse
from survform.core.newton import Optimum
from survform.formula.evaluation.design import Accepts, Design
from survform.formula.sample.omitted import Omitted
from survform.formula.sample.sample import Sample
from survform.inference.penalties.smoothing import Smoothing
from survform.inference.variance import Variance


class Model(Protocol):
    """What is read of any model. `LikelihoodModel` gives all of it, and says what each means."""

    accepts: ClassVar[Accepts]
    title: str
    ratio_name: str | None
    not_a_likelihood: str
    design: Design
    rows: Sample | None
    omitted: Omitted
    names: list[str]
    basis: FloatArray
    robust: bool
    nobs: int
    n_events: int
    n_clusters: int | None
    df_design: int | None
    exog: Any
    smoothing: Smoothing | None

    @property
    def sample(self) -> Sample: ...
    @property
    def formula(self) -> str | None: ...
    @property
    def terms(self) -> dict[str, list[int]]: ...
    @property
    def df_model(self) -> int: ...
    @property
    def inverse_basis(self) -> FloatArray: ...
    def starting_values(self) -> FloatArray: ...
    def score_rows(self, z: FloatArray) -> FloatArray: ...
    def variance(self, counts: bool = False) -> Variance: ...
    def score_covariance(self, z: FloatArray) -> FloatArray: ...
    def covariance(self, z: FloatArray, information: FloatArray) -> FloatArray: ...
    def constrained(
        self, fixed: Sequence[int] | IntArray, values: Any, near: FloatArray
    ) -> Optimum: ...
    def resample(self, rng: np.random.Generator) -> Sample: ...
    def with_sample(self, sample: Any) -> Self: ...
    def fit(self, start_params: Any = None) -> Any: ...


AnyModel = TypeVar("AnyModel", covariant=True)


@dataclass(frozen=True, eq=False)
class FitRecord(Generic[AnyModel]):
    """A fit's numbers as bare arrays, which are the fit's own: read them, and do not change them.

    Attributes
    ----------
    model : Model
    params, cov : array
        The estimates and their covariance, which is robust if the model is.
    z, information : array
        The optimum and the information there, in the model's coordinates: params = model.basis @ z.
    llf : float
    converged : bool
    infinite : bool array
        The parameters in which the likelihood keeps rising.
    notes : list of str
        What the summary says of this fit.
    """

    model: AnyModel
    params: FloatArray
    cov: FloatArray
    z: FloatArray
    information: FloatArray
    llf: float
    converged: bool
    infinite: BoolArray
    notes: list[str]

    @property
    def names(self: "Fit") -> list[str]:
        """The names of the parameters."""
        return self.model.names

    @property
    def terms(self: "Fit") -> dict[str, list[int]]:
        """The positions of each term's parameters."""
        return self.model.terms

    @property
    def design(self: "Fit") -> Design:
        """What the formula learnt."""
        return self.model.design

    @property
    def model_cov(self: "Fit") -> FloatArray:
        """The inverse of the information, which is the covariance unless that is robust."""
        return of_parameters(self.model, inverse(self.information))

    def degrees(self: "Fit", positions: Sequence[int]) -> float:
        """The number of some parameters; under a penalty, as in R, the sum of their terms' effective df."""
        if (smoothing := self.model.smoothing) is None:
            return len(positions)
        unit, cov = np.eye(len(self.z)), self.model_cov
        groups = [[k for k in at if k in positions] for at in self.terms.values()]
        groups += [[k] for k in set(positions).difference(*groups)]
        return sum(smoothing.degrees(cov, unit[at]) for at in groups if at)

    def require_likelihood(self: "Fit", what: str, independent: bool = True) -> None:
        """Refuse what rests on the likelihood, where the variance says that it cannot be trusted."""
        if self.model.not_a_likelihood:
            raise SurvformError(f"{what} is not available: {self.model.not_a_likelihood}")
        if independent and self.model.robust:
            raise SurvformError(
                f"{what} assumes independent rows and counts for weights, but this fit has a "
                "robust variance. Use the Wald or the score test, or fit with robust=False."
            )


Fit = FitRecord[Model]


def of_parameters(model: Model, cov: FloatArray) -> FloatArray:
    """A covariance of the model's own coordinates as one of the parameters."""
    if cov.size and np.isfinite(cov).all():
        return model.basis @ cov @ model.basis.T
    lost = np.isnan(np.diag(cov))
    if lost.all():
        return cov
    found = model.basis @ np.nan_to_num(cov) @ model.basis.T
    found[lost] = found[:, lost] = np.nan
    return found
