"""Heston's and Bates's models fitted to one smile, as a smooth function of its shape.

One expiry does not identify either, and a free fit leaps between far-off parameters from day to
day. So mean reversion is given, the term structure is flat, and the rest have priors. The fit
needs no quotes and keeps no state, so it follows a shocked smile as it does a real one.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from backtester.errors import DataError, ProgrammeError
from backtester.quant import black
from backtester.quant.arrays import Array
from backtester.quant.heston import Heston
from backtester.quant.quadrature import ComplexArray
from backtester.quant.smile import Smile

# These four are in at-the-money standard deviations, or their inverse.
_SCORES = np.linspace(-6, 2.5, 24)
_PERIOD = 48.0
_FREQUENCIES = 2 * np.pi / _PERIOD * np.arange(144.0)
_BLUR = 0.25

_LEAST_VEGA = 0.05  # of the at-the-money vega: cheaper options count for less
_NOISE = 0.01  # of the at-the-money volatility: the miss at a strike that weighs as one prior
_TAIL_WEIGHT = 3.0  # of the miss in the variance swap's strike, against a miss at one strike
_MOST_STEPS = 100
_DIFFERENCE, _SLOPE_SOUGHT, _SLOPE_TOLERATED = 1e-3, 1e-5, 1e-2  # in a fit's standard errors
_KAPPA = 3.0


class _Prior(NamedTuple):
    centre: float
    deviation: float


# Sizes are over the smile's volatility, so that a shock to its level leaves the shape of the fit.
_DIFFUSION = (
    _Prior(0.0, 1.0),  # log of v0, and of theta
    _Prior(math.log(3), 1.0),  # log of vol_of_vol
    _Prior(-0.6, 0.6),  # inverse tanh of rho
)
_JUMPS = (
    _Prior(-0.4, 0.4),  # jump_mean
    _Prior(math.log(0.3), 0.6),  # log of jump_sd, before its floor
    _Prior(0.0, 1.0),  # inverse tanh of where log jump_rate lies between its limits
)
_LEAST_JUMP_SD = 0.5  # of the mean: jumps of one size would fit any bump in the smile


class _Regime(NamedTuple):
    """Limits on the jumps a year, and where the search starts, as the priors' scores."""

    rarest: float
    commonest: float
    start: tuple[float, ...]


_NO_JUMPS = _Regime(0.0, 0.0, (0, 0, 0))
_REGIMES = _Regime(0.04, 0.5, (0, 0, 0, -1.5, 1.5, 0)), _Regime(0.5, 2.5, (0, 0, 0, 0, 0, 0))
_SHARPNESS = 4  # a regime's weight is its sum of squared errors to minus this power


class SmileFit(NamedTuple):
    """`miss` is the root-mean-square error in implied volatility, over that at the money."""

    model: Heston
    miss: float
    weight: float


def fit_to_smile(smile: Smile, years: float, with_jumps: bool) -> list[SmileFit]:
    """Rare crashes and common small jumps can fit alike and price apart. To take the better would
    make a price leap when they change places, so both are given, with weights that sum to one.

    Raises DataError if a search does not settle.
    """
    if not smile.at_the_money_variance > 0:
        raise DataError("the smile has no prices to fit")
    centres, deviations = np.array(_DIFFUSION + (_JUMPS if with_jumps else ())).T
    level = math.sqrt(smile.fair_variance / years)
    powers, to_misses, wanted = _comparison(smile)

    def model(regime: _Regime, scores: Array) -> Heston:
        return _model((centres + deviations * scores).tolist(), level, regime)

    def errors(regime: _Regime, scores: Array) -> Array:
        trial = model(regime, scores)
        misses = (to_misses @ trial.moments(powers, years)).real - wanted
        # The log contract sees the far tail, where jumps could otherwise hide from the strikes.
        tail = _TAIL_WEIGHT * math.log(log_contract(trial, years) / smile.fair_variance) / 2
        return np.concatenate([misses / _NOISE, [tail / _NOISE], scores])

    fits = []
    for regime in _REGIMES if with_jumps else (_NO_JUMPS,):
        try:
            with np.errstate(all="ignore"):
                scores = _least_squares(partial(errors, regime), np.array(regime.start, float))
        except (ArithmeticError, ValueError, ProgrammeError):
            raise DataError("the search strays to parameters that give no prices") from None
        squares = errors(regime, scores) ** 2
        miss = _NOISE * math.sqrt(squares[: len(_SCORES)].mean())
        fits.append(SmileFit(model(regime, scores), miss, float(squares.sum()) ** -_SHARPNESS))
    total = sum(fit.weight for fit in fits)
    return [fit._replace(weight=fit.weight / total) for fit in fits]


