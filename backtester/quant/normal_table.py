"""Black's N(d1) and N(d2) for many strikes under many lognormals, which is a replay's hot spot.

The normal distribution is read from a table of straight pieces: within 1e-8, and zero beyond eight
deviations, in a quarter of `ndtr`'s time.
"""

import numpy as np

from backtester.quant.arrays import Array
from backtester.quant.scipy_routines import ndtr

_REACH, _STEPS = 8, 2048  # in standard deviations, and pieces to each

_PLACES = np.arange(2 * _REACH * _STEPS + 1)
_VALUES = ndtr(_PLACES / _STEPS - _REACH)
_SLOPES = np.append(np.diff(_VALUES), 0.0)
_VALUES[0] = _SLOPES[0] = 0.0
_INTERCEPTS = _VALUES - _SLOPES * _PLACES


def exercise_probabilities(
    moneyness: Array, log_means: Array, widths: Array
) -> tuple[Array, Array, Array]:
    """For each strike's out-of-the-money option: 1 for a call or -1 for a put; and, a column to
    each lognormal, the odds with the share as numeraire and with cash. No width may be zero."""
    count = len(widths)
    by_strike, by_component = np.ones((3, len(moneyness))), np.empty((3, 2, count))
    by_strike[0, moneyness < 1] = -1
    by_strike[1] = by_strike[0] * np.log(moneyness)
    # d1 and d2 are linear in the log strike, so one product gives both, in steps of the table.
    by_component[0] = log_means / widths
    by_component[0, 0] += widths / 2
    by_component[0, 1] -= widths / 2
    by_component[1], by_component[2] = -1 / widths, _REACH
    places = by_strike.T @ (by_component.reshape(3, -1) * _STEPS)
    pieces = places.astype(np.intp)
    places *= _SLOPES.take(pieces, mode="clip")
    places += _INTERCEPTS.take(pieces, mode="clip")
    return by_strike[0], places[:, :count], places[:, count:]
