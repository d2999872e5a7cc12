"""What a series' dates alone give away: bars longer than a day, and dates that are a day out.

Days are ordinals, distinct and in order.
"""

from collections.abc import Iterator
from datetime import date
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from backtester.errors import DataError
from backtester.ingest.files.rows import Mask
from backtester.market.calendar import Calendar

Days = NDArray[np.int64]

# The days from one bar to the next, holidays allowed for; and how many bars are no coincidence.
_PERIODS = {
    "weekly": (4, 10, 4),
    "monthly": (25, 37, 3),
    "quarterly": (85, 97, 3),
    "yearly": (360, 371, 3),
}
_LONG_WEEKEND = 4
_NEARLY_ALL = 0.7  # vendors add today's bar at the end, and holidays move a few
_MONDAY, _SUNDAY = 0, 6
_FORTNIGHT = 14
_EPOCH = date(1970, 1, 1).toordinal()


class Bars(NamedTuple):
    period: str
    days: Days


def longer_bars(days: Days, has_open: bool) -> Iterator[Bars]:
    """Each stretch of rows that stand for a week or more.

    Dated at its period's start, a close is one from the future. Without an open, a row dated at
    the end is just that day's close, so it is no bar.
    """
    is_far = np.diff(days) >= _LONG_WEEKEND
    edges = np.flatnonzero(np.diff(is_far, prepend=False, append=False))
    for first, last in edges.reshape(-1, 2).tolist():
        if last - first < 2:
            continue
        stretch = days[first : last + 1]
        gaps = np.diff(stretch)
        for period, (shortest, longest, fewest) in _PERIODS.items():
            if np.mean((gaps >= shortest) & (gaps <= longest)) < _NEARLY_ALL and len(gaps) > 2:
                continue
            if not shortest <= np.median(gaps) <= longest:
                continue
            bars = stretch[_dated_as_bars(stretch, period, has_open)]
            if len(bars) >= max(fewest, _NEARLY_ALL * len(stretch)):
                yield Bars(period, bars)


def _dated_as_bars(days: Days, period: str, has_open: bool) -> Mask:
    if period == "weekly":
        weekdays = _weekdays(days)
        usual = np.bincount(weekdays).argmax()
        if not has_open and usual not in (_SUNDAY, _MONDAY):
            return np.zeros(len(days), bool)
        return (weekdays - usual + 1) % 7 <= 2
    dates = (days - _EPOCH).astype("datetime64[D]")
    month = dates.astype("datetime64[M]")
    at_start = (dates - _LONG_WEEKEND).astype(month.dtype) < month
    at_end = (dates + _LONG_WEEKEND).astype(month.dtype) > month
    return at_start | at_end if has_open else at_start


def require_right_days(days: Days, calendar: Calendar) -> None:
    """Refuse a series if, over any fortnight, its dates fit the sessions only when moved a day.

    A missing day, a stray holiday or an extra session never does that.
    """
    if len(days) < 2:
        return
    span = np.arange(days[0] - 1, days[-1] + 2)
    has_row, is_open = np.isin(span, days)[1:-1], are_sessions(span, calendar)
    in_week = np.isin(_weekdays(span[1:-1]), list(calendar.week))
    misfits = has_row != is_open[1:-1]
    on_weekend = misfits & has_row & ~in_week
    width = min(_FORTNIGHT, len(has_row))

    def in_windows(flags: Mask) -> Days:
        return sliding_window_view(flags, width).sum(axis=1)

    # A weekend counts three: a row on it, twice, and the session beside it that has none.
    is_out = in_windows(misfits) + in_windows(on_weekend) >= (5 if width == _FORTNIGHT else 2)
    for word, moved in (("early", is_open[2:]), ("late", is_open[:-2])):
        if len(starts := np.flatnonzero(is_out & (in_windows(has_row != moved) == 0))):
            shut = np.flatnonzero(misfits & has_row)
            day = date.fromordinal(days[0] + shut[shut >= starts[0]].min(initial=shut[-1]))
            raise DataError(
                f"its dates are a day {word}: it has a row on {day:%A} {day}, when "
                f"{calendar.name} was shut, and the rows around it fit the sessions only when "
                "moved by a day. A change of time zone does this. Date each row by its own "
                "session, or give the symbol its right calendar (docs/reference/markets.md)."
            )


def are_sessions(days: Days, calendar: Calendar) -> Mask:
    def among(dates: frozenset[date]) -> Mask:
        return np.isin(days, [day.toordinal() for day in dates])

    in_week = np.isin(_weekdays(days), list(calendar.week))
    return np.where(in_week, ~among(calendar.holidays), among(calendar.special_sessions))


def _weekdays(days: Days) -> Days:
    return (days - 1) % 7  # day 1 of the era is a Monday
