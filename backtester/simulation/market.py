"""One path of a scenario, as a market that the engine cannot tell from a stored one."""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import date

import numpy as np

from backtester.market.quotes import Fixing, Quotes, Series, SwapQuote
from backtester.market.rates import RateCurve
from backtester.quant import black
from backtester.quant.arrays import Array
from backtester.quant.heston import Heston
from backtester.simulation.listing import Listing
from backtester.simulation.paths import PricePath, draw_path
from backtester.simulation.scenario import SimulatedWorld

_LEAST_BID = 1e-8  # of the forward: ten times the error of the model's prices
_BLOCK_SESSIONS = 42  # quoted together, to spread numpy's overhead


class SimulatedMarket:
    """A `MarketSource` of European options that settle on the close.

    Variance accrues by the session, and interest by the calendar day. The path depends on the
    dynamics, `seed` and `path` alone, so any process can draw any path. A path that is
    `drawn` already takes its place.
    """

    def __init__(
        self,
        scenario: SimulatedWorld,
        listing: Listing,
        seed: int = 0,
        path: int = 0,
        drawn: PricePath | None = None,
    ) -> None:
        self.scenario = scenario
        self.underlying = replace(
            listing.underlying,
            dividend_yield=scenario.dividend_yield,
            american=False,
            roots=listing.roots,
            morning_roots=(),
            settlement_series=None,
            expiry_moves=(),
            lots=(),
        )
        self.calendar = listing.calendar
        self.days = listing.calendar.sessions(listing.first_day, listing.last_day)
        self._session = {day: session for session, day in enumerate(self.days)}
        roots = listing.roots or (listing.underlying.default_root,)
        self._listed_from = {
            Series(root, expiry): listing.expiries[expiry]
            for root in sorted(roots)
            for expiry in sorted(listing.expiries)
        }
        self.drawn = drawn = drawn or draw_path(
            scenario.real_world,
            scenario.drift,
            len(self.days) - 1,
            1 / self.underlying.annualisation,
            np.random.default_rng([seed, path]),
            scenario.crash,
        )
        years = np.diff([day.toordinal() for day in self.days]) / 365
        log_returns = np.append(0.0, drawn.log_returns + self._carry * years)
        self._closes = (scenario.spot * np.exp(log_returns.cumsum())).tolist()
        self._squares = log_returns**2
        self._variances = (drawn.variances * scenario.pricing.v0 / scenario.real_world.v0).tolist()
        self._swaps: dict[tuple[date, date, date], SwapQuote] = {}
        self._blocks: dict[Series, dict[date, Quotes]] = {}

    def model_on(self, day: date) -> Heston:
        """The model behind that day's quotes. It is for checks: no hedge ever sees it."""
        return replace(self.scenario.pricing, v0=self._variances[self._session[day]])

    def chain_span(self) -> tuple[date, date]:
        return self.days[0], self.days[-1]

    def last_fixing_day(self) -> date:
        return self.days[-1]

    def fixing(self, day: date) -> Fixing | None:
        return Fixing(self._closes[self._session[day]]) if day in self._session else None

    def past_fixings(self, day: date, count: int) -> Sequence[Fixing]:
        end = bisect_right(self.days, day)
        return [Fixing(close) for close in self._closes[max(end - count, 0) : end]]

    def settlement_value(self, day: date) -> float | None:
        return None

    def listed(self, day: date) -> Sequence[Series]:
        return [series for series in self._listed_from if self._is_quoted(day, series)]

    def quotes(self, day: date, series: Series) -> Quotes | None:
        if not self._is_quoted(day, series):
            return None
        block = self._blocks.get(series, {})
        if day not in block:
            # A series that is read two sessions running is held, so it will be read again.
            session = self._session[day]
            count = _BLOCK_SESSIONS if self.days[session - 1] in block else 1
            days = [each for each in self.days[session : session + count] if each < series.expiry]
            self._blocks = {s: kept for s, kept in self._blocks.items() if s.expiry > day}
            block = dict(zip(days, self._quotes_on(days, series), strict=True))
            self._blocks[series] = block
        return block[day]

    def _quotes_on(self, days: Sequence[date], series: Series) -> list[Quotes]:
        """Arrays have a row for each day and a column for each strike."""
        scenario, strikes = self.scenario, self._strikes(series)
        terms = [self._terms(day, series.expiry) for day in days]
        time_values = np.array(
            [
                self.model_on(day).otm_prices(forward, strikes, years)
                for day, (forward, years, _) in zip(days, terms, strict=True)
            ]
        )
        forwards, years, discounts = np.array(terms).T[:, :, None]
        priced = time_values > _LEAST_BID * forwards
        half_spreads = np.where(priced, 0.0, _LEAST_BID * forwards)
        if scenario.half_spread:
            rows, columns = priced.nonzero()
            forward, live = forwards[rows, 0], strikes[columns]
            premiums = time_values[priced]
            variances = black.implied_variance(forward, live, premiums, live >= forward)
            vegas = black.vega(forward, live, variances) * np.sqrt(years)[rows, 0]
            half_spreads[priced] = vegas * scenario.half_spread / 100
        mids = time_values + np.maximum([forwards - strikes, strikes - forwards], 0.0)
        bids = discounts * np.maximum(mids - half_spreads, 0.0)
        asks = discounts * (mids + half_spreads)
        if tick := scenario.tick:
            bids = (np.floor(bids / tick) * tick).round(9)
            asks = (np.ceil(asks / tick) * tick).round(9)
        (call_bids, put_bids), (call_asks, put_asks) = bids, asks
        return [
            Quotes(strikes, call_bid, call_ask, put_bid, put_ask, self.underlying.multiplier)
            for call_bid, call_ask, put_bid, put_ask in zip(
                call_bids, call_asks, put_bids, put_asks, strict=True
            )
        ]

    def _terms(self, day: date, expiry: date) -> tuple[float, float, float]:
        """The forward, the years of sessions, and the discount factor."""
        calendar_years = (expiry - day).days / 365
        forward = self._closes[self._session[day]] * math.exp(self._carry * calendar_years)
        return forward, self._years(day, expiry), math.exp(-self.scenario.rate * calendar_years)

    def open_interest(self, day: date, series: Series) -> tuple[Array, Array] | None:
        return None

    def volume(self, day: date, series: Series) -> None:
        return None

    def share_close(self, day: date, symbol: str) -> None:
        return None

    def last_dividend(self, day: date, symbol: str) -> None:
        return None

    def rates_span(self) -> None:
        return None

    def rates(self, day: date) -> RateCurve:
        return RateCurve.flat(day, self.scenario.rate)

    def moved_expiries(self, day: date) -> Mapping[Series, date]:
        return {}

    def swap_quote(self, day: date, start: date, expiry: date) -> SwapQuote | None:
        """The past counts as sampled daily, and the future as sampled continuously."""
        if not (day in self._session and start in self._session and start <= day < expiry):
            return None
        if (day, start, expiry) not in self._swaps:
            model, years = self.model_on(day), self._years(day, expiry)
            accrued = float(self._squares[self._session[start] + 1 : self._session[day] + 1].sum())
            per_point = 100 / math.sqrt(self._years(start, expiry))
            self._swaps[day, start, expiry] = SwapQuote(
                per_point * math.sqrt(accrued + model.fair_variance(years)),
                per_point * model.volatility_swap(years, accrued),
            )
        return self._swaps[day, start, expiry]

    def futures(self, day: date, symbol: str) -> Mapping[date, float]:
        return {}

    def series_value(self, day: date, symbol: str) -> float | None:
        return None

    @property
    def _carry(self) -> float:
        return self.scenario.rate - self.scenario.dividend_yield

    def _years(self, start: date, expiry: date) -> float:
        return self.calendar.expected_returns(start, expiry) / self.underlying.annualisation

    def _is_quoted(self, day: date, series: Series) -> bool:
        return self._listed_from.get(series, date.max) <= day < series.expiry and (
            day in self._session
        )

    def _strikes(self, series: Series) -> Array:
        grid, first = self.scenario.strikes, self.scenario.spot
        growth = self._closes[bisect_left(self.days, self._listed_from[series])] / first
        lowest = max(math.ceil(growth * grid.lowest / grid.step - 1e-9), 1)
        highest = math.floor(growth * grid.highest / grid.step + 1e-9)
        return (np.arange(lowest, highest + 1) * (first * grid.step / 100)).round(9)
