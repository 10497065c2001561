"""The scales on which a linear model of survival can be written."""

from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np
from scipy import special

from survform.core.arrays import FloatArray

ScaleName = Literal["log", "identity", "logit", "cloglog"]
Map = Callable[[FloatArray], FloatArray]


class Scale(NamedTuple):
    """A function F of survival: F and dF / d log S, given log S; then S and dS / dF, given F."""

    label: str
    ratio_name: str | None
    value: Map
    slope: Map
    survival: Map
    survival_slope: Map


SCALES: dict[str, Scale] = {
    "log": Scale("log S", "survival ratio", np.positive, np.ones_like, np.exp, np.exp),
    "identity": Scale("S", None, np.exp, np.exp, np.positive, np.ones_like),
    "logit": Scale(
        "logit S",
        "survival odds ratio",
        lambda log_s: log_s - np.log(-np.expm1(log_s)),
        lambda log_s: -1 / np.expm1(log_s),
        special.expit,
        lambda f: special.expit(f) * special.expit(-f),
    ),
    "cloglog": Scale(
        "log(-log S)",
        "hazard ratio",
        lambda log_s: np.log(-log_s),
        np.reciprocal,
        lambda f: np.exp(-np.exp(f)),
        lambda f: -np.exp(f - np.exp(f)),
    ),
}
