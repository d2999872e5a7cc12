"""Asks each strategy what to do at this close, and carries it out."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import date
from typing import Protocol

from backtester.engine import events
from backtester.engine.entries import TrialTrade
from backtester.engine.execution.issued import TicketRule
from backtester.engine.positions.inception import choose_root
from backtester.engine.positions.manager import PositionManager
from backtester.engine.state import Position, State
from backtester.errors import ProgrammeError
from backtester.instruments.contract import Contract
from backtester.instruments.listed_options import ListedOptions
from backtester.ledger.records import DayRecords
from backtester.market.day import MarketDay
from backtester.market.underlyings import Underlying
from backtester.sharing import cached_property
from backtester.strategies.dated_trades import DatedTrades
from backtester.strategies.instructions import (
    Close,
    HeldTrade,
    Instruction,
    Open,
    OpenTrade,
    Resize,
)
from backtester.strategies.programme import StrategyConfig
from backtester.strategies.programme_rules import Capital
from backtester.strategies.rolling import Rolling
from backtester.strategies.strategy import Strategy
from backtester.strategies.terms import GREATEST_NOTIONAL, Trade


class WholeBook(Protocol):
    """What one strategy may know of the others."""

    capital: Capital | None

    def has(self, trade: str) -> bool: ...

    def add(self, trade: str) -> None: ...

    def open_trades(self, *strategies: str) -> list[OpenTrade]: ...

    def listed_by_all(self, expiries: list[date]) -> list[date]: ...

    def equity(self, currency: str) -> float | None: ...

    def vega(self, strategy: str, currency: str) -> float: ...


def strategies_of(config: StrategyConfig, state: State) -> list[Strategy]:
    """`state` is that strategy's own part."""
    kinds: list[type[Strategy]] = [DatedTrades, Rolling] if config.roll else [DatedTrades]
    if config.python:
        from backtester.strategies.python_strategy import PythonStrategy  # seldom needed

        kinds.append(PythonStrategy)
    strategies = [kind(config) for kind in kinds]
    for strategy in strategies:
        if strategy.saved_as:
            strategy.memory = getattr(state, strategy.saved_as)
        for name in strategy.also_saved:
            setattr(strategy, name, getattr(state, name))
    return strategies


def owner_of(trade: str, strategies: Sequence[Strategy]) -> Strategy:
    """A trade whose strategy has left the programme is held as a dated one would be."""
    for strategy in strategies:
        if strategy.owns(trade):
            return strategy
    return strategies[0]


def open_trade(position: Position, strategy: str, underlying: Underlying) -> OpenTrade:
    contract = position.contract
    return OpenTrade(
        id=position.trade,
        strategy=strategy,
        underlying=underlying.symbol,
        currency=underlying.currency,
        contract=contract.name,
        side="long" if position.is_long else "short",
        entered=position.entered,
        expiry=contract.observation.expiry,
        strike=position.strike,
        size=position.size,
        pnl=position.pnl,
        vega=position.vega,
        premium_multiple=position.premium_multiple,
    )


def held_trade(position: Position, underlying: Underlying) -> HeldTrade:
    contract = position.contract
    return HeldTrade(
        underlying.symbol,
        underlying.currency,
        contract.observation.expiry,
        position.trade,
        contract,
        side="long" if position.is_long else "short",
        size=position.size,
        pnl=position.pnl,
        vega=position.vega,
        premium_multiple=position.premium_multiple,
        profits_taken=position.profits_taken,
    )


def with_memories(state: State, strategies: Sequence[Strategy]) -> State:
    saved = {name: getattr(each, name) for each in strategies for name in each.also_saved}
    saved |= {each.saved_as: each.memory for each in strategies if each.saved_as}
    if all(getattr(state, name) is memory for name, memory in saved.items()):
        return state
    return replace(state, **saved)


