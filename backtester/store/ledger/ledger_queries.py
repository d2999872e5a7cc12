"""A view of the ledger, filtered, grouped, and in money or volatility points."""

import sqlite3
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from datetime import date
from typing import Any

from sqlalchemy import (
    CTE,
    ColumnElement,
    Connection,
    Date,
    FromClause,
    Select,
    TableClause,
    case,
    column,
    func,
    literal_column,
    select,
    table,
    text,
)

from backtester.errors import StoreError, unknown
from backtester.ledger.causes import CAUSES
from backtester.ledger.journal import PNL_COLUMNS
from backtester.store.database import Database
from backtester.store.ledger.ledger_tables import openings
from backtester.store.ledger.ledger_totals import has_foreign_trades
from backtester.store.ledger.ledger_views import VIEWS, QueryResult, not_a_ledger_view
from backtester.store.ledger.run_ledger import StoredRun, require_run, standing

DATE_COLUMNS = frozenset({"date", "start", "expiry", "ended", "first_day", "last_day"})

_PERIODS = ("day", "month", "year")
_LABELS = (
    "trade", "cause", "contract", "side", "status", "kind", "instrument", "root", "expiry",
    "price_source", "account", "memo", "code", "strategy", "currency", "underlying",
    "counterparty", "tags", "driver",
)  # fmt: skip
# What adds up over trades and days. A value is a stock, which adds up only within one day.
_FLOWS = {
    "trades": ("premium", "payoff"),
    "realised_variance": ("log_return", "is_jump"),
    "marks": ("pnl_realised", "pnl_implied"),
    "pnl": (*PNL_COLUMNS, "total"),
    "attribution": ("amount",),
    "drivers": ("amount",),
    "fills": ("cost",),
    "crossings": ("cost",),
    "journal": ("amount",),
    "capital": ("pnl",),
    "book": ("total", "trading", "fx_effect"),
    "tracking": ("ideal", "held", "difference"),
}
_STOCKS = {"marks": ("value", "vega"), "positions": ("value",)}
_NOT_MONEY = ("log_return", "is_jump")
_UNCOUNTED = ("marks", "pnl", "attribution", "journal", "capital", "book", "tracking", "drivers")
_MONEY_PLACES = 6  # the journal's unit, so that a sum does not depend on the order of its terms


@dataclass(frozen=True, kw_only=True)
class Query:
    """Empty filters keep everything. `points` divides money by each trade's vega notional.

    A trade's money is in its own currency, and sums keep currencies apart, unless it is
    `converted` into the programme's at each day's rate.
    """

    first: date | None = None
    last: date | None = None
    trades: Sequence[str] = ()
    causes: Sequence[str] = ()
    by: Sequence[str] = ()
    columns: Sequence[str] = ()
    points: bool = False
    strategies: Sequence[str] = ()
    converted: bool = False

    def __post_init__(self) -> None:
        if "date" in self.by:  # the column that a sum by day has
            object.__setattr__(self, "by", tuple("day" if n == "date" else n for n in self.by))


def query_view(
    db: Database, view: str, run: str | None, query: Query | None = None, part: range | None = None
) -> QueryResult:
    """Dates come back as dates from either database. Only `runs` needs no run.

    `part` numbers the rows wanted, from zero. The journal is then in order of date.
    """
    query = query or Query()
    if view not in VIEWS:
        raise StoreError(not_a_ledger_view(view, run))
    if query.first and query.last and query.first > query.last:
        raise StoreError(f"The first day ({query.first}) is after the last ({query.last}).")
    stored = None if run is None else require_run(db, run)
    is_foreign = bool(stored and has_foreign_trades(db, stored))
    with db.reading() as connection:
        source = _source(connection, view)
        _check(connection, source, stored, query)
        query = _in_one_currency(source, query, is_foreign)
        statement = _statement(source, stored, query, is_sqlite=bool(db.location.path))
        if run is not None:
            statement = statement.where(source.c.run == run)
        if part is not None:
            if view == "journal" and not query.by:
                in_order = source.c.date, source.c.entry, source.c.account
                statement = statement.order_by(None).order_by(*in_order)
            statement = statement.offset(part.start).limit(len(part))
        result = connection.execute(_chosen(statement, query.columns))
        columns, rows = list(result.keys()), [tuple(row) for row in result]
    if query.by and not query.points:
        money = _money_columns(view)
        rows = [
            tuple(_rounded(v) if c in money else v for c, v in zip(columns, row, strict=True))
            for row in rows
        ]
    return QueryResult(columns, rows)


