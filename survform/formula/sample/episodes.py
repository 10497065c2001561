"""Giving after() and tcut() their values: by cutting rows into episodes, or at given times."""

from dataclasses import replace

import numpy as np

from survform.core.arrays import FloatArray
from survform.core.episodes import split
from survform.core.errors import SurvformError, warn
from survform.core.times import distinct, snap
from survform.formula.evaluation.response import Times
from survform.formula.input.columns import take
from survform.formula.sample.omitted import Omitted
from survform.formula.sample.sample import Sample
from survform.formula.syntax.vocabulary import CUTTING


def split_episodes(sample: Sample, align: bool = True, exits: FloatArray | None = None) -> Sample:
    """Cut the rows where an after() or a tcut() changes, and leave out time outside the breaks.

    With `align`, a cut that is nearly tied with another row's exit is moved onto it. Risk sets
    need that; sums of person-time do not. A partition is given the sorted `exits` of all.
    """
    terms = {key: term for key, term in sample.time_terms.items() if term.kind in CUTTING}
    if not terms:
        return sample
    times, tolerance = sample.times, sample.design.tolerance
    entry = times.entry
    if entry is None:
        entry = np.full(len(sample), -np.inf if (times.exit == 0).any() else 0.0)
    pieces = split(entry, times.exit, [term.clock for term in terms.values()], tolerance)
    entry, exit, rows = pieces.entry, pieces.exit, pieces.rows
    if align and len(cuts := np.flatnonzero(~pieces.last)):
        exits = distinct(times.exit)[0] if exits is None else exits
        exit[cuts] = entry[cuts + 1] = snap(exit[cuts], exits, tolerance)
    cause = None if times.cause is None else np.where(pieces.last, times.cause[rows], -1)
    bands = {key: terms[key].column(band) for key, band in zip(terms, pieces.bands, strict=True)}
    episodes = replace(
        sample,
        response=Times(entry, exit, times.event[rows] & pieces.last, cause, times.causes),
        weights=take(sample.weights, rows),
        extras={name: take(column, rows) for name, column in sample.extras.items()},
        owner=rows,
        bands={key: column[rows] for key, column in sample.bands.items()} | bands,
    )
    return _within_breaks(episodes)


def read_at(sample: Sample, time: FloatArray) -> Sample:
    """Read every time-dependent term at one time for each row; rows outside the breaks go."""
    bands = dict(sample.bands)
    for key, term in sample.time_terms.items():
        if term.kind in CUTTING:
            clock = term.clock if sample.owner is None else term.clock.take(sample.owner)
            slack = np.where((time == 0) & (term.kind == "tcut"), 1, -1) * (
                sample.design.tolerance + 1e-300
            )
            bands[key] = term.column(clock.band(clock.value + time + slack))
    return _within_breaks(replace(sample, bands=bands, now=time))


def _within_breaks(sample: Sample) -> Sample:
    outside = np.zeros(len(sample), dtype=bool)
    for key, term in sample.time_terms.items():
        if term.kind == "tcut":
            outside |= sample.bands[key].codes < 0
    if not outside.any():
        return sample
    inside, time, events = sample.take(~outside), 0.0, 0.0
    if isinstance(sample.response, Times):
        lost = sample.response.take(outside)
        weights = np.ones(len(lost.exit)) if sample.weights is None else sample.weights[outside]
        time, events = float(weights @ (lost.exit - lost.start)), float(weights @ lost.events)
    gone = sample.nobs - inside.nobs
    omitted = Omitted(gone, {"wholly outside the breaks": gone} if gone else {}, time, events)
    return replace(inside, omitted=sample.omitted + omitted)


def report_outside(omitted: Omitted, rows_left: int) -> None:
    """Warn of follow-up outside the breaks, and refuse if nothing else is left."""
    if not rows_left:
        raise SurvformError(
            "All the follow-up lies outside the breaks of tcut(). Its first argument is the "
            "clock's reading at time 0, and its breaks are in the response's unit of time."
        )
    if omitted.outside:
        warn(omitted.outside)
