"""Harrell's concordance, with the infinitesimal jackknife's error, in n log n."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from survform.core.arrays import BoolArray, FloatArray, IntArray, sum_by
from survform.core.display import Displayed, Section, critical_value
from survform.core.errors import SurvformError
from survform.core.risksets import RiskSets
from survform.core.saving import saved
from survform.cox.diagnostics.residual_process import linear_predictor
from survform.cox.likelihood import RiskSetSums
from survform.cox.record import CoxFit
from survform.cox.weighted_sets import WeightedSets
from survform.formula.input.columns import take
from survform.formula.prepare import apply_design
from survform.formula.sample.sample import Sample
from survform.formula.sample.subjects import ROWS_AS_SUBJECTS
from survform.inference.variance import Variance, is_robust


@saved
@dataclass(frozen=True, repr=False)
class Concordance(Displayed):
    """How often the one of a pair who has the event first has the higher predicted risk.

    Attributes
    ----------
    estimate, se : float
        Pairs of equal risk count a half. With no pairs to compare, both are NaN.
    concordant, discordant, tied : float
        The weighted numbers of pairs; `tied` are those of equal risk.

    Examples
    --------
    >>> import survform as sf
    >>> fit = sf.coxph("Surv(days, dc != 2) ~ sex + age", sf.datasets.load("melanoma")).fit()
    >>> fit.concordance().summary_frame().round(2)
       estimate    se  lower  upper
    0      0.6...
    """

    estimate: float
    se: float
    concordant: float
    discordant: float
    tied: float
    _notes: list[str] = field(default_factory=list, compare=False)
    _df_design: int | None = None

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The table `estimate, se, lower, upper`, with one row."""
        lower, upper = np.clip(
            self.estimate + critical_value(alpha, self._df_design) * self.se * np.array([-1, 1]),
            0,
            1,
        )
        return pd.DataFrame(
            {"estimate": [self.estimate], "se": self.se, "lower": lower, "upper": upper}
        )

    def _sections(self) -> list[Section]:
        pairs = (
            f"Pairs: {self.concordant:,.0f} concordant, {self.discordant:,.0f} discordant, "
            f"{self.tied:,.0f} of equal risk."
        )
        return ["Concordance with 95% limits", self.summary_frame(), pairs, *self._notes]


def concordance(fit: CoxFit, newdata: Any, frail: RiskSetSums | None = None) -> Concordance:
    """The body of `concordance`. As in R, the estimated frailties in `frail` are part of the risk."""
    model = fit.model
    if newdata is not None:
        if fit.model.accepts.name == "finegray":
            raise SurvformError("concordance() of new data is not available for a finegray() fit.")
        sample = _validation_sample(fit, newdata)
    else:
        sample = model.sample
        sample.in_memory("concordance()")
    if newdata is None and not frail and model.timed_likelihood:
        counts = np.zeros((len(sample), 3))
        for part, rows in model.timed_likelihood.parts():
            eta = linear_predictor(part.x, fit.z, part.offset)
            found = pair_counts(part.sets, eta, part.weights, part.strata)
            counts += sum_by(rows, found.T, len(sample))
        return _estimate(counts.T, sample, model.robust)
    sets = model.centred[0].sets if newdata is None else sample.risk_sets()
    eta = linear_predictor(
        sample.exog, fit.params, frail.likelihood.offset if frail else sample.offset
    )
    strata = None if sample.strata is None else sample.strata.codes
    if isinstance(sets, WeightedSets):
        counts = _subdistribution_counts(sets, eta, sample.row_weights, strata)
        return _estimate(counts, sample, is_robust(sample, None))
    return _estimate(pair_counts(sets, eta, sample.weights, strata), sample, model.robust)


