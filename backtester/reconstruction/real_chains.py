"""What stored chains show: their smiles at a few tenors, and how they are listed and quoted."""

import math
from calendar import monthrange
from collections import Counter
from collections.abc import Iterator, Sequence
from datetime import date
from statistics import median, median_low
from typing import NamedTuple

import numpy as np

from backtester import progress
from backtester.market.day import MarketDay
from backtester.market.slices import Slice
from backtester.market.source import MarketSource, chain_span
from backtester.reconstruction.history import History
from backtester.reconstruction.listing import unit_half_spread
from backtester.reconstruction.shape import LAST_WEEK, WEEKDAYS, Era

TENORS = 9, 30, 93, 184, 365
ASSUMED_HALF_SPREAD = 0.25

_MOST_DAYS = 250
_FEWEST_DAYS_LEFT = 5
_REACH = 1.25  # an expiry speaks for tenors within this ratio of its own
_DAYTIME_SHARE = 0.75  # of a session's variance, which a morning settlement does not see
_STRIKE_RANGE = [7.0, 3.0]


class RealSlice(NamedTuple):
    """`sessions` are those left, and `days` the calendar days."""

    days: int
    sessions: float
    listed: Slice


class RealDay(NamedTuple):
    """`level` is the index's. `slices` lie on either side of each of `TENORS`, shortest first."""

    day: date
    level: float
    expiries: list[date]
    slices: list[RealSlice]

    def nearest(self, days: int) -> RealSlice:
        return min(self.slices, key=lambda one: abs(math.log(one.days / days)))

    def volatility(self, days: int) -> float | None:
        """The variance swap's, in points, if that tenor is among the expiries or near one."""
        tenors = [one.days for one in self.slices]
        if not tenors[0] / _REACH <= days <= tenors[-1] * _REACH:
            return None
        days = min(max(days, tenors[0]), tenors[-1])
        variances = [one.listed.smile.fair_variance for one in self.slices]
        return 100 * math.sqrt(np.interp(days, tenors, variances) * 365 / days)


@progress.stage("Fitting the real chains")
def real_days(source: MarketSource, history: History, first: date, last: date) -> list[RealDay]:
    """Those with a stored chain and the volatility index. Of a long history, an even sample."""
    span = chain_span(source)
    first, last = max(first, span[0]), min(last, span[1])
    days = [day for day in history.days if first <= day <= last and source.listed(day)]
    found = []
    for day in progress.each(days[:: math.ceil(len(days) / _MOST_DAYS) or 1]):
        market = MarketDay(source, day)
        if slices := sorted(_around_tenors(market), key=lambda one: one.days):
            expiries = sorted({series.expiry for series in market.listed})
            found.append(RealDay(day, history.conditions(day).level, expiries, slices))
    return found


def _around_tenors(market: MarketDay) -> Iterator[RealSlice]:
    in_morning = market.underlying.settles_in_morning
    by_days = {  # an afternoon series displaces a morning one
        (series.expiry - market.day).days: series
        for series in sorted(market.listed, key=lambda series: not in_morning(series.root))
    }
    usable = sorted(days for days in by_days if days >= _FEWEST_DAYS_LEFT)
    chosen = {max((days for days in usable if days <= tenor), default=0) for tenor in TENORS}
    chosen |= {min((days for days in usable if days >= tenor), default=0) for tenor in TENORS}
    for days in chosen - {0}:
        series = by_days[days]
        if (listed := market.slice(series)) and listed.tradable.any(axis=1).all():
            unseen = _DAYTIME_SHARE if in_morning(series.root) else 0.0
            yield RealSlice(days, market.returns_left(series.expiry) - unseen, listed)


def expiry_rule(days: Sequence[RealDay]) -> tuple[str, int]:
    """The weekday, and its week of the month, on which the most series expire.

    Each counts for the days on which it is listed, so monthly series outweigh weekly ones.
    """
    votes: Counter[tuple[str, int]] = Counter()
    for expiry in (expiry for real in days for expiry in real.expiries):
        weekday, week = WEEKDAYS[expiry.weekday()], (expiry.day + 6) // 7
        if week <= 4:
            votes[weekday, week] += 1
        if expiry.day + 7 > monthrange(expiry.year, expiry.month)[1]:
            votes[weekday, LAST_WEEK] += 1
    return votes.most_common(1)[0][0]


def has_spreads(days: Sequence[RealDay]) -> bool:
    return any(not quotes.indicative for real in days if (quotes := real.slices[0].listed.quotes))


def measured_era(days: Sequence[RealDay]) -> Era:
    """From the options of about a month. Without `has_spreads`, the spread is assumed."""
    steps, ticks, spreads, gaps = [], [], [], []
    for real in days:
        listed = real.nearest(30).listed
        nearest = np.sort(listed.strikes[np.abs(listed.strikes - listed.forward).argsort()[:5]])
        steps.append(np.diff(nearest).min())
        bid, ask = listed.bid[listed.tradable], listed.ask[listed.tradable]
        ticks.append(np.diff(np.unique([0, *bid.round(8), *ask.round(8)])).min())
        unit = unit_half_spread((bid + ask) / 2, listed.forward, real.level)
        spreads.append((ask - bid).sum() / 2 / unit.sum())
        gaps.append(sum((expiry - real.day).days <= 28 for expiry in real.expiries))
    count = median(gaps)
    return Era(
        expiries="daily" if count > 15 else "weekly" if count > 2 else "monthly",
        strike_step=_to_figures(median_low(steps)),
        strike_range=_STRIKE_RANGE,
        tick=_to_figures(sorted(ticks)[len(ticks) // 10]),
        half_spread=_to_figures(median(spreads)) if has_spreads(days) else ASSUMED_HALF_SPREAD,
    )


def _to_figures(value: float) -> float:
    return float(f"{value:.3g}")
