"""How each maturity's volatility has moved with the price, for the delta that allows for it."""

from typing import NamedTuple

import numpy as np

from backtester.market.past_moves import PastMoves, joint_move
from backtester.market.scenario import Scenario
from backtester.quant.arrays import Array

SESSIONS = 250
LEAST_SESSIONS = 20


class VolBetas(NamedTuple):
    """The change in the log of each maturity's volatility, and of each volatility future, that
    comes with a rise of 1%. They give the minimum-variance delta of Hull and White (2017)."""

    vols: Array
    futures: Array

    @classmethod
    def of(cls, moves: PastMoves) -> "VolBetas | None":
        """By least squares through the origin. None if too few days have both moves."""
        known = moves.is_complete
        gaps = moves.gaps[known]
        if np.count_nonzero(gaps) < LEAST_SESSIONS:
            return None
        ratios = moves.vol_ratios, moves.future_ratios
        return cls(*(gaps @ np.log(each[known]) / (gaps @ gaps) for each in ratios))

    def after(self, rise: float) -> Scenario:
        """What volatility does on a `rise` in per cent, with the price itself left still."""
        return joint_move(0.0, 1 + rise * self.vols, 1 + rise * self.futures, sessions=0)
