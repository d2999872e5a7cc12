"""Revaluing a run's book under shocks."""

from datetime import date

from backtester.api.opening import Place, opened
from backtester.reports.stress_table import StressTable, stress_run
from backtester.risk.stress import ladder


def stress(
    db: Place, run: str, day: date | None, gaps: list[float], vols: list[float], skews: list[float]
) -> StressTable:
    shocks = ladder(gaps, vols, skews)
    with opened(db) as database:
        return stress_run(database, run, day, shocks)
