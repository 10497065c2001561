"""The rows of a Dask DataFrame: one design for all partitions, and sums over their samples."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property, partial, reduce
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from survform.core.arrays import BoolArray, FloatArray, sum_by
from survform.core.errors import SurvformError, called_function, collected_warnings
from survform.core.parallel.partitions import Kept, Partitions, add, merge
from survform.core.risksets import EventTimes
from survform.core.times import near_ties
from survform.formula.evaluation.coding import Shape
from survform.formula.evaluation.design import Design
from survform.formula.evaluation.evaluate import Memory
from survform.formula.evaluation.request import Request
from survform.formula.evaluation.response import Response
from survform.formula.input.columns import Column, is_factor, is_missing
from survform.formula.input.groups import Groups, locate
from survform.formula.input.source import Source
from survform.formula.sample.episodes import split_episodes
from survform.formula.sample.omitted import Omitted
from survform.formula.sample.reader import Reader
from survform.formula.sample.sample import Sample
from survform.formula.syntax.expression import Expression

NearTies = tuple[FloatArray, FloatArray, float]


class _Emptied(Exception):
    """No row of a partition is left."""


class PartitionReader(Reader):
    """Reads one partition. Without the near-ties of all partitions it makes do with its own."""

    def __init__(self, recipe: "Recipe", frame: pd.DataFrame) -> None:
        super().__init__(recipe.request, Source(frame), learning=False)
        self.ties, self.times, self.moved = recipe.ties, np.empty(0), False
        self.superseded = recipe.superseded
        for name, blank in recipe.blanks.items():
            column = self.frame.columns[name]
            if is_missing(column).all() and not (is_factor(column) and len(column.categories)):
                self.frame.columns[name] = blank.repeat(len(frame))
        self.all_rows = self.frame

    def rows(self) -> Sample | None:
        """The partition's sample, or None if it has no rows."""
        try:
            return self.read()
        except _Emptied:
            return None

    def _drop_incomplete(self) -> None:
        super()._drop_incomplete()
        request, design = self.request, self.design
        for memory in self.superseded:
            self.request, self.design = (
                replace(request, postponed=()),
                replace(design, memory=memory),
            )
            while self._attempt() is None:
                pass
        self.request, self.design = request, design

    def _check_rows_left(self) -> None:
        if not self.frame.n:
            raise _Emptied

    def _near_ties(self, response: Response) -> NearTies:
        if self.ties is not None:
            return self.ties
        self.times = response.distinct_times()
        ties = near_ties(self.times)
        self.moved |= len(ties[0]) > 0
        return ties


@dataclass(frozen=True)
class Recipe:
    """How a worker turns a partition into a `Sample`.

    `split` cuts it into episodes; `grid` then holds the times to which cuts are aligned, if any.
    `blanks` has a missing value of the right kind for columns whose dtype does not tell it.
    `superseded` is what transforms had learnt each time that their terms made rows missing.
    """

    request: Request
    ties: NearTies | None = None
    split: bool = False
    grid: FloatArray | None = None
    filters: tuple[Callable[[Sample], BoolArray], ...] = ()
    blanks: dict[str, Column] = field(default_factory=dict)
    superseded: tuple[Memory, ...] = ()

    def episodes(self, sample: Sample) -> Sample:
        """The sample as the analysis takes it."""
        if not self.split or not sample.time_terms:
            return sample
        return split_episodes(sample, align=self.grid is not None, exits=self.grid)

    def sample(self, frame: pd.DataFrame | Kept) -> Sample | None:
        """A partition's rows, or None if it has none. Its warnings were given by the scan."""
        if isinstance(frame, Kept):
            return frame.value
        with collected_warnings():
            sample = PartitionReader(self, frame).rows()
        if sample is None:
            return None
        sample = reduce(Sample.where, self.filters, self.episodes(sample))
        return sample if len(sample) else None

    def apply(self, frame: pd.DataFrame, function: Callable[..., Any], *args: Any) -> Any:
        """`function(sample, *args)`, or None."""
        sample = self.sample(frame)
        with np.errstate(all="ignore"):  # a trial step may overflow, as it may in memory
            return None if sample is None else function(sample, *args)


