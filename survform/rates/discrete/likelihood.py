"""The binomial likelihood of a discrete hazard, with its intercepts as codes and not as columns."""

from dataclasses import dataclass

import numpy as np

from survform.core.arrays import FloatArray, IntArray, sum_by, weighted_gram
from survform.core.newton import Evaluation, total
from survform.core.parallel.partitions import add
from survform.formula.sample.sample import Sample
from survform.rates.cells import Matrix, Pooling
from survform.rates.discrete.links import LINKS, Logs
from survform.rates.discrete.person_periods import SURVIVED


@dataclass(frozen=True)
class Trials:
    """Cells with their weighted deaths and survivors. The parameters start with `size` intercepts."""

    x: Matrix
    intercept: IntArray
    offset: FloatArray
    died: FloatArray
    survived: FloatArray
    size: int
    link: str

    @classmethod
    def of(
        cls, sample: Sample, intercept: IntArray, shift: FloatArray, link: str, pooled: bool | None
    ) -> "Trials":
        """A row whose intercept is -1 counts for nothing. `pooled` None pools where it pays."""
        weights = sample.row_weights * (intercept >= 0)
        offset = np.zeros(len(sample)) if sample.offset is None else sample.offset
        counts = [weights * sample.response.events, weights * sample.extras[SURVIVED]]
        alike = [np.maximum(intercept, 0), offset]
        if pooled is not False:
            pooling = Pooling(sample, alike[: 1 if sample.offset is None else 2], bool(pooled))
            sample, alike = pooling.rows, [pooling.shared(values) for values in alike]
            counts = [pooling.sum(values) for values in counts]
        size = int(intercept.max()) + 1
        return cls(Matrix(sample, shift), alike[0], alike[1], counts[0], counts[1], size, link)

    def logs(self, z: FloatArray) -> Logs:
        """Each cell's log chances."""
        return LINKS[self.link].logs(z[self.intercept] + self.offset + self.x @ z[self.size :])

    def evaluate(self, z: FloatArray, observed: bool = False) -> Evaluation:
        """The log-likelihood, the score, and the expected or else the observed information."""
        link, size = LINKS[self.link], self.size

        def block(rows: slice, x: FloatArray) -> Evaluation:
            code, died, survived = self.intercept[rows], self.died[rows], self.survived[rows]
            logs = link.logs(z[code] + self.offset[rows] + x @ z[size:])
            residual = died * logs.slope_p + survived * logs.slope_q
            if observed:
                of_p, of_q = link.curvatures(logs)
                weights = -died * of_p - survived * of_q
            else:
                weights = -(died + survived) * logs.slope_p * logs.slope_q
            score = np.append(sum_by(code, residual, size), residual @ x)
            return Evaluation(
                float(died @ logs.p + survived @ logs.q), score, self._gram(code, x, weights)
            )

        return total(block(*part) for part in self.x)

    def gram(self) -> FloatArray:
        """X'X with the intercepts' columns, over the cells that say anything."""
        counts = (self.died + self.survived > 0).astype(float)
        return add([self._gram(self.intercept[rows], x, counts[rows]) for rows, x in self.x])

    def _gram(self, code: IntArray, x: FloatArray, weights: FloatArray) -> FloatArray:
        cross = sum_by(code, x * weights[:, None], self.size)
        own = np.diag(sum_by(code, weights, self.size))
        return np.block([[own, cross], [cross.T, weighted_gram(x, weights)]])

    def scores(self, z: FloatArray) -> FloatArray:
        """Each cell's part of the score."""
        logs, scores = self.logs(z), np.zeros((len(self.died), len(z)))
        residual = self.died * logs.slope_p + self.survived * logs.slope_q
        scores[np.arange(len(residual)), self.intercept] = residual
        for rows, x in self.x:
            scores[rows, self.size :] = x * residual[rows, None]
        return scores
