"""Black's formula on a forward: undiscounted prices, in terms of total (unannualised) variance."""

import math
from statistics import NormalDist

import numpy as np

from backtester.quant.arrays import Array, Mask, Numbers
from backtester.quant.scipy_routines import ndtr

_SMALLEST_DEVIATION = 1e-150
_ROOT_TWO_PI = math.sqrt(2 * math.pi)


def d1(forward: Numbers, strike: Numbers, variance: Numbers) -> Array:
    deviation = np.maximum(np.sqrt(variance), _SMALLEST_DEVIATION)
    return np.asarray(np.log(forward / strike) / deviation + deviation / 2)


def normal_density(z: Numbers) -> Array:
    return np.asarray(np.exp(-0.5 * np.square(np.minimum(np.abs(z), 40))) / _ROOT_TWO_PI)


def price(forward: Numbers, strike: Numbers, variance: Numbers, is_call: Mask | bool) -> Array:
    sign = np.where(is_call, 1.0, -1.0)
    upper = d1(forward, strike, variance)
    lower = upper - np.sqrt(variance)
    return np.asarray(sign * (forward * ndtr(sign * upper) - strike * ndtr(sign * lower)))


def delta(forward: Numbers, strike: Numbers, variance: Numbers, is_call: Mask | bool) -> Array:
    """Sensitivity to the forward."""
    sign = np.where(is_call, 1.0, -1.0)
    return np.asarray(sign * ndtr(sign * d1(forward, strike, variance)))


def vega(forward: Numbers, strike: Numbers, variance: Numbers) -> Array:
    """Sensitivity to the total standard deviation. Multiply by sqrt(T) for the usual vega."""
    return np.asarray(forward * normal_density(d1(forward, strike, variance)))


def at_the_money_deviation(price_over_forward: float) -> float:
    """Total standard deviation implied by an at-the-money-forward option, in closed form."""
    probability = float(1 + price_over_forward) / 2
    if not 0 < probability < 1:
        return math.inf if probability == 1 else math.nan
    return 2 * NormalDist().inv_cdf(probability)


def implied_variance(
    forward: Numbers,
    strike: Numbers,
    premium: Numbers,
    is_call: Mask | bool,
    chain: np.ndarray | None = None,
) -> Array:
    """Total variance that reprices each option; NaN where no variance can.

    If each option is given the number of its `chain`, every chain gets to the last bit what it
    would get alone. That matters because a smile fit magnifies rounding errors.
    """
    intrinsic = np.maximum(np.where(is_call, 1.0, -1.0) * (forward - strike), 0)
    time_value = np.asarray(premium - intrinsic)
    solvable = (time_value > 0) & (time_value < np.minimum(forward, strike))
    goal = np.log(np.where(solvable, time_value, np.minimum(forward, strike) / 10))
    forwards, strikes = (np.broadcast_to(each, goal.shape).ravel() for each in (forward, strike))
    chain = np.zeros(goal.size, int) if chain is None else chain
    with np.errstate(all="ignore"):
        deviations = _deviations(forwards, strikes, goal.ravel(), chain)
    return np.where(solvable, deviations.reshape(goal.shape) ** 2, np.nan)


def _deviations(forward: Array, strike: Array, goal: Array, chain: np.ndarray) -> Array:
    """Newton's method on the logarithm of the time value, kept inside a shrinking bracket.

    A chain's options go on until all have converged, but for any that have stopped moving.
    """
    sign, distance = np.where(strike >= forward, 1.0, -1.0), np.log(forward / strike)
    deviation = np.sqrt(2 * np.abs(distance)) + 2.5 * np.exp(goal) / forward
    low, high = np.zeros_like(goal), np.full_like(goal, 40.0)
    solved, places = np.empty_like(goal), np.arange(len(goal))
    for _ in range(80):
        width = np.maximum(deviation, _SMALLEST_DEVIATION)
        upper = distance / width + width / 2
        trial = sign * (forward * ndtr(sign * upper) - strike * ndtr(sign * (upper - deviation)))
        excess = np.log(np.maximum(trial, 0)) - goal
        low, high = np.where(excess < 0, deviation, low), np.where(excess > 0, deviation, high)
        slope = forward * (np.exp(-0.5 * np.square(upper)) / _ROOT_TWO_PI)
        newton = deviation - excess * trial / slope
        step = np.where((newton >= low) & (newton <= high), newton, (low + high) / 2)
        change = np.abs(step - deviation)
        unconverged = np.bincount(chain, ~(change <= 1e-12 * deviation))
        deviation = step
        [going] = ((unconverged[chain] > 0) & (change != 0)).nonzero()
        if not going.size:
            break
        if len(going) < len(places):
            solved[places] = deviation
            places, chain, sign, goal = places[going], chain[going], sign[going], goal[going]
            forward, strike, distance = forward[going], strike[going], distance[going]
            deviation, low, high = deviation[going], low[going], high[going]
    solved[places] = deviation
    return solved


def implied_deviation(moneyness: float, premium: float, last_step: float = 1e-4) -> float:
    """The total standard deviation of one out-of-the-money option, with a forward of one.

    Newton's method in a bracket: for a few quotes it is far quicker than `implied_variance`.
    The relative error is of the order of the square of `last_step`.
    """
    moneyness, premium = float(moneyness), float(premium)
    sign = 1.0 if moneyness >= 1 else -1.0
    distance = -math.log(moneyness)
    low, high = 1e-6, 5.0
    score = math.sqrt(2 * math.log1p(abs(distance) / premium)) - 1.15  # roughly, |d1|
    deviation = min(2.5 * premium + abs(distance) / max(score, 0.8) + low, high)
    for _ in range(40):
        upper = distance / deviation + deviation / 2
        price = math.erfc(-sign * upper / 2**0.5)
        price = sign * (price - moneyness * math.erfc(-sign * (upper - deviation) / 2**0.5)) / 2
        low, high = (deviation, high) if price < premium else (low, deviation)
        vega = math.exp(-(upper**2) / 2) / _ROOT_TWO_PI
        is_felt = price > 1e-300 and vega > 1e-300
        step = math.log(premium / price) * price / vega if is_felt else math.inf
        if abs(step) < last_step * deviation:
            return deviation + step
        deviation = deviation + step if low < deviation + step < high else math.sqrt(low * high)
    return deviation
