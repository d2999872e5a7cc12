"""Past sessions' joint moves in one underlying's price and implied volatility.

Volatility moves in proportion, not in points. From the VIX's lowest fifth of levels since 1990 to
its highest, the deviation of its daily change grows fourfold in points, and by under half in logs.

Each maturity has its own move: that of the same listed series' at-the-money volatility on both
days, or else that of the volatility indices. Beyond the maturities that are stored, the log of the
ratio goes as a power of maturity. Regressing the daily log changes of VIX9D, VIX3M and VIX6M on
the VIX's gives 1.50, 0.60 and 0.42, and so the powers below.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from datetime import date
from functools import partial
from itertools import pairwise
from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np

from backtester.market.disputes import Effect, Subject
from backtester.market.forward_moves import INDEX_DAYS, ratios_under_futures
from backtester.market.quotes import Fixing, Series
from backtester.market.scenario import Scenario, TermRatios
from backtester.market.source import MarketSource
from backtester.market.splits import adjusted
from backtester.quant.arrays import Array, Mask

TENORS = np.array([9.0, 30.0, 61.0, 93.0, 184.0, 365.0, 730.0])
"""The maturities of `vol_ratios`, in calendar days."""

FUTURE_TENORS = np.array([0.0, 9.0, 30.0, 61.0, 93.0, 184.0, 365.0])
"""The days to expiry of `future_ratios`."""

CHAINS = "chains"

SHORT_POWER, LONG_POWER = 0.34, 0.46
_INDEX_SUFFIXES = {9: "9D", INDEX_DAYS: "", 93: "3M", 184: "6M", 365: "1Y"}
_FEWEST_RETURNS = 4  # nearer to expiry, a series' volatility is mostly its few days' events
_SUSPECT_RATIO = 1.3  # beyond which an index's witnesses are asked

Deviations = Mapping[date, Mapping[Series, float]]


@runtime_checkable
class ListedHistory(Protocol):
    def atm_deviations(self, first: date, last: date) -> Deviations:
        """By day and series: the deviation of the log return to expiry, at the money."""


@dataclass(frozen=True)
class PastMoves:
    """A row for each of `days`, oldest first: the move to its close from the session before.

    NaN is a move that is not stored, or that rests on a disputed value. `gaps` are in per cent,
    with dividends added back and splits undone. The ratios are of after to before, with a column
    for each of `TENORS` or `FUTURE_TENORS`. `vol_sources` has "chains", an index's name, or None.
    """

    days: list[date]
    gaps: Array
    vol_ratios: Array
    future_ratios: Array
    vol_sources: list[str | None]

    @property
    def is_complete(self) -> Mask:
        return np.isfinite(self.gaps) & np.isfinite(self.vol_ratios[:, 0])

    def of_rows(self, rows: Sequence[int]) -> "PastMoves":
        chosen = list(rows)
        return PastMoves(
            [self.days[row] for row in chosen],
            self.gaps[chosen],
            self.vol_ratios[chosen],
            self.future_ratios[chosen],
            [self.vol_sources[row] for row in chosen],
        )

    def scenario(self, row: int, sessions: int = 0) -> Scenario | None:
        """None unless both the price's move and the volatility's are known."""
        if math.isnan(self.gaps[row]) or math.isnan(self.vol_ratios[row, 0]):
            return None
        return joint_move(self.gaps[row], self.vol_ratios[row], self.future_ratios[row], sessions)

    def scenarios(self, sessions: int = 0) -> dict[date, Scenario]:
        """Of the days that are complete."""
        found = ((day, self.scenario(row, sessions)) for row, day in enumerate(self.days))
        return {day: scenario for day, scenario in found if scenario}


def joint_move(gap: float, vol_ratios: Array, future_ratios: Array, sessions: int) -> Scenario:
    def by_years(tenors: Array, ratios: Array) -> TermRatios | None:
        if np.isnan(ratios).any():
            return None
        return TermRatios(tuple((tenors / 365).tolist()), tuple(ratios.tolist()))

    return Scenario(
        float(gap),
        sessions=sessions,
        vol_ratios=by_years(TENORS, vol_ratios),
        future_ratios=by_years(FUTURE_TENORS, future_ratios),
    )


def past_moves(source: MarketSource, last: date, sessions: int) -> PastMoves:
    """Of so many `sessions`, ending on or before `last`. Nothing after it is read."""
    days = [source.calendar.session_on_or_before(last)]
    for _ in range(sessions):
        days.append(source.calendar.previous_session(days[-1]))
    days.reverse()
    deviations = source.atm_deviations(days[0], last) if isinstance(source, ListedHistory) else {}
    closes = [stored_close(source, day, deviations.get(day, {})) for day in days]
    gaps = np.full(sessions, np.nan)
    vol_ratios = np.full((sessions, len(TENORS)), np.nan)
    future_ratios = np.full((sessions, len(FUTURE_TENORS)), np.nan)
    vol_sources: list[str | None] = [None] * sessions
    index = volatility_index_of(source)
    for row, (before, after) in enumerate(pairwise(closes)):
        gaps[row] = price_move(before, after)
        of_indices = index_ratios(source, index, before, after)
        of_chains = _ratios_by_days(before.day, before.vols, after.vols)
        if of_chains:
            vol_ratios[row], vol_sources[row] = at_tenors(of_chains), CHAINS
        elif of_indices and not source.underlying.volatility_index:
            vol_ratios[row], vol_sources[row] = at_tenors(of_indices), index
        if of_futures := _ratios_by_days(before.day, before.futures, after.futures):
            spot = {0: of_indices[INDEX_DAYS]} if INDEX_DAYS in of_indices else {}
            future_ratios[row] = at_future_tenors(spot | of_futures)
        elif source.underlying.volatility_index:
            future_ratios[row] = futures_following(of_indices) if of_indices else np.nan
        elif known := of_chains or of_indices:
            future_ratios[row] = futures_following(known)
    return PastMoves(days[1:], gaps, vol_ratios, future_ratios, vol_sources)


def volatility_index_of(source: MarketSource) -> str | None:
    """Itself, if it is one."""
    underlying = source.underlying
    if underlying.volatility_index:
        return underlying.symbol
    return underlying.reconstructed_from or underlying.moves_against


def at_tenors(ratios: Mapping[float, float] | Mapping[int, float], tenors: Array = TENORS) -> Array:
    """From volatilities' ratios at any maturities in days. Between them, logs are interpolated."""
    days, known = np.transpose(sorted(ratios.items()))
    logs = np.interp(np.log(tenors), np.log(days), np.log(known))
    nearest = np.clip(tenors, days[0], days[-1])
    return np.asarray(np.exp(logs * _response(tenors) / _response(nearest)))


