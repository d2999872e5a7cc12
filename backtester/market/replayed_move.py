"""One past session's move, to be replayed on a book.

A rise in volatility is replayed in points, because the price's move is not scaled to today's
volatility. For each 1% of a fall since 1990, the VIX has risen 1.2 to 1.7 points in every fifth of
its range of levels, which is 11% of the lowest fifth and 3% of the highest.
"""

import math
from collections.abc import Mapping
from contextlib import suppress
from datetime import date
from typing import NamedTuple

import numpy as np

from backtester.market.day import MarketDay
from backtester.market.disputes import DisputedDataError
from backtester.market.past_moves import (
    CHAINS,
    INDEX_DAYS,
    TENORS,
    ListedHistory,
    StoredClose,
    at_tenors,
    index_ratios,
    price_move,
    stored_close,
    volatility_index_of,
)
from backtester.market.quotes import Series
from backtester.market.scenario import Scenario, TermRatios
from backtester.market.source import MarketSource

Closes = tuple[float, float]
"""A level in points, before and after."""

_TENORS = np.geomspace(TENORS[0], TENORS[-1], 25)


class ReplayedMove(NamedTuple):
    """`vol_source` is "chains", an index's name, or None if volatility's move is not stored."""

    scenario: Scenario
    vol_source: str | None


def replayed_move(source: MarketSource, day: date) -> ReplayedMove | None:
    """None if the price's move is not known.

    For one day the smiles can be fitted, so the chains give their fair variance strikes.
    """
    eve = source.calendar.previous_session(day)
    before, after = (stored_close(source, d, _fair_deviations(source, d)) for d in (eve, day))
    if math.isnan(gap := price_move(before, after)):
        return None
    index, is_index = volatility_index_of(source), source.underlying.volatility_index
    indices: dict[float, Closes] = {
        days: (before.indices[days], after.indices[days])
        for days in index_ratios(source, index, before, after)
    }
    vols, vol_source = _of_chains(source, before, after), CHAINS
    if not (vols or is_index):
        vols, vol_source = indices, str(index)
    futures: dict[float, Closes] = {
        (expiry - eve).days + INDEX_DAYS: (price, after.futures[expiry])
        for expiry, price in before.futures.items()
        if price > 0 and after.futures.get(expiry, 0) > 0
    }
    if futures and INDEX_DAYS in indices:
        futures[INDEX_DAYS] = indices[INDEX_DAYS]
    scenario = scenario_of(gap, vols, futures or (indices if is_index else vols))
    return ReplayedMove(scenario, vol_source if vols else None)


def scenario_of(
    gap: float, vols: Mapping[float, Closes], futures: Mapping[float, Closes]
) -> Scenario:
    """Over one session. Both are by days: a future's, to the far end of the 30 that it is on."""
    return Scenario(
        gap, sessions=1, vol_ratios=_term(vols), future_ratios=_term(futures, INDEX_DAYS)
    )


def _term(closes: Mapping[float, Closes], days_after_expiry: int = 0) -> TermRatios | None:
    if not closes:
        return None
    days = sorted(closes)
    tenors = np.union1d(_TENORS, [*days, INDEX_DAYS])
    ratios = at_tenors({each: after / before for each, (before, after) in closes.items()}, tenors)
    levels = np.interp(tenors, days, [closes[each][0] for each in days])
    years = (tenors - days_after_expiry) / 365
    return TermRatios(tuple(years.tolist()), tuple(ratios.tolist()), tuple(levels.tolist()))


def _of_chains(
    source: MarketSource, before: StoredClose, after: StoredClose
) -> dict[float, Closes]:
    """By maturity as a `Scenario` measures it, in returns."""
    year = source.underlying.annualisation
    point, closes = 100 * math.sqrt(year), {}
    for expiry in before.vols.keys() & after.vols.keys():
        days = source.calendar.expected_returns(before.day, expiry) * 365 / year
        closes[days] = point * before.vols[expiry], point * after.vols[expiry]
    return closes


def _fair_deviations(source: MarketSource, day: date) -> dict[Series, float]:
    listed = source.atm_deviations(day, day) if isinstance(source, ListedHistory) else {}
    close, deviations = MarketDay(source, day), {}
    for series in listed.get(day, ()):
        with suppress(DisputedDataError):
            if fitted := close.slice(series):
                deviations[series] = math.sqrt(fitted.smile.fair_variance)
    return deviations
