"""A user's own classes, as the manual of release 0.1.0 wrote them. Stored files name this module.

The imports and the private names are that manual's, and stay as they are.
"""

import numpy as np
from survform.formula.design import Accepts
from survform.formula.matrices import without_aliased

import survform as sf
from survform.core.newton import Evaluation
from survform.formula.prepare import prepare
from survform.inference.model import LikelihoodModel
from survform.inference.results import Results


class Exponential(LikelihoodModel):
    _accepts = Accepts("exponential", specials=("cluster",), intercept="formula")
    _results_class, _title = Results, "Exponential model"

    def __init__(self, sample, robust=None):
        super().__init__(without_aliased(sample), robust=robust, options={"robust": robust})

    @classmethod
    def from_formula(cls, formula, data, robust=None):
        return cls(prepare(formula, data, cls._accepts), robust)

    def _expected(self, z):
        times = self._sample.times
        return (times.exit - times.start) * np.exp(self.exog @ z)

    def _score_rows(self, z):
        return self.exog * (self._sample.times.event - self._expected(z))[:, None]

    def _evaluate(self, z):
        x, expected = self.exog, self._expected(z)
        loglike = self._sample.times.event @ x @ z - expected.sum()
        return Evaluation(loglike, self._score_rows(z).sum(axis=0), (x.T * expected) @ x)


class Lomax(sf.Distribution):
    name, metric, parameters = "Lomax", "aft", ("log(shape)",)

    def cumhaz(self, time, linear, log_shape):
        return np.exp(log_shape) * np.log1p(time * np.exp(-linear))

    def log_hazard(self, time, linear, log_shape):
        return log_shape - np.log(time + np.exp(linear))


def decades(age):
    return age / 10