@dataclass
class Store:
    """Whether a sample's prepared partitions are to be kept, and after the next pass those."""

    wanted: bool = False
    depth: int = 0  # of nested calls of `keeping`
    kept: Partitions | None = None


@dataclass(frozen=True)
class PartitionedSample:
    """Stands in for a `Sample` whose rows are on workers: it has their totals, and sums over them."""

    design: Design
    partitions: Partitions
    recipe: Recipe
    omitted: Omitted
    nobs: int
    n_events: float
    fractional_weights: bool
    totals: FloatArray
    shapes: dict[Expression, Shape]  # of the factors, to code a formula with fewer terms
    largest: tuple[int, int]  # the most bytes, and the most rows or episodes, of a partition
    events: EventTimes | None = None  # if the scan found them
    # `replace` makes a new one, so what was prepared never serves another design or other rows.
    store: Store = field(default_factory=Store, init=False, repr=False, compare=False)
    # id=, survey= and estimated weights are refused before the partitions are read.
    id = sampling = df_design = None
    surveyed = recurrent = False

    @property
    def n_subjects(self) -> int:
        """As for a `Sample`."""
        return self.nobs

    @property
    def weighted(self) -> bool:
        """Whether weights were given."""
        return "weights" in self.recipe.request.arguments

    def __getattr__(self, name: str) -> NoReturn:
        if name.startswith("__"):
            raise AttributeError(name)
        self.in_memory(called_function())

    def in_memory(self, what: str) -> NoReturn:
        """Refuse what needs all the rows at once."""
        raise SurvformError(
            f"{what} needs the patients' rows in memory, so it is not available with a Dask "
            "DataFrame. Use it on a part that fits: data[...].compute()."
        )

    @property
    def strata_levels(self) -> pd.DataFrame:
        """As for a `Sample`."""
        return pd.DataFrame(index=range(1)) if self.design.strata is None else self.design.strata

    def event_times(self) -> EventTimes:
        """As for a `Sample`."""
        if self.events is not None:
            return self.events
        return self.sum(Sample.event_times, combine=EventTimes.union)

    def where(self, keep: Callable[[Sample], BoolArray]) -> "PartitionedSample":
        """The rows that a function marks; the totals stay those of all rows."""
        recipe = replace(self.recipe, filters=(*self.recipe.filters, keep))
        return replace(self, recipe=recipe, events=None)

    def signature(self) -> FloatArray:
        """As for a `Sample`."""
        return self.totals

    def arrays(self) -> tuple[FloatArray, FloatArray]:
        """Stand-ins with no rows for statsmodels' `endog` and `exog`."""
        return np.empty((0, 2)), np.empty((0, len(self.design.coding.columns)))

    @property
    def _recipe(self) -> Recipe:
        return replace(self.recipe, request=replace(self.recipe.request, design=self.design))

    @property
    def _source(self) -> Partitions:
        store = self.store
        if store.wanted and store.kept is None:
            # Beside the columns: the design matrices, terms' values, the response and positions.
            coded = sum(len(c.columns) for c in self.design.codings.values())
            width = 2 * coded if any(f.function for f in self.shapes) else coded
            size = self.largest[0] + 8 * self.largest[1] * (width + 6)
            store.kept = self.partitions.keeping(self._recipe.sample, size)
        return store.kept or self.partitions

    def sum(self, function: Callable[..., Any], *args: Any, combine: Any = None) -> Any:
        """The sum of `function(sample, *args)` over the partitions' samples, or its `combine`."""
        pooled = partial(_with_counts, combine)
        found = self._source.sum(self._recipe.apply, _counted, function, *args, combine=pooled)
        counts, result = found or ((0, 0), None)
        if not self.recipe.filters and not np.allclose(counts, (self.nobs, self.n_events), 1e-12):
            raise SurvformError(
                f"The Dask DataFrame had {self.nobs:,} rows in use with {self.n_events:,.0f} events, "
                f"and now has {counts[0]:,} with {counts[1]:,.0f}. If its files have changed, start "
                "again from reading them. If it is drawn at random, persist() it first."
            )
        return result

    def first(self, function: Callable[..., Any], *args: Any) -> Any:
        """`function(sample, *args)` for the first partition at which it is not None."""
        return self._source.first(self._recipe.apply, function, *args)

    def group_levels(self, grouping: Callable[[Sample], Groups]) -> pd.DataFrame:
        """The levels of the groups that occur in any partition."""
        return self.sum(
            lambda sample: Groups.union([grouping(sample)]), combine=Groups.union
        ).levels

    def sum_by_groups(
        self,
        grouping: Callable[[Sample], Groups],
        function: Callable[..., Any],
        *args: Any,
        combine: Any = None,
    ) -> tuple[pd.DataFrame, Any]:
        """The levels of some groups in all partitions, and the sum of `function(sample, groups, *args)`."""
        levels = self.group_levels(grouping)

        def numbered(sample: Sample) -> Any:
            own = grouping(sample)
            columns = {name: own.levels[name].to_numpy() for name in levels}
            codes = locate(levels, columns).codes[own.codes] if columns else own.codes
            return function(sample, Groups(codes, levels), *args)

        return levels, self.sum(numbered, combine=combine)

    @cached_property
    def fingerprint(self) -> int:
        """A number that tells these rows from as many others of the same data."""
        return self.sum(_hashed_labels) % 2**64

    def marker(self) -> Callable[[pd.DataFrame], pd.Series]:
        """A function that marks the rows in use of a partition."""
        recipe = self._recipe

        def marks(frame: pd.DataFrame) -> pd.Series:
            sample = recipe.sample(frame)
            used = np.isin(np.arange(len(frame)), [] if sample is None else sample.rows)
            return pd.Series(used, frame.index)

        return marks

    @cached_property
    def n_clusters(self) -> int | None:
        """The number of clusters, if there is a cluster() term."""
        if not self.design.role("cluster"):
            return None
        return self._by_cluster(0, lambda sample: np.empty((len(sample), 0)))[0]

    def unit_products(
        self, scores: Callable[..., FloatArray], *args: Any, width: int
    ) -> FloatArray:
        """As for a `Sample`; a cluster may be spread over any partitions. Scores have `width` columns."""
        if not self.design.role("cluster"):
            return self.sum(Sample.unit_products, scores, *args)
        return self._by_cluster(width, scores, *args)[1]

    def _by_cluster(
        self, width: int, scores: Callable[..., FloatArray], *args: Any
    ) -> tuple[int, FloatArray]:
        recipe, empty = self._recipe, _keyed(pd.DataFrame(), np.empty((0, width)))

        def sums(frame: pd.DataFrame) -> pd.DataFrame:
            sample = recipe.sample(frame)
            if sample is None:
                return empty
            columns = {e.code: sample.column(e) for e in sample.design.role("cluster")}
            clusters = Groups.of(columns, len(sample))
            return _keyed(
                clusters.levels, sum_by(clusters.codes, scores(sample, *args), len(clusters))
            )

        return self._source.products_by_key(empty, sums)


