"""One day's reconstructed chain. It needs no database, so a worker can be sent it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import date

from backtester.market.calendar import Calendar
from backtester.market.quotes import Quotes, Series
from backtester.market.rates import RateCurve
from backtester.market.underlyings import Underlying
from backtester.reconstruction.history import Past
from backtester.reconstruction.listing import listed_strikes, quoted
from backtester.reconstruction.shape import Shape
from backtester.reconstruction.surface import Surface


@dataclass(frozen=True, eq=False)
class Chain:
    """A series' quotes are made only when they are asked for.

    `listed_from` has each series under the name that it now goes by. All days share one `past`,
    and each reads it only up to its own date.
    """

    day: date
    close: float
    rates: RateCurve | None
    dividend_yield: float
    surface: Surface
    listed_from: dict[Series, date]
    moved_expiries: Mapping[Series, date]
    past: Past
    shape: Shape
    underlying: Underlying
    calendar: Calendar

    def quotes(self, series: Series) -> Quotes | None:
        series = Series(series.root, self.moved_expiries.get(series, series.expiry))
        if not (since := self.listed_from.get(series)):
            return None
        day, expiry = self.day, series.expiry
        years = (expiry - day).days / 365
        # Zero where none is stored, as in the engine, which says so.
        rate = self.rates.rate(years) if self.rates else 0.0
        forward = self.close * math.exp((rate - self.dividend_yield) * years)
        return quoted(
            self.surface.smile(forward, self.calendar.expected_returns(day, expiry)),
            listed_strikes(self.shape.era(since), expiry, self.past.between(since, day)),
            math.exp(-rate * years),
            self.surface.conditions.level,
            self.shape.era(day),
            self.underlying.lot(day, expiry),
        )
