"""What `standardize` averages over: a population, and a copy of it for each setting of `at`."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from survform.core.arrays import BoolArray, FloatArray, IntArray
from survform.core.errors import SurvformError, listed, suggestion, warn
from survform.core.saving import saved
from survform.formula.evaluation.design import Design
from survform.formula.evaluation.request import warn_if_reordered
from survform.formula.evaluation.response import Counts
from survform.formula.input.columns import clean, numbers
from survform.formula.input.source import Source
from survform.formula.sample.sample import Sample
from survform.formula.syntax.expression import describe
from survform.formula.syntax.parse import plain_parts
from survform.formula.syntax.vocabulary import CUTTING
from survform.inference.variance import Variance

Subjects = Callable[[Sample], BoolArray]  # marks the input rows with which subjects begin
MOST_BOUNDARIES = 200_000  # the earliest entries and exits that Dask's partitions compare


def model_inputs(design: Design) -> list[str]:
    """What predictions depend on: columns, and the names of time terms such as "after(wait)"."""
    factors = [factor for side in design.sides.values() for factor in side.factors]
    terms = plain_parts([*factors, *design.role("offset"), *design.role("strata")])
    columns = [name for term in terms for name in term.uses.names if name in design.columns]
    clocks = [describe(call) for term in terms for call in term.uses.clocks.values()]
    return list(dict.fromkeys(columns + [name for name in clocks if name.startswith(CUTTING)]))


def read_settings(design: Design, at: Any) -> pd.DataFrame:
    """A row for each curve: every combination of a dict's values, or the rows of a table."""
    if at is None or (isinstance(at, Mapping) and not at):
        return pd.DataFrame(index=range(1))
    if isinstance(at, Mapping):
        values = [list(v) if pd.api.types.is_list_like(v) else [v] for v in at.values()]
        settings = pd.MultiIndex.from_product(values, names=list(at)).to_frame(index=False)
    elif hasattr(at, "columns") or isinstance(at, pd.Series):
        settings = Source(at, "at=").frame().reset_index(drop=True)
    else:
        raise SurvformError(
            f'at= must give values by column, such as {{"trt": [0, 1]}}, and not {at!r:.60}.'
        )
    settings, known = settings.rename(columns=str), model_inputs(design)
    if unknown := [name for name in settings if name not in known]:
        advice = suggestion(unknown[0], known) or f" It uses {listed(known, 12) or 'no columns'}."
        raise SurvformError(f"at= sets {unknown[0]!r}, which is not in the model.{advice}")
    if not len(settings):
        raise SurvformError("at= has no values. Give each column one value or a list of them.")
    return settings


@saved
@dataclass(frozen=True)
class Population:
    """One row for each subject, and the subjects' weights.

    `rows_in_fit` has the row of the fit's sample with which each begins, if they are its own.
    """

    rows: pd.DataFrame
    weights: FloatArray
    rows_in_fit: IntArray | None = None

    @classmethod
    def of_data(cls, data: Any, weights: Any) -> "Population":
        """The given rows."""
        source = Source(data, "data= of standardize()")
        return cls(source.frame(), _read_weights(source, weights))

    @classmethod
    def of_sample(cls, sample: Sample | None, subjects: Subjects | None = None) -> "Population":
        """The subjects of a fit. Of a life table, they are those who start it."""
        if sample is None:
            raise SurvformError(
                "standardize() averages over the fit's rows, but remove_data() has removed them. "
                "Give data= a pandas DataFrame of the subjects to average over."
            )
        rows = np.flatnonzero(sample.firsts)
        weights, table = sample.row_weights[rows], sample.response
        if isinstance(table, Counts):
            first = table.start[rows] == table.start.min()
            return cls(sample.data()[first], (weights * table.at_risk[rows])[first])
        if sample.id is not None:
            rows = sample.first_rows
            return cls(sample.data().iloc[sample.input_row[rows]], sample.row_weights[rows], rows)
        first = (subjects or subjects_of(sample))(sample)
        return cls(sample.data()[first], weights[first], rows[first])

    @property
    def variance(self) -> Variance:
        """That of independent subjects, whose weights are counts if they are whole numbers."""
        counts = np.maximum(self.weights, 1)
        return Variance(counts=None if (self.weights % 1).any() else counts)

    def by_row(self, influence: FloatArray, n_rows: int) -> FloatArray:
        """The subjects' influences as those of the rows of the fit's sample."""
        rows = np.zeros((n_rows, influence.shape[1]))
        rows[self.rows_in_fit] = influence
        return rows

    def copies(self, settings: pd.DataFrame) -> Iterator[pd.DataFrame]:
        """The rows as they would be under each setting, whose values may be functions of them."""
        same = np.zeros(len(self.rows), dtype=np.intp)
        for position in range(len(settings)):
            setting = settings.iloc[[position]].infer_objects()
            values = {name: column.array for name, column in setting.items()}
            yield self.rows.assign(
                **{name: v[0] if callable(v[0]) else v.take(same) for name, v in values.items()}
            )

    def shares(self, complete: BoolArray) -> FloatArray:
        """Weights that add up to 1, and are 0 outside the rows that can be predicted for."""
        weights = self.weights * complete
        check_shares(weights.sum(), int((~complete).sum()))
        return weights / weights.sum()


