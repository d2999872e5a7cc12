"""A held trade taken to its next session by the engine that books it. Nothing is traded."""

import math
from collections.abc import Sequence
from dataclasses import replace
from datetime import date
from typing import NamedTuple

from backtester.engine import events
from backtester.engine.capital import exposure_of
from backtester.engine.positions.manager import PositionManager
from backtester.engine.positions.managers import manager_of
from backtester.engine.state import Position, State
from backtester.instruments.vix_options import VixOption, future_price
from backtester.ledger.journal import OPTIONS, UNITS_PER_CURRENCY, to_units
from backtester.ledger.records import DayRecords
from backtester.market.day import MarketDay
from backtester.market.market import Market
from backtester.market.scenario import Scenario
from backtester.market.shocked import MarkedSmile, MarkedSurface
from backtester.market.source import MarketSource
from backtester.models.expiry_slice import ExpirySlice
from backtester.models.vix_pricer import forward_variance
from backtester.risk.revaluation import Exposure
from backtester.strategies.programme import Programme, StrategyConfig


class HeldTrade(NamedTuple):
    """At the close, and `aged` by a session with no move, whose return is still to be observed.

    `theta` is what the contract and its hedge make over that session, and `interest` what the
    trade's cash does. Both are in its own currency, a unit of which is `fx` of the book's.
    """

    trade: str
    strategy: str
    fx: float
    now: Exposure
    aged: Exposure
    theta: float
    interest: float

    @property
    def symbol(self) -> str:
        return self.now.underlying.symbol

    @property
    def source(self) -> MarketSource:
        return self.now.context.market.source


def through_session(
    position: Position,
    config: StrategyConfig,
    market: MarketDay,
    records: DayRecords,
    last_day: date,
) -> PositionManager:
    """A copy of the position observes, settles and is marked in that `market`."""
    assert market.fixing
    manager = manager_of(position.copy(), config, market, records, last_day)
    manager.handle(events.FixingPublished(market.fixing))
    for event in (events.SettlementDue(), events.MarksDue(), events.EndOfDay()):
        manager.handle(event)
    return manager


def on_the_smile(position: Position) -> Position:
    """Tomorrow has no quotes, so today's are set aside too, lest their going count as P&L."""
    position = position.copy()
    for series, strip in position.strips.items():
        position.strips[series] = replace(
            strip, marks=strip.marks._replace(marks=strip.marks.on_smile)
        )
    position.balances[OPTIONS] = to_units(
        sum(strip.options_value for strip in position.strips.values())
    )
    return position


def marked_surface(positions: Sequence[Position]) -> MarkedSurface:
    """In today's shares. A series with no chain today still has the smile that it was marked on."""
    smiles = {
        series: MarkedSmile(
            strip.expiry_slice.smile,
            strip.expiry_slice.forward / position.split,
            strip.multiplier * position.split,
            strip.carry,
            position.contract.observation.annualisation,
        )
        for position in positions
        for series, strip in position.strips.items()
    }
    return MarkedSurface(positions[0].fixing / positions[0].split, smiles)


def held_trades(state: State, market: Market, programme: Programme) -> list[HeldTrade]:
    """`market` has each underlying's close of its last marks, and the rates into one currency."""
    trades = []
    for config in programme.strategies:
        own, close = state.of(config.key), market[config.underlying]
        for position in own.positions:
            assert own.day
            sessions = len(close.calendar.sessions(close.day, own.day))
            fx = market.fx(close.underlying.currency)
            trades.append(_held(on_the_smile(position), config, close, sessions, fx))
    return trades


def with_vix_decay(
    scenario: Scenario, position: Position, config: StrategyConfig, close: MarketDay
) -> Scenario:
    """The scenario as a `VixOption` and its hedge meet it, over its sessions.

    The option's model has no clock: its time value is the excess of forward variance over the
    future's square, which is the future's own variance to expiry. So that must run down with the
    sessions left, as any other implied variance does.
    """
    contract, decay = position.contract, 1.0
    assert isinstance(contract, VixOption)
    expiry = contract.observation.expiry
    if not position.is_open:
        return scenario
    future, returns = future_price(close, expiry), close.returns_left(expiry)
    if returns > scenario.sessions:
        still = close.under(Scenario(sessions=scenario.sessions), marked_surface([position]))
        manager = through_session(position, config, still, DayRecords(still.day), close.day)
        now = forward_variance(position.context(close, config.hedge, {}))
        unit, wanted = (future - contract.displacement) ** 2, now
        if now > future**2 and unit:
            share_left = 1 - scenario.sessions / returns
            wanted = future**2 + unit * ((1 + (now - future**2) / unit) ** share_left - 1)
        if min(wanted, aged := forward_variance(manager.context)) > 0:
            decay = math.sqrt(wanted / aged)
    return scenario.for_forward_volatility(future, close.years_to(expiry), decay)


def _held(
    position: Position, config: StrategyConfig, close: MarketDay, sessions: int, fx: float
) -> HeldTrade:
    now = exposure_of(position, position.context(close, config.hedge, {}))
    scenario = Scenario(sessions=sessions)
    if isinstance(position.contract, VixOption):
        scenario = with_vix_decay(scenario, position, config, close)
    market = close.under(scenario, marked_surface([position]))
    records = DayRecords(market.day)
    manager = through_session(position, config, market, records, close.day)
    after, [booked] = manager.position, records.trade_days
    slices = {series.expiry: strip.expiry_slice for series, strip in after.strips.items()}
    expired = ExpirySlice.at_expiry(after.fixing)
    discount = market.discount(position.contract.observation.expiry)
    aged = now._replace(
        context=replace(manager.context, accrual=position.accrual),
        contracts=position.sign * discount if now.contracts else 0.0,
        strips=[s._replace(expiry=slices.get(s.day or close.day, expired)) for s in now.strips],
        marked_on=exposure_of(after, manager.context).marked_on,
        starts_now=manager.context.has_started and not now.context.has_started,
    )
    units = booked.contract + booked.options + booked.swaps + booked.underlying
    theta, interest = units / UNITS_PER_CURRENCY, booked.interest / UNITS_PER_CURRENCY
    return HeldTrade(position.trade, config.name, fx, now, aged, theta, interest)
