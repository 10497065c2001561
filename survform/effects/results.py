"""The effect measures of every regression: each is a thin call into this package."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from pandas.api.types import is_list_like

from survform.core.arrays import FloatArray
from survform.core.errors import SurvformError, called_function
from survform.core.labels import LabelMap, label_of
from survform.effects.attributable import fraction_table, log_risk_ratios
from survform.effects.comparisons import Comparisons
from survform.effects.dose_response import DoseResponse, dose_response
from survform.effects.evalues import evalues
from survform.effects.interaction import Interaction, interaction
from survform.effects.subgroups import subgroups
from survform.formula.arguments import Data
from survform.formula.sample.sample import Sample
from survform.inference.contrasts import forest_table
from survform.inference.pooling import Wald
from survform.inference.results import Results
from survform.plots.dose_response import dose_response as dose_response_plot
from survform.tables.table import Table

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class EffectResults(Results):
    """A fit whose coefficients give ratios between settings of its covariates.

    Examples
    --------
    >>> import survform as sf
    >>> fit = sf.poisson("Surv(days, dc != 2) ~ log(thick)", sf.datasets.load("melanoma")).fit()
    >>> list(fit.dose_response("thick").table)
    ['thick', 'ratio', 'lower', 'upper']
    """

    def _samples(self) -> list[Sample]:
        """The fitted rows, if they are still there."""
        return [] if self.model.rows is None else [self.model.rows]

    def _comparisons(self) -> Comparisons:
        model = self.model
        self._require_ratios(called_function())
        if model.design is None:
            raise SurvformError(f"{called_function()} needs a model that was made from a formula.")
        name = str(model.ratio_name)
        return Comparisons(model.design, self._wald, self._difference, name, self._samples())

    def dose_response(
        self,
        variable: str,
        ref: float | None = None,
        at: ArrayLike | Mapping[str, Any] | None = None,
        *,
        time: float | None = None,
        alpha: float = 0.05,
    ) -> DoseResponse:
        """Estimate the dose-response curve: the ratio at each value of a numeric variable.

        The variable may enter the model through any terms, such as a spline or an interaction.

        Parameters
        ----------
        variable : str
            A numeric column.
        ref : float, optional
            Where the ratio is 1; by default the median of the fitted rows, with their weights.
        at : list or dict, optional
            The variable's values; by default 100 from its 1st to its 99th percentile. A dict gives
            values by column, for the variable and for those that interact with it. Such a
            modifier is otherwise taken at each of its levels, or if continuous at its median.
        time : float, optional
            When, if the effect changes with time.
        alpha : float
            The confidence intervals have the level 1 - alpha.

        Returns
        -------
        DoseResponse
            With `table`, `tests()` and `plot()`.

        References
        ----------
        Desquilbet, L. and Mariotti, F. (2010). Dose-response analyses using restricted cubic spline
        functions in public health research. Statistics in Medicine 29, 1037-1057.

        Examples
        --------
        >>> import survform as sf
        >>> melanoma = sf.datasets.load("melanoma")
        >>> fit = sf.coxph("Surv(days, dc != 2) ~ rcs(thick, 3) + sex", melanoma).fit()
        >>> fit.dose_response("thick", ref=100, at=[100, 400]).table.round(2)
           thick  ratio  lower  upper
        0    100   1.00   1.00   1.00
        1    400   3.31   1.85   5.93
        """
        return dose_response(self._comparisons(), variable, ref, at, time, alpha)

    def plot_contrast(
        self,
        a: Mapping[str, Any],
        b: Mapping[str, Any],
        times: ArrayLike,
        *,
        alpha: float = 0.05,
        labels: LabelMap = None,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Draw the ratio of `contrast(a, b)` against time, with its pointwise confidence band.

        Parameters
        ----------
        a, b : dict
            One setting of the covariates each.
        times : list of float
            The times at which the ratio is computed.
        alpha : float
            The confidence intervals have the level 1 - alpha.
        labels : dict, optional
            The text under "time" names the axis.
        ax : Axes, optional
            The axes to draw on. By default a new figure is made.

        Returns
        -------
        Axes

        Examples
        --------
        >>> import survform as sf
        >>> stanford = sf.datasets.load("stanford").eval("wait = wait.where(trans == 1)")
        >>> fit = sf.coxph("Surv(days, cens) ~ after(wait) + since(wait)", stanford).fit()
        >>> fit.plot_contrast({"wait": 0}, {"wait": float("nan")}, range(1, 365)).get_ylabel()
        'Hazard ratio'
        """
        table = self.contrast(a, b, time=times, alpha=alpha)
        if table.index.name != "time":
            raise SurvformError(
                "plot_contrast() takes one setting in a and in b, and several times."
            )
        return dose_response_plot(
            table.iloc[:, :3].reset_index(),
            ref=np.nan,
            pvalues={},
            histogram=None,
            points=False,
            ylabel=str(self.model.ratio_name).capitalize(),
            labels={"time": label_of("time", labels, "Time")},
            ax=ax,
        )

    def interaction(
        self,
        a: str | Mapping[str, Any],
        b: str | Mapping[str, Any],
        *,
        method: Literal["delta", "mover"] = "delta",
        at: Mapping[str, Any] | None = None,
        time: float | None = None,
        alpha: float = 0.05,
    ) -> Interaction:
        """The joint ratios of two exposures, and their additive and multiplicative interaction.

        Parameters
        ----------
        a, b : str or dict
            A column with two values, of which the reference level, or else the lower, is the
            unexposed. For any other column give both: `{"age": [50, 70]}`.
        method : {"delta", "mover"}
            For the intervals of `reri` and `ap`. MOVER's follow their skewness. Those of `synergy`
            and `multiplicative` are always symmetric in the log.
        at : dict, optional
            A value for each other column that interacts with them.
        time : float, optional
            When, if the effects change with time.
        alpha : float
            The confidence intervals have the level 1 - alpha.

        Returns
        -------
        Interaction
            With `table`, `measures` and `plot()`.

        References
        ----------
        Hosmer, D. W. and Lemeshow, S. (1992). Confidence interval estimation of interaction.
        Epidemiology 3, 452-456.

        Zou, G. Y. (2008). On the estimation of additive interaction by use of the four-by-two table
        and beyond. American Journal of Epidemiology 168, 212-224.

        Examples
        --------
        >>> import survform as sf
        >>> melanoma = sf.datasets.load("melanoma")
        >>> fit = sf.coxph("Surv(days, dc != 2) ~ C(sex) * age", melanoma).fit()
        >>> fit.interaction("sex", {"age": [40, 60]}).table[["sex", "age"]].to_numpy().tolist()
        [[1, 40], [2, 40], [1, 60], [2, 60]]
        """
        return interaction(self._comparisons(), a, b, at, time, method, alpha)

    def subgroups(
        self,
        exposure: str,
        by: str | Sequence[str],
        *,
        data: Data | None = None,
        labels: LabelMap = None,
        alpha: float = 0.05,
    ) -> Table:
        """The exposure's ratio in each subgroup, from a separate fit, with P for interaction.

        That P value is Wald's joint test of the product terms, added to this fit with the
        subgroup's main effect. A subgroup with no events gets a warning and no ratio, and is left
        out of the test.

        Parameters
        ----------
        exposure : str
            A term of the model, or its column.
        by : list of str
            Columns or conditions, such as ["sex", "age > 65"]. They need not be in the model.
        data : DataFrame, optional
            The fitted data, if they have gained a column since, or if the fit was loaded from a
            file, which holds only the model's own columns.
        labels : dict, optional
            Words for columns, as in {"sex": "Sex"}, and for levels, as in {"sex=1": "Women"}.
        alpha : float
            The confidence intervals have the level 1 - alpha.

        Returns
        -------
        Table
            Its frame has `variable, level, n, events, ratio, lower, upper, pvalue,
            interaction_pvalue`, and `contrast` if the exposure has more than two levels.

        References
        ----------
        Wang, R., Lagakos, S. W., Ware, J. H., Hunter, D. J. and Drazen, J. M. (2007). Reporting of
        subgroup analyses in clinical trials. New England Journal of Medicine 357, 2189-2194.

        Examples
        --------
        >>> import survform as sf
        >>> fit = sf.coxph("Surv(days, dc != 2) ~ C(sex)", sf.datasets.load("melanoma")).fit()
        >>> fit.subgroups("sex", by=["ulc", "age > 65"]).frame["n"].tolist()
        [90, 115, 157, 48]
        """
        self._require_ratios("subgroups()")
        return subgroups(self, self._combined, exposure, by, data, labels, alpha)

    def _combined(self, refits: list[Any]) -> Any:
        """One result from a refit to each of this fit's data sets."""
        return refits[0]

    def evalues(self, *, rare: bool | None = None, alpha: float = 0.05) -> pd.DataFrame:
        """Compute each ratio's E-value, a measure of its robustness to unmeasured confounding.

        It is the weakest association, as a risk ratio, that a confounder must have with both the
        exposure and the outcome to explain the ratio away.

        Parameters
        ----------
        rare : bool, optional
            Whether less than about 15% of the population have the outcome by the end of follow-up.
            With False, a hazard, rate or odds ratio is first turned into an approximate risk ratio.
            The default is as True, with a warning if more than 15% of the subjects have the event.
        alpha : float
            The confidence intervals have the level 1 - alpha.

        Returns
        -------
        DataFrame
            `evalue`, and `limit`, which is the E-value of the confidence limit nearer to 1. That is
            1 if the confidence interval includes 1. The coefficients of a spline are not ratios,
            and have no rows.

        References
        ----------
        VanderWeele, T. J. and Ding, P. (2017). Sensitivity analysis in observational research:
        introducing the E-value. Annals of Internal Medicine 167, 268-274.

        Examples
        --------
        >>> import survform as sf
        >>> fit = sf.coxph("Surv(days, dc != 2) ~ C(sex)", sf.datasets.load("melanoma")).fit()
        >>> fit.evalues(rare=False).round(2)
                     evalue  limit
        C(sex)[T.2]    2.52   1.54
        """
        self._require_ratios("evalues()")
        ratios, name = self.ratios(alpha=alpha), str(self.model.ratio_name)
        shown = set(forest_table(self.record, ratios)[0].get("term", []))
        bases = [k for term, at in self.record.terms.items() if term not in shown for k in at]
        ratios = ratios.drop([self.record.names[k] for k in bases], errors="ignore")
        return evalues(ratios, name, rare, self.n_events / (self.n_subjects or self.nobs))

    def attributable_fraction(
        self,
        at: Mapping[str, Any],
        times: ArrayLike,
        *,
        data: Data | None = None,
        weights: str | ArrayLike | None = None,
        target: Literal["population", "sample"] | None = None,
        start_time: float | None = None,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """Estimate the population attributable fraction of the risk by each time.

        It is the share of the risk that would be prevented if everyone had the values of `at`.

        Parameters
        ----------
        at : dict
            For each column one value, or a function from the table of the model's columns to new ones.
        times : float or list
            The times by which the risks are compared.
        data, weights, target, start_time
            As in `standardize`.
        alpha : float
            The confidence intervals have the level 1 - alpha.

        Returns
        -------
        DataFrame
            `time, fraction, se, lower, upper`: 1 less the ratio of the standardized risk to the mean
            predicted risk. The interval is symmetric in log(1 - fraction).

        References
        ----------
        Chen, L., Lin, D. Y. and Zeng, D. (2010). Attributable fraction functions for censored event
        times. Biometrika 97, 713-726.

        Examples
        --------
        >>> import survform as sf
        >>> fit = sf.coxph("Surv(days, dc != 2) ~ C(ulc) + age", sf.datasets.load("melanoma")).fit()
        >>> list(fit.attributable_fraction({"ulc": 2}, [730, 1826]))
        ['time', 'fraction', 'se', 'lower', 'upper']
        """
        if not isinstance(at, Mapping) or not at or any(map(is_list_like, at.values())):
            raise SurvformError(
                "attributable_fraction() takes one value for each column that is to be changed, "
                f'such as {{"smoker": 0}}, and not {at!r:.60}.'
            )
        options = {"data": data, "weights": weights, "target": target, "start_time": start_time}
        return fraction_table(*self._log_risk_ratios(at, times, options), alpha)

    def _log_risk_ratios(self, at: Any, times: Any, options: Any) -> tuple[FloatArray, Wald]:
        if not hasattr(self, "_hazard"):
            raise SurvformError(
                "attributable_fraction() averages predicted curves, and this model has none. Fit "
                "coxph() or discrete_hazard()."
            )
        return log_risk_ratios(partial(self.standardize, **options), at, times, self.df_design)


def comparisons(fit: EffectResults) -> Comparisons:
    """What the effect measures need of a fit."""
    return fit._comparisons()
