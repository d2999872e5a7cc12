"""Volatility swaps from vanilla options. Volatilities are total, not annualised."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from backtester.errors import DataError
from backtester.quant import black
from backtester.quant.arrays import Array, Numbers
from backtester.quant.kernels import compiled_as, kernel
from backtester.quant.payoffs import Payoff
from backtester.quant.quadrature import gauss_legendre, scaled_bessel
from backtester.quant.scipy_routines import erfc, i0, i1
from backtester.quant.smile import Smile
from backtester.quant.volatility_swap_series import by_series

_ROOT_HALF_PI = math.sqrt(math.pi / 2)
_REACH = 9.0  # standard deviations beyond which a normal density is below rounding error


@dataclass(frozen=True)
class SyntheticVolatilitySwap(Payoff):
    """The correlation-immune claim worth E sqrt(accrued + remaining variance).

    Equation 6.8 of Carr and Lee (2009), with `centre` at today's forward. The printed integral
    oscillates, so it is recast as one of Bessel functions against a Gaussian of variance
    `accrued`. Black-Scholes variance simply adds to `accrued`.
    """

    centre: float
    accrued: float = 0.0

    def value(self, price: Array, variance: Numbers = 0.0) -> Array:
        move, total = np.log(price / self.centre), self.accrued + variance
        if np.count_nonzero(total):
            return swap_values_and_slopes(move, total)[0]
        return _fresh_payoff(move) + total

    def slope(self, price: Array, variance: Numbers = 0.0) -> Array:
        move, total = np.log(price / self.centre), self.accrued + variance
        if np.count_nonzero(total):
            return swap_values_and_slopes(move, total)[1] / price
        half = move / 2
        return np.exp(half) * (_ROOT_HALF_PI * np.sign(move) * i0(half) + total) / price

    def value_and_slope(self, price: Array, variance: Numbers = 0.0) -> tuple[Array, Array]:
        value, slope = swap_values_and_slopes(np.log(price / self.centre), self.accrued + variance)
        return value, slope / price

    def curvature(self, price: Array) -> Array:
        """The density of options held: equations 6.12 and 6.13."""
        move, root = np.log(price / self.centre), np.sqrt(self.accrued)
        distance, span, scores, squared_radii = _gaussian_nodes(move, root)
        integral = (_kernel(move, squared_radii) * np.exp(-0.5 * scores**2)) @ gauss_legendre(24)[1]
        spike = np.exp(-0.5 * distance**2) / root if root else 0.0
        return np.exp(move / 2) * (spike + span * integral) / price**2


def swap_values_and_slopes(move: Array, variance: Numbers) -> tuple[Array, Array]:
    """The synthetic swap's value, and its slope in the log price, at log moves from its centre.

    `variance` is all that has accrued and is still to come.
    """
    if type(variance) is np.ndarray and variance.ndim == 1 and variance.shape == move.shape:
        return by_series(move, variance) or _by_quadrature(move, np.sqrt(variance))
    shape = np.broadcast(move, variance).shape
    both = np.empty((2, *shape))
    both[0], both[1] = move, variance
    values, slopes = swap_values_and_slopes(both[0].ravel(), both[1].ravel())
    return values.reshape(shape), slopes.reshape(shape)


def _fresh_payoff_by_series(move: Array) -> Array:
    values = np.empty(len(move))
    for at, half in enumerate(move / 2):
        term, total, k = 1.0, 1.0, 0  # the terms of I0 and of -I1, in turn
        while abs(term) > 1e-17 * abs(total):
            term *= -half / (2 * (k // 2 + 1))
            total, k = total + term, k + 1
        values[at] = math.exp(half) * _ROOT_HALF_PI * abs(2 * half * total)
    return values


@kernel
@compiled_as(_fresh_payoff_by_series)
def _fresh_payoff(move: Array) -> Array:
    half = move / 2
    return np.exp(half) * (_ROOT_HALF_PI * np.abs(move * (i0(half) - i1(half))))


def _by_quadrature(move: Array, root: Array) -> tuple[Array, Array]:
    distance, span, scores, squared_radii = _gaussian_nodes(move, root)
    weights, growth = gauss_legendre(24)[1], np.exp(move / 2)
    integral = (_kernel(move, squared_radii) * _normal_loss(scores)) @ weights
    smoothing = root * (_normal_loss(distance) + root * span * integral)
    slope = (scaled_bessel(0, squared_radii) * np.exp(-0.5 * scores**2)) @ weights
    return _fresh_payoff(move) + growth * smoothing, growth * span * slope


def _gaussian_nodes(move: Array, root: Numbers) -> tuple[Array, Array, Array, Array]:
    """Nodes for integrals over y from 0 to x = `move`, counted in deviations of size `root`.

    Returns |x| in deviations, the signed length integrated, the nodes, and x^2 - y^2 at each.
    """
    distance = np.minimum(np.abs(move) / np.maximum(root, 1e-150), 40.0)
    length = np.minimum(distance, _REACH)
    nodes = gauss_legendre(24)[0]
    squared_radii = (move**2)[..., None] - ((length * root) ** 2)[..., None] * nodes**2
    return distance, np.copysign(length, move), length[..., None] * nodes, squared_radii


def _kernel(move: Array, squared_radii: Array) -> Array:
    return (move / 8)[..., None] * scaled_bessel(1, squared_radii) - scaled_bessel(
        0, squared_radii
    ) / 2


def _normal_loss(score: Array) -> Array:
    """sqrt(2 pi) E(Z - score)+ for a standard normal Z."""
    return np.exp(-0.5 * score**2) - _ROOT_HALF_PI * score * erfc(score * math.sqrt(0.5))


@dataclass(frozen=True)
class BasicVolatilitySwap(Payoff):
    """The correlation-sensitive synthetic swap: equation 6.6 of Carr and Lee (2009).

    It is g+, which resembles sqrt(2 pi) at-the-money calls, or g- if `put_like`.
    """

    centre: float
    accrued: float = 0.0
    put_like: bool = False

    def value(self, price: Array, variance: Numbers = 0.0) -> Array:
        moves, probabilities = self._moves_in_the_money(price, variance)
        return (probabilities * np.exp(moves / 2) * np.abs(moves) * i0(moves / 2)).sum(axis=-1)

    def slope(self, price: Array, variance: Numbers = 0.0) -> Array:
        moves, probabilities = self._moves_in_the_money(price, variance)
        half = moves / 2
        slope = (probabilities * np.exp(half) * ((1 + half) * i0(half) + half * i1(half))).sum(
            axis=-1
        )
        return (-slope if self.put_like else slope) / price

    def _moves_in_the_money(self, price: Array, variance: Numbers) -> tuple[Array, Array]:
        """Final log prices on the paying side of the kink, and sqrt(2 pi) times their odds."""
        side = -1.0 if self.put_like else 1.0
        root = np.sqrt(self.accrued + variance)
        median = np.log(price / self.centre) - root**2 / 2
        kink = np.clip(-side * median / np.maximum(root, 1e-150), -_REACH, _REACH + root)
        nodes, weights = gauss_legendre(48)
        length = (_REACH + root - kink)[..., None]
        scores = kink[..., None] + length * nodes
        moves = median[..., None] + side * np.asarray(root)[..., None] * scores
        return moves, length * weights * np.exp(-0.5 * scores**2)


class Approximations(NamedTuple):
    """Estimates of a new volatility swap. The first two are below it if volatility is
    independent of the price, and the last is always above it."""

    at_the_money_premium: float
    at_the_money_volatility: float
    refined: float
    root_of_variance_swap: float


def approximations(smile: Smile) -> Approximations:
    """Proposition 6.1 and equations 6.4 and 6.5 of Carr and Lee (2009)."""
    implied, fair = smile.at_the_money_variance, smile.fair_variance
    return Approximations(
        math.sqrt(2 * math.pi) * float(black.price(1.0, 1.0, implied, True)),
        math.sqrt(implied),
        math.sqrt(implied) * (1 + (fair - implied) / (8 + 2 * implied)),
        math.sqrt(fair),
    )


@dataclass(frozen=True, eq=False)
class DiscreteSwap:
    """The rows of Table B.1 of Carr and Lee (2007): puts, a straddle at the forward, calls.

    Premiums and cash are undiscounted, and deltas are to the forward.
    """

    strikes: Array
    quantities: Array
    premiums: Array
    deltas: Array
    cash: float

    @property
    def value(self) -> float:
        return float(self.quantities @ self.premiums) + self.cash

    @property
    def delta(self) -> float:
        return float(self.quantities @ self.deltas)


def discrete_swap(forward: float, strikes: Array, deviations: Array) -> DiscreteSwap:
    """Equations B.4 to B.10 of Carr and Lee (2007), for rising strikes at any spacing.

    `deviations` are the implied volatilities times the square root of the time to expiry.
    """
    puts = int(np.searchsorted(strikes, forward, side="right"))
    if not 0 < puts < len(strikes):
        raise DataError(f"a volatility swap needs strikes on both sides of the forward {forward:g}")
    payoff, straddles = SyntheticVolatilitySwap(forward), _ROOT_HALF_PI / forward
    padded = np.pad(strikes, 1, "reflect", reflect_type="odd")
    edges = (padded[1:] + padded[:-1]) / 2
    quantities = payoff.curvature(strikes) * np.diff(edges)
    if edges[puts] != forward:
        nearest = puts - 1 if forward < edges[puts] else puts
        below, above = payoff.slope(edges[nearest : nearest + 2])
        quantities[nearest] = above - below - 2 * straddles
    pair = strikes[puts - 1 : puts + 1]
    cash = np.interp(forward, pair, payoff.value(pair) - straddles * np.abs(pair - forward))

    rows = np.insert(strikes, puts, forward)
    variances = np.interp(rows, strikes, deviations) ** 2
    skews = np.interp(rows, strikes, np.gradient(deviations, strikes))
    skew_deltas = black.vega(forward, rows, variances) * rows / forward * skews
    premiums, deltas = np.zeros_like(rows), np.zeros_like(rows)
    for is_call, held in ((False, rows <= forward), (True, np.arange(len(rows)) >= puts)):
        premiums += held * black.price(forward, rows, variances, is_call)
        deltas += held * (black.delta(forward, rows, variances, is_call) - skew_deltas)
    return DiscreteSwap(rows, np.insert(quantities, puts, straddles), premiums, deltas, float(cash))


class VarianceHedge(NamedTuple):
    """Realised volatility is about `variance_swaps` times its square, plus `cash`."""

    variance_swaps: float
    cash: float
    squared_error: float


def static_variance_hedge(mean: float, deviation: float = 0.0) -> VarianceHedge:
    """The least-squares hedge of a normally distributed volatility with variance swaps alone.

    Equations D6 and D7 of Demeterfi et al. (1999). With no deviation it is their equation 43.
    """
    spread = 2 * mean**2 + deviation**2
    return VarianceHedge(mean / spread, mean**3 / spread, deviation**4 / spread)