def at_future_tenors(ratios: Mapping[int, float]) -> Array:
    """From volatility futures' ratios, by their days to expiry."""
    by_far_end = {days + INDEX_DAYS: ratio for days, ratio in ratios.items()}
    return at_tenors(by_far_end, FUTURE_TENORS + INDEX_DAYS)


def futures_following(vol_ratios: Mapping[int, float]) -> Array:
    """A volatility future moves as the forward volatility of the 30 days that it is on."""
    return ratios_under_futures(partial(at_tenors, vol_ratios), FUTURE_TENORS)


def _response(days: Array) -> Array:
    """How far the log of that maturity's volatility moves, for one of the 30-day index's."""
    return np.asarray((INDEX_DAYS / days) ** np.where(days < INDEX_DAYS, SHORT_POWER, LONG_POWER))


class StoredClose(NamedTuple):
    """`vols`, for one return, and `futures` are by expiry. `indices` are by their days."""

    day: date
    fixing: Fixing | None
    vols: Mapping[date, float]
    indices: Mapping[int, float]
    futures: Mapping[date, float]


def stored_close(
    source: MarketSource, day: date, deviations: Mapping[Series, float]
) -> StoredClose:
    by_expiry = defaultdict(list)
    for series, deviation in deviations.items():
        returns = source.calendar.expected_returns(day, series.expiry)
        if returns >= _FEWEST_RETURNS:
            by_expiry[series.expiry].append(deviation / math.sqrt(returns))
    vols = {expiry: math.fsum(each) / len(each) for expiry, each in by_expiry.items()}
    fixing, indices, futures = source.fixing(day), {}, {}
    if index := volatility_index_of(source):
        for days, suffix in _INDEX_SUFFIXES.items():
            if (level := source.series_value(day, index + suffix)) and level > 0:
                indices[days] = level
        # On its last day a future shows the morning's settlement, which is no close.
        futures = {e: price for e, price in source.futures(day, index).items() if e > day}
    return StoredClose(day, None if _is_disputed([fixing]) else fixing, vols, indices, futures)


def price_move(before: StoredClose, after: StoredClose) -> float:
    """In per cent, or NaN."""
    if not (before.fixing and after.fixing):
        return math.nan
    level, dividend, _ = adjusted(after.fixing, 1.0)
    return 100 * ((level + dividend) / before.fixing.level - 1)


def _is_disputed(fixings: Iterable[Fixing | None]) -> bool:
    return any(
        dispute.effect is Effect.stops and dispute.subject is not Subject.settlement_value
        for fixing in filter(None, fixings)
        for dispute in fixing.disputes
    )


def index_ratios(
    source: MarketSource, index: str | None, before: StoredClose, after: StoredClose
) -> dict[int, float]:
    ratios = {}
    for days in before.indices.keys() & after.indices.keys():
        ratio, name = after.indices[days] / before.indices[days], f"{index}{_INDEX_SUFFIXES[days]}"
        is_suspect = max(ratio, 1 / ratio) > _SUSPECT_RATIO
        closes = (source.share_close(close.day, name) for close in (before, after))
        if not (is_suspect and _is_disputed(closes)):
            ratios[days] = ratio
    return ratios


def _ratios_by_days(
    day: date, before: Mapping[date, float], after: Mapping[date, float]
) -> dict[int, float]:
    return {
        (expiry - day).days: after[expiry] / level
        for expiry, level in before.items()
        if level > 0 and after.get(expiry, 0) > 0
    }
