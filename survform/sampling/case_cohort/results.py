"""The results of a case-cohort fit."""

from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal, get_args

import numpy as np
import pandas as pd

from survform.core.arrays import FloatArray, sum_by
from survform.core.errors import check_option
from survform.core.linalg import inverse
from survform.core.saving import saved
from survform.cox.absolute_risk import AbsoluteRiskResults
from survform.cox.diagnostics.refusals import WithoutCoxChecks
from survform.cox.diagnostics.residual_process import schoenfeld
from survform.inference.variance import Variance
from survform.prediction.baseline import Dependence, membership
from survform.prediction.population import Population
from survform.sampling.case_cohort.pseudo_likelihood import ALL_CASES, was_drawn

if TYPE_CHECKING:
    from survform.sampling.case_cohort.model import CaseCohort

Kind = Literal["martingale", "score", "schoenfeld", "dfbeta", "dfbetas"]


@saved
class CaseCohortResults(WithoutCoxChecks, AbsoluteRiskResults):
    """A fitted case-cohort model: Wald tests, and absolute risks that allow for the sampling.

    Examples
    --------
    >>> import survform as sf
    >>> melanoma = sf.datasets.load("melanoma").eval("drawn = index % 3 == 0")
    >>> fit = sf.cch("Surv(days, dc == 1) ~ ulc", melanoma, subcohort="drawn", cohort_size=205).fit()
    >>> fit.predict({"ulc": [1, 2]}, which="survival", times=1826).round(1).tolist()
    [0.5, 0.9]
    """

    model: "CaseCohort"
    _kind = "a case-cohort fit"
    _not_a_cohort = "a case-cohort sample has too many cases"

    @property
    def cov_type(self) -> str:
        """The kind of variance: "robust" for Barlow's method, and else "two-phase"."""
        return "robust" if self.model.method == "barlow" else "two-phase"

    @property
    def normalized_cov_params(self) -> pd.DataFrame:
        """The covariance of the estimates: the inverse information alone would be too small."""
        return self.cov_params()

    def residuals(self, kind: Kind = "martingale") -> Any:
        """The residuals of the pseudo-likelihood, with its weights.

        Parameters
        ----------
        kind : {"martingale", "score", "schoenfeld", "dfbeta", "dfbetas"}

        Returns
        -------
        Series or DataFrame
            With the labels of the sample's rows; Schoenfeld residuals by event time.

        Examples
        --------
        >>> import survform as sf
        >>> melanoma = sf.datasets.load("melanoma").eval("drawn = index % 3 == 0")
        >>> model = sf.cch("Surv(days, dc == 1) ~ ulc", melanoma, subcohort="drawn", cohort_size=205)
        >>> model.fit().residuals("schoenfeld").shape
        (57, 1)
        """
        check_option("kind", kind, get_args(Kind))
        model, sample = self.model, self.model.sample
        state, pieces = model.pseudo_likelihood.base.at(self.record.z), model.pseudo_likelihood.rows
        if kind == "martingale":
            values = sample.times.events - sum_by(pieces, state.expected(), len(sample))
            return sample.by_input_row(values).rename(kind)
        if kind == "schoenfeld":
            events, _, values = schoenfeld(state)
            time = pd.Index(sample.times.exit[pieces[events]], name="time")
            return pd.DataFrame(values, time, model.names)
        values = model.score_rows(self.record.z)
        if kind != "score":
            values = values @ inverse(self.record.information)
        scale = self.bse.to_numpy() if kind == "dfbetas" else 1
        return sample.by_input_row(values / scale, model.names)

    def _row_influences(self) -> FloatArray:
        groups = self._baseline.grouped(self.nobs)
        return self.model.weighted_likelihood.influence(self.record.z, membership(groups))

    @cached_property
    def _dependence(self) -> Dependence:
        """The whole cohort's steps are independent; drawing the subcohort joins them."""
        cov, p = (
            self.model.pseudo_likelihood.second_phase.covariance(self._row_influences()),
            len(self.record.z),
        )
        cov[:p, :p] = self.record.cov
        return Dependence(self._baseline.variance, self._baseline.grouped(self.nobs), cov)

    def _population(self) -> Population:
        """Each person's first row, and the number of the cohort's people that it stands for."""
        if self.model.data_removed:
            return super()._population()
        model, sample = self.model, self.model.sample
        weights = np.where(
            was_drawn(sample, model.method),
            model.pseudo_likelihood.draw.weight[sample.extras["stratum"]],
            model.method in ALL_CASES,
        )
        order = np.argsort(sample.times.exit, kind="stable")
        first = order[np.unique(sample.extras["person"][order], return_index=True)[1]]
        return Population(sample.data().iloc[sample.input_row[first]], weights[first], first)

    def _sampling(
        self, population: Population, influence: FloatArray
    ) -> tuple[FloatArray, FloatArray | None]:
        """The cohort is a sample of the population, and the subcohort one of the cohort."""
        if population.rows_in_fit is None:
            return super()._sampling(population, influence)
        sample, size = self.model.sample, influence.shape[1]
        cohort = Variance(counts=np.maximum(population.weights, 1)).covariance(influence)
        own = population.by_row(influence, len(sample))
        own *= was_drawn(sample, self.model.method)[:, None]
        cov = self.model.pseudo_likelihood.second_phase.covariance(
            np.hstack([own, self._row_influences()])
        )
        return cohort + cov[:size, :size], cov[size:, :size]
