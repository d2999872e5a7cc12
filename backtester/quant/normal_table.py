"""Black's formula for many strikes under many lognormals, which is a replay's hot spot.

The normal distribution is read from a table of straight pieces: within 1e-8, and zero beyond eight
deviations, in a quarter of `ndtr`'s time. The forward is one, and no width may be zero.
"""

import numpy as np

from backtester.quant.arrays import Array
from backtester.quant.kernels import compilable, compiled_as
from backtester.quant.scipy_routines import ndtr

_REACH, _STEPS = 8, 2048  # in standard deviations, and pieces to each

_PLACES = np.arange(2 * _REACH * _STEPS + 1)
_VALUES = ndtr(_PLACES / _STEPS - _REACH)
_SLOPES = np.append(np.diff(_VALUES), 0.0)
_VALUES[0] = _SLOPES[0] = 0.0
_INTERCEPTS = _VALUES - _SLOPES * _PLACES


def _in_loops(moneyness: Array, log_means: Array, widths: Array) -> tuple[Array, Array, Array]:
    sign, logs = np.copysign(1.0, moneyness - 1), np.log(moneyness)
    odds = np.empty((2, len(widths), len(moneyness)))
    for numeraire in range(2):
        for row in range(len(widths)):
            steepness = _STEPS / widths[row]
            centre = steepness * (log_means[row] + (0.5 - numeraire) * widths[row] ** 2)
            for at in range(len(moneyness)):
                place = sign[at] * (centre - steepness * logs[at]) + _REACH * _STEPS
                place = min(place, len(_VALUES) - 2.0) if place > 0 else 0.0
                piece = np.uint32(place)
                start, end = _VALUES[piece], _VALUES[piece + np.uint32(1)]
                odds[numeraire, row, at] = start + (place - piece) * (end - start)
    return sign, odds[0], odds[1]


@compiled_as(_in_loops)
def exercise_probabilities(
    moneyness: Array, log_means: Array, widths: Array
) -> tuple[Array, Array, Array]:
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
def black_prices(moneyness: Array, log_means: Array, widths: Array) -> Array:
    """Of the out-of-the-money options, with a row to each lognormal."""
    sign, prices, paid = exercise_probabilities(moneyness, log_means, widths)
    prices *= np.exp(log_means)[:, None]
    paid *= moneyness
    prices -= paid
    prices *= sign
    return prices
