"""A GSK fit as its predictions and comparisons see it."""

from typing import Any, Protocol, Self

from survform.core.arrays import FloatArray, IntArray
from survform.inference.record import FitRecord, Model
from survform.lifetables.gsk.responses import Responses


class GSKModel(Model, Protocol):
    """What they read of the model; see `GSK`."""

    responses: Responses
    matrix: FloatArray
    offset: FloatArray
    row_groups: IntArray | None

    def with_responses(self, responses: Responses, rows: Any = ...) -> Self: ...


GSKFit = FitRecord[GSKModel]
