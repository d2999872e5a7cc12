"""Which options an exchange would have listed, and how it would have quoted them."""

import math
from bisect import bisect_left
from calendar import monthrange
from datetime import date, timedelta
from functools import lru_cache
from hashlib import blake2b

import numpy as np

from backtester.errors import ProgrammeError
from backtester.market.calendar import Calendar
from backtester.market.expiries import settlement_session
from backtester.market.quotes import Quotes
from backtester.quant.arrays import Array, Numbers
from backtester.quant.smile import Smile
from backtester.reconstruction.history import Past
from backtester.reconstruction.shape import LAST_WEEK, WEEKDAYS, Cycle, Era, Shape
from backtester.reconstruction.surface import TYPICAL_INDEX

# How many days before its expiry each kind of series is listed.
_QUARTERLY, _MONTHLY, _WEEKLY, _DAILY = map(timedelta, (470, 130, 49, 35))
_FINE_DAYS, _FINE_RANGE = 65, 0.4  # the finest strikes come this late, on this share of the range
_WIDEST_STEP, _WIDEST_WING_STEP = 0.04, 0.025  # of the close
_MOST_STRIKES = 20_000
# A month's option at the money: its vega for a point, and its price for a point of the index.
_VEGA, _PRICE = 0.00115, 0.001
_PRICE_POWER, _INDEX_POWER = 0.4, 1.5


class Expiries:
    def __init__(self, shape: Shape, calendar: Calendar) -> None:
        self._weekday, self._week = WEEKDAYS.index(shape.expiry_weekday), shape.expiry_week
        self._calendar = calendar
        self._monthly = lru_cache(maxsize=2)(self._monthly_from)
        self._weekly = lru_cache(maxsize=2)(self._weekly_from)

    def listed(self, day: date, cycle: Cycle) -> dict[date, date]:
        """Those of that day or later, each with the day from which it is listed."""
        since: dict[date, date] = {}
        if cycle == "daily":
            span, calendar = (day, day + _DAILY), self._calendar
            scheduled = calendar.sessions(*span) + calendar.closed_by_surprise(*span)
            since |= {end: end - _DAILY for end in scheduled}
        if cycle != "monthly":
            since |= self._weekly(day + timedelta((self._weekday - day.weekday()) % 7))
        since |= self._monthly(12 * day.year + day.month - 1)
        return {end: first_day for end, first_day in since.items() if first_day <= day <= end}

    def _weekly_from(self, first: date) -> dict[date, date]:
        ends = (self._settles(first + timedelta(days)) for days in range(0, _WEEKLY.days + 7, 7))
        return {end: end - _WEEKLY for end in ends}

    def _monthly_from(self, first: int) -> dict[date, date]:
        months = range(first, first + _QUARTERLY.days // 28 + 1)
        ahead = {self._expiry_in(n): _QUARTERLY if n % 3 == 2 else _MONTHLY for n in months}
        return {end: end - span for end, span in ahead.items()}

    def _expiry_in(self, months_since_year_zero: int) -> date:
        year, month = divmod(months_since_year_zero, 12)
        first_weekday, length = monthrange(year, month + 1)
        days = range(1 + (self._weekday - first_weekday) % 7, length + 1, 7)
        chosen = days[-1] if self._week == LAST_WEEK else days[self._week - 1]
        return self._settles(date(year, month + 1, chosen))

    def _settles(self, day: date) -> date:
        return settlement_session(self._calendar, day)


def listed_strikes(era: Era, expiry: date, past: Past) -> Array:
    """Every strike that has come within range on one of the `past` days: none is ever withdrawn.

    The range is in deviations to expiry, at a volatility between the index and the typical one.
    """
    step, first_close = era.strike_step, float(past.closes[0])
    while step > _WIDEST_STEP * first_close:
        step /= 5
    wing_steps = next((n for n in (5, 2) if n * step <= _WIDEST_WING_STEP * first_close), 1)
    days_left = expiry.toordinal() - past.days
    deviations = np.sqrt(past.levels * TYPICAL_INDEX * days_left / 365) / 100

    below, above = era.strike_range

    def in_range(closes: Array, reach: Array, every: int) -> range:
        """In steps."""
        if not closes.size:
            return range(0)
        lowest = max(math.floor((closes * np.exp(-below * reach)).min() / step / every), 1)
        highest = math.ceil((closes * np.exp(above * reach)).max() / step / every)
        if highest - lowest > _MOST_STRIKES:
            raise ProgrammeError(
                f"A strike_step of {era.strike_step:g} would list over {_MOST_STRIKES:,} strikes "
                f"for {expiry}. Raise it under [market.reconstruction]."
            )
        return range(every * lowest, every * highest + 1, every)

    near = slice(past.days.searchsorted(expiry.toordinal() - _FINE_DAYS), None)
    fine = in_range(past.closes[near], _FINE_RANGE * deviations[near], 1)
    wings = in_range(past.closes, deviations, wing_steps)
    coarse = np.arange(wings.start, wings.stop, wings.step, dtype=float)
    start, end = bisect_left(wings, fine.start), bisect_left(wings, fine.stop)
    steps = np.concatenate([coarse[:start], np.arange(fine.start, fine.stop), coarse[end:]])
    return (step * steps).round(9)


def unit_half_spread(premium: Numbers, forward: float, index: float) -> Array:
    """In money, where a month's option at the money has one point with the index at 20."""
    relative_price = np.asarray(premium) / (_PRICE * index * forward)
    return _VEGA * forward * (index / TYPICAL_INDEX) ** _INDEX_POWER * relative_price**_PRICE_POWER


def quoted(
    smile: Smile, strikes: Array, discount: float, index: float, era: Era, multiplier: float
) -> Quotes:
    """Bids and asks on either side of the smile's prices."""
    intrinsic = np.maximum([smile.forward - strikes, strikes - smile.forward], 0)
    premium = discount * (smile.time_values(strikes) + intrinsic)
    # Rounding outwards adds half a tick to each side, on average.
    half_spread = era.half_spread * unit_half_spread(premium, smile.forward, index) - era.tick / 2
    half_spread = np.maximum(half_spread, 0)
    bid, ask = np.maximum(premium - half_spread, 0), premium + half_spread
    if tick := era.tick:
        bid = (np.floor(bid / tick) * tick).round(9)
        ask = (np.maximum(np.ceil(ask / tick), 1) * tick).round(9)
    # To eight digits, so that another machine's last bits are no revision.
    content = smile.forward, smile.fair_variance, smile.at_the_money_variance, discount
    summary = [f"{each:.8g}" for each in (*content, strikes.sum(), ask.sum(), multiplier)]
    digest = blake2b(" ".join(summary).encode(), digest_size=8).hexdigest()
    return Quotes(strikes, bid[0], ask[0], bid[1], ask[1], multiplier, digest, smile=smile)
