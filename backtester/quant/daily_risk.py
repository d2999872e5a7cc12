"""The risk of a series of daily P&L, as both a report and a sweep measure it."""

import numpy as np

from backtester.quant.arrays import Array

FEWEST_DAYS = 3


def drawdowns(pnl: Array) -> Array:
    """Cumulative P&L less its highest so far, which is at least the zero that it began from."""
    cumulative = np.cumsum(pnl)
    return cumulative - np.maximum.accumulate(np.maximum(cumulative, 0.0))


def daily_deviation(pnl: Array) -> float | None:
    return float(pnl.std(ddof=1)) if len(pnl) >= FEWEST_DAYS else None