@contextmanager
def keeping(sample: Sample | PartitionedSample | None) -> Iterator[None]:
    """For a run of passes over partitions: keep as many prepared as there is room for."""
    store = sample.store if isinstance(sample, PartitionedSample) else Store()
    store.wanted, store.depth = True, store.depth + 1
    try:
        yield
    finally:
        store.depth -= 1
        if not store.depth:
            kept, store.kept, store.wanted = store.kept, None, False
            if kept is not None:
                kept.release()


def _counted(sample: Sample, function: Callable[..., Any], *args: Any) -> tuple[Any, Any]:
    return (sample.nobs, sample.n_events), function(sample, *args)


def _with_counts(combine: Any, parts: Sequence[tuple[Any, Any]]) -> tuple[Any, Any]:
    counts, results = zip(*parts, strict=True)
    return add(counts), merge(combine or add, *results)


def _hashed_labels(sample: Sample) -> int:
    return int(pd.util.hash_pandas_object(sample.labels(sample.firsts)).to_numpy().sum())


def _keyed(clusters: pd.DataFrame, sums: FloatArray) -> pd.DataFrame:
    """Sums beside their cluster as text, which is the same whatever dtype a partition gave it."""
    keys = [
        "\x1f".join(str(v).removesuffix(".0") if isinstance(v, float) else str(v) for v in key)
        for key in clusters.itertuples(index=False, name=None)
    ]
    return (
        pd.DataFrame(sums).rename(columns=str).assign(key=pd.array(keys, dtype="string[pyarrow]"))
    )
