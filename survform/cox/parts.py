"""The partial likelihood of many rows, in parts that fit in the cache and run on threads."""

import math
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from survform.core.arrays import FloatArray, row_blocks
from survform.core.newton import Evaluation, OutOfRange, total
from survform.core.parallel.partitions import add
from survform.core.parallel.threads import for_each, in_order, one_blas_thread
from survform.core.risksets import RiskSets, Rows
from survform.cox.likelihood import (
    LOG_RANGE,
    PartialLikelihood,
    RiskSetSums,
    Steps,
    TimeSums,
    less_denominators,
)

PART_ROWS = 128_000
MANY_SUMS = 400_000  # event times x columns, beyond which their sums outgrow the cache
NO_SHIFT = np.zeros(1)


def in_parts(whole: PartialLikelihood) -> "Parts | PartialLikelihood":
    """The same likelihood, cut up if it is large."""
    sets, (n, p) = whole.sets, whole.x.shape
    if n < PART_ROWS or type(sets) is not RiskSets:
        return whole
    size = -(-n // (4 * math.ceil(n / PART_ROWS / 4)))  # so that 2 or 4 threads have equal shares
    many = len(sets.times) > size // 8 and len(sets.times) * p >= MANY_SUMS
    if many and len(cuts := sets.cuts(size)) > 4:
        return Spans(whole, sets.spans(cuts))
    blocks = row_blocks(n, 1, max(size, 4 * len(sets.times)))
    return Parts(whole, [(sets.take(rows), rows) for rows in blocks])


class Parts:
    """Blocks of rows, each with all the event times: their sums add, as those of partitions do."""

    def __init__(self, whole: PartialLikelihood, parts: Sequence[tuple[RiskSets, Rows]]) -> None:
        self.whole, self.rows = whole, [rows for _, rows in parts]
        self.parts = list(in_order(lambda part: whole.take(part[1], part[0]), parts))

    def steps(self, sums: list[TimeSums]) -> list[Steps]:
        """Each part's steps, from the sums of all."""
        return [Steps(add(sums), self.whole.ties)] * len(sums)

    def added(self, states: list[RiskSetSums]) -> Evaluation:
        return less_denominators(total(in_order(RiskSetSums.row_sums, states)), states[0].steps)

    def at(self, beta: FloatArray) -> list[RiskSetSums]:
        def summed(part: PartialLikelihood) -> tuple[FloatArray, FloatArray, TimeSums]:
            eta = part.linear(beta)
            if not max(eta.max(), -eta.min()) <= LOG_RANGE:
                raise OutOfRange("Only the whole likelihood can rescale the risk scores.")
            risk = np.exp(eta)
            return eta, risk, part.time_sums(risk)

        etas, risks, sums = zip(*in_order(summed, self.parts), strict=True)
        each = zip(self.parts, etas, risks, self.steps(list(sums)), strict=True)
        return [RiskSetSums(*state, NO_SHIFT) for state in each]

    def evaluate(self, beta: FloatArray) -> Evaluation:
        """The log partial likelihood, its score and its information."""
        try:
            return self.added(self.at(beta))
        except OutOfRange:
            return self.whole.evaluate(beta)

    @one_blas_thread()
    def score_rows(self, beta: FloatArray) -> FloatArray:
        """Each row's weighted score residual."""
        try:
            states = self.at(beta)
        except OutOfRange:
            return self.whole.score_rows(beta)
        self.prepare_residuals([state.steps for state in states])
        residuals = np.empty(self.whole.x.shape)

        def fill(k: int) -> None:
            residuals[self.rows[k]] = states[k].score_residuals()

        for_each(fill, range(len(states)))
        if self.whole.weights is not None:
            residuals *= self.whole.weights[:, None]
        return residuals

    def prepare_residuals(self, steps: list[Steps]) -> None:
        """Nothing, where the parts share their steps."""


class Spans(Parts):
    """Ranges of event times, each with the rows that leave in it.

    Where a stratum runs on into the next span, two things cross the cut. The later span's rows are
    at risk at the stratum's times in the earlier one, so their sums are carried back. They have
    also lived through its hazard, which is carried forward, as part of their first step.
    """

    def __init__(
        self, whole: PartialLikelihood, parts: Sequence[tuple[RiskSets, Rows, bool]]
    ) -> None:
        super().__init__(whole, [part[:2] for part in parts])
        # For each cut within a stratum: the span before it, and the stratum's times in that span.
        self.joins = [
            (k, slice(before[0].times.segments.bounds[-2], None))
            for k, (before, after) in enumerate(pairwise(parts))
            if after[2]
        ]

    def steps(self, sums: list[TimeSums]) -> list[Steps]:
        for k, shared in reversed(self.joins):
            sums[k].s0[shared] += sums[k + 1].s0[0]
            sums[k].s1[shared] += sums[k + 1].s1[0]
        steps = list(in_order(lambda k: Steps(sums[k], self.parts[k].ties), range(len(sums))))
        for k, shared in self.joins:
            steps[k + 1].hazard[0] += steps[k].hazard[shared].sum()
        return steps

    def added(self, states: list[RiskSetSums]) -> Evaluation:
        return total(in_order(RiskSetSums.evaluation, states))

    def prepare_residuals(self, steps: list[Steps]) -> None:
        for k, shared in self.joins:
            steps[k + 1].hazard_mean[0] += steps[k].hazard_mean[shared].sum(axis=0)
