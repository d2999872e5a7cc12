"""Fits a smile to bids and asks by non-negative least squares over fixed lognormals."""

import math
from functools import lru_cache
from statistics import median
from typing import NamedTuple

import numpy as np

from backtester.quant.arrays import Array
from backtester.quant.black import implied_deviation
from backtester.quant.normal_table import exercise_probabilities
from backtester.quant.scipy_routines import nnls, solve_transposed
from backtester.quant.smile import Smile
from backtester.quant.wings import wing_guides
from backtester.turns import end_turn

FIT_VERSION = 3
"""Raise it with any change to the fit, so that stored smiles are fitted again."""

_NODE_STEP = 0.2  # spacing of the lognormals at the money, in standard deviations
_MOST_NODES = 44
_WING_REACH = 1.25  # how far the law extends, as a multiple of the last bid's log distance
_LEAST_REACH = 5.0  # and at least this many standard deviations
_SMOOTHING = 0.3
_OUTLIER_SPREADS = 3.0


def fit_smile(forward: float, strikes: Array, bid: Array, ask: Array) -> Smile:
    """The smile through undiscounted out-of-the-money quotes, at least one of which has a bid.

    A quote counts in inverse proportion to its spread, so a stub hardly counts, and a quote with
    no bid only pulls the wing down towards nothing. Where the quotes stop short, `wing_guides`
    carry them on: a free tail would follow the noise in the last few. With what freedom is left,
    the fit keeps near the at-the-money lognormal, and spreads what the skew needs besides over a
    power-law tail. Quotes far off the first fit are discounted.
    """
    end_turn()
    moneyness, bid, ask = strikes / forward, bid / forward, ask / forward
    has_bid = bid > 0
    mid = np.where(has_bid, (bid + ask) / 2, 0.0)
    spanned = moneyness[has_bid]
    deviation = _central_deviation(spanned, mid[has_bid])
    # A floor, for settlement prices and simulated quotes, which have no spread.
    noise = np.maximum(
        np.where(has_bid, ask - bid, 2 * ask), 1e-3 * mid + 2e-5 * deviation * moneyness
    )
    # A quote far tighter than both its neighbours is as likely wrong as good.
    np.maximum(noise[1:-1], np.minimum(noise[:-2], noise[2:]), out=noise[1:-1])
    if guides := wing_guides(moneyness, mid, noise, deviation):
        spanned = np.concatenate([spanned, *(g.moneyness[g.mid > g.noise] for g in guides)])
        moneyness, mid, noise = map(
            np.concatenate, zip((moneyness, mid, noise), *guides, strict=True)
        )
    grid = _grid_over(np.log(spanned), deviation)
    log_means, widths = deviation * grid.log_means, deviation * grid.widths
    means = np.exp(log_means)

    sign, share_probabilities, probabilities = exercise_probabilities(moneyness, log_means, widths)
    basis = share_probabilities * means
    basis -= moneyness[:, None] * probabilities
    basis *= sign[:, None]

    end_turn()
    weights = _solve(basis, mid, noise, means, grid.scale, deviation)
    for _ in range(3):
        misses = np.abs(basis @ weights - mid) / noise
        if misses.max() <= _OUTLIER_SPREADS:
            break
        tolerated = max(1.0, median(misses[: len(has_bid)][has_bid].tolist()))
        noise = noise * np.maximum(misses / _OUTLIER_SPREADS, tolerated)
        weights = _solve(basis, mid, noise, means, grid.scale, deviation)

    end_turn()
    used = weights > 0
    weights, means = weights[used] / weights.sum(), means[used]
    return Smile(forward, weights, means / (weights @ means), widths[used] ** 2)


def _solve(
    basis: Array, mid: Array, noise: Array, means: Array, scale: Array, deviation: float
) -> Array:
    rows = basis * scale
    rows /= noise[:, None]
    # Total probability and the forward are held an order of magnitude tighter than any quote.
    tie = 10 * math.sqrt((1 / noise**2).sum())
    ties = np.array([deviation * scale, (means - 1) * scale]) * tie
    normal = rows.T @ rows + ties.T @ ties
    diagonal = normal.ravel()[:: len(means) + 1]
    diagonal += _SMOOTHING + 1e-13 * diagonal
    goal = rows.T @ (mid / noise) + ties[0] * tie * deviation
    upper = np.linalg.cholesky(normal).T
    return nnls(upper, solve_transposed(upper, goal), 50 * len(means)) * scale


class _Grid(NamedTuple):
    """Narrow lognormals, and then the at-the-money one, in at-the-money standard deviations.

    `scale` is the square root of each one's prior weight.
    """

    log_means: Array
    widths: Array
    scale: Array


def _grid_over(log_moneyness: Array, deviation: float) -> _Grid:
    low = min(_WING_REACH * float(log_moneyness.min()) / deviation, -_LEAST_REACH)
    high = max(_WING_REACH * float(log_moneyness.max()) / deviation, _LEAST_REACH)
    first, last = math.asinh(low), math.asinh(high)
    step = max(_NODE_STEP, (last - first) / _MOST_NODES)
    return _grid(step, math.floor(first / step), math.ceil(last / step))


@lru_cache(256)  # nearly every fit has the usual step, and one of a few reaches
def _grid(step: float, first: int, last: int) -> _Grid:
    nodes = step * np.arange(first, last + 1)
    spacing = step * np.cosh(nodes)
    prior = spacing / np.cosh(nodes) ** 4
    return _Grid(
        np.append(np.sinh(nodes), 0.0),
        np.append(spacing, 1.0),
        np.sqrt(np.append(prior / prior.sum(), 100.0)),
    )


def _central_deviation(moneyness: Array, mid: Array) -> float:
    """The median implied standard deviation of the three quotes nearest the money."""
    nearest = np.abs(moneyness - 1).argsort()[:3].tolist()
    deviations = sorted(implied_deviation(moneyness.item(i), mid.item(i)) for i in nearest)
    return deviations[len(deviations) // 2]
