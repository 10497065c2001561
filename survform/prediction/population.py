"""What `standardize` averages over: a population, and a copy of it for each setting of `at`."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from survform.core.arrays import BoolArray, FloatArray, IntArray
from survform.core.errors import SurvformError, listed, suggestion, warn
from survform.core.saving import saved
from survform.formula.evaluation.design import Design, plain_parts
from survform.formula.evaluation.request import warn_if_reordered
from survform.formula.evaluation.response import Counts
from survform.formula.input.columns import clean, numbers
from survform.formula.input.source import Source
from survform.formula.sample.sample import Sample
from survform.formula.syntax.expression import describe
from survform.formula.syntax.vocabulary import CUTTING
from survform.inference.variance import Variance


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
    def of_sample(cls, sample: Sample | None) -> "Population":
        """The subjects of a fit. Of a life table, they are those who start it."""
        if not isinstance(sample, Sample):
            why = "remove_data() has removed them" if sample is None else "they are in Dask"
            raise SurvformError(
                f"standardize() averages over the fit's rows, but {why}. Give data= a pandas "
                "DataFrame of the subjects to average over."
            )
        rows = np.flatnonzero(sample.firsts)
        weights, table = sample.row_weights[rows], sample.response
        if isinstance(table, Counts):
            first = table.start[rows] == table.start.min()
            return cls(sample.data()[first], (weights * table.at_risk[rows])[first])
        if sample.id is not None:
            rows = sample.first_rows
            return cls(sample.data().iloc[sample.input_row[rows]], sample.row_weights[rows], rows)
        first = _subjects(sample)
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
        if not weights.any():
            raise SurvformError(
                "standardize() has no rows to average over: each has a missing value or weight 0."
            )
        if lacking := int((~complete).sum()):
            warn(f"standardize() leaves out {lacking:,} rows that have a missing value.")
        return weights / weights.sum()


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


def _subjects(sample: Sample) -> BoolArray:
    """Which input rows begin a subject's follow-up, with a warning wherever that is a guess."""
    first = np.ones(sample.nobs, dtype=bool)
    if sample.design.response.kind != "counting":
        return first
    starts = sample.firsts
    entry, exit = sample.times.start[starts], sample.times.exit[np.roll(starts, -1)]
    cluster = np.zeros(len(entry)) if sample.cluster is None else sample.cluster[starts]
    if (entry < pd.Series(exit).groupby(cluster).transform("min")).all():
        return first  # rows that are at risk together are different people
    order = np.lexsort((entry, cluster))
    later = np.diff(cluster[order]) == 0
    pause = (entry[order][1:] - exit[order][:-1])[later]
    late = entry > entry.min()
    if sample.cluster is not None and (pause >= 0).all():
        first[order[1:]] = ~later
        if not pause.any():
            return first
        guess = f"the first row of each of the {first.sum():,} clusters"
    elif _can_continue(entry[late], exit):
        first = ~late
        guess = f"only the {first.sum():,} of {len(first):,} rows that start at {entry.min():g}"
    else:
        guess = f"all {len(first):,} rows"
    warn(
        f"standardize() cannot tell which start-stop rows are one subject's, and takes {guess} as "
        "the subjects. To be sure, fit with id=, or give data= with a row for each subject."
    )
    return first


def _can_continue(entry: FloatArray, exit: FloatArray) -> bool:
    """Whether for each entry there is an exit of its own at that time."""
    entering, leaving = (pd.Series(times).value_counts() for times in (entry, exit))
    return bool((entering <= leaving.reindex(entering.index, fill_value=0)).all())
