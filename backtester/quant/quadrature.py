"""Integration rules shared by the pricing formulas."""

import math
from functools import cache

import numpy as np
from numpy.typing import NDArray

from backtester.quant.arrays import Array

ComplexArray = NDArray[np.complex128]

# Nodes and weights on [0, 1] for a function that may have kinks anywhere.
EVEN_RULE = (np.arange(8000.0) + 0.5) / 8000, np.full(8000, 1 / 8000)

_LOG_STEP = 0.35
_RATES = np.exp(np.arange(-26, 50, _LOG_STEP))
_ROOT_WEIGHTS = _LOG_STEP / (2 * np.sqrt(np.pi * _RATES))


@cache
def gauss_legendre(count: int) -> tuple[Array, Array]:
    """Nodes and weights on [0, 1]."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


def square_root_rule(mean: float, accrued: float) -> tuple[Array, Array]:
    """Rates z and weights w that turn a Laplace transform into a convexity correction.

    For a remaining variance I with this mean, by equation 0.5 of Lee (2009),
    sqrt(accrued + mean) - E sqrt(accrued + I) = w . (E exp(-zI) - exp(-z mean)).
    """
    total = accrued + mean
    count = np.searchsorted(_RATES, 40 * total / accrued) if accrued > 0 else len(_RATES)
    rates = _RATES[:count] / total
    return rates, math.sqrt(total) * _ROOT_WEIGHTS[:count] * np.exp(-accrued * rates)


def scaled_bessel(order: int, squared_radii: Array) -> Array:
    """I_n(r/2) / (r/4)^n for n = 0 or 1, by its series in r^2: for small r it beats scipy's."""
    largest = float(squared_radii.max(initial=0.0))
    coefficients = [1.0]
    term = 1.0
    while term > 1e-15 and len(coefficients) < 60:
        ratio = 1 / (16 * len(coefficients) * (len(coefficients) + order))
        coefficients.append(coefficients[-1] * ratio)
        term *= largest * ratio
    total = coefficients.pop() * squared_radii + coefficients.pop()
    for coefficient in reversed(coefficients):
        total *= squared_radii
        total += coefficient
    return total
