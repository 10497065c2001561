"""The special functions of the gamma and Gompertz families, exact near 0 and far in the tails.

The generalized gamma is Prentice's (1974): w = log(q^2 G) / q, where G has a gamma distribution
of shape 1 / q^2. It passes smoothly through the normal distribution at q = 0.
"""

import math
from typing import Any

import numpy as np
from numpy.polynomial.polynomial import polyder, polyval
from scipy import special

from survform.core.arrays import FloatArray
from survform.core.jets import Jet, Number, chain, value_of

LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2
NEARLY_NORMAL = 0.02  # below this |q|, Temme's expansion is more exact than the incomplete gamma
TINY = 1e-280
# The coefficients c0, c1 and c2 of Temme's (1979) expansion, as power series in eta.
TEMME = (
    (-1 / 3, 1 / 12, -2 / 135, 1 / 864, 1 / 2835, -139 / 777600, 1 / 25515),
    (-1 / 540, -1 / 288, 1 / 378, -77 / 77760, 1 / 4860),
    (25 / 6048, -139 / 51840),
)
# The error of Stirling's formula as a power series in q, and its two derivatives.
STIRLING = [
    polyder([0, 0, 1 / 12, 0, 0, 0, -1 / 360, 0, 0, 0, 1 / 1260, 0, 0, 0, -1 / 1680], order)
    for order in range(3)
]


def _remainder(u: Any, k: int) -> Any:
    near = np.abs(u) < 0.5
    series = polyval(np.where(near, u, 0), [1 / math.factorial(j + k) for j in range(15)])
    far = np.where(near, 1, u)
    direct = np.expm1(far) / far
    for j in range(1, k):
        direct = (direct - 1 / math.factorial(j)) / far
    return np.where(near, series, direct)


def exp_remainder(u: Number, k: int) -> Number:
    """What is left of exp(u) after k terms of its series, over u^k; 1 / k! at u = 0."""
    if not isinstance(u, Jet):
        return _remainder(u, k)
    a, b, c = (_remainder(u.value, k + j) for j in range(3))
    return chain(a, [u], [a - k * b], {(0, 0): a - 2 * k * b + k * (k + 1) * c})


def log_one_minus_exp(x: Number) -> Number:
    """log(1 - exp(-x)), for x > 0."""
    plain = value_of(x)
    value = np.where(plain < 1, np.log(-np.expm1(-plain)), np.log1p(-np.exp(-plain)))
    slope = 1 / np.expm1(plain)
    return chain(value, [x], [slope], {(0, 0): -slope * (1 + slope)})


def _stirling_error(q: Number) -> Number:
    """log Gamma(a) less Stirling's formula, at a = 1 / q^2."""
    plain = value_of(q)
    small = np.abs(plain) < 0.2
    far = np.where(small, 1.0, plain)
    a = far**-2
    by_a = special.digamma(a) - np.log(a) + 0.5 / a
    by_a_twice = special.zeta(2, a) - 1 / a - 0.5 / a**2
    direct: Any = (
        special.gammaln(a) - (a - 0.5) * np.log(a) + a - LOG_ROOT_TWO_PI,
        -2 * a / far * by_a,
        a * a * (6 * by_a + 4 * a * by_a_twice),
    )
    if small.any():
        direct = np.where(small, [polyval(plain, series) for series in STIRLING], direct)
    return chain(direct[0], [q], [direct[1]], {(0, 0): direct[2]})


def gengamma_log_density(w: Number, q: Number) -> Number:
    """The log density of the standard generalized gamma."""
    return -(w * w * exp_remainder(q * w, 2)) - (_stirling_error(q) + LOG_ROOT_TWO_PI)


