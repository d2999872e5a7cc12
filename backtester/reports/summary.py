"""What `run` shows of a programme that is more than one strategy's contracts and their hedges."""

import math
from typing import NamedTuple

from backtester.reports.page import Table
from backtester.reports.protection import protection_of
from backtester.reports.protection_section import (
    DEFINITIONS,
    protection_cautions,
    protection_tables,
)
from backtester.reports.result_tables import (
    cause_table,
    detailed_trades,
    holdings,
    opening_balance_remarks,
    strategy_tables,
    trade_tables,
)
from backtester.reports.run_result import CONTRACT, SYNTHETIC, RunResult
from backtester.reports.tracking_table import tracking_table
from backtester.store.database import Database
from backtester.store.ledger.ledger_views import QueryResult

_MORE_COLUMNS = (
    "strategy",
    "currency",
    "lots",
    "premium",
    "payoff",
    "synthetic",
    "opening_balance",
)


class BookSummary(NamedTuple):
    holdings: str
    tables: list[Table]
    remarks: list[str]


def book_summary(db: Database, name: str, trades: QueryResult) -> tuple[BookSummary, QueryResult]:
    """Also gives the table of `trades` with more columns, and without what has no meaning."""
    result = RunResult(db, name)
    detailed = detailed_trades(result)
    tables = [*trade_tables(result, detailed), *strategy_tables(result), cause_table(result)]
    remarks = opening_balance_remarks(result)
    if SYNTHETIC in result.kinds:
        tables.append(tracking_table(result))
    if protection := protection_of(result):
        tables += protection_tables(protection)
        remarks.append(" ".join([DEFINITIONS, *protection_cautions(result)]))
    columns = [*trades.columns, *_MORE_COLUMNS]
    shown = (t if t["kind"] == CONTRACT else t | {"hedge_pnl": math.nan} for t in detailed)
    rows = [tuple(trade[column] for column in columns) for trade in shown]
    return BookSummary(holdings(result), tables, remarks), QueryResult(columns, rows)
