"""Starting values: from sums to a Weibull fit without covariates, and from that to any family."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from scipy import special

from survform.core.arrays import FloatArray
from survform.core.linalg import independent_columns
from survform.core.newton import Optimum, OutOfRange, maximize, newton_step
from survform.formula.sample.partitioned import PartitionedSample
from survform.formula.sample.sample import Sample
from survform.parametric.distributions.base import Cured, Distribution
from survform.parametric.distributions.families import Exponential, Gompertz, Weibull
from survform.parametric.layout import Layout
from survform.parametric.likelihood import Likelihood, Moments, PartitionedLikelihood

AnyLikelihood: TypeAlias = Likelihood | PartitionedLikelihood

# Above this many rows, a fit to one row in PILOT_STEP saves more iterations than it costs.
PILOT_ROWS, PILOT_STEP = 50_000, 24


def plain_starts(likelihood: AnyLikelihood, moments: Moments) -> list[FloatArray]:
    """Starts at which no covariate has an effect. They need only sums over the rows."""
    likelihood.layout.base._check(float(np.log(moments.totals[2] / moments.totals[0])))
    return [_spread(moments, predictors) for predictors in _constants(likelihood, moments)]


def starting_values(likelihood: AnyLikelihood, moments: Moments) -> FloatArray:
    """The start that leads highest."""
    starts = plain_starts(likelihood, moments)
    if len(starts) == 1:
        return starts[0]
    ends = [_search(likelihood, start, 40) for start in starts]
    heights = [-np.inf if end is None else end.value.loglike + 1e-6 * end.converged for end in ends]
    best = int(np.argmax(heights))
    end = ends[best]
    # A search that ran away is made again, for the final one to see it run.
    return end.params if end is not None and end.converged else starts[best]


def pilot_estimate(sample: Sample | PartitionedSample, layout: Layout) -> FloatArray | None:
    """The estimate from a part of the rows, if there are many and the part has a clear maximum."""
    if isinstance(sample, PartitionedSample):
        pilot = sample.first(_own_estimate, layout)[0]
        if pilot is None:
            return None
        # What suits one partition may be absurd for the others.
        end = _search(PartitionedLikelihood(layout, sample), pilot, 0)
        return pilot if end is not None and end.value.loglike > -1000 * sample.nobs else None
    return _own_estimate(sample, layout)[0] if len(sample) >= PILOT_ROWS else None


def _own_estimate(sample: Sample, layout: Layout) -> tuple[FloatArray | None]:
    """In a tuple, because a partition that answers None would be taken as empty."""
    if len(sample) >= PILOT_ROWS:
        rows = np.random.default_rng(0).integers(PILOT_STEP, size=len(sample) // PILOT_STEP)
        sample = sample.take(rows + PILOT_STEP * np.arange(len(rows)))
    if sample.n_events < 20 * layout.size:
        return (None,)
    likelihood = Likelihood.of(sample, layout)
    moments = likelihood.moments()
    if moments is None or not all(independent_columns(gram).all() for gram in moments.grams):
        return (None,)
    end = _search(likelihood, starting_values(likelihood, moments), 25)
    return (end.params if end is not None and end.converged else None,)


def _search(likelihood: AnyLikelihood, start: FloatArray, maxiter: int) -> Optimum | None:
    try:
        return maximize(likelihood.evaluate, start, maxiter=maxiter)
    except OutOfRange:
        return None


def _simple_fit(likelihood: AnyLikelihood, family: Distribution, start: list[float]) -> FloatArray:
    """The estimate without covariates, or the start if there is none."""
    end = _search(likelihood.without_covariates(family), np.array(start), 30)
    return end.params if end is not None and end.converged else np.array(start)


def _constants(likelihood: AnyLikelihood, moments: Moments) -> list[Sequence[float]]:
    """Values of the predictors, the same for everybody, from which to search."""
    family = likelihood.layout.family
    size, events, exposure = moments.totals
    mean, square = moments.log_times[1:] / max(moments.log_times[0], 1e-300)
    if family.origin < 0:
        start = family.start(mean, np.sqrt(max(square - mean**2, 0)) or 1.0)
        return [list(_simple_fit(likelihood, family, list(start)))]
    location, log_scale = np.log(exposure / events), 0.0
    if not isinstance(family, Exponential | Gompertz):  # which may have events at time 0
        location, log_scale = _simple_fit(likelihood, Weibull(), [location, log_scale])
    if not isinstance(family, Cured):
        return family._starts(location, np.exp(log_scale))
    # Few are cured and the others live long, or many are and the events seen are most of all.
    censored = np.clip(1 - events / size, 0.02, 0.98)
    spread = np.sqrt(max(square - mean**2, 1e-4))
    many = [mean + spread / 2, np.log(spread), special.logit(0.8 * censored)]
    few = [location, log_scale, special.logit(0.1 * censored)]
    return [
        (*start, logit)
        for centre, log_spread, logit in (
            _simple_fit(likelihood, Cured(Weibull()), many),
            many,
            few,
        )
        for start in family.base._starts(centre, np.exp(log_spread))
    ]


def _spread(moments: Moments, predictors: Sequence[float]) -> FloatArray:
    """The parameters that come nearest to giving everybody these predictors, by least squares."""
    targets = [value * sums for value, sums in zip(predictors, moments.sums, strict=True)]
    targets[0] = targets[0] - moments.offset
    return np.concatenate([newton_step(*pair) for pair in zip(targets, moments.grams, strict=True)])