def rows_by_day(db: Database, view: str, run: StoredRun, query: Query) -> list[tuple[date, int]]:
    """How many rows an ungrouped query of a view with dates gives on each day, in order."""
    with db.reading() as connection:
        source = _source(connection, view)
        _check(connection, source, run, query)
        rows, conditions = source.c, _conditions(source, query)
        if query.causes:
            conditions.append(rows.cause.in_(query.causes))
        counts = select(rows.date, func.count()).where(rows.run == run.name, *conditions)
        found = connection.execute(counts.group_by(rows.date).order_by(rows.date))
        return [(day, count) for day, count in found]


def view_columns(db: Database, view: str) -> list[str]:
    if view not in VIEWS:
        raise StoreError(unknown("view", view, VIEWS))
    with db.reading() as connection:
        return _source(connection, view).c.keys()


def groupings(view: str, columns: Iterable[str]) -> list[str]:
    """What a view with these columns can be summed by."""
    return [*_PERIODS, *(n for n in _LABELS if n in columns and n not in _FLOWS.get(view, ()))]


def _source(connection: Connection, view: str) -> TableClause:
    names = connection.execute(text(f"SELECT * FROM {view} LIMIT 0")).keys()
    return table(view, *(column(n, Date if n in DATE_COLUMNS else None) for n in names))


def _in_one_currency(source: TableClause, query: Query, is_foreign: bool) -> Query:
    """So that no sum is of two currencies, or of one that it does not name."""
    money = _money_columns(source.name)
    if not (is_foreign and money and "currency" in source.c) or query.points:
        return replace(query, converted=False)
    if query.converted or not query.by or (query.columns and set(money).isdisjoint(query.columns)):
        return query
    columns = (*query.columns, "currency") if query.columns else ()
    return replace(query, by=(*query.by, "currency"), columns=columns)


def _check(
    connection: Connection, source: TableClause, run: StoredRun | None, query: Query
) -> None:
    view, run_id = source.name, run.id if run else None
    if view == "runs" and query != Query(columns=query.columns):
        raise StoreError("The list of runs cannot be filtered or grouped. Try `backtester sql`.")
    if query.causes and "cause" not in source.c:
        raise StoreError(f"The view {view} has no causes. Use the view attribution.")
    _require_known("cause", query.causes, CAUSES)
    if query.trades:
        if "trade" not in source.c:
            raise StoreError(f"The view {view} is of the whole run, and has no trades.")
        _require_known("trade", query.trades, connection.scalars(_notionals(run_id)))
    if run and query.strategies:
        if "strategy" not in source.c:
            raise StoreError(f"The view {view} is of the whole run, and has no strategies.")
        _require_known("strategy", query.strategies, run.strategies)
    if "cause" in query.by and "cause" not in source.c:
        raise StoreError(f"The view {view} has no causes. Use the view attribution.")
    if "driver" in query.by and "driver" not in source.c:
        raise StoreError(f"The view {view} has no drivers. Use the view drivers.")
    _require_known(f"grouping of {view}", query.by, groupings(view, source.c.keys()))
    if query.points and not (_money_columns(view) and "trade" in source.c):
        raise StoreError(f"The view {view} has no money to show in points.")
    if run and query.points:
        _require_one_size(connection, run, view, query)


def _require_one_size(connection: Connection, run: StoredRun, view: str, query: Query) -> None:
    """Points are of the opening vega notional, so each trade must have one and still hold it."""
    dates = [column(name, Date) for name in ("start", "expiry", "ended")]
    trades = table("trades", *dates, *map(column, ("run", "trade", "strategy", "lots")))
    chosen = select(trades.c.trade).where(trades.c.run == run.name, *_conditions(trades, query))
    if trade := connection.scalar(chosen.where(trades.c.lots.is_not(None)).limit(1)):
        raise StoreError(
            f"Trade {trade!r} is in listed options, which have no vega notional to count points "
            "by. Leave out --points, or choose other trades with --strategy or --trade."
        )
    notices = table("notices", column("date", Date), *map(column, ("run", "trade", "code"))).c
    resizes = select(notices.date, notices.trade).where(
        notices.run == run.name, notices.code == "resized", notices.trade.in_(chosen)
    )
    if query.last and view != "trades":  # whose rows are of each trade's whole life
        resizes = resizes.where(notices.date <= query.last)
    if first := connection.execute(resizes.order_by(notices.date, notices.trade).limit(1)).first():
        raise StoreError(
            f"Trade {first.trade!r} was resized on {first.date}, so it has no one vega notional to "
            "count points by. Leave out --points, or choose others with --strategy or --trade."
        )


