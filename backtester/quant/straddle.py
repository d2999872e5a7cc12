"""The at-the-money straddle as a stand-in for a volatility swap."""

import math
from dataclasses import dataclass

from backtester.quant import black
from backtester.quant.arrays import Array, Numbers
from backtester.quant.payoffs import Payoff

_ROOT_HALF_PI = math.sqrt(math.pi / 2)


@dataclass(frozen=True)
class SmoothedStraddle(Payoff):
    """Worth about sqrt(accrued + remaining variance) when the forward is at `centre`.

    With nothing accrued it is sqrt(pi/2)/centre straddles, as in proposition 6.1 of Carr and
    Lee (2009). Accrued variance spreads them over the strikes nearby.
    """

    centre: float
    accrued: float = 0.0

    def value(self, price: Array, variance: Numbers = 0.0) -> Array:
        call = black.price(price, self.centre, self.accrued + variance, True)
        return _ROOT_HALF_PI * (2 * call - price + self.centre) / self.centre

    def slope(self, price: Array, variance: Numbers = 0.0) -> Array:
        call = black.delta(price, self.centre, self.accrued + variance, True)
        return _ROOT_HALF_PI * (2 * call - 1) / self.centre
