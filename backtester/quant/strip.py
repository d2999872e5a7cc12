"""Option quantities that reproduce a European payoff on discrete strikes."""

import numpy as np

from backtester.quant.arrays import Array
from backtester.quant.payoffs import Payoff

_TAIL_NODES, _TAIL_WEIGHTS = np.polynomial.legendre.leggauss(12)
_TAIL_STEPS = np.sinh(np.arcsinh(40.0) * (_TAIL_NODES + 1) / 2)
_TAIL_CELLS = np.sinh(np.arcsinh(40.0) * np.append(0, np.cumsum(_TAIL_WEIGHTS)) / 2)
# Log distances outwards from the strip: a row for each wing, of strikes and then of their cells.
_WINGS = np.array(
    [np.append(-_TAIL_STEPS[::-1], -_TAIL_CELLS[::-1]), np.append(_TAIL_STEPS, _TAIL_CELLS)]
)


def chord_totals(payoff: Payoff, strikes: Array) -> tuple[Array, float]:
    """Options at each strike that join the payoff's values by straight lines; and the first slope.

    Appendix A of Demeterfi et al. (1999), for any spacing, with one further node at each end.
    """
    nodes = _with_end_nodes(strikes)
    values = payoff.value(nodes)
    chords = (values[1:] - values[:-1]) / (nodes[1:] - nodes[:-1])
    return chords[1:] - chords[:-1], float(chords[0])


def chord_weights(payoff: Payoff, strikes: Array, boundary: float) -> tuple[Array, Array]:
    """`chord_totals` as puts and calls, which hold the payoff less its tangent at `boundary`.

    The boundary must be one of the strikes.
    """
    quantities, first_slope = chord_totals(payoff, strikes)
    chords = first_slope + np.append(0, np.cumsum(quantities))
    puts = np.where(strikes < boundary, quantities, 0.0)
    calls = np.where(strikes > boundary, quantities, 0.0)
    at = int(np.searchsorted(strikes, boundary))
    tangent = payoff.slope(strikes[at : at + 1])[0]
    puts[at], calls[at] = tangent - chords[at], chords[at + 1] - tangent
    return puts, calls


def density_weights(payoff: Payoff, strikes: Array, boundary: float) -> tuple[Array, Array]:
    """The payoff's second derivative times each strike's share of the axis.

    Equation 2.2 of Carr and Lee (2007), for payoffs without kinks. A strike at `boundary` is
    held half in puts and half in calls.
    """
    nodes = _with_end_nodes(strikes)
    quantities = payoff.curvature(strikes) * (nodes[2:] - nodes[:-2]) / 2
    put_share = (1 + np.sign(boundary - strikes)) / 2
    return quantities * put_share, quantities * (1 - put_share)


def density_totals(payoff: Payoff, strikes: Array, forward: float) -> tuple[Array, float]:
    """`density_weights` at each strike, and the first slope that is right at the forward."""
    quantities = np.add(*density_weights(payoff, strikes, forward))
    above = min(max(int(np.searchsorted(strikes, forward)), 1), len(strikes) - 1)
    slope = payoff.slope(strikes[above - 1 : above + 1].mean(keepdims=True))[0]
    return quantities, float(slope - quantities[:above].sum())


def wing_weights(payoff: Payoff, low: float, high: float, scale: float) -> tuple[Array, Array]:
    """Strikes and quantities of the options below `low` and above `high` that a strip lacks.

    They are a quadrature rule, fine within `scale` of each edge in log price and reaching
    40 times as far. Puts come first, and both halves have the same length.
    """
    prices = np.exp(min(scale, 0.15) * _WINGS) * [[low], [high]]
    strikes, cells = prices[:, : len(_TAIL_STEPS)], prices[:, len(_TAIL_STEPS) :]
    slopes = payoff.slope(cells.ravel()).reshape(cells.shape)
    return strikes.ravel(), (slopes[:, 1:] - slopes[:, :-1]).ravel()


def round_to_lots(lots: Array, start: int) -> Array:
    """Whole lots whose running totals, outward from index `start`, stay within half a lot.

    Rounding each strike alone would drop every wing whose weights are under half a lot.
    """
    rounded = np.empty_like(lots)
    rounded[start:] = np.diff(np.round(np.cumsum(lots[start:])), prepend=0)
    rounded[:start] = np.diff(np.round(np.cumsum(lots[:start][::-1])), prepend=0)[::-1]
    return rounded


def _with_end_nodes(strikes: Array) -> Array:
    lowest = max(2 * strikes[0] - strikes[1], strikes[0] / 2)
    return np.concatenate([[lowest], strikes, [2 * strikes[-1] - strikes[-2]]])
