"""One day's chain, checked: bad rows are set aside by reason, and a junk day is named as such."""

import hashlib
from collections import Counter
from dataclasses import dataclass
from datetime import date
from itertools import pairwise

import numpy as np

from backtester.ingest.layout import Layout
from backtester.ingest.noise import without_noise
from backtester.ingest.rows import Mask
from backtester.ingest.spool import Records
from backtester.market.calendar import Calendar
from backtester.market.quotes import Series
from backtester.market.underlyings import Underlying
from backtester.quant.arrays import Array
from backtester.store.market_writer import Slice

OPTION = np.dtype(
    [("key", "i8"), ("root", "i4"), ("expiry", "i4"), ("is_put", "?")]
    + [(name, "f8") for name in ("minutes", "strike", "bid", "ask", "underlying_price")]
    + [(name, "f8") for name in ("volume", "open_interest", "multiplier")],
    align=True,
)
# Columns of `Slice.quotes`: the strike, and then each side's bid, ask, open interest and volume.
CALL, PUT = [1, 2, 5, 7], [3, 4, 6, 8]

# Good days have a usable quote on over nine rows in ten, and junk days on under one.
_LEAST_USABLE_SHARE = 1 / 3
_LEAST_BID_SHARE = 0.05
_MOST_DISORDER = 0.75
_ENOUGH_TO_JUDGE = 20
_NEAR_DAYS = 45
_LOT_TOLERANCE = 0.03


@dataclass(frozen=True)
class ChainDay:
    """`junk` is the reason to quarantine it, in which case it has no slices."""

    underlying: Underlying
    calendar: Calendar
    day: date
    minutes_after_close: float
    spot: float | None
    slices: dict[Series, Slice]
    junk: str | None = None


def clean_day(
    options: Records,
    underlying: Underlying,
    calendar: Calendar,
    day: date,
    minutes: float,
    roots: list[str],
    indicative: bool,
    layout: Layout,
    set_aside: Counter[str],
) -> ChainDay:
    usable = np.ones(len(options), bool)
    faults: Counter[str] = Counter()

    def reject(rows: Mask, reason: str, counts: Counter[str]) -> None:
        if count := int(np.count_nonzero(rows & usable)):
            counts[reason] += count
            usable[rows] = False

    expiry, strike, bid, ask = (options[f].copy() for f in ("expiry", "strike", "bid", "ask"))
    # On its last day, a settlement price is the underlying's or zero, and not the option's.
    over = np.array([indicative or underlying.settles_in_morning(root) for root in roots])
    reject(expiry < day.toordinal() + over[options["root"]], "expired", set_aside)
    if indicative:
        reject(options["volume"] == 0, "stale", set_aside)
    live = int(np.count_nonzero(usable))
    reject((strike <= 0) | (bid < 0) | (ask < 0), "negative", faults)
    reject(bid > ask, "crossed", faults)
    reject(~((bid > 0) | (ask > 0)), "no quote", faults)
    if layout.blank_bid_is_zero:
        bid[np.isnan(bid)] = 0

    series = options["root"].astype(np.int64) << 32 | expiry
    is_put = options["is_put"].copy()
    rows = np.flatnonzero(usable)
    lateness = np.abs(options["minutes"] - minutes)
    order = (lateness, is_put, strike, series) if lateness.any() else (is_put, strike, series)
    rows = rows[np.lexsort([column[rows] for column in order])]
    rows = _once_each(rows, (series, strike, is_put), (bid, ask), lateness, set_aside, faults)
    set_aside.update(faults)

    spot = _spot(options["underlying_price"][lateness <= 1], layout.noisy)
    junk = _junk(faults, live, series[rows], is_put[rows], bid[rows], ask[rows])
    if junk or not len(rows):
        set_aside.update(Counter(quarantined=len(rows)) + Counter())
        return ChainDay(underlying, calendar, day, minutes, spot, {}, junk)

    series, strike, is_put = series[rows], strike[rows], is_put[rows]
    new_series = np.append(True, series[1:] != series[:-1])
    new_strike = new_series | np.append(True, strike[1:] != strike[:-1])
    line = np.cumsum(new_strike) - 1
    quotes = np.full((line[-1] + 1, 9), np.nan)
    quotes[:, 0] = strike[new_strike]
    interest, volume = (options[field][rows] for field in ("open_interest", "volume"))
    for call, put, values in zip(CALL, PUT, (bid[rows], ask[rows], interest, volume), strict=True):
        # A NaN and a zero can each be written in more than one way, and digests compare bytes.
        cells = line * quotes.shape[1] + np.where(is_put, put, call)
        quotes.ravel()[cells] = np.where(values >= 0, values + 0.0, np.nan)

    lots, slices = options["multiplier"][rows], {}
    has_lots = bool((lots > 0).any())
    for start, end in pairwise([*np.flatnonzero(new_series).tolist(), len(rows)]):
        own = quotes[line[start] : line[end - 1] + 1]
        lot = _lot(lots[start:end], interest[start:end], layout) if has_lots else None
        if layout.interest_in_units:
            own[:, [CALL[2], PUT[2]]] /= lot or np.nan
        root, ordinal = divmod(int(series[start]), 1 << 32)
        name = Series(roots[root], date.fromordinal(ordinal))
        puts = int(np.count_nonzero(is_put[start:end]))
        slices[name] = make_slice(own, lot, indicative, minutes, (end - start - puts, puts))
    return ChainDay(underlying, calendar, day, minutes, spot, slices)


