"""One underlying's close under a scenario: what `MarketDay.under` returns."""

import math
from collections.abc import Mapping, Sequence
from datetime import date
from typing import NamedTuple

from backtester.market.day import MarketDay
from backtester.market.quotes import Fixing, Series, SwapQuote
from backtester.market.rates import RateCurve
from backtester.market.scenario import Scenario
from backtester.market.slices import Slice
from backtester.quant.smile import Smile


class MarkedSmile(NamedTuple):
    """One series at the close, with the terms on which it ages.

    `smile` gives only the shape: it may be in shares that have since split.
    """

    smile: Smile
    forward: float
    multiplier: float
    carry: float
    annualisation: float


class MarkedSurface(NamedTuple):
    """The fixing and smiles on which a book was marked, which need not have been quoted."""

    fixing: float
    smiles: Mapping[Series, MarkedSmile]


class ShockedDay(MarketDay):
    """Its options have smiles and no quotes, so they are marked and never traded."""

    def __init__(self, close: MarketDay, scenario: Scenario, marked: MarkedSurface | None) -> None:
        day = close.day
        for _ in range(scenario.sessions):
            day = close.calendar.next_session(day)
        level = marked.fixing if marked else close.fixing and close.fixing.level
        fixing = Fixing(level * scenario.growth) if level else None
        super().__init__(_ShockedSource(close, scenario, day, fixing), day)
        self._scenario, self._close, self._marked = scenario, close, marked

    def _fitted(self, series: Series) -> Slice | None:
        if series.expiry <= self.day or not (before := self._at_close(series)):
            return None
        close, expiry = self._close, series.expiry
        smile = self._scenario.smile(
            before.smile,
            before.annualisation,
            close.returns_left(expiry),
            self.returns_left(expiry),
        )
        growth = self._scenario.growth * math.exp(-before.carry * close.years_to(self.day))
        smile = smile.moved_to(before.forward * growth)
        years, discount = self.years_to(expiry), self.discount(expiry)
        return Slice.unquoted(series, years, discount, smile, before.multiplier)

    def _at_close(self, series: Series) -> MarkedSmile | None:
        if self._marked:
            return self._marked.smiles.get(series)
        if not (listed := self._close.slice(series)):
            return None
        carry, year = self._close.typical_carry(listed.years), self.underlying.annualisation
        return MarkedSmile(listed.smile, listed.forward, listed.multiplier, carry, year)


class _ShockedSource:
    """Knows nothing after the close but the scenario, so that the real next day cannot leak in."""

    def __init__(
        self, close: MarketDay, scenario: Scenario, day: date, fixing: Fixing | None
    ) -> None:
        self.underlying, self.calendar = close.underlying, close.calendar
        self._close, self._scenario, self._day, self._fixing = close, scenario, day, fixing

    def chain_span(self) -> None:
        return None

    def last_fixing_day(self) -> date:
        return self._day

    def fixing(self, day: date) -> Fixing | None:
        if day == self._day:
            return self._fixing
        return self._close.fixing_on(day) if day <= self._close.day else None

    def past_fixings(self, day: date, count: int) -> Sequence[Fixing]:
        fixings = self._close.past_fixings(count)
        return [*fixings, self._fixing][-count:] if self._fixing else fixings

    def settlement_value(self, day: date) -> float | None:
        return self._fixing.level if self._fixing else None

    def listed(self, day: date) -> Sequence[Series]:
        return self._close.listed

    def quotes(self, day: date, series: Series) -> None:
        return None

    def open_interest(self, day: date, series: Series) -> None:
        return None

    def volume(self, day: date, series: Series) -> None:
        return None

    def share_close(self, day: date, symbol: str) -> None:
        return None

    def last_dividend(self, day: date, symbol: str) -> None:
        return None

    def rates(self, day: date) -> RateCurve | None:
        return self._close.rates

    def rates_span(self) -> tuple[date, date] | None:
        return self._close.source.rates_span()

    def moved_expiries(self, day: date) -> Mapping[Series, date]:
        return {}

    def swap_quote(self, day: date, start: date, expiry: date) -> SwapQuote | None:
        """Only new swaps are quoted: the models value seasoned ones from those."""
        if not (self._scenario.swap_quotes and start == self._day):
            return None
        quote, shifted = self._close.swap_quote(self._close.day, expiry), self._scenario.shifted
        years = self._close.years_to(expiry)
        return quote and SwapQuote(
            quote.variance_swap and shifted(quote.variance_swap, years),
            quote.volatility_swap and shifted(quote.volatility_swap, years),
        )

    def futures(self, day: date, symbol: str) -> Mapping[date, float]:
        # Not noted, or a margin would make the day depend on futures that nobody holds.
        prices = self._close.source.futures(self._close.day, symbol)
        shifted, years_to = self._scenario.shifted_future, self._close.years_to
        return {expiry: shifted(price, years_to(expiry)) for expiry, price in prices.items()}

    def series_value(self, day: date, symbol: str) -> float | None:
        return self._close.series_value(symbol)
