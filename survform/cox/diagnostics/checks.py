"""The checks that Cox's model shares with frailty and Fine-Gray models."""

from typing import TYPE_CHECKING, Any

from survform.cox.diagnostics.concordance import own_concordance
from survform.cox.diagnostics.proportional_hazards import Transform, check_ph
from survform.cox.diagnostics.proportional_hazards_results import PHCheck
from survform.cox.likelihood import RiskSetSums
from survform.formula.sample.partitioned import keeping
from survform.formula.sample.sample import Sample
from survform.metrics.concordance import Concordance


class RiskSetChecks:
    """For results whose model has a partial likelihood."""

    if TYPE_CHECKING:

        @property
        def record(self) -> Any: ...

    def _with_effects(self) -> RiskSetSums | None:
        """The likelihood's sums with each row's estimated frailty, if there are frailties."""
        return None

    def check_ph(
        self, transform: Transform = "km", *, terms: bool = True, robust: bool | None = None
    ) -> PHCheck:
        """Test whether each term's effect changes with time: R's `cox.zph`.

        Parameters
        ----------
        transform : {"km", "rank", "identity", "log"} or function
            The scale of time in which a trend is sought.
        terms : bool
            False tests each coefficient, and not each term.
        robust : bool, optional
            Allow for clusters and sampling weights. R does not, and so a fit with a robust
            variance gets a warning unless this is given.

        Returns
        -------
        PHCheck
            With `table`, `effects()` and `plot()`.

        References
        ----------
        Grambsch, P. M. and Therneau, T. M. (1994). Proportional hazards tests and diagnostics based
        on weighted residuals. Biometrika 81, 515-526.

        Examples
        --------
        >>> import survform as sf
        >>> fit = sf.coxph("Surv(days, dc != 2) ~ sex + thick", sf.datasets.load("melanoma")).fit()
        >>> fit.check_ph().table["pvalue"].round(2).to_dict()
        {'sex': 0.49, 'thick': 0.09, 'GLOBAL': 0.21}
        """
        with keeping(self.record.model.rows):
            return check_ph(self.record, transform, terms, robust, self._with_effects())

    def _own_concordance(self, sample: Sample) -> Concordance:
        return own_concordance(self.record, self._with_effects())
