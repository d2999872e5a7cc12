"""When a simulated market trades, and which expiries it lists."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import date, timedelta

from backtester.market.calendar import Calendar
from backtester.market.underlyings import Underlying

_FRIDAY = 4


@dataclass(frozen=True)
class Listing:
    """`expiries` maps each expiry to the day from which it is quoted, under each of `roots`."""

    underlying: Underlying
    calendar: Calendar
    first_day: date
    last_day: date
    expiries: Mapping[date, date]
    roots: tuple[str, ...] = ()

    @classmethod
    def one_expiry(cls, sessions: int, first_day: date = date(2023, 1, 2)) -> "Listing":
        """SIM, open every weekday, with options that expire after that many returns."""
        calendar, expiry = Calendar.weekdays(), first_day
        for _ in range(sessions):
            expiry = calendar.next_session(expiry)
        return cls(Underlying("SIM"), calendar, first_day, expiry, {expiry: first_day})


def weekly_expiries(
    calendar: Calendar, first_day: date, last_day: date, days_ahead: int
) -> dict[date, date]:
    """Each week's Friday, or the session before, listed that many days ahead until `last_day`."""
    ahead, expiries = timedelta(days=days_ahead), {}
    friday = first_day + timedelta(days=(_FRIDAY - first_day.weekday()) % 7)
    while friday <= last_day + ahead:
        if (expiry := calendar.session_on_or_before(friday)) > first_day:
            expiries[expiry] = max(friday - ahead, first_day)
        friday += timedelta(days=7)
    return expiries


def monthly_expiries(
    calendar: Calendar, first_day: date, last_day: date, days_ahead: int
) -> dict[date, date]:
    """Those of `weekly_expiries` that fall in the week of a month's third Friday."""
    weeklies = weekly_expiries(calendar, first_day, last_day, days_ahead)
    return {
        expiry: listed
        for expiry, listed in weeklies.items()
        if 15 <= (expiry + timedelta(days=_FRIDAY - expiry.weekday())).day <= 21
    }
