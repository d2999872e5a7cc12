"""One day's implied volatilities: a variance for each expiry, and a smile that has that variance.

The log price at an expiry is s Z + sqrt(v) N, less what makes the forward its mean. N is normal,
and Z is a mixture of normals that is the same for all of a day's expiries. So a smile is the law
of a price, and free of arbitrage across strikes. Both s and v grow with the expiry. Each then
spreads its own factor of the price in convex order, so no calendar spread is an arbitrage either.
"""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from datetime import date, timedelta
from typing import NamedTuple

import numpy as np

from backtester.market.calendar import Calendar
from backtester.quant.arrays import Array, Numbers
from backtester.quant.scipy_routines import expit
from backtester.quant.smile import Smile
from backtester.reconstruction.history import Conditions
from backtester.reconstruction.shape import INDEX_DAYS, Shape, SmileShape, Tenor

TYPICAL_INDEX = 20.0

_NODES = np.linspace(-2.0, 4.0, 9)
WEIGHTS = np.exp(-(_NODES**2) / 2) / np.exp(-(_NODES**2) / 2).sum()
_EXPECT = WEIGHTS[:, None]
_WIDTH_POWER = 0.75  # at 1, the widest component's upper tail takes over in a crisis
_SKEW_UNIT = 20.0
_LEAST_FORWARD_VARIANCE = 0.1  # as a share of the index's, should stored indices cross
_FAR_DAYS, _SESSIONS_A_DAY = 1000, 252 / 365
_MOST_ITERATIONS = 50


class Mixtures(NamedTuple):
    """The `means` and `variances` of a `Smile` with `WEIGHTS`, along the last axis."""

    means: Array
    variances: Array


def smile_factors(
    conditions: Conditions, index_span: Sequence[float], skew_span: Sequence[float], typical: float
) -> list[float]:
    """One; the index's level; and the skew index's excess over the `typical`, if it is stored."""
    index = min(max(conditions.level, index_span[0]), index_span[1])
    skew = min(max(conditions.skew or typical, skew_span[0]), skew_span[1])
    return [1.0, math.log(index / TYPICAL_INDEX), (skew - typical) / _SKEW_UNIT]


def term_factors(conditions: Conditions) -> list[float]:
    """One; the index's level; and its excess over the past quarter's, which is expected to fade."""
    index = conditions.level
    return [1.0, math.log(index / TYPICAL_INDEX), math.log(index / conditions.usual_level)]


def mixtures(parameters: Array, variance: Numbers, index_variance: Numbers) -> Mixtures:
    """Smiles whose log contracts are worth `variance`, where the index's is `index_variance`.

    `parameters` are dispersion, tail, skew, diffusion and fade, along the first axis. At the
    node u, Z has mean -skew a and deviation a^0.75, for a = exp(dispersion u + tail u^2 / 10).
    With x = variance / index_variance, v = variance logistic(diffusion) / (1 + exp(fade) x).
    """
    return _Factors.of(parameters).mixtures(variance, index_variance)


class _Factors(NamedTuple):
    """What all of a day's expiries share: Z's mean and variance at each node, and v's terms."""

    centres: Array
    spreads: Array
    second_moment: Array
    diffusive_share: Array
    fading: Array

    @classmethod
    def of(cls, parameters: Array) -> "_Factors":
        dispersion, tail, skew, diffusion, fade = parameters[..., None]
        sizes = np.exp(dispersion * _NODES + tail * _NODES**2 / 10)
        centres, spreads = skew * (sizes @ _EXPECT - sizes), sizes ** (2 * _WIDTH_POWER)
        second_moment = (centres**2 + spreads) @ _EXPECT
        return cls(centres, spreads, second_moment, expit(diffusion), np.exp(fade))

    def mixtures(self, variance: Numbers, index_variance: Numbers) -> Mixtures:
        centres, spreads = self.centres, self.spreads
        total = np.asarray(variance)[..., None]
        months = np.divide(variance, index_variance)[..., None]
        diffusive = total * self.diffusive_share / (1 + self.fading * months)
        # Newton's method for ln E exp(sZ) = half the rest. That is convex in s, so it converges.
        goal = (total - diffusive) / 2
        scale, tolerance = np.sqrt(2 * goal / self.second_moment), 1e-9 * goal
        for _ in range(_MOST_ITERATIONS):
            widening = scale * spreads
            exponents = scale * (centres + widening / 2)
            greatest = np.maximum.reduce(exponents, axis=-1, keepdims=True)
            means = np.exp(exponents - greatest)
            mean = means @ _EXPECT
            excess = np.log(mean) + greatest - goal
            if np.count_nonzero(np.abs(excess) < tolerance) == excess.size:
                break
            scale = scale - excess * mean / ((means * (centres + widening)) @ _EXPECT)
        return Mixtures(np.maximum(means / mean, 1e-300), scale**2 * spreads + diffusive)


