"""Value at risk and expected shortfall from past days' moves, and the test of their exceptions."""

import math
from collections.abc import Mapping, Sequence
from datetime import date
from typing import NamedTuple

import numpy as np

from backtester.market.past_moves import PastMoves
from backtester.market.source import MarketSource
from backtester.quant.arrays import Array


class Tail(NamedTuple):
    """Losses over one session, as positive money."""

    value_at_risk: float
    expected_shortfall: float

    @classmethod
    def of(cls, pnl: Array, confidence: float) -> "Tail":
        """With n results and a tail of p, the value at risk is the (n + 1) p-th worst, which a
        fresh day from the same law passes with probability p. The shortfall is the mean of the
        n p worst."""
        share = 1 - confidence / 100
        counted = np.clip(share * len(pnl) - np.arange(len(pnl)), 0, 1)
        worst = np.quantile(pnl, share, method="weibull")
        return cls(0.0 - float(worst), 0.0 - float(np.average(np.sort(pnl), weights=counted)))


class History:
    """Several underlyings' past moves, by symbol, on the days that are complete for them all.

    A volatility index needs only its own move and its futures', which are its options' main risk.
    """

    def __init__(self, moves: Mapping[str, PastMoves], sources: Mapping[str, MarketSource]) -> None:
        self._moves = moves
        self._days = {symbol: np.array(each.days, "M8[D]") for symbol, each in moves.items()}
        self._is_usable = {symbol: each.is_complete for symbol, each in moves.items()}
        for symbol, each in moves.items():
            if sources[symbol].underlying.volatility_index:
                self._is_usable[symbol] = np.isfinite(each.gaps + each.future_ratios[:, 0])

    def up_to(self, day: date, sessions: int, symbols: Sequence[str]) -> dict[str, PastMoves]:
        """Among each one's last `sessions`, up to and including the `day`."""
        rows = {}
        for symbol in symbols:
            end = int(self._days[symbol].searchsorted(np.datetime64(day), "right"))
            window = np.arange(max(end - sessions, 0), end)
            rows[symbol] = window[self._is_usable[symbol][window]]
        for symbol in symbols:
            for other in symbols:
                shared = np.isin(self._days[symbol][rows[symbol]], self._days[other][rows[other]])
                rows[symbol] = rows[symbol][shared]
        return {symbol: self._moves[symbol].of_rows(rows[symbol].tolist()) for symbol in symbols}


def kupiec_p_value(exceptions: int, days: int, confidence: float) -> float:
    """How likely a count at least this far from the expected one is, if the level is right.

    This is the proportion-of-failures test of Kupiec (1995): twice the log of the likelihood
    ratio, against chi-squared with one degree of freedom.
    """

    def log_likelihood(rate: float) -> float:
        outcomes = (exceptions, rate), (days - exceptions, 1 - rate)
        return sum(count * math.log(probability) for count, probability in outcomes if count)

    ratio = 2 * (log_likelihood(exceptions / days) - log_likelihood(1 - confidence / 100))
    return math.erfc(math.sqrt(max(ratio, 0.0) / 2))
