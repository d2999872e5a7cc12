"""A held trade taken to its next session by the engine that books it. Nothing is traded."""

from collections.abc import Sequence
from dataclasses import replace
from datetime import date
from typing import NamedTuple

from backtester.engine import events
from backtester.engine.capital import exposure_of
from backtester.engine.positions.manager import PositionManager
from backtester.engine.positions.managers import manager_of
from backtester.engine.state import Position, State
from backtester.ledger.journal import OPTIONS, UNITS_PER_CURRENCY, to_units
from backtester.ledger.records import DayRecords
from backtester.market.day import MarketDay
from backtester.market.market import Market
from backtester.market.scenario import Scenario
from backtester.market.shocked import MarkedSmile, MarkedSurface
from backtester.market.source import MarketSource
from backtester.models.expiry_slice import ExpirySlice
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


def _held(
    position: Position, config: StrategyConfig, close: MarketDay, sessions: int, fx: float
) -> HeldTrade:
    now = exposure_of(position, position.context(close, config.hedge, {}))
    market = close.under(Scenario(sessions=sessions), marked_surface([position]))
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
