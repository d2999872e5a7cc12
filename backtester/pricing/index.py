"""Constant-maturity volatility indices, in calendar time, and the volatility that followed."""

import math
from collections.abc import Callable, Iterator
from datetime import date, timedelta
from typing import NamedTuple

from backtester import progress
from backtester.errors import DataError, ProgrammeError, unknown
from backtester.instruments.observation import Observation
from backtester.market.day import MarketDay
from backtester.market.disputes import DisputedDataError, in_brief
from backtester.market.quotes import Series
from backtester.market.source import MarketSource, chain_span
from backtester.models.alternatives.variance_swaps import cboe_variance
from backtester.quant import vix
from backtester.quant.smile import Smile
from backtester.quant.volatility_swap import SyntheticVolatilitySwap

MINUTES_A_YEAR = 525_600
_LONGEST_TENOR = 3650
_WEEK = 7 / 365
_THURSDAY, _FRIDAY = 3, 4
_TRIES = 3  # expiries tried on each side of the tenor, should the nearest be unusable


class IndexRow(NamedTuple):
    """Volatility points on a year of 365 days. None is explained in `warning`, except that
    `realised` is simply absent until the tenor's last fixing is stored."""

    date: date
    vix: float | None
    variance_swap: float | None
    volatility_swap: float | None
    atm: float | None
    realised: float | None
    warning: str


@progress.stage("Working out the index")
def index(
    source: MarketSource,
    tenor_days: int = 30,
    first: date | None = None,
    last: date | None = None,
    root: str | None = None,
) -> list[IndexRow]:
    """One row for each session from `first` to `last` that has a chain, of `root` if given."""
    check_tenor(tenor_days)
    symbol, span = source.underlying.symbol, chain_span(source)
    root = root and source.underlying.current_root(root.strip().upper())
    rows, roots = [], set[str]()
    days = source.calendar.sessions(max(first or span[0], span[0]), min(last or span[1], span[1]))
    for day in progress.each(days):
        market = MarketDay(source, day)
        roots |= {series.root for series in market.listed}
        if chain := [series for series in market.listed if series.root == (root or series.root)]:
            rows.append(_row(market, chain, tenor_days))
    if root and roots and not rows:
        raise DataError(unknown("root", root, roots))
    if not rows:
        raise DataError(
            f"There is no {symbol} chain from {first or span[0]} to {last or span[1]}. "
            f"Its chains run from {span[0]} to {span[1]}."
        )
    return rows


def check_tenor(days: int) -> None:
    if not 1 <= days <= _LONGEST_TENOR:
        raise ProgrammeError(f"The tenor is from 1 to {_LONGEST_TENOR} calendar days, not {days}.")


def _row(market: MarketDay, chain: list[Series], days: int) -> IndexRow:
    """A disputed value empties the cells that rest on it, and no others."""
    warnings: list[str] = []
    implied: list[float | None] = [None] * 4
    realised = None
    later = MarketDay(market.source, market.day + timedelta(days=days))
    try:
        implied = _implied(market, chain, days / 365, warnings)
    except DisputedDataError as error:
        warnings.append(_disputed(error))
    try:
        realised = _realised(later, market.day)
    except DisputedDataError as error:
        warnings.append(_disputed(error))
    warnings += in_brief(market.doubts | later.doubts)
    cboe, variance, volatility, atm = implied
    warning = "; ".join(dict.fromkeys(warnings))
    return IndexRow(market.day, cboe, variance, volatility, atm, realised, warning)


def _disputed(error: DisputedDataError) -> str:
    return f"the {error.dispute.subject} of {error.dispute.day} is disputed: see `backtester data`"


def _implied(
    market: MarketDay, chain: list[Series], tenor: float, warnings: list[str]
) -> list[float | None]:
    expiries = _eligible(market, chain, tenor)

    def cboe(series: Series) -> float:
        found, years = market.slice(series), expiries[series]
        return cboe_variance(found.quotes if found else None, math.exp(-market.rate(years) * years))

    def on_smile(measure: Callable[[Smile], float]) -> Callable[[Series], float]:
        def variance(series: Series) -> float:
            if (found := market.slice(series)) is None:
                raise DataError("too few options have a bid")
            return measure(found.smile)

        return variance

    values = [
        _at_tenor(expiries, variance, tenor, warnings)
        for variance in (
            cboe,
            on_smile(lambda smile: smile.fair_variance),
            on_smile(lambda smile: smile.expect(SyntheticVolatilitySwap(smile.forward)) ** 2),
            on_smile(lambda smile: smile.at_the_money_variance),
        )
    ]
    if market.rates is None:
        warnings.append("no interest rates are stored, so zero is assumed")
    return values


def _eligible(market: MarketDay, chain: list[Series], tenor: float) -> dict[Series, float]:
    """Years to each expiry, in order. As at Cboe, a morning series displaces that day's afternoon
    one, and Fridays alone count if one lies within a week on each side of the tenor."""
    calendar, in_morning = market.calendar, market.underlying.settles_in_morning
    now = calendar.close_time(market.day).timestamp()
    by_day = {s.expiry: s for s in sorted(chain, key=lambda s: (s.expiry, in_morning(s.root)))}
    years = {}
    for day, series in by_day.items():
        settles = calendar.open_time(day) if in_morning(series.root) else calendar.close_time(day)
        years[series] = max((settles.timestamp() - now) // 60, 1) / MINUTES_A_YEAR

    def ends_week(day: date) -> bool:
        is_eve = day.weekday() == _THURSDAY and not calendar.is_session(day + timedelta(days=1))
        return day.weekday() == _FRIDAY or is_eve

    fridays = {series: left for series, left in years.items() if ends_week(series.expiry)}
    gaps = [left - tenor for left in fridays.values() if abs(left - tenor) < _WEEK + 0.5 / 365]
    return fridays if gaps and min(gaps) <= 0 < max(gaps) else years


def _at_tenor(
    expiries: dict[Series, float],
    variance: Callable[[Series], float],
    tenor: float,
    warnings: list[str],
) -> float | None:
    def usable(candidates: list[Series]) -> Iterator[tuple[Series, vix.Term]]:
        for series in candidates[:_TRIES]:
            try:
                yield series, vix.Term(expiries[series], variance(series))
            except DisputedDataError:
                raise
            except DataError as error:
                warnings.append(f"{series} is passed over: {error}")

    near = next(usable([s for s, years in reversed(expiries.items()) if years <= tenor]), None)
    far = next(usable([s for s, years in expiries.items() if years > tenor]), None)
    if near and far:
        return vix.constant_maturity(near[1], far[1], tenor)
    if only := near or far:
        if abs(only[1].years - tenor) > 0.5 / 365:
            warnings.append(f"no expiries straddle the tenor: this is {only[0]} alone")
        return vix.constant_maturity(only[1], only[1], tenor)
    return None


def _realised(market: MarketDay, first: date) -> float | None:
    """From `first` to the market's day. None unless every session has a fixing."""
    sessions = market.calendar.sessions(first, market.day)
    fixings = [fixing for session in sessions if (fixing := market.fixing_on(session))]
    if len(fixings) < max(len(sessions), 2):
        return None
    observation = Observation(
        first, market.day, len(sessions) - 1, adjust_for_dividends=market.underlying.american
    )
    return 100 * math.sqrt(observation.sum_of_squares(fixings) * 365 / (market.day - first).days)
