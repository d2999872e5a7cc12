"""Black's formula on a forward: undiscounted prices, in terms of total (unannualised) variance."""

import math
from statistics import NormalDist

import numpy as np

from backtester.quant.arrays import Array, Mask, Numbers
from backtester.quant.scipy_routines import ndtr

_SMALLEST_DEVIATION = 1e-150


def d1(forward: Numbers, strike: Numbers, variance: Numbers) -> Array:
    deviation = np.maximum(np.sqrt(variance), _SMALLEST_DEVIATION)
    return np.asarray(np.log(forward / strike) / deviation + deviation / 2)


def normal_density(z: Numbers) -> Array:
    return np.asarray(np.exp(-0.5 * np.square(np.clip(z, -40, 40))) / np.sqrt(2 * np.pi))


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
    """Total variance that reprices each option; NaN where no variance can.

    Newton's method on the logarithm of the time value, kept inside a shrinking bracket.
    """
    intrinsic = np.maximum(np.where(is_call, 1.0, -1.0) * (forward - strike), 0)
    time_value = np.asarray(premium - intrinsic)
    solvable = (time_value > 0) & (time_value < np.minimum(forward, strike))
    goal = np.log(np.where(solvable, time_value, np.minimum(forward, strike) / 10))
    call_side = np.asarray(strike >= forward)
    low, high = np.zeros_like(goal), np.full_like(goal, 40.0)
    deviation = np.sqrt(2 * np.abs(np.log(forward / strike))) + 2.5 * np.exp(goal) / forward
    with np.errstate(all="ignore"):
        for _ in range(80):
            trial = price(forward, strike, deviation**2, call_side)
            excess = np.log(np.maximum(trial, 0)) - goal
            low, high = np.where(excess < 0, deviation, low), np.where(excess > 0, deviation, high)
            newton = deviation - excess * trial / vega(forward, strike, deviation**2)
            step = np.where((newton >= low) & (newton <= high), newton, (low + high) / 2)
            converged = np.all(np.abs(step - deviation) <= 1e-12 * deviation)
            deviation = step
            if converged:
                break
    return np.where(solvable, deviation**2, np.nan)


def implied_deviation(moneyness: float, premium: float) -> float:
    """The total standard deviation of one out-of-the-money option, with a forward of one.

    Newton's method in a bracket: for a few quotes it is far quicker than `implied_variance`.
    """
    moneyness, premium = float(moneyness), float(premium)
    sign = 1 if moneyness >= 1 else -1
    distance = -math.log(moneyness)
    low, high = 1e-6, 5.0
    score = math.sqrt(2 * math.log1p(abs(distance) / premium)) - 1.15  # roughly, |d1|
    deviation = min(2.5 * premium + abs(distance) / max(score, 0.8) + low, high)
    for _ in range(40):
        upper = distance / deviation + deviation / 2
        price = math.erfc(-sign * upper / 2**0.5)
        price = sign * (price - moneyness * math.erfc(-sign * (upper - deviation) / 2**0.5)) / 2
        low, high = (deviation, high) if price < premium else (low, deviation)
        vega = math.exp(-(upper**2) / 2) / math.sqrt(2 * math.pi)
        step = math.log(premium / price) * price / vega if min(price, vega) > 1e-300 else math.inf
        if abs(step) < 1e-4 * deviation:  # the error left is of the order of its square
            return deviation + step
        deviation = deviation + step if low < deviation + step < high else math.sqrt(low * high)
    return deviation
