"""The synthetic volatility swap by a power series, which is far quicker than its integral."""

import math
from functools import cache

import numpy as np

from backtester.quant.arrays import Array
from backtester.quant.kernels import compiled_as, kernel
from backtester.quant.scipy_routines import erfc

_REACH, _DEGREE = 3.5, 32  # moves and variances this far need so many terms

# The series of (I0 - I1)(y/2), whose even terms are those of I0.
_BESSEL = [
    (-0.25) ** k / math.factorial(k // 2) / math.factorial(k - k // 2) for k in range(_DEGREE + 1)
]
_COEFFICIENTS = np.zeros((2, _DEGREE + 1))
_COEFFICIENTS[0, 1:], _COEFFICIENTS[1, ::2] = _BESSEL[:-1], _BESSEL[::2]
_COEFFICIENTS *= math.sqrt(math.pi / 2)


def _by_recurrence(move: Array, variance: Array) -> tuple[Array, Array] | None:
    size = len(move)
    values, slopes, older, newer = np.empty(size), np.empty(size), np.empty(size), np.empty(size)
    for at in range(size):
        if abs(move[at]) > _REACH or abs(variance[at]) > _REACH:
            return None
        width = math.sqrt(2 * variance[at] + 1e-300)
        score, growth = move[at] / width, math.exp(move[at] / 2 - variance[at] / 8)
        older[at] = growth * math.erf(score)
        newer[at] = move[at] * older[at] + growth * width * math.exp(-score * score) / math.pi**0.5
        values[at], slopes[at] = _COEFFICIENTS[0, 1] * newer[at], _COEFFICIENTS[1, 0] * older[at]
    for k in range(2, _DEGREE + 1):
        for at in range(size):
            moment = move[at] * newer[at] + (k - 1) * variance[at] * older[at]
            older[at], newer[at] = newer[at], moment
            values[at] += _COEFFICIENTS[0, k] * moment
            slopes[at] += _COEFFICIENTS[1, k] * moment
    return values, slopes


@kernel
@compiled_as(_by_recurrence)
def by_series(move: Array, variance: Array) -> tuple[Array, Array] | None:
    """Values and slopes, from rows of log moves m and variances v; None if any is out of reach.

    Each is exp(m/2 - v/8) E[sign(Y) G(Y)] for Y normal with mean m and variance v, where G is
    sqrt(pi/2) times y (I0 - I1)(y/2) for the value, and I0(y/2) for the slope. Term by term of G's
    power series, that expectation is P(m, v) erf(m / sqrt(2v)) + Q(m, v) sqrt(2v) exp(-m^2 / 2v).
    """
    powers = np.empty((_DEGREE + 1, 2, len(move)))
    powers[0], powers[1, 0], powers[1, 1], known = 1.0, move, variance, 1
    if np.count_nonzero(np.abs(powers[1]) > _REACH):
        return None
    while known < _DEGREE:
        np.multiply(powers[1 : known + 1], powers[known], powers[known + 1 : 2 * known + 1])
        known *= 2
    terms = _DEGREE // 2 + 1
    by_variance = _series_table().dot(powers[:, 0]).reshape(4, terms, len(move))
    p_and_q = np.add.reduce(by_variance * powers[:terms, 1], axis=1)
    width = np.sqrt(2 * variance + 1e-300)
    score = move / width
    expected = p_and_q[:2] * (1 - erfc(score)) + p_and_q[2:] * (width * np.exp(-score * score))
    expected *= np.exp(move / 2 - variance / 8)
    return expected[0], expected[1]


@cache
def _series_table() -> Array:
    """The coefficients of v^j m^i, in row j and column i of four blocks: P of the value and of
    the slope, and then their Q.

    S(k) = E[sign(Y) Y^k] obeys S(k) = m S(k - 1) + (k - 1) v S(k - 2).
    """
    size = _DEGREE + 1
    moments = np.zeros((size, 2, size // 2 + 1, size))
    moments[0, 0, 0, 0] = moments[1, 0, 0, 1] = 1.0
    moments[1, 1, 0, 0] = math.pi**-0.5
    for k in range(2, size):
        moments[k, :, :, 1:] = moments[k - 1, :, :, :-1]
        moments[k, :, 1:] += (k - 1) * moments[k - 2, :, :-1]
    return np.einsum("gk,kpji->pgji", _COEFFICIENTS, moments).reshape(-1, size)
