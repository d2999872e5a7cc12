"""What a Python strategy is given. Every name here without an underscore is public."""

import datetime
import math
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np

from backtester.errors import AwaitedDataError, ProgrammeError
from backtester.market.quotes import Series
from backtester.quant.arrays import Array
from backtester.strategies import signals
from backtester.strategies.instructions import OpenTrade
from backtester.strategies.python_orders import PythonOrders
from backtester.strategies.strategy import TradingContext

if TYPE_CHECKING:
    import pandas as pd

_LONGEST_HISTORY = 25_000


@dataclass(frozen=True, slots=True, eq=False)
class Today:
    """One close, as a strategy sees it and trades at it. docs/reference/strategies.md describes it.

    It holds no reference to the engine or to the stored market, and serves only during its call.
    """

    date: datetime.date
    underlying: str
    fixing: float
    memory: dict[Any, Any]

    def closes(self, count: int) -> Array:
        """Up to `count` fixings, oldest first and ending with today's, adjusted for splits."""
        with _call_of(self) as call:
            return signals.closes(call.context.market, _count(count, "count"))

    def series(self, name: str) -> float:
        """Today's value of a stored series, such as VIX, or else NaN."""
        with _call_of(self) as call:
            value = call.context.market.series_value(name)
            return call.unless_missing(value, f"no value of the series {name!r} is stored")

    def series_history(self, name: str, count: int) -> Array:
        """Its values on the last `count` sessions, ending with today. One that is absent is NaN."""
        with _call_of(self) as call:
            values = call.context.market.past_values(name, _count(count, "count"))
            call.unless_missing(values[-1], f"no value of the series {name!r} is stored")
            return np.array(values, float)

    def expiries(self) -> list[datetime.date]:
        """Those listed today, in order."""
        with _call_of(self) as call:
            return signals.expiries(call.context.market, call.context.root())

    def implied_vol(self, tenor_days: int, moneyness: float | None = None) -> float:
        """A variance swap's fair strike; or the smile's volatility at `moneyness` times the fixing.

        It is interpolated between expiries, and NaN beyond the last.
        """
        if moneyness is not None and not 0.05 <= moneyness <= 10:
            raise ProgrammeError(f"moneyness is such as 0.95, for 5% below, not {moneyness:g}")
        with _call_of(self) as call:
            context, days = call.context, _count(tenor_days, "tenor_days")
            vol = signals.implied_vol(context.market, context.root(), days, moneyness)
            return call.unless_missing(vol, f"no usable quotes give a volatility for {days} days")

    def term_structure(self) -> "pd.DataFrame":
        """A row for each expiry with a smile: expiry, days, forward, atm and variance_swap."""
        with _call_of(self) as call:
            return signals.term_structure(call.context.market, call.context.root())

    def chain(self, expiry: datetime.date | str) -> "pd.DataFrame":
        """A row for each strike: its quotes, and the fitted smile's volatility and deltas."""
        with _call_of(self) as call:
            series = Series(call.context.root(), datetime.date.fromisoformat(str(expiry)[:10]))
            table = signals.chain(call.context.market, series)
            call.unless_missing(len(table) or None, f"{series} has no usable quotes")
            return table

    @property
    def trades(self) -> list[OpenTrade]:
        """The open trades that this strategy made, oldest first."""
        with _call_of(self) as call:
            return call.orders.own_trades()

    @property
    def book(self) -> list[OpenTrade]:
        """Every open trade of the programme."""
        with _call_of(self) as call:
            return call.context.open_trades()

    @property
    def equity(self) -> float | None:
        """Before today's new trades, in the underlying's currency. None without `[capital]`."""
        with _call_of(self) as call:
            return call.context.equity()

    def open(self, **terms: Any) -> OpenTrade | None:
        """Trade now, by a roll's keys, with `tenor_days` or `expiry`. None if it cannot be done."""
        with _call_of(self) as call:
            return call.orders.open(terms)

    def close(self, trade: OpenTrade | str, reason: str = "") -> bool:
        """Unwind one of its `trades`. False if there is no firm price today."""
        with _call_of(self) as call:
            return call.orders.change(trade, 0, reason)

    def resize(self, trade: OpenTrade | str, size: float, reason: str = "") -> bool:
        """To so many lots, or that vega notional. False if there is no firm price today."""
        with _call_of(self) as call:
            return call.orders.change(trade, size, reason)


@dataclass
class _Call:
    today: Today
    context: TradingContext
    orders: PythonOrders
    awaited: list[AwaitedDataError] = field(default_factory=list)

    def unless_missing(self, value: float | None, what: str) -> float:
        if value is not None and not math.isnan(value):
            return value
        message = f"{self.orders.trader} lacked what it asked for: {what}."
        self.context.notify(None, "missing_signal", message)
        return math.nan


_CALL: ContextVar[_Call | None] = ContextVar("call", default=None)


@contextmanager
def serving(today: Today, context: TradingContext, orders: PythonOrders) -> Iterator[None]:
    """Data that is late or disputed stops the day, even if the strategy catches the error."""
    token = _CALL.set(call := _Call(today, context, orders))
    try:
        yield
    finally:
        _CALL.reset(token)
        if call.awaited:
            raise call.awaited[0]


@contextmanager
def _call_of(today: Today) -> Iterator[_Call]:
    call = _CALL.get()
    if call is None or call.today is not today:
        raise ProgrammeError(f"the `today` of {today.date} serves only during that day's call")
    try:
        yield call
    except AwaitedDataError as error:
        call.awaited.append(error)
        raise


def _count(given: Any, name: str) -> int:
    if not (isinstance(given, Integral) and 0 < int(given) <= _LONGEST_HISTORY):
        raise ProgrammeError(
            f"{name} must be a whole number from 1 to {_LONGEST_HISTORY:,}, not {given!r}"
        )
    return int(given)
