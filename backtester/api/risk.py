"""The greeks and the value at risk of stored runs. Nothing is written."""

from collections.abc import Sequence
from datetime import date

from backtester.reports.held_book import held_book
from backtester.reports.risk_table import RiskTable, risk_table
from backtester.store.database import Database


def greeks(
    db: Database,
    runs: str | Sequence[str],
    day: date | None = None,
    by: str = "strategy",
    currency: str | None = None,
) -> RiskTable:
    """By strategy, underlying, expiry or trade. By default, at the latest close that the runs
    share, in the first one's currency."""
    return risk_table(held_book(db, runs, day, currency), by)
