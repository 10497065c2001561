"""`aareg`: hazards that are a baseline plus the effects of the covariates."""

from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from survform.additive.results import AdditiveHazardsResults
from survform.core.arrays import FloatArray, weighted_gram
from survform.core.errors import SurvformError
from survform.core.linalg import independent_columns, inverse
from survform.core.newton import Evaluation
from survform.core.risksets import EventTimes, RiskSets
from survform.core.saving import saved
from survform.curves.runs import quotient
from survform.formula.arguments import Data, Missing, PerRow, RowWeights, row_options
from survform.formula.call import as_function
from survform.formula.evaluation.design import Accepts
from survform.formula.input.weights import Survey
from survform.formula.prepare import prepare
from survform.formula.sample.matrices import leave_out
from survform.formula.sample.sample import Sample, require_events
from survform.inference.model import LikelihoodModel


class _Sums(NamedTuple):
    """What Lin and Ying's equations need, over the intervals between all entries and exits."""

    sets: RiskSets
    x: FloatArray  # centred
    width: FloatArray
    hazard: FloatArray  # Nelson and Aalen's steps
    mean: FloatArray  # of x, among those at risk
    surprise: FloatArray  # each event's x less that mean; 0 for other rows
    squares: FloatArray  # the integral of x x'
    information: FloatArray  # the integral of (x - mean)(x - mean)'

    @classmethod
    def of(cls, sample: Sample) -> "_Sums":
        times, weights, x = sample.times, sample.row_weights, sample.exog - sample.exog.mean(axis=0)
        grid = EventTimes.of(np.append(times.start, times.exit), None)
        sets, width = sample.risk_sets(grid), np.diff(grid.time, prepend=grid.time[0])
        total, sums = sets.totals(weights, x)
        mean, hazard = quotient(sums, total[:, None]), quotient(sets.dying(weights), total)
        surprise = (x - mean[sets.stop - 1]) * times.event[:, None]
        squares = weighted_gram(x, weights * (times.exit - times.start))
        information = squares - weighted_gram(mean, width * total)
        return cls(sets, x, width, hazard, mean, surprise, squares, information)


@saved
class AdditiveHazards(LikelihoodModel):
    """The additive hazards model. `aareg` makes it.

    Its parameters are Lin and Ying's constant effects, which solve linear equations.

    Examples
    --------
    >>> import survform as sf
    >>> sf.aareg("Surv(days, dc != 2) ~ sex + age", sf.datasets.load("melanoma")).exog_names
    ['sex', 'age']
    """

    accepts = Accepts("aareg", specials=("cluster", "after", "tcut"), intercept="implied")
    results_class = AdditiveHazardsResults
    title = "Additive hazards model: constant effects"
    ratio_name = None
    not_a_likelihood = "additive hazards are fitted by least squares. Use Wald tests."
    caches = ("_sums",)

    def __init__(self, sample: Sample, robust: bool | None = None, nmin: int | None = None) -> None:
        if nmin is not None and not (isinstance(nmin, int | np.integer) and nmin >= 0):
            raise SurvformError(f"nmin={nmin!r} must be a whole number, 0 or more.")
        require_events(sample)
        sums = _Sums.of(sample)
        keep = independent_columns(sums.information, np.diag(sums.squares))
        keep &= np.ptp(sample.exog, axis=0) > 0
        why = "they are collinear with earlier columns, or constant within risk sets"
        super().__init__(
            leave_out(sample, keep, why), robust=robust, options={"robust": robust, "nmin": nmin}
        )
        self.nmin = 3 * len(self.names) if nmin is None else nmin
        if keep.all():
            self._sums = sums

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Data,
        *,
        id: PerRow | None = None,
        weights: RowWeights | None = None,
        survey: Survey | None = None,
        subset: PerRow | None = None,
        missing: Missing = "drop",
        timefix: bool = True,
        robust: bool | None = None,
        nmin: int | None = None,
    ) -> Self:
        """Set up an additive hazards model; `.fit()` gives the results.

        Each covariate adds to the hazard. The results' `cumulative` and `plot` give Aalen's
        effects, which change freely with time, and their `params` Lin and Ying's constant ones.

        Parameters
        ----------
        formula : str
            Such as "Surv(entry, exit, event) ~ sex + age". `cluster()`, `after()` and `tcut()`
            may be used.
        data, id, weights, survey, subset, missing, timefix, robust
            As in `coxph`.
        nmin : int, optional
            The fewest at risk at which Aalen's effects are estimated. As in R, the default is three
            for each column.

        Returns
        -------
        AdditiveHazards

        References
        ----------
        Aalen, O. O. (1989). A linear regression model for the analysis of life times. Statistics
        in Medicine 8, 907-925.

        Lin, D. Y. and Ying, Z. (1994). Semiparametric analysis of the additive risk model.
        Biometrika 81, 61-71.

        Examples
        --------
        >>> import survform as sf
        >>> fit = sf.aareg("Surv(days / 365.25, dc != 2) ~ C(sex)", sf.datasets.load("melanoma")).fit()
        >>> fit.cumulative(5)[["term", "coef", "se"]].round(2)
                  term  coef    se
        0    Intercept  0.23  0.05
        1  C(sex)[T.2]  0.21  0.10
        """
        return cls(prepare(formula, data, cls.accepts, **row_options(locals())), robust, nmin)

    @cached_property
    def _sums(self) -> _Sums:
        return _Sums.of(self.sample)

    def evaluate(self, z: FloatArray) -> Evaluation:
        total, information = self.sample.row_weights @ self._sums.surprise, self._sums.information
        return Evaluation(
            float(total @ z - z @ information @ z / 2), total - information @ z, information
        )

    def starting_values(self) -> FloatArray:
        return inverse(self._sums.information) @ (self.sample.row_weights @ self._sums.surprise)

    def score_rows(self, z: FloatArray) -> FloatArray:
        """The integral of (x - mean) (dN - baseline - x'z dt)."""
        sets, x, width, hazard, mean, surprise = self._sums[:6]

        def integral(steps: FloatArray) -> FloatArray:
            return x * sets.accumulate(steps)[:, None] - sets.accumulate(mean * steps[:, None])

        expected = integral(hazard - mean @ z * width) + (x @ z)[:, None] * integral(width)
        return (surprise - expected) * self.sample.row_weights[:, None]

    def covariance(self, z: FloatArray, information: FloatArray) -> FloatArray:
        if self.robust:
            return super().covariance(z, information)
        bread = inverse(information)
        return bread @ weighted_gram(self._sums.surprise, self.sample.row_weights) @ bread


aareg = as_function(AdditiveHazards.from_formula, "aareg")
