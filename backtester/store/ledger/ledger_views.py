"""Reading the ledger's views."""

import math
import re
import shlex
from datetime import date
from typing import Any, NamedTuple

from sqlalchemy import text

from backtester.errors import StoreError, unknown
from backtester.ledger.notices import Notices, Occurrence, of_run
from backtester.store.database import Database
from backtester.store.ledger.run_ledger import StoredRun, require_run

# Each view, with the columns that put its rows in order.
VIEWS = {
    "trades": "start, trade",
    "realised_variance": "date, trade",
    "marks": "date, trade",
    "pnl": "date, trade",
    "attribution": "date, trade, cause",
    "positions": "date, trade, kind, expiry, strike, instrument",
    "fills": "date, trade, kind, expiry, strike, instrument",
    "crossings": "date, trade, kind, expiry, strike, instrument",
    "journal": "entry, account",
    "notices": "date, code, message, trade",
    "capital": "date",
    "book": "date, strategy",
    "tracking": "date, trade",
    "drivers": "date, trade, driver",
    "runs": "run",
}

_BATCH_VIEWS = {
    "attempts": "attempt DESC",
    "restatements": "number DESC",
    "desk_fills": "date DESC, instrument, quantity, price",
}

_VIEWS_OF_NO_RUN = (
    "quotes", "ledger_standing", "simulations", "simulated_trades", "simulated_causes",
    "simulated_notices", "sweep_variants", "sweep_days",
)  # fmt: skip

# The view would search a day's rows for each open trade's expiry, so that is looked up by its key.
_SUMMARY = """
    SELECT t.trade, t.contract, t.side,
        CASE WHEN t.status <> 'open' THEN t.expiry ELSE (
            SELECT d.expiry FROM ledger_standing b JOIN ledger_trade_days d
                ON d.run_id = b.run_id AND d.booking = b.booking
            WHERE b.run = :run AND b.date = p.last_day AND d.trade = t.trade) END AS expiry,
        t.status, t.strike, t.realised_vol,
        p.contract AS contract_pnl, p.hedge AS hedge_pnl, p.costs, p.interest, p.total,
        CASE WHEN r.trade IS NULL THEN p.total / t.vega_notional END AS total_points,
        COALESCE(j.amount, 0.0) AS jump_error
    FROM trades t
    JOIN (SELECT trade, SUM(contract) AS contract, SUM(options + swaps + underlying) AS hedge,
            SUM(costs) AS costs, SUM(interest) AS interest, SUM(total) AS total,
            MAX(date) AS last_day
        FROM pnl WHERE run = :run GROUP BY trade) p ON p.trade = t.trade
    LEFT JOIN (SELECT trade, SUM(amount) AS amount FROM attribution
        WHERE run = :run AND cause = 'jump' GROUP BY trade) j ON j.trade = t.trade
    LEFT JOIN (SELECT DISTINCT trade FROM notices
        WHERE run = :run AND code = 'resized') r ON r.trade = t.trade
    WHERE t.run = :run ORDER BY t.start, t.trade"""


class QueryResult(NamedTuple):
    columns: list[str]
    rows: list[tuple[Any, ...]]


def not_a_ledger_view(view: str, run: str | None, *others: str) -> str:
    if view not in (*_BATCH_VIEWS, "tickets", *_VIEWS_OF_NO_RUN):
        return unknown("view", view, (*VIEWS, *others))
    query = f"SELECT * FROM {view}"
    if run and view not in _VIEWS_OF_NO_RUN:
        query += " WHERE run = '{}'".format(run.replace("'", "''"))
    typed = f'"{query}"' if re.fullmatch(r"[\w *='.+-]*", query) else shlex.quote(query)
    return f"The view {view} is read with SQL: backtester sql {typed}"


def read_view(db: Database, view: str, run: str) -> QueryResult:
    if view not in VIEWS:
        raise StoreError(unknown("view", view, VIEWS))
    return _query(db, f"SELECT * FROM {view} WHERE run = :run ORDER BY {VIEWS[view]}", run)


