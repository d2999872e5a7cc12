"""The realised-volatility forward of Derman, Kamal, Kani and Zou (1996).

It takes the root of the expected variance, so it prices a variance swap, not a volatility swap.
"""

import math

import numpy as np

from backtester.errors import DataError
from backtester.quant.arrays import Array
from backtester.quant.payoffs import LogPayoff
from backtester.quant.smile import Smile


def option_weights(strikes: Array, spot: float, adjusted: bool) -> tuple[Array, Array]:
    """Puts and calls that fit the log payoff near `spot`: Table 22's, or if `adjusted` Table 23's.

    They expand 1/K^2 to order zero or one, so they suit strikes within about 20% of the spot.
    """
    if len(strikes) < 2:
        raise DataError("a realised-volatility forward needs at least two strikes")
    tilt = 1 - 2 * (strikes / spot - 1) if adjusted else 1.0
    weights = tilt * np.gradient(strikes) / spot**2
    put_share = (1 + np.sign(spot - strikes)) / 2
    return weights * put_share, weights * (1 - put_share)


def fair_volatility(
    options_value: float, spot: float, forward: float, years: float, discount: float = 1.0
) -> float:
    """Equation 7, annual, from the options' undiscounted value.

    As printed it is the root of a discounted variance: leave `discount` at one for a fair strike.
    """
    variance = 2 * options_value - float(LogPayoff(spot).value(np.array(forward)))
    if not (variance >= 0 and years > 0):
        raise DataError(
            f"these strikes give no fair volatility: they price the variance at {variance:.3g} "
            f"with {years:.3g} years to run"
        )
    return math.sqrt(discount * variance / years)


def smile_volatility(
    smile: Smile, strikes: Array, spot: float, years: float, adjusted: bool
) -> float:
    """The fair strike, with the options at `strikes` priced on a smile."""
    puts, calls = option_weights(strikes, spot, adjusted)
    value = puts @ smile.prices(strikes, False) + calls @ smile.prices(strikes, True)
    return fair_volatility(float(value), spot, smile.forward, years)
