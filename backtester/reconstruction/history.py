"""The free series behind a reconstruction, each looked at no later than the day in hand."""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Mapping
from datetime import date, timedelta
from statistics import median
from typing import NamedTuple

import numpy as np

from backtester.errors import DataError
from backtester.market.calendar import Calendar
from backtester.quant.arrays import Array
from backtester.reconstruction.shape import Shape

CloseHistory = Callable[[str], Mapping[date, float]]
"""A symbol's stored closes, in order of date."""

_CBOE = "https://cdn.cboe.com/api/global/us_indices/daily_prices/{}_History.csv"
_CBOE_SERIES = "SPX", "VIX", "VIX9D", "VIX3M", "VIX6M", "SKEW", "VXN", "RVX", "VXD"
_VOLATILITIES, _SKEWS, _YIELDS = (2.0, 300.0), (50.0, 300.0), (-0.01, 0.15)
_QUARTER, _WEEK, _YEAR = timedelta(days=90), timedelta(days=6), timedelta(days=365)


class Conditions(NamedTuple):
    """What a day's surface is made from, in the indices' own points.

    `level` is the volatility index's, and `usual_level` its geometric mean over the past quarter.
    `skew` is the skew index's mean over the past week. `by_tenor` has the other volatility indices
    that are stored for the day.
    """

    level: float
    usual_level: float
    skew: float | None
    by_tenor: dict[int, float]


class Past(NamedTuple):
    """Some days with a chain, oldest first. `days` are ordinals, and `levels` the index's."""

    days: Array
    closes: Array
    levels: Array

    def between(self, first: date, last: date) -> "Past":
        start, end = self.days.searchsorted((first.toordinal(), last.toordinal() + 1.0)).tolist()
        return Past(self.days[start:end], self.closes[start:end], self.levels[start:end])


class _Series:
    """Its values on sessions. A value outside `limits` is refused once it is looked at."""

    def __init__(
        self, name: str, values: Mapping[date, float], limits: tuple[float, float] | None = None
    ) -> None:
        self._name, self._limits = name, limits
        self._days, self._values = list(values), list(values.values())

    def between(self, first: date, last: date) -> list[float]:
        start = bisect_left(self._days, first)
        values = self._values[start : bisect_right(self._days, last)]
        if values and self._limits:
            low, high = self._limits
            for value in (min(values), max(values)):
                if not low <= value <= high:
                    day = self._days[start + values.index(value)]
                    raise DataError(
                        f"{self._name} is {value:g} on {day}, but must be in points, from {low:g} "
                        f"to {high:g}. Load the right value with `backtester ingest`."
                    )
        return values


class History:
    """`days` are the sessions with both a close and the volatility index."""

    def __init__(self, shape: Shape, calendar: Calendar, closes_of: CloseHistory) -> None:
        def on_sessions(name: str | None) -> dict[date, float]:
            stored = closes_of(name) if name else {}
            return {day: value for day, value in stored.items() if calendar.is_session(day)}

        closes, index = on_sessions(shape.underlying), on_sessions(shape.index)
        for name, values in ((shape.underlying, closes), (shape.index, index)):
            if not values:
                raise no_closes(shape, name)
        self.days = [day for day in index if day in closes]
        if not self.days:
            raise DataError(
                f"No session has the closes of both {shape.underlying} ({min(closes)} to "
                f"{max(closes)}) and {shape.index} ({min(index)} to {max(index)}), so no chain "
                "can be reconstructed. Load more of either with `backtester ingest`."
            )
        self._shape = shape
        rows = ((day.toordinal(), closes[day], index[day]) for day in self.days)
        self.past = Past(*np.array([*rows]).T.copy())
        self._index = _Series(shape.index, index, _VOLATILITIES)
        self._skew = _Series(str(shape.skew_index), on_sessions(shape.skew_index), _SKEWS)
        self._by_tenor = {
            tenor.days: _Series(tenor.index, on_sessions(tenor.index), _VOLATILITIES)
            for tenor in shape.tenors
            if tenor.index
        }
        total_return = on_sessions(shape.total_return).items()
        self._reinvested = _Series(
            "", {day: value / closes[day] for day, value in total_return if day in closes}
        )

    def has(self, day: date) -> bool:
        place = bisect_left(self.days, day)
        return place < len(self.days) and self.days[place] == day

    def conditions(self, day: date) -> Conditions:
        """Of one of `days`."""
        quarter, skews = (
            self._index.between(day - _QUARTER, day),
            self._skew.between(day - _WEEK, day),
        )
        return Conditions(
            quarter[-1],
            math.exp(math.fsum(map(math.log, quarter)) / len(quarter)),
            math.fsum(skews) / len(skews) if skews else None,
            {
                days: value
                for days, series in self._by_tenor.items()
                for value in series.between(day, day)
            },
        )

    def dividend_yield(self, day: date) -> float | None:
        """What the total return gained on the price over the past year, if both are stored.

        Each end is a week's median, which neither a hole nor one wrong close can move.
        """
        then, now = (self._reinvested.between(end - _WEEK, end) for end in (day - _YEAR, day))
        if not (then and now):
            return None
        growth = median(now) / median(then)
        if not _YIELDS[0] < growth - 1 < _YIELDS[1]:
            raise DataError(
                f"{self._shape.total_return} gained {growth - 1:.1%} on {self._shape.underlying} "
                f"in the year to {day}, which is no dividend yield. Load the right values, or set "
                "`dividend_yield` under [market.reconstruction]."
            )
        return math.log(growth)


def no_closes(shape: Shape, name: str) -> DataError:
    if name in _CBOE_SERIES:
        mend = f"Download {_CBOE.format(name)}, and load it with `backtester ingest`."
    else:
        mend = f"Get its history from its publisher, and `backtester ingest FILE --symbol {name}`."
    return DataError(
        f"Chains are reconstructed from the closes of {shape.underlying} and {shape.index}, and "
        f"none of {name} is stored. {mend}"
    )
