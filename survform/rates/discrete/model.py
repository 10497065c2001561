"""Regression for the chance of the event in each of a few intervals of time."""

from dataclasses import replace
from functools import cached_property
from typing import Any, Literal, Self, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from survform.core.arrays import BoolArray, FloatArray, IntArray, sum_by
from survform.core.errors import SurvformError, check_option, check_size, listed
from survform.core.newton import Evaluation
from survform.core.saving import saved
from survform.curves.groups import group_labels
from survform.formula.arguments import Columns, Data, Numbers, PerRow, RowWeights, row_options
from survform.formula.arrays import as_sample
from survform.formula.call import as_function
from survform.formula.evaluation.coding import MAX_LEVELS
from survform.formula.evaluation.design import MAIN, Accepts
from survform.formula.evaluation.functions import band_labels, checked_breaks
from survform.formula.input.weights import Survey
from survform.formula.prepare import read_sample
from survform.formula.sample.matrices import far_means, leave_out, with_codings
from survform.formula.sample.sample import Sample, require_events
from survform.formula.syntax.expression import Expression
from survform.formula.syntax.vocabulary import PENALIZED
from survform.rates.cells import CellModel, estimable, some_rows
from survform.rates.discrete.likelihood import Trials
from survform.rates.discrete.links import LINKS
from survform.rates.discrete.person_periods import (
    INTERVAL,
    SHARES,
    SURVIVED,
    person_periods,
    table_breaks,
    without_debts,
)
from survform.rates.discrete.results import DiscreteHazardResults

LinkName = Literal["logit", "cloglog"]
Withdrawals = Literal["half", "full", "none"]


