"""RateTable: a population's rates by age, calendar period and any fixed factors."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from survform.core.arrays import FloatArray
from survform.core.display import Displayed, Section
from survform.core.errors import SurvformError, check_size, checked_per, listed
from survform.core.saving import saved
from survform.formula.arguments import Data
from survform.formula.evaluation.surv import refuse_rows
from survform.formula.input.columns import (
    Column,
    as_factor,
    clean,
    is_dated,
    is_factor,
    is_missing,
    local,
    numbers,
)
from survform.formula.input.source import Source
from survform.formula.sample.covariate_patterns import find_patterns
from survform.formula.sample.plausibility import doubt
from survform.mortality.layouts import long_layout

FROM_PROBABILITIES = "-log(1 - "


class RateRecord(NamedTuple):
    """The levels of each clock and factor, and the rates per person-year with an axis for each."""

    levels: dict[str, list[Any]]
    rates: FloatArray

    def describe(self, cell: int) -> str:
        """A cell in words, such as "age=60, year=1980, sex='male'"."""
        places = zip(self.levels.items(), np.unravel_index(cell, self.rates.shape), strict=True)
        return ", ".join(f"{name}={levels[k]!r}" for (name, levels), k in places) or "everyone"


@saved
class RateTable(Displayed):
    """The rates of a reference population, for `smr`, `netsurv`, `survexp` and models.

    Parameters
    ----------
    frame : DataFrame
        A row for each combination of bands and levels. A column that is neither the rate nor a
        clock, such as sex, is matched exactly; a numeric one that is not needed to tell the rows
        apart, such as the rate of another cause, is passed over. Or a wide table of age by year.
        Or a file of the Human Mortality Database as pandas reads it: a life table, or death rates,
        whose columns Female, Male and Total become the levels of `sex`.
    rate : str
        The column of events per `per` person-years.
    clocks : list of str
        The columns that advance with follow-up. Each holds the lower limits of its bands, in
        years or as dates, or labels such as "1-4" and "110+". The last band is open.
    per : float
        The person-years that a rate is for, such as 100,000.

    Attributes
    ----------
    clocks, factors : tuple of str
        The dimensions, to each of which `rmap` gives a value.

    Examples
    --------
    >>> import survform as sf
    >>> sf.RateTable(sf.datasets.load("nickel_rates"), rate="lung", per=1e6)
    Rate table: lung, per 1,000,000 person-years
    age: 15 bands, from 10 to 80 and over
    year: 10 bands, from 1931 to 1976 and over
    """

    def __init__(
        self,
        frame: Data,
        rate: str = "rate",
        clocks: Sequence[str] = ("age", "year"),
        per: float = 1,
    ) -> None:
        self.clocks = _names(clocks)
        frame = long_layout(frame, rate, self.clocks, "mx" if rate == "rate" else "")
        source = Source(frame, "RateTable")
        self._name, self._per = rate, checked_per(per)
        if not len(source):
            raise SurvformError("The rate table has no rows.")
        if rate in self.clocks:
            raise SurvformError(f"{rate!r} cannot be both the rate and one of the clocks.")
        values = _rates(source, rate) / per
        if not str(rate).startswith(FROM_PROBABILITIES):  # which have rules of their own
            doubt("rates", values, rate)
        columns = {name: _years(clean(source[name], name), name) for name in self.clocks}
        others = {n: clean(source[n], n) for n in source.names if n not in (rate, *self.clocks)}
        columns |= _needed(others, columns, len(source))
        self.factors = tuple(columns)[len(self.clocks) :]
        for name, column in columns.items():
            message = f"{name} in the rate table is missing"
            refuse_rows(is_missing(column), source.index.__getitem__, message)

        factors = {name: as_factor(c).remove_unused_categories() for name, c in columns.items()}
        self._levels = {name: factor.categories.tolist() for name, factor in factors.items()}
        shape = [len(levels) for levels in self._levels.values()]
        advice = f"Its dimensions are {listed(columns, 10)}: drop the columns that are not."
        check_size(math.prod(shape), "The rate table", advice)
        cell = np.zeros(len(source), dtype=np.intp)
        for factor in factors.values():
            cell = cell * len(factor.categories) + factor.codes
        self._rates = np.full(shape, np.nan)
        if (repeated := pd.Index(cell).duplicated()).any():
            raise SurvformError(
                f"The rate table has more than one row for {self.record.describe(cell[repeated][0])}. "
                "Keep one, or keep the column that tells them apart."
            )
        self._rates.flat[cell] = values

    @classmethod
    def from_probabilities(
        cls, frame: Data, q: str = "q", clocks: Sequence[str] = ("age", "year"), per: float = 1
    ) -> Self:
        """Make a rate table from probabilities q of dying within one year. Its rates are -log(1 - q).

        Parameters
        ----------
        frame, clocks
            As for the class.
        q : str
            The column of deaths within a year, among `per` who are alive at its start.
        per : float
            The number of people that `q` is for, such as 1000.

        Returns
        -------
        RateTable

        Examples
        --------
        >>> import survform as sf
        >>> sf.RateTable.from_probabilities({"age": [60, 61], "q": [0.01, 0.02]}, clocks=["age"])
        Rate table: -log(1 - q), per person-year
        age: 2 bands, from 60 to 61 and over
        """
        source = Source(
            long_layout(frame, q, _names(clocks), "qx" if q == "q" else ""), "RateTable"
        )
        chance, name = _rates(source, q) / checked_per(per), f"{FROM_PROBABILITIES}{q})"
        doubt("probabilities", chance, q, per)
        remedy = (
            "If it is per 1,000, give per=1000. If a last age has the probability 1, drop its rows: "
            "the age before it is then open."
        )
        refuse_rows(chance >= 1, source.index.__getitem__, f"{q} is not below {per:g}", remedy)
        others = source.frame().rename(columns=str).drop(columns=q)
        return cls(others.assign(**{name: -np.log1p(-chance)}), name, clocks)

    @property
    def record(self) -> RateRecord:
        """The rates as a bare array, for authors of estimators."""
        return RateRecord(self._levels, self._rates)

    def summary_frame(self) -> pd.DataFrame:
        """Return the rates as they were read, with a row for each cell.

        Returns
        -------
        DataFrame
            A column for each clock (the lower limit of its band, in years) and each factor, and
            `rate`, in events per `per` person-years. Cells that have no rate are left out.

        Examples
        --------
        >>> import survform as sf
        >>> rates = sf.RateTable({"age": [0, 60], "rate": [2, 40]}, clocks=["age"], per=1000)
        >>> rates.summary_frame()
           age  rate
        0    0   2.0
        1   60  40.0
        """
        cells = pd.MultiIndex.from_product(self._levels.values(), names=list(self._levels))
        rates = pd.Series(self._rates.ravel() * self._per, cells, name="rate").dropna()
        return rates.reset_index(allow_duplicates=True)

    def _sections(self) -> list[Section]:
        per = "person-year" if self._per == 1 else f"{self._per:,.15g} person-years"
        lines: list[Section] = [f"Rate table: {self._name}, per {per}"]
        for name, levels in self._levels.items():
            if name in self.clocks:
                bands = f"{len(levels)} band{'s' * (len(levels) > 1)}"
                lines.append(f"{name}: {bands}, from {levels[0]:g} to {levels[-1]:g} and over")
            else:
                lines.append(f"{name}: {listed(levels, 10)}")
        if gaps := int(np.isnan(self._rates).sum()):
            lines.append(f"{gaps:,} of the {self._rates.size:,} cells have no rate.")
        return lines


def _names(clocks: Sequence[str]) -> tuple[str, ...]:
    return (clocks,) if isinstance(clocks, str) else tuple(dict.fromkeys(clocks))


def _rates(source: Source, name: str) -> FloatArray:
    """A column of rates; a missing one is an error only for those who need it."""
    values = numbers(clean(source[name], name), name)
    message = f"{name} in the rate table is negative or infinite"
    refuse_rows((values < 0) | np.isinf(values), source.index.__getitem__, message)
    return values


def _years(column: Column, name: str) -> FloatArray:
    """Lower limits as numbers; dates as decimal years, in which 1980 is 1 January 1980."""
    if not is_dated(column):
        years = numbers(column, f"{name}, the lower limit of a band in the rate table,")
        if np.isinf(years).any():
            raise SurvformError(f"{name} in the rate table is infinite. Give lower limits only.")
        return years
    column = local(column)
    year = column.astype("M8[Y]")
    length = (year + np.timedelta64(1, "Y")).astype(column.dtype) - year
    return 1970 + year.astype(float) + (column - year) / length


def _needed(others: dict[str, Column], clocks: Mapping[str, Column], n: int) -> dict[str, Column]:
    """The other columns, less the measurements that do nothing to tell rows apart."""
    kept = dict(others)
    sizes = {name: len(pd.unique(c)) for name, c in others.items() if not is_factor(c)}
    for name in sorted(sizes, key=sizes.__getitem__, reverse=True):
        rest = [*clocks.values(), *(column for key, column in kept.items() if key != name)]
        if sizes[name] > 1 and len(find_patterns(rest, n).examples) == n:
            del kept[name]
    return kept
