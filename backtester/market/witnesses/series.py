"""One series as a whole, held against the expiries beside it, its own last day, and the fixing."""

from datetime import date
from typing import NamedTuple

import numpy as np

from backtester.market.disputes import Dispute, Effect, Subject
from backtester.market.quotes import Series
from backtester.market.witnesses import levels
from backtester.market.witnesses.evidence import Datum, SeriesEvidence
from backtester.market.witnesses.fixings import FixingHistory
from backtester.market.witnesses.levels import Objection
from backtester.quant.arrays import Array, Mask, Numbers

_FALLING_DEVIATION, _CALENDAR_REACH = 1.3, 4
_BASIS_CHANGE = 1.5  # days' moves, at the nearest expiry
_DRIFT_A_YEAR = 0.03  # in what a far forward expects of rates and dividends, from day to day
_LOWEST_RATE, _HIGHEST_RATE, _DISCOUNT_ROOM = -0.1, 0.6, 0.02


class SeriesDays(NamedTuple):
    """Many series on many days, by day and then expiry. Days are numbered; NaN is no fixing."""

    day: Array
    series: Array
    days_left: Array
    fixing: Array
    forward: Array
    deviation: Array
    least_discount: Array
    most_discount: Array


def may_be_set_aside(rows: SeriesDays) -> Mask:
    """The few that `against_series` need be asked about. It errs towards asking."""
    suspects = np.asarray(
        _lends_absurdly(rows.least_discount, rows.most_discount, rows.days_left / 365)
    )
    for apart in range(1, _CALENDAR_REACH + 1):
        near, far = slice(-apart), slice(apart, None)
        falls = rows.deviation[near] > _FALLING_DEVIATION * rows.deviation[far]
        falls &= rows.day[near] == rows.day[far]
        suspects[near] |= falls
        suspects[far] |= falls
    _, firsts, day = np.unique(rows.day, return_index=True, return_inverse=True)
    least_move = np.minimum.reduceat(rows.deviation / np.sqrt(rows.days_left), firsts)[day]
    basis = np.log(rows.forward / rows.fixing)
    for kept in (np.ones(len(basis), bool), rows.fixing > 0):
        in_time = np.flatnonzero(kept)[np.lexsort((rows.day[kept], rows.series[kept]))]
        before, after = in_time[:-1], in_time[1:]
        same = rows.series[before] == rows.series[after]
        suspects[after] |= same & (rows.forward[before] == rows.forward[after])
        change = np.abs(basis[after] - basis[before])
        for one in (before, after):
            suspects[one] |= same & (change > 0.9 * _BASIS_CHANGE * least_move[one])
    return suspects


def against_series(
    history: FixingHistory, day: date, series: Series, judges_level: bool
) -> list[Dispute]:
    """`judges_level` says that the day's fixing is undisputed, and so can be a witness."""
    one = history.stored.series(day, series)
    if one is None:
        return []
    grounds = _repeats(history, day, one) or _is_scaled(one)
    if not grounds and history.is_price:
        grounds = _breaks_the_calendar(history, day, one)
        grounds = grounds or (_strays(history, day, one) if judges_level else None)
    if not grounds:
        return []
    forward = one.testimony.forward
    claim = f"{series} has a forward of {forward:.6g}"
    objection = Objection(Effect.set_aside, 0.0, grounds)
    return history.dispute(day, Subject.series, Datum(forward, one.load), objection, claim)


def is_repeat(history: FixingHistory, day: date, one: SeriesEvidence) -> bool:
    """Of bids and asks. A last price may well stand for days."""
    earlier = history.stored.series(history.stored.calendar.previous_session(day), one.series)
    return bool(earlier and earlier.testimony == one.testimony and one.testimony.least_discount > 0)


def _repeats(history: FixingHistory, day: date, one: SeriesEvidence) -> str | None:
    return "its quotes are those of the session before" if is_repeat(history, day, one) else None


def _lends_absurdly(least: Numbers, most: Numbers, years: Numbers) -> Mask:
    is_cheap = most < np.exp(-_HIGHEST_RATE * years) - _DISCOUNT_ROOM
    return np.asarray(is_cheap | (least > np.exp(-_LOWEST_RATE * years) + _DISCOUNT_ROOM))


def _is_scaled(one: SeriesEvidence) -> str | None:
    least, most = one.testimony.least_discount, one.testimony.most_discount
    # Most boxes cost within the room of what they pay, which no rate can make absurd.
    may_be_absurd = most < 1 - _DISCOUNT_ROOM or least > 1 + _DISCOUNT_ROOM
    if may_be_absurd and _lends_absurdly(least, most, one.years):
        return f"a box costs {(least + most) / 2:.0%} of what it pays, as if the prices were scaled"
    return None


def _breaks_the_calendar(history: FixingHistory, day: date, one: SeriesEvidence) -> str | None:
    """Total variance cannot fall with time to expiry."""
    beside = history.stored.series_beside(day, one.series)
    against = []
    for other in beside:
        near, far = (one, other) if one.years <= other.years else (other, one)
        if near.testimony.deviation > _FALLING_DEVIATION * far.testimony.deviation:
            against.append(other)
    if not against or 2 * len(against) < len(beside):
        return None
    own, theirs = (100 * each.testimony.deviation for each in (one, against[0]))
    return (
        f"it expects a move of {own:.1f}% to expiry, and {against[0].series} one of {theirs:.1f}%: "
        "the later must expect more"
    )


def _strays(history: FixingHistory, day: date, one: SeriesEvidence) -> str | None:
    today = history.basis(day)
    if today is None or abs(today.of(one)) < _BASIS_CHANGE * today.chain.daily_move / 2:
        return None
    other = history.reference_basis(day)
    then = other and history.stored.series(other.chain.day, one.series)
    if not (other and then):
        return None
    change = levels.basis_change(today, one, other, then) - _DRIFT_A_YEAR * one.years
    thresholds = levels.Thresholds(_BASIS_CHANGE, _BASIS_CHANGE).widened(levels.apart(today, other))
    if change <= thresholds.dispute * levels.daily_move(today, other):
        return None
    return (
        f"the fixing is {today.level:.10g}, and on {other.chain.day} the two were "
        f"{then.testimony.forward:.6g} and {other.level:.10g}"
    )
