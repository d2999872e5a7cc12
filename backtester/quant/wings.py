"""Where a smile's wings lead beyond the quotes: total variance linear in the log strike."""

import math
from itertools import combinations
from statistics import NormalDist, median
from typing import NamedTuple

import numpy as np

from backtester.quant import black
from backtester.quant.arrays import Array

_STEPS = np.array([0.25, 0.55, 0.9, 1.4, 2.0, 3.0, 4.5])  # beyond the edge, in its deviations
_WINDOW = 1.0  # the quotes within this many deviations of the edge set the wing's line
_FEWEST_READ, _MOST_READ = 4, 6
_ANCHORS = 3  # the outermost of those set its level
_USUAL_SKEW, _STEEPEST_SKEW = 0.15, 0.3  # standard deviation per unit of log strike
_STEEPEST_VARIANCE = 1.0  # half the bound of Lee (2004), at which the log contract is infinite
_WIDEST_SPREAD = 0.7  # of the mid: a wider quote shows no volatility
_DOUBT = 0.05  # of a guide's price
_NEGLIGIBLE = 0.002  # of the standard deviation, as a price
_NORMAL = NormalDist()


class Guides(NamedTuple):
    """Out-of-the-money prices over the forward, and how far each may be missed."""

    moneyness: Array
    mid: Array
    noise: Array


def wing_guides(moneyness: Array, mid: Array, spread: Array, deviation: float) -> list[Guides]:
    """Prices beyond each end of the quotes, unless these already run out to next to nothing.

    Prices are over the forward, and `deviation` is the total one at the money.
    """
    [firm] = (spread < _WIDEST_SPREAD * mid).nonzero()
    guides = []
    for side, inward in ((-1, firm), (1, firm[::-1])) if firm.size else ():
        is_beyond_forward = side * (moneyness[inward[0]] - 1) > 0
        if is_beyond_forward and mid[inward[0]] < _NEGLIGIBLE * deviation:
            continue
        guides.append(_wing(side, moneyness[inward], mid[inward], spread[inward], deviation))
    return guides


def _wing(side: int, moneyness: Array, mid: Array, spread: Array, deviation: float) -> Guides:
    """From quotes in order from the edge inwards. `side` is -1 for low strikes and 1 for high."""
    inward = np.abs(np.log(moneyness / moneyness[0]))
    count = min(max(int(inward.searchsorted(_WINDOW * deviation)), _FEWEST_READ), len(mid))
    read = sorted({round(i * (count - 1) / (_MOST_READ - 1)) for i in range(_MOST_READ)})
    points = [
        _Point.of(inward.item(i), moneyness.item(i), mid.item(i), spread.item(i)) for i in read
    ]
    edge, slope = _variance_line(points)

    distances = math.sqrt(edge) * _STEPS
    # A falling line would reach zero, so it decays.
    variances = edge + slope * distances if slope > 0 else edge * np.exp(slope / edge * distances)
    strikes = moneyness[0] * np.exp(side * distances)
    prices = black.price(1.0, strikes, variances, strikes >= 1)
    least_noise = _NEGLIGIBLE * deviation * np.minimum(strikes, 1)
    return Guides(strikes, prices, (_DOUBT + spread[0] / mid[0]) * prices + least_noise)


class _Point(NamedTuple):
    """A quote's log distance from the edge, its total deviation, and its half-spread in that."""

    distance: float
    deviation: float
    error: float

    @classmethod
    def of(cls, distance: float, moneyness: float, mid: float, spread: float) -> "_Point":
        deviation = black.implied_deviation(moneyness, mid)
        d1 = deviation / 2 - math.log(moneyness) / deviation
        return cls(distance, deviation, spread / 2 / max(_NORMAL.pdf(d1), 1e-100))


def _variance_line(points: list[_Point]) -> tuple[float, float]:
    """Total variance at the edge, and its slope outwards: the median over all pairs (Theil-Sen).

    The slope is shrunk towards zero by u^2 / (u^2 + s^2), where u is a usual skew and s the
    standard error that the quotes' spreads leave in this one.
    """
    distances, deviations, errors = zip(*points, strict=True)
    slopes = [
        (outer.deviation**2 - inner.deviation**2) / (inner.distance - outer.distance)
        for outer, inner in combinations(points, 2)
    ]
    centre = sum(distances) / len(points)
    evidence = _USUAL_SKEW**2 * sum((distance - centre) ** 2 for distance in distances)
    slope = median(slopes) * evidence / (evidence + median(errors) ** 2) if slopes else 0.0
    steepest = min(2 * _STEEPEST_SKEW * median(deviations), _STEEPEST_VARIANCE)
    slope = min(max(slope, -steepest), steepest)
    edge = median(point.deviation**2 + slope * point.distance for point in points[:_ANCHORS])
    return max(edge, min(deviations) ** 2 / 2), slope
