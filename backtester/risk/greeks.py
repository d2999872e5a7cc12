"""A trade's greeks by expiry, contract and hedge together, from bumps of its own marks.

The smile keeps its shape about the forward, and a bump of the price is also an observed return.
So a variance swap has no delta, and its gamma is that of the return that it is about to observe.

Listed options that are held for their own sake have Black's delta and gamma, with each strike's
volatility held still, as their delta hedge does. Their `delta_with_vol` still starts from the
smile that moves with the forward, since its betas are those of at-the-money volatility.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from datetime import date
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np

from backtester.engine.positions.listed_strip import unit_greeks
from backtester.instruments.listed_options import ListedOptions
from backtester.instruments.weighted_swaps import CorridorSwap
from backtester.market.scenario import Scenario, fair_strike
from backtester.quant.smile import Smile
from backtester.risk.next_session import HeldTrade
from backtester.risk.revaluation import Exposure, HeldStrip, value_under
from backtester.risk.vol_betas import VolBetas

_PRICE_BUMP = 1e-3  # in logarithms
_VOL_BUMP = 0.01  # points, of volatility or of skew
_PER_CENT = 0.01
_UNSHOCKED = Scenario()


class Greeks(NamedTuple):
    """In money. A move of x per cent makes about `delta` x + `gamma` x^2 / 2.

    `vega` is for a point on each expiry's fair variance strike, and on VIX futures. `skew` is for a
    point on the 25-delta put's volatility less the call's. `theta` is for a session with no move.
    `delta_with_vol` lets volatility move with the price, and is NaN if that cannot be estimated.
    """

    delta: float = 0.0
    gamma: float = 0.0
    vega: float = 0.0
    theta: float = 0.0
    skew: float = 0.0
    delta_with_vol: float = 0.0

    def times(self, factor: float) -> "Greeks":
        return Greeks(*(factor * greek for greek in self))

    @classmethod
    def total(cls, parts: Iterable["Greeks"]) -> "Greeks":
        return cls(*map(math.fsum, zip(*parts, strict=True)))


def greeks_by_expiry(trade: HeldTrade, betas: VolBetas | None = None) -> dict[date, Greeks]:
    """In the book's currency."""
    parts = defaultdict(list)
    for expiry, part in _parts(trade, betas):
        parts[expiry].append(part)
    totals = {expiry: Greeks.total(parts[expiry]).times(trade.fx) for expiry in sorted(parts)}
    return {expiry: greeks for expiry, greeks in totals.items() if any(greeks)}


def _parts(trade: HeldTrade, betas: VolBetas | None) -> Iterator[tuple[date, Greeks]]:
    """The contract takes whatever theta its strips do not, such as the financing of shares."""
    now, theta_left = trade.now, trade.theta
    own_expiry = now.context.contract.observation.expiry
    for strip, aged in zip(now.strips, trade.aged.strips, strict=True):
        if strip.is_empty:
            continue
        theta = sum(strip.value_on(aged.expiry)) - sum(strip.value_on(strip.expiry))
        theta_left -= theta
        to_price = _to_price(now.only(strip), now)._replace(theta=theta)
        if isinstance(now.context.contract, ListedOptions) and not now.is_on_futures:
            delta, gamma = _by_black(strip)
            to_price = to_price._replace(delta=delta, gamma=gamma)
        yield strip.day or own_expiry, to_price
        if now.is_on_futures:
            yield own_expiry, _to_quotes(now.only(strip), betas)
        elif strip.day:
            yield strip.day, _to_smile(now.only(strip), strip.day, betas)
    if now.contracts or now.swaps:
        whole = _to_price(now.without_strips, now)._replace(theta=theta_left)
        yield from _of_contract(now.without_strips, whole, betas)
    else:
        yield from _in_own_expiry(now, Greeks(theta=theta_left))


def _of_contract(
    contract: Exposure, whole: Greeks, betas: VolBetas | None
) -> Iterator[tuple[date, Greeks]]:
    """Its vega in each expiry takes the gamma and theta of a variance swap with that vega, so a
    forward start is long one expiry and short another in all three. The rest of the `whole` is
    in the contract's own expiry, as is its vega to the quotes of swaps and VIX futures."""
    observation, rest = contract.context.contract.observation, [whole]
    for day in sorted({day for days in contract.marked_on.values() for day in days}):
        part, expiry = _to_smile(contract, day, betas), contract.surface[day]
        variance, returns = expiry.smile.fair_variance, expiry.returns_left
        vol = fair_strike(expiry.smile, returns, observation.annualisation)
        per_variance = part.vega * vol / (2 * variance)
        gamma, theta = 2 * per_variance * _PER_CENT**2, -per_variance * variance / returns
        rest.append(Greeks(gamma=-gamma, theta=-theta))
        yield day, part._replace(gamma=gamma, theta=theta)
    yield observation.expiry, _to_quotes(contract, betas)
    yield from _in_own_expiry(contract, Greeks.total(rest))