def log_contract(model: Heston, years: float) -> float:
    """-2 E ln(S/F). A jump J adds 2 (exp(J) - 1 - J) to it, and J^2 to the variance."""
    mean, variance = model.jump_mean, model.jump_sd**2
    gap = 2 * (math.expm1(mean + variance / 2) - mean) - mean**2 - variance
    return model.fair_variance(years) + model.jump_rate * years * gap


def _least_squares(errors: Callable[[Array], Array], start: Array) -> Array:
    """Gauss-Newton comes near, but crawls where the model cannot fit. BFGS finishes, closely
    enough that greeks can be taken by small bumps."""
    from scipy.optimize import least_squares, minimize

    if not np.isfinite(errors(start)).all():
        raise DataError("the search cannot start on this smile")
    near = least_squares(errors, start, ftol=1e-3, max_nfev=_MOST_STEPS)
    slopes = np.asarray(near.jac, np.float64)
    whitened = np.linalg.inv(np.linalg.cholesky(slopes.T @ slopes)).T

    def cost(step: Array) -> float:
        return float(np.square(errors(near.x + whitened @ step)).sum() / 2)

    found = minimize(
        cost,
        np.zeros_like(near.x),
        jac=partial(_gradient, cost),
        method="BFGS",
        options={"gtol": _SLOPE_SOUGHT, "maxiter": _MOST_STEPS},
    )
    if not np.abs(found.jac).max() <= _SLOPE_TOLERATED:
        raise DataError("the search does not settle")
    return np.asarray(near.x + whitened @ found.x)


def _gradient(cost: Callable[[Array], float], at: Array) -> Array:
    steps = _DIFFERENCE * np.eye(len(at))
    return np.array([cost(at + step) - cost(at - step) for step in steps]) / (2 * _DIFFERENCE)


def _model(x: list[float], level: float, regime: _Regime) -> Heston:
    variance, vol_of_vol, rho = _exp(x[0]) * level**2, _exp(x[1]) * level, math.tanh(x[2])
    if regime is _NO_JUMPS:
        return Heston(variance, _KAPPA, variance, vol_of_vol, rho)
    mean, size, frequency = x[len(_DIFFUSION) :]
    share = (1 + math.tanh(frequency)) / 2
    jump_rate = regime.rarest * (regime.commonest / regime.rarest) ** share
    sd = math.hypot(_exp(size, 2.0), _LEAST_JUMP_SD * mean)
    return Heston(variance, _KAPPA, variance, vol_of_vol, rho, jump_rate, mean * level, sd * level)


def _exp(x: float, most: float = 8.0) -> float:
    """A trial step may be wild."""
    return math.exp(min(max(x, -20.0), most))


def _comparison(smile: Smile) -> tuple[ComplexArray, ComplexArray, Array]:
    """Powers p, and a matrix that takes E (S/F)^p to prices over vegas, with the smile's own.

    It is the integral of Lewis (2001), less terms that all laws share. Both laws are blurred by
    one narrow lognormal, so that a short and fixed grid of frequencies serves any parameters.
    """
    unit = math.sqrt(smile.at_the_money_variance)
    frequencies, logs = _FREQUENCIES / unit, _SCORES * unit
    powers = np.asarray(0.5 + 1j * frequencies, np.complex128)
    blur = (_BLUR * unit) ** 2
    terms = np.exp(blur * powers * (powers - 1) / 2) / (frequencies**2 + 0.25)
    terms[0] /= 2
    waves = np.exp(np.outer(logs, powers.conj())) * terms * (frequencies[1] / np.pi)

    blurred, strikes = Smile(1.0, smile.weights, smile.means, smile.variances + blur), np.exp(logs)
    vegas = np.nan_to_num(black.vega(1.0, strikes, blurred.implied_variances(strikes)))
    floored = np.hypot(vegas, _LEAST_VEGA / math.sqrt(2 * math.pi))
    to_misses = np.asarray(waves / (floored * unit)[:, None], np.complex128)
    column = powers[:, None]
    moments = np.exp(column * (np.log(smile.means) + (column - 1) / 2 * smile.variances))
    return powers, to_misses, (to_misses @ (moments @ smile.weights)).real
