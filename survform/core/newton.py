"""Newton's method with step halving: the one optimiser."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from survform.core.arrays import BoolArray, FloatArray
from survform.core.errors import SurvformError
from survform.core.parallel.threads import one_blas_thread
from survform.core.saving import saved

MAX_HALVINGS = 50
PLATEAU = 1e-4  # the share of its curvature that the likelihood must keep over one step


class OutOfRange(SurvformError):
    """The parameters are too extreme to compute with; to the search, a step that went too far."""


@saved
class Evaluation(NamedTuple):
    """A log-likelihood, its gradient, and minus its Hessian."""

    loglike: float
    score: FloatArray
    information: FloatArray

    def is_finite(self) -> bool:
        """False where the parameters have overflowed or left their range."""
        return math.isfinite(self.loglike + self.score.sum() + self.information.sum())


def total(parts: Iterable[Evaluation]) -> Evaluation:
    """The sum of the evaluations of independent parts."""
    return Evaluation(*map(sum, zip(*parts, strict=True)))  # type: ignore[arg-type]


@saved
@dataclass(frozen=True)
class Optimum:
    """Where the search ended. `infinite` marks the parameters that were still running away."""

    params: FloatArray
    value: Evaluation
    iterations: int
    converged: bool
    infinite: BoolArray


def newton_step(score: FloatArray, information: FloatArray) -> FloatArray:
    """Solve for the step on the correlation scale; uphill even where the surface is not concave."""
    if not len(score):
        return score
    size = np.abs(information.diagonal())
    scale = np.sqrt(np.where(size > 0, size, 1))
    scaled = information / (scale[:, None] * scale)
    _, step, failed = lapack.dposv(scaled, score / scale)
    if failed:
        curvature, axes = np.linalg.eigh(scaled)
        step = axes @ (axes.T @ (score / scale) / np.maximum(np.abs(curvature), 1e-8))
    return step / scale


@one_blas_thread()
def maximize(
    evaluate: Callable[[FloatArray], Evaluation],
    start: FloatArray,
    *,
    directions: FloatArray | None = None,
    maxiter: int = 100,
    initial: Evaluation | None = None,
    solve: Callable[[FloatArray, FloatArray], FloatArray] = newton_step,
    enough: float = 0.0,
) -> Optimum:
    """Maximize a log-likelihood.

    Parameters
    ----------
    evaluate : callable
        The `Evaluation` at given parameters. It may be NaN or infinite at a bad trial step.
    start : array of shape (p,)
    directions : array of shape (p, q), optional
        Move only along these columns, for a constrained maximum.
    maxiter : int
        With 0, the start is only evaluated.
    initial : Evaluation, optional
        The value at the start, if it is known.
    solve : callable
        The step, from the score and the information; for an information with special structure.
    enough : float
        For a rough maximum, the squared length in standard errors of a step that may be the last.
    """

    def attempt(params: FloatArray) -> Evaluation:
        try:
            with np.errstate(all="ignore"):
                return evaluate(params)
        except OutOfRange:
            return Evaluation(-np.inf, np.zeros(0), np.zeros((0, 0)))

    def direction(value: Evaluation) -> FloatArray:
        if directions is None:
            return solve(value.score, value.information)
        reduced = directions.T @ value.information @ directions
        return directions @ solve(directions.T @ value.score, reduced)

    params, value = start, attempt(start) if initial is None else initial
    if not value.is_finite():
        raise OutOfRange("The log-likelihood is not finite at the starting values.")
    previous, none = np.full(len(start), np.inf), np.zeros(len(start), dtype=bool)
    for iteration in range(maxiter + 1):
        step = direction(value)
        # Twice the gain that the step promises: the squared distance in standard errors.
        gain, size = float(step @ value.score), abs(value.loglike) + 1e-3
        # Complete separation takes the log-likelihood to 0, where rounding hides a relative gain.
        flat = gain < 1e-7 and (gain < 1e-9 * size or iteration > 20)
        if flat and (infinite := _running(params, step, previous, value)).any():
            return Optimum(params, value, iteration, False, infinite)
        if gain < max(min(1e-16 * size, 1e-9), enough):
            return Optimum(params + step if maxiter else params, value, iteration, True, none)
        if iteration == maxiter:
            break
        stride = step
        for _ in range(MAX_HALVINGS):
            trial = attempt(params + step)
            uphill = trial.is_finite() and trial.loglike >= value.loglike - 1e-13 * size
            if uphill and not (solve is newton_step and _leapt(step, value, trial)):
                break
            step = step / 2
        else:
            break
        stalled = step is not stride and trial.loglike - value.loglike < min(
            1e-6 * gain, 1e-9 * size
        )
        params, value, previous = params + step, trial, stride
        if stalled:
            break
    if gain > 1e-10 and iteration > 10 and iteration < maxiter:  # stopped by overflow, still going
        outward = (direction(value) * params > 0) & _running(
            params, direction(value), previous, value
        )
        return Optimum(params, value, iteration, False, outward)
    # Rounding in the score can keep the gain above the target when nothing is left to gain.
    return Optimum(params, value, iteration, gain < 1e-10, none)


def _leapt(step: FloatArray, before: Evaluation, after: Evaluation) -> bool:
    """Whether a step has landed on a plateau, which would pass for a maximum.

    Separation can throw the first step so far; walking there shows which parameters run away.
    """
    was, now = before.information, after.information
    if abs(step @ now @ step) < PLATEAU * abs(step @ was @ step):
        return True
    flattened = np.abs(now.diagonal()) < PLATEAU * np.abs(was.diagonal())
    return bool(flattened.any() and (step**2 * was.diagonal() > 1)[flattened].any())


def _running(
    params: FloatArray, step: FloatArray, previous: FloatArray, value: Evaluation
) -> BoolArray:
    """Parameters that keep their stride though the likelihood has stopped rising."""
    stride = np.abs(step)
    visible = stride * np.sqrt(np.abs(value.information.diagonal())) > 1e-9
    return (stride > 0.7 * np.abs(previous)) & (stride > 0.002 * np.abs(params)) & visible