def _subdistribution_counts(
    sets: WeightedSets, eta: FloatArray, weights: FloatArray, strata: IntArray | None
) -> FloatArray:
    """`pair_counts`, and the weighted pairs of an event with a row after its competing event."""
    events, late = np.flatnonzero(sets.event), np.flatnonzero(sets.row_factor)
    rows, at = np.append(events, late), sets.stop[events] - 1
    # Here an event is at risk at its own time only, so it outlives no other.
    first, stop = (
        np.append(at, sets.lingering.first[late]),
        np.append(at + 1, sets.lingering.stop[late]),
    )
    factor = np.append(sets.time_factor[at], sets.row_factor[late])
    mixed = RiskSets(sets.times, first, stop, np.arange(len(rows)) < len(events))
    found = pair_counts(mixed, eta[rows], weights[rows] * factor, take(strata, rows)) * factor
    own = RiskSets(sets.times, sets.first, sets.stop, sets.event)
    return pair_counts(own, eta, weights, strata) + sum_by(rows, found.T, len(eta)).T


def _validation_sample(fit: CoxFit, newdata: Any) -> Sample:
    design = fit.design
    if any(design.continuous):
        raise SurvformError("concordance() of new data is not available with tt() or since().")
    terms = [
        *design.coding.factors,
        *(e for r in ("offset", "strata", "cluster") for e in design.role(r)),
    ]
    # Pairs are formed within the new data's own strata, which the fit need not have seen.
    sample = apply_design(replace(design, strata=None), newdata, response=True, only=terms)
    if not sample.n_events:
        raise SurvformError(
            "concordance() needs events, and the new data's complete rows have none."
        )
    return sample


def _estimate(counts: FloatArray, sample: Sample, robust: bool) -> Concordance:
    weights = sample.row_weights
    pairs, net, tied = counts @ weights / 2  # each pair was counted at both its rows
    if pairs <= 0:
        return Concordance(np.nan, np.nan, 0.0, 0.0, 0.0)
    influence = (counts[1] - net / pairs * counts[0]) / (2 * pairs)
    variance = Variance.of(sample, counts=not robust).covariance((influence * weights)[:, None])
    notes = sample.omitted.notes
    if sample.design.response.kind == "counting" and sample.cluster is None and sample.id is None:
        notes.append(ROWS_AS_SUBJECTS)
    return Concordance(
        estimate=float(0.5 + net / pairs / 2),
        se=float(np.sqrt(max(variance.item(), 0))),
        concordant=float(pairs - tied + net) / 2,
        discordant=float(pairs - tied - net) / 2,
        tied=float(tied),
        _notes=notes,
        _df_design=sample.df_design,
    )


def pair_counts(
    sets: RiskSets, eta: FloatArray, weights: FloatArray | None, strata: IntArray | None
) -> FloatArray:
    """For each row, the weight of its partners: all, concordant less discordant, and of equal risk.

    A pair is an event and a row that is at risk then and outlives it.
    """
    weights = np.ones(len(eta)) if weights is None else weights
    strata = np.zeros(len(eta), dtype=np.intp) if strata is None else strata
    rank, shared = _ranks(eta, strata, sets.times.n_strata)
    tied = np.zeros(len(eta))
    if sets.event[shared].any():
        rows, groups = np.flatnonzero(shared), pd.factorize(rank[shared])[0]
        # The numbers of the event times serve as times, and each value of the risk as a stratum.
        entry, exit = sets.first[rows].astype(float), sets.stop[rows].astype(float)
        alike = RiskSets.of(entry, exit, sets.event[rows], groups)
        tied[rows] = np.add(*_partners(alike, weights[rows]))
    outliving, outlived = _partners(sets, weights)
    lower = _lower_partners(sets, rank, weights, strata)
    return np.stack([outliving + outlived, 2 * lower - outliving + outlived + tied, tied])


