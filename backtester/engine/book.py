"""What the strategies share: one currency for totals, one equity and one margin."""

import math
from collections.abc import Sequence
from dataclasses import replace
from datetime import date

from backtester.engine.capital import exposure_of, record_capital
from backtester.engine.investment import invested
from backtester.engine.market_notices import note_doubts
from backtester.engine.state import Conversion, Investment, State
from backtester.engine.strategy_day import Session, StrategyDay
from backtester.engine.trading import open_trade
from backtester.errors import ProgrammeError, unknown
from backtester.ledger.journal import UNITS_PER_CURRENCY, to_units
from backtester.ledger.records import DayRecords, StrategyTotal
from backtester.ledger.trade_results import total_units
from backtester.market.market import Market
from backtester.risk.margin import margin_of
from backtester.risk.revaluation import Exposure
from backtester.sharing import cached_property
from backtester.strategies.instructions import OpenTrade
from backtester.strategies.programme import Programme

_UNLIKELY_FX_MOVE = 0.1  # in logarithms, overnight


class Book:
    """For one day. A strategy's P&L stays in its own currency, so the rate moves its total."""

    def __init__(
        self, state: State, market: Market, programme: Programme, days: Sequence[StrategyDay]
    ) -> None:
        self.capital = programme.capital
        self._state, self._market, self._programme, self._days = state, market, programme, days
        self._ids = {position.trade for position in state.positions}

    def has(self, trade: str) -> bool:
        return trade in self._ids

    def add(self, trade: str) -> None:
        self._ids.add(trade)

    def open_trades(self, *strategies: str) -> list[OpenTrade]:
        """Of those strategies, or of all."""
        return [
            open_trade(position, each.config.name, each.market.underlying)
            for each in self._days
            if not strategies or each.config.name in strategies
            for position in each.positions
            if position.is_open
        ]

    def listed_by_all(self, expiries: list[date]) -> list[date]:
        return [day for day in expiries if all(day in listed for listed in self._listed_expiries)]

    @cached_property
    def _listed_expiries(self) -> list[set[date]]:
        """Of each market that has a chain today."""
        markets = dict.fromkeys(each.market for each in self._days if each.market.is_open)
        return [{series.expiry for series in each.listed} for each in markets if each.listed]

    def equity(self, currency: str) -> float | None:
        """At today's marks, without the trades opened today."""
        if not self.capital:
            return None
        units = self._state.pnl + self._investment[1] + sum(map(self._fx_effect, self._days))
        gains = sum(pnl * self._fx(each) for each in self._days if (pnl := each.pnl_so_far))
        equity = self.capital.amount + units / UNITS_PER_CURRENCY + gains
        return equity / self._market.fx(currency)

    def vega(self, strategy: str, currency: str) -> float:
        by_name = {each.config.name: each for each in self._days}
        if not (other := by_name.get(strategy)):
            raise ProgrammeError(f"vega_neutral_to: {unknown('strategy', strategy, by_name)}")
        vega = sum(position.vega for position in other.positions if position.is_open)
        if not vega or other.market.underlying.currency == currency:
            return vega
        return vega * self._fx(other) / self._market.fx(currency)

    def close(self) -> tuple[State, DayRecords]:
        """Call once every strategy has closed its own books."""
        records = DayRecords(self._market.day)
        for each in self._days:
            underlying = each.market.underlying
            records.absorb(each.records, each.config.key, underlying.symbol, underlying.currency)
        for close in dict.fromkeys(each.market for each in self._days if each.is_trading):
            note_doubts(close, records)
        state = self._state.with_parts({each.config.key: each.next_state() for each in self._days})
        if all(each.session in (Session.shut, Session.disrupted) for each in self._days):
            return state, records
        state = replace(state, conversions=self._convert(records))
        if self.capital:
            investment, gain = self._investment
            margin = margin_of(self._exposures(), self.capital, self._market.fx_rates)
            equity = record_capital(self.capital, state.pnl, investment, gain, margin, records)
            state = replace(
                state, pnl=equity - to_units(self.capital.amount), investment=investment
            )
        return state, records

    @cached_property
    def _investment(self) -> tuple[Investment | None, int]:
        assert self.capital
        return invested(self.capital, self._state, self._market)

    def _fx(self, strategy: StrategyDay) -> float:
        return self._market.fx(strategy.market.underlying.currency)

    def _fx_effect(self, strategy: StrategyDay) -> int:
        before = self._state.conversions.get(strategy.config.key or "")
        return round(before.units * (self._fx(strategy) - before.fx_rate)) if before else 0

    def _convert(self, records: DayRecords) -> dict[str, Conversion]:
        """Records each strategy's day in the book's currency, unless `pnl` says it all."""
        conversions = dict(self._state.conversions)
        for each in self._days:
            key, currency = each.config.key, each.market.underlying.currency
            is_foreign = currency != self._market.fx_rates.home
            before = conversions.get(key or "")
            if not (before or (each.records.trade_days and (key or is_foreign))):
                continue
            units, rate = sum(map(total_units, each.records.trade_days)), self._fx(each)
            trading = round(units * rate) if is_foreign else units
            records.strategy_totals.append(
                StrategyTotal(key or "", currency, rate, units, trading, self._fx_effect(each))
            )
            if is_foreign:
                conversions[key or ""] = Conversion((before.units if before else 0) + units, rate)
                records.fx_rates |= {day.trade: rate for day in each.records.trade_days}
                self._query_rate(currency, before, records)
        return conversions

    def _query_rate(self, currency: str, before: Conversion | None, records: DayRecords) -> None:
        rate, day = self._market.fx_rates[currency]
        pair = currency + self._market.fx_rates.home
        if day != records.day:
            message = f"No {pair} rate is stored for the day, so that of {day} is used."
            records.notify(None, "stale_fx", message, (records.day - day).days)
        if before and (move := abs(math.log(rate / before.fx_rate))) > _UNLIKELY_FX_MOVE:
            message = f"{pair} has gone from {before.fx_rate:.6g} to {rate:.6g}. Check the series."
            records.notify(None, "fx_jump", message, move)

    def _exposures(self) -> list[Exposure]:
        exposures = []
        for each in self._days:
            if not (positions := each.positions):
                continue
            close = each.last_close
            slices = {manager.position.trade: manager.slices for manager in each.managers}
            for position in positions:
                context = position.context(close, each.config.hedge, slices.get(position.trade, {}))
                exposures.append(exposure_of(position, context))
        return exposures
