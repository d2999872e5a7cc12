"""Simulated markets with known prices, for model_coverage.py. It shares no code with the product.

Each is one Monte Carlo run in small steps. The same paths give the options' prices and each
day's return, so the true price of a contract is its mean payoff, sampled daily.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.linalg import toeplitz
from scipy.special import ndtr

from backtester.quant.arrays import Array

SESSIONS = 21, 63, 126, 252
YEAR, SUBSTEPS = 252, 4
STEP = 1 / (YEAR * SUBSTEPS)

Steps = Iterator[tuple[Array, Array]]
"""For each step, its variance and the part of its return that moves with volatility."""


class Dynamics(NamedTuple):
    steps: Callable[[Generator, int], Steps]
    rho: float
    jump_rate: float = 0.0
    jump_mean: float = 0.0
    jump_sd: float = 0.0


class Outcome(NamedTuple):
    """By path: the sum of squared daily returns, and a lognormal law of the final price."""

    realised: Array
    means: Array
    variances: Array

    def otm_prices(self, moneyness: Array) -> Array:
        means, widths = self.means, np.sqrt(self.variances)
        prices = []
        for strike in moneyness:
            side = 1 if strike >= 1 else -1
            upper = np.log(means / strike) / widths + widths / 2
            calls = means * ndtr(side * upper) - strike * ndtr(side * (upper - widths))
            prices.append(side * calls.mean())
        return np.array(prices)


def heston(draw: Generator, level: tuple[float, float] = (0.12, 0.30)) -> Dynamics:
    v0 = draw.uniform(*level) ** 2
    theta = (math.sqrt(v0) / 2 + draw.uniform(0.07, 0.12)) ** 2
    kappa, vol_of_vol, rho = draw.uniform(1, 5), draw.uniform(0.3, 1.0), draw.uniform(-0.85, -0.4)
    return _heston(v0, kappa, theta, vol_of_vol, rho)


def bates(draw: Generator) -> Dynamics:
    return heston(draw, (0.10, 0.26))._replace(
        jump_rate=math.exp(draw.uniform(math.log(0.1), math.log(1.5))),
        jump_mean=draw.uniform(-0.15, -0.03),
        jump_sd=draw.uniform(0.03, 0.12),
    )


def _heston(v0: float, kappa: float, theta: float, vol_of_vol: float, rho: float) -> Dynamics:
    def steps(random: Generator, paths: int) -> Steps:
        """Euler's scheme with full truncation: Lord, Koekkoek and van Dijk (2010)."""
        variance = np.full(paths, v0)
        while True:
            total = np.maximum(variance, 0.0) * STEP
            shock = np.sqrt(total) * _normals(random, paths)
            yield total, rho * shock
            variance = variance + kappa * (theta * STEP - total) + vol_of_vol * shock

    return Dynamics(steps, rho)


def bergomi(draw: Generator) -> Dynamics:
    """Two factors, about set II of Bergomi (2016), chapter 7: variance is lognormal."""
    level, slope = draw.uniform(0.13, 0.30), draw.uniform(-0.2, 0.4)
    nu, share = draw.uniform(1.0, 2.0), draw.uniform(0.15, 0.35)
    speeds = np.array([draw.uniform(4, 10), draw.uniform(0.2, 0.6)])
    leverage = np.array([draw.uniform(-0.75, -0.45), draw.uniform(-0.5, -0.25)])
    loadings = 2 * nu * np.array([1 - share, share]) / math.hypot(1 - share, share)

    def steps(random: Generator, paths: int) -> Steps:
        factors, spread, time = np.zeros((2, paths)), np.zeros(2), 0.0
        decay = np.exp(-speeds * STEP)
        while True:
            curve = level**2 * (1 - slope * math.expm1(-2 * time))
            total = STEP * curve * np.exp(loadings @ factors - loadings**2 @ spread / 2)
            shocks = np.array([_normals(random, paths), _normals(random, paths)])
            yield total, np.sqrt(total) * (leverage @ shocks)
            factors = decay[:, None] * factors + math.sqrt(STEP) * shocks
            spread, time = decay**2 * spread + STEP, time + STEP

    return Dynamics(steps, -float(np.hypot(*leverage)))


def rough_bergomi(draw: Generator) -> Dynamics:
    """Bayer, Friz and Gatheral (2016), with each step's weight the kernel's root mean square."""
    level, hurst = draw.uniform(0.13, 0.30), draw.uniform(0.07, 0.2)
    eta, rho = draw.uniform(1.2, 2.3), draw.uniform(-0.9, -0.6)
    spreads = eta**2 * (STEP * np.arange(SESSIONS[-1] * SUBSTEPS + 1)) ** (2 * hurst)
    kernel = np.tril(toeplitz(np.sqrt(np.diff(spreads, prepend=0.0))[:-1])).astype(np.float32)

    def steps(random: Generator, paths: int) -> Steps:
        shocks = random.standard_normal((len(kernel), paths // 2), np.float32)
        for factor, shock, spread in zip(kernel @ shocks, shocks, spreads, strict=False):
            total = STEP * level**2 * np.exp(np.concatenate([factor, -factor]) - spread / 2)
            yield total, rho * np.sqrt(total) * np.concatenate([shock, -shock])

    return Dynamics(steps, rho)


FAMILIES = {"Heston": heston, "Bates": bates, "Bergomi": bergomi, "Rough Bergomi": rough_bergomi}


def simulate(dynamics: Dynamics, random: Generator, paths: int) -> dict[int, Outcome]:
    """The outcome after each of `SESSIONS`.

    Realised variance is rescaled by two ratios that would be one with endless paths. That gives
    it the options' own sampling error, so that little is left in the comparison.
    """
    _, rho, jump_rate, jump_mean, jump_sd = dynamics
    steps, outcomes = dynamics.steps(random, paths), {}
    drift = jump_rate / YEAR * math.expm1(jump_mean + jump_sd**2 / 2)
    realised, log_means, variances = np.zeros((3, paths))
    expected = log_contract = 0.0
    for session in range(1, SESSIONS[-1] + 1):
        total, move = np.zeros((2, paths))
        for _ in range(SUBSTEPS):
            variance, shock = next(steps)
            total += variance
            move += shock
        move -= rho**2 * total / 2 + drift
        jumped = random.integers(paths, size=random.poisson(paths * jump_rate / YEAR))
        jumps = random.normal(jump_mean, jump_sd, len(jumped))
        np.add.at(move, jumped, jumps)
        own = (1 - rho**2) * total
        realised += (move - own / 2 + np.sqrt(own) * random.standard_normal(paths)) ** 2
        log_means += move
        variances += own
        expected += np.mean((move - own / 2) ** 2 + own)
        log_contract += total.mean() + 2 * (np.expm1(jumps) - jumps).sum() / paths
        if session in SESSIONS:
            means = np.exp(log_means) / np.exp(log_means).mean()
            priced = np.mean(variances - 2 * np.log(means))
            scale = expected / realised.mean() * priced / log_contract
            outcomes[session] = Outcome(scale * realised, means, variances.copy())
    return outcomes


def _normals(random: Generator, paths: int) -> Array:
    half = random.standard_normal(paths // 2)
    return np.concatenate([half, -half])
