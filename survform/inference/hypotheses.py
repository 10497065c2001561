"""The likelihood-ratio, score and Wald tests, and profile-likelihood confidence intervals."""

from collections.abc import Sequence
from contextlib import suppress
from functools import cache

import numpy as np
from scipy import optimize

from survform.core.display import normal_quantile
from survform.core.errors import listed, warn
from survform.core.linalg import inverse, quadratic_form
from survform.core.newton import Optimum, OutOfRange
from survform.inference.record import Fit

Test = tuple[float, float]


def under_null(fit: Fit, zero: Sequence[int]) -> Optimum:
    """The maximum with some parameters held at 0."""
    model = fit.model
    # The fit's other estimates are a good start, unless they were adjusting for much.
    afresh = len(zero) < len(fit.z) and (len(zero) == model.df_model or not fit.converged)
    optimum = model.constrained(zero, 0.0, model.starting_values() if afresh else fit.z)
    if not optimum.converged:
        names = listed([model.names[k] for k in zero], quote=False)
        warn(f"The fit without {names} did not converge, so its tests cannot be trusted.")
    return optimum


def _effective(fit: Fit, zero: Sequence[int], statistic: float, rank: int) -> Test:
    """A test with its degrees of freedom, which are fewer if it is of penalized parameters."""
    smoothing = fit.model.smoothing
    shrunk = rank > 1 and smoothing and smoothing.touches(np.eye(len(fit.z))[list(zero)])
    return statistic, fit.degrees(zero) if shrunk else rank


def wald(fit: Fit, zero: Sequence[int]) -> Test:
    """Wald's test that some parameters are 0."""
    return _effective(
        fit, zero, *quadratic_form(fit.params[list(zero)], fit.cov[np.ix_(zero, zero)])
    )


def likelihood_ratio(fit: Fit, zero: Sequence[int], null: Optimum) -> Test:
    """Twice the log-likelihood that is lost by holding them at 0."""
    gain = 2 * (fit.llf - null.value.loglike)
    if fit.model.smoothing and len(zero) == fit.model.df_model:  # R's global test has no penalty
        gain += 2 * fit.model.smoothing.value(fit.z)
    return _effective(fit, zero, max(gain, 0.0) if fit.converged else gain, len(zero))


def score(fit: Fit, zero: Sequence[int], null: Optimum) -> Test:
    """Rao's test: Wald's, for one Newton step from the null. So it is robust if the fit is."""
    model, information = fit.model, null.value.information
    rows = model.basis[list(zero)]
    step = rows @ inverse(information) @ null.value.score
    cov = rows @ model.covariance(null.params, information) @ rows.T
    return _effective(fit, zero, *quadratic_form(step, cov))


def test_zero(fit: Fit, zero: Sequence[int], method: str) -> Test:
    """One of the three tests that some parameters are 0."""
    if method == "wald":
        return wald(fit, zero)
    return (likelihood_ratio if method == "lr" else score)(fit, zero, under_null(fit, zero))


def profile_limit(fit: Fit, position: int, side: int, alpha: float) -> float:
    """Where the profile likelihood, below (side -1) or above (1) the estimate, has fallen enough."""
    estimate, target = fit.params[position], normal_quantile(alpha)
    step = target * np.sqrt(fit.cov[position, position])
    if fit.infinite[position]:
        if side == np.sign(estimate):
            return side * np.inf
        step = abs(estimate) / 4
    profile, inside = _Profile(fit, position), 0.0

    @cache  # each search starts from the last, so a second might end elsewhere
    def excess(distance: float) -> float:
        root = profile.root(estimate + side * distance, 2 * target) if distance else 0.0
        return min(root, 10 * target) - target

    for _ in range(20):
        if excess(step) > 0:
            break
        inside, step = step, 2 * step
    else:
        return side * np.inf
    distance = optimize.brentq(excess, inside, step, xtol=1e-10 * step)
    if abs(excess(distance)) < 1e-4 and profile.settled[estimate + side * distance]:
        return estimate + side * distance
    warn(
        f"The {'lower' if side < 0 else 'upper'} profile confidence limit of "
        f"{fit.names[position]} is NaN: the fits near it did not converge, or the likelihood "
        "has several peaks."
    )
    return np.nan


class _Profile:
    """The fits with one parameter held at chosen values."""

    def __init__(self, fit: Fit, position: int) -> None:
        self.fit, self.position, self.near = fit, position, fit.z
        self.row = fit.model.basis[position]
        # The way in which the other estimates follow this one, were the likelihood quadratic.
        ridge = np.nan_to_num(inverse(fit.information)) @ self.row
        self.ridge = ridge / (self.row @ ridge) if self.row @ ridge > 0 else 0 * ridge
        self.settled: dict[float, bool] = {}

    def root(self, value: float, close: float) -> float:
        """The root of the likelihood-ratio statistic. A fit with less than `close` starts the next."""
        along = self.near + self.ridge * (value - self.row @ self.near)
        starts = (along, self.near) if self.fit.converged else (self.near, along)
        found = []
        for start in starts:
            with suppress(OutOfRange):  # so far out that the likelihood overflows
                found.append(self.fit.model.constrained([self.position], value, start))
                if found[-1].converged and not found[-1].infinite.any():
                    break
        self.settled[value] = any(optimum.converged for optimum in found)
        if not found:
            return np.inf
        best = max(found, key=lambda optimum: optimum.value.loglike)
        root = float(np.sqrt(2 * max(self.fit.llf - best.value.loglike, 0)))
        if root < close and not best.infinite.any():
            self.near = best.params
        return root
