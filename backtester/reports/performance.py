"""A run's result and risk in figures. docs/reference/reports.md defines each."""

import math
from datetime import date
from typing import Any, NamedTuple

import numpy as np

from backtester.quant.arrays import Array
from backtester.quant.daily_risk import daily_deviation, drawdowns
from backtester.reports.history import History
from backtester.reports.protection import Protection
from backtester.reports.run_result import CONTRACT, LISTED, SYNTHETIC
from backtester.store.ledger.ledger_totals import turnover

SHORTFALL_TAIL = 0.025


class Performance(NamedTuple):
    """Money is in `currency`, and a loss is negative. None is a figure that has no meaning."""

    run: str
    currency: str
    first_day: date
    last_day: date | None
    sessions: int
    trades: int
    total: float
    total_points: float | None
    contract: float | None
    hedge: float | None
    costs: float
    interest: float
    jump: float | None
    worst_day: float | None
    drawdown: float
    volatility: float | None
    sharpe_ratio: float | None
    expected_shortfall: float | None
    hedge_effectiveness: float | None
    option_lots: float
    option_premium: float
    underlying_value: float
    listed: float | None = None
    synthetic: float | None = None
    fx_effect: float | None = None
    opening_balance: float | None = None
    jump_and_sampling: float | None = None


def performance(history: History, beside_reconstructed: bool = False) -> Performance:
    run, daily, kinds = history.run, history.daily, history.kinds or {CONTRACT}
    net = daily["total"].to_numpy()
    deviation, year = daily_deviation(net), math.sqrt(history.days_a_year)
    totals = {name: round(math.fsum(daily[name]), 6) for name in daily.columns}
    has_points = kinds == {CONTRACT} and len(history.strategies) == 1 and not history.resized
    sums_jumps = (history.is_reconstructed or beside_reconstructed) and kinds != {LISTED}
    return Performance(
        run=run.name,
        currency=run.currency,
        first_day=run.first_day,
        last_day=run.last_day,
        sessions=len(net),
        trades=len(history.trades),
        total=totals["total"],
        total_points=math.fsum(history.trades["total_points"]) if has_points else None,
        contract=totals["contract"] if CONTRACT in kinds else None,
        hedge=totals["hedge"] if CONTRACT in kinds else None,
        costs=totals["costs"],
        interest=totals["interest"],
        jump=None if kinds == {LISTED} else history.causes.get("jump", 0.0),
        worst_day=float(net.min()) if net.size else None,
        drawdown=float(drawdowns(net).min(initial=0.0)),
        volatility=deviation and deviation * year,
        sharpe_ratio=float(net.mean()) / deviation * year if deviation else None,
        expected_shortfall=expected_shortfall(net),
        hedge_effectiveness=_hedge_effectiveness(history) if kinds == {CONTRACT} else None,
        **turnover(history.db, run)._asdict(),
        listed=totals["listed"] if LISTED in kinds else None,
        synthetic=totals["synthetic"] if SYNTHETIC in kinds else None,
        fx_effect=totals["fx_effect"] if history.is_foreign else None,
        opening_balance=history.opening_balance,
        jump_and_sampling=history.jump_and_sampling if sums_jumps else None,
    )


def named_figures(of: Performance, protection: Protection | None) -> dict[str, Any]:
    """Those that every run has, then those that this one has besides."""
    figures = {
        name: value
        for name, value in of._asdict().items()
        if value is not None or name not in Performance._field_defaults
    }
    return figures | (protection.figures._asdict() if protection else {})


def _hedge_effectiveness(history: History) -> float | None:
    daily = history.daily
    hedged = daily_deviation((daily["total"] - daily["fx_effect"]).to_numpy())
    naked = daily_deviation(daily["contract"].to_numpy())
    return 1 - (hedged / naked) ** 2 if hedged is not None and naked else None


def expected_shortfall(pnl: Array, tail: float = SHORTFALL_TAIL) -> float | None:
    """The mean of the worst `tail` of days. The day that straddles its edge counts in part."""
    if not pnl.size:
        return None
    weights = np.clip(tail * len(pnl) - np.arange(len(pnl)), 0, 1)
    return float(np.sort(pnl) @ weights / weights.sum())
