"""A few weeks of a market, small enough to send to a worker that has no database."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from datetime import date
from typing import Any, NamedTuple

from backtester.market.quotes import Fixing, Quotes, Series, SwapQuote
from backtester.market.rates import RateCurve
from backtester.market.source import MarketSource
from backtester.quant.arrays import Array
from backtester.reconstruction.chain import Chain
from backtester.reconstruction.source import ReconstructedMarket

Request = tuple[Any, ...]
"""The name of a `MarketSource` method, a day, and the method's other arguments."""

HISTORIES = "fixing", "series_value"
"""The methods that may be asked about each of many earlier days, oldest first."""

_DAILY = "fixing", "settlement_value", "listed", "rates", "moved_expiries"


class Lack(NamedTuple):
    symbol: str
    request: Request


class NotInSnapshot(BaseException):
    """The snapshot cannot say. That is not missing data, so no fallback may catch it."""

    def __init__(self, lack: Lack) -> None:
        self.lack = lack


class MarketSnapshot:
    """A `MarketSource` that repeats another's answers, and never guesses at the rest.

    Reconstructed chains travel unquoted, so a worker makes only the quotes that its variants read.
    """

    def __init__(
        self,
        source: MarketSource,
        first: date,
        last: date,
        is_wanted: Callable[[date, Series], bool],
    ) -> None:
        self.underlying, self.calendar = source.underlying, source.calendar
        self._first, self._last = first, last
        self._answers: dict[Request, Any] = {}
        self._copy(source, [("chain_span",), ("last_fixing_day",), ("rates_span",)])
        self._chains: dict[date, Chain | None] = {}
        for day in self.calendar.sessions(first, last):
            self._copy(source, ((method, day) for method in _DAILY))
            if isinstance(source, ReconstructedMarket):
                self._chains[day] = source.chain(day)
                self._copy(source, [("series_value", day, self.underlying.reconstructed_from)])
            else:
                wanted = (series for series in self.listed(day) if is_wanted(day, series))
                self._copy(source, (("quotes", day, series) for series in wanted))

    def add(self, source: MarketSource, request: Request) -> None:
        """Answer this, and the same question on each later day, as it is likely to come again."""
        method, first, *arguments = request
        self._copy(source, [request])
        earliest = first if method in HISTORIES else max(first, self._first)
        for day in self.calendar.sessions(earliest, self._last):
            moved = (day if argument == first else argument for argument in arguments)
            self._copy(source, [(method, day, *arguments), (method, day, *moved)])

    def _copy(self, source: MarketSource, requests: Iterable[Request]) -> None:
        for request in requests:
            if request not in self._answers:
                self._answers[request] = getattr(source, request[0])(*request[1:])

    def _answer(self, *request: Any) -> Any:
        try:
            return self._answers[request]
        except KeyError:
            raise NotInSnapshot(Lack(self.underlying.symbol, request)) from None

    def chain_span(self) -> tuple[date, date] | None:
        return self._answer("chain_span")

    def last_fixing_day(self) -> date | None:
        return self._answer("last_fixing_day")

    def fixing(self, day: date) -> Fixing | None:
        return self._answer("fixing", day)

    def past_fixings(self, day: date, count: int) -> Sequence[Fixing]:
        return self._answer("past_fixings", day, count)

    def settlement_value(self, day: date) -> float | None:
        return self._answer("settlement_value", day)

    def listed(self, day: date) -> Sequence[Series]:
        return self._answer("listed", day)

    def quotes(self, day: date, series: Series) -> Quotes | None:
        if day in self._chains:
            return chain.quotes(series) if (chain := self._chains[day]) else None
        return self._answer("quotes", day, series)

    def open_interest(self, day: date, series: Series) -> tuple[Array, Array] | None:
        return self._answer("open_interest", day, series)

    def volume(self, day: date, series: Series) -> tuple[Array, Array] | None:
        return self._answer("volume", day, series)

    def share_close(self, day: date, symbol: str) -> Fixing | None:
        return self._answer("share_close", day, symbol)

    def last_dividend(self, day: date, symbol: str) -> date | None:
        return self._answer("last_dividend", day, symbol)

    def rates(self, day: date) -> RateCurve | None:
        return self._answer("rates", day)

    def rates_span(self) -> tuple[date, date] | None:
        return self._answer("rates_span")

    def moved_expiries(self, day: date) -> Mapping[Series, date]:
        return self._answer("moved_expiries", day)

    def swap_quote(self, day: date, start: date, expiry: date) -> SwapQuote | None:
        return self._answer("swap_quote", day, start, expiry)

    def futures(self, day: date, symbol: str) -> Mapping[date, float]:
        return self._answer("futures", day, symbol)

    def series_value(self, day: date, symbol: str) -> float | None:
        return self._answer("series_value", day, symbol)
