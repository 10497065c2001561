"""A Cox fit as its residuals and diagnostics see it."""

from typing import Protocol

from survform.core.arrays import FloatArray
from survform.cox.likelihood import PartialLikelihood
from survform.cox.time_dependent.likelihood import TimedLikelihood
from survform.inference.record import FitRecord, Model


class CoxModel(Model, Protocol):
    """What they read of the model; see `CoxPH`."""

    ties: str

    @property
    def centred(self) -> tuple[PartialLikelihood, FloatArray]: ...
    @property
    def likelihood(self) -> PartialLikelihood: ...
    @property
    def timed_likelihood(self) -> TimedLikelihood | None: ...


CoxFit = FitRecord[CoxModel]
