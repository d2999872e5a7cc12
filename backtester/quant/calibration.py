"""Heston and Levy parameters fitted to one day's option prices."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from backtester.errors import DataError
from backtester.quant import black
from backtester.quant.arrays import Array
from backtester.quant.heston import Heston

_LEAST_VEGA = 0.02  # of the at-the-money vega: cheaper options are mostly rounding
_PULL = 1e-4  # volatility error that is worth one unit of distance from the first guess


class ExpiryPrices(NamedTuple):
    """Undiscounted out-of-the-money prices for one expiry."""

    forward: float
    years: float
    strikes: Array
    otm_prices: Array


class Calibration(NamedTuple):
    """`volatility_error` is the root-mean-square miss in annual implied volatility (0.01 is a
    point), to first order."""

    model: Heston
    volatility_error: float


def calibrate_heston(expiries: Sequence[ExpiryPrices]) -> Calibration:
    """One expiry cannot separate v0, kappa and theta, so all are pulled gently to a first guess:
    a flat term structure at the at-the-money variance, and kappa = 2."""

    def model(x: Array, level: float) -> Heston:
        v0, kappa, theta, vol_of_vol = np.exp(x[:4]).tolist()
        return Heston(v0 * level**2, kappa, theta * level**2, vol_of_vol * level, float(x[4]))

    guess = [0.0, math.log(2), 0.0, math.log(3), -0.5]
    return _fit(expiries, model, guess, [-4, -3, -3, -4, -0.98], [3, 4, 4, 4, 0.98])


def calibrate_levy(expiries: Sequence[ExpiryPrices]) -> Calibration:
    """Constant volatility with normal jumps in the log price."""

    def model(x: Array, level: float) -> Heston:
        volatility, rate, jump_sd = np.exp(x[:3]).tolist()
        return Heston.levy(volatility * level, rate, float(x[3]) * level, jump_sd * level)

    return _fit(expiries, model, [-0.3, 0.0, -1.0, -0.3], [-3, -5, -4, -4], [1, 4, 1, 2])


def _fit(
    expiries: Sequence[ExpiryPrices],
    model: Callable[[Array, float], Heston],
    guess: list[float],
    lowest: list[float],
    highest: list[float],
) -> Calibration:
    """Least squares on price errors over vega. Parameters scale with the volatility level."""
    from scipy.optimize import least_squares

    quoted = [_informative(expiry) for expiry in expiries if expiry.years > 0]
    volatilities = np.concatenate([[], *(volatility for _, volatility, _ in quoted)])
    if len(volatilities) < len(guess):
        raise DataError(
            f"calibration needs at least {len(guess)} unexpired options with an implied "
            f"volatility, and found {len(volatilities)}"
        )
    level = float(np.median(volatilities))

    def errors(x: Array) -> Array:
        trial = model(x, level)
        misses = [
            (trial.otm_prices(expiry.forward, expiry.strikes, expiry.years) - expiry.otm_prices)
            / vegas
            for expiry, _, vegas in quoted
        ]
        return np.concatenate([*misses, _PULL * (x - guess) * math.sqrt(len(volatilities))])

    fit = least_squares(
        errors,
        guess,
        bounds=(lowest, highest),
        diff_step=[1e-5] * len(guess),
        ftol=1e-6,
        gtol=None,
        max_nfev=100,
    )
    miss = float(np.sqrt(np.mean(fit.fun[: len(volatilities)] ** 2)))
    return Calibration(model(fit.x, level), miss)


def _informative(expiry: ExpiryPrices) -> tuple[ExpiryPrices, Array, Array]:
    """The options with enough vega to say something, their volatilities and their vegas."""
    forward, years, strikes, prices = expiry
    variances = black.implied_variance(forward, strikes, prices, strikes >= forward)
    vegas = black.vega(forward, strikes, variances)
    kept = vegas > _LEAST_VEGA * forward / math.sqrt(2 * math.pi)
    return (
        ExpiryPrices(forward, years, strikes[kept], prices[kept]),
        np.sqrt(variances[kept] / years),
        vegas[kept] * math.sqrt(years),
    )