def gengamma_cumhaz(w: Number, q: Number) -> Number:
    """Its cumulative hazard. Only the derivatives by q alone have no closed form."""
    at, shape = np.broadcast_arrays(np.atleast_1d(value_of(w)), value_of(q))
    if not isinstance(q, Jet):
        return _cumhaz(at, shape)
    step = 2e-3 * np.maximum(np.abs(shape), 1) / np.maximum(np.abs(shape * at) / 4, 1)
    shapes = shape + np.multiply.outer(np.arange(-2, 3), step)
    down2, down, cumhaz, up, up2 = _cumhaz(np.broadcast_to(at, shapes.shape), shapes)
    by_q = (8 * (up - down) - (up2 - down2)) / (12 * step)
    by_q_twice = (16 * (up + down) - (up2 + down2) - 30 * cumhaz) / (12 * step**2)
    density = gengamma_log_density(Jet(at, {0: 1.0}, None), Jet(q.value, {1: 1.0}, None))
    hazard = np.exp(density.value + cumhaz)
    slopes = {(0, 0): density.first[0] + hazard, (0, 1): density.first[1] + by_q}
    curvatures = {pair: np.where(hazard > 0, hazard * slope, 0) for pair, slope in slopes.items()}
    return chain(cumhaz, [w, q], [hazard, by_q], curvatures | {(1, 1): by_q_twice})


def _cumhaz(w: FloatArray, q: FloatArray) -> FloatArray:
    """-log S, by way of whichever tail is the smaller."""
    log_tail, near = np.empty(w.shape), np.abs(q) < NEARLY_NORMAL
    for rows, tail in ((near, _nearly_normal_tail), (~near, _gamma_tail)):
        if rows.any():
            log_tail[rows] = tail(w[rows], q[rows])
    return -np.where(w > 0, log_tail, log_one_minus_exp(-log_tail))


def _nearly_normal_tail(w: FloatArray, q: FloatArray) -> FloatArray:
    """The log of the probability above w if w > 0, and else below it."""
    root = w * np.sqrt(2 * _remainder(q * w, 2))
    eta, excess = q * root, np.expm1(q * w)
    series = sum(polyval(eta, c) * q ** (2 * k) for k, c in enumerate(TEMME))
    second = eta**-3 - excess**-3 - excess**-2 - 1 / (12 * excess)
    terms = np.where(np.abs(eta) < 0.1, series, 1 / excess - 1 / eta + q * q * second)
    mills = np.sqrt(np.pi / 2) * special.erfcx(np.abs(root) / np.sqrt(2))
    return np.log(mills + np.where(w > 0, q, -q) * terms) - root**2 / 2 - LOG_ROOT_TWO_PI


def _gamma_tail(w: FloatArray, q: FloatArray) -> FloatArray:
    """The same, from the incomplete gamma function."""
    a = q**-2
    log_x = np.log(a) + q * w
    upper, result = (w > 0) == (q > 0), np.empty(w.shape)
    result[upper] = _log_upper_gamma(a[upper], log_x[upper])
    result[~upper] = _log_lower_gamma(a[~upper], log_x[~upper])
    return result


def _log_lower_gamma(a: FloatArray, log_x: FloatArray) -> FloatArray:
    x = np.exp(log_x)
    tail = special.gammainc(a, x)
    result = np.log(tail)
    if (far := (tail < TINY) | (x < TINY)).any():
        a, x = a[far], x[far]
        series = special.hyp1f1(1, a + 1, x)
        result[far] = a * log_x[far] - x - special.gammaln(a + 1) + np.log(series)
    return result


def _log_upper_gamma(a: FloatArray, log_x: FloatArray) -> FloatArray:
    x = np.exp(log_x)
    tail = special.gammaincc(a, x)
    result = np.log(tail)
    if (far := (tail < TINY) & (x < np.inf)).any():
        a, x, fraction = a[far], x[far], 0.0
        for k in range(20, 0, -1):  # Legendre's continued fraction
            fraction = k * (k - a) / (x + 2 * k + 1 - a - fraction)
        result[far] = a * log_x[far] - x - special.gammaln(a) - np.log(x + 1 - a - fraction)
    return result
