"""Black's formula for many strikes under many lognormals, which is a replay's hot spot.

The normal distribution is read from a table of straight pieces: within 1e-8, and zero beyond eight
deviations, in a quarter of `ndtr`'s time. The forward is one, and no width may be zero.
"""

import math

import numpy as np

from backtester.quant.arrays import Array
from backtester.quant.kernels import compilable, compiled_as, kernel
from backtester.quant.scipy_routines import ndtr

_REACH, _STEPS = 8, 2048  # in standard deviations, and pieces to each

_PLACES = np.arange(2 * _REACH * _STEPS + 1)
_VALUES = ndtr(_PLACES / _STEPS - _REACH)
_SLOPES = np.append(np.diff(_VALUES), 0.0)
_VALUES[0] = _SLOPES[0] = 0.0
_INTERCEPTS = _VALUES - _SLOPES * _PLACES


def _odds(moneyness: Array, log_means: Array, widths: Array) -> tuple[Array, Array, Array]:
    """For each strike's out-of-the-money option: 1 for a call or -1 for a put; and, a row to
    each lognormal, the odds with the share as numeraire and with cash."""
    count = len(widths)
    by_strike, by_component = np.empty((3, len(moneyness))), np.empty((3, 2, count))
    sign = np.copysign(1.0, moneyness - 1, by_strike[0])
    np.multiply(sign, np.log(moneyness), by_strike[1])
    by_strike[2] = 1.0
    # d1 and d2 are linear in the log strike, so one product gives both, in steps of the table.
    steepness, half_width = _STEPS / widths, _STEPS / 2 * widths
    centre = steepness * log_means
    by_component[0, 0], by_component[0, 1] = centre + half_width, centre - half_width
    by_component[1], by_component[2] = -steepness, _REACH * _STEPS
    places = by_component.reshape(3, -1).T @ by_strike
    pieces = places.astype(np.intp)
    places *= _SLOPES.take(pieces, mode="clip")
    places += _INTERCEPTS.take(pieces, mode="clip")
    return sign, places[:count], places[count:]


@compilable
def _normal(score: float) -> float:
    place = min(_STEPS * (score + _REACH), len(_VALUES) - 2.0)
    if not place > 0:
        return 0.0
    piece = np.uint32(place)  # unsigned, or every look-up would be checked for a negative index
    start, end = _VALUES[piece], _VALUES[piece + np.uint32(1)]
    return start + (place - piece) * (end - start)


def _black_prices_in_loops(moneyness: Array, log_means: Array, widths: Array) -> Array:
    logs, prices = np.log(moneyness), np.empty((len(widths), len(moneyness)))
    for row, width in enumerate(widths):
        mean, centre = math.exp(log_means[row]), log_means[row] / width + width / 2
        steepness = 1 / width
        for at, strike in enumerate(moneyness):
            sign, d1 = math.copysign(1.0, strike - 1), centre - steepness * logs[at]
            shares, cash = _normal(sign * d1), _normal(sign * (d1 - width))
            prices[row, at] = sign * (mean * shares - strike * cash)
    return prices


@compiled_as(_black_prices_in_loops)
def black_prices(moneyness: Array, log_means: Array, widths: Array) -> Array:
    """Of the out-of-the-money options, with a row to each lognormal."""
    sign, prices, paid = _odds(moneyness, log_means, widths)
    prices *= np.exp(log_means)[:, None]
    paid *= moneyness
    prices -= paid
    prices *= sign
    return prices


def _mixture_in_loops(
    moneyness: Array, log_means: Array, widths: Array, shares: Array, weights: Array
) -> tuple[Array, Array]:
    logs, prices, deltas = np.log(moneyness), np.zeros(len(moneyness)), np.zeros(len(moneyness))
    for row, width in enumerate(widths):
        centre, steepness = log_means[row] / width + width / 2, 1 / width
        for at, strike in enumerate(moneyness):
            sign, d1 = math.copysign(1.0, strike - 1), centre - steepness * logs[at]
            delta = sign * shares[row] * _normal(sign * d1)
            prices[at] += delta - sign * strike * weights[row] * _normal(sign * (d1 - width))
            deltas[at] += delta
    return np.maximum(prices, 0), deltas - (moneyness >= 1)


@kernel
@compiled_as(_mixture_in_loops)
def mixture_prices_and_deltas(
    moneyness: Array, log_means: Array, widths: Array, shares: Array, weights: Array
) -> tuple[Array, Array]:
    """Out-of-the-money prices, and the puts' deltas. `shares` are the weights times the means."""
    sign, by_share, by_cash = _odds(moneyness, log_means, widths)
    deltas = sign * shares.dot(by_share)
    prices = deltas - sign * moneyness * weights.dot(by_cash)
    return np.maximum(prices, 0), deltas - (sign > 0)
