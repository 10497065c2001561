"""What is subtracted from a log-likelihood: Firth's penalty, a frailty's, or a smooth term's."""

from collections.abc import Callable
from typing import Any, NamedTuple

from survform.core.arrays import FloatArray
from survform.core.newton import Evaluation, Optimum, maximize

Likelihood = Callable[[FloatArray], Evaluation]


class Cost(NamedTuple):
    """A penalty's value, its gradient, and the curvature that it adds to the information."""

    value: float
    gradient: FloatArray
    curvature: FloatArray | float


class Penalty:
    """No penalty. A kind of penalty gives its `cost`, and then suits any likelihood."""

    def cost(self, z: FloatArray, plain: Evaluation) -> Cost | None:
        """The cost of the parameters z, at which the likelihood is `plain`."""
        return None

    def penalize(self, plain: Evaluation, z: FloatArray) -> Evaluation:
        """The penalized log-likelihood, score and information."""
        if (cost := self.cost(z, plain)) is None:
            return plain
        return Evaluation(
            plain.loglike - cost.value,
            plain.score - cost.gradient,
            plain.information + cost.curvature,
        )

    def search(self, likelihood: Likelihood, start: FloatArray, **options: Any) -> Optimum:
        """The maximum of the penalized likelihood; the options are those of `maximize`."""
        return maximize(lambda z: self.penalize(likelihood(z), z), start, **options)
