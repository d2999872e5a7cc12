"""Where a smile's wings lead beyond the quotes: total variance linear in the log strike."""

import math
from typing import NamedTuple

import numpy as np

from backtester.quant import black
from backtester.quant.arrays import Array, median
from backtester.quant.kernels import compilable

_STEPS = 0.25, 0.55, 0.9, 1.4, 2.0, 3.0, 4.5  # beyond the edge, in its deviations
_WINDOW = 1.0  # the quotes within this many deviations of the edge set the wing's line
_FEWEST_READ, _MOST_READ = 4, 6
_ANCHORS = 3  # the outermost of those set its level
_USUAL_SKEW, _STEEPEST_SKEW = 0.15, 0.3  # standard deviation per unit of log strike
_STEEPEST_VARIANCE = 1.0  # half the bound of Lee (2004), at which the log contract is infinite
_WIDEST_SPREAD = 0.7  # of the mid: a wider quote shows no volatility
_DOUBT = 0.05  # of a guide's price
_NEGLIGIBLE = 0.002  # of the standard deviation, as a price


class Guide(NamedTuple):
    """An out-of-the-money price over the forward, and how far it may be missed."""

    moneyness: float
    mid: float
    noise: float


class _Point(NamedTuple):
    """A quote's log distance from the edge, its total deviation, and its half-spread in that."""

    distance: float
    deviation: float
    error: float


@compilable
def wing_guides(moneyness: Array, mid: Array, spread: Array, deviation: float) -> list[Guide]:
    """Prices beyond each end of the quotes, unless these already run out to next to nothing.

    Prices are over the forward, and `deviation` is the total one at the money.
    """
    [firm] = (spread < _WIDEST_SPREAD * mid).nonzero()
    guides = []
    for side in (-1, 1):
        inward = firm[::-side]
        if not len(inward):
            break
        outermost, price = float(moneyness[inward[0]]), float(mid[inward[0]])
        if side * (outermost - 1) > 0 and price < _NEGLIGIBLE * deviation:
            continue
        edge, slope = _variance_line(_points(inward, moneyness, mid, spread, deviation))
        doubt = _DOUBT + float(spread[inward[0]]) / price
        for step in _STEPS:
            distance = math.sqrt(edge) * step
            # A falling line would reach zero, so it decays.
            rise = slope * distance
            variance = edge + rise if slope > 0 else edge * math.exp(rise / edge)
            strike = outermost * math.exp(side * distance)
            price = black.time_value(strike, math.sqrt(variance))
            least_noise = _NEGLIGIBLE * deviation * min(strike, 1.0)
            guides.append(Guide(strike, price, doubt * price + least_noise))
    return guides


@compilable
def _points(
    inward: np.ndarray, moneyness: Array, mid: Array, spread: Array, deviation: float
) -> list[_Point]:
    """A few of the quotes near one edge. `inward` has their places, from the edge inwards."""
    distances = np.abs(np.log(moneyness[inward] / moneyness[inward[0]]))
    near = min(max(len((distances < _WINDOW * deviation).nonzero()[0]), _FEWEST_READ), len(inward))
    count, points = min(near, _MOST_READ), []
    for number in range(count):
        place = round(number * (near - 1) / max(count - 1, 1))
        at = inward[place]
        implied = black.implied_deviation(moneyness[at], mid[at])
        d1 = implied / 2 - math.log(moneyness[at]) / implied
        vega = max(math.exp(-d1 * d1 / 2) / math.sqrt(2 * math.pi), 1e-100)
        points.append(_Point(float(distances[place]), implied, float(spread[at]) / 2 / vega))
    return points


@compilable
def _variance_line(points: list[_Point]) -> tuple[float, float]:
    """Total variance at the edge, and its slope outwards: the median over all pairs (Theil-Sen).

    The slope is shrunk towards zero by u^2 / (u^2 + s^2), where u is a usual skew and s the
    standard error that the quotes' spreads leave in this one.
    """
    slopes = [
        (outer.deviation**2 - inner.deviation**2) / (inner.distance - outer.distance)
        for number, outer in enumerate(points)
        for inner in points[number + 1 :]
    ]
    deviations = [point.deviation for point in points]
    centre = sum([point.distance for point in points]) / len(points)
    evidence = _USUAL_SKEW**2 * sum([(point.distance - centre) ** 2 for point in points])
    error = median([point.error for point in points])
    slope = median(slopes) * evidence / (evidence + error**2) if len(slopes) else 0.0
    steepest = min(2 * _STEEPEST_SKEW * median(deviations), _STEEPEST_VARIANCE)
    slope = min(max(slope, -steepest), steepest)
    edge = median([point.deviation**2 + slope * point.distance for point in points[:_ANCHORS]])
    return max(edge, min(deviations) ** 2 / 2), slope
