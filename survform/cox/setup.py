"""From a sample to a well-conditioned partial likelihood, its rank, and a start."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from survform.core.arrays import BoolArray, FloatArray, IntArray, row_blocks, sum_by
from survform.core.errors import SurvformError
from survform.core.linalg import ROUNDING, independent_columns
from survform.core.newton import maximize
from survform.core.parallel.threads import in_order, one_blas_thread
from survform.core.risksets import RiskSets
from survform.cox.likelihood import PartialLikelihood
from survform.formula.sample.sample import Sample

# Above this many rows, a fit to one row in PILOT_STEP saves more iterations than it costs.
PILOT_ROWS, PILOT_STEP = 100_000, 24


def centring(sums: FloatArray, squares: FloatArray, counts: FloatArray) -> FloatArray | None:
    """The means of X in each stratum; None if they are too small to cost digits."""
    counts = np.maximum(counts, 1)
    between = np.einsum("i,ij,ij->j", 1 / counts, sums, sums)
    return sums / counts[:, None] if (between > 0.999 * squares).any() else None


def centred(x: FloatArray, strata: IntArray | None, means: FloatArray) -> FloatArray:
    """X less the means of its strata; a column of which only rounding is left becomes 0."""
    result, constant = np.empty_like(x), np.arange(x.shape[1])
    for rows in row_blocks(*x.shape):
        centre = means[0] if strata is None else means[strata[rows]]
        block = np.subtract(x[rows], centre, out=result[rows])
        slight = np.abs(block[:, constant]) <= 1e-12 * np.abs(centre[..., constant])
        constant = constant[slight.all(axis=0)]
    result[:, constant] = 0
    return result


def _by_blocks(column_sums: Callable[[FloatArray], FloatArray], x: FloatArray) -> FloatArray:
    blocks = [x[rows] for rows in row_blocks(len(x), x.shape[1], 2**19)]
    return sum(in_order(column_sums, blocks), np.zeros(x.shape[1]))


def _squares(x: FloatArray) -> FloatArray:
    return _by_blocks(lambda block: np.einsum("ij,ij->j", block, block), x)


def column_moments(
    x: FloatArray, strata: IntArray | None, n_strata: int, squares: FloatArray | None = None
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """What `centring` needs: sums by stratum, sums of squares, and the strata's sizes."""
    squares = _squares(x) if squares is None else squares
    if strata is None:
        sums = _by_blocks(lambda block: np.einsum("ij->j", block), x)
        return sums[None], squares, np.array([float(len(x))])
    return (
        sum_by(strata, x, n_strata),
        squares,
        np.bincount(strata, minlength=n_strata).astype(float),
    )


def _centring_of(x: FloatArray, strata: IntArray | None, n_strata: int) -> FloatArray | None:
    """`centring`, which the first rows can often rule out with no sums by stratum."""
    squares, end = _squares(x), min(max(len(x) // 20, 1000), len(x)) // 2 * 2
    gaps = x[1:end:2] - x[:end:2]
    if strata is not None:
        gaps = gaps[strata[1:end:2] == strata[:end:2]]
    # Two rows that differ by d add at least d^2 / 2 to the squares about their stratum's mean.
    if (_squares(gaps) / 2 > 0.002 * squares).all():
        return None
    return centring(*column_moments(x, strata, n_strata, squares))


def partial_likelihood(
    sample: Sample, efron: bool, sets: RiskSets | None = None
) -> tuple[PartialLikelihood, FloatArray]:
    """The likelihood of a sample, and what was subtracted from X in each stratum."""
    strata = None if sample.strata is None else sample.strata.codes
    if sets is None:
        sets = sample.risk_sets()
    x, n_strata = sample.exog, sets.times.n_strata
    means = _centring_of(x, strata, n_strata)
    if means is not None:
        x = centred(x, strata, means)
    likelihood = PartialLikelihood(x, sets, sample.weights, sample.offset, strata, efron)
    return likelihood, np.zeros((n_strata, x.shape[1])) if means is None else means


def pilot(likelihood: PartialLikelihood) -> PartialLikelihood | None:
    """The likelihood of a part of many rows: of whole strata, if those are small."""
    sets, strata = likelihood.sets, likelihood.strata
    n = len(sets.event)
    # Two iterations leave a gain of the order of step^4 / events^3, so with very many events a
    # smaller share will do.
    events = sets.times.count.sum()
    step = int(PILOT_STEP * max(events / 400_000, 1) ** 0.6)
    if n < PILOT_ROWS or events < 20 * step * likelihood.x.shape[1]:
        return None
    if strata is not None and n < 50 * step * sets.times.n_strata:
        rows = np.flatnonzero((np.arange(sets.times.n_strata) % step == 0)[strata])
    else:
        rows = np.random.default_rng(0).integers(step, size=n // step)
        rows += np.arange(len(rows)) * step
    return likelihood.of_rows(rows) if sets.event[rows].any() else None


def estimable(likelihood: PartialLikelihood) -> BoolArray:
    """Which columns vary, independently of the earlier ones, within the risk sets."""

    def sums(centre: bool) -> tuple[FloatArray, FloatArray]:
        x, strata = likelihood.x, likelihood.strata
        if not centre and likelihood.offset is None:
            return likelihood.information_at_zero()
        if centre:
            totals, _, counts = column_moments(x, strata, likelihood.sets.times.n_strata)
            x = centred(x, strata, totals / np.maximum(counts, 1)[:, None])
        return replace(likelihood, x=x, offset=None).information_at_zero()

    return varying_columns(sums, len(likelihood.x))


def varying_columns(sums: Callable[[bool], tuple[FloatArray, FloatArray]], n: int) -> BoolArray:
    """The rank of n rows' `information_at_zero`, which `sums` gives, centred if it is told to."""
    information, squares = sums(False)
    # Running sums can lose n roundings of a column's mean. In any doubt, centring spares them.
    keep = independent_columns(information, squares, rounding=ROUNDING * (1 + n / 100))
    if keep.all():
        return keep
    return independent_columns(sums(True)[0], squares)


@one_blas_thread()
def pilot_estimate(likelihood: PartialLikelihood) -> FloatArray | None:
    """Coefficients from a part of the rows, if there are many and the part has full rank."""
    part = pilot(likelihood)
    if part is None or not estimable(part).all():
        return None
    try:
        optimum = maximize(part.evaluate, np.zeros(part.x.shape[1]), maxiter=10, enough=0.1)
    except SurvformError:
        return None
    return optimum.params if optimum.converged else None
