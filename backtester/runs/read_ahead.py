"""Reading, judging and fitting the coming closes of the series held, a kind of work at a time.

A day's step runs through more code and tables than a processor keeps at hand, so the same work is
quicker done for many days in a row. It only fills memories. Each day still reads, notes and heeds
its own data, and a strategy is handed nothing of a later one.
"""

from contextlib import suppress
from datetime import date, timedelta

from backtester.engine.clock import SharedCloses
from backtester.engine.state import State
from backtester.market.day import MarketDay
from backtester.market.quotes import Series
from backtester.market.slices import SmileFitter
from backtester.quant.arrays import Array
from backtester.runs.sources import RunSources
from backtester.store.market.stored_market import StoredMarket
from backtester.strategies.programme import Programme

# A `StoredMarket` remembers a little more than these.
_MOST_SESSIONS, _MOST_SLICES = 26, 56
_FEWEST_SESSIONS = 3

_Held = tuple[StoredMarket, float | None, Series]
"""A market, the flat rate on it if there is one, and a series."""


class ReadAhead:
    """It goes only as far as holdings have lasted, so at worst it wastes as much as it uses."""

    def __init__(
        self, sources: RunSources, programme: Programme, last_day: date, fit: SmileFitter
    ) -> None:
        self._markets = {
            config.key: (source, config.market.rate)
            for config in programme.strategies
            if isinstance(source := sources[config.underlying], StoredMarket)
        }
        self._last_day, self._fit = last_day, fit
        self._closes: dict[date, SharedCloses] = {}
        self._prepared: dict[_Held, list[date]] = {}
        self._credit = 0

    def closes(self, day: date, state: State) -> SharedCloses:
        """Those of `day` that have been prepared, given the state on its eve."""
        held = {
            (*market, series): strip.strikes
            for position in state.positions
            if (market := self._markets.get(position.strategy))
            for series, strip in position.strips.items()
            if series.expiry > day
        }
        for gone in self._prepared.keys() - held.keys():
            self._credit -= sum(later >= day for later in self._prepared.pop(gone))
        self._credit += len(held)
        for each, strikes in held.items():
            reach = min(_MOST_SESSIONS, min(self._credit, _MOST_SLICES) // len(held))
            days = self._prepared.get(each)
            if reach >= _FEWEST_SESSIONS and not (days and days[-1] >= day):
                self._prepared[each] = self._prepare(each, strikes, day, reach)
        return self._closes.pop(day, {})

    def _prepare(self, held: _Held, strikes: Array, first: date, reach: int) -> list[date]:
        source, rate, series = held
        last = min(self._last_day, series.expiry, first + timedelta(2 * reach))
        judged = source.calendar.sessions(first, last)[:reach]
        days = [day for day in judged if day < series.expiry]  # the expiry needs no smile
        closes = [
            self._closes.setdefault(day, {}).setdefault(
                (source.underlying.symbol, rate), MarketDay(source, day, rate, self._fit)
            )
            for day in days
        ]
        with suppress(Exception):  # the day itself will raise it, if it needs the value
            for day in judged:
                source.fixing(day)
            for day in days:
                source.quotes(day, series)
            for day in judged if rate is None else ():
                source.rates(day)
            for listed in [close.prepare(series) for close in closes]:
                if listed:
                    listed.marks(strikes)
        return days
