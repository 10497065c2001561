"""The two links between a linear predictor and the chance p of the event in an interval."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from survform.core.arrays import FloatArray


class Logs(NamedTuple):
    """log p and log q, where q = 1 - p, with their derivatives in the linear predictor."""

    p: FloatArray
    q: FloatArray
    slope_p: FloatArray
    slope_q: FloatArray


class Link(NamedTuple):
    """A link: its logs, their second derivatives, and the linear predictor of a chance."""

    title: str
    ratio: str
    logs: Callable[[FloatArray], Logs]
    curvatures: Callable[[Logs], tuple[FloatArray, FloatArray]]
    of: Callable[[FloatArray], FloatArray]


def _logit(eta: FloatArray) -> Logs:
    log_p = special.log_expit(eta)
    log_q = special.log_expit(-eta)
    return Logs(log_p, log_q, np.exp(log_q), -np.exp(log_p))


def _cloglog(eta: FloatArray) -> Logs:
    hazard = np.exp(np.minimum(eta, 600))
    log_p = np.minimum(eta, 600) + np.log(special.exprel(-hazard))
    return Logs(log_p, -hazard, 1 / special.exprel(hazard), -hazard)


LINKS = {
    "logit": Link(
        "Discrete-time logistic model",
        "odds ratio",
        _logit,
        lambda logs: (logs.slope_p * logs.slope_q, logs.slope_p * logs.slope_q),
        special.logit,
    ),
    "cloglog": Link(
        "Grouped proportional hazards model",
        "hazard ratio",
        _cloglog,
        lambda logs: (logs.slope_p * (1 - logs.slope_p + logs.q), logs.q),
        lambda p: np.log(-np.log1p(-p)),
    ),
}
