"""A strategy says, at each close, what to open, close or resize. The engine carries that out."""

from collections.abc import Iterable
from datetime import date
from typing import Any, ClassVar, Protocol

from backtester.instruments.contract import Contract
from backtester.market.calendar import Calendar
from backtester.market.day import MarketDay
from backtester.strategies.exits import exit_due
from backtester.strategies.instructions import (
    Close,
    HeldTrade,
    Instruction,
    Open,
    OpenTrade,
    Resize,
)
from backtester.strategies.programme import StrategyConfig
from backtester.strategies.terms import Trade


class Declined(Exception):
    """The market was open to the trade, and one of the programme's rules turned it down."""


class Quote(Protocol):
    """A trade as it would be struck today."""

    def is_listed(self) -> bool:
        """Whether options with a smile expire when it does."""

    def unmet_condition(self) -> str | None:
        """Why the programme's `[entry]` table turns it down."""

    def fallback(self) -> str | None:
        """Why today's value cannot set its strike or premium. Agreed terms need no value."""

    def margin(self) -> float:
        """Of the trade alone, once hedged."""

    def vega(self) -> float:
        """As `HeldTrade.vega`."""

    def vega_notional(self) -> float: ...

    def notional(self) -> float:
        """Of listed options: the value of the underlying that a ratio of one covers."""

    def premium(self) -> tuple[float, float]:
        """What a buyer pays or a seller gets, after costs; and all legs' premiums added up."""


class TradingContext(Protocol):
    """What the engine offers a strategy at one close. A user's function gets a `Today` instead."""

    day: date
    first_day: date
    calendar: Calendar
    whole_lots: bool
    market: MarketDay

    def has_chain(self) -> bool: ...

    def root(self) -> str: ...

    def expiries(self, kind: type[Contract], root: str | None = None) -> list[date]: ...

    def listed_by_all(self, expiries: list[date]) -> list[date]:
        """Those that each of the programme's underlyings lists, if it has a chain today."""

    def other_roots(self) -> list[str]:
        """Those quoted today, besides `root`."""

    def quote(self, trade: Trade) -> Quote:
        """Raises DataError if the chain cannot price it."""

    def book(self) -> list[HeldTrade]:
        """The open trades of this `[[strategy]]` table."""

    def held_ids(self) -> list[str]:
        """Those of `book`, with no trade valued."""

    def open_trades(self) -> list[OpenTrade]:
        """Those of the whole programme."""

    def has_trade(self, trade: str) -> bool:
        """Whether the id is in use today."""

    def carry_out(self, instruction: Instruction, strategy: "Strategy") -> bool:
        """Whether it could be done. The engine calls this on each one that is yielded."""

    def vega_of(self, strategy: str) -> float:
        """Of another table's open trades, in this one's currency."""

    def equity(self) -> float | None:
        """Before today's new trades, in this strategy's currency. None with no capital."""

    def notify(self, trade: str | None, code: str, message: str) -> None: ...


class Strategy:
    """Lives for one day: only `memory` is handed on, in the state's field `saved_as` if it has one.

    Each instruction is carried out as it is yielded, so `today` shows what came of it.
    """

    name: str
    saved_as: ClassVar[str | None] = None
    memory: Any = None
    also_saved: ClassVar[
        tuple[str, ...]
    ] = ()  # attributes, kept in the state's fields of that name

    def __init__(self, config: StrategyConfig) -> None:
        self.config = config

    @property
    def id_prefix(self) -> str:
        return f"{self.config.id_prefix}{self.name}-"

    def owns(self, trade: str) -> bool:
        return trade.startswith(self.id_prefix)

    def is_due(self, day: date) -> bool:
        """Whether it may open a trade. If none is due and nothing is held, no data is read."""
        return True

    def is_finished(self, day: date) -> bool:
        """Whether it will open nothing after that day."""
        return False

    def may_change(self, trade: str, day: date) -> bool:
        """False if `review` is sure to leave the trade alone, so that it need not be asked."""
        return True

    def review(self, held: HeldTrade, today: TradingContext) -> Iterable[Instruction]:
        """Asked first, of each trade that it owns. By default, the programme's `[exit]` table."""
        if self.config.exit and (instruction := exit_due(self.config.exit, held)):
            yield instruction

    def rebalance(self, today: TradingContext) -> Iterable[Resize | Close]:
        """Asked once every trade has been reviewed."""
        return ()

    def entries(self, today: TradingContext) -> Iterable[Open]:
        """Asked on the days that it is due."""
        raise NotImplementedError
