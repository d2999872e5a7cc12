"""A fixing held against that day's chain, and a settlement value against the fixings around it.

Gaps are measured in days' moves: the standard deviation of one session's log return.
"""

import itertools
import math
from collections.abc import Iterable, Sequence
from statistics import median, median_low
from typing import NamedTuple

from backtester.market.disputes import Effect
from backtester.market.witnesses.evidence import ChainEvidence, SeriesEvidence


class Objection(NamedTuple):
    """`grounds` continues a sentence that has given the value."""

    effect: Effect
    size: float
    grounds: str


class Thresholds(NamedTuple):
    doubt: float
    dispute: float

    def objection(self, size: float, grounds: str) -> Objection | None:
        if size <= self.doubt:
            return None
        return Objection(Effect.stops if size > self.dispute else Effect.doubt, size, grounds)

    def widened(self, sessions_apart: float) -> "Thresholds":
        """For two prices taken that far apart, between which the market will have moved."""
        drift = _DRIFT_DEVIATIONS * math.sqrt(sessions_apart)
        return Thresholds(math.hypot(self.doubt, drift / 2), math.hypot(self.dispute, drift))


_DRIFT_DEVIATIONS = 4.0
_RARE = 0.003
_EXACT_SPOT = Thresholds(0.15, 0.5)  # in chains whose spot has been the official close
_SPOT = Thresholds(0.4, 1.25)
_BASIS_CHANGE = Thresholds(0.6, 1.5)
_PARITY = Thresholds(2.5, 2.5)  # a lesser gap is a steady basis, or shows as a change
_LONE_PARITY = Thresholds(0.75, 2.0)  # with no other session to show the basis
SPIKE = Thresholds(1.75, 4.25)
# Ratios. VIX9D has stood at 1.6 times both its neighbours, and 3.1 times one; the VIX at less.
_VOLATILITY_SPIKE, _LONE_VOLATILITY_SPIKE = 1.8, 3.5
_VOLATILITY_MOVE = 0.07  # a volatility index's, in a usual day
_INDEX_MOVE = 0.01  # likewise, of the index beneath it
# A volatility index moves against its index by a multiple, in logs, that is usually 4 to 10.
_LEAST_LEVERAGE, _MOST_LEVERAGE = 2.0, 20.0
_SETTLEMENT, _LONE_SETTLEMENT = Thresholds(1.3, 2.0), Thresholds(3.0, 6.0)
_LOWEST_CARRY, _USUAL_CARRY, _HIGHEST_CARRY = -0.04, 0.02, 0.10
_UNKNOWN_DIVIDEND = 0.03  # of a share's price, that its forward may lack
_DEAREST_BORROW = 0.2  # likewise, where the share is hard to borrow
_SHARE_OF_OWN_MOVE = 1 / 3  # on a wild day, prices a few minutes apart differ widely
_LARGEST_OWN_MOVE = 0.2


class Basis(NamedTuple):
    """A session's chain beside its fixing."""

    chain: ChainEvidence
    level: float

    def of(self, one: SeriesEvidence) -> float:
        """The log of the forward over the fixing, less a usual carry."""
        return math.log(one.testimony.forward / self.level) - _USUAL_CARRY * one.years

    def parity_level(self) -> float:
        return self.level * math.exp(median(map(self.of, self.chain.nearest)))


def is_plainly_right(today: Basis, spot: float | None) -> bool:
    """As on most days, on which no other session need be read.

    A basis this narrow has either narrowed or changed by too little for a doubt.
    """
    daily_move = today.chain.daily_move
    if spot and abs(math.log(spot / today.level)) > _EXACT_SPOT.doubt * daily_move:
        return False
    return all(
        abs(today.of(one)) < _BASIS_CHANGE.doubt * daily_move / 2 for one in today.chain.nearest
    )


def daily_move(today: Basis, other: Basis | None) -> float:
    if other is None:
        return today.chain.daily_move
    own_move = abs(math.log(today.parity_level() / other.parity_level()))
    return max(today.chain.daily_move, _SHARE_OF_OWN_MOVE * min(own_move, _LARGEST_OWN_MOVE))


