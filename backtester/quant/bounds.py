"""Model-free bounds on a variance call, and the hedges that enforce them: Lee (2009), section 4.

They assume only that the price is continuous. Variances are total, and values undiscounted.
A put's bounds are the call's less the variance swap struck alike.
"""

import math
from dataclasses import dataclass

import numpy as np

from backtester.errors import ProgrammeError
from backtester.quant import black
from backtester.quant.arrays import Array, Mask, Numbers
from backtester.quant.payoffs import LogPayoff, Payoff, PayoffSum
from backtester.quant.quadrature import gauss_legendre
from backtester.quant.scipy_routines import ndtr
from backtester.quant.smile import Smile
from backtester.quant.weighted_variance import CorridorPayoff

_MOST_MODES = 400


@dataclass(frozen=True)
class Subreplication:
    """Hold `claim` and `cash`, which cost `value`, and trade `shares`: the call pays no less."""

    value: float
    claim: Payoff
    cash: float
    variance_strike: float

    def shares(self, price: Array, accrued: Numbers) -> Array:
        """Equation 4.4. `accrued` is all the variance that the call has accrued."""
        return -self.claim.slope(price, np.maximum(self.variance_strike - accrued, 0.0))


def lower_bound(smile: Smile, variance_strike: float, accrued: float = 0.0) -> Subreplication:
    """Equations 4.3 and 4.5: the log strip, on the strikes whose implied variance exceeds what
    is still to accrue."""
    forward, shortfall = smile.forward, variance_strike - accrued
    if shortfall <= 0:
        value = smile.fair_variance - shortfall
        return Subreplication(value, LogPayoff(forward), -shortfall, variance_strike)
    flat = Smile.flat(forward, shortfall)
    reach = float(np.max(np.abs(np.log(smile.means)) + 6 * np.sqrt(smile.variances)))
    strikes = forward * np.exp((reach + 1e-8) * np.sinh(np.linspace(-4, 4, 401)) / math.sinh(4))
    excess = smile.time_values(strikes) - flat.time_values(strikes)
    held = excess > 0
    flips = np.flatnonzero(held[1:] != held[:-1])
    crossings = strikes[flips] - excess[flips] * np.diff(strikes)[flips] / np.diff(excess)[flips]
    edges = [None, *crossings.tolist(), None]
    corridors = [
        CorridorPayoff(forward, edges[i], edges[i + 1])
        for i in range(0 if held[0] else 1, len(edges) - 1, 2)
    ]
    least = 1e-9 * smile.fair_variance
    claim = PayoffSum(
        tuple((1.0, part) for part in corridors if smile.expect(part) - flat.expect(part) > least)
    )
    cash = -flat.expect(claim)
    return Subreplication(smile.expect(claim) + cash, claim, cash, variance_strike)


@dataclass(frozen=True)
class BarrierClaim(Payoff):
    """L* of equation 4.8: a log contract outside the barriers, and -BP between them.

    `shortfall` is the variance that must accrue before the call pays.
    """

    lower: float
    upper: float
    shortfall: float

    @property
    def log_contract(self) -> LogPayoff:
        """L of equation 4.7, but for a constant: the log payoff that is level across barriers."""
        width = math.log(self.upper / self.lower)
        return LogPayoff(self.lower * math.expm1(width) / width if width else self.lower)

    def exit_call(self, price: Array, shortfall: Numbers) -> tuple[Array, Array]:
        """BP of equation 4.6 and its slope, for prices between the barriers.

        It is a call on the variance that accrues until a barrier is hit. The printed integral
        holds only left of its first pole, so this sums the sine series that the poles give.
        """
        log = self.log_contract
        width = math.log(self.upper / self.lower)
        is_sure = (np.asarray(shortfall) <= 0) | (width == 0)
        expected = log.value(np.array(self.upper)) - log.value(price) + np.maximum(-shortfall, 0)
        if is_sure.all():
            return expected, -log.slope(price)
        waiting = np.where(is_sure, np.inf, shortfall)
        count = min(int(width / math.pi * math.sqrt(72 / waiting.min())) + 2, _MOST_MODES)
        modes = np.arange(1, count + 1)
        waves = modes * np.pi / width
        decays = 0.125 + waves**2 / 2
        sizes = waves * (1 - (-1.0) ** modes * math.exp(-width / 2)) / (width * decays**2)
        sizes = sizes * np.exp(-decays * waiting[..., None])
        height = np.log(price / self.lower)
        turn = np.exp(1j * np.pi / width * height)
        turns = np.cumprod(np.broadcast_to(turn[..., None], (*turn.shape, count)), axis=-1)
        sines, cosines = np.vecdot(sizes, turns.imag), np.vecdot(sizes * waves, turns.real)
        value, slope = (
            np.exp(height / 2) * sines,
            np.exp(height / 2) * (sines / 2 + cosines) / price,
        )
        return np.where(is_sure, expected, value), np.where(is_sure, -log.slope(price), slope)

    def value(self, price: Array, variance: Numbers = 0.0) -> Array:
        finals, probabilities = self._inside(price, variance)
        log = self.log_contract
        level = log.value(np.array(self.upper))
        # The claim is L everywhere, less L + BP between the barriers.
        gaps = log.value(finals) - level + self.exit_call(finals, self.shortfall)[0]
        return log.value(price, variance) - level - (probabilities * gaps).sum(axis=-1)

    def slope(self, price: Array, variance: Numbers = 0.0) -> Array:
        finals, probabilities = self._inside(price, variance)
        gaps = self.log_contract.slope(finals) + self.exit_call(finals, self.shortfall)[1]
        return (
            self.log_contract.slope(price, variance)
            - (probabilities * gaps * finals).sum(-1) / price
        )

    def _inside(self, price: Array, variance: Numbers) -> tuple[Array, Array]:
        """Final prices between the barriers, and their odds."""
        root = np.sqrt(variance)
        low, high = (
            np.clip(root - black.d1(price, barrier, variance), -7.0, 7.0)[..., None]
            for barrier in (self.lower, self.upper)
        )
        nodes, weights = gauss_legendre(32 if np.any(root) else 1)
        scores, root = low + (high - low) * nodes, np.asarray(root)[..., None]
        probabilities = weights * np.exp(-0.5 * scores**2)
        probabilities *= (ndtr(high) - ndtr(low)) / probabilities.sum(axis=-1, keepdims=True)
        finals = price[..., None] * np.exp(root * scores - root**2 / 2)
        return np.clip(finals, self.lower, self.upper), probabilities


