"""The discrete likelihood where few of a large risk set die, in time proportional to the rows.

Its denominator e(d), the sum of the products of all subsets of d risk scores, obeys Newton's
recursion j e(j) = P1 e(j - 1) - P2 e(j - 2) + ..., where Pk is the sum of the k-th powers of the
scores. Those are running sums, like S0. While nobody's chance of dying is large the terms shrink
quickly, so few are needed and none cancel. Only ratios are kept, so none overflow.
"""

import numpy as np

from survform.core.arrays import BoolArray, FloatArray, weighted_gram
from survform.core.newton import Evaluation
from survform.cox.likelihood import PartialLikelihood

MAX_CHANCE = 0.2  # of anyone's death, which bounds the ratio of a term to the one before
MAX_DEATHS = 1000
NEGLIGIBLE = 1e-15


def _relative(base: PartialLikelihood, beta: FloatArray) -> FloatArray:
    """Log risk scores less the greatest in the stratum."""
    eta = base.linear(beta)
    if base.strata is None:
        return eta - eta.max()
    top = np.full(base.sets.times.n_strata, -np.inf)
    np.maximum.at(top, base.strata, eta)
    return eta - top[base.strata]


def converges(base: PartialLikelihood, beta: FloatArray) -> BoolArray:
    """The event times at which the recursion is safe."""
    risk, deaths = np.exp(_relative(base, beta)), base.sets.dying(base.observed)
    first, eighth = (base.sets.total(base.weighted(risk**k)) for k in (1, 8))
    greatest = eighth ** (1 / 8)  # a little above the greatest risk score in the set
    return (deaths * greatest < MAX_CHANCE * first) & (greatest > 1e-8) & (deaths <= MAX_DEATHS)


def evaluate(base: PartialLikelihood, beta: FloatArray) -> Evaluation:
    """The log-likelihood, score and information of times at which the recursion `converges`.

    The generating function of e is exp(sum of ±Pk z^k / k), so the derivative of e(d) in the k-th
    coefficient is e(d - k), and in the k-th and l-th together e(d - k - l).
    """
    sets, x, eta = base.sets, base.x, _relative(base, beta)
    risk, deaths = np.exp(eta), sets.dying(base.observed)
    total, shares, slopes = _power_sums(base, risk, deaths)
    log_subsets, ratios = _recursion(shares, deaths)
    k = np.arange(1, shares.shape[1] + 1)
    chance, variance, power = np.zeros(len(x)), np.zeros(len(x)), base.weighted(risk)
    for order in k:
        term = power * sets.accumulate(ratios[:, order] / total**order)
        chance, variance, power = chance + term, variance + order * term, -power * risk
    mixed = (ratios[:, k[:, None] + k] - ratios[:, k, None] * ratios[:, None, k]) @ slopes
    return Evaluation(
        float(base.observed @ eta - deaths @ np.log(total) - log_subsets.sum()),
        (base.observed - chance) @ x,
        weighted_gram(x, variance) + np.tensordot(slopes, mixed, axes=([0, 1], [0, 1])),
    )


def _power_sums(
    base: PartialLikelihood, risk: FloatArray, deaths: FloatArray
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """P1; and over P1^k, with alternating signs, each Pk that counts and its like sum of x."""
    power = base.weighted(risk)
    total, shares, slopes = base.sets.total(power), [], []
    for k in range(1, int(deaths.max()) + 1):
        s0, s1 = base.sets.totals(power, base.x)
        scale = -((-1 / total) ** k)
        shares.append(s0 * scale)
        slopes.append(s1 * scale[:, None])
        if ((deaths <= k) | (np.abs(shares[-1]) * deaths ** (k - 1) < NEGLIGIBLE)).all():
            break
        power = power * risk
    return total, np.stack(shares, axis=1), np.stack(slopes, axis=1)


def _recursion(shares: FloatArray, deaths: FloatArray) -> tuple[FloatArray, FloatArray]:
    """For each time, log e(d) and the ratios e(d - k) / e(d), for scores that sum to 1."""
    size = shares.shape[1]
    log_subsets, ratios = np.zeros(len(deaths)), np.zeros((len(deaths), 2 * size + 1))
    ratios[:, 0] = 1
    for j in range(1, int(deaths.max()) + 1):
        at = np.flatnonzero(deaths >= j)
        growth = np.einsum("ik,ik->i", shares[at], ratios[at, :size]) / j
        log_subsets[at] += np.log(growth)
        ratios[at, 1:] = ratios[at, :-1] / growth[:, None]
    return log_subsets, ratios
