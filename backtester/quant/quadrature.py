"""Integration rules shared by the pricing formulas."""

import math
from functools import cache

import numpy as np
from numpy.typing import NDArray

from backtester.quant.arrays import Array

ComplexArray = NDArray[np.complex128]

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