def apart(today: Basis, other: Basis) -> float:
    return max(today.chain.sessions_from_close, other.chain.sessions_from_close)


def against_chain(
    today: Basis,
    spot: float | None,
    before: Basis | None,
    spot_is_exact: bool,
    dividends: float | None,
) -> Objection | None:
    """The fixing, the chain's `spot` and parity vote, and the fixing must not be alone.

    `before` is the last session that had both, or else the next. `dividends` are those stored up
    to the nearest expiries, and None for an index.
    """
    move, lateness = daily_move(today, before), today.chain.sessions_from_close
    level = today.parity_level()
    parity = f"put-call parity gives about {level:.6g}"
    thresholds = (_PARITY if before or spot else _LONE_PARITY).widened(lateness)
    by_parity = thresholds.objection(_parity_gap(today, dividends) / move, parity)
    may_be_borrow = dividends is not None and 1 - _DEAREST_BORROW < level / today.level < 1
    if by_parity and may_be_borrow and (before or spot):
        by_parity = by_parity._replace(effect=Effect.doubt)
    if spot is None:
        by_change = None
        if before:
            thresholds = _BASIS_CHANGE.widened(apart(today, before))
            by_change = thresholds.objection(_basis_change(today, before) / move, parity)
        return _graver(by_parity, by_change)
    size = abs(math.log(spot / today.level)) / move
    grounds = f"the chain's own spot is {spot:.10g}, and {parity}"
    by_spot = (_EXACT_SPOT if spot_is_exact else _SPOT.widened(lateness)).objection(size, grounds)
    is_spot_alone = _misfit(today._replace(level=spot), before) > _misfit(today, before)
    if by_spot is None or is_spot_alone:
        return by_parity
    return by_spot._replace(effect=Effect.stops) if by_parity else by_spot


def _graver(*objections: Objection | None) -> Objection | None:
    return max(filter(None, objections), key=lambda one: one.effect is Effect.stops, default=None)


def against_repeat(
    level: float, earlier: Iterable[float], daily_move: float, grounds: str
) -> Objection | None:
    """For a level equal to another, as it may be by chance if recent prices have few digits."""
    prices = itertools.chain([level], earlier)
    decimals = (len(f"{price:.6f}".rstrip("0").partition(".")[2]) for price in prices)
    if all(10.0**-places > _RARE * daily_move * level for places in decimals):
        return None
    return Objection(Effect.doubt, 0.0, f"{grounds}, to the last digit")


def against_spot(level: float, spot: float, daily_move: float) -> Objection | None:
    """For a chain whose forwards say nothing of the spot, or that shows none."""
    size = abs(math.log(spot / level)) / daily_move
    return _SPOT.objection(size, f"the chain's own spot is {spot:.10g}")


def agreed_move(growth: float, other: float) -> float:
    """The smaller of two accounts of one day's log return, or none if their signs differ."""
    returns = math.log(growth), math.log(other)
    return min(map(abs, returns)) if returns[0] * returns[1] > 0 else 0.0


def against_neighbours(
    before: float, run: Sequence[float], after: float, daily_move: float
) -> Objection | None:
    """With no chain, a run of wrong closes shows as a great move that a later session undoes."""
    into, out_of = math.log(run[0] / before), math.log(run[-1] / after)
    steps = min(abs(into), abs(out_of)) if into * out_of > 0 else 0.0
    if not SPIKE.objection(steps / daily_move, ""):  # as on nearly every day
        return None
    size = min(steps, *(_outside(level, (before, after)) for level in run)) / daily_move
    which = "it" if len(run) == 1 else f"those {len(run)} days"
    grounds = f"the fixings on either side of {which} are {before:.10g} and {after:.10g}"
    return SPIKE.objection(size, grounds)


