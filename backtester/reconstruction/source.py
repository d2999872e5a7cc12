"""A stored market with reconstructed chains in place of its own. It writes nothing."""

from bisect import bisect_right
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from datetime import date
from functools import cached_property, lru_cache
from typing import NamedTuple

from backtester.errors import DataError, ProgrammeError
from backtester.market.disputes import Subject
from backtester.market.expiries import expiry_moves, moved_series
from backtester.market.quotes import Fixing, Quotes, Series
from backtester.market.rates import RateCurve
from backtester.quant.arrays import Array
from backtester.reconstruction.chain import Chain
from backtester.reconstruction.history import History, no_closes
from backtester.reconstruction.listing import Expiries
from backtester.reconstruction.shape import Cycle, Shape
from backtester.reconstruction.surface import Surface
from backtester.store.market.stored_market import StoredMarket


class _Listing(NamedTuple):
    """`listed_from` has each series under the name that it now goes by."""

    surface: Surface
    listed_from: dict[Series, date]


class ReconstructedMarket:
    """A `MarketSource` of European options that all settle on the close.

    A day has a chain if it has both a close and the volatility index. `open_market` opens a
    symbol's stored history. A `rate` or a `dividend_yield` replaces the stored one.
    Where the exchange keeps its monthly options under a root of their own, so does this, unless
    the cycle of `expiries` is given.
    """

    def __init__(
        self,
        open_market: Callable[[str], StoredMarket],
        shape: Shape,
        expiries: Cycle | None = None,
        rate: float | None = None,
        dividend_yield: float | None = None,
    ) -> None:
        def opened(symbol: str) -> StoredMarket:
            try:
                return open_market(symbol)
            except DataError:
                raise no_closes(shape, symbol) from None

        stored = self._stored = opened(shape.underlying)
        real = stored.underlying
        if real.american:
            raise ProgrammeError(
                f"{real.symbol} has American options, and only European chains are reconstructed. "
                f"If it is an index, set american = false under [underlyings.{real.symbol}] in a "
                "markets file."
            )
        afternoon = [root for root in real.all_roots if not real.settles_in_morning(root)][:1]
        self._cycles: dict[str, Cycle | None] = {real.default_root: expiries}
        if afternoon and real.settles_in_morning(real.default_root):
            self._cycles = {real.default_root: expiries or "monthly", afternoon[0]: expiries}
        self.underlying = replace(
            real,
            roots=tuple(afternoon),
            morning_roots=(),
            settlement_series=None,
            reconstructed_from=shape.index,
            optional_series={
                name: stored.closes_span(name)
                for name in shape.optional_series
                if dividend_yield is None or name != shape.total_return
            },
        )
        self.calendar = stored.calendar
        # Noted before the series are read, so that a load meanwhile counts as a later revision.
        self._revision = stored.revision()
        self._index_market = opened(shape.index)
        self._shape, self._expiries = shape, Expiries(shape, self.calendar)
        self._rate, self._dividend_yield = rate, dividend_yield
        moves = expiry_moves(self.underlying, self.calendar)
        self._moves_known_from = [move.known_from for move in moves]
        self._moved = [moved_series(moves[:count]) for count in range(len(moves) + 1)]
        self._listing = lru_cache(maxsize=4)(self._new_listing)
        self.chain = lru_cache(maxsize=4)(self._new_chain)

        self.last_fixing_day, self.has_fixing = stored.last_fixing_day, stored.has_fixing
        self.past_fixings = stored.past_fixings
        # The engine asks for a day's, and then its chain does.
        self.rates, self._close = lru_cache(1)(stored.rates), lru_cache(1)(stored.fixing)
        self.swap_quote, self.futures = stored.swap_quote, stored.futures
        self.series_value, self.rates_span = stored.series_value, stored.rates_span
        self.share_close, self.last_dividend = stored.share_close, stored.last_dividend

    @cached_property
    def history(self) -> History:
        return History(self._shape, self.calendar, self._stored.close_history)

    def revision(self) -> int:
        return self._revision

    def days_changed_since(self, revision: int, series: Iterable[str] | None = None) -> list[date]:
        own = self._shape.index, *self._shape.optional_series
        read = None if series is None else [*series, *own]
        return self._stored.days_changed_since(revision, read)

    def chain_span(self) -> tuple[date, date]:
        return self.history.days[0], self.history.days[-1]

    def fixing(self, day: date) -> Fixing | None:
        """With the disputes about the volatility index's close as well as its own."""
        fixing, index = self._close(day), self._index_market.fixing(day)
        if not (fixing and index and index.disputes):
            return fixing
        about_close = (each for each in index.disputes if each.subject is Subject.close)
        return replace(fixing, disputes=(*fixing.disputes, *about_close))

    def settlement_value(self, day: date) -> float | None:
        return None

    def listed(self, day: date) -> Sequence[Series]:
        listing = self._listing(day)
        return list(listing.listed_from) if listing else []

    def quotes(self, day: date, series: Series) -> Quotes | None:
        chain = self.chain(day)
        return chain.quotes(series) if chain else None

    def open_interest(self, day: date, series: Series) -> tuple[Array, Array] | None:
        return None

    def volume(self, day: date, series: Series) -> None:
        return None

    def moved_expiries(self, day: date) -> Mapping[Series, date]:
        return self._moved[bisect_right(self._moves_known_from, day)]

    def surface(self, day: date) -> Surface | None:
        listing = self._listing(day)
        return listing.surface if listing else None

    def _new_chain(self, day: date) -> Chain | None:
        if not ((listing := self._listing(day)) and (fixing := self._close(day))):
            return None
        return Chain(
            day,
            fixing.level,
            self.rates(day) if self._rate is None else RateCurve.flat(day, self._rate),
            self._yield_on(day),
            *listing,
            self.moved_expiries(day),
            self.history.past,
            self._shape,
            self.underlying,
            self.calendar,
        )

    def _new_listing(self, day: date) -> _Listing | None:
        if not self.history.has(day):
            return None
        usual = self._shape.era(day).expiries
        cycles = {root: cycle or usual for root, cycle in self._cycles.items()}
        by_root = {root: self._listed_from(day, root, cycle) for root, cycle in cycles.items()}
        root, cycle = [*cycles.items()][-1]
        # An index is made from the weekly expiries, even where there are daily ones.
        indexed = self._listed_from(day, root, "weekly") if cycle == "daily" else by_root[root]
        surface = Surface(self._shape, self.history.conditions(day), self.calendar, day, [*indexed])
        listed_from = {
            Series(root, expiry): since
            for root in sorted(by_root)
            for expiry, since in by_root[root].items()
        }
        return _Listing(surface, listed_from)

    def _listed_from(self, day: date, root: str, cycle: Cycle) -> dict[date, date]:
        """By expiry, in order, with any re-dating that is known on that day."""
        since = self._expiries.listed(day, cycle)
        for series, settles in self.moved_expiries(day).items():
            if series.root == root and (first_day := since.pop(series.expiry, None)):
                since[settles] = min(first_day, since.get(settles, first_day))
        return {expiry: first_day for expiry, first_day in sorted(since.items()) if expiry > day}

    def _yield_on(self, day: date) -> float:
        if self._dividend_yield is not None:
            return self._dividend_yield
        past_years = self.history.dividend_yield(day)
        return (self.underlying.dividend_yield or 0.0) if past_years is None else past_years
