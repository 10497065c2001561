"""The order of each subject's rows, along which probabilities multiply."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from survform.core.arrays import BoolArray, FloatArray, IntArray
from survform.core.errors import SurvformError, collected_warnings, listed, warn
from survform.core.segments import Segments
from survform.formula.evaluation.surv import refuse_rows
from survform.formula.input.columns import as_factor, is_factor, is_missing, numbers
from survform.formula.input.source import Source
from survform.formula.prepare import read_columns
from survform.formula.sample.sampling import numbered


@dataclass(frozen=True)
class Visits:
    """All the rows that `subset=` selects, complete or not.

    Attributes
    ----------
    index : Index
        The labels of all the input's rows.
    subjects : int array
        The subject of each of them.
    order : int array
        The positions of the selected ones, by subject and then by time.
    eligible : bool array
        Over all rows: those that are selected, and not known to have had no choice.
    time : Series or None
        Over the selected rows, by position.
    """

    index: pd.Index
    subjects: IntArray
    order: IntArray
    eligible: BoolArray
    time: pd.Series | None

    @classmethod
    def read(cls, source: Source, id: Any, time: Any, subset: Any, eligible: Any) -> "Visits":
        """From the arguments as the user gave them. Without `id` each row is a subject."""
        with collected_warnings():  # the model's own reading gives them
            found = read_columns(source, {"time": time, "subset": subset, "eligible": eligible})
            subjects = numbered(list(read_columns(source, {"id": id}).extras.values()), len(source))
        rows, extras = found.rows, found.extras
        chosen, when, rank = np.zeros(len(source), dtype=bool), None, rows
        chosen[rows] = True
        if eligible is not None:
            given = extras["eligible"]
            if given.dtype.kind != "b":
                raise SurvformError(
                    f"eligible= must be true or false in each row, but holds {listed(given, 3)}. "
                    'Write a condition, such as eligible="previous == 0".'
                )
            chosen[rows[~is_missing(given)]] = np.asarray(given[~is_missing(given)], dtype=bool)
        if time is not None:
            given = extras["time"]
            if is_factor(given) and not given.ordered:
                given = numbers(given, "time=")  # as text, "10" would come before "2"
            when, rank = pd.Series(given, rows), as_factor(given).codes
        return cls(source.index, subjects, rows[np.lexsort([rank, subjects[rows]])], chosen, when)

    @property
    def continues(self) -> BoolArray:
        """Which rows of `order` belong to the same subject as the one before."""
        return np.diff(self.subjects[self.order], prepend=-1) == 0

    def refuse_ties(self) -> None:
        """Refuse rows of one subject that `time` does not put in order."""
        assert self.time is not None
        rank = as_factor(self.time.array).codes[self.time.index.searchsorted(self.order)]
        tied = self.continues & (np.diff(rank, prepend=-1) == 0) & (rank >= 0)
        problem, remedy = "A subject's time= is repeated", "Keep one row for each visit."
        refuse_rows(tied, self.index[self.order].__getitem__, problem, remedy)

    def running(self, rows: IntArray, values: FloatArray, unknown: float = np.nan) -> FloatArray:
        """Each subject's running sum of `values`, which are those of some `rows`, over all rows.

        An eligible row without a value adds `unknown`; one that is not selected gets it.
        """
        full = np.full((len(self.index), *values.shape[1:]), unknown, dtype=float)
        full[self.order[~self.eligible[self.order]]] = 0
        full[rows] = values
        own, runs = full[self.order], np.append(np.flatnonzero(~self.continues), len(self.order))
        full[self.order] = Segments(runs).cumsum(own)
        if values.ndim == 1 and (later := np.isnan(full[self.order]) & ~np.isnan(own)).any():
            warn(
                f"{later.sum():,} complete rows get no weight, because an earlier row of the same "
                f"subject is incomplete: {listed(self.index[self.order[later]])}. Analyses will "
                "drop them. To keep them, fill in the missing values, as from the visit before."
            )
        return full