def against_volatilities(level: float, around: Sequence[float]) -> Objection | None:
    """A volatility index may double in a day, but it does not halve again on the next."""
    ratio = math.exp(_outside(level, around))
    if ratio <= (_VOLATILITY_SPIKE if around[1:] else _LONE_VOLATILITY_SPIKE):
        return None
    grounds = f"the closes beside it are {' and '.join(f'{other:.10g}' for other in around)}"
    return Objection(Effect.stops, math.log(ratio) / _VOLATILITY_MOVE, grounds)


def is_borne_out(move: float, opposite_move: float, is_price: bool) -> bool:
    """Whether an index's log move shows in its volatility index, or the reverse."""
    least = abs(move) * (_LEAST_LEVERAGE if is_price else 1 / _MOST_LEVERAGE)
    return move * opposite_move < 0 and abs(opposite_move) >= least


def is_quiet(opposite_move: float, is_price: bool) -> bool:
    """Whether the opposite series moved, as a stale one would not, but less than on a usual day."""
    return 0 < abs(opposite_move) < (_VOLATILITY_MOVE if is_price else _INDEX_MOVE)


def against_fixings(
    settlement: float, around: Sequence[float], daily_move: float
) -> Objection | None:
    """A morning's quotation falls between two closes, and lies between them or near one."""
    if not (size := _outside(settlement, around) / daily_move):
        return None
    if len(around) == 1:
        return _LONE_SETTLEMENT.objection(size, f"the nearest fixing is {around[0]:.10g}")
    before, after = around
    grounds = f"the fixings on either side are {before:.10g} and {after:.10g}"
    return _SETTLEMENT.objection(size, grounds)


def _outside(level: float, others: Sequence[float]) -> float:
    return max(math.log(min(others) / level), math.log(level / max(others)), 0.0)


def _parity_gap(basis: Basis, dividends: float | None) -> float:
    """How far the forwards lie beyond what any carry, and their own spreads, would explain."""
    paid = 0.0 if dividends is None else _UNKNOWN_DIVIDEND + dividends / basis.level
    gaps = []
    for one in basis.chain.nearest:
        growth = math.log(one.testimony.forward / basis.level)
        beyond = max(growth - _HIGHEST_CARRY * one.years, _LOWEST_CARRY * one.years - paid - growth)
        gaps.append(beyond - one.testimony.forward_error / one.testimony.forward)
    return max(median_low(gaps), 0.0)


def basis_change(today: Basis, one: SeriesEvidence, other: Basis, then: SeriesEvidence) -> float:
    """How much further from the fixing a series' forward stands than it did on another day.

    Carry, dividends to come and the cost of borrowing all cancel. A basis that has narrowed
    is nothing against today's prices.
    """
    now, was = today.of(one), other.of(then)
    error = max(one.testimony.forward_error, then.testimony.forward_error) / today.level
    return max(abs(now - was) - error, 0.0) if abs(now) > abs(was) else 0.0


def _basis_change(today: Basis, before: Basis) -> float:
    """Of two series that disagree, the one that suits the fixing is believed."""
    changes = [basis_change(today, one, before, then) for one, then in _same_series(today, before)]
    return median_low(changes) if changes else 0.0


def dividend_shown(today: Basis, before: Basis) -> float | None:
    """As a share of the price: on its ex-date the forwards cease to lack it."""
    rises = [today.of(one) - before.of(then) for one, then in _same_series(today, before)]
    return min(rises, key=abs) if rises else None


def _misfit(today: Basis, before: Basis | None) -> float:
    """The smaller of the basis and its change: either may show that a level suits the chain."""
    misfit = abs(median(map(today.of, today.chain.nearest)))
    if before and (pairs := _same_series(today, before)):
        return min(misfit, abs(median(today.of(now) - before.of(was) for now, was in pairs)))
    return misfit


def _same_series(today: Basis, before: Basis) -> list[tuple[SeriesEvidence, SeriesEvidence]]:
    earlier = {one.series: one for one in before.chain.series}
    return [(one, earlier[one.series]) for one in today.chain.nearest if one.series in earlier]