def check_shares(weight: float, lacking: int) -> None:
    """Refuse a population without weight, and say how many of its rows lack a value."""
    if not weight:
        raise SurvformError(
            "standardize() has no rows to average over: each has a missing value or weight 0."
        )
    if lacking:
        warn(f"standardize() leaves out {lacking:,} rows that have a missing value.")


def _read_weights(source: Source, weights: Any) -> FloatArray:
    if weights is None:
        return np.ones(len(source))
    warn_if_reordered(weights, source, "weights=")
    column = source[weights] if isinstance(weights, str) else weights
    values = numbers(clean(column, "weights="), "weights=")
    if len(values) != len(source) or not (np.isfinite(values) & (values >= 0)).all():
        raise SurvformError(
            f"weights= must hold a number, 0 or more, for each of the {len(source)} rows of data=."
        )
    return values


def subjects_of(sample: Sample) -> Subjects:
    """Which input rows begin a subject's follow-up, with a warning wherever that is a guess."""
    if sample.design.response.kind != "counting" or sample.n_clusters == sample.nobs:
        return _everyone
    # What one partition shows of a cluster is true of it, but it may not show everything.
    whole, clustered = isinstance(sample, Sample), sample.n_clusters is not None
    apart, overlapping, pausing = sample.sum(_within_clusters)
    if whole and not apart:
        return _everyone  # rows that are at risk together are different people
    times = sample.sum(_boundaries, combine=_earliest)
    entries = times[times["entering"] > 0]
    if entries["entering"][entries.index < times["leaving"].gt(0).idxmax()].sum() == sample.nobs:
        return _everyone
    continued = (entries["entering"] <= entries["leaving"]).iloc[1:].all()
    if not whole and clustered and (not overlapping or (continued and not apart)):
        raise SurvformError(
            "With a Dask DataFrame, standardize() cannot find the first of the start-stop rows of "
            "each cluster(). Give data= a pandas DataFrame with a row for each subject, or a sample."
        )
    subjects: Subjects
    if clustered and not overlapping:
        subjects = _first_of_clusters
        if not pausing:
            return subjects
        guess = f"the first row of each of the {sample.n_clusters:,} clusters"
    elif continued:
        first, count = entries.index[0], int(entries["entering"].iloc[0])
        subjects = partial(_entering_at, first)
        guess = f"only the {count:,} of {sample.nobs:,} rows that start at {first:g}"
    else:
        subjects, guess = _everyone, f"all {sample.nobs:,} rows"
    remedy = "fit with id=, or give" if whole else "give"
    warn(
        f"standardize() cannot tell which start-stop rows are one subject's, and takes {guess} as "
        f"the subjects. To be sure, {remedy} data= with a row for each subject."
    )
    return subjects


def _everyone(sample: Sample) -> BoolArray:
    return np.ones(sample.nobs, dtype=bool)


def _entering_at(time: float, sample: Sample) -> BoolArray:
    return sample.times.start[sample.firsts] == time


def _follow_up(sample: Sample) -> tuple[FloatArray, FloatArray, Any]:
    """The entry, exit and cluster of each input row."""
    starts = sample.firsts
    entry, exit = sample.times.start[starts], sample.times.exit[np.roll(starts, -1)]
    return entry, exit, np.zeros(len(entry)) if sample.cluster is None else sample.cluster[starts]


def _first_of_clusters(sample: Sample) -> BoolArray:
    entry, _, cluster = _follow_up(sample)
    first, order = _everyone(sample), np.lexsort((entry, cluster))
    first[order[1:]] = np.diff(cluster[order]) != 0
    return first


def _within_clusters(sample: Sample) -> tuple[int, int, int]:
    """The rows that enter after another of their cluster has left, before the last has, and late."""
    entry, exit, cluster = _follow_up(sample)
    apart = (entry >= pd.Series(exit).groupby(cluster).transform("min")).sum()
    if sample.cluster is None:
        return apart, 0, 0
    order = np.lexsort((entry, cluster))
    pause = (entry[order][1:] - exit[order][:-1])[np.diff(cluster[order]) == 0]
    return apart, (pause < 0).sum(), (pause > 0).sum()


def _boundaries(sample: Sample) -> pd.DataFrame:
    """The number of rows that enter and that leave at each time."""
    entering, leaving = (pd.Series(times).value_counts() for times in _follow_up(sample)[:2])
    return pd.DataFrame({"entering": entering, "leaving": leaving}).fillna(0).sort_index()


def _earliest(parts: Sequence[pd.DataFrame]) -> pd.DataFrame:
    return pd.concat(parts).groupby(level=0).sum().head(MOST_BOUNDARIES)
