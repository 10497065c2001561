"""The results of conditional logistic regression."""

from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal, NoReturn, get_args

import numpy as np
import pandas as pd

from survform.core.arrays import FloatArray, sum_by
from survform.core.errors import SurvformError, check_option, warn
from survform.core.linalg import inverse, row_variances
from survform.core.saving import saved
from survform.cox.absolute_risk import AbsoluteRiskResults
from survform.cox.ties.discrete import DiscreteTies
from survform.cox.ties.rules import Product
from survform.formula.evaluation.design import Design
from survform.formula.input.source import Source
from survform.inference.penalties.firth import FirthResults
from survform.inference.prediction import Prediction, checked_times
from survform.inference.residuals import INFLUENCE, influence, is_weighted, with_weights
from survform.prediction.baseline import Baseline
from survform.prediction.paths import rounded_up
from survform.prediction.results import Query
from survform.sampling.cohort import one_each
from survform.sampling.nested.sampled_sets import SampledSets

if TYPE_CHECKING:
    from survform.sampling.matched.model import ConditionalLogit

Kind = Literal["martingale", "score", "dfbeta", "dfbetas"]


@saved
class ConditionalLogitResults(AbsoluteRiskResults):
    """A fitted conditional logistic model. With `at_risk=` it predicts as a Cox fit does.

    Examples
    --------
    >>> import survform as sf
    >>> melanoma = sf.datasets.load("melanoma")
    >>> sets = sf.sample_ncc("Surv(days, dc == 1) ~ 1", melanoma, controls="all")
    >>> fit = sf.clogit("case ~ ulc + strata(set)", sets, at_risk="at_risk").fit()
    >>> fit.predict({"ulc": [1, 2]}, which="survival", times=1826).round(1).tolist()
    [0.6, 0.9]
    """

    model: "ConditionalLogit"

    @property
    def _bic_size(self) -> float:
        return self.n_events

    @property
    def set_counts(self) -> pd.Series:
        """The number of sets that are `informative`, `concordant`, `no_case` and `no_control`.

        The members of a concordant set have the same covariates.
        """
        return pd.Series(self._set_counts, name="sets")

    @cached_property
    def _set_counts(self) -> dict[str, int]:
        sample, sets = self.model.sample, self.model.sets
        cases, controls = self._members
        one = one_each(sets.codes, np.arange(len(sample)))
        differs = (sample.exog != sample.exog[one[sets.codes]]).any(axis=1)
        varied = sum_by(sets.codes, differs, len(sets)) > 0
        # The approximations read an order into a set of cases alone.
        silent = (controls == 0) & ((self.model.ties == "discrete") | ~varied)
        kind = np.select([cases == 0, silent, ~varied], [2, 3, 1])
        names = ("informative", "concordant", "no_case", "no_control")
        return dict(zip(names, np.bincount(kind, minlength=4).tolist(), strict=True))

    @property
    def _members(self) -> tuple[FloatArray, FloatArray]:
        """The numbers of cases and of controls in each set."""
        sets, likelihood = self.model.sets, self.model.likelihood
        cases = sum_by(sets.codes, likelihood.observed, len(sets))
        controls = likelihood.weighted((~likelihood.sets.event).astype(float))
        return cases, sum_by(sets.codes, controls, len(sets))

    def _facts(self) -> dict[str, str]:
        counts, model = self._set_counts, self.model
        facts = super()._facts() | {"Strata": "", "Events": "", "Cases": str(self.n_events)}
        if self.cov_type == "robust":
            facts["Variance"] = "robust, by set"
        return facts | {
            "Ties": "Exact conditional" if model.ties == "discrete" else model.ties.capitalize(),
            "Informative sets": str(counts["informative"]),
            "Uninformative sets": str(sum(counts.values()) - counts["informative"]),
        }

    def residuals(self, kind: Kind = "martingale", *, weighted: bool | None = None) -> Any:
        """Compute a residual for each row. For the influence of whole sets, see `influence`.

        Parameters
        ----------
        kind : {"martingale", "score", "dfbeta", "dfbetas"}
            "martingale" is the response less the chance of being a case, given the set's number
            of cases.
        weighted : bool, optional
            Multiply by the weights; by default only "dfbeta" and "dfbetas" are.

        Returns
        -------
        Series or DataFrame
            All but "martingale" have a column for each parameter.

        Examples
        --------
        >>> import survform as sf
        >>> fit = sf.ConditionalLogit([1, 0] * 3, [1, 0, 1, 0, 0, 1], strata=[0, 0, 1, 1, 2, 2]).fit()
        >>> fit.residuals().round(2).tolist()
        [0.33, -0.33, 0.33, -0.33, 0.67, -0.67]
        """
        check_option("kind", kind, get_args(Kind))
        weighted, sample = is_weighted(kind, weighted), self.model.sample
        if kind in INFLUENCE:
            return influence(self.record, kind, weighted)
        values = sample.by_input_row(self._surprise() / sample.row_weights)
        return with_weights(sample, values.rename(kind), weighted)

    def _surprise(self) -> FloatArray:
        """Each row's weighted cases, less those expected."""
        whole, size = self.model.objective, len(self.model.sample)
        factors: Any = whole.factors if isinstance(whole, Product) else [(whole, slice(None))]
        values = np.zeros(size)
        for factor, rows in factors:
            if isinstance(factor, DiscreteTies):
                values[rows] = factor.residuals(self.record.z)
            else:
                expected = factor.base.weighted(factor.base.at(self.record.z).expected())
                values[rows] = factor.base.observed - expected
        return values

    def influence(self) -> pd.DataFrame:
        """Measure how much each matched set moves the estimates.

        Returns
        -------
        DataFrame
            The strata's columns, `cases, controls, distance`, and a `dfbeta_` column for each
            parameter. That is about the estimate less the one without the set, and `distance` is
            its squared length in standard errors.

        Examples
        --------
        >>> import survform as sf
        >>> fit = sf.ConditionalLogit([1, 0] * 3, [1, 0, 1, 0, 0, 1], strata=[0, 0, 1, 1, 2, 2]).fit()
        >>> fit.influence()["dfbeta_x1"].round(2).tolist()
        [0.5, 0.5, -1.0]
        """
        model, sets, cov = self.model, self.model.sets, inverse(self.record.information)
        scores = sum_by(sets.codes, model.score_rows(self.record.z), len(sets))
        cases, controls = (k if (k % 1).any() else k.astype(int) for k in self._members)
        table = {"cases": cases, "controls": controls, "distance": row_variances(scores, cov)}
        table |= {f"dfbeta_{n}": v for n, v in zip(model.names, (scores @ cov).T, strict=True)}
        return sets.attach(np.arange(len(sets)), table)

    @cached_property
    def _absolute(self) -> tuple[Baseline, Design]:
        model = self.model
        sampled, (likelihood, means) = SampledSets.of(model.sample), model.centred
        return sampled.baseline(
            likelihood.at(self.record.z), means, self.record.z, model.end_of_study
        ), sampled.design

    @property
    def _baseline(self) -> Baseline:  # type: ignore[override]
        return self._absolute[0]

    @property
    def _risk_design(self) -> Design:
        return self._absolute[1]

    @property
    def _dependence(self) -> None:  # type: ignore[override]
        """Each step comes from a set of its own."""

    def _answer(self, query: Query) -> Prediction:
        if query.which in ("survival", "cumhaz") and query.times is not None:
            last = self._baseline.ends.max()
            latest = checked_times(query.times, 1)[0].max()
            if self.model.end_of_study is None and latest > rounded_up(last):
                warn(
                    f"Predictions past the last case, at time {last:g}, are NaN: the sets do not "
                    "say how long the cohort was followed. Give that time as clogit(..., end=)."
                )
        return super()._answer(query)

    def _new_rows(self, newdata: Any, every_stratum: bool = False) -> Any:
        """With an explanation of a missing column `pool`."""
        pools, rows = self._risk_design.strata, super()._new_rows(newdata)
        lacking = pools is not None and "pool" in pools and "pool" not in Source(rows)
        if lacking and pools is not None and not every_stratum:
            raise SurvformError(
                "Each matching group has its own baseline, but no columns of the sets form those "
                f"groups. Give the new data a column pool, such as {pools['pool'].iloc[0]!r}; or "
                "add the matching columns to the sets, and name them in clogit(..., pool=)."
            )
        return rows

    def _population(self) -> NoReturn:
        raise SurvformError(
            "standardize() needs data=, the subjects to average over: cases and their controls "
            "are not a sample of the cohort."
        )

    def _keep(self) -> None:
        super()._keep()
        _ = self._set_counts


@saved
class FirthConditionalLogitResults(FirthResults, ConditionalLogitResults):
    """A conditional logistic model fitted with Firth's penalty."""
