"""A trade's greeks by expiry, contract and hedge together, from bumps of its own marks.

The smile keeps its shape about the forward, and a bump of the price is also an observed return.
So a variance swap has no delta, and its gamma is that of the return that it is about to observe.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from datetime import date
from functools import cache
from typing import NamedTuple

import numpy as np

from backtester.instruments.weighted_swaps import CorridorSwap
from backtester.market.scenario import Scenario, fair_strike
from backtester.quant.smile import Smile
from backtester.risk.next_session import HeldTrade
from backtester.risk.revaluation import Exposure, value_under

_PRICE_BUMP = 1e-3  # in logarithms
_VOL_BUMP = 0.01  # points, of volatility or of skew
_PER_CENT = 0.01
_UNSHOCKED = Scenario()


class Greeks(NamedTuple):
    """In money. A move of x per cent makes about `delta` x + `gamma` x^2 / 2.

    `vega` is for a point on each expiry's fair variance strike, and on VIX futures. `skew` is for a
    point on the 25-delta put's volatility less the call's. `theta` is for a session with no move.
    """

    delta: float = 0.0
    gamma: float = 0.0
    vega: float = 0.0
    theta: float = 0.0
    skew: float = 0.0

    def times(self, factor: float) -> "Greeks":
        return Greeks(*(factor * greek for greek in self))

    @classmethod
    def total(cls, parts: Iterable["Greeks"]) -> "Greeks":
        return cls(*map(math.fsum, zip(*parts, strict=True)))


def greeks_by_expiry(trade: HeldTrade) -> dict[date, Greeks]:
    """In the book's currency."""
    parts = defaultdict(list)
    for expiry, part in _parts(trade):
        parts[expiry].append(part)
    totals = {expiry: Greeks.total(parts[expiry]).times(trade.fx) for expiry in sorted(parts)}
    return {expiry: greeks for expiry, greeks in totals.items() if any(greeks)}


def _parts(trade: HeldTrade) -> Iterator[tuple[date, Greeks]]:
    """The contract takes whatever theta its strips do not, such as the financing of shares."""
    now, theta_left = trade.now, trade.theta
    own_expiry = now.context.contract.observation.expiry
    for strip, aged in zip(now.strips, trade.aged.strips, strict=True):
        theta = sum(strip.value_on(aged.expiry)) - sum(strip.value_on(strip.expiry))
        theta_left -= theta
        yield strip.day or own_expiry, _to_price(now.only(strip), now)._replace(theta=theta)
        if now.is_on_futures:
            yield own_expiry, Greeks(vega=_to_future(now.only(strip)))
        elif strip.day:
            yield strip.day, _to_smile(now.only(strip), strip.day)
    yield from _of_contract(now, _to_price(now.without_strips, now)._replace(theta=theta_left))


def _of_contract(exposure: Exposure, whole: Greeks) -> Iterator[tuple[date, Greeks]]:
    """Its vega in each expiry takes the gamma and theta of a variance swap with that vega, so a
    forward start is long one expiry and short another in all three. The rest of the `whole` is
    in the contract's own expiry, as is its vega to the quotes of swaps and VIX futures."""
    contract, market = exposure.without_strips, exposure.context.market
    observation, shared = exposure.context.contract.observation, [whole]
    if contract.contracts or contract.swaps:
        for day in sorted({day for days in contract.marked_on.values() for day in days}):
            part, expiry = _to_smile(contract, day), contract.surface[day]
            variance, returns = expiry.smile.fair_variance, expiry.returns_left
            vol = fair_strike(expiry.smile, returns, observation.annualisation)
            per_variance = part.vega * vol / (2 * variance)
            gamma, theta = 2 * per_variance * _PER_CENT**2, -per_variance * variance / returns
            shared.append(Greeks(gamma=-gamma, theta=-theta))
            yield day, part._replace(gamma=gamma, theta=theta)
    vega = _slope(lambda vol: value_under(contract, _UNSHOCKED, market.under(Scenario(vol=vol))))
    yield observation.expiry, Greeks(vega=vega)
    for expiry_day, share in _shares_of_expiry(exposure):
        yield expiry_day, Greeks.total(shared).times(share)


def _to_price(part: Exposure, trade: Exposure) -> Greeks:
    """With x the log price, S dV/dS = dV/dx and S^2 d2V/dS2 = d2V/dx2 - dV/dx.

    A small bump would measure a kink in a contract's mark, such as a volatility swap has at its
    first return, or the step at a corridor's barrier. There it is a whole per cent, for the hedge
    too, so that the two offset.
    """

    @cache
    def value(x: float) -> float:
        return value_under(part, Scenario(gap=100 * math.expm1(x)))

    def slope(x: float) -> float:
        return (value(x) - value(-x)) / (2 * x)

    x = _PER_CENT if trade.contracts or trade.swaps else _PRICE_BUMP
    curvature = (value(x) - 2 * value(0.0) + value(-x)) / x**2
    delta = slope(x if isinstance(trade.context.contract, CorridorSwap) else _PRICE_BUMP)
    return Greeks(delta * _PER_CENT, (curvature - delta) * _PER_CENT**2)


def _shares_of_expiry(exposure: Exposure) -> list[tuple[date, float]]:
    """A contract that expires between two listed expiries is shared, as its variance is."""
    context, surface = exposure.context, exposure.surface
    match exposure.marked_on.get("expiry"):
        case (near, far):
            first, last = surface[near].returns_left, surface[far].returns_left
            share = (context.expiry_slice.returns_left - first) / (last - first)
            return [(near, 1 - share), (far, share)]
        case (only,):
            return [(only, 1.0)]
    return [(context.contract.observation.expiry, 1.0)]


def _to_future(exposure: Exposure) -> float:
    return _slope(lambda vol: value_under(exposure, Scenario(vol=vol)))


def _to_smile(exposure: Exposure, day: date) -> Greeks:
    """To one expiry's smile alone."""
    smile, returns = exposure.surface[day].smile, exposure.surface[day].returns_left
    annualisation = exposure.context.contract.observation.annualisation

    def shifted(vol: float = 0.0, skew: float = 0.0) -> Smile:
        return Scenario(vol=vol, skew=skew).smile(smile, annualisation, returns, returns)

    def value(bumped: Smile) -> float:
        return value_under(exposure.with_smiles({day: bumped}), _UNSHOCKED)

    def skewed(points: float) -> Smile:
        # A skewed smile is fitted afresh, so a small bump would be lost in the fit's tolerance.
        return _mixture(smile, shifted(skew=math.copysign(1, points)), abs(points))

    return Greeks(
        vega=_slope(lambda points: value(shifted(vol=points))),
        skew=_slope(lambda points: value(skewed(points))),
    )


def _mixture(smile: Smile, other: Smile, share: float) -> Smile:
    """Every price goes that `share` of the way to the `other`'s, about the same forward."""
    return Smile(
        smile.forward,
        np.concatenate([(1 - share) * smile.weights, share * other.weights]),
        np.concatenate([smile.means, other.means]),
        np.concatenate([smile.variances, other.variances]),
    )


def _slope(value: Callable[[float], float]) -> float:
    return (value(_VOL_BUMP) - value(-_VOL_BUMP)) / (2 * _VOL_BUMP)
