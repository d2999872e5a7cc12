"""What was known at one close. A position manager is handed its own underlying's, and no more."""

import math
from collections.abc import Iterable, Mapping, Sequence
from datetime import date
from hashlib import blake2b
from typing import TYPE_CHECKING, TypeVar

from backtester.market.disputes import Dispute, Subject, require_undisputed
from backtester.market.quotes import Fixing, Quotes, Series, SwapQuote
from backtester.market.rates import RateCurve
from backtester.market.scenario import Scenario
from backtester.market.slices import Slice, SmileFitter, fit_slice, parity_forward, two_sided
from backtester.market.source import MarketSource
from backtester.quant.arrays import Array
from backtester.quant.smile_fit import fit_smile
from backtester.sharing import cached_property, shared

if TYPE_CHECKING:
    from backtester.market.shocked import MarkedSurface

_Read = TypeVar("_Read")

_LEAST_CARRY_DAYS = 7
_GREATEST_CARRY = 0.5
_BEFORE_DIGEST = " #"
_MISSING = "missing"
_FIXING_OF = "fixing of "


class MarketDay:
    """Reads lazily, and notes in `inputs` each thing that it read, so that a revision shows.

    Reading a disputed value raises. Lesser objections to what was read gather in `doubts`.
    What is read straight from `source` is neither noted nor heeded. A `rate` is used in place of
    the stored curves.
    """

    def __init__(
        self,
        source: MarketSource,
        day: date,
        rate: float | None = None,
        fit: SmileFitter = fit_smile,
    ) -> None:
        self.day = day
        self.underlying = source.underlying
        self.calendar = source.calendar
        self.inputs: dict[str, str] = {}
        self.doubts: dict[Dispute, None] = {}
        self.series_read: set[Series] = set()
        self.has_read_listing = False
        self._required: set[str] = set()
        self.source = source
        self._rate = rate
        self._fit = fit
        self._slices: dict[Series, Slice | None] = {}
        self._fits: dict[tuple[object, ...], Slice | None] = {}

    def under(self, scenario: Scenario, marked: "MarkedSurface | None" = None) -> "MarketDay":
        """This close, shocked. A `marked` surface takes the place of its own fixing and smiles."""
        from backtester.market.shocked import ShockedDay  # a subclass

        return ShockedDay(self, scenario, marked)

    def earlier(self, day: date) -> "MarketDay":
        """Another close of this market. What is read from it is not noted here."""
        self._require_past(day)
        return MarketDay(self.source, day, self._rate, self._fit)

    @property
    def is_open(self) -> bool:
        return self.calendar.is_session(self.day)

    @property
    def has_begun(self) -> bool:
        """Whether there has been a chain yet."""
        span = self.source.chain_span()
        return span is not None and span[0] <= self.day

    @cached_property
    def fixing(self) -> Fixing | None:
        return self.fixing_on(self.day)

    def fixing_on(self, day: date) -> Fixing | None:
        self._require_past(day)
        fixing = self.source.fixing(day)
        self._note("fixing" if day == self.day else f"{_FIXING_OF}{day}", _terms(fixing))
        if fixing and fixing.disputes:
            self._heed_fixings([fixing])
        return fixing

    def past_fixings(self, count: int) -> Sequence[Fixing]:
        """Up to `count` fixings, oldest first, ending with today's."""
        fixings = self.source.past_fixings(self.day, count)
        total = math.fsum(fixing.level for fixing in fixings)
        self._note(f"last {count} fixings", _fingerprint(total, [*map(_terms, fixings)]))
        self._heed_fixings(fixings)
        return fixings

    def sessions_fixed(self, count: int) -> list[int]:
        """Which of the last `count` sessions have a fixing, numbered from the oldest.

        It is not noted, because filling a hole changes `past_fixings` too.
        """
        return [n for n, day in enumerate(self._last_sessions(count)) if self.source.fixing(day)]

    @cached_property
    def settlement_value(self) -> float | None:
        if fixing := self.source.fixing(self.day):
            self._heed(d for d in fixing.disputes if d.subject is Subject.settlement_value)
        return self._note("settlement value", self.source.settlement_value(self.day))

    @cached_property
    def rates(self) -> RateCurve | None:
        if self._rate is not None:
            return RateCurve.flat(self.day, self._rate)
        curve = self.source.rates(self.day)
        self._note(
            "rates", curve and _fingerprint(math.fsum(curve.rates), (curve.tenors, curve.rates))
        )
        if curve and curve.disputes:
            self._heed(curve.disputes)
        return curve

    def read_levels_again(self, inputs: Iterable[str]) -> None:
        """The fixings, settlement value and rates among those that a day's `inputs` name."""
        for name in inputs:
            if name in ("fixing", "settlement value", "rates"):
                getattr(self, name.replace(" ", "_"))
            elif name.startswith(_FIXING_OF):
                self.fixing_on(date.fromisoformat(name.removeprefix(_FIXING_OF)))

    def newly_missing(self, earlier_inputs: Mapping[str, str]) -> list[str]:
        """The swap quotes, futures and series that were sought in vain, but found on that day."""
        return [
            name
            for name, content in self.inputs.items()
            if name in self._required and content == _MISSING != earlier_inputs.get(name, _MISSING)
        ]

    def years_to(self, expiry: date) -> float:
        return max((expiry - self.day).days, 0) / 365

    def rate(self, years: float) -> float:
        """Zero where there are no `rates`; the engine says when it assumes that."""
        return self.rates.rate(years) if self.rates else 0.0

    @shared
    def discount(self, expiry: date) -> float:
        years = self.years_to(expiry)
        return math.exp(-self.rate(years) * years)

    @shared
    def returns_left(self, expiry: date) -> int:
        return self.calendar.expected_returns(self.day, expiry)

    @cached_property
    def listed(self) -> Sequence[Series]:
        """The series quoted today that are still to expire."""
        listed = [series for series in self.source.listed(self.day) if series.expiry > self.day]
        count_and_sum = len(listed), sum(series.expiry.toordinal() for series in listed)
        self.has_read_listing = True
        self._note("listed expiries", _fingerprint(count_and_sum, [*map(str, listed)]))
        return listed

    @cached_property
    def moved_expiries(self) -> Mapping[Series, date]:
        return self.source.moved_expiries(self.day)

    def slice(self, series: Series) -> Slice | None:
        """None if the series is not quoted today, or too thinly to show a smile."""
        if series not in self._slices:
            self._slices[series] = self._fitted(series)
        return self._slices[series]

    def prepare(self, series: Series) -> Slice | None:
        """Fits it ahead of need, and notes nothing. The fit is used only if its inputs stand."""
        twin = MarketDay(self.source, self.day, self._rate, self._fit)
        twin._fits, twin.fixing = self._fits, self.source.fixing(self.day)
        if self._rate is None:
            twin.rates = self.source.rates(self.day)
        return twin.slice(series)

    def first_slice(self, series: Iterable[Series]) -> Slice | None:
        """Of the first that has one. The rest are not read."""
        return next(filter(None, map(self.slice, series)), None)

    def objection_to(self, series: Series) -> Dispute | None:
        """Why the series was set aside, or else the worst of its quotes that were."""
        quotes = self.source.quotes(self.day, series)
        found = quotes.set_aside if quotes else ()
        return max(found, key=lambda d: (d.subject is Subject.series, d.size), default=None)

    def open_interest(self, series: Series) -> tuple[Array, Array] | None:
        """Of the calls and the puts, by listed strike."""
        return self.source.open_interest(self.day, series)

    def volume(self, series: Series) -> tuple[Array, Array] | None:
        """Of the calls and the puts, by listed strike."""
        return self.source.volume(self.day, series)

    def share_close(self, symbol: str) -> Fixing | None:
        close = self.source.share_close(self.day, symbol)
        self._require(f"{symbol} close", _terms(close))
        found = dict.fromkeys(close.disputes if close else ())
        require_undisputed(found, symbol)
        self.doubts |= found
        return close

    def swap_quote(self, start: date, expiry: date) -> SwapQuote | None:
        quote = self.source.swap_quote(self.day, start, expiry)
        self._require(
            f"swaps {start} to {expiry}", quote and (quote.variance_swap, quote.volatility_swap)
        )
        return quote

    def future(self, symbol: str, expiry: date) -> float | None:
        settle = self.source.futures(self.day, symbol).get(expiry)
        return self._require(f"{symbol} future {expiry}", settle)

    def own_future(self, expiry: date) -> float | None:
        """On this underlying, for a day that can do without it."""
        symbol = self.underlying.symbol
        settle = self.source.futures(self.day, symbol).get(expiry)
        return self._note(f"{symbol} future {expiry}", settle)

    def future_expiries(self, symbol: str) -> list[date]:
        expiries = sorted(self.source.futures(self.day, symbol))
        self._note(f"{symbol} futures", " ".join(map(str, expiries)))
        return expiries

    def series_value(self, symbol: str, day: date | None = None) -> float | None:
        """Today's, or an earlier day's."""
        if day is None or day == self.day:
            return self._require(f"{symbol} value", self.source.series_value(self.day, symbol))
        self._require_past(day)
        return self._note(f"{symbol} value of {day}", self.source.series_value(day, symbol))

    def past_values(self, symbol: str, count: int) -> list[float | None]:
        """A series on each of the last `count` sessions, oldest first, ending with today."""
        earlier = [self.source.series_value(day, symbol) for day in self._last_sessions(count)[:-1]]
        total = math.fsum(filter(None, earlier))
        self._note(f"last {count} values of {symbol}", _fingerprint(total, earlier))
        return [*earlier, self.series_value(symbol)]

    @shared
    def implied_carry(self, held: Slice) -> float | None:
        """The growth rate of the parity forward from one expiry to another.

        The forward over the fixing would not do: options are quoted at another time of day.
        """
        expiry = held.series.expiry
        apart = [s for s in self.listed if abs((s.expiry - expiry).days) >= _LEAST_CARRY_DAYS]
        for other in sorted(apart, key=lambda series: series.expiry)[:3]:
            if quotes := self._quotes(other):
                discount = self.discount(other.expiry)
                if forward := parity_forward(quotes.strikes, *two_sided(quotes), discount):
                    years = self.years_to(other.expiry) - held.years
                    carry = math.log(forward / held.forward) / years
                    return carry if abs(carry) < _GREATEST_CARRY else None
        return None

    def typical_carry(self, years: float) -> float:
        return self.rate(years) - (self.underlying.dividend_yield or 0.0)

    def _fitted(self, series: Series) -> Slice | None:
        quotes = self._quotes(series) if series.expiry > self.day else None
        if quotes is None:
            return None
        years = self.years_to(series.expiry)
        spot = self.fixing.level if self.fixing else None
        assumed_forward = spot and spot * math.exp(self.typical_carry(years) * years)
        if self.underlying.volatility_index:
            assumed_forward = self.own_future(series.expiry)
        american_spot = spot if self.underlying.american else None
        inputs = series, quotes, years, self.rate(years), assumed_forward, american_spot
        if inputs not in self._fits:
            self._fits[inputs] = fit_slice(*inputs, fit=self._fit)
        return self._fits[inputs]

    def _quotes(self, series: Series) -> Quotes | None:
        quotes = self.source.quotes(self.day, series)
        self.series_read.add(series)
        self._note(f"quotes of {series}", quotes and quotes.digest)
        if quotes is None:
            return None
        if quotes.set_aside:
            self._heed(quotes.set_aside)
        return (
            quotes.present_values(self.discount(series.expiry)) if quotes.undiscounted else quotes
        )

    def _last_sessions(self, count: int) -> list[date]:
        days = [self.day]
        while len(days) < count:
            days.append(self.calendar.previous_session(days[-1]))
        return days[::-1]

    def _require_past(self, day: date) -> None:
        if day > self.day:
            raise ValueError(f"{day} is not known on {self.day}")

    def _heed_fixings(self, fixings: Iterable[Fixing]) -> None:
        for fixing in fixings:
            self._heed(d for d in fixing.disputes if d.subject is not Subject.settlement_value)

    def _heed(self, disputes: Iterable[Dispute]) -> None:
        found = dict.fromkeys(disputes)
        require_undisputed(found, self.underlying.symbol)
        self.doubts |= found

    def _require(self, name: str, value: _Read) -> _Read:
        self._required.add(name)
        return self._note(name, value)

    def _note(self, name: str, value: _Read) -> _Read:
        self.inputs[name] = _MISSING if value is None else str(value)
        return value


def lacked_quotes(inputs: Mapping[str, str]) -> bool:
    """Whether a day that read these found no chain, or sought a series in vain."""
    return any(
        (name.startswith("quotes of") and content == _MISSING)
        or (name.startswith("listed expiries") and content.startswith("(0,"))
        for name, content in inputs.items()
    )


def is_same_input(booked: str, read: str) -> bool:
    """Days booked by the first release noted only the part before the digest."""
    return booked in (read, read.partition(_BEFORE_DIGEST)[0])


def _fingerprint(summary: object, content: object) -> str:
    digest = blake2b(repr(content).encode(), digest_size=6).hexdigest()
    return f"{summary}{_BEFORE_DIGEST}{digest}"


def _terms(fixing: Fixing | None) -> str | None:
    if fixing and (fixing.dividend or fixing.split != 1):
        return f"{fixing.level} dividend {fixing.dividend} split {fixing.split}"
    return str(fixing.level) if fixing else None
