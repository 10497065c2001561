"""The share of the risk that an intervention would remove."""

from collections.abc import Callable
from operator import itemgetter
from typing import Any

import numpy as np
import pandas as pd

from survform.core.arrays import FloatArray
from survform.curves.results import Curves
from survform.inference.pooling import Wald


def log_risk_ratios(
    standardize: Callable[[pd.DataFrame], Curves], at: Any, times: Any, df_design: int | None
) -> tuple[FloatArray, Wald]:
    """The times, and at each the log of the risk under `at` over the risk as things are."""
    both = pd.DataFrame({name: [itemgetter(name), value] for name, value in at.items()})
    curves = standardize(both)
    table = curves.compare_risk(times).iloc[:, len(at) :]
    each = pd.DataFrame(curves.summary_frame(times)).iloc[:, len(at) :]
    risk, variance = np.reshape([1 - each["survival"], each["se"] ** 2], (2, 2, -1))
    twice_cov = variance.sum(axis=0) - table["se"].to_numpy() ** 2
    with np.errstate(divide="ignore", invalid="ignore"):
        log_ratio = np.log(risk[1] / risk[0])
        spread = (variance / risk**2).sum(axis=0) - twice_cov / risk.prod(axis=0)
    return table["time"].to_numpy(), Wald(log_ratio, np.diag(spread), df_design=df_design)


def fraction_table(times: FloatArray, log_ratios: Wald, alpha: float) -> pd.DataFrame:
    """The fractions, with intervals that are symmetric in log(1 - fraction)."""
    each, estimate = np.eye(len(times)), log_ratios.estimate
    margin = log_ratios.margin(each, alpha)
    return pd.DataFrame(
        {
            "time": times,
            "fraction": 0 - np.expm1(estimate),
            "se": np.exp(estimate) * log_ratios.se(each),
            "lower": 0 - np.expm1(estimate + margin),
            "upper": 0 - np.expm1(estimate - margin),
        }
    )