def outward(tenors: Sequence[Tenor]) -> list[tuple[Tenor, int]]:
    """Each tenor with its neighbour towards the index's, which comes before it."""
    shorter = [tenor for tenor in reversed(tenors) if tenor.days < INDEX_DAYS]
    longer = [tenor for tenor in tenors if tenor.days > INDEX_DAYS]
    return [
        pair
        for side in (shorter, longer)
        for pair in zip(side, [INDEX_DAYS, *(tenor.days for tenor in side)], strict=False)
    ]


class TermStructure:
    """Total variance by sessions to expiry, on straight lines between the tenors.

    An index is interpolated in calendar days between the `expiries` on either side of its tenor.
    Tenors are placed among the sessions likewise. The curve is then scaled so that the 30-day
    interpolation gives the index exactly: its first 30 days alone, as far as it can still rise.
    """

    def __init__(
        self,
        tenors: Sequence[Tenor],
        conditions: Conditions,
        calendar: Calendar,
        day: date,
        expiries: Sequence[date],
    ) -> None:
        by_tenor = _tenor_variances(tenors, conditions)
        self.index_variance = by_tenor[INDEX_DAYS]
        # Expiries beyond the first to reach the longest tenor bear only on the last knot.
        reach = bisect_left(expiries, day + timedelta(max(by_tenor))) + 1
        expiries = [*expiries[:reach], *expiries[reach:][-1:]]
        days = [0, *[(expiry - day).days for expiry in expiries]]
        sessions: list[float] = [0, *[calendar.expected_returns(day, end) for end in expiries]]
        days.append(days[-1] + _FAR_DAYS)
        sessions.append(sessions[-1] + _FAR_DAYS * _SESSIONS_A_DAY)
        longest = max(by_tenor)
        by_tenor |= {0: 0.0, days[-1]: by_tenor[longest] * days[-1] / longest}
        knots = sorted(by_tenor)
        self._sessions = [_interpolated(knot, days, sessions) for knot in knots]
        variances = [by_tenor[knot] for knot in knots]

        far = bisect_left(days, INDEX_DAYS)
        share = (INDEX_DAYS - days[far - 1]) / (days[far] - days[far - 1])

        def index_of(curve: Sequence[float]) -> float:
            before = _interpolated(sessions[far - 1], self._sessions, curve)
            return before + share * (_interpolated(sessions[far], self._sessions, curve) - before)

        longer = knots.index(INDEX_DAYS) + 1
        front = variances[:longer] + [0.0] * (len(knots) - longer)
        shift = (self.index_variance - index_of(variances)) / index_of(front)
        room = variances[longer] / self.index_variance - 1
        shift = min(max(shift, -0.5), room / 2)
        variances = [each + shift * part for each, part in zip(variances, front, strict=True)]
        scale = self.index_variance / index_of(variances)
        self._variances = [scale * each for each in variances]

    def variance(self, sessions: float) -> float:
        return _interpolated(sessions, self._sessions, self._variances)


def _interpolated(x: float, xs: Sequence[float], ys: Sequence[float]) -> float:
    """As `np.interp`, which for one point takes ten times as long."""
    above = bisect_right(xs, x)
    if not 0 < above < len(xs):
        return float(ys[-1 if above else 0])
    below = above - 1
    return ys[below] + (ys[above] - ys[below]) / (xs[above] - xs[below]) * (x - xs[below])


def _tenor_variances(tenors: Sequence[Tenor], conditions: Conditions) -> dict[int, float]:
    """Total variances, which rise with the tenor's days."""
    factors, daily = term_factors(conditions), (conditions.level / 100) ** 2 / 365
    least = _LEAST_FORWARD_VARIANCE * daily
    variances = {INDEX_DAYS: daily * INDEX_DAYS}
    for tenor, inner in outward(tenors):
        if stored := conditions.by_tenor.get(tenor.days):
            variance = (stored / 100) ** 2 * tenor.days / 365
        else:
            log_ratio = math.fsum(a * x for a, x in zip(tenor.log_ratio, factors, strict=True))
            variance = variances[inner] * math.exp(2 * log_ratio) * tenor.days / inner
        limit = variances[inner] + least * (tenor.days - inner)
        if tenor.days > inner:
            variances[tenor.days] = max(variance, limit)
        else:
            variances[tenor.days] = max(min(variance, limit), least * tenor.days)
    return variances


class Surface:
    def __init__(
        self,
        shape: Shape,
        conditions: Conditions,
        calendar: Calendar,
        day: date,
        expiries: Sequence[date],
    ) -> None:
        self.conditions = conditions
        self.term = TermStructure(shape.tenors, conditions, calendar, day, expiries)
        self._factors = _Factors.of(_smile_parameters(shape.smile, conditions))

    def smile(self, forward: float, sessions: float) -> Smile:
        variance = self.term.variance(sessions)
        return Smile(forward, WEIGHTS, *self._factors.mixtures(variance, self.term.index_variance))


def _smile_parameters(smile: SmileShape, conditions: Conditions) -> Array:
    factors = smile_factors(conditions, smile.index_span, smile.skew_span, smile.typical_skew)
    return np.array(smile.coefficients) @ factors
