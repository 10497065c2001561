"""What the residuals of all models share: the rule for weights, and each row's influence."""

from typing import Any

import numpy as np
import pandas as pd

from survform.core.errors import check_option
from survform.core.linalg import inverse
from survform.formula.sample.sample import Sample
from survform.inference.record import Fit, of_parameters

INFLUENCE = ("score", "dfbeta", "dfbetas")


def is_weighted(kind: str, weighted: bool | None) -> bool:
    """Whether residuals include the weights. By default, as in R, only dfbeta and dfbetas do."""
    check_option("weighted", weighted, (None, True, False))
    return kind.startswith("dfbeta") if weighted is None else weighted


def with_weights(sample: Sample, residuals: pd.Series, weighted: bool) -> pd.Series:
    """The residuals of the input rows, times their weights if those are wanted."""
    return residuals * sample.row_weights[sample.firsts] if weighted else residuals


def influence(fit: Fit, kind: str, weighted: bool) -> Any:
    """Each input row's score, or about how much it adds to the estimates."""
    model, sample = fit.model, fit.model.sample
    if kind == "score":
        scale = model.inverse_basis
    else:
        cov = inverse(fit.information)
        scale = cov @ model.basis.T
        if kind == "dfbetas":
            scale /= np.sqrt(np.diag(of_parameters(model, cov)))
    values = model.score_rows(fit.z) @ scale
    if not weighted and sample.weights is not None:
        values /= sample.weights[:, None]
    return sample.by_input_row(values, model.names)