@saved
class DiscreteHazard(CellModel):
    """A discrete-time hazard model, from arrays. `discrete_hazard` makes it from a formula.

    Parameters
    ----------
    endog : array of shape (n, 2), (n, 3) or (n, 5)
        The columns (time, event), (entry, exit, event) or (start, end, at_risk, died, withdrawn).
    exog : array or DataFrame of shape (n, p)
    strata, cluster, offset, weights, id : arrays of shape (n,), optional
    survey : Survey, optional
        Whose columns are arrays.
    breaks, link, withdrawals, missing, timefix, robust
        As in `discrete_hazard`.

    Examples
    --------
    >>> import survform as sf
    >>> table = sf.datasets.load("kidney_cancer")
    >>> sf.DiscreteHazard(table).fit().baseline_hazard()["survival"].round(3).tolist()
    [0.597, 0.539, 0.503, 0.442, 0.442]
    """

    accepts = Accepts(
        "discrete_hazard",
        ("right", "counting", "grouped"),
        ("strata", "cluster", "offset", "after", "tcut", "tt", *PENALIZED),
        intercept="implied",
    )
    results_class = DiscreteHazardResults

    def __init__(
        self,
        endog: Columns,
        exog: Columns | None = None,
        *,
        breaks: ArrayLike | None = None,
        link: LinkName = "logit",
        withdrawals: Withdrawals = "half",
        strata: Columns | None = None,
        cluster: Columns | None = None,
        offset: Columns | None = None,
        weights: RowWeights | None = None,
        id: PerRow | None = None,
        survey: Survey | None = None,
        missing: Literal["drop", "raise"] = "drop",
        timefix: bool = True,
        robust: bool | None = None,
    ) -> None:
        check_option("link", link, LINKS)
        check_option("withdrawals", withdrawals, SHARES)
        specials = {"strata": strata, "cluster": cluster, "offset": offset}
        sample = as_sample(endog, exog, self.accepts, specials, **row_options(locals()))
        if INTERVAL not in sample.extras:
            breaks = _breaks(sample, breaks)
            sample = with_codings(person_periods(sample, breaks, withdrawals), self.accepts)
        require_events(sample)
        self.breaks, self.link, self.withdrawals = cast(FloatArray, breaks), link, withdrawals
        self.title, self.ratio_name = LINKS[link].title, LINKS[link].ratio
        self.by_interval = _interval_columns(sample)
        sample = without_debts(sample, self._cell(sample))
        self._count(sample)
        some = np.pad(some_rows(sample).matrix(), [(0, 0), (1, 0)], constant_values=1)
        self.shift = far_means(some, ["Intercept", *sample.design.coding.names])[1:]
        sample = self._identified(sample)
        names = [*self._cell_names(self.has_intercept), *sample.design.coding.names]
        options = {"breaks": breaks, "link": link, "withdrawals": withdrawals, "robust": robust}
        super().__init__(sample, names=names, robust=robust, options=options)
        size = int(self.has_intercept.sum())
        self.basis[:size, size:] = -self.shift

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Data,
        *,
        breaks: ArrayLike | None = None,
        link: LinkName = "logit",
        withdrawals: Withdrawals = "half",
        weights: RowWeights | None = None,
        id: PerRow | None = None,
        survey: Survey | None = None,
        subset: PerRow | None = None,
        missing: Literal["drop", "raise"] = "drop",
        timefix: bool = True,
        robust: bool | None = None,
    ) -> Self:
        """Set up a model with one intercept for each interval; `.fit()` gives the results.

        Parameters
        ----------
        formula : str
            With a `Surv()` or a `Grouped()` response. An effect changes with the interval in
            `x:tcut(0, breaks)` or `tt(x * t)`; with `Grouped()`, in `x:C(start)`.
        data : DataFrame
        breaks : list
            The boundaries of the intervals (a, b]. A `Grouped()` response has its own.
        link : {"logit", "cloglog"}
            Cox's logistic model, or grouped proportional hazards.
        withdrawals : {"half", "full", "none"}
            How much of an interval is survived by one who is censored inside it.
        weights, id, survey, subset, missing, timefix, robust
            As in `poisson`.

        Returns
        -------
        DiscreteHazard

        References
        ----------
        Cox, D. R. (1972). Regression models and life-tables. Journal of the Royal Statistical
        Society B 34, 187-220.

        Prentice, R. L. and Gloeckler, L. A. (1978). Regression analysis of grouped survival data
        with application to breast cancer data. Biometrics 34, 57-67.

        Examples
        --------
        >>> import survform as sf
        >>> melanoma = sf.datasets.load("melanoma")
        >>> formula = "Surv(days / 365.25, dc != 2) ~ C(sex)"
        >>> model = sf.discrete_hazard(formula, melanoma, breaks=range(11), link="cloglog")
        >>> model.fit().ratios().round(2)
                     ratio  lower  upper  pvalue
        C(sex)[T.2]   1.91    1.2   3.05    0.01
        """
        sample = read_sample(formula, data, cls.accepts, **row_options(locals()))
        return cls(sample, breaks=breaks, link=link, withdrawals=withdrawals, robust=robust)

    def _cell(self, sample: Sample) -> IntArray:
        """Each row's stratum and interval, as one number."""
        stratum = 0 if sample.strata is None else sample.strata.codes
        return stratum * (len(self.breaks) - 1) + sample.extras[INTERVAL]

    def _count(self, sample: Sample) -> None:
        """Deaths and survivors by stratum and interval. An intercept is finite if there are both."""
        self.strata_levels = sample.strata_levels
        size, weights = len(self.strata_levels) * (len(self.breaks) - 1), sample.row_weights
        check_size(4.0 * size, "The table of strata and intervals", "Use fewer of either.")
        self.deaths, self.survivors = (
            sum_by(self._cell(sample), weights * counts, size)
            for counts in (sample.response.events, sample.extras[SURVIVED])
        )
        self.survivors[self.survivors < 1e-12 * weights.max()] = 0
        self.has_intercept = (self.deaths > 0) & (self.survivors > 0)
        if not self.has_intercept.any():
            raise SurvformError(
                "No interval has both events and survivors, so there is nothing to fit. Are the "
                "breaks in the response's unit of time?"
            )
        if self.has_intercept.sum() > MAX_LEVELS:
            raise SurvformError(
                f"The model would have {self.has_intercept.sum():,} intercepts, and may have {MAX_LEVELS:,}. "
                'Use fewer intervals or strata, or coxph() with ties="discrete".'
            )

    def _cell_names(self, chosen: BoolArray) -> list[str]:
        stratum, interval = np.divmod(np.flatnonzero(chosen), len(self.breaks) - 1)
        bands = band_labels(self.breaks)
        within = [
            f":{label}" * bool(self.strata_levels.shape[1])
            for label in group_labels(self.strata_levels)
        ]
        return [f"interval[{bands[k]}]{within[s]}" for s, k in zip(stratum, interval, strict=True)]

    @property
    def intercepts(self) -> IntArray:
        """The parameter of each stratum and interval, or -1."""
        return np.where(self.has_intercept, np.cumsum(self.has_intercept) - 1, -1)

    @property
    def notes(self) -> list[str]:
        """What the summary says of the intervals that have no intercept."""
        kinds = {
            "Nobody has the event, so the hazard is 0": (self.deaths == 0) & (self.survivors > 0),
            "Nobody survives, so the hazard is 1": (self.deaths > 0) & (self.survivors == 0),
        }
        return [
            f"{what}, in {listed(self._cell_names(cells), quote=False)}."
            for what, cells in kinds.items()
            if cells.any()
        ]

    def _identified(self, sample: Sample) -> Sample:
        """The sample without the columns that the intercepts or earlier columns account for."""
        self.rows, design = sample, sample.design
        keep = estimable(self.cells.gram())[self.cells.size :]
        penalized = {factor.label for factor in design.penalties}  # which a penalty tells apart
        keep |= np.array([column.term in penalized for column in design.coding.columns], dtype=bool)
        if keep.all():
            return sample
        self.shift = self.shift[keep]
        del self.cells
        # The main effect of the interval in `x * tcut(0, breaks)` is in the model already.
        crossed = {f for term in design.side.terms if len(term) > 1 for f in term}
        of_time = {f for f in crossed if not f.uses.continuous and self._of_time_alone(f, sample)}
        implied = ~keep & [of_time.issuperset(f for f, _ in c.parts) for c in design.coding.columns]
        design = replace(design, codings={MAIN: design.coding.keeping(~implied)})
        why = (
            "they are collinear with earlier columns, or constant within the intervals with events"
        )
        return leave_out(replace(sample, design=design), keep[~implied], why)

    def _of_time_alone(self, factor: Expression, sample: Sample) -> bool:
        columns = {name for name in factor.uses.names if name in sample.frame.columns}
        return columns.issubset(self.by_interval) if columns else factor.uses.timed

    def trials(self, pooled: bool | None) -> Trials:
        sample = self.sample
        return Trials.of(sample, self.intercepts[self._cell(sample)], self.shift, self.link, pooled)

    @cached_property
    def cells(self) -> Trials:
        return self.trials(None)

    def evaluate(self, z: FloatArray) -> Evaluation:
        return self.cells.evaluate(z)

    def information(self, params: Numbers) -> FloatArray:
        """The observed information. Standard errors use the expected, as those of R's glm do."""
        found = self.cells.evaluate(self.coordinates(params), observed=True).information
        return self.inverse_basis.T @ found @ self.inverse_basis

    def score_rows(self, z: FloatArray) -> FloatArray:
        return self.trials(False).scores(z)

    def starting_values(self) -> FloatArray:
        died, survived = self.deaths[self.has_intercept], self.survivors[self.has_intercept]
        crude = LINKS[self.link].of(died / (died + survived)) - self.cells.offset.mean()
        return np.append(crude, np.zeros(len(self.shift)))

    def comparable(self) -> dict[str, Any]:
        own = {"breaks": self.breaks.tolist(), "link": self.link, "withdrawals": self.withdrawals}
        return super().comparable() | own | {"strata": list(self.strata_levels)}

    def facts(self) -> dict[str, str]:
        return {
            "Intervals": str(len(self.breaks) - 1),
            "Withdrawals": self.withdrawals,
            "Strata": str(len(self.strata_levels)) if self.strata_levels.shape[1] else "",
        }