class Trading:
    """The strategies' `TradingContext`. `managers` gains one for each trade opened."""

    def __init__(
        self,
        managers: list[PositionManager],
        state: State,
        market: MarketDay,
        config: StrategyConfig,
        records: DayRecords,
        book: WholeBook,
        rule: TicketRule,
    ) -> None:
        self.day, self.first_day, self.calendar = market.day, state.first_day, market.calendar
        self.market, self.notify = market, records.notify
        self.open_trades, self.has_trade = book.open_trades, book.has
        self.listed_by_all = book.listed_by_all
        self.whole_lots = config.hedge.whole_lots
        self._managers, self._config = managers, config
        self._records, self._book, self._rule = records, book, rule
        self._trial: TrialTrade | None = None
        self._equity: float | None = None  # entries leave it as it is
        self._vegas: dict[str, float] = {}
        self._by_trade = {manager.position.trade: manager for manager in managers}

    def ask(self, strategies: Sequence[Strategy]) -> None:
        """Exits come first, so that entries see the book and the equity that they leave."""
        for held, owner in list(self._to_review(strategies)):
            for instruction in owner.review(held, self):
                self.carry_out(instruction, owner)
        self._close_as_told()
        for strategy in strategies:
            for instruction in strategy.rebalance(self):
                self.carry_out(instruction, strategy)
            for instruction in strategy.entries(self) if strategy.is_due(self.day) else ():
                self.carry_out(instruction, strategy)
        self._trial = None  # it refers back here, and the cycle would keep the whole day in memory
        if self._config.offsets:
            self._note_unlike_expiries()

    def _note_unlike_expiries(self) -> None:
        """On the day that either trade is entered. On one underlying, they are meant to differ."""
        symbol = self.market.underlying.symbol
        for position in (each.position for each in self._managers if each.position.is_open):
            terms = self._dated.get(position.trade) or self._config.roll
            offset = self._book.open_trades(*terms.offsets) if terms and terms.offsets else []
            others = [each for each in offset if each.underlying != symbol]
            expiry = position.contract.observation.expiry
            is_new = self.day in (position.entered, *(each.entered for each in others))
            if others and is_new and all(each.expiry != expiry for each in others):
                self.notify(
                    position.trade,
                    "unlike_expiries",
                    f"It expires on {expiry}, but offsets {others[0].id}, which expires on "
                    f"{others[0].expiry}. Their vegas decay at different rates, so it may be "
                    "resized many times over. Set common_expiries = true in both rolls.",
                )

    def _to_review(self, strategies: Sequence[Strategy]) -> Iterator[tuple[HeldTrade, Strategy]]:
        for manager in self._managers:
            position, trade = manager.position, manager.position.trade
            owner = owner_of(trade, strategies)
            if position.is_open and owner.may_change(trade, self.day):
                yield held_trade(position, self.market.underlying), owner

    def has_chain(self) -> bool:
        return bool(self.market.listed)

    def root(self) -> str:
        return choose_root(self._config, self.market)

    def other_roots(self) -> list[str]:
        return sorted({series.root for series in self.market.listed} - {self.root()})

    def expiries(self, kind: type[Contract], root: str | None = None) -> list[date]:
        return kind.expiries(self.market, root or self.root())

    def quote(self, trade: Trade) -> TrialTrade:
        if not (self._trial and self._trial.trade is trade):
            capital, refusal = self._book.capital, self._refusal_to_open
            self._trial = TrialTrade(trade, self._config, self.market, capital, refusal)
        return self._trial

    def book(self) -> list[HeldTrade]:
        return [
            held_trade(each.position, self.market.underlying)
            for each in self._managers
            if each.position.is_open
        ]

    def held_ids(self) -> list[str]:
        return [each.position.trade for each in self._managers if each.position.is_open]

    def vega_of(self, strategy: str) -> float:
        if strategy not in self._vegas:
            self._vegas[strategy] = self._book.vega(strategy, self.market.underlying.currency)
        return self._vegas[strategy]

    def equity(self) -> float | None:
        if self._equity is None:
            self._equity = self._book.equity(self.market.underlying.currency)
        return self._equity

    def carry_out(self, instruction: Instruction, strategy: Strategy) -> bool:
        if isinstance(instruction, Open):
            return self._open(instruction, strategy)
        return self._change(instruction)

    def _open(self, entry: Open, strategy: Strategy) -> bool:
        trade = entry.trade
        if self._book.has(trade.id) or not strategy.owns(trade.id) or trade.start > self.day:
            raise ProgrammeError(
                f"On {self.day} the strategy {strategy.name!r} cannot open {trade.id!r}. A trade "
                f"needs a new id that begins {strategy.id_prefix!r}, and a start that has come."
            )
        if reason := self.quote(trade).fallback():
            self.notify(trade.id, "entry_skipped", f"The trade was not entered: {reason}.")
            return False
        manager = self._by_trade[trade.id] = self.quote(trade).enter(self._records, entry.notice)
        self._managers.append(manager)
        self._book.add(trade.id)
        return True

    def _change(self, change: Close | Resize) -> bool:
        manager = self._manager_of(change.held)
        position = manager.position
        agreed = change.value if isinstance(change, Close) else None
        if agreed is None and not position.mark.is_firm:
            done = "unwound" if isinstance(change, Close) else "resized"
            message = f"Today's mark is a fallback, so the trade is not {done} ({change.reason})."
            manager.book.notify("exit_delayed", message)
            return False
        if refusal := self._refusal_to_change(change, position):
            message = f"The trade is left as it is ({change.reason}): {refusal}."
            manager.book.notify("exit_delayed", message)
            return False
        position.profits_taken += change.takes_profit
        if isinstance(change, Close):
            self._deal(manager, events.Exit(change.reason, agreed))
        elif 0 < change.size <= GREATEST_NOTIONAL:
            self._deal(manager, events.NewSize(change.reason, change.size))
        else:
            raise ProgrammeError(f"{change.size:g} cannot be the size of {change.held.trade!r}.")
        return True

    def _deal(self, manager: PositionManager, event: events.Exit | events.NewSize) -> None:
        manager.handle(event)
        self._equity = None

    @cached_property
    def _dated(self) -> dict[str, Trade]:
        return {trade.id: trade for trade in self._config.trades}

    def _refusal_to_open(self, trade: str) -> str | None:
        """What the programme itself dates is dealt on its date, ticket or no ticket."""
        return None if trade in self._dated else self._rule.refusal(trade)

    def _refusal_to_change(self, change: Close | Resize, position: Position) -> str | None:
        if isinstance(change, Resize):
            is_in_lots = self.whole_lots and isinstance(position.contract, ListedOptions)
            needs_no_ticket = (round(change.size) if is_in_lots else change.size) == position.size
        else:
            dated = self._dated.get(position.trade)
            is_agreed = dated is not None and (dated.unwind or date.max) <= self.day
            # Swaps and futures cannot outlast their trade, so it waits for their orders.
            needs_no_ticket = is_agreed and not any(held.quantity for held in position.quoted)
        return None if needs_no_ticket else self._rule.refusal(position.trade)

    def _close_as_told(self) -> None:
        """But for a dated trade with no exit rule: its unwind has been amended away."""
        for manager in self._managers if self._rule.closed else ():
            trade = manager.position.trade
            is_due = manager.position.is_open and trade in self._rule.closed
            if is_due and (self._config.exit or trade not in self._dated):
                self._deal(manager, events.Exit("the desk was told to that evening"))

    def _manager_of(self, held: HeldTrade) -> PositionManager:
        if (manager := self._by_trade.get(held.trade)) and manager.position.is_open:
            return manager
        raise ProgrammeError(f"On {self.day} a strategy names {held.trade!r}, which is not open.")
