"""One strategy's part of a step: its own market, its position managers and its records."""

from dataclasses import replace
from enum import Enum, auto

from backtester.engine import events
from backtester.engine.execution.issued import TicketRule
from backtester.engine.market_notices import (
    note_closures,
    note_missing_index,
    note_reconstruction,
    pass_over_missing_fixing,
)
from backtester.engine.positions.cohort import FEWEST_TRADES, Candidate, cohorts_of
from backtester.engine.positions.manager import PositionManager
from backtester.engine.positions.managers import manager_of
from backtester.engine.state import Position, State
from backtester.engine.trading import Trading, WholeBook, owner_of, strategies_of, with_memories
from backtester.hedging.vol_response import VolResponse
from backtester.ledger.records import DayRecords
from backtester.market.day import MarketDay
from backtester.strategies.programme import StrategyConfig


class Session(Enum):
    shut = auto()  # a holiday in its market alone, or a day before its first chain
    disrupted = auto()  # open, with no fixing
    idle = auto()  # nothing is held or due, so no data is read
    trading = auto()


class StrategyDay:
    """Call its methods in their order here. `state` is the strategy's own part of the book's."""

    def __init__(
        self, config: StrategyConfig, state: State, market: MarketDay, is_brief: bool = False
    ) -> None:
        self.config, self.market = config, market
        self.records = DayRecords(market.day, is_brief=is_brief)
        self.managers: list[PositionManager] = []
        self._overnight: list[PositionManager] = []  # with one for each cohort, for its members
        self._state = state
        self._strategies = strategies_of(config, state)
        self.session = self._session()

    @property
    def is_trading(self) -> bool:
        return self.session is Session.trading

    @property
    def positions(self) -> list[Position]:
        """A trade that has ended is kept until its hedge is gone."""
        if not self.is_trading:
            return list(self._state.positions)
        return [x.position for x in self.managers if x.position.is_held or x.is_ordered_later]

    @property
    def pnl_so_far(self) -> float:
        """Today's, on what was held overnight."""
        pairs = zip(self._state.positions, self.managers, strict=False)
        return sum(manager.position.pnl - before.pnl for before, manager in pairs)

    @property
    def last_close(self) -> MarketDay:
        """The one at which its positions were last marked."""
        day = self._state.last_fixed
        return self.market if self.is_trading or not day else self.market.earlier(day)

    def mark(self, is_on_paper: bool) -> None:
        """Unless the day `is_on_paper`, the desk's tickets or fills may alter any trade."""
        state, market = self._state, self.market
        note_reconstruction(state, market, self.records)
        if self.session is Session.disrupted:
            pass_over_missing_fixing(state, self.config, market, self.records)
        if not self.is_trading:
            return
        assert market.fixing
        _ = market.rates  # a disputed rate must stop the day, and not merely turn an entry down
        note_closures(state, market, self.records)
        note_missing_index(market, self.records)
        self.managers = [
            manager_of(position.copy(), self.config, market, self.records, state.last_fixed)
            for position in state.positions
        ]
        self._overnight = self.managers.copy()
        if is_on_paper and len(self.managers) >= FEWEST_TRADES:
            cohorts = cohorts_of(self._left_alone(), state.last_fixed)
            members = {member for cohort in cohorts for member in cohort.members}
            self._overnight = [*(each for each in self.managers if each not in members), *cohorts]
        self._publish(events.FixingPublished(market.fixing))
        self._publish(events.SettlementDue(), events.MarksDue())

    def trade(self, book: WholeBook, rule: TicketRule) -> None:
        today = Trading(
            self.managers, self._state, self.market, self.config, self.records, book, rule
        )
        today.ask(self._strategies)
        self._state = with_memories(self._state, self._strategies)

    def rebalance(self) -> None:
        if self.config.hedge.watches_volatility:
            self._state = replace(self._state, vol_response=self._vol_response())
        self._publish(events.RebalanceDue(self._state.vol_response.slope))

    def close(self) -> None:
        self._publish(events.EndOfDay())

    def next_state(self) -> State:
        day = self.market.day
        if self.session in (Session.shut, Session.disrupted):
            return replace(self._state, day=day)
        return replace(self._state, day=day, last_fixed=day, positions=tuple(self.positions))

    def _session(self) -> Session:
        state, market = self._state, self.market
        if self.config.key and not (market.is_open and (state.last_fixed or market.has_begun)):
            return Session.shut
        if not state.positions and not any(each.is_due(market.day) for each in self._strategies):
            return Session.idle
        return Session.trading if market.fixing else Session.disrupted

    def _left_alone(self) -> list[Candidate]:
        """The trades that no strategy will unwind or resize today."""
        if self.config.python or self.config.offsets:
            return []
        strategies, day = self._strategies, self.market.day
        return [
            (manager, held.vintage)
            for manager, held in zip(self.managers, self._state.positions, strict=True)
            if not owner_of(held.trade, strategies).may_change(held.trade, day)
        ]

    def _publish(self, *sequence: events.Event) -> None:
        entered_today = self.managers[len(self._state.positions) :]
        for event in sequence:
            for manager in (*self._overnight, *entered_today):
                manager.handle(event)

    def _vol_response(self) -> VolResponse:
        """With today's move, as the last to expire of the series held overnight showed it."""
        strips = [
            (before.strips[series], strip)
            for before, manager in zip(self._state.positions, self.managers, strict=False)
            for series, strip in manager.position.strips.items()
            if series in before.strips and manager.slices[series].quotes
        ]
        if not strips:
            return self._state.vol_response
        before, now = max(strips, key=lambda pair: pair[0].series.expiry)
        return self._state.vol_response.after(before.expiry_slice, now.expiry_slice)