@dataclass(frozen=True)
class Superreplication:
    """Hold `claim` and `cash`, which cost `value`, and trade `shares`: the call pays no more."""

    value: float
    claim: BarrierClaim
    cash: float
    variance_strike: float

    def is_outside(self, price: Array) -> Mask:
        return (price <= self.claim.lower) | (price >= self.claim.upper)

    def shares(self, price: Array, accrued: Numbers, has_exited: Mask | bool) -> Array:
        """Equation 4.10. `accrued` is all the variance that the call has accrued, and
        `has_exited` whether the price has been outside the barriers since the hedge began."""
        inside = np.clip(price, self.claim.lower, self.claim.upper)
        before = self.claim.exit_call(inside, self.variance_strike - accrued)[1]
        after = -self.claim.log_contract.slope(price)
        return np.where(has_exited | self.is_outside(price), after, before)


def upper_bound(
    smile: Smile,
    variance_strike: float,
    accrued: float = 0.0,
    barriers: tuple[float, float] | None = None,
) -> Superreplication:
    """Equations 4.8 and 4.9, at the cheapest barriers unless they are given."""
    forward, shortfall = smile.forward, variance_strike - accrued
    lower, upper = barriers or _cheapest_barriers(smile, shortfall)
    if not 0 < lower <= forward <= upper:
        raise ProgrammeError(
            f"the barriers {lower:g} and {upper:g} must be positive, and on either side of the "
            f"forward {forward:g}"
        )
    claim = BarrierClaim(lower, upper, shortfall)
    cash = float(claim.exit_call(np.array(forward), shortfall)[0])
    # Past the strike BP is the accrued excess less L, and the claim itself is just L.
    claim = BarrierClaim(lower, upper, max(shortfall, 0.0))
    return Superreplication(max(smile.expect(claim) + cash, 0.0), claim, cash, variance_strike)


def _cheapest_barriers(smile: Smile, shortfall: float) -> tuple[float, float]:
    from scipy.optimize import minimize

    if shortfall <= 0 or smile.fair_variance <= 0:
        return smile.forward, smile.forward

    def barriers(log_distances: Array) -> tuple[float, float]:
        down, up = np.minimum(math.sqrt(shortfall) * np.exp(log_distances), 5.0)
        return smile.forward * math.exp(-down), smile.forward * math.exp(up)

    def cost(log_distances: Array) -> float:
        bound = upper_bound(smile, shortfall, barriers=barriers(log_distances))
        return bound.value / smile.fair_variance

    start = np.array([[0.0, 0.0], [0.3, 0.0], [0.0, -0.3]])
    best = minimize(
        cost,
        start[0],
        method="Nelder-Mead",
        bounds=[(-4, 3)] * 2,
        options={"initial_simplex": start, "xatol": 2e-3, "fatol": 1e-6},
    )
    return barriers(best.x)
