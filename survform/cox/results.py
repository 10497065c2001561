"""The results of a Cox model."""

from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property
from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike

from survform.core.errors import SurvformError
from survform.core.saving import saved
from survform.cox.absolute_risk import AbsoluteRiskResults
from survform.cox.baselines import logistic, product_at_zero, product_limit
from survform.cox.diagnostics.calibration import Calibration, calibration
from survform.cox.diagnostics.checks import RiskSetChecks
from survform.cox.diagnostics.cumulative_residuals import assess
from survform.cox.diagnostics.cumulative_residuals_results import Assessment
from survform.cox.likelihood import RiskSetSums
from survform.cox.residuals import Kind, residuals
from survform.formula.arguments import Seed
from survform.prediction.baseline import Baseline

if TYPE_CHECKING:
    from survform.cox.model import CoxPH


@saved
class CoxPHResults(RiskSetChecks, AbsoluteRiskResults):
    """A fitted Cox model.

    Examples
    --------
    >>> import survform as sf
    >>> fit = sf.coxph("Surv(days, dc != 2) ~ C(sex)", sf.datasets.load("melanoma")).fit()
    >>> fit.nobs, fit.n_events
    (205, 71)
    """

    model: "CoxPH"

    @property
    def _bic_size(self) -> float:
        return self.n_events

    @cached_property
    def _product_limit(self) -> Baseline:
        return product_limit(self._baseline, self._sums("kalbfleisch-prentice"))

    def _other_baseline(self, method: str) -> Baseline:
        if method == "kalbfleisch-prentice":
            return self._product_limit
        if method == "logistic" and self.model.ties != "discrete":
            raise SurvformError(
                'method="logistic" takes the coefficients as log odds ratios. Fit with ties="discrete".'
            )
        estimator = logistic if method == "logistic" else product_at_zero
        return estimator(self._baseline, self._sums(method), self.record.z)

    def _sums(self, method: str) -> RiskSetSums:
        what = f'method="{method}"'
        if any(self.model.design.continuous):
            raise SurvformError(f"{what} is not available with tt() or since(). Use the default.")
        self.model.sample.in_memory(what)
        return self.model.likelihood.at(self.record.z)

    def _keep(self) -> None:
        super()._keep()
        with suppress(SurvformError):
            _ = self._product_limit

    def residuals(self, kind: Kind = "martingale", *, weighted: bool | None = None) -> Any:
        """Compute residuals for the rows in use, with the input's labels and in its order.

        Parameters
        ----------
        kind : str
            "martingale", "deviance" or "cox-snell": a Series. "score", "dfbeta" or "dfbetas": a
            column for each coefficient. "schoenfeld" or "scaled-schoenfeld": the same columns and
            a row for each event, indexed by its time, in order of stratum and time.
        weighted : bool, optional
            Multiply by the case weights. By default, as in R, only dfbeta and dfbetas are.

        Returns
        -------
        Series or DataFrame
            As `kind` describes.

        References
        ----------
        Therneau, T. M., Grambsch, P. M. and Fleming, T. R. (1990). Martingale-based residuals for
        survival models. Biometrika 77, 147-160.

        Schoenfeld, D. (1982). Partial residuals for the proportional hazards regression model.
        Biometrika 69, 239-241.

        Examples
        --------
        >>> import survform as sf
        >>> fit = sf.coxph("Surv(days, dc != 2) ~ sex + age", sf.datasets.load("melanoma")).fit()
        >>> fit.residuals("deviance").shape, fit.residuals("schoenfeld").shape
        ((205,), (71, 2))
        """
        return residuals(self.record, kind, weighted)

    def assess(
        self, form: str | Sequence[str] | None = None, *, nsim: int = 1000, seed: Seed = None
    ) -> Assessment:
        """Test functional forms and proportional hazards by cumulative residuals: SAS's ASSESS.

        Parameters
        ----------
        form : str or list, optional
            The columns whose form to check, and "linear predictor" for the link. By default, all
            that the model takes as numbers and that have more than two values.
        nsim : int
            The number of simulated paths.
        seed : int or numpy Generator, optional
            Give one to make the random draws repeatable.

        Returns
        -------
        Assessment
            With `table` and `plot()`.

        Notes
        -----
        A path with more than 5,000 points is simulated at 5,000 of them, and its P value compares
        the observed and simulated peaks there. `statistic` is always the peak of the whole path.

        References
        ----------
        Lin, D. Y., Wei, L. J. and Ying, Z. (1993). Checking the Cox model with cumulative sums of
        martingale-based residuals. Biometrika 80, 557-572.

        Examples
        --------
        >>> import survform as sf
        >>> fit = sf.coxph("Surv(days, dc != 2) ~ thick", sf.datasets.load("melanoma")).fit()
        >>> fit.assess(seed=1).table["pvalue"].lt(0.05).tolist()[0]
        True
        """
        return assess(self.record, form, nsim, seed)

    def calibration(
        self, groups: int | ArrayLike = 4, *, start_time: float | None = None, alpha: float = 0.05
    ) -> Calibration:
        """Compare Kaplan-Meier curves with the model's, in groups of prognostic score.

        Parameters
        ----------
        groups : int or list
            The number of groups of about equal size, or the scores at which to cut. The score is
            the linear predictor less its mean.
        start_time : float, optional
            Compare survival conditional on reaching this time, as delayed entry may require.
        alpha : float
            The confidence intervals have the level 1 - alpha.

        Returns
        -------
        Calibration
            With `table`, `summary_frame(times)` and `plot()`.

        Examples
        --------
        >>> import survform as sf
        >>> fit = sf.coxph("Surv(days, dc != 2) ~ age + thick", sf.datasets.load("melanoma")).fit()
        >>> fit.calibration([-0.5, 0, 0.5]).table["group"].tolist()
        [1, 2, 3, 4]
        """
        if (starts := self._starts(start_time, 1)) is not None:
            start_time = float(self._hazard(False).starts(starts)[0])
        return calibration(self.record, groups, start_time, alpha)
