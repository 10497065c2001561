"""What a lasso or elastic-net fit does differently; it goes before the model's own results."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Literal, NoReturn

import numpy as np
import pandas as pd

from survform.core.arrays import FloatArray
from survform.core.display import format_number
from survform.core.errors import SurvformError, called_function, check_option
from survform.inference import summary
from survform.prediction.hazard import Hazard
from survform.prediction.results import PredictingResults

if TYPE_CHECKING:
    from matplotlib.axes import Axes

NOTE = (
    "The coefficients are shrunk and selected, so they have no valid standard errors, confidence "
    "intervals or P values."
)


def _refused(self: Any, *args: Any, **options: Any) -> NoReturn:
    """Not available for a regularized fit, which has no valid standard errors or tests."""
    raise SurvformError(
        f"{called_function()} is not available after fit_regularized(). {NOTE} Use fit() on terms "
        "that were chosen beforehand, or validate() to judge the predictions."
    )


class RegularizedResults(PredictingResults):
    """A lasso or elastic-net fit. It predicts as the model's other fits do, without intervals.

    Attributes
    ----------
    params : Series
        Of all the columns, on the data's scale. New data need only those that are `selected`.
    alpha : float
        The strength of the penalty.
    path : DataFrame
        After cross-validation: `alpha, nonzero, deviance, se`.
    path_params : DataFrame
        The coefficients at each of those alphas.

    Examples
    --------
    >>> import survform as sf
    >>> melanoma = sf.datasets.load("melanoma")
    >>> fit = sf.coxph("Surv(days, dc != 2) ~ sex + age + ulc + thick", melanoma).fit_regularized()
    >>> list(fit.path)
    ['alpha', 'nonzero', 'deviance', 'se']
    """

    model: Any
    _dependence = None

    bse = tvalues = pvalues = normalized_cov_params = property(_refused)
    conf_int = cov_params = t_test = wald_test = get_prediction = bootstrap = _refused
    global_tests = test_terms = wald_test_terms = t_test_pairwise = get_nlfun = _refused
    check_ph = assess = calibration = goodness_of_fit = subgroups = influence = _refused

    @property
    def params(self) -> pd.Series:
        """The estimates, with 0 for the columns that were not selected."""
        names = self.model.regularization.coding.names
        return super().params.reindex(names, fill_value=0.0)

    @property
    def selected(self) -> list[str]:
        """The columns whose coefficients are not 0, without the intercept."""
        return [self.model.names[k] for k in self.model.tested]

    @property
    def alpha(self) -> float:
        """The strength of the penalty."""
        return float(self.model.estimate.alpha)

    @property
    def path(self) -> pd.DataFrame:
        """For each `alpha`: the penalized columns that are `nonzero`, and the `deviance` with its `se`.

        The deviance is cross-validated, and for each event of a Cox model or each row of a Poisson.
        """
        if self.model.estimate.path is None:
            raise SurvformError(
                'A fit at one alpha has no path, nor a plot of it. Use fit_regularized("cv").'
            )
        return self.model.estimate.path.copy()

    @property
    def path_params(self) -> pd.DataFrame:
        """The coefficients, with a row for each alpha of `path`."""
        alphas = pd.Index(self.path["alpha"])
        return pd.DataFrame(self.model.estimate.path_params, alphas, self.params.index, copy=True)

    def summary_frame(self, alpha: float | None = None) -> pd.DataFrame:
        """Tabulate the coefficients that are not 0.

        Parameters
        ----------
        alpha : None
            It is refused, because a regularized fit has no confidence intervals.

        Returns
        -------
        DataFrame
            The one column `coef`.

        Examples
        --------
        >>> import survform as sf
        >>> model = sf.coxph("Surv(days, dc != 2) ~ ulc + year", sf.datasets.load("melanoma"))
        >>> model.fit_regularized(0.1).summary_frame().round(2)
             coef
        ulc -0.65
        """
        if alpha is not None:
            _refused(self)
        return super().params.to_frame("coef")

    def ratios(self, method: str | None = None, alpha: float | None = None) -> pd.DataFrame:
        """Tabulate the shrunken ratios of the selected columns.

        Parameters
        ----------
        method, alpha : None
            They are refused, because a regularized fit has no confidence intervals.

        Returns
        -------
        DataFrame
            The one column `ratio`.

        Examples
        --------
        >>> import survform as sf
        >>> model = sf.coxph("Surv(days, dc != 2) ~ ulc + year", sf.datasets.load("melanoma"))
        >>> model.fit_regularized(0.1).ratios().round(2)
             ratio
        ulc   0.52
        """
        if method is not None or alpha is not None:
            _refused(self)
        return np.exp(self.params[self.selected]).to_frame("ratio")

    def summary(self, *, title: str | None = None) -> summary.Summary:  # type: ignore[override]
        """Summarize the fit: its penalty, and the columns that it selected.

        Parameters
        ----------
        title : str, optional
            A heading in place of the model's name.

        Returns
        -------
        Summary

        Examples
        --------
        >>> import survform as sf
        >>> model = sf.coxph("Surv(days, dc != 2) ~ ulc + year", sf.datasets.load("melanoma"))
        >>> "ulc" in model.fit_regularized(0.1).summary().as_text()
        True
        """
        model, settings = self.model, self.model.regularization
        kind = {0: "ridge", 1: "lasso"}.get(
            settings.l1_wt, f"elastic net, L1_wt={settings.l1_wt:g}"
        )
        counts = {"Rows": self.nobs, "Events": self.n_events, "Dropped rows": self.n_dropped}
        facts = {name: str(count) for name, count in counts.items()} | self._facts()
        facts |= {
            "Penalty": kind,
            "Alpha": f"{self.alpha:.4g}" + f" (cv, {settings.rule})" * (settings.alpha is None),
            "Selected": f"{len(self.selected)} of {sum(map(len, settings.coding.terms.values()))}",
            "Log-likelihood": f"{self.llf:.3f}",
            "Converged": "yes" if self.converged else "no",
        }
        rows = [
            [str(name), f"{coef:#.4g}", format_number(np.exp(coef)) * (name != "Intercept")]
            for name, coef in super().params.items()
        ]
        table = [["", "coef", model.ratio_name], *rows]
        found = summary.summarize(self.record, title, facts, table, pd.DataFrame())
        found.add_extra_txt(NOTE)
        return found

    def plot(  # type: ignore[override]
        self,
        ax: "Axes | None" = None,
        *,
        kind: Literal["deviance", "coefficients"] = "deviance",
        labels: Mapping[str, str] | None = None,
    ) -> "Axes":
        """Draw the cross-validated deviance, or the coefficients, against alpha.

        Parameters
        ----------
        ax : Axes, optional
            The axes to draw on. By default a new figure is made.
        kind : {"deviance", "coefficients"}
            Which of the two to draw.
        labels : dict, optional
            The text for each column.

        Returns
        -------
        Axes

        Examples
        --------
        >>> import survform as sf
        >>> model = sf.coxph("Surv(days, dc != 2) ~ ulc + year", sf.datasets.load("melanoma"))
        >>> model.fit_regularized(folds=3).plot().get_xlabel()
        'Penalty (alpha)'
        """
        from survform.plots.path import coefficient_path, deviance_path

        check_option("kind", kind, ("deviance", "coefficients"))
        if kind == "deviance":
            return deviance_path(self.path, self.alpha, ax)
        params = self.path_params.drop(columns="Intercept", errors="ignore")
        return coefficient_path(params, self.path, self.alpha, labels, ax)

    def residuals(self, kind: str | None = None, *, weighted: bool | None = None) -> Any:
        """Compute residuals, as for the model's other fits.

        Parameters
        ----------
        kind : str, optional
            Any of the model's kinds but "dfbeta", "dfbetas" and "scaled-schoenfeld", which need a
            covariance.
        weighted : bool, optional
            Multiply the residuals by the case weights.

        Returns
        -------
        Series or DataFrame

        Examples
        --------
        >>> import survform as sf
        >>> model = sf.coxph("Surv(days, dc != 2) ~ ulc + year", sf.datasets.load("melanoma"))
        >>> len(model.fit_regularized(0.1).residuals())
        205
        """
        if kind in ("dfbeta", "dfbetas", "scaled-schoenfeld"):
            _refused(self)
        given = {} if kind is None else {"kind": kind}
        return super().residuals(**given, weighted=weighted)  # type: ignore[misc]

    def _inputs(self, hazard: Hazard) -> list[str]:
        design = hazard.design
        used = {
            name for e in (*design.coding.factors, *design.side.specials) for name in e.uses.names
        }
        return [
            name for name in super()._inputs(hazard) if name in used or name not in design.columns
        ]

    def _sampling(self, population: Any, influence: FloatArray) -> tuple[FloatArray, None]:
        return np.full((influence.shape[1],) * 2, np.nan), None

    def _curve_text(self) -> dict[str, Any]:
        own = super()._curve_text()
        return own | {"notes": [*own["notes"], "A regularized fit gives no confidence intervals."]}
