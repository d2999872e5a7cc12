"""European payoffs: functions of the final price, which is all that a strip of options can hold."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from backtester.quant.arrays import Array, Numbers


class Payoff(ABC):
    """A function of the final price, with its Black-Scholes value.

    `variance` is the total variance left until expiry, so zero gives the payoff itself.
    Both arguments broadcast. A smile is a mixture of lognormals, so these two methods
    give the payoff's price and delta on any smile without quadrature.
    """

    @abstractmethod
    def value(self, price: Array, variance: Numbers = 0.0) -> Array:
        """Expected payoff when the final price is lognormal with mean `price`."""

    @abstractmethod
    def slope(self, price: Array, variance: Numbers = 0.0) -> Array:
        """Derivative of `value` in `price`; at a kink, the mean of the two sides."""

    def value_and_slope(self, price: Array, variance: Numbers = 0.0) -> tuple[Array, Array]:
        """A payoff that finds both at the cost of one overrides this."""
        return self.value(price, variance), self.slope(price, variance)

    def curvature(self, price: Array) -> Array:
        """Second derivative of the payoff, away from any kink."""
        step = 1e-5 * price
        return (self.slope(price + step) - self.slope(price - step)) / (2 * step)


@dataclass(frozen=True)
class LogPayoff(Payoff):
    """2[(x - k)/k - ln(x/k)], worth the total variance when the forward is at k.

    Equation 28 of Demeterfi et al. (1999), unannualised.
    """

    boundary: float

    def value(self, price: Array, variance: Numbers = 0.0) -> Array:
        move = price / self.boundary - 1
        return 2 * (move - np.log1p(move)) + variance

    def slope(self, price: Array, variance: Numbers = 0.0) -> Array:
        return (2 / self.boundary + 0 * variance) - 2 / price

    def curvature(self, price: Array) -> Array:
        return 2 / price**2


@dataclass(frozen=True)
class PayoffSum(Payoff):
    """A portfolio of payoffs on one expiry, as (quantity, payoff) pairs."""

    terms: tuple[tuple[float, Payoff], ...]

    def value(self, price: Array, variance: Numbers = 0.0) -> Array:
        return _total([size * term.value(price, variance) for size, term in self.terms], price)

    def slope(self, price: Array, variance: Numbers = 0.0) -> Array:
        return _total([size * term.slope(price, variance) for size, term in self.terms], price)

    def curvature(self, price: Array) -> Array:
        return _total([size * term.curvature(price) for size, term in self.terms], price)


def _total(parts: list[Array], price: Array) -> Array:
    return sum(parts[1:], parts[0]) if parts else 0 * price
