"""Fits a smile to bids and asks by non-negative least squares over fixed lognormals."""

import math
from statistics import median

import numpy as np

from backtester.quant.arrays import Array
from backtester.quant.black import implied_deviation
from backtester.quant.normal_table import exercise_probabilities
from backtester.quant.scipy_routines import nnls, solve_transposed
from backtester.quant.smile import Smile
from backtester.quant.wings import wing_guides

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
    moneyness, bid, ask = strikes / forward, bid / forward, ask / forward
    has_bid = bid > 0
    mid = np.where(has_bid, (bid + ask) / 2, 0.0)
    deviation = _central_deviation(moneyness[has_bid], mid[has_bid])
    # A floor, for settlement prices and simulated quotes, which have no spread.
    noise = np.maximum(
        np.where(has_bid, ask - bid, 2 * ask), 1e-3 * mid + 2e-5 * deviation * moneyness
    )
    # A quote far tighter than both its neighbours is as likely wrong as good.
    noise[1:-1] = np.maximum(noise[1:-1], np.minimum(noise[:-2], noise[2:]))
    bids, spanned = np.flatnonzero(has_bid), moneyness[has_bid]
    if guides := wing_guides(moneyness, mid, noise, deviation):
        spanned = np.concatenate([spanned, *(g.moneyness[g.mid > g.noise] for g in guides)])
        moneyness, mid, noise = map(
            np.concatenate, zip((moneyness, mid, noise), *guides, strict=True)
        )
    log_means, widths, prior = _components(np.log(spanned), deviation)
    means = np.exp(log_means)

    sign, share_probabilities, probabilities = exercise_probabilities(moneyness, log_means, widths)
    basis = share_probabilities * means
    basis -= moneyness[:, None] * probabilities
    basis *= sign[:, None]

    weights = _solve(basis, mid, noise, means, prior, deviation)
    for _ in range(3):
        misses = np.abs(basis @ weights - mid) / noise
        if misses.max() <= _OUTLIER_SPREADS:
            break
        tolerated = max(1.0, median(misses[bids].tolist()))
        noise = noise * np.maximum(misses / _OUTLIER_SPREADS, tolerated)
        weights = _solve(basis, mid, noise, means, prior, deviation)

    used = weights > 0
    weights = weights[used] / weights.sum()
    return Smile(forward, weights, means[used] / (weights @ means[used]), widths[used] ** 2)


def _solve(
    basis: Array, mid: Array, noise: Array, means: Array, prior: Array, deviation: float
) -> Array:
    scale = np.sqrt(prior)
    rows = basis * scale / noise[:, None]
    # Total probability and the forward are held an order of magnitude tighter than any quote.
    tie = 10 * math.sqrt(float((1 / noise**2).sum()))
    ties = np.array([np.full_like(means, deviation), means - 1]) * scale * tie
    normal = rows.T @ rows + ties.T @ ties
    normal.flat[:: len(means) + 1] += _SMOOTHING + 1e-13 * normal.diagonal()
    goal = rows.T @ (mid / noise) + ties[0] * tie * deviation
    upper = np.linalg.cholesky(normal).T
    return nnls(upper, solve_transposed(upper, goal), 50 * len(means)) * scale


def _components(log_moneyness: Array, deviation: float) -> tuple[Array, Array, Array]:
    """Log means, widths and prior weights: narrow lognormals, then the at-the-money one."""
    low = min(_WING_REACH * log_moneyness.min() / deviation, -_LEAST_REACH)
    high = max(_WING_REACH * log_moneyness.max() / deviation, _LEAST_REACH)
    first, last = math.asinh(low), math.asinh(high)
    step = max(_NODE_STEP, (last - first) / _MOST_NODES)
    nodes = step * np.arange(math.floor(first / step), math.ceil(last / step) + 1)
    spacing = step * np.cosh(nodes)
    prior = spacing / np.cosh(nodes) ** 4
    return (
        np.append(deviation * np.sinh(nodes), 0.0),
        np.append(deviation * spacing, deviation),
        np.append(prior / prior.sum(), 100.0),
    )


def _central_deviation(moneyness: Array, mid: Array) -> float:
    """The median implied standard deviation of the three quotes nearest the money."""
    nearest = np.argsort(np.abs(moneyness - 1))[:3]
    deviations = sorted(implied_deviation(moneyness[i], mid[i]) for i in nearest)
    return deviations[len(deviations) // 2]
