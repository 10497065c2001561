"""The difference and the ratio of two correlated estimates."""

from typing import Any

import numpy as np

from survform.core.arrays import FloatArray
from survform.core.display import chi2_pvalue, critical_value


def contrast_columns(
    own: FloatArray,
    base: Any,
    own_var: FloatArray,
    base_var: Any,
    cov: FloatArray,
    alpha: float,
    df_design: int | None = None,
) -> dict[str, FloatArray]:
    """`own` against `base`, with Wald's intervals and tests; those of the ratio on the log scale."""
    z = critical_value(alpha, df_design)
    difference = own - base
    se = np.sqrt(np.maximum(own_var + base_var - 2 * cov, 0))
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = own / base
        log_var = own_var / own**2 + base_var / base**2 - 2 * cov / (own * base)
        log_se = np.sqrt(np.maximum(log_var, 0))
        return {
            "difference": difference,
            "se": se,
            "lower": difference - z * se,
            "upper": difference + z * se,
            "pvalue": chi2_pvalue((difference / se) ** 2, 1, df_design),
            "ratio": ratio,
            "ratio_lower": ratio * np.exp(-z * log_se),
            "ratio_upper": ratio * np.exp(z * log_se),
            "ratio_pvalue": chi2_pvalue((np.log(ratio) / log_se) ** 2, 1, df_design),
        }
