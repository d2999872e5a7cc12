"""The days on which a sweep's roll of unhedged listed options has nothing to do but be marked.

Most of a step goes on the ledger's records, which a sweep does not keep. So for each series held,
one variant takes the engine's whole step. If that raises no notice, the day is an ordinary one for
the series, and the others that hold it take only their marks and their interest. Any variant that
would trade, or raise a notice of its own, takes the whole step too.
"""

import math
from collections.abc import Hashable, Sequence
from dataclasses import replace
from datetime import date
from typing import NamedTuple

import numpy as np

from backtester.engine.investment import invested
from backtester.engine.positions.strip_hedge import StripHedge
from backtester.engine.state import Position, State
from backtester.engine.trading import held_trade
from backtester.hedging.settings import DELTA_HEDGE
from backtester.ledger.journal import CASH, OPTIONS, UNITS_PER_CURRENCY, to_units
from backtester.ledger.records import DayRecords
from backtester.ledger.trade_book import TradeBook
from backtester.market.market import Market
from backtester.market.slices import CALL, PUT
from backtester.models.expiry_slice import ExpirySlice
from backtester.risk.margin import strips_margin
from backtester.risk.revaluation import HeldStrip
from backtester.strategies.exits import exit_due
from backtester.strategies.programme import Programme
from backtester.strategies.programme_rules import Capital
from backtester.strategies.rolling import Rolling


class OrdinaryClose(NamedTuple):
    """What whole steps have shown of one day, to variants that see the market alike.

    `marked_on` has the series that raised no notice, with tonight's rate on cash.
    """

    market: Market
    marked_on: dict[Hashable, tuple[ExpirySlice, float]]


OrdinaryCloses = dict[str, OrdinaryClose]


class QuietDays:
    """For one variant. The state that it hands on has the same money as a step's, but not the
    realised variance or the vega of its trades, on which no listed trade's P&L depends."""

    def __init__(self, programme: Programme) -> None:
        self._programme, self._roll = programme, Rolling(programme)
        view = programme.underlying, programme.market, programme.hedge
        self._view = repr((*view, programme.currency, programme.stale_fx_days))

    @classmethod
    def of(cls, programme: Programme) -> "QuietDays | None":
        """None for a programme that needs the whole step every day."""
        roll, hedge = programme.roll, programme.hedge
        if programme.strategy or programme.trades or programme.python or programme.plugins:
            return None
        is_hedged = hedge.method == DELTA_HEDGE or hedge.watches_volatility
        return cls(programme) if roll and roll.is_listed and not is_hedged else None

    def learn(
        self,
        closes: OrdinaryCloses,
        market: Market,
        before: State,
        after: State,
        records: DayRecords,
    ) -> None:
        """From a whole step of this variant's."""
        underlying = market.home.underlying
        is_foreign = underlying.currency != market.fx_rates.home
        if records.notices or is_foreign or underlying.volatility_index:
            return
        marked_on = closes.setdefault(self._view, OrdinaryClose(market, {})).marked_on
        still_open = {each.trade: each for each in after.positions if each.is_open}
        for held in before.positions:
            if (now := still_open.get(held.trade)) and (key := _series_terms(held)):
                [strip] = now.strips.values()
                marked_on[key] = strip.expiry_slice, now.cash_rate

    def step(self, state: State, closes: OrdinaryCloses) -> tuple[State, int] | None:
        """The state after the close, and the day's P&L in units; None if the day is not quiet."""
        if not (state.last_fixed and (close := closes.get(self._view))):
            return None
        market, capital = close.market, self._programme.capital
        if market.home.doubts or self._may_enter(state, market.day):
            return None
        positions, pnl = [], 0
        for held in state.positions:
            if not (marked := self._marked(held, close, state.last_fixed)):
                return None
            positions.append(marked[0])
            pnl += marked[1]
        investment, gains = state.investment, state.pnl
        if capital:
            investment, investment_gain = invested(capital, state, market)
            gains += investment_gain + pnl
            margin = _margin(positions, capital)
            if margin and to_units(margin) >= to_units(capital.amount) + gains:
                return None
        day = market.day
        changes = {"positions": tuple(positions), "pnl": gains, "investment": investment}
        return replace(state, day=day, last_fixed=day, **changes), pnl  # type: ignore[arg-type]

    def _may_enter(self, state: State, day: date) -> bool:
        assert self._programme.roll
        if state.positions and not self._programme.roll.every_days:
            return False
        self._roll.memory = state.next_entry
        return self._roll.is_due(day)

    def _marked(
        self, held: Position, close: OrdinaryClose, last_day: date
    ) -> tuple[Position, int] | None:
        market, rules = close.market.home, self._programme.exit
        if not (known := close.marked_on.get(_series_terms(held))):
            return None
        [(series, strip)] = held.strips.items()
        listed, fixing = market.slice(series), market.fixing
        if not (listed and fixing and strip.quantities.is_filled) or strip.futures:
            return None
        if fixing.dividend or self._roll.leaves(
            held.contract.observation.expiry, market.day, market.calendar
        ):
            return None
        expiry_slice, cash_rate = known
        marked = strip.marked(listed, expiry_slice)
        if not (_is_quoted(strip) and _is_quoted(marked)):
            return None
        position = held.copy()
        position.strips[series], position.expiry_slices = marked, {"expiry": expiry_slice}
        position.fixing, position.cash_rate = expiry_slice.fixing, cash_rate
        book = TradeBook(held.trade, position.balances, DayRecords(market.day))
        cash, days = held.balances.get(CASH, 0) / UNITS_PER_CURRENCY, (market.day - last_day).days
        book.earn("interest", cash * math.expm1(held.cash_rate * days / 365), "interest on cash")
        book.revalue(OPTIONS, position.options_value)
        if rules and exit_due(rules, held_trade(position, market.underlying)):
            return None
        return position, sum(book.pnl.values())


def _series_terms(position: Position) -> Hashable:
    """All that decides how a position's series is marked, and what is said of it. None for a
    position that has anything out of the ordinary about it."""
    if not position.is_open or position.split != 1 or position.expired_forwards:
        return None
    [strip] = position.strips.values()
    return strip.series, strip.former, strip.carry, strip.listed_lot, position.said_once


def _is_quoted(strip: StripHedge) -> bool:
    """Whether it holds something at every strike, and each option held has a quote."""
    places = strip.quantities.places
    return len(strip.strikes) <= len(places) == np.count_nonzero(strip.marks.quoted.take(places))


def _margin(positions: Sequence[Position], capital: Capital) -> float:
    if not positions:
        return 0.0
    strips = [
        HeldStrip(strip.expiry_slice, strip.strikes, strip.held[PUT], strip.held[CALL], 0.0)
        for position in positions
        for strip in position.strips.values()
    ]
    notional = sum([position.contract.vega_notional for position in positions])
    annualisation = positions[0].contract.observation.annualisation
    return strips_margin(strips, annualisation, notional, capital)
