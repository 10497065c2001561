"""What the author of a new model needs; docs/architecture.md describes the interface."""

from survform.core.newton import Evaluation
from survform.formula.evaluation.design import Accepts
from survform.formula.prepare import prepare
from survform.formula.sample.sample import Sample
from survform.inference.model import LikelihoodModel
from survform.inference.record import FitRecord
from survform.inference.results import Results
from survform.inference.variance import Variance
from survform.prediction.model import HazardModel
from survform.prediction.results import PredictingResults

__all__ = [
    "Accepts",
    "Evaluation",
    "FitRecord",
    "HazardModel",
    "LikelihoodModel",
    "PredictingResults",
    "Results",
    "Sample",
    "Variance",
    "prepare",
]
