"""Black's formula on a forward: undiscounted prices, in terms of total (unannualised) variance."""

import math
from statistics import NormalDist

import numpy as np

from backtester.quant.arrays import Array, Mask, Numbers
from backtester.quant.kernels import compilable, compiled_as, kernel
from backtester.quant.scipy_routines import ndtr

_SMALLEST_DEVIATION = 1e-150
_WIDEST, _LAST_STEP = 40.0, 1e-7  # of an implied deviation; Newton leaves the square of its step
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
    forward: Numbers, strike: Numbers, premium: Numbers, is_call: Mask | bool
) -> Array:
    """Total variance that reprices each option; NaN where no variance can."""
    intrinsic = np.maximum(np.where(is_call, 1.0, -1.0) * (forward - strike), 0)
    time_values, most = np.asarray(premium - intrinsic), np.minimum(forward, strike)
    solvable = (time_values > 0) & (time_values < most)
    premiums = np.where(solvable, time_values, most / 10) / forward
    moneyness = np.broadcast_to(strike / forward, premiums.shape)
    with np.errstate(all="ignore"):
        deviations = _deviations(moneyness.ravel(), premiums.ravel())
    return np.where(solvable, deviations.reshape(premiums.shape) ** 2, np.nan)


def _one_by_one(moneyness: Array, premium: Array) -> Array:
    solved = np.empty(len(premium))
    for at in range(len(premium)):
        solved[at] = implied_deviation(moneyness[at], premium[at], _LAST_STEP, 1e-100, _WIDEST)
    return solved


@kernel
@compiled_as(_one_by_one)
def _deviations(moneyness: Array, premium: Array) -> Array:
    """`implied_deviation` for many options at once. None's result depends on the others."""
    sign, distance, goal = np.copysign(1.0, moneyness - 1), -np.log(moneyness), np.log(premium)
    score = np.sqrt(2 * np.logaddexp(0, np.log(np.abs(distance)) - goal)) - 1.15
    deviation = np.minimum(2.5 * premium + np.abs(distance) / np.maximum(score, 0.8), _WIDEST)
    low, high = np.zeros_like(goal), np.full_like(goal, _WIDEST)
    solved, places = np.empty_like(goal), np.arange(len(goal))
    for _ in range(80):
        width = np.maximum(deviation, _SMALLEST_DEVIATION)
        upper = distance / width + width / 2
        trial = sign * (ndtr(sign * upper) - moneyness * ndtr(sign * (upper - deviation)))
        excess = np.log(np.maximum(trial, 0)) - goal
        low, high = np.where(excess < 0, deviation, low), np.where(excess > 0, deviation, high)
        newton = deviation - excess * trial / (np.exp(-0.5 * np.square(upper)) / _ROOT_TWO_PI)
        is_newton = (newton >= low) & (newton <= high)
        solved[places] = step = np.where(is_newton, newton, (low + high) / 2)
        tolerance = np.where(is_newton, _LAST_STEP, _LAST_STEP**2) * deviation
        [going] = (np.abs(step - deviation) > tolerance).nonzero()
        if not going.size:
            break
        places, sign, goal, moneyness = places[going], sign[going], goal[going], moneyness[going]
        distance, deviation, low, high = distance[going], step[going], low[going], high[going]
    return solved


@compilable
def time_value(moneyness: float, deviation: float) -> float:
    """The price of one out-of-the-money option, with a forward of one."""
    sign, width = (1.0 if moneyness >= 1 else -1.0), max(deviation, _SMALLEST_DEVIATION)
    upper = width / 2 - math.log(moneyness) / width
    shares, cash = math.erfc(-sign * upper / 2**0.5), math.erfc(-sign * (upper - width) / 2**0.5)
    return sign * (shares - moneyness * cash) / 2


@compilable
def implied_deviation(
    moneyness: float, premium: float, last_step: float = 1e-4, low: float = 1e-6, high: float = 5.0
) -> float:
    """The total standard deviation of one out-of-the-money option, with a forward of one.

    Newton's method on the price's logarithm, in a shrinking bracket. For a few quotes it is far
    quicker than `implied_variance`. The relative error is about the square of `last_step`.
    """
    moneyness, premium = float(moneyness), float(premium)
    sign = 1.0 if moneyness >= 1 else -1.0
    distance = -math.log(moneyness)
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
