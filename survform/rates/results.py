"""What the fits of the Poisson and the discrete model share: tests of fit."""

from typing import Any

from survform.core.display import ChiSquareTest
from survform.core.errors import check_option, warn
from survform.prediction.results import PredictingResults

TESTS_OF_FIT = {"deviance": "Deviance", "pearson": "Pearson's test of fit"}


class CellResults(PredictingResults):
    """A fit whose likelihood is a sum over cells."""

    model: Any

    def _test_of_fit(
        self, method: str, statistic: float, cells: float, sparse: float
    ) -> ChiSquareTest:
        if sparse > 0.2 * cells:
            warn(
                f"{sparse:,.0f} of the {cells:,.0f} cells expect less than one event, so the statistic does "
                "not follow chi-square. Use fewer bands or levels, or compare models with anova()."
            )
        return ChiSquareTest(float(statistic), int(cells) - self.df_modelwc, TESTS_OF_FIT[method])

    def _check_test_of_fit(self, method: str) -> None:
        check_option("method", method, TESTS_OF_FIT)
        self.record.require_likelihood("goodness_of_fit()")
