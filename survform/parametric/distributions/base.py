"""What a distribution must say of itself, and the cure fraction that any of them can be given."""

import inspect
from collections.abc import Sequence
from typing import Any, Literal, TypeAlias

import numpy as np
from scipy import special

from survform.core.arrays import FloatArray
from survform.core.errors import SurvformError
from survform.core.jets import Number
from survform.core.saving import saved
from survform.parametric.distributions.special_functions import log_one_minus_exp

Metric: TypeAlias = Literal["aft", "ph"]
# By name, each parameter on the scale where its interval is symmetric, and the name of that scale.
Natural: TypeAlias = dict[str, tuple[Number, str]]

CERTAIN = 1e4  # nobody outlives a cumulative hazard of this size, in floating point


class Distribution:
    """The base of a family for `survreg`: a cumulative hazard and a log hazard.

    Write both with numpy's functions, for an array of positive times. Their other arguments are
    the linear predictor and one for each of `parameters`; all may take any real value. Exact
    derivatives, censoring, truncation, cure and predictions follow from these two.

    Attributes
    ----------
    name : str
    metric : {"aft", "ph"}
        Whether the exponential of the linear predictor multiplies the time or the hazard.
    parameters : tuple of str
        The names of the further parameters. `ancillary` and `strata()` act on the first.
    origin : float
        The lowest time: 0, or minus infinity for a distribution on the whole line.

    Examples
    --------
    >>> import numpy as np
    >>> import survform as sf
    >>> class Rayleigh(sf.Distribution):
    ...     name = "Rayleigh"
    ...
    ...     def cumhaz(self, time, linear):
    ...         return (time * np.exp(-linear)) ** 2
    ...
    ...     def log_hazard(self, time, linear):
    ...         return np.log(2 * time) - 2 * linear
    >>> melanoma = sf.datasets.load("melanoma")
    >>> sf.survreg("Surv(days, dc != 2) ~ 1", melanoma, dist=Rayleigh()).fit().converged
    True
    """

    name: str = "custom"
    metric: Metric = "aft"
    parameters: tuple[str, ...] = ()

    origin = 0.0
    _allows_zero = False  # whether an event at time 0 has a finite density
    _n_varying = 1  # how many of the parameters follow ancillary= and strata()
    _unit_bound = False  # whether a change of shape alone pivots about the time 1

    def cumhaz(self, time: FloatArray, *predictors: Number) -> Number:
        """Compute the cumulative hazard, -log S(t).

        Parameters
        ----------
        time : array
            Positive times.
        *predictors : array
            The linear predictor, and then one argument for each of `parameters`.

        Returns
        -------
        array
        """
        raise SurvformError(f"{type(self).__name__} needs a method cumhaz(time, linear, ...).")

    def log_hazard(self, time: FloatArray, *predictors: Number) -> Number:
        """Compute the log of the hazard.

        Parameters
        ----------
        time, *predictors
            As in `cumhaz`.

        Returns
        -------
        array
        """
        raise SurvformError(f"{type(self).__name__} needs a method log_hazard(time, linear, ...).")

    def start(self, location: float, scale: float) -> Sequence[float]:
        """Give the starting values of the search for the estimates.

        Parameters
        ----------
        location, scale : float
            The intercept and the scale, as R defines them, of a Weibull fit to the data.

        Returns
        -------
        tuple of float
            The linear predictor, and then a value for each of `parameters`.
        """
        return location if self.metric == "aft" else -location, *[0.0] * len(self.parameters)

    def _starts(self, location: float, scale: float) -> list[Sequence[float]]:
        """Several starts, where the likelihood may have several peaks."""
        return [self.start(location, scale)]

    def _hazard(self, time: FloatArray, *predictors: Number) -> Number:
        """The hazard itself, which as an excess over a population's may be negative."""
        return np.exp(self.log_hazard(time, *predictors))

    def _log_density(self, time: FloatArray, *predictors: Number) -> Number:
        return self.log_hazard(time, *predictors) - self.cumhaz(time, *predictors)

    def _log_between(self, left: FloatArray | None, right: FloatArray, *predictors: Number) -> Any:
        """The log of the probability of an event in (left, right]; None is from the origin."""
        before = 0.0 if left is None else self.cumhaz(left, *predictors)
        return log_one_minus_exp(_capped(self.cumhaz(right, *predictors) - before)) - before

    def _log_mean(self, *predictors: Number) -> Number | None:
        """The log of the mean, if it has a closed form."""
        return None

    def _standardized(self, time: FloatArray, *predictors: Number) -> FloatArray:
        """The time, moved to where its distribution is the same for all covariates."""
        return np.log(self.cumhaz(time, *predictors))

    def _natural(self, *predictors: Number) -> Natural:
        natural: Natural = {"lambda": (predictors[0] * (-1 if self.metric == "aft" else 1), "log")}
        for name, value in zip(self.parameters, predictors[1:], strict=True):
            link, _, inner = name.removesuffix(")").partition("(")
            natural |= {inner: (value, link)} if link in ("log", "logit") else {name: (value, "")}
        return natural

    def _contains(self, other: "Distribution") -> bool:
        """Whether the other family is a special case of this one."""
        return type(other) is type(self) and repr(vars(other)) == repr(vars(self))

    def _check(self, location: float) -> None:
        """Refuse a hazard that is not the slope of the cumulative hazard."""
        name = type(self).__name__
        if type(self).__module__.startswith(f"{__package__}."):  # the tests hold these to it
            return
        start = np.array(self.start(location, 1.0), dtype=float)
        if start.shape != (1 + len(self.parameters),):
            raise SurvformError(
                f"{name}.start() must give the linear predictor, and then a value for each of "
                f"{name}.parameters."
            )
        for method in (self.cumhaz, self.log_hazard):
            try:
                inspect.signature(method).bind(None, *start)
            except TypeError:
                raise SurvformError(
                    f"{name}.{method.__name__}() must take the time, the linear predictor, and then "
                    f"an argument for each of {name}.parameters, which is {self.parameters!r}."
                ) from None
        # A little off the start, where a slip such as a missing log(shape) = 0 would hide.
        predictors = start + 0.1 * np.where(start == 0, min(1, np.exp(-location)) ** 0.5, start / 9)
        time, step = np.exp(location) * np.array([0.3, 0.7, 1.3]), 1e-5
        with np.errstate(all="ignore"):
            low, high = (self.cumhaz(time * (1 + k * step), *predictors) for k in (-1, 1))
            slope, hazard = (
                (high - low) / (2 * step * time),
                np.exp(self.log_hazard(time, *predictors)),
            )
            wrong = np.isfinite(slope) & (np.abs(slope / hazard - 1) > 1e-4)
        if wrong.any():
            raise SurvformError(
                f"In {name}, the hazard must be the slope of cumhaz(), but at time "
                f"{time[wrong][0]:.4g} the slope is {slope[wrong][0]:.6g} and log_hazard() gives "
                f"a hazard of {np.broadcast_to(hazard, 3)[wrong][0]:.6g}."
            )