def _ranks(eta: FloatArray, strata: IntArray, n_strata: int) -> tuple[IntArray, BoolArray]:
    """Ranks from 1 by stratum and then by risk, equal where both are; and which are shared."""
    order = np.argsort(eta)
    if n_strata > 1:
        shift = len(eta).bit_length()
        order = order[np.sort(strata[order] << shift | np.arange(len(eta))) & (2**shift - 1)]
    new = np.ones(len(eta) + 1, dtype=bool)
    new[1:-1] = np.diff(eta[order]) != 0
    if n_strata > 1:
        new[1:-1] |= np.diff(strata[order]) != 0
    rank, shared = np.empty(len(eta), dtype=np.intp), np.zeros(len(eta), dtype=bool)
    rank[order] = np.cumsum(new[:-1])
    shared[order[~(new[:-1] & new[1:])]] = True
    return rank, shared


def _partners(sets: RiskSets, weights: FloatArray) -> tuple[FloatArray, FloatArray]:
    """The weight of the rows that outlive each row's event, and of the events that it outlives."""
    surviving = replace(sets, stop=sets.stop - sets.event)
    outliving = np.append(surviving.total(weights), 0)[sets.dying.bins]
    return outliving, surviving.accumulate(sets.dying(weights))


def _lower_partners(
    sets: RiskSets, rank: IntArray, weights: FloatArray, strata: IntArray
) -> FloatArray:
    """Among partners of lower risk: those who outlive the row, less those whom it outlives.

    An event of equal risk counts as lower than those who outlive it.
    """
    n, bounds, size = len(rank), sets.times.segments.bounds, sets.times.n_strata
    # A late entrant is the row from the start, less a copy that ends at its entry.
    late = np.flatnonzero(sets.first > bounds[strata])
    # Each stratum begins with two weightless probes for each time, a survivor and an event. Their
    # sums are the constants that `_earlier_sums` leaves.
    probes = np.repeat(np.arange(size), 2 * (np.diff(bounds) + 1))
    number, is_event = np.divmod(np.arange(len(probes)), 2)
    lowest = np.full(size, n + 1)
    np.minimum.at(lowest, strata, rank)
    stratum = np.concatenate([strata, strata[late], probes])
    stop = np.concatenate([sets.stop - sets.event, sets.first[late], number - probes])
    place = np.concatenate([2 * rank, 2 * rank[late], 2 * lowest[probes] - 1])
    weight = np.concatenate([weights, -weights[late], np.zeros(len(probes))])
    event = np.concatenate([sets.event, np.zeros(len(late), dtype=bool), is_event == 1])

    time, sums = stop - bounds[stratum], np.empty(len(stop))
    order = np.argsort(place << int(time.max()).bit_length() | time)
    sums[order] = _earlier_sums(time[order], weight[order], event[order])
    sums -= sums[n + len(late) :][2 * (stop + stratum) + event]
    sums[late] -= sums[n : n + len(late)]
    return sums[:n]


def _earlier_sums(time: IntArray, weight: FloatArray, event: BoolArray) -> FloatArray:
    """Over earlier items: if the item is an event those of greater time, less events of smaller time.

    The sums are right but for a constant for each kind of item. Two times differ first at one bit, so each
    bit in turn parts the items stably in two, and each part takes a running sum of the other.
    """
    shift = len(time).bit_length() + 1
    item = time << shift | np.arange(len(time)) << 1 | event
    sums, steps, running = np.zeros(len(time)), np.arange(len(time)), np.zeros(len(time) + 1)
    for bit in reversed(range(int(time.max()).bit_length())):
        is_high = item & (1 << shift + bit) != 0
        low, high = np.flatnonzero(~is_high), np.flatnonzero(is_high)
        order, cut = np.concatenate([low, high]), len(low)
        item, weight, sums = item.take(order), weight.take(order), sums.take(order)
        dies = item[:cut] & 1
        np.cumsum(weight[cut:], out=running[1 : len(high) + 1])
        sums[:cut] += running.take(low - steps[:cut]) * dies
        np.cumsum(weight[:cut] * dies, out=running[1 : cut + 1])
        sums[cut:] -= running.take(high - steps[: len(high)])
    result = np.empty(len(time))
    result[(item & (2**shift - 1)) >> 1] = sums
    return result
