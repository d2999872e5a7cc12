"""Two-parameter laws for the variance still to come, fitted to a variance and a volatility swap."""

import math
from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np

from backtester.quant.arrays import Array
from backtester.quant.quadrature import square_root_rule
from backtester.quant.scipy_routines import psi

Law = Literal["lognormal", "gamma", "gamma_volatility"]
Rule = tuple[Array, Array]


class Swaps(NamedTuple):
    """Forward values of the two swaps, and the variance that they have accrued."""

    variance: float
    volatility: float
    accrued: float

    @property
    def remaining_variance(self) -> float:
        return self.variance - self.accrued

    @property
    def remaining_volatility(self) -> float:
        """Equation 3.2 of Carr and Lee (2007)."""
        return self.volatility - math.sqrt(self.accrued)

    @property
    def convexity(self) -> float:
        """The variance of realised volatility: their equation 2.1."""
        return self.variance - self.volatility**2

    @property
    def squared_vol_of_vol(self) -> float:
        """s^2 of their equation 3.6."""
        return math.log1p(self.convexity / self.remaining_volatility**2)

    def volatility_to_accrue(self, variance: float) -> float:
        """How far this much more variance lifts the swaps' realised volatility."""
        return variance / (math.sqrt(self.accrued + variance) + math.sqrt(self.accrued))


class Scenarios(NamedTuple):
    """Outcomes for the remaining variance. Whatever odds they leave out belong to `atom`.

    The scores are the derivatives of the log odds in each swap's value, so a payoff's hedge
    ratios need no derivative of the payoff.
    """

    variances: Array
    probabilities: Array
    variance_scores: Array
    volatility_scores: Array
    atom: float


def lognormal(swaps: Swaps, floor: float, rule: Rule) -> Scenarios:
    """Remaining volatility is lognormal: section 3.1 of Carr and Lee (2007)."""
    mean, squared_vol_of_vol = swaps.remaining_volatility, swaps.squared_vol_of_vol
    spread = math.sqrt(squared_vol_of_vol)
    low, high = -9.0, 9 + 2 * spread
    cut = -math.inf
    if floor > 0:
        cut = math.log(swaps.volatility_to_accrue(floor) / mean) / spread + spread / 2
    start = min(max(low, cut), high)
    normal = start + (high - start) * rule[0]
    probabilities = (high - start) / math.sqrt(2 * math.pi) * rule[1] * np.exp(-0.5 * normal**2)
    volatilities = mean * np.exp(spread * normal - squared_vol_of_vol / 2)
    by_log_variance = (normal**2 - 1 - spread * normal) / (2 * squared_vol_of_vol)
    by_convexity = by_log_variance / (swaps.convexity + mean**2)
    by_mean = (normal / spread - 2 * swaps.convexity * by_convexity) / mean
    atom = floor if cut > low else swaps.remaining_variance
    return _from_volatilities(swaps, volatilities, probabilities, by_mean, by_convexity, atom)


def gamma_volatility(swaps: Swaps, floor: float, rule: Rule) -> Scenarios:
    """Remaining volatility has a gamma law, with the lognormal's first two moments."""
    mean = swaps.remaining_volatility
    shape = mean**2 / swaps.convexity
    least = swaps.volatility_to_accrue(floor) / mean if floor > 0 else 0.0
    multiples, probabilities, by_log_mean, by_log_shape, is_cut = _unit_gamma(shape, least, rule)
    by_mean, by_convexity = (by_log_mean + 2 * by_log_shape) / mean, -by_log_shape / swaps.convexity
    atom = floor if is_cut else swaps.remaining_variance
    return _from_volatilities(swaps, mean * multiples, probabilities, by_mean, by_convexity, atom)


def gamma(swaps: Swaps, floor: float, rule: Rule) -> Scenarios:
    """Remaining variance has the gamma law that reprices both swaps."""
    mean = swaps.remaining_variance
    shape, swap_by_log_shape, swap_by_mean = _gamma_shape(swaps)
    multiples, probabilities, by_log_mean, by_log_shape, is_cut = _unit_gamma(
        shape, floor / mean, rule
    )
    volatility_scores = by_log_shape / swap_by_log_shape
    variance_scores = by_log_mean / mean - swap_by_mean * volatility_scores
    atom = floor if is_cut else mean
    return Scenarios(mean * multiples, probabilities, variance_scores, volatility_scores, atom)


# Each integrates with `rule` over the remaining variances above `floor`.
LAWS: dict[str, Callable[[Swaps, float, Rule], Scenarios]] = {
    "lognormal": lognormal,
    "gamma": gamma,
    "gamma_volatility": gamma_volatility,
}


def _from_volatilities(
    swaps: Swaps,
    volatilities: Array,
    probabilities: Array,
    by_mean: Array,
    by_convexity: Array,
    atom: float,
) -> Scenarios:
    variances = volatilities * (volatilities + 2 * math.sqrt(swaps.accrued))
    by_volatility_swap = by_mean - 2 * swaps.volatility * by_convexity
    return Scenarios(variances, probabilities, by_convexity, by_volatility_swap, atom)


def _unit_gamma(shape: float, least: float, rule: Rule) -> tuple[Array, Array, Array, Array, bool]:
    """Outcomes above `least` of a gamma law of mean one, their odds, their scores in the log
    mean and the log shape, and whether any probability was left below them."""
    reach = 45 / shape + math.sqrt(90 / shape)
    cut, high = math.log(max(least, 1e-20)), math.log1p(reach)
    start = min(max(-reach, cut), high)
    logs = start + (high - start) * rule[0]
    excess = np.expm1(logs)
    exponent = shape * (logs - excess)
    scale = shape * (math.log(shape) - 1) - math.lgamma(shape)
    probabilities = (high - start) * rule[1] * np.exp(exponent + scale)
    by_log_shape = exponent + shape * (math.log(shape) - psi(shape))
    return np.exp(logs), probabilities, shape * excess, by_log_shape, cut > -reach


def _gamma_shape(swaps: Swaps) -> tuple[float, float, float]:
    """The shape that reprices the volatility swap, and that swap's derivatives in the log
    shape and the mean. Newton's method on the log odds of the convexity correction."""
    mean, root = swaps.remaining_variance, math.sqrt(swaps.variance)
    rates, weights = square_root_rule(mean, swaps.accrued)
    decays = rates * mean
    certain = np.expm1(-decays)
    widest = swaps.volatility_to_accrue(mean)
    goal = math.log(swaps.convexity / (root + swaps.volatility) / swaps.remaining_volatility)
    shape = (mean / root) ** 2 / (4 * swaps.convexity)
    for _ in range(50):
        scaled = decays / shape
        exponent = shape * np.log1p(scaled)
        transform = np.expm1(-exponent)
        correction = float(weights @ (transform - certain))
        discounted, marginal = weights * (1 + transform), decays / (1 + scaled)
        by_log_shape = float(discounted @ (exponent - marginal))
        miss = math.log(correction / (widest - correction)) - goal
        step = miss * correction * (widest - correction) / (widest * by_log_shape)
        shape *= math.exp(max(-2.0, min(2.0, step)))
        if abs(step) < 1e-8:
            break
    by_mean = (
        0.5 / root + float(discounted @ marginal - weights @ (decays * np.exp(-decays))) / mean
    )
    return shape, by_log_shape, by_mean