def _breaks(sample: Sample, breaks: Any) -> FloatArray:
    if sample.design.response.kind == "grouped":
        own = table_breaks(sample)
        if breaks is not None and not np.array_equal(checked_breaks(breaks, "breaks="), own):
            raise SurvformError("A Grouped() table has its own intervals, so leave out breaks=.")
        return own
    if breaks is None:
        raise SurvformError(
            "discrete_hazard needs breaks=, the boundaries of its intervals, "
            "such as breaks=[0, 1, 2, 5]."
        )
    limits = checked_breaks(breaks, "discrete_hazard")
    if not np.isfinite(limits[0]):
        raise SurvformError("The first of the breaks of discrete_hazard must be finite.")
    return limits


def _interval_columns(sample: Sample) -> pd.DataFrame:
    """For each interval of a life table, the values of the columns that define it."""
    design = sample.design
    if design.response.kind != "grouped":
        return pd.DataFrame()
    used = (name for part in ("start", "end") for name in design.response.parts[part].uses.names)
    columns = {name: sample.frame.columns[name] for name in used if name in design.columns}
    return pd.DataFrame(columns, index=range(len(sample))).groupby(sample.extras[INTERVAL]).first()


discrete_hazard = as_function(DiscreteHazard.from_formula, "discrete_hazard")
