"""What to say of a search that ended at the edge of a family."""

from dataclasses import replace

import numpy as np

from survform.core.arrays import BoolArray, FloatArray
from survform.core.linalg import independent_columns, inverse
from survform.core.newton import Optimum
from survform.formula.sample.sample import Sample
from survform.parametric.distributions.families import GeneralizedGamma
from survform.parametric.distributions.spline import Spline
from survform.parametric.layout import CURE, Covariates, Layout

FAR_SHAPE = 8  # a generalized gamma beyond this is all but its limit
FAR_LOGIT = 9  # a cure fraction below about 1 in 10,000
FAR_LOG_SCALE = 12  # times that all agree with their predictions to five figures
LEVEL = 1e6  # a variance inflated by this much is within the error of the differenced derivatives


def may_run_away(layout: Layout) -> bool:
    """Whether there is a cure fraction or a shape in which the likelihood may be all but flat."""
    return layout.sides[-1] == CURE or isinstance(layout.base, GeneralizedGamma)


def still_undecided(optimum: Optimum, layout: Layout) -> bool:
    """Whether a cure fraction or a shape seems to run away, but may be creeping to a flat peak."""
    limits = [(layout.slices[-1], FAR_LOGIT)] if layout.sides[-1] == CURE else []
    if isinstance(layout.base, GeneralizedGamma):
        limits.append((layout.slices[2], FAR_SHAPE))
    return any(
        optimum.infinite[at].any() and np.abs(optimum.params[at]).max() < far for at, far in limits
    )


def judged(optimum: Optimum, layout: Layout) -> Optimum:
    """The optimum, with the parameters marked that have run to a limit of the family."""
    infinite = optimum.infinite.copy()
    if _at_gengamma_limit(optimum, layout):
        infinite[layout.slices[2]] = True
        infinite[layout.slices[1]][: layout.intercepts[layout.sides[1]]] = True
    if _without_cure(optimum, layout):
        infinite[layout.slices[-1].start] = True
    infinite[_without_spread(optimum, layout)] = True
    # Unlike a Cox model's, this likelihood need not be concave, and may be flat along a ridge.
    peak = not infinite.any() and bool(independent_columns(optimum.value.information).all())
    return replace(optimum, infinite=infinite, converged=optimum.converged and peak)


def _at_gengamma_limit(optimum: Optimum, layout: Layout) -> bool:
    if not isinstance(layout.base, GeneralizedGamma):
        return False
    at = layout.slices[2].start
    shape = abs(optimum.params[at])
    if optimum.infinite[at] or (shape > FAR_SHAPE and not optimum.converged):
        return True
    # Where the limit lies beyond the follow-up, the likelihood is level long before.
    information = optimum.value.information
    variance = inverse(information)[at, at]
    determined = variance < (100 * shape) ** 2 and variance * information[at, at] < LEVEL
    return bool(shape > 2 and not determined)


def _without_spread(optimum: Optimum, layout: Layout) -> list[int]:
    """The positions of the scales that have run to 0, or of the shapes that have run to infinity."""
    narrow = {"log(scale)": -1, "log(shape)": 1}.get("".join(layout.base.parameters[:1]))
    if narrow is None or optimum.converged:
        return []
    at = layout.slices[1].start + np.arange(layout.intercepts[layout.sides[1]])
    return list(at[narrow * optimum.params[at] > FAR_LOG_SCALE])


def _without_cure(optimum: Optimum, layout: Layout) -> bool:
    if layout.sides[-1] != CURE or not layout.intercepts[CURE] or optimum.converged:
        return False
    return bool(optimum.params[layout.slices[-1].start] < -FAR_LOGIT)


def boundary_problems(optimum: Optimum, layout: Layout) -> tuple[list[str], BoolArray]:
    """Sentences on the limits that were reached, and the infinite parameters that they leave."""
    problems, rest = [], optimum.infinite.copy()
    if _at_gengamma_limit(optimum, layout):
        sign = "plus" if optimum.params[layout.slices[2].start] > 0 else "minus"
        problems.append(
            f"The shape of the generalized gamma is infinite: the fit runs to the boundary at {sign} "
            "infinity, where the times have a sharp limit, so the standard errors mean nothing. "
            'Use a family with fewer parameters, or dist="spline".'
        )
        rest[: layout.slices[2].stop] = False
    elif narrow := _without_spread(optimum, layout):
        problems.append(
            f"{layout.base.parameters[0]} is infinite: the fit runs to the boundary at which the "
            "times do not vary, as when all the events of a group fall at its last time. Use fewer "
            'terms or strata, or dist="exponential".'
        )
        rest[narrow] = False
    if _without_cure(optimum, layout) and len(layout.names[-1]) == 1:
        problems.append(
            "logit(cure) is infinite: the fit runs to the boundary of no cure, so the data show no "
            "cured fraction under this distribution. The other estimates are those without cure=."
        )
        rest[-1] = False
    elif layout.sides[-1] == CURE and rest[layout.slices[-1]].any():
        problems.append(
            "A coefficient of cure= is infinite: for some covariates the cure fraction runs to "
            "the boundary 0 or 1, so those standard errors mean nothing. Simplify cure=."
        )
        rest[layout.slices[-1]] = False
    return problems, rest


def count_falling(sample: Sample, layout: Layout, params: FloatArray) -> int:
    """Of some rows, how many have a spline whose cumulative hazard falls somewhere."""
    spline = layout.base
    assert isinstance(spline, Spline)
    some = Covariates.of(sample.take(slice(None, None, len(sample) // 1000 + 1)))
    gammas = [np.reshape(g, (-1, 1)) for g in layout.predictors(params, some, 0)]
    time = np.geomspace(spline.knots[0], spline.knots[-1], 200)
    slope = spline.combined(time, gammas[1 : len(spline.knots)], slope=True)
    return int((slope < 0).any(axis=1).sum())
