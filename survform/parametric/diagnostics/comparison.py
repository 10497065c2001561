"""Fits side by side, whether or not they are nested."""

from itertools import pairwise

import numpy as np
import pandas as pd

from survform.core.display import chi2_pvalue
from survform.core.errors import SurvformError, warn
from survform.cox.results import CoxPHResults
from survform.formula.sample.sample import Sample
from survform.inference.comparison import on_same_rows
from survform.inference.results import Results
from survform.parametric.diagnostics.observed import FittedRows
from survform.parametric.results import SurvRegResults


def compare(*fits: Results) -> pd.DataFrame:
    """Compare fits to the same rows by their AIC, BIC and distance from the Kaplan-Meier curve.

    Parameters
    ----------
    *fits : Results
        They need not be nested. Cox fits may stand beside parametric ones; their `llf`, `aic` and
        `bic` are then NaN, because a partial likelihood cannot be ranked against a full one.

    Returns
    -------
    DataFrame
        `llf, n_params, aic, bic`; `statistic, df, pvalue`, each fit's likelihood-ratio test
        against itself without covariates; and for `survreg` fits `km_gap`, the largest distance
        between the fitted and the Kaplan-Meier curve of all the rows, up to the last event.
        `Grouped()` fits add `rsse`, the root of the sum of its squares at the intervals' ends.

    References
    ----------
    Lee, E. T. and Go, O. T. (1997). Survival analysis in public health research. Annual Review of
    Public Health 18, 105-134.

    Examples
    --------
    >>> import survform as sf
    >>> melanoma = sf.datasets.load("melanoma")
    >>> fits = [
    ...     sf.survreg("Surv(days, dc != 2) ~ age", melanoma, dist=dist).fit()
    ...     for dist in ("exponential", "weibull", "lognormal")
    ... ]
    >>> sf.compare(*fits)["aic"].idxmin()
    'exponential: age'
    """
    parametric = [isinstance(fit, SurvRegResults) for fit in fits]
    if all(isinstance(fit, Results) for fit in fits):
        _check_same_kind([f for f in fits if not (any(parametric) and isinstance(f, CoxPHResults))])
    fits = on_same_rows(fits, "compare()")
    for fit in fits:
        fit.record.require_likelihood("compare()", independent=False)
    table = pd.DataFrame([_row(fit) for fit in fits], pd.Index(_labels(fits), name="model"))
    for label, fit in zip(table.index, fits, strict=True):
        if not fit.converged:
            warn(f"The fit {label!r} did not converge, or lies on a boundary: see its summary().")
    if any(fit.model.robust for fit in fits):
        warn(
            "The likelihood-ratio tests, AIC and BIC of compare() assume independent rows and "
            "counts for weights, but a fit has a robust variance."
        )
    if any(parametric):
        table.loc[~np.array(parametric), ["llf", "aic", "bic"]] = np.nan
        table = table.join(pd.DataFrame([_gaps(fit) for fit in fits], table.index))
    return table


def _check_same_kind(fits: list[Results]) -> None:
    for one, other in pairwise(fit.model.comparable() for fit in fits):
        if one["model"] != other["model"]:
            raise SurvformError(
                f"compare() cannot rank a {one['model']} against a {other['model']} fit: their "
                "likelihoods are of different things, as a partial likelihood is of the order of the "
                'events and a full one of their times. survreg(dist="spline") comes close to Cox\'s model.'
            )
        for key in one | other:
            if one.get(key) != other.get(key):
                raise SurvformError(
                    f"compare() cannot rank fits that differ in their {key}: {one.get(key)} and "
                    f"{other.get(key)}."
                )


def _labels(fits: tuple[Results, ...]) -> list[str]:
    names = [fit.model.label or "model" for fit in fits]
    if any(isinstance(fit, SurvRegResults) for fit in fits):
        names = [
            "Cox: " * isinstance(f, CoxPHResults) + n for f, n in zip(fits, names, strict=True)
        ]
    return [f"{n} ({k + 1})" if names.count(n) > 1 else n for k, n in enumerate(names)]


def _row(fit: Results) -> dict[str, float]:
    statistic, df = fit.global_tests().loc["lr"].iloc[:2] if fit.df_model else (0.0, 0)
    criteria = {"llf": fit.llf, "n_params": fit.df_modelwc, "aic": fit.aic, "bic": fit.bic}
    return criteria | {
        "statistic": statistic,
        "df": int(df),
        "pvalue": float(chi2_pvalue(statistic, df)),
    }


def _gaps(fit: Results) -> dict[str, float]:
    if not isinstance(fit, SurvRegResults):
        return {}
    if isinstance(fit.model.rows, Sample):
        rows = FittedRows.of(fit.record)
        rsse = {"rsse": rows.root_squared_gap()} if rows.kind == "grouped" else {}
        return {"km_gap": rows.largest_gap()} | rsse
    warn("km_gap needs the rows in memory, so it is NaN after remove_data() and with Dask.")
    return {"km_gap": np.nan}
