"""Poisson regression for rates: the piecewise-exponential model."""

from collections.abc import Callable, Mapping
from functools import cached_property, partial
from typing import Any, Literal, Self

import numpy as np

from survform.core.arrays import FloatArray
from survform.core.display import format_number
from survform.core.errors import SurvformError, check_option, warn
from survform.core.linalg import inverse
from survform.core.newton import Evaluation, Optimum, total
from survform.core.saving import saved
from survform.formula.arguments import Columns, Data, PerRow, RowWeights, row_options
from survform.formula.arrays import as_sample
from survform.formula.call import as_function
from survform.formula.evaluation.design import Accepts
from survform.formula.input.weights import Survey
from survform.formula.prepare import prepare
from survform.formula.sample.matrices import far_means, leave_out
from survform.formula.sample.sample import Sample, require_events
from survform.formula.syntax.vocabulary import PENALIZED
from survform.inference.penalties.base import Penalty
from survform.inference.penalties.firth import Firth, FirthResults, check_firth
from survform.inference.variance import Influence
from survform.mortality.excess import excess_problems, with_population
from survform.mortality.expected_hazard import optional_columns, report_overrun
from survform.mortality.rate_table import RateTable
from survform.rates.cells import CellModel, estimable, some_rows
from survform.rates.poisson.excess import Deaths
from survform.rates.poisson.likelihood import (
    Cells,
    Likelihood,
    check_exposure,
    evaluate,
    information_slope,
    log_constant,
    moments,
    with_expected,
)
from survform.rates.poisson.regularized import LinearPoisson, RegularizedPoissonRatesResults
from survform.rates.poisson.results import PoissonRatesResults
from survform.regularized.model import Regularizable, defers_rank, shared_weights


@saved
class FirthPoissonRatesResults(FirthResults, PoissonRatesResults):
    """A Poisson model fitted with Firth's penalty."""


