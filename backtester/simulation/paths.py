"""Daily paths of Heston's model, with or without jumps."""

import math
from typing import NamedTuple

import numpy as np

from backtester.quant.arrays import Array
from backtester.quant.heston import Heston

SUBSTEPS = 16
_LEAST_VOL_OF_VOL = 1e-6  # below this the price's shock cannot be read from the variance's


class Crash(NamedTuple):
    """A move put in by hand: on that session, count from one, the variance becomes `variance`."""

    session: int
    log_return: float
    variance: float


class PricePath(NamedTuple):
    """`variances` has one more item than `log_returns`, since it starts with today's."""

    log_returns: Array
    variances: Array


def draw_path(
    model: Heston,
    drift: float,
    sessions: int,
    session_years: float,
    generator: np.random.Generator,
    crash: Crash | None = None,
) -> PricePath:
    """Returns before carry, so the price grows at `drift` on average. A longer path from the same
    generator begins with the shorter one.

    Variance moves by its exact non-central chi-squared law, and the price as in Broadie and Kaya
    (2006), but with the variance integrated by the trapezoid rule over `SUBSTEPS` a session.
    """
    mean_jump = math.expm1(model.jump_mean + model.jump_sd**2 / 2)
    growth = (drift - model.jump_rate * mean_jump) * session_years
    log_returns, variances = [], [model.v0]
    for session in range(1, sessions + 1):
        variance, log_return = _diffuse(model, variances[-1], session_years, generator)
        if jumps := generator.poisson(model.jump_rate * session_years):
            log_return += generator.normal(jumps * model.jump_mean, jumps**0.5 * model.jump_sd)
        if crash and crash.session == session:
            variance, log_return = crash.variance, crash.log_return - growth
        log_returns.append(growth + log_return)
        variances.append(variance)
    return PricePath(np.array(log_returns), np.array(variances))


def _diffuse(
    model: Heston, before: float, years: float, generator: np.random.Generator
) -> tuple[float, float]:
    """The variance after that time, and the driftless log return."""
    kappa, theta, vol_of_vol, rho = model.kappa, model.theta, model.vol_of_vol, model.rho
    if vol_of_vol < _LEAST_VOL_OF_VOL:
        memory = -math.expm1(-kappa * years)
        total = theta * years + (before - theta) * memory / kappa
        return before + (theta - before) * memory, generator.normal(-total / 2, math.sqrt(total))
    interval = years / SUBSTEPS
    scale = vol_of_vol**2 * -math.expm1(-kappa * interval) / (4 * kappa)
    freedom, decay = 4 * kappa * theta / vol_of_vol**2, math.exp(-kappa * interval) / scale
    after, total = before, before / 2
    for _ in range(SUBSTEPS):
        after = scale * generator.noncentral_chisquare(freedom, after * decay)
        total += after
    total = (total - after / 2) * interval
    shared = rho * (after - before + kappa * (total - theta * years)) / vol_of_vol
    return after, generator.normal(shared - total / 2, math.sqrt((1 - rho**2) * total))
