"""The law of the sum of squared daily returns under Heston's model, with or without jumps.

Contracts sample daily, which adds noise to the quadratic variation that the papers price. Here

    realised = I * G + the sum of (J + e)^2 over the jumps J,

where I is the diffusion's integrated variance, e the rest of a jump's day, and G an independent
gamma variable of mean one. With constant volatility and no jumps that is exact. Otherwise G has
the variance that gives I * G that of the diffusion's squared returns.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from backtester.quant.arrays import Array
from backtester.quant.heston import Heston
from backtester.quant.quadrature import gauss_legendre
from backtester.quant.variance_options import Kind, call_payoff

if TYPE_CHECKING:
    from scipy.interpolate import CubicSpline

_STEP = 0.04  # finer than the inversion can resolve, or it would see G's values one by one
_LOG_LEVELS = _STEP * np.arange(-300.0, 200.0)  # of realised variance over its mean
_NEGLIGIBLE = 1e-8
_NODES = 160

# Abate and Whitt (1995): P(X > x) is a weighted sum of 1 - E exp(-zX) at z = _RATES / x.
_DAMPING, _TERMS, _AVERAGED = 20.0, 22, 12
_RATES = _DAMPING / 2 + 1j * np.pi * np.arange(_TERMS + _AVERAGED + 1)
_TAPER = np.cumsum([math.comb(_AVERAGED, k) / 2**_AVERAGED for k in range(_AVERAGED)])[::-1]
_WEIGHTS = np.concatenate([[0.5], np.ones(_TERMS), _TAPER]) * (-1.0) ** np.arange(len(_RATES))
_INVERSION = math.exp(_DAMPING / 2) * _WEIGHTS / _RATES


@dataclass(frozen=True, eq=False)
class DailyVariance:
    """`survival` is the chance that realised variance exceeds `mean` times each exp(log_level)."""

    mean: float
    log_levels: Array
    survival: Array

    def call(self, kind: Kind, strike_vol: float, accrued: float, mean: float) -> float:
        """With the law scaled to that `mean`. A strike of zero gives a swap's floating leg.

        E h(accrued + X) = h(accrued + x0) + the integral from x0 of h'(accrued + x) P(X > x) dx,
        for any x0 that X surely exceeds, or up to which h is flat.
        """
        lowest = max(strike_vol**2 - accrued, mean * math.exp(self.log_levels[0]))
        start = math.log(lowest / mean)
        if (span := self.log_levels[-1] - start) <= 0:
            return 0.0
        nodes, weights = gauss_legendre(_NODES)
        logs = start + span * nodes
        levels = mean * np.exp(logs)
        slopes = 1.0 if kind == "variance" else 0.5 / np.sqrt(accrued + levels)
        beyond = span * weights @ (slopes * levels * self._survival(logs))
        return max(float(call_payoff(kind, strike_vol, np.array(accrued + lowest)) + beyond), 0.0)

    def dispersed(self, power: float) -> "DailyVariance":
        """The law of realised variance to that power, brought back to the same mean."""
        if power == 1:
            return self
        raised = replace(self, log_levels=power * self.log_levels)
        growth = raised.call("variance", 0.0, 0.0, 1.0)
        return replace(raised, log_levels=raised.log_levels - math.log(growth))

    @cached_property
    def _survival(self) -> "CubicSpline":
        from scipy.interpolate import CubicSpline

        return CubicSpline(self.log_levels, self.survival)


def daily_variance(
    model: Heston, years: float, returns: int, simple_returns: bool = False
) -> DailyVariance:
    """By Laplace inversion. G is on the levels' own grid, so one table of I's transform serves."""
    diffusion = replace(model, jump_rate=0.0)
    jumps = _jump_days(model, diffusion.fair_variance(years) / returns, simple_returns)
    # A jump's day is counted with the jump, and so is left out of the diffusion's.
    calm = math.exp(-model.jump_rate * years / returns)
    # The drift of a log return moves with its shock, which adds a little to its square.
    calm *= 1 - model.rho * model.vol_of_vol * years / returns / 2
    mean = calm * diffusion.fair_variance(years) + jumps.fair_variance(years)
    offsets, odds = _sampling_noise(effective_returns(diffusion, years, returns))
    logs = _STEP * np.arange(len(_LOG_LEVELS) + len(offsets) - 1) + _LOG_LEVELS[0] - offsets[-1]
    rates = -np.outer(np.exp(-logs) / mean, _RATES) * (calm / (odds @ np.exp(offsets)))
    windows = sliding_window_view(diffusion.variance_transform(rates, years), len(odds), axis=0)
    transform = windows @ odds[::-1].astype(complex)
    if model.jump_rate:
        transform *= jumps.variance_transform(-np.outer(np.exp(-_LOG_LEVELS) / mean, _RATES), years)
    survival = np.clip(((1 - transform) @ _INVERSION).real, 0.0, 1.0)
    first = max(int(np.argmax(survival < 1 - _NEGLIGIBLE)) - 1, 0)
    last = int(np.argmax(np.append(survival[:-1], 0.0) < _NEGLIGIBLE / 10))
    return DailyVariance(mean, _LOG_LEVELS[first : last + 1], survival[first : last + 1])


def effective_returns(model: Heston, years: float, returns: int) -> float:
    """How many returns of equal variance would be as noisy: Var G is two over this.

    To first order in a session's length d, with m(t) = E V(t) and B(t) = (1 - exp(-kappa t))
    / kappa, sampling adds 2 d times the integral of E V(t)^2 + (rho vol_of_vol)^2 m(t) B(T - t).
    The second term is the leverage between a return and the variance after it. Each term leaves
    out what happens within a session, so that one return counts as one.
    """
    nodes, weights = gauss_legendre(16)
    left, spans = years * (1 - nodes), years * weights
    level = model.theta + (model.v0 - model.theta) * np.exp(-model.kappa * years * nodes)
    memory = -np.expm1(-model.kappa * left) / model.kappa
    shocks = model.vol_of_vol**2 * level * spans
    squares = spans @ level**2 + shocks @ (memory * (1 - model.kappa * memory / 2))
    squares -= shocks.sum() * years / returns / 6
    leverage = model.rho**2 * (shocks @ memory) * (1 - 1 / returns)
    second_moment = (spans @ level) ** 2 + shocks @ memory**2
    return float(returns * second_moment / (years * (squares + leverage)))


def mean_root_of_noise(returns: float) -> float:
    """E sqrt(G): what daily sampling leaves of a volatility swap. About 1 - 1 / (4 returns)."""
    return (
        math.exp(math.lgamma((returns + 1) / 2) - math.lgamma(returns / 2)) * (2 / returns) ** 0.5
    )


def _sampling_noise(returns: float) -> tuple[Array, Array]:
    """Values of log G, and their probabilities."""
    logs = _STEP * np.arange(-500.0, 120.0)
    odds = np.exp(returns / 2 * (logs - np.expm1(logs)))
    kept = odds > _NEGLIGIBLE
    return logs[kept], odds[kept] / odds[kept].sum()


def _jump_days(model: Heston, daily: float, simple_returns: bool) -> Heston:
    """Jumps alone, each as its whole day's return. A simple return is taken to be normal too."""
    mean, variance = model.jump_mean, model.jump_sd**2 + daily
    if simple_returns:
        growth = math.exp(mean + model.jump_sd**2 / 2)
        mean, variance = growth - 1, growth**2 * math.expm1(variance)
    return Heston.levy(0.0, model.jump_rate, mean, math.sqrt(variance))
