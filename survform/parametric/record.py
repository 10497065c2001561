"""A parametric fit as its residuals and diagnostics see it."""

from typing import Protocol

from survform.inference.record import FitRecord, Model
from survform.parametric.layout import Layout
from survform.parametric.likelihood import Likelihood


class ParametricModel(Model, Protocol):
    """What they read of the model; see `SurvReg`."""

    layout: Layout

    @property
    def grouped(self) -> bool: ...
    @property
    def local_likelihood(self) -> Likelihood: ...


ParametricFit = FitRecord[ParametricModel]
