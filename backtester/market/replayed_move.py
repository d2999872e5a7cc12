"""One past session's move, to be replayed on a book.

A rise in volatility is replayed in points, because the price's move is not scaled to today's
volatility. For each 1% of a fall since 1990, the VIX has risen 1.2 to 1.7 points in every fifth of
its range of levels, which is 11% of the lowest fifth and 3% of the highest.
"""

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from datetime import date
from functools import partial
from typing import NamedTuple

import numpy as np

from backtester.market.day import MarketDay
from backtester.market.disputes import DisputedDataError
from backtester.market.forward_moves import INDEX_DAYS, vols_under_futures
from backtester.market.past_moves import (
    CHAINS,
    LONG_POWER,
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
from backtester.quant.arrays import Array

Closes = tuple[float, float]
"""A level in points, before and after."""

_TENORS = np.geomspace(TENORS[0], TENORS[-1], 25)
_DAYS = np.arange(1.0, 5 * 365 + 1)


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
    scenario = scenario_of(gap, indices if is_index else vols)
    if is_index:
        scenario = replace(scenario, vol_ratios=each_alone(vols))
    if futures:
        scenario = replace(scenario, future_ratios=each_alone(futures, INDEX_DAYS))
    return ReplayedMove(scenario, vol_source if vols else None)


def scenario_of(gap: float, vols: Mapping[float, Closes]) -> Scenario:
    """Over one session, from volatilities by their days. Futures follow the forward volatility."""
    if not vols:
        return Scenario(gap, sessions=1)
    days, totals = _total_variances(vols)

    def vols_at(tenors: Array, close: int) -> Array:
        return np.asarray(np.sqrt(np.interp(tenors, days, totals[close]) / tenors))

    tenors, expiries = np.union1d(_DAYS, days[1:]), np.insert(_DAYS[:-INDEX_DAYS], 0, 0.0)
    of_futures = (vols_under_futures(partial(vols_at, close=n), expiries) for n in (0, 1))
    return Scenario(
        gap,
        sessions=1,
        vol_ratios=_ratios(tenors, vols_at(tenors, 0), vols_at(tenors, 1)),
        future_ratios=_ratios(expiries, *of_futures),
    )


def _total_variances(vols: Mapping[float, Closes]) -> tuple[Array, Array]:
    """Maturities in days from 0, and two rows that rise with them: before and after.

    A maturity with no more variance than an earlier one is passed over. Beyond the last, the log
    of the forward volatility's ratio dies away by the power that the indices show. It starts no
    further from zero than it was over the later half of the known maturities.
    """
    days, totals = [0.0], [np.zeros(2)]
    for each in sorted(vols):
        if ((total := np.square(vols[each]) * each) > totals[-1]).all():
            days.append(each)
            totals.append(total)
    if (first := days[1]) > TENORS[0]:
        before, after = vols[first]
        [ratio] = at_tenors({first: after / before}, TENORS[:1])
        if ((total := np.square([before, before * ratio]) * TENORS[0]) < totals[1]).all():
            days.insert(1, TENORS[0])
            totals.insert(1, total)
    last, known = days[-1], np.transpose(totals)
    later_half = [row[-1] - np.interp(last / 2, days, row) for row in known]
    whole = (1 - LONG_POWER) * math.log(known[1, -1] / known[0, -1])
    start = min(whole, math.log(later_half[1] / later_half[0]), key=abs)
    beyond = _DAYS[last < _DAYS]
    steps = np.diff(beyond, prepend=last) * known[0, -1] / last
    added = np.cumsum([steps, steps * np.exp(start * (last / beyond) ** LONG_POWER)], axis=1)
    return np.append(days, beyond), np.hstack([known, known[:, -1:] + added])


def _ratios(days: Array, before: Array, after: Array) -> TermRatios:
    return TermRatios(*(tuple(row.tolist()) for row in (days / 365, after / before, before)))


def each_alone(closes: Mapping[float, Closes], days_after_expiry: int = 0) -> TermRatios | None:
    """For volatility futures and their options, which are each on a period of their own."""
    if not closes:
        return None
    days = sorted(closes)
    tenors = np.union1d(_TENORS, [*days, INDEX_DAYS])
    ratios = at_tenors({each: after / before for each, (before, after) in closes.items()}, tenors)
    levels = np.interp(tenors, days, [closes[each][0] for each in days])
    return _ratios(tenors - days_after_expiry, levels, levels * ratios)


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
