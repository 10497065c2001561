"""Parametric survival regression."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import ArrayLike

from survform.core.arrays import FloatArray, IntArray
from survform.core.errors import SurvformError, called_function
from survform.core.newton import Evaluation, Optimum, OutOfRange, newton_step
from survform.core.saving import saved
from survform.formula.arguments import Columns, Data, Numbers, PerRow, RowWeights, row_options
from survform.formula.arrays import as_sample
from survform.formula.call import as_function
from survform.formula.evaluation.design import Accepts
from survform.formula.input.weights import Survey
from survform.formula.prepare import prepare
from survform.formula.sample.partitioned import PartitionedSample
from survform.formula.sample.sample import Sample, require_events
from survform.formula.syntax.vocabulary import PENALIZED
from survform.inference.model import LikelihoodModel
from survform.inference.variance import Influence
from survform.mortality.excess import excess_problems, with_population
from survform.mortality.expected_hazard import optional_columns
from survform.mortality.rate_table import RateTable
from survform.parametric import boundaries, setup
from survform.parametric.distributions.base import Distribution, Metric
from survform.parametric.distributions.families import Gompertz
from survform.parametric.distributions.spline import Spline
from survform.parametric.layout import ANCILLARY, CURE, Layout
from survform.parametric.likelihood import Likelihood, Moments, PartitionedLikelihood
from survform.parametric.nesting import nests
from survform.parametric.results import SurvRegResults
from survform.parametric.starting_values import pilot_estimate, plain_starts, starting_values

DistName = Literal[
    "exponential",
    "weibull",
    "lognormal",
    "loglogistic",
    "gamma",
    "gengamma",
    "gompertz",
    "spline",
    "gaussian",
    "logistic",
    "extreme",
    "t",
]
# The name of each kind of model, and of the exponentials of its coefficients.
KINDS = {
    "aft": ("accelerated failure time", "time ratio"),
    "ph": ("proportional hazards", "hazard ratio"),
    "line": ("linear", None),
}


@saved
class SurvReg(LikelihoodModel):
    """A parametric survival model, from arrays. `survreg` makes it from a formula.

    Parameters
    ----------
    endog : array of shape (n, 2), (n, 3) or (n, 5)
        The columns (time, event), (entry, exit, event), or the five of `Grouped()`.
    exog : array or DataFrame of shape (n, p)
        No intercept is added: give a first column of ones.
    strata, cluster, offset, weights, id : arrays of shape (n,), optional
    survey : Survey, optional
        Whose columns are arrays.
    missing, timefix, dist, metric, ancillary, cure, df, knots, scale, rates, rmap, robust
        As in `survreg`; `ancillary` and `cure` name columns of `exog`.

    Attributes
    ----------
    metric : {"aft", "ph"}
    knots : array or None
        The times of a spline's knots.

    Examples
    --------
    >>> import survform as sf
    >>> melanoma = sf.datasets.load("melanoma").assign(one=1, died=lambda d: d["dc"] != 2)
    >>> model = sf.SurvReg(melanoma[["days", "died"]], melanoma[["one", "sex"]])
    >>> list(model.fit().params.index)
    ['Intercept', 'sex', 'log(scale)']
    """

    accepts = Accepts(
        "survreg",
        responses=("right", "counting", "interval", "grouped"),
        specials=("strata", "cluster", "offset", "after", "tcut", *PENALIZED),
        intercept="formula",
        dask="rows",
    )
    results_class = SurvRegResults
    caches = ("likelihood",)
    population: RateTable | None = None  # whose rates are added to the hazard

    def __init__(
        self,
        endog: Columns,
        exog: Columns | None = None,
        *,
        strata: Columns | None = None,
        cluster: Columns | None = None,
        offset: Columns | None = None,
        weights: RowWeights | None = None,
        id: PerRow | None = None,
        survey: Survey | None = None,
        missing: Literal["drop", "raise"] = "drop",
        timefix: bool = True,
        dist: DistName | Distribution = "weibull",
        metric: Metric | None = None,
        ancillary: str | None = None,
        cure: str | None = None,
        df: float | None = None,
        knots: ArrayLike | None = None,
        scale: float | None = None,
        rates: RateTable | None = None,
        rmap: Mapping[str, Any] | None = None,
        robust: bool | None = None,
    ) -> None:
        sample: Any = endog
        if not isinstance(endog, PartitionedSample):
            specials = {"strata": strata, "cluster": cluster, "offset": offset}
            options = row_options(locals())
            sides = {ANCILLARY: ancillary, CURE: cure}
            accepts = setup.accepting(self.accepts, dist)
            columns = None if isinstance(endog, Sample) else optional_columns(rates, rmap)
            sample = as_sample(
                endog, exog, accepts, specials, sides=sides, columns=columns, **options
            )
        require_events(sample)
        family = setup.with_scale(setup.chosen_family(dist, metric, df, knots, sample), scale)
        if rates is not None:
            if family.origin < 0:
                raise SurvformError(f"rates= needs a distribution of positive times, not {dist!r}.")
            sample, self.population = with_population(sample, rates), rates
        setup.check_terms(sample.design, family)
        setup.check_strata(sample)
        sample.sum(setup.check_times, family)
        self._set_up(sample, family)
        setup.warn_of_unit(sample.design, family)
        names = [name for names in self.layout.names for name in names]
        again = {"dist": family, "rates": rates, "robust": robust}
        super().__init__(self.rows, names=names, robust=robust, options=again)
        self.basis = self.layout.basis
        self.metric, self.knots = family.metric, getattr(family, "knots", None)
        kind, self.ratio_name = KINDS["line" if family.origin < 0 else self.metric]
        self.title = f"{family.name[0].upper()}{family.name[1:]} {kind} model"
        if rates is not None:
            self.title += " of the excess hazard"
            self.ratio_name = "excess hazard ratio" if self.metric == "ph" else "net time ratio"
        if self.robust:
            self._require_units()

    def _require_units(self) -> None:
        if self.grouped and self.n_clusters is None:
            raise SurvformError(
                "A robust variance (from robust=True or fractional weights) needs independent "
                "units, and the rows of a Grouped() table are not. Add cluster() if the table has "
                "many, such as hospitals; or use the model-based variance, with robust=False."
            )

    def _set_up(self, sample: Sample, family: Distribution) -> None:
        """Settle the columns. A pilot fit of full rank saves looking at all the rows for that."""
        self.rows = sample
        self.layout: Layout = sample.first(Layout.of(sample.design, family).centred_on)
        self._initial = pilot_estimate(sample, self.layout)
        if self._initial is not None:
            return
        moments = self.likelihood.moments()
        if moments is None or not moments.totals.all():
            raise SurvformError(
                f"{sample.design.response.label} has no follow-up time, or no event at a known "
                "time, so there is nothing to fit."
            )
        self._moments: Moments = moments
        design = setup.estimable(sample.design, self.layout, moments)
        if design is not sample.design:
            del self.likelihood
            self._set_up(replace(sample, design=design), family)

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
        dist: DistName | Distribution = "weibull",
        metric: Metric | None = None,
        ancillary: str | None = None,
        cure: str | None = None,
        df: float | None = None,
        knots: ArrayLike | None = None,
        scale: float | None = None,
        rates: RateTable | None = None,
        rmap: Mapping[str, Any] | None = None,
        robust: bool | None = None,
    ) -> Self:
        """Set up a parametric survival model; `.fit()` gives the results.

        Parameters
        ----------
        formula : str
            Any `Surv()` response or `Grouped()`. `strata()` gives each stratum its own scale.
        data : DataFrame or Dask DataFrame
        weights : str or array, optional
            Case weights. Whole numbers count as repeated rows; others make the variance robust.
        id, survey
            As in `coxph`.
        subset : str or boolean array, optional
            The rows to use, such as "age >= 50".
        missing : {"drop", "raise"}
            Whether a row with a missing value is left out, or is an error.
        timefix : bool
            Treat times that differ only by rounding as tied.
        dist : str or Distribution
            "exponential", "weibull", "lognormal", "loglogistic", "gamma", "gengamma", "gompertz",
            "spline" (Royston and Parmar's model), or a `Distribution` of your own. "gaussian",
            "logistic", "extreme" and "t" are linear models for the time itself, of either sign.
        metric : {"aft", "ph"}, optional
            Whether coefficients are logs of time ratios or of hazard ratios. The exponential and
            Weibull models have both, and default to "aft"; Gompertz and spline models are "ph".
        ancillary : str, optional
            A right-hand side for the scale or shape, such as "C(sex)".
        cure : str, optional
            A right-hand side for the logit of the share who never have the event; "1" for one share.
        df : int, optional
            The spline's degrees of freedom, by default 3; 1 is the Weibull model. Or those of
            the t distribution, by default 4.
        knots : list of times, optional
            In place of `df`: all the spline's knots, the two at its boundaries included.
        scale : float, optional
            Fix the scale, which is otherwise estimated. A Weibull scale of 0.5 is Rayleigh's model.
        rates, rmap : optional
            As in `smr`. The model is then one for the excess over the population's hazard, and
            its predictions, its cure fraction too, are net.
        robust : bool, optional
            The sandwich variance. By default it is used with `cluster()`, and with weights that
            are not whole numbers.

        Returns
        -------
        SurvReg

        References
        ----------
        Kalbfleisch, J. D. and Prentice, R. L. (2002). The Statistical Analysis of Failure Time
        Data, second edition. Wiley.

        Royston, P. and Parmar, M. K. B. (2002). Flexible parametric proportional-hazards and
        proportional-odds models for censored survival data, with application to prognostic
        modelling and estimation of treatment effects. Statistics in Medicine 21, 2175-2197.

        Examples
        --------
        >>> import survform as sf
        >>> melanoma = sf.datasets.load("melanoma")
        >>> fit = sf.survreg("Surv(days, dc != 2) ~ C(sex)", melanoma, dist="lognormal").fit()
        >>> list(fit.params.index)
        ['Intercept', 'C(sex)[T.2]', 'log(scale)']
        """
        sample = prepare(
            formula,
            data,
            setup.accepting(cls.accepts, dist),
            sides={ANCILLARY: ancillary, CURE: cure},
            columns=optional_columns(rates, rmap, data),
            **row_options(locals()),
        )
        family: dict[str, Any] = {"metric": metric, "df": df, "knots": knots, "scale": scale}
        return cls(sample, dist=dist, rates=rates, robust=robust, **family)

    @property
    def grouped(self) -> bool:
        return self.design.response.kind == "grouped"

    @cached_property
    def likelihood(self) -> Likelihood | PartitionedLikelihood:
        sample: Any = self.sample
        if isinstance(sample, PartitionedSample):
            return PartitionedLikelihood(self.layout, sample)
        return Likelihood.of(sample, self.layout)

    @property
    def local_likelihood(self) -> Likelihood:
        """The likelihood, for what it gives row by row."""
        likelihood = self.likelihood
        if isinstance(likelihood, PartitionedLikelihood):
            likelihood.sample.in_memory(called_function())
        return likelihood

    def evaluate(self, z: FloatArray) -> Evaluation:
        return self.likelihood.evaluate(z)

    def score_rows(self, z: FloatArray) -> FloatArray:
        return self.local_likelihood.score_rows(z)

    def scores(self, z: FloatArray) -> Influence:
        self._require_units()
        return self.likelihood.scores(z)

    def loglikeobs(self, params: Numbers) -> FloatArray:
        """Each row's (or episode's) weighted log-likelihood, of shape (n,)."""
        return self.local_likelihood.loglike_rows(self.coordinates(params))

    def starting_values(self) -> FloatArray:
        if self._initial is None:
            self._initial = starting_values(self.likelihood, self._moments)
        return self._initial

    @property
    def plain(self) -> bool:
        return not boundaries.may_run_away(self.layout) and super().plain

    def maximize(self, start: FloatArray, maxiter: int) -> Optimum:
        optimum = super().maximize(start, maxiter)
        for _ in range(5):
            if boundaries.still_undecided(optimum, self.layout):
                optimum = super().maximize(optimum.params, maxiter)
        if not maxiter:
            return optimum
        value = optimum.value  # from before the last step, which may still show in the variance
        if optimum.converged and newton_step(*value[1:]) @ value.score > 1e-20 * abs(value.loglike):
            optimum = replace(optimum, value=self.penalized(optimum.params))
        return boundaries.judged(optimum, self.layout)

    def constrained(
        self, fixed: Sequence[int] | IntArray, values: Any, near: FloatArray
    ) -> Optimum:
        """Without some terms the other estimates may be far off, or out of range: then start anew."""
        search, ends = super().constrained, []
        if np.any(values):  # a profile, which finds its own starts
            return search(fixed, values, near)
        with suppress(OutOfRange):
            ends.append(search(fixed, values, near))
            if ends[0].converged and not ends[0].infinite.any():
                return ends[0]
        moments = self.likelihood.moments()
        assert moments is not None
        for start in plain_starts(self.likelihood, moments):
            with suppress(OutOfRange):
                ends.append(search(fixed, values, start))
        if not ends:
            raise OutOfRange("The log-likelihood is not finite without the terms that are tested.")
        return max(ends, key=lambda end: end.value.loglike + 1e-6 * end.converged)

    def problems(self, optimum: Optimum) -> list[str]:
        layout = self.layout
        problems, rest = boundaries.boundary_problems(optimum, layout)
        if rest.any() or not problems:
            problems += super().problems(replace(optimum, infinite=rest))
        if isinstance(layout.base, Spline) and self.sample.sum(
            boundaries.count_falling, layout, self.basis @ optimum.params
        ):
            problems.append(
                "The fitted spline has a negative hazard at some times, so its survival rises "
                "there. Lower df, or move the knots to where there are events."
            )
        return (excess_problems(self.sample, optimum) if self.population else []) + problems

    @property
    def terms(self) -> dict[str, list[int]]:
        """The formula's terms, and then those of `ancillary` and `cure` for each parameter."""
        terms, layout = super().terms, self.layout
        for name, side in zip(layout.family.parameters, layout.sides[1:], strict=True):
            if coding := self.design.codings.get(side):
                for term, columns in coding.terms.items():
                    names = [f"{name}:{coding.names[j]}" for j in columns]
                    # A spline's shape has several parameters, which make one term.
                    title = "gamma" if isinstance(layout.base, Spline) and side != CURE else name
                    terms.setdefault(f"{title}:{term}", []).extend(map(self.names.index, names))
        return terms

    @property
    def ratio_params(self) -> list[int]:
        return [k for k in self.tested if k < self.layout.slices[0].stop]

    def nests(self, smaller: LikelihoodModel) -> bool:
        return isinstance(smaller, SurvReg) and nests(self, smaller)

    @property
    def label(self) -> str:
        """What tells this model from others of the same response."""
        design, family = self.design, self.layout.base
        name = family.name + " (ph)" * (
            self.metric == "ph" and not isinstance(family, Spline | Gompertz)
        )
        sides = [
            f"{key}: {design.sides[key].text}" for key in (ANCILLARY, CURE) if key in design.sides
        ]
        return "; ".join([f"{name}: {design.side.text}", *sides])

    def facts(self) -> dict[str, str]:
        design = self.design
        facts = {"Strata": "" if design.strata is None else str(len(design.strata))}
        if CURE in design.sides:
            facts["Cure"] = "mixture"
        return facts


survreg = as_function(SurvReg.from_formula, "survreg")
