"""The subjects that `standardize` averages over, reached only by sums, as Dask's must be."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from operator import itemgetter
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from survform.core.arrays import FloatArray
from survform.core.errors import SurvformError, check_size, collected_warnings, listed, warn
from survform.core.parallel.partitions import add
from survform.formula.sample.sample import Sample
from survform.inference.variance import Influence
from survform.prediction import individual
from survform.prediction.hazard import Hazard
from survform.prediction.paths import Paths
from survform.prediction.population import Population, Subjects, check_shares, subjects_of


class Census(NamedTuple):
    """What is counted of some subjects."""

    n: int
    counted: int  # those who have a weight and no missing value
    lacking: int
    weight: float
    unknown: int  # those whose hazard is not known even at the start
    end: float = np.inf
    example: tuple[Any, ...] = ()
    warnings: tuple[str, ...] = ()

    @classmethod
    def combine(cls, parts: Sequence[Self]) -> Self:
        """That of all the parts."""
        return cls(*add([part[:5] for part in parts]))._replace(
            end=min(part.end for part in parts),
            example=max((part.example for part in parts), key=len),
            warnings=tuple(dict.fromkeys(message for part in parts for message in part.warnings)),
        )


@dataclass
class Part:
    """Subjects in memory under each setting: all, or those of one partition.

    `total` is the weight of all parts. If nobody is `lacking` a value, a curve needs only its own paths.
    """

    hazard: Hazard
    settings: pd.DataFrame
    start: FloatArray | None
    population: Population
    total: float = 1.0
    lacking: bool = True
    _paths: dict[int, Paths] = field(default_factory=dict, init=False)
    _survival: dict[tuple[int, bytes], FloatArray] = field(default_factory=dict, init=False)

    def paths(self, curve: int) -> Paths:
        """The subjects under one setting."""
        if curve not in self._paths:
            rows = next(self.population.copies(self.settings.iloc[[curve]]))
            self._paths[curve] = self.hazard.paths(rows, self.start)
        return self._paths[curve]

    @property
    def every(self) -> list[Paths]:
        """The subjects under each setting."""
        size, n = len(self.settings), len(self.population.rows)
        check_size(
            size * n * (16.0 + 2 * len(self.hazard.design.coding.columns)),
            f"standardize() of {size:,} curves over {n:,} subjects",
            "Give at= fewer values.",
        )
        return [self.paths(curve) for curve in range(size)]

    @cached_property
    def _complete(self) -> Any:
        return not self.lacking or np.logical_and.reduce([paths.complete for paths in self.every])

    @property
    def shares(self) -> FloatArray:
        """Weights that add up to 1 over all parts, and are 0 for those who lack a value."""
        return self.population.weights * self._complete / self.total

    def census(self) -> Census:
        """Count the subjects, and find until when all their hazards are known."""
        with collected_warnings() as messages:
            ends, first = np.min([paths.end for paths in self.every], axis=0), self.paths(0).start
        counted = self.shares > 0
        unknown = counted & (ends <= first if self.hazard.jumps is None else ends < first)
        return Census(
            *(len(ends), counted.sum(), (~self._complete).sum(), self.shares.sum(), unknown.sum()),
            ends[counted].min(initial=np.inf),
            tuple(self.population.rows.index[unknown][:1]),
            tuple(dict.fromkeys(messages)),
        )

    def survival(self, curve: int, times: FloatArray) -> FloatArray:
        """Each subject's survival at a few times."""
        if (key := (curve, times.tobytes())) not in self._survival:
            paths = self.paths(curve)
            cumhaz = individual.evaluate(individual.cumhaz, self.hazard, paths, times, False)[0]
            self._survival[key] = np.nan_to_num(np.exp(-cumhaz))
        return self._survival[key]


@dataclass
class Cohort:
    """All the subjects: one `part` in memory, or a part like it for each partition of `sample`."""

    part: Part
    sample: Sample | None = None
    subjects: Subjects | None = None

    @classmethod
    def of(
        cls,
        hazard: Hazard,
        settings: pd.DataFrame,
        start: FloatArray | None,
        who: Population | Sample,
    ) -> Self:
        """A population, or the subjects of a fit to a Dask DataFrame, counted and checked."""
        if isinstance(who, Population):
            cohort = cls(Part(hazard, settings, start, who))
        else:
            if any(callable(v) and not isinstance(v, itemgetter) for v in settings.to_numpy().flat):
                who.in_memory("A function in at=")  # it would see one partition at a time
            nobody = Population(pd.DataFrame(), np.empty(0))
            cohort = cls(Part(hazard, settings, start, nobody), who, subjects_of(who))
        census = cohort.census
        for message in census.warnings:
            warn(message)
        check_shares(census.weight, census.lacking)
        if census.unknown:
            raise SurvformError(
                f"standardize() needs every subject's hazard from time {cohort.start:g} on, but "
                f"{census.unknown:,} are then outside the breaks of tcut() or the fitted bands, or in "
                f"a stratum that has ended, such as row {listed(census.example)}. "
                "Change start_time=, give the clock one value in at=, or leave them out of data=."
            )
        cohort.part.total, cohort.part.lacking = census.weight, census.lacking > 0
        return cohort

    @cached_property
    def census(self) -> Census:
        """Of all parts."""
        return self.sum(Part.census, combine=Census.combine)

    @property
    def hazard(self) -> Hazard:
        """The fitted hazard."""
        return self.part.hazard

    @property
    def n_curves(self) -> int:
        """The number of settings."""
        return len(self.part.settings)

    @property
    def start(self) -> float:
        """When the curves start."""
        start = self.part.start
        return float(self.hazard.start if start is None else self.hazard.starts(start)[0])

    @property
    def end(self) -> float:
        """Until when every subject's hazard is known."""
        return min(self.hazard.end, self.census.end)

    def _on_partition(self, function: Callable[..., Any], *args: Any) -> Callable[[Sample], Any]:
        like, subjects = self.part, self.subjects

        def applied(sample: Sample) -> Any:
            population = Population.of_sample(sample, subjects)
            with collected_warnings():  # the census has given them
                part = replace(like, population=population)
                return function(part, *args) if len(population.rows) else None

        return applied

    def sum(self, function: Callable[..., Any], *args: Any, combine: Any = None) -> Any:
        """The sum of `function(part, *args)` over the parts, or its `combine`."""
        if self.sample is None:
            return function(self.part, *args)
        return self.sample.sum(self._on_partition(function, *args), combine=combine)

    def by_row(self, influence: Callable[[Part], FloatArray], width: int) -> Influence:
        """The subjects' influences as those of a partition's rows."""
        own = self._on_partition(lambda part: (part.population, influence(part)))

        def rows(sample: Sample) -> FloatArray:
            if (found := own(sample)) is None:
                return np.zeros((len(sample), width))
            return found[0].by_row(found[1], len(sample))

        return rows
