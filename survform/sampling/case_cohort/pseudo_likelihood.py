"""The pseudo-likelihoods of a case-cohort study, and what the sampling adds to their variance.

Each is Cox's partial likelihood with other ranges of risk, and with the log of each row's
sampling weight as an offset. An estimate's error is that of the whole cohort's, plus an
independent one that is nearly a sum over the people who were drawn (Borgan and others, 2000).
"""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from survform.core.arrays import BoolArray, FloatArray, IntArray, expand, sum_by
from survform.core.errors import SurvformError, check_size
from survform.core.linalg import inverse
from survform.core.newton import Evaluation
from survform.core.risksets import RiskSets
from survform.cox.likelihood import PartialLikelihood, RiskSetSums
from survform.cox.setup import partial_likelihood
from survform.formula.sample.sample import Sample
from survform.inference.variance import Stratified
from survform.sampling.case_cohort.study import Study
from survform.sampling.cohort import one_each

Method = Literal["prentice", "self-prentice", "lin-ying", "barlow", "borgan-i", "borgan-ii"]
STRATIFIED = ("borgan-i", "borgan-ii")
SUBCOHORT_ONLY = ("self-prentice", "borgan-i")  # no other case is in a comparison group
ALL_CASES = ("lin-ying", "borgan-ii")  # cases stand for themselves, from their entry on


@dataclass(frozen=True)
class Draw:
    """In each stratum, `drawn` people stand for `total`. `factor` multiplies their squares."""

    total: FloatArray
    drawn: FloatArray
    factor: FloatArray

    @classmethod
    def of(cls, study: Study, method: Method) -> "Draw":
        """The subcohort as a sample of the cohort, or its non-cases as one of all non-cases."""
        total, drawn = study.cohort, study.subcohort
        if method in ALL_CASES:
            total, drawn = total - study.cases, drawn - study.subcohort_cases
        least = 2 if method in STRATIFIED else 1
        if (few := drawn < np.minimum(total, least)).any():
            k, who = int(few.argmax()), "non-cases" if method in ALL_CASES else "people"
            raise SurvformError(
                f"The subcohort has {drawn[k]:g} of the {total[k]:g} {who} in {study.where(k)}, and "
                f'method="{method}" needs {least} or more.{" Merge strata." * (least - 1)}'
            )
        total, drawn = np.maximum(total, 1), np.maximum(drawn, 1)
        # Borgan's variance divides by m - 1, and the others by m.
        return cls(total, drawn, (1 - drawn / total) * drawn / np.maximum(drawn - least + 1, 1))

    @property
    def weight(self) -> FloatArray:
        """The number that each of the drawn stands for."""
        return self.total / self.drawn


def was_drawn(sample: Sample, method: Method) -> BoolArray:
    """The rows of the people who stand for others."""
    return ~sample.extras["case"] if method in ALL_CASES else sample.extras["member"]


