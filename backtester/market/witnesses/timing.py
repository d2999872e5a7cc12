"""A file of closes held against many days' chains, for errors too small to see on any one."""

import math
from collections.abc import Sequence
from statistics import median
from typing import NamedTuple

import numpy as np

from backtester.quant.arrays import Array

DAYS_COMPARED = 60
FEWEST_DAYS = 10
_LARGEST_GAP = 3.0  # in days' moves: one wrong close must not decide for the rest
_LEAST_SLOPE, _LEAST_SIGNIFICANCE = 0.3, 4.5
_LEAST_OFFSET, _STEADY = 0.002, 5.0


class SessionLevels(NamedTuple):
    """One session. `level` is the chain's spot, or its parity level if it prints none."""

    close: float
    level: float
    is_spot: bool
    daily_move: float
    sessions_from_close: float
    follows_last: bool


def objection(days: Sequence[SessionLevels]) -> str | None:
    """A clause on why these closes are not the chains' own.

    A close taken later than the chain holds part of the chain's next move, so the gap between
    the two foretells that move. One taken earlier lacks part of the last. The slope of the gaps
    on the moves is the share of a session between them.
    """
    if len(days) < FEWEST_DAYS:
        return None
    closes, levels, is_spot, moves, apart, follows = (np.array(x) for x in zip(*days, strict=True))
    gaps = np.log(closes / levels)
    offset = median(gaps.tolist())
    scatter = median(np.abs(gaps - offset).tolist())
    if is_spot.all() and abs(offset) > max(_LEAST_OFFSET, _STEADY * scatter):
        side = "above" if offset > 0 else "below"
        return (
            f"stand a steady {abs(math.expm1(offset)):.2%} {side} the chains' own spots, as "
            "adjusted closes or another symbol's would"
        )
    gaps = np.clip((gaps - offset) / moves, -_LARGEST_GAP, _LARGEST_GAP)
    returns = np.clip(np.diff(np.log(levels)) / moves[1:], -_LARGEST_GAP, _LARGEST_GAP)
    joined = follows[1:]
    for word, own in (("later", gaps[:-1]), ("earlier", -gaps[1:])):
        slope, significance = _regression(own[joined], returns[joined])
        if slope > _LEAST_SLOPE + median(apart.tolist()) and significance > _LEAST_SIGNIFICANCE:
            return (
                f"were taken about {slope:.1f} of a session {word} than the chains, to judge by "
                f"{len(days)} days: they are of another time of day, or one of the two is misdated"
            )
    return None


def _regression(gaps: Array, returns: Array) -> tuple[float, float]:
    """The slope through the origin, and its t statistic."""
    spread = float(returns @ returns)
    if len(returns) < FEWEST_DAYS - 1 or not spread:
        return 0.0, 0.0
    slope = float(gaps @ returns) / spread
    residuals = gaps - slope * returns
    error = math.sqrt(float(residuals @ residuals) / (len(returns) - 1) / spread)
    return slope, slope / max(error, 1e-9)
