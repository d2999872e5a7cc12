"""What the listed strikes and lot sizes say of a great move: a split restates them all."""

import math
from collections.abc import Mapping
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from backtester.market.quotes import Series
from backtester.market.witnesses.evidence import ListedStrikes
from backtester.quant.arrays import Array

_RATIOS = sorted(
    {Fraction(new, old) for new in range(1, 13) for old in range(1, 6)}
    | {Fraction(new) for new in (15, 16, 20, 25, 30, 35, 40, 50, 60, 75, 80, 100)}
    | {Fraction(old + 1, old) for old in (6, 7, 8, 9, 10, 20)}
)
_SPLITS = sorted({float(r) for ratio in _RATIOS for r in (ratio, 1 / ratio) if r != 1})
_ROUNDING = 0.0051  # exchanges round a restated strike to the cent, or to 5 paise
_RELATIVE_ROUNDING = 1e-4
_MOST, _FEW = 0.5, 0.1
_FEWEST_STRIKES = 4


class StrikeAdjustment(NamedTuple):
    """`ratio` is new shares per old: 1 if the strikes stand, and None if they changed otherwise."""

    ratio: float | None
    grounds: str


def restatement(
    before: Mapping[Series, ListedStrikes],
    after: Mapping[Series, ListedStrikes],
    fall: float,
    room: float,
    stored: float,
) -> StrikeAdjustment | None:
    """The split, within `room` in logs of the price's `fall` as a ratio, that best fits.

    The `stored` ratio is tried too. None if the two chains have too little in common to say.
    """
    pairs = [(before[series], after[series]) for series in before.keys() & after.keys()]
    count = sum(min(len(old.strikes), len(new.strikes)) for old, new in pairs)
    if count < _FEWEST_STRIKES:
        return None

    def share_kept(ratio: float) -> float:
        return sum(_matches(old.strikes / ratio, new.strikes) for old, new in pairs) / count

    lots = [(old.lot, new.lot) for old, new in pairs if old.lot and new.lot and old.lot != new.lot]
    if lots and abs(math.log(lots[0][1] / lots[0][0] / fall)) < min(room, abs(math.log(fall)) / 2):
        old_lot, new_lot = lots[0]
        if share_kept(1.0) < _MOST:
            return StrikeAdjustment(
                new_lot / old_lot, f"the lot went from {old_lot:g} to {new_lot:g}"
            )
    standing = share_kept(1.0)
    near = {ratio: share_kept(ratio) for ratio in _SPLITS if abs(math.log(ratio / fall)) < room}
    if stored != 1:
        near[stored] = share_kept(stored)
    best = max(near, key=near.__getitem__, default=None)
    if best and near[best] > max(standing, _MOST):
        return StrikeAdjustment(
            best, f"{min(near[best], 1):.0%} of the strikes were divided by {best:g}"
        )
    if standing > _FEW:
        return StrikeAdjustment(1.0, "the strikes are as they were")
    return StrikeAdjustment(None, "hardly any of the strikes listed before is still listed")


def _matches(strikes: Array, listed: Array) -> int:
    """How many of those listed are among the strikes, which ascend."""
    above = strikes.searchsorted(listed)
    nearest = np.abs(listed - strikes.take([above - 1, above], mode="clip")).min(axis=0)
    room = np.minimum(_ROUNDING + _RELATIVE_ROUNDING * listed, 10 * _RELATIVE_ROUNDING * listed)
    return int(np.count_nonzero(nearest <= room))