@dataclass(frozen=True)
class PseudoLikelihood:
    """A partial likelihood whose rows are pieces of the sample's `rows`.

    Attributes
    ----------
    means : array (strata, p)
        What was subtracted from X.
    person, stratum, drawn : arrays (pieces,)
        The person, their sampling stratum, and whether the piece stands for others.
    alone : int
        The number of events at which none of those is at risk, in a cohort that was sampled.
    """

    base: PartialLikelihood
    means: FloatArray
    rows: IntArray
    person: IntArray
    stratum: IntArray
    drawn: BoolArray
    draw: Draw
    alone: int

    @classmethod
    def of(cls, sample: Sample, study: Study, method: Method, efron: bool) -> "PseudoLikelihood":
        """One method's comparison groups and weights."""
        base, means = partial_likelihood(sample, efron)
        draw, drawn, sets = Draw.of(study, method), was_drawn(sample, method), base.sets
        empty = (sets.total(drawn.astype(float)) < 0.5) & draw.factor.any()
        rows = np.arange(len(sample))
        if method in SUBCOHORT_ONLY:
            sets, rows = _subcohort_only(sets, drawn, empty)
        elif method not in ALL_CASES:  # a case from outside enters just before its event
            sets = replace(sets, first=np.where(drawn, sets.first, sets.stop - sets.event))
        if method == "barlow":
            sets, rows = _events_apart(sets, drawn)
        drawn, stratum = drawn[rows], sample.extras["stratum"][rows]
        if method == "barlow":
            drawn &= ~sets.event
        offset = np.log(draw.weight)[stratum] * (drawn & (method != "prentice"))
        base = base.take(rows, sets)
        base = replace(base, offset=offset if base.offset is None else offset + base.offset)
        person = np.unique(sample.extras["person"], return_inverse=True)[1][rows]
        alone = int(sets.times.count[empty].sum())
        return cls(base, means, rows, person, stratum, drawn, draw, alone)

    @property
    def crowding(self) -> float:
        """The mean share of a comparison group that is further tied cases from outside."""
        sets = self.base.sets
        others = np.maximum(sets.dying((~self.drawn).astype(float)) - 1, 0)
        return float(
            np.average(others / sets.total(np.ones(len(self.rows))), None, sets.times.count)
        )

    def evaluate(self, beta: FloatArray) -> Evaluation:
        """The log pseudo-likelihood and its derivatives."""
        # Not base.evaluate: its rescue of extreme scores would lose a case that is never at risk.
        return self.base.at(beta).evaluation()

    def _pull(self, state: RiskSetSums) -> FloatArray:
        """For each drawn piece, what its presence in the comparison groups adds to the score."""
        sets, steps = self.base.sets, state.steps
        pull = sets.accumulate(steps.hazard_mean, steps.hazard)
        pull -= self.base.x * sets.accumulate(steps.hazard)[:, None]
        return pull * (state.risk * self.drawn)[:, None]

    def by_row(self, values: FloatArray) -> FloatArray:
        """Sums over the pieces of each row of the sample."""
        return sum_by(self.rows, values, int(self.rows.max()) + 1)

    @property
    def second_phase(self) -> Stratified:
        """The variance that comes from drawing the subcohort, for influences of the sample's rows."""
        person, stratum = (one_each(self.rows, values) for values in (self.person, self.stratum))
        return Stratified(person, strata=stratum, drawn=self.draw.drawn, factor=self.draw.factor)

    def covariance(self, beta: FloatArray) -> FloatArray:
        """The inverse information, plus the variance of the second phase."""
        state = self.base.at(beta)
        bread = inverse(state.evaluation().information)
        return bread + self.second_phase.covariance(self.by_row(self._pull(state)) @ bread)

    def influence(self, beta: FloatArray, sums: FloatArray) -> FloatArray:
        """What each drawn row's presence in the comparison groups adds to beta and to steps @ sums."""
        state = self.base.at(beta)
        steps, bread = state.steps, inverse(state.evaluation().information)
        loss = self.base.sets.accumulate(sums * steps.hazard_variance[:, None], steps.hazard)
        loss *= (state.risk * self.drawn)[:, None]
        return self.by_row(np.hstack([self._pull(state) @ bread, -loss]))


def _subcohort_only(
    sets: RiskSets, members: BoolArray, empty: BoolArray
) -> tuple[RiskSets, IntArray]:
    """Self and Prentice's pieces, and their rows: a case from outside has an event but no risk.

    At a time when the subcohort is `empty`, the cases that are at risk stand in for it, as in R.
    """
    few, rows = sets.only(empty)
    size = float((few.stop - few.first).sum())
    check_size(20 * size, "Events that outlast the subcohort", "Censor the follow-up earlier.")
    owner, step = expand(few.stop - few.first)
    rows, at = rows[owner], np.flatnonzero(empty)[few.first[owner] + step]
    own = sets.event[rows] & (sets.stop[rows] == at + 1)
    event = sets.event & ~np.append(empty, False)[sets.dying.bins]
    rest = replace(sets, first=np.where(members, sets.first, sets.stop), event=event)
    return _with_instants(rest, rows, at, own)


def _events_apart(sets: RiskSets, members: BoolArray) -> tuple[RiskSets, IntArray]:
    """Barlow's pieces, and their rows: a member's event is cut from the follow-up before it."""
    cut = members & sets.event
    rest = replace(sets, stop=sets.stop - cut, event=sets.event & ~cut)
    return _with_instants(rest, np.flatnonzero(cut), rest.stop[cut], sets.event[cut])


def _with_instants(
    sets: RiskSets, rows: IntArray, at: IntArray, event: BoolArray
) -> tuple[RiskSets, IntArray]:
    """Add pieces of some rows, each at risk at one time only."""
    first, stop = np.append(sets.first, at), np.append(sets.stop, at + 1)
    joined = RiskSets(sets.times, first, stop, np.append(sets.event, event))
    return joined, np.append(np.arange(len(sets.event)), rows)
