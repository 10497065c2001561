"""The base of a new model that predicts survival."""

from typing import Any, Self

from survform.core.arrays import FloatArray
from survform.formula.evaluation.design import Accepts
from survform.formula.prepare import prepare
from survform.formula.sample.matrices import without_aliased
from survform.formula.sample.sample import Sample
from survform.inference.model import LikelihoodModel
from survform.prediction.results import PredictingResults


class HazardModel(LikelihoodModel):
    """A model given by `evaluate`, `score_rows` and `cumhaz`; docs/architecture.md has an example.

    Its fits have curves, quantiles and standardization, with robust confidence intervals. The
    likelihood must use the sample's `row_weights` and times of entry.

    Attributes
    ----------
    parameters : tuple of str
        The names of any parameters that follow the design's columns, such as "log(shape)".
    """

    accepts = Accepts("This model", specials=("cluster",), intercept="formula")
    results_class = PredictingResults
    parameters: tuple[str, ...] = ()

    def __init__(self, sample: Sample, robust: bool | None = None) -> None:
        sample = without_aliased(sample)
        names = [*sample.design.coding.names, *self.parameters]
        super().__init__(sample, names=names, robust=robust, options={"robust": robust})

    @classmethod
    def from_formula(
        cls, formula: str, data: Any, *, robust: bool | None = None, **options: Any
    ) -> Self:
        """Set up the model. The options are those that every model has, such as `weights`."""
        return cls(prepare(formula, data, cls.accepts, **options), robust)

    @staticmethod
    def cumhaz(time: FloatArray, linear: Any, *parameters: Any) -> Any:
        """The cumulative hazard, given x'b. Written with numpy's functions, it is differentiated."""
        raise NotImplementedError
