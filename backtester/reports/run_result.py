"""A run's ledger as plain rows, read when first wanted. `run` prints from it, without pandas."""

import json
import math
from datetime import date
from functools import cached_property
from typing import Any

from backtester.ledger.causes import CAUSES, CURRENCY_EFFECT
from backtester.runs.caveats import is_reconstructed
from backtester.store.database import Database
from backtester.store.ledger.ledger_queries import Query, query_view
from backtester.store.ledger.ledger_totals import booked_days, has_foreign_trades
from backtester.store.ledger.ledger_views import QueryResult, resized_trades, trade_summary
from backtester.store.ledger.run_ledger import require_run
from backtester.store.market.market_settings import load_markets

CONTRACT, LISTED, SYNTHETIC = "contract", "listed", "synthetic"
"""What a trade holds: a contract with its hedge, listed options, or a contract's replica."""

Row = dict[str, Any]

_TRADE_FIGURES = frozenset({
    "strike", "vega_notional", "realised_vol", "lots", "premium", "payoff", "opening_balance",
    "contract_pnl", "hedge_pnl", "costs", "interest", "total", "total_points", "jump_error",
})  # fmt: skip


class RunResult:
    """Of the whole run, or of one `strategy`. Money is converted into the programme's currency at
    each day's rate, but for that of the trades."""

    def __init__(self, db: Database, name: str, strategy: str | None = None) -> None:
        self.db = db
        self.run = require_run(db, name)
        self.programme: dict[str, Any] = json.loads(self.run.programme)
        self.is_book = "strategy" in self.programme
        self.is_reconstructed = is_reconstructed(self.run)
        self.is_foreign = has_foreign_trades(db, self.run)
        every = self.run.strategies
        self.strategies = {strategy: every[strategy]} if strategy else every
        self._only = {"strategies": [strategy]} if strategy else {}

    def _query(self, view: str, **query: Any) -> QueryResult:
        # Held to the run as it was read, in case another process is booking more days.
        query = {"last": self.run.last_day, "converted": view != "trades"} | self._only | query
        return query_view(self.db, view, self.run.name, Query(**query))

    def rows(self, view: str, **query: Any) -> list[Row]:
        return _named(self._query(view, **query))

    def by_trade(self, view: str, **query: Any) -> dict[str, Row]:
        return {row["trade"]: row for row in self.rows(view, by=["trade"], **query)}

    @cached_property
    def sessions(self) -> list[date]:
        return [day for day in booked_days(self.db, self.run) if day <= (self.run.last_day or day)]

    @property
    def years(self) -> float:
        return (self.sessions[-1] - self.sessions[0]).days / 365.25 if self.sessions else 0.0

    @cached_property
    def days_a_year(self) -> float:
        """Several calendars have more sessions between them than any one, so those are counted."""
        markets, symbols = (
            load_markets(self.db),
            {s["underlying"] for s in self.strategies.values()},
        )
        if len(symbols) > 1 and self.years >= 1:
            return (len(self.sessions) - 1) / self.years
        return max(markets.underlying(symbol).annualisation for symbol in symbols)

    @cached_property
    def book_rows(self) -> list[Row]:
        return self.rows("book")

    @cached_property
    def capital_rows(self) -> list[Row]:
        return self.rows("capital")

    @cached_property
    def _trade_table(self) -> QueryResult:
        terms, summary = self._query("trades"), trade_summary(self.db, self.run.name)
        more = [name for name in summary.columns if name not in terms.columns]
        pnl = {row["trade"]: row for row in _named(summary)}
        rows = [
            (*trade.values(), *map(pnl.get(trade["trade"], {}).get, more), _kind(trade))
            for trade in _named(terms)
        ]
        return QueryResult([*terms.columns, *more, "kind"], rows)

    @cached_property
    def trade_rows(self) -> dict[str, Row]:
        """Each trade's terms, `kind` and P&L, by its id. A figure that it lacks is NaN."""
        return {
            trade["trade"]: trade | {n: math.nan for n in _TRADE_FIGURES if trade[n] is None}
            for trade in _named(self._trade_table)
        }

    @cached_property
    def first_bookings(self) -> dict[str, Row]:
        """The row of `book` for the day on which each trade was first booked."""
        book = {(row["date"], row["strategy"]): row for row in self.book_rows}
        first: dict[str, Row] = {}
        for trade, *day in self._query("pnl", columns=["trade", "date", "strategy"]).rows:
            if trade not in first:
                first[trade] = book[*day]
        return first

    @cached_property
    def kinds(self) -> set[str]:
        return {trade["kind"] for trade in self.trade_rows.values()}

    @cached_property
    def resized(self) -> set[str]:
        return resized_trades(self.db, self.run.name) & self.trade_rows.keys()

    def ids(self, *kinds: str) -> list[str]:
        return [name for name, trade in self.trade_rows.items() if trade["kind"] in kinds]

    @cached_property
    def causes(self) -> dict[str, float]:
        totals = {row["cause"]: row["amount"] for row in self.rows("attribution", by=["cause"])}
        causes = {cause: float(totals[cause]) for cause in CAUSES if cause in totals}
        if self.is_foreign:
            effects = (row["fx_effect"] for row in self.rows("book", by=["day"]))
            causes[CURRENCY_EFFECT] = round(math.fsum(effects), 6)
        return causes

    @property
    def opening_balance(self) -> float | None:
        """What seasoned trades were worth when they were taken over, at those days' rates."""
        balances = [
            trade["opening_balance"] * self.first_bookings[name]["fx_rate"]
            for name, trade in self.trade_rows.items()
            if abs(trade["opening_balance"]) > 0
        ]
        return math.fsum(balances) if balances else None

    @property
    def invested_in(self) -> str | None:
        return self.programme.get("capital", {}).get("invested_in")


def _named(table: QueryResult) -> list[Row]:
    return [dict(zip(table.columns, row, strict=True)) for row in table.rows]


def _kind(trade: Row) -> str:
    if trade["lots"] is not None:
        return LISTED
    return SYNTHETIC if trade["synthetic"] == 1 else CONTRACT
