"""Confidence limits of a probability, by the delta method on one of five scales."""

from typing import Any, Literal, get_args

import numpy as np
from scipy import special

from survform.core.arrays import FloatArray

ConfType = Literal["log", "log-log", "plain", "logit", "arcsin"]
CONF_TYPES = get_args(ConfType)


def probability_limits(
    p: FloatArray, margin: Any, conf_type: ConfType, bounded: bool = True
) -> tuple[FloatArray, FloatArray]:
    """Confidence limits, from `margin`: the standard error of p times a critical value.

    A probability with no error is its own limit. Without `bounded`, log and plain limits may
    pass 1, as those of relative survival do.
    """
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        if conf_type == "plain":
            lower, upper = np.maximum(p - margin, 0), p + margin
        elif conf_type == "log":
            factor = np.exp(margin / p)
            lower, upper = p / factor, p * factor
        elif conf_type == "log-log":
            power = np.exp(-margin / (p * np.log(p)))
            lower, upper = p**power, p ** (1 / power)
        elif conf_type == "logit":
            centre, half = special.logit(p), margin / (p * (1 - p))
            lower, upper = special.expit(centre - half), special.expit(centre + half)
        else:
            centre, half = np.arcsin(np.sqrt(p)), margin / (2 * np.sqrt(p * (1 - p)))
            lower = np.sin(np.maximum(centre - half, 0)) ** 2
            upper = np.sin(np.minimum(centre + half, np.pi / 2)) ** 2
    if bounded:
        upper = np.minimum(upper, 1)
    return np.where(margin == 0, p, lower), np.where(margin == 0, p, upper)
