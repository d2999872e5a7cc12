"""Exponentials of realised variance, and payoffs built from them: Carr and Lee (2009).

Variances are total, not annual, and rates are per unit of total variance.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from backtester.errors import DataError, ProgrammeError
from backtester.quant import variance_laws
from backtester.quant.arrays import Array, Numbers
from backtester.quant.payoffs import Payoff
from backtester.quant.quadrature import EVEN_RULE
from backtester.quant.scipy_routines import comb

_ROUNDING = 1e-17  # the price's error per unit of the coefficients' absolute sum
_TOLERABLE_ROUNDING = 2.5e-5  # of the largest payoff


@dataclass(frozen=True)
class ExponentialSum(Payoff):
    """The claim worth the sum of c exp(rate x variance), with `centre` at today's forward.

    Equation 5.10 if `immune` to correlation. Otherwise the basic claim of proposition 5.1, on
    the real part of the lesser power.
    """

    centre: float
    accrued: float
    rates: tuple[float, ...]
    coefficients: tuple[float, ...]
    immune: bool = True

    def value(self, price: Array, variance: Numbers = 0.0) -> Array:
        return self._terms(price, variance)[0].sum(axis=-1)

    def slope(self, price: Array, variance: Numbers = 0.0) -> Array:
        return self._terms(price, variance)[1].sum(axis=-1) / price

    def curvature(self, price: Array) -> Array:
        return 2 * self._terms(price, 0.0)[0] @ np.array(self.rates) / price**2

    def _terms(self, price: Array, variance: Numbers) -> tuple[Array, Array]:
        """Each exponential's value, and its derivative in the log price."""
        rates, move = np.array(self.rates), np.log(price / self.centre)[..., None]
        total = np.asarray(self.accrued + variance)[..., None]
        sizes = np.array(self.coefficients) * np.exp(rates * total + move / 2)
        # The two powers are 1/2 plus and minus this, and they meet at a rate of -1/8.
        root = np.sqrt(0.25 + 2 * rates + 0j) + 1e-100
        if not self.immune:
            power = np.exp(-root * move)
            return sizes * power.real, sizes * ((0.5 - root) * power).real
        odd = (np.sinh(root * move) / root).real
        return sizes * (np.cosh(root * move).real - odd / 2), sizes * 2 * rates * odd


def exponential_claim(
    centre: float, accrued: float, rate: float, immune: bool = True
) -> ExponentialSum:
    """The claim worth exp(rate x variance): propositions 5.1 and 5.9."""
    return ExponentialSum(centre, accrued, (rate,), (1.0,), immune)


def bernstein(
    h: Callable[[Array], Array], centre: float, accrued: float, rate: float, order: int
) -> ExponentialSum:
    """Equations 7.12 and 7.13, for a function `h` of total variance with a limit at infinity.

    It converges slowly, and an order whose coefficients would drown the price is refused. The
    result approximates h(accrued + q), where q counts from now.
    """
    _check_basis(rate, order)
    levels = np.append(np.inf, -np.log(np.arange(1, order + 1) / order) / rate)
    with np.errstate(all="ignore"):
        payoffs = h(accrued + levels)
        differences = np.array([np.diff(payoffs, k)[0] for k in range(order + 1)])
        coefficients = comb(order, np.arange(order + 1)) * differences
    if not np.isfinite(payoffs).all():
        raise ProgrammeError(
            "Bernstein's method needs a payoff with a finite limit as variance grows: "
            "price a call as a put plus a swap"
        )
    if not _ROUNDING * np.abs(coefficients).sum() <= _TOLERABLE_ROUNDING * np.abs(payoffs).max():
        raise ProgrammeError(
            f"rounding error swamps Bernstein's method at order {order} and rate {rate:g}: "
            "lower the order, or use the projection"
        )
    return _decaying_sum(centre, rate, coefficients)


def projection(
    h: Callable[[Array], Array],
    centre: float,
    accrued: float,
    variance_swap: float,
    volatility_swap: float,
    rate: float | None = None,
    order: int = 3,
) -> ExponentialSum:
    """Proposition 7.13: the least-squares fit of h(accrued + q), where q counts from now.

    The prior for q is the lognormal that reprices the two new swaps, with s^2 kept between 0.01
    and 4. The rate defaults to 0.4 over the variance swap. Orders above five or so amplify the
    bias from correlation and from missing strikes.
    """
    if not (variance_swap > 0 and volatility_swap > 0):
        raise DataError(
            f"the projection needs positive swap values, not {variance_swap} and {volatility_swap}"
        )
    rate = 0.4 / variance_swap if rate is None else rate
    _check_basis(rate, order)
    squared_vol_of_vol = min(max(math.log(variance_swap / volatility_swap**2), 0.01), 4.0)
    swaps = variance_laws.Swaps(
        variance_swap, math.sqrt(variance_swap / math.exp(squared_vol_of_vol)), 0
    )
    prior = variance_laws.lognormal(swaps, 0.0, EVEN_RULE)
    weights = np.sqrt(prior.probabilities)
    basis = np.vander(np.exp(-rate * prior.variances), order + 1, increasing=True)
    # The normal equations 7.17 would square an already large condition number.
    fit = np.linalg.lstsq(weights[:, None] * basis, weights * h(accrued + prior.variances))
    return _decaying_sum(centre, rate, fit[0])


def _check_basis(rate: float, order: int) -> None:
    if not (rate > 0 and order >= 1):
        raise ProgrammeError(f"the rate ({rate}) and the order ({order}) must both be positive")


def _decaying_sum(centre: float, rate: float, coefficients: Array) -> ExponentialSum:
    rates = tuple(-rate * k for k in range(len(coefficients)))
    return ExponentialSum(centre, 0.0, rates, tuple(coefficients.tolist()))