def batch_view(db: Database, view: str, run: str, skip: int, count: int) -> QueryResult:
    """Part of a view that the evening batch adds, latest first. The run need not exist."""
    order = _BATCH_VIEWS[view]
    sql = f"SELECT * FROM {view} WHERE run = :run ORDER BY {order} LIMIT :count OFFSET :skip"
    with db.reading() as connection:
        result = connection.execute(text(sql), {"run": run, "count": count, "skip": skip})
        return QueryResult(list(result.keys()), [tuple(row) for row in result])


def resized_trades(db: Database, run: str) -> set[str]:
    sql = "SELECT DISTINCT trade FROM notices WHERE run = :run AND code = 'resized'"
    return {trade for (trade,) in _query(db, sql, run).rows}


def trade_summary(db: Database, run: str) -> QueryResult:
    """A row for each trade, with its P&L to date. One that was resized has no one size, and so
    no `total_points`."""
    return _query(db, _SUMMARY, run)


def with_jump_and_sampling(db: Database, run: str, trades: QueryResult) -> QueryResult:
    """A `trade_summary` with the sum of those two causes, wherever it has a `jump_error`."""
    sql = """SELECT trade, SUM(amount) FROM attribution
        WHERE run = :run AND cause IN ('jump', 'sampling') GROUP BY trade"""
    sums, jump = dict(_query(db, sql, run).rows), trades.columns.index("jump_error")
    rows = [
        (*row, sums.get(row[0], 0.0) if math.isfinite(row[jump]) else None) for row in trades.rows
    ]
    return QueryResult([*trades.columns, "jump_and_sampling"], rows)


def cause_units(db: Database, run: StoredRun, before: date) -> dict[str, float]:
    """The totals of `attribution` on earlier days, in units, without its joins."""
    sql = """SELECT cause, SUM(CAST(c.units AS DOUBLE PRECISION)) FROM ledger_standing b
        JOIN ledger_causes c ON c.run_id = b.run_id AND c.booking = b.booking
        WHERE b.run_id = ? AND b.date < ? GROUP BY cause"""
    return dict(db.fetch(sql, run.id, before.isoformat()))


def days_without_drivers(db: Database, run: StoredRun) -> tuple[int, Any]:
    """How many days were booked before drivers were kept, and the last of them."""
    [(count, last)] = db.fetch(
        "SELECT COUNT(DISTINCT b.date), MAX(b.date) FROM ledger_standing b JOIN ledger_trade_days t"
        " ON t.run_id = b.run_id AND t.booking = b.booking WHERE b.run_id = ? AND t.other IS NULL",
        run.id,
    )
    return count, last


def run_notices(db: Database, run: str) -> Notices:
    by_day = "SELECT date, SUM(total) FROM book WHERE run = :run GROUP BY date"
    pnl = dict(_query(db, by_day, run).rows)
    return of_run(
        (code, Occurrence(message, date.fromisoformat(str(day)), size, pnl.get(day)))
        for _, day, _, code, message, size, *_ in read_view(db, "notices", run).rows
    )


def notice_messages(db: Database, run: str, code: str) -> list[str]:
    """Those of one code, each once."""
    sql = "SELECT DISTINCT message FROM notices WHERE run = ? AND code = ? ORDER BY message"
    return [message for (message,) in db.fetch(sql, run, code)]


def notices_on(db: Database, run: str, day: date) -> list[tuple[str, str | None]]:
    """Each code of that day, with each trade that had it."""
    sql = "SELECT DISTINCT code, trade FROM notices WHERE run = ? AND date = ?"
    return [(code, trade) for code, trade in db.fetch(sql, run, day.isoformat())]


def _query(db: Database, sql: str, run: str) -> QueryResult:
    with db.reading() as connection:
        result = connection.execute(text(sql), {"run": run})
        table = QueryResult(list(result.keys()), [tuple(row) for row in result])
    if not table.rows:
        require_run(db, run)
    return table
