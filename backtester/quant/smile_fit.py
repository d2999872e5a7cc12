"""Fits a smile to bids and asks by non-negative least squares over fixed lognormals."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from backtester.quant.arrays import Array, median
from backtester.quant.black import implied_deviation
from backtester.quant.kernels import compilable, kernel
from backtester.quant.least_squares import solve_lower, solve_non_negative
from backtester.quant.normal_table import black_prices
from backtester.quant.smile import Smile
from backtester.quant.wings import wing_guides

FIT_VERSION = 4
"""Raise it with any change to the fit, so that stored smiles are fitted again."""

_NODE_STEP = 0.2  # spacing of the lognormals at the money, in standard deviations
_MOST_NODES = 44
_WING_REACH = 1.25  # how far the law extends, as a multiple of the last bid's log distance
_LEAST_REACH = 5.0  # and at least this many standard deviations
_SMOOTHING, _STIFFNESS = 0.3, 1e-13
_OUTLIER_SPREADS = 3.0


def fit_smile(forward: float, strikes: Array, bid: Array, ask: Array) -> Smile:
    """The smile through undiscounted out-of-the-money quotes, by rising strike, with some bid.

    A quote counts in inverse proportion to its spread, so a stub hardly counts, and a quote with
    no bid only pulls the wing down towards nothing. Where the quotes stop short, `wing_guides`
    carry them on: a free tail would follow the noise in the last few. With what freedom is left,
    the fit keeps near the at-the-money lognormal, and spreads what the skew needs besides over a
    power-law tail. Quotes far off the first fit are discounted.
    """
    return Smile(forward, *_components(strikes / forward, bid / forward, ask / forward))


@kernel
def _components(moneyness: Array, bid: Array, ask: Array) -> tuple[Array, Array, Array]:
    """Weights, means and variances, with a forward of one."""
    has_bid = bid > 0
    mid = np.where(has_bid, (bid + ask) / 2, 0.0)
    [with_bid] = has_bid.nonzero()
    deviation = _central_deviation(moneyness, mid, with_bid)
    # A floor, for settlement prices and simulated quotes, which have no spread.
    noise = np.maximum(
        np.where(has_bid, ask - bid, 2 * ask), 1e-3 * mid + 2e-5 * deviation * moneyness
    )
    # A quote far tighter than both its neighbours is as likely wrong as good.
    noise[1:-1] = np.maximum(noise[1:-1], np.minimum(noise[:-2], noise[2:]))
    lowest, highest = moneyness[with_bid[0]], moneyness[with_bid[-1]]
    guides = wing_guides(moneyness, mid, noise, deviation)
    if len(guides):
        for guide in guides:
            if guide.mid > guide.noise:
                lowest, highest = min(lowest, guide.moneyness), max(highest, guide.moneyness)
        moneyness = np.concatenate((moneyness, np.array([each.moneyness for each in guides])))
        mid = np.concatenate((mid, np.array([each.mid for each in guides])))
        noise = np.concatenate((noise, np.array([each.noise for each in guides])))
    grid = _grid_over(math.log(lowest) / deviation, math.log(highest) / deviation)
    log_means, widths = deviation * grid.log_means, deviation * grid.widths
    means = np.exp(log_means)

    prices = black_prices(moneyness, log_means, widths)
    weights = _solve(prices, mid, noise, means, grid.scale, deviation)
    for _ in range(3):
        misses = np.abs(weights @ prices - mid) / noise
        if misses.max() <= _OUTLIER_SPREADS:
            break
        tolerated = max(1.0, median(list(misses[with_bid])))
        noise = noise * np.maximum(misses / _OUTLIER_SPREADS, tolerated)
        weights = _solve(prices, mid, noise, means, grid.scale, deviation)

    [used] = weights.nonzero()
    weights, means = weights[used] / weights.sum(), means[used]
    return weights, means / (weights @ means), widths[used] ** 2


@compilable
def _solve(
    prices: Array, mid: Array, noise: Array, means: Array, scale: Array, deviation: float
) -> Array:
    """The weights w = `scale` x, where x >= 0 minimises the sum of the squared misses, each over
    its noise, of the squared misses of the two ties, and of a small multiple of x^2.

    The quotes enter through the Cholesky factor of their normal equations. The ties stay rows of
    their own: squared, they would drown all else in rounding.
    """
    count, precision = len(means), 1 / noise
    weighted = prices * precision
    # Total probability and the forward are held an order of magnitude tighter than any quote.
    tie = 10 * math.sqrt(precision @ precision)
    total, forward = tie * deviation * scale, tie * (means - 1) * scale
    normal = (weighted @ weighted.T) * (scale[:, None] * scale)
    diagonal = normal.ravel()[:: count + 1]
    diagonal += _SMOOTHING + _STIFFNESS * (diagonal + total**2 + forward**2)
    lower: np.ndarray = np.linalg.cholesky(normal)
    quoted = solve_lower(lower, scale * (weighted @ (mid * precision)))
    matrix = np.concatenate((total, forward, lower.T.ravel())).reshape(2 + count, count)
    goal = np.concatenate((np.array([tie * deviation, 0.0]), quoted))
    return solve_non_negative(matrix, goal) * scale


class _Grid(NamedTuple):
    """Narrow lognormals, and then the at-the-money one, in at-the-money standard deviations.

    `scale` is the square root of each one's prior weight.
    """

    log_means: Array
    widths: Array
    scale: Array


@compilable
def _grid_over(lowest: float, highest: float) -> _Grid:
    """For bids that reach so many standard deviations from the money."""
    low, high = min(_WING_REACH * lowest, -_LEAST_REACH), max(_WING_REACH * highest, _LEAST_REACH)
    first, last = math.asinh(low), math.asinh(high)
    step = max(_NODE_STEP, (last - first) / _MOST_NODES)
    return _grid(step, math.floor(first / step), math.ceil(last / step))


@compilable
@lru_cache(256)  # nearly every fit has the usual step, and one of a few reaches
def _grid(step: float, first: int, last: int) -> _Grid:
    nodes = step * np.arange(first, last + 2)  # the one beyond gives way to the wide lognormal
    log_means, widths = np.sinh(nodes), step * np.cosh(nodes)
    prior = widths / np.cosh(nodes) ** 4
    prior /= prior[:-1].sum()
    log_means[-1], widths[-1], prior[-1] = 0.0, 1.0, 100.0
    return _Grid(log_means, widths, np.sqrt(prior))


@compilable
def _central_deviation(moneyness: Array, mid: Array, with_bid: np.ndarray) -> float:
    """The median implied standard deviation of the three bids nearest the money."""
    distances, deviations = np.abs(moneyness[with_bid] - 1), []
    for _ in range(min(3, len(with_bid))):
        nearest = distances.argmin()
        at, distances[nearest] = with_bid[nearest], math.inf
        deviations.append(implied_deviation(moneyness[at], mid[at]))
    return median(deviations) if len(deviations) % 2 else max(deviations)