def make_slice(
    quotes: Array,
    multiplier: float | None,
    indicative: bool,
    minutes: float,
    sides: tuple[int, int] | None = None,
) -> Slice:
    """`sides` are the numbers of calls and of puts, if they are already known."""
    digest = hashlib.sha256(quotes.tobytes() + f"{multiplier} {indicative}".encode())
    calls, puts = sides or (int(quoted(quotes, side).sum()) for side in (CALL, PUT))
    return Slice(quotes, digest.hexdigest()[:24], multiplier, indicative, minutes, calls, puts)


def quoted(quotes: Array, side: list[int]) -> Mask:
    return np.fmax(quotes[:, side[0]], quotes[:, side[1]]) > 0


def parity_level(quotes: Array, days_left: int) -> float | None:
    """Roughly where the underlying stands, by put-call parity; None if this slice cannot say."""
    gaps = (quotes[:, CALL[0]] + quotes[:, CALL[1]] - quotes[:, PUT[0]] - quotes[:, PUT[1]]) / 2
    levels = (quotes[:, 0] + gaps)[~np.isnan(gaps)]
    if days_left > _NEAR_DAYS or len(levels) < 3:
        return None
    level = _median(levels)
    return level if level > 0 else None


def _median(values: Array) -> float:
    """Always one of the values."""
    return float(np.sort(values)[(len(values) - 1) // 2])


def _once_each(
    rows: Records,
    keys: tuple[Records, ...],
    prices: tuple[Array, Array],
    lateness: Array,
    set_aside: Counter[str],
    faults: Counter[str],
) -> Records:
    """One row for each option, or none if its rows disagree, since nothing says which is right."""

    def repeats(*columns: Records) -> Mask:
        same = np.arange(len(rows)) > 0
        for column in columns:
            values = column[rows]
            same[1:] &= values[1:] == values[:-1]
        return same

    again = repeats(*keys)
    if not again.any():
        return rows
    earliest = lateness[rows][~again][np.cumsum(~again) - 1]
    later = lateness[rows] > earliest
    rows, again = rows[~later], again[~later]
    option = np.cumsum(~again)
    disputed = np.isin(option, option[again & ~repeats(*map(np.nan_to_num, prices))])
    counts = {"not at the close": later, "duplicate": again & ~disputed}
    set_aside.update({reason: int(some.sum()) for reason, some in counts.items() if some.any()})
    if disputed.any():
        faults["conflicting duplicate"] += int(disputed.sum())
    return rows[~again & ~disputed]


def _spot(levels: Array, noisy: bool) -> float | None:
    levels = levels[levels > 0]
    return float(without_noise(np.array([_median(levels)]), noisy)[0]) if len(levels) else None


def _lot(lots: Array, interest: Array, layout: Layout) -> float | None:
    lots = lots[lots > 0]
    if not len(lots):
        return None
    lot = _median(lots)
    if not layout.interest_in_units or lot.is_integer():
        return lot
    # The lot is an estimate from turnover, but every position is a whole number of lots.
    common = float(np.gcd.reduce(interest[interest > 0].astype(np.int64)))
    return common if abs(common / lot - 1) < _LOT_TOLERANCE else float(max(round(lot), 1))


def _junk(
    faults: Counter[str], live: int, series: Records, is_put: Mask, bid: Array, ask: Array
) -> str | None:
    if live - faults.total() < _LEAST_USABLE_SHARE * live:
        causes = ", ".join(f"{count:,} {reason}" for reason, count in faults.most_common())
        return f"only {live - faults.total():,} of {live:,} quotes are usable ({causes})"
    if len(bid) < _ENOUGH_TO_JUDGE:
        return None
    if (bids := np.count_nonzero(bid > 0)) < _LEAST_BID_SHARE * len(bid):
        return f"only {bids:,} of {len(bid):,} quotes have a bid"
    if (asks := np.count_nonzero(ask > 0)) < _LEAST_USABLE_SHARE * len(ask):
        return f"only {asks:,} of {len(ask):,} quotes have an ask"
    wrong = moves = 0
    for side, sign in ((~is_put, 1), (is_put, -1)):
        steps = sign * np.diff((bid + ask)[side])[np.diff(series[side]) == 0]
        wrong += int(np.count_nonzero(steps > 0))
        moves += int(np.count_nonzero(np.abs(steps) > 0))
    if moves >= _ENOUGH_TO_JUDGE and wrong > _MOST_DISORDER * moves:
        return "calls rise and puts fall with the strike: they seem to be swapped"
    return None