def _in_own_expiry(exposure: Exposure, greeks: Greeks) -> list[tuple[date, Greeks]]:
    """A contract that expires between two listed expiries is shared, as its variance is."""
    context, surface = exposure.context, exposure.surface
    match exposure.marked_on.get("expiry"):
        case (near, far):
            first, last = surface[near].returns_left, surface[far].returns_left
            share = (context.expiry_slice.returns_left - first) / (last - first)
            return [(near, greeks.times(1 - share)), (far, greeks.times(share))]
        case (only,):
            return [(only, greeks)]
    return [(context.contract.observation.expiry, greeks)]


def _to_price(part: Exposure, trade: Exposure) -> Greeks:
    """With x the log price, S dV/dS = dV/dx and S^2 d2V/dS2 = d2V/dx2 - dV/dx.

    A small bump would measure a kink in a contract's mark, such as a volatility swap has at its
    first return, or the step at a corridor's barrier. There it is a whole per cent, for the hedge
    too, so that the two offset.
    """

    @cache
    def value(x: float) -> float:
        return value_under(part, Scenario(gap=100 * math.expm1(x)))

    wide = _PER_CENT if trade.contracts or trade.swaps else _PRICE_BUMP
    narrow = wide if isinstance(trade.context.contract, CorridorSwap) else _PRICE_BUMP
    slope = (value(narrow) - value(-narrow)) / (2 * narrow)
    curvature = (value(wide) - 2 * value(0.0) + value(-wide)) / wide**2
    delta = slope * _PER_CENT
    return Greeks(delta, (curvature - slope) * _PER_CENT**2, delta_with_vol=delta)


def _by_black(strip: HeldStrip) -> tuple[float, float]:
    """The delta and the gamma of the options and their delta hedge."""
    expiry, delta, gamma = strip.expiry, float(strip.calls.sum()), 0.0
    for strike, options in zip(strip.strikes.tolist(), strip.puts + strip.calls, strict=True):
        deviation, put_delta, vega = unit_greeks(expiry.smile, strike)
        delta += float(options) * put_delta
        gamma += float(options) * vega / deviation
    exposure = expiry.discount * delta * expiry.forward + strip.futures * expiry.hedge_price
    return exposure * _PER_CENT, expiry.discount * gamma * _PER_CENT**2


def _to_quotes(exposure: Exposure, betas: VolBetas | None) -> Greeks:
    """To the prices that are volatilities: genuine swaps, and futures with their options."""

    def value(scenario: Scenario) -> float:
        if exposure.is_on_futures:
            return value_under(exposure, replace(scenario, vol_ratios=None))
        return value_under(exposure, _UNSHOCKED, exposure.context.market.under(scenario))

    if not (vega := _slope(lambda points: value(Scenario(vol=points)))):
        return Greeks()
    response = _slope(lambda rise: value(betas.after(rise))) if betas else math.nan
    return Greeks(vega=vega, delta_with_vol=response)


def _to_smile(exposure: Exposure, day: date, betas: VolBetas | None) -> Greeks:
    """To one expiry's smile alone."""
    smile, returns = exposure.surface[day].smile, exposure.surface[day].returns_left
    annualisation = exposure.context.contract.observation.annualisation
    bumps = _bumps(_Shape.of(smile), returns, annualisation)

    def slope(bumped: dict[float, Smile]) -> float:
        return _slope(
            lambda points: value_under(
                exposure.with_smiles({day: bumped[points].moved_to(smile.forward)}), _UNSHOCKED
            )
        )

    if not (vega := slope(bumps.vol)):
        return Greeks()
    vol = fair_strike(smile, returns, annualisation)
    maturity = exposure.maturity_of(exposure.surface[day])
    response = betas.after(1.0).shifted(vol, maturity) - vol if betas else math.nan
    return Greeks(vega=vega, skew=slope(bumps.skew), delta_with_vol=vega * response)


class _Shape(NamedTuple):
    """A smile by its content, since each trade in a series has a copy of its own."""

    weights: bytes
    means: bytes
    variances: bytes

    @classmethod
    def of(cls, smile: Smile) -> "_Shape":
        return cls(smile.weights.tobytes(), smile.means.tobytes(), smile.variances.tobytes())


class _Bumps(NamedTuple):
    """A smile after each bump, by its size in points."""

    vol: dict[float, Smile]
    skew: dict[float, Smile]


@lru_cache(maxsize=256)
def _bumps(shape: _Shape, returns: int, annualisation: float) -> _Bumps:
    """A skewed smile is fitted afresh, and a small bump would be lost in the fit's tolerance. So
    it is skewed by a whole point, and every price goes a small share of the way there."""
    smile = Smile(1.0, *map(np.frombuffer, shape))
    bumps = _Bumps({}, {})
    for sign in (-1, 1):
        points = sign * _VOL_BUMP
        bumps.vol[points] = Scenario(vol=points).smile(smile, annualisation, returns, returns)
        skewed = Scenario(skew=sign).smile(smile, annualisation, returns, returns)
        bumps.skew[points] = Smile(
            1.0,
            np.concatenate([(1 - _VOL_BUMP) * smile.weights, _VOL_BUMP * skewed.weights]),
            np.concatenate([smile.means, skewed.means]),
            np.concatenate([smile.variances, skewed.variances]),
        )
    return bumps


def _slope(value: Callable[[float], float]) -> float:
    return (value(_VOL_BUMP) - value(-_VOL_BUMP)) / (2 * _VOL_BUMP)