@saved
class Cured(Distribution):
    """A mixture: a share never has the event, and the others follow `base`.

    The logit of that share is the last predictor.
    """

    def __init__(self, base: Distribution) -> None:
        self.base, self.name, self.metric = base, base.name, base.metric
        self.parameters = (*base.parameters, "logit(cure)")

    def cumhaz(self, time: FloatArray, *predictors: Number) -> Number:
        *own, logit = predictors
        return np.logaddexp(logit, 0.0) - np.logaddexp(
            logit, -_capped(self.base.cumhaz(time, *own))
        )

    def log_hazard(self, time: FloatArray, *predictors: Number) -> Number:
        return self._log_density(time, *predictors) + self.cumhaz(time, *predictors)

    def _hazard(self, time: FloatArray, *predictors: Number) -> Number:
        *own, logit = predictors
        uncured = special.expit(-logit - _capped(self.base.cumhaz(time, *own)))  # of those alive
        return self.base._hazard(time, *own) * uncured

    def _log_density(self, time: FloatArray, *predictors: Number) -> Number:
        *own, logit = predictors
        return self.base._log_density(time, *own) - np.logaddexp(logit, 0.0)

    def _log_between(self, left: FloatArray | None, right: FloatArray, *predictors: Number) -> Any:
        *own, logit = predictors
        return self.base._log_between(left, right, *own) - np.logaddexp(logit, 0.0)

    def _standardized(self, time: FloatArray, *predictors: Number) -> FloatArray:
        return self.base._standardized(time, *predictors[:-1])

    def _natural(self, *predictors: Number) -> Natural:
        return self.base._natural(*predictors[:-1]) | {"cure": (predictors[-1], "logit")}


@saved
class FixedScale(Distribution):
    """The family `free`, whose only further parameter, its log scale, is given."""

    def __init__(self, free: Distribution, scale: float) -> None:
        self.free, self.log_scale, self.origin = free, np.log(scale), free.origin
        self.name = f"{free.name} (scale {scale:g})"

    def cumhaz(self, time: FloatArray, *predictors: Number) -> Number:
        return self.free.cumhaz(time, *predictors, self.log_scale)

    def log_hazard(self, time: FloatArray, *predictors: Number) -> Number:
        return self.free.log_hazard(time, *predictors, self.log_scale)

    def start(self, location: float, scale: float) -> Sequence[float]:
        return self.free.start(location, scale)[:1]

    def _log_density(self, time: FloatArray, *predictors: Number) -> Number:
        return self.free._log_density(time, *predictors, self.log_scale)

    def _log_mean(self, *predictors: Number) -> Number | None:
        return self.free._log_mean(*predictors, self.log_scale)

    def _standardized(self, time: FloatArray, *predictors: Number) -> FloatArray:
        return self.free._standardized(time, *predictors, self.log_scale)

    def _natural(self, *predictors: Number) -> Natural:
        return self.free._natural(*predictors, self.log_scale)

    def _contains(self, other: Distribution) -> bool:
        return isinstance(other, FixedScale) and other.name == self.name


def _capped(cumhaz: Number) -> Number:
    """Survival of exactly 0 has derivatives of 0, and not 0 times infinity."""
    over = cumhaz > CERTAIN
    return np.where(over, CERTAIN, cumhaz) if np.any(over) else cumhaz