def _require_known(kind: str, names: Iterable[str], known: Iterable[str]) -> None:
    choices = set(known)
    for name in names:
        if name not in choices:
            raise StoreError(unknown(kind, name, choices))


def _statement(source: TableClause, run: StoredRun | None, query: Query, is_sqlite: bool) -> Any:
    view, rows = source.name, source.c
    values: dict[str, ColumnElement[Any]] = {c.name: c for c in rows}
    joined: FromClause = source
    if run and query.converted:
        book = table("book", *map(column, ("run", "date", "strategy", "fx_rate")))
        rates = _materialised(select(book).where(book.c.run == run.name), "rates", is_sqlite)
        same_day = (rates.c.date == rows.date) & (rates.c.strategy == rows.strategy)
        joined = source.join(rates, same_day)
        values |= {name: rows[name].op("*")(rates.c.fx_rate) for name in _money_columns(view)}
    elif run and query.points:
        sizes = _materialised(_notionals(run.id), "sizes", is_sqlite)
        joined = source.join(sizes, sizes.c.trade == rows.trade)
        values |= {n: rows[n].op("/")(sizes.c.vega_notional) for n in _money_columns(view)}
    conditions = _conditions(source, query)
    if query.causes and query.by and "cause" not in query.by:
        # A year without a jump answers with zero, rather than with no row.
        values["amount"] = case((rows.cause.in_(query.causes), values["amount"]), else_=0.0)
    elif query.causes:
        conditions.append(rows.cause.in_(query.causes))
    if not query.by:
        order = [rows[name] for name in VIEWS[view].split(", ")]
        listed = select(*(value.label(name) for name, value in values.items()))
        return listed.select_from(joined).where(*conditions).order_by(*order)

    keys = [_key(source, name, is_sqlite) for name in dict.fromkeys(query.by)]
    summed = (*(_STOCKS.get(view, ()) if "day" in query.by else ()), *_FLOWS.get(view, ()))
    sums = [func.sum(values[name]).label(name) for name in summed]
    counts = [] if view in _UNCOUNTED else [func.count().label("count")]
    grouped = select(*keys, *counts, *sums).select_from(joined).where(*conditions)
    return grouped.group_by(*keys).order_by(*(key.nulls_first() for key in keys))


def _materialised(query: Select[Any], name: str, is_sqlite: bool) -> CTE:
    can_say_so = not is_sqlite or sqlite3.sqlite_version_info >= (3, 35)
    return query.cte(name).prefix_with("MATERIALIZED") if can_say_so else query.cte(name)


def _conditions(source: TableClause, query: Query) -> list[ColumnElement[bool]]:
    """A trade falls within the dates if it was alive on any of them."""
    rows, conditions = source.c, []
    if query.first:
        end = rows.date if "date" in rows else func.coalesce(rows.ended, rows.expiry)
        conditions.append(end >= query.first)
    if query.last:
        conditions.append(_day(source) <= query.last)
    if query.trades:
        conditions.append(rows.trade.in_(query.trades))
    if query.strategies:
        conditions.append(rows.strategy.in_(query.strategies))
    return conditions


def _day(source: TableClause) -> ColumnElement[Any]:
    return source.c.date if "date" in source.c else source.c.start


def _key(source: TableClause, name: str, is_sqlite: bool) -> ColumnElement[Any]:
    if name not in _PERIODS:
        return source.c[name].label(name)
    if name == "day":
        return _day(source).label("date")
    pattern = "YYYY-MM" if name == "month" else "YYYY"
    if is_sqlite:
        return func.substr(_day(source), 1, len(pattern)).label(name)
    return func.to_char(_day(source), literal_column(f"'{pattern}'")).label(name)


def _chosen(statement: Any, names: Sequence[str]) -> Any:
    available = statement.selected_columns
    _require_known("column", names, available.keys())
    chosen = [available[name] for name in dict.fromkeys(names)]
    return statement.with_only_columns(*chosen) if chosen else statement


def _notionals(run_id: int | None) -> Select[Any]:
    is_standing = (standing.c.run_id == openings.c.run_id) & (
        standing.c.booking == openings.c.booking
    )
    terms = select(openings.c.trade, openings.c.vega_notional).join(standing, is_standing)
    return terms.where(openings.c.run_id == run_id)


def _money_columns(view: str) -> list[str]:
    return [n for n in (*_FLOWS.get(view, ()), *_STOCKS.get(view, ())) if n not in _NOT_MONEY]


def _rounded(money: float | None) -> float | None:
    return None if money is None else round(money, _MONEY_PLACES) + 0.0
