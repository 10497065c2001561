"""What the population's mortality adds to the Poisson likelihood, in Esteve's model."""

from typing import NamedTuple, Self

import numpy as np

from survform.core.arrays import FloatArray, IntArray, weighted_gram
from survform.core.jets import Jet, variables
from survform.core.newton import Evaluation
from survform.formula.sample.sample import Sample
from survform.mortality.excess import PopulationTerm, expected_deaths


class Deaths(NamedTuple):
    """The rows that end in death. Person-time is still pooled in cells, as without a population."""

    rows: IntArray
    x: FloatArray
    offset: FloatArray | float
    weights: FloatArray
    population: PopulationTerm
    expected: float

    @classmethod
    def of(cls, sample: Sample, shift: FloatArray) -> Self:
        """Those of a sample that has its population term."""
        rows = np.flatnonzero(sample.times.event)
        dead, population = sample.take(rows), PopulationTerm.of(sample, rows)
        assert population is not None
        offset = 0.0 if dead.offset is None else dead.offset
        expected = float(sample.row_weights @ expected_deaths(sample))
        return cls(rows, dead.matrix() - shift, offset, dead.row_weights, population, expected)

    def _gain(self, z: FloatArray) -> Jet:
        """Each death's log of the whole hazard, less the log excess that the cells have counted."""
        (linear,) = variables([self.x @ z + self.offset], 2)
        return (self.population.log_hazard(np.exp(linear)) - linear) * self.weights

    def evaluate(self, z: FloatArray) -> Evaluation:
        """What is added to the log-likelihood and its derivatives."""
        gain = self._gain(z)
        assert gain.second is not None
        information = -weighted_gram(self.x, gain.second[0, 0])
        return Evaluation(gain.value.sum() - self.expected, gain.first[0] @ self.x, information)

    def scores(self, z: FloatArray) -> FloatArray:
        """What is added to the score of each of `rows`."""
        return self.x * self._gain(z).first[0][:, None]