@saved
class PoissonRates(CellModel, Regularizable):
    """Poisson regression for rates, from arrays. `poisson` makes it from a formula.

    Parameters
    ----------
    endog : array of shape (n,), (n, 2) or (n, 3)
        Counts, or the columns (time, event) or (entry, exit, event).
    exog : array or DataFrame of shape (n, p)
        No intercept is added: give a first column of ones.
    cluster, offset, weights, id : arrays of shape (n,), optional
    survey : Survey, optional
        Whose columns are arrays.
    rates, rmap, excess, missing, timefix, robust, firth
        As in `poisson`, with arrays or numbers as the values of `rmap`.

    Examples
    --------
    >>> import numpy as np
    >>> import survform as sf
    >>> model = sf.PoissonRates([10, 30], [[1, 0], [1, 1]], offset=np.log([100, 150]))
    >>> np.exp(model.fit().params).round(3).tolist()
    [0.1, 2.0]
    """

    accepts = Accepts(
        "poisson",
        ("right", "counting", "plain"),
        ("cluster", "offset", "after", "tcut", *PENALIZED),
        intercept="formula",
        dask="rows",
    )
    results_class = PoissonRatesResults
    regularized_class = RegularizedPoissonRatesResults
    title = "Poisson regression for rates"
    ratio_name = "rate ratio"
    caches = ("cells", "deaths")
    population: RateTable | None = None  # whose rates are added; those of `rates` multiply

    def __init__(
        self,
        endog: Columns,
        exog: Columns | None = None,
        *,
        cluster: Columns | None = None,
        offset: Columns | None = None,
        weights: RowWeights | None = None,
        id: PerRow | None = None,
        survey: Survey | None = None,
        rates: RateTable | None = None,
        rmap: Mapping[str, Any] | None = None,
        excess: bool = False,
        missing: Literal["drop", "raise"] = "drop",
        timefix: bool = True,
        robust: bool | None = None,
        firth: bool = False,
    ) -> None:
        ready = hasattr(endog, "design")
        options = row_options(locals())
        columns = None if ready else optional_columns(rates, rmap)
        specials = {"cluster": cluster, "offset": offset}
        sample = as_sample(endog, exog, self.accepts, specials, columns=columns, **options)
        kept = {"rates": rates, "robust": robust}
        check_option("excess", excess, (False, True))
        check_option("firth", firth, (False, True))
        if firth and excess:
            raise SurvformError("firth=True cannot be combined with excess=True. Use ridge().")
        if excess:
            if rates is None:
                raise SurvformError(
                    "excess=True needs the population's rates: give rates= and rmap=."
                )
            sample, self.population, rates = with_population(sample, rates), rates, None
            self.title, self.ratio_name = (
                "Piecewise constant excess hazard model",
                "excess hazard ratio",
            )
            kept["excess"] = True
        self.of_counts, self.rates = sample.design.response.kind == "plain", rates
        self.notes: list[str] = []
        if rates is not None:
            if self.of_counts:
                raise SurvformError(
                    "rates= needs a Surv() response, to follow each person through the table. With "
                    "counts, write offset(log(expected))."
                )
            self.title = "Poisson regression for the SMR"
            sample = with_expected(sample, rates) if isinstance(sample, Sample) else sample
        self.likelihood = Likelihood(rates, sample.first(_shift))
        self.totals = totals = sample.sum(self.likelihood.totals)
        require_events(sample)
        check_exposure(totals, rates)
        if rates is not None:
            self.notes = report_overrun(rates, totals.overrun)
        sample = self._identified(sample)
        super().__init__(sample, robust=robust, options=kept)
        self.basis[:1] -= self.likelihood.shift
        if firth:
            check_firth(self.robust, bool(self.design.penalties))
            self.options["firth"], self.results_class = True, FirthPoissonRatesResults
        if totals.fractions and not self.robust:
            warn(
                f"The count {self._response_name} is not a whole number in {totals.fractions:,} rows, "
                "so Poisson standard errors do not hold. Give counts and not rates, or use robust=True."
            )
        if not self.of_counts:
            self.span = sample.sum(_span, combine=_widest)

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Data,
        *,
        weights: RowWeights | None = None,
        id: PerRow | None = None,
        survey: Survey | None = None,
        subset: PerRow | None = None,
        missing: Literal["drop", "raise"] = "drop",
        timefix: bool = True,
        rates: RateTable | None = None,
        rmap: Mapping[str, Any] | None = None,
        excess: bool = False,
        robust: bool | None = None,
        firth: bool = False,
    ) -> Self:
        """Set up Poisson regression for rates; `.fit()` gives the results.

        Parameters
        ----------
        formula : str
            Follow-up, as in "Surv(years, dead) ~ sex + tcut(0, [0, 5, 99])", or tabulated counts,
            as in "deaths ~ sex + band + offset(log(pyears))".
        data : DataFrame
            It may be a Dask DataFrame.
        weights : str or array, optional
            Whole numbers count as repeated rows; others make the variance robust.
        id, survey
            As in `coxph`.
        subset : str or boolean array, optional
            The rows to use, such as "age >= 50".
        missing : {"drop", "raise"}
            Whether a row with a missing value is left out, or is an error.
        timefix : bool
            Treat times that differ only by rounding as tied.
        rates, rmap : optional
            As in `smr`. The model is then one for the SMR.
        excess : bool
            Add the population's rates to the model's, in place of multiplying them. This is
            Esteve's model: its ratios are those of excess hazards, and its predictions are net.
        robust : bool, optional
            The sandwich variance. By default it is used where `coxph` uses it.
        firth : bool
            Firth's penalty, which keeps the estimates finite when a level has no events. With one
            factor it adds half an event to each level, so fitted rates are a little too high.

        Returns
        -------
        PoissonRates

        References
        ----------
        Holford, T. R. (1980). The analysis of rates and of survivorship using log-linear models.
        Biometrics 36, 299-305.

        Breslow, N. E. and Day, N. E. (1987). Statistical Methods in Cancer Research, volume II: The
        Design and Analysis of Cohort Studies. IARC.

        Examples
        --------
        >>> import survform as sf
        >>> formula = "Surv(days / 365.25, dc != 2) ~ C(sex) + tcut(0, [0, 2.5, 5, 99])"
        >>> sf.poisson(formula, sf.datasets.load("melanoma")).fit().ratios().round(2).head(1)
                     ratio  lower  upper  pvalue
        C(sex)[T.2]   1.91    1.2   3.05    0.01
        """
        options = row_options(locals())
        columns = optional_columns(rates, rmap, data)
        sample = prepare(formula, data, cls.accepts, columns=columns, **options)
        return cls(sample, rates=rates, excess=excess, robust=robust, firth=firth)

    def _identified(self, sample: Sample) -> Sample:
        """The sample without collinear columns; and a start at the crude rate in every cell."""
        self.rows = sample
        if defers_rank(sample):
            self._crude = np.zeros(len(self.likelihood.shift))
            return sample
        (gram, sums), names = self._sum(moments), sample.design.coding.names
        why = "they are constant or collinear with earlier columns"
        sample = leave_out(sample, estimable(gram), why)
        if not (keep := np.isin(names, sample.design.coding.names)).all():
            self.likelihood = Likelihood(self.rates, self.likelihood.shift[keep])
            del self.cells
        constant = np.nan_to_num(inverse(gram[np.ix_(keep, keep)])) @ sums[keep]
        self._crude = constant * np.log(self.totals.events / self.totals.exposure)
        return sample

    @cached_property
    def cells(self) -> Cells | None:
        """None if they must stay on Dask's workers."""
        sample, likelihood = self.sample, self.likelihood
        if isinstance(sample, Sample):
            return likelihood.cells(sample)
        return next(iter(sample.sum(likelihood.table, combine=likelihood.merged)), None)

    @cached_property
    def deaths(self) -> Deaths:
        """Those of an excess hazard model."""
        return Deaths.of(self.sample, self.likelihood.shift)

    def _sum(self, function: Callable[..., Any], *args: Any) -> Any:
        if self.cells is None:
            return self.sample.sum(self.likelihood.of_cells, function, *args)
        return function(self.cells, *args)

    def evaluate(self, z: FloatArray) -> Evaluation:
        value = self._sum(evaluate, z)
        return value if self.population is None else total([value, self.deaths.evaluate(z)])

    @property
    def firth_available(self) -> bool:  # type: ignore[override]
        return not (self.robust or self.population)

    @property
    def penalty(self) -> Penalty:
        if "firth" not in self.options:
            return super().penalty
        ordinary = self.evaluate(self._crude).information.diagonal()
        return Firth(partial(self._sum, information_slope), ordinary)

    def score_rows(self, z: FloatArray) -> FloatArray:
        self.sample.in_memory("The score of single rows")
        scores = self.likelihood.scores(self.sample, z)
        if self.population is not None:
            scores[self.deaths.rows] += self.deaths.scores(z)
        return scores

    def linear_likelihood(self) -> tuple[LinearPoisson, float | None]:
        if option := next((name for name in ("excess", "firth") if name in self.options), ""):
            raise SurvformError(
                f"fit_regularized() does not take {option}=True. Use ridge() and fit()."
            )
        sample, weights = self.sample, self.sample.row_weights
        sums = weights * sample.response.events, weights * self.likelihood.exposure(sample)
        crude = float(np.log(self.totals.events / self.totals.exposure))
        likelihood = LinearPoisson(*sums, shared_weights(sample), log_constant(sample))
        return likelihood, crude if self.k_constant else None

    def scores(self, z: FloatArray) -> Influence:
        return super().scores(z) if self.population else partial(self.likelihood.scores, z=z)

    def problems(self, optimum: Optimum) -> list[str]:
        own = [] if self.population is None else excess_problems(self.sample, optimum)
        return own + super().problems(optimum)

    def starting_values(self) -> FloatArray:
        return self._crude

    def comparable(self) -> dict[str, Any]:
        response = "counts" if self.of_counts else "follow-up"
        return super().comparable() | {"response": response, "firth": "firth" in self.options}

    def facts(self) -> dict[str, str]:
        penalty = {"Penalty": "Firth"} if "firth" in self.options else {}
        if self.of_counts:
            return penalty
        name = "Person-time" if self.rates is None else "Expected events"
        return {name: format_number(self.totals.size)} | penalty


def _shift(sample: Sample) -> FloatArray:
    return far_means(some_rows(sample).matrix(), sample.design.coding.names)


def _span(sample: Sample) -> tuple[float, float]:
    return float(sample.times.start.min()), float(sample.times.exit.max())


def _widest(spans: Any) -> tuple[float, float]:
    return min(span[0] for span in spans), max(span[1] for span in spans)


poisson = as_function(PoissonRates.from_formula, "poisson")
