"""`pyears`: events, person-time and rates, with their ratios and standardized rates."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import sparse

from survform.core.arrays import FloatArray, IntArray
from survform.core.display import Section, chi2_pvalue
from survform.core.errors import SurvformError, checked_per, listed, strict_keywords, warn
from survform.core.labels import LabelMap
from survform.core.saving import saved
from survform.curves.groups import by_level, find_group, group_labels
from survform.curves.runs import quotient
from survform.formula.arguments import Data, Level, Numbers, PerRow, RowWeights, row_options
from survform.formula.evaluation.design import Accepts
from survform.formula.input.groups import Groups, with_levels
from survform.formula.input.weights import Survey
from survform.formula.prepare import read_sample
from survform.formula.sample.plausibility import doubt_weights
from survform.rates.person_years.event_table import EventTable
from survform.rates.person_years.exact_intervals import ratio, sum_limits
from survform.rates.person_years.tabulation import SPECIALS, Tabulation, tabulate

if TYPE_CHECKING:
    from matplotlib.axes import Axes

PYEARS = Accepts("pyears", specials=(*SPECIALS, "cluster"), dask="rows", joins=True)


@saved
class PersonYears(EventTable):
    """A table of events, person-time and rates; `pyears` makes it.

    Attributes
    ----------
    table : DataFrame
        The grouping columns and `n, pyears, events, rate, lower, upper`. `n` counts the subjects
        who pass through a cell.
    outside : Series
        The `pyears` and `events` that lie outside the breaks of a `tcut`.
    n_dropped : int
        Rows left out, for missing values or because they lie wholly outside the breaks.

    Examples
    --------
    >>> import survform as sf
    >>> melanoma = sf.datasets.load("melanoma")
    >>> sf.pyears("Surv(days / 365.25, dc != 2) ~ sex", melanoma, per=1000).table.round(1)
       sex    n  pyears  events  rate  lower  upper
    0    1  126   787.4      35  44.4   31.0   61.8
    1    2   79   420.8      36  85.5   59.9  118.4
    """

    def __init__(self, cells: Tabulation, per: float, alpha: float) -> None:
        super().__init__(cells, cells.time / per, alpha)
        self._per = per
        sums = {"n": self._counts(cells.totals.n[:-1]), "pyears": cells.time}
        sums |= {"events": self._counts(cells.events), "rate": self._estimate}
        self.table = self._tidy(sums | self._limits)

    def rate_ratios(
        self, term: str | None = None, reference: Level | None = None, alpha: float | None = None
    ) -> pd.DataFrame:
        """Estimate the rate ratios of one term's levels against a reference, crude and adjusted.

        Parameters
        ----------
        term : str, optional
            A grouping column of `table`; by default the first that is not a `tcut`.
        reference : optional
            One of its levels; by default the first.
        alpha : float, optional
            The confidence intervals have the level 1 - alpha; by default that of the table.

        Returns
        -------
        DataFrame
            The term's column; the crude `ratio, lower, upper, pvalue`; and Mantel and Haenszel's
            `mh_ratio, mh_lower, mh_upper, mh_pvalue`, stratified by all the other terms. The
            reference has ratios of 1 and no confidence intervals.

        References
        ----------
        Greenland, S. and Robins, J. M. (1985). Estimation of a common effect parameter from sparse
        follow-up data. Biometrics 41, 55-68.

        Examples
        --------
        >>> import survform as sf
        >>> melanoma = sf.datasets.load("melanoma")
        >>> rates = sf.pyears("Surv(days, dc != 2) ~ sex + ulc", melanoma)
        >>> rates.rate_ratios("sex")[["sex", "ratio", "mh_ratio"]].round(2)
           sex  ratio  mh_ratio
        0    1   1.00      1.00
        1    2   1.92      1.66
        """
        self._require_counts()
        own, others, events, time = self._crossed(self._column("term", term, prefer_clock=False))
        levels, alpha = own.levels, alpha or self._alpha
        pooled = (events.sum(0)[None], time.sum(0)[None], 0 * others.codes)
        crude, adjusted = (
            self._ratios(d, y, strata, own.codes, find_group(levels, reference), alpha)
            for d, y, strata in (pooled, (events, time, others.codes))
        )
        columns = crude | {f"mh_{name}": values for name, values in adjusted.items()}
        return with_levels(levels, np.arange(len(levels)), columns)

    def standardize(self, weights: Numbers, over: str | None = None) -> pd.DataFrame:
        """Directly standardized rates: in each group, a weighted mean of its rates over one term.

        Parameters
        ----------
        weights : list or dict
            The standard population's size or share at each level of the term, in the order of
            `table` or by level.
        over : str, optional
            A grouping column of `table`; by default the first `tcut`.

        Returns
        -------
        DataFrame
            The other grouping columns and `pyears, events, crude, rate, se, lower, upper`, with Fay
            and Feuer's gamma confidence intervals.

        References
        ----------
        Fay, M. P. and Feuer, E. J. (1997). Confidence intervals for directly standardized rates: a
        method based on the gamma distribution. Statistics in Medicine 16, 791-801.

        Examples
        --------
        >>> import survform as sf
        >>> melanoma = sf.datasets.load("melanoma")
        >>> formula = "Surv(days / 365.25, dc != 2) ~ sex + tcut(age, [0, 45, 65, 110])"
        >>> rates = sf.pyears(formula, melanoma, per=1000)
        >>> rates.standardize([0.64, 0.25, 0.11])["rate"].round(1).tolist()
        [28.7, 75.3]
        """
        self._require_counts()
        name = self._column("over", over, prefer_clock=True)
        own, others, events, time = self._crossed(name)
        levels, groups = own.levels, others.levels
        standard = by_level(weights, levels, "weights", whole=True)
        if standard.min() < 0 or not standard.any():
            raise SurvformError(
                f"weights must not be negative nor all 0, but are {weights!r:.200}."
            )
        each = np.where(standard > 0, ratio(self._per * standard / standard.sum(), time), 0)
        if (empty := np.isnan(each).any(axis=1)).any():
            warn(
                f"There is no standardized rate for {listed(group_labels(groups[empty]), quote=False)}"
                f", which has no person-time at some level of {name}. Merge levels, or give such a "
                "level the weight 0."
            )
        rate, se = (each * events).sum(axis=1), np.sqrt((each**2 * events).sum(axis=1))
        limits = dict(zip(("lower", "upper"), sum_limits(events, each, self._alpha), strict=True))
        if (rows := self._cells.rows) is not None:
            cells, at = self._cells, (np.arange(len(own.codes)), others.codes)
            slope = each[others.codes, own.codes]
            slopes = slope, -slope * quotient(cells.events, cells.time)
            se = rows.se(*(sparse.csr_array((values, at)) for values in slopes)) + 0 * rate
            limits = self._around(rate, ratio(se, rate), self._alpha)
        columns = {
            "pyears": time.sum(axis=1),
            "events": self._counts(events.sum(axis=1)),
            "crude": self._per * ratio(events.sum(axis=1), time.sum(axis=1)),
        }
        return with_levels(
            groups, np.arange(len(groups)), columns | {"rate": rate, "se": se} | limits
        )

    def plot(
        self,
        ax: "Axes | None" = None,
        *,
        x: str | None = None,
        log: bool = False,
        labels: LabelMap = None,
    ) -> "Axes":
        """Draw the rates with their confidence intervals, along the levels of one term.

        Each combination of the other terms has a line.

        Parameters
        ----------
        ax : Axes, optional
            The axes to draw on. By default a new figure is made.
        x : str, optional
            The grouping column along the axis; by default the first `tcut`.
        log : bool
            Use a log scale, on which proportional rates are parallel.
        labels : dict, optional
            Words for columns and levels, as in {"sex": "Sex", "sex=1": "Women"}.

        Returns
        -------
        Axes

        Examples
        --------
        >>> import survform as sf
        >>> melanoma = sf.datasets.load("melanoma")
        >>> sf.pyears("Surv(days / 365.25, dc != 2) ~ sex", melanoma).plot().get_xlabel()
        'sex'
        """
        return self._draw(ax, x, log, f"Rate {self._per_text}", None, labels)

    def _crossed(self, name: str) -> tuple[Groups, Groups, FloatArray, FloatArray]:
        """One term's levels, the other terms', and events and time with a column for each level."""
        cells = self._cells
        own, others = (
            Groups.of({n: cells.factor(n) for n in names}, len(cells.groups))
            for names in ([name], [n for n in cells.groups if n != name])
        )
        sums = np.zeros((2, len(others), len(own)))
        sums[:, others.codes, own.codes] = cells.events, cells.time
        return own, others, sums[0], sums[1]

    def _ratios(
        self,
        events: FloatArray,
        time: FloatArray,
        stratum: IntArray,
        level: IntArray,
        base: int,
        alpha: float,
    ) -> dict[str, FloatArray]:
        """The columns of `rate_ratios`. Each cell of the table is at its `stratum` and `level`."""
        estimate, se, statistic, slopes = _mantel_haenszel(events, time, base)
        is_base, pvalue = np.arange(len(se)) == base, chi2_pvalue(statistic, 1)
        if (rows := self._cells.rows) is not None:
            own, in_base = level[:, None] == np.arange(len(se)), level[:, None] == base
            se = rows.se(*(own * a[stratum] + in_base * b[stratum] for a, b in slopes))
            se[is_base] = np.nan
            pvalue = self._wald(estimate, se)[1]
        limits = self._around(estimate, se, alpha)
        return {"ratio": np.where(is_base, 1, estimate), **limits, "pvalue": pvalue}

    @property
    def _per_text(self) -> str:
        unit = self._cells.unit
        if self._per == 1:
            return f"per person-{unit[:-1]}" if unit else "per unit of person-time"
        return f"per {self._per:,.15g} {f'person-{unit}' if unit else 'units of person-time'}"

    def _sections(self) -> list[Section]:
        limits = f"Rates {self._per_text}, with {self._level}."
        return [f"Person-time: {self._cells.formula}", self.table, limits, *self._cells.notes]


def _mantel_haenszel(events: FloatArray, time: FloatArray, base: int) -> tuple[Any, ...]:
    """Each column against the base, over the strata in rows.

    Returns the ratios; Greenland and Robins's standard errors of their logs; the chi-squares; and
    the logs' derivatives in the column's and the base's events, and then in their person-time.
    """
    base_events, both = events[:, [base]], time + time[:, [base]]
    share, rest = quotient(time, both), quotient(time[:, [base]], both)
    share, rest = (v * (share * rest > 0) for v in (share, rest))
    top, bottom = (events * rest).sum(axis=0), (base_events * share).sum(axis=0)
    variance = ((events + base_events) * share * rest).sum(axis=0) * (np.arange(len(top)) != base)
    with np.errstate(divide="ignore", invalid="ignore"):
        estimate = top / bottom
    se = np.sqrt(ratio(variance, top * bottom * (variance > 0)))
    moved = quotient(quotient(events, top) + quotient(base_events, bottom), both)
    slopes = (quotient(rest, top), -quotient(share, bottom)), (-rest * moved, share * moved)
    return estimate, se, ratio((top - bottom) ** 2, variance), slopes


@strict_keywords
def pyears(
    formula: str,
    data: Data,
    *,
    weights: RowWeights | None = None,
    id: PerRow | None = None,
    survey: Survey | None = None,
    subset: PerRow | None = None,
    missing: str = "drop",
    per: float = 1,
    alpha: float = 0.05,
    robust: bool | None = None,
    timefix: bool = True,
) -> PersonYears:
    """Tabulate events, person-time and rates, on any number of time scales.

    Parameters
    ----------
    formula : str
        A `Surv()` response, and fixed factors, `after()` and `tcut()` terms whose combinations
        are the cells. Person-time is in the response's unit. `cluster()` makes the confidence
        intervals robust.
    data : DataFrame
        It may be a Dask DataFrame.
    weights : str or array, optional
        Whole numbers count as repeated rows; others make the confidence intervals robust.
    id, survey
        As in `coxph`.
    subset : str or mask, optional
        The rows to use, such as "age >= 50".
    missing : {"drop", "raise"}
        Whether a row with a missing value is left out, or is an error.
    per : float
        Give rates per so much person-time, such as 1000.
    alpha : float
        The confidence intervals have the level 1 - alpha.
    robust : bool, optional
        Wald's intervals and tests on the log scale, with a robust variance, in place of exact
        ones. By default they are used where `coxph` is robust.
    timefix : bool
        Whether times that differ only by rounding are tied.

    Returns
    -------
    PersonYears

    References
    ----------
    Breslow, N. E. and Day, N. E. (1987). Statistical Methods in Cancer Research, volume II: The
    Design and Analysis of Cohort Studies. IARC.

    Examples
    --------
    >>> import survform as sf
    >>> diet = sf.datasets.load("diet")
    >>> formula = "Surv(doe, dox, chd, origin=dob, unit='years') ~ tcut(0, [30, 50, 60, 75])"
    >>> sf.pyears(formula, diet, per=1000).table["events"].tolist()
    [6, 18, 22]
    """
    per = checked_per(per)
    sample = read_sample(formula, data, PYEARS, **row_options(locals()))
    doubt_weights(sample, robust)
    return PersonYears(tabulate(sample, None, robust), per, alpha)
