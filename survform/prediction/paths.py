"""New subjects through time: the episodes in which their covariates stay the same."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from survform.core.arrays import BoolArray, FloatArray, IntArray, row_blocks
from survform.core.errors import SurvformError, listed, warn
from survform.curves.steps import ROUNDING
from survform.formula.evaluation.design import Design
from survform.formula.input.source import Source
from survform.formula.prepare import apply_design
from survform.formula.sample.sample import Sample

BLOCK = 2**20  # numbers in the largest array that is made for one block of subjects


def rounded_up(times: Any) -> FloatArray:
    """Times that have reached an event time from which only rounding parts them."""
    return times * (1 + ROUNDING * np.sign(times))


class Episodes(NamedTuple):
    """The rows of a sample, each holding for entry < t <= exit, and their rows in the new data."""

    sample: Sample
    row: IntArray
    entry: FloatArray
    exit: FloatArray

    def take(self, chosen: BoolArray) -> "Episodes":
        """Some of the episodes."""
        if chosen.all():
            return self
        return Episodes(
            self.sample.take(chosen), self.row[chosen], self.entry[chosen], self.exit[chosen]
        )


class Spans(NamedTuple):
    """For each start-stop row of new data: whose it is, and when it holds; NaN if that is missing."""

    subject: IntArray
    entry: FloatArray
    exit: FloatArray
    names: pd.Index
    broken: IntArray  # the subjects whose rows leave a gap

    @classmethod
    def of(cls, design: Design, newdata: Any, id: str) -> "Spans":
        """The rows that the column `id` joins into paths."""
        spec = design.response
        if spec.kind != "counting":
            raise SurvformError(
                "id= needs a fit to Surv(entry, exit, event), whose columns say when each row of a "
                f"path holds, but the response is {spec.label}. A change can also be written with "
                "after()."
            )
        if not isinstance(id, str):
            raise SurvformError(f"id= must name a column of the new data, and not be {id!r:.60}.")
        subject, names = pd.factorize(Source(newdata)[id])
        if lacking := (subject < 0).sum():
            raise SurvformError(f"id={id!r} is missing in {lacking} rows of the new data.")
        parts = {role: part for role, part in spec.parts.items() if role != "event"}
        eventless = replace(design, response=replace(spec, parts=parts))
        given = apply_design(eventless, newdata, response=True, only=[])
        entry, exit = given.with_gaps(given.times.start), given.with_gaps(given.times.exit)
        if any(reason.startswith("missing") for reason in given.omitted.reasons):
            warn(
                f"Rows of the path {listed(names[np.unique(subject[np.isnan(exit)])])} lack an entry "
                "or an exit, and are left out. A curve is conditional on reaching the first entry "
                "that is known, and ends at a gap."
            )
        order = np.lexsort((exit, subject))
        later = subject[order][1:]
        pause = np.where(later == subject[order][:-1], entry[order][1:] - exit[order][:-1], 0)
        spans = cls(subject, entry, exit, names, np.unique(later[pause > design.tolerance]))
        if len(overlapping := np.unique(later[pause < -design.tolerance])):
            raise SurvformError(spans.complaint(overlapping))
        return spans

    def complaint(self, subjects: IntArray) -> str:
        """What is wrong with some paths."""
        return (
            f"The rows of the path {listed(self.names[subjects])} overlap or leave a gap. Each must "
            "begin when the one before it ends."
        )

    @property
    def begin(self) -> FloatArray:
        """When each path begins."""
        begin = np.full(len(self.names), np.nanmax(self.entry, initial=0))
        np.fmin.at(begin, self.subject, self.entry)
        return begin


@dataclass(frozen=True)
class Paths:
    """Subjects' episodes, by subject and then by time.

    Attributes
    ----------
    sample : Sample
        A row for each episode.
    subject, stratum, entry, exit : arrays (episodes,)
        The first entry is just before `begin`, so that an event at that instant counts.
    begin, end : arrays (subjects,)
        From and until when each subject's hazard is known; `end` is -inf if it never is.
    complete : bool array (subjects,)
        Those who have no missing value.
    """

    sample: Sample
    subject: IntArray
    stratum: IntArray
    entry: FloatArray
    exit: FloatArray
    begin: FloatArray
    end: FloatArray
    complete: BoolArray

    @classmethod
    def of(
        cls,
        episodes: Episodes,
        subject: IntArray,
        stratum: IntArray,
        begin: FloatArray,
        complete: BoolArray,
    ) -> "Paths":
        """Follow each subject from `begin` until its episodes end or leave a gap."""
        sample, _, entry, exit = episodes
        rows = np.flatnonzero((exit >= begin[subject]) & (exit > entry))
        if (np.diff(subject) <= 0).any():
            rows = rows[np.lexsort((exit[rows], subject[rows]))]
            sample = sample.take(rows)
        elif len(rows) < len(sample):
            sample = sample.take(rows)
        subject, stratum, entry, exit = subject[rows], stratum[rows], entry[rows], exit[rows]
        opens = np.diff(subject, prepend=-1) > 0
        before = np.where(opens, begin[subject], np.roll(exit, 1))
        gap = entry > rounded_up(rounded_up(before)) + sample.design.tolerance
        end = np.full(len(begin), -np.inf)
        np.maximum.at(end, subject, exit)
        np.minimum.at(end, subject[gap], np.where(opens, -np.inf, before)[gap])
        entry = np.maximum(entry, np.nextafter(-rounded_up(-begin), -np.inf)[subject])
        return cls(sample, subject, stratum, entry, exit, begin, end, complete)

    def __len__(self) -> int:
        return len(self.end)

    @property
    def start(self) -> float:
        """When the first subject is first followed."""
        return float(self.begin.min())

    def blocks(self, width: float) -> Iterator[tuple[slice, "Paths"]]:
        """The subjects in blocks that have room for `width` numbers each."""
        for block in row_blocks(len(self), int(width), BLOCK):
            if block.stop - block.start == len(self):
                yield block, self
                return
            at = slice(*np.searchsorted(self.subject, [block.start, block.stop]))
            episodes = self.subject[at] - block.start, self.stratum[at], self.entry[at]
            subjects = self.begin[block], self.end[block], self.complete[block]
            yield block, Paths(self.sample.take(at), *episodes, self.exit[at], *subjects)
