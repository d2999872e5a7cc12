"""An index with monthly options, and stocks that make it up, around one simulated path."""

import math
from collections.abc import Sequence
from dataclasses import replace
from datetime import date

import numpy as np

from backtester.quant.heston import Heston
from backtester.simulation.listing import Listing, monthly_expiries
from backtester.simulation.market import SimulatedMarket
from backtester.simulation.paths import PricePath
from backtester.simulation.scenario import StrikeGrid

OWN_VOLATILITY = 0.18
_INDEX_DAYS_LISTED, _MEMBER_DAYS_LISTED = 98, 63


def index_and_members(
    market: SimulatedMarket, index: str, members: Sequence[str], first_chain: date, seed: int
) -> list[SimulatedMarket]:
    """The index has the closes and the volatility of `market`, and comes first.

    A member's log return is the index's plus its own. Those sum to zero each day, so the index is
    the members' geometric mean. Its options price both parts, with a milder skew than the index's.
    """

    def listing(symbol: str, days_ahead: int) -> Listing:
        first, last, calendar = market.days[0], market.days[-1], market.calendar
        expiries = monthly_expiries(calendar, first_chain, last, days_ahead)
        return Listing(replace(market.underlying, symbol=symbol), calendar, first, last, expiries)

    world = replace(market.scenario, strikes=StrikeGrid(40, 150, 1))
    markets = [SimulatedMarket(world, listing(index, _INDEX_DAYS_LISTED), drawn=market.drawn)]

    priced = world.pricing
    added = OWN_VOLATILITY**2 + priced.jump_rate * (priced.jump_mean**2 + priced.jump_sd**2)
    law = Heston(priced.v0 + added, priced.kappa, priced.theta + added, priced.vol_of_vol, -0.5)
    stock = replace(
        world,
        pricing=law,
        real_world=law,
        spot=200.0,
        strikes=StrikeGrid(50, 160, 1.25),
        half_spread=0.5,
        tick=0.01,
    )
    variances = np.array([market.model_on(day).v0 + added for day in market.days])
    count, sessions = len(members), len(market.days) - 1
    shocks = np.random.default_rng([seed, count]).standard_normal((count, sessions))
    deviation = OWN_VOLATILITY * math.sqrt(count / (count - 1) / market.underlying.annualisation)
    for symbol, own in zip(members, deviation * (shocks - shocks.mean(axis=0)), strict=True):
        path = PricePath(market.drawn.log_returns + own, variances)
        markets.append(SimulatedMarket(stock, listing(symbol, _MEMBER_DAYS_LISTED), drawn=path))
    return markets
