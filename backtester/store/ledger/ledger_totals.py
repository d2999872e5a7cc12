"""Facts about whole runs that no single view gives."""

import json
from datetime import date
from typing import Any, NamedTuple

import orjson
from sqlalchemy import Select, Table, and_, func, select, text

from backtester.errors import StoreError
from backtester.store.database import Database
from backtester.store.ledger.ledger_tables import (
    margined_fills,
    openings,
    option_fills,
    option_positions,
    strategy_totals,
    trade_owners,
)
from backtester.store.ledger.ledger_views import QueryResult
from backtester.store.ledger.run_ledger import StoredRun, standing

_RUNS = """
    SELECT r.run, r.underlying, r.currency, r.first_day, r.last_day,
        (SELECT COUNT(*) FROM trades t WHERE t.run = r.run) AS trades,
        (SELECT COUNT(*) FROM trades t WHERE t.run = r.run AND t.status = 'open') AS open_trades,
        (SELECT SUM(b.total) FROM book b WHERE b.run = r.run) AS total,
        r.awaited, r.version, r.data_fingerprint
    FROM runs r WHERE r.run = COALESCE(:run, r.run) ORDER BY r.run"""


class Turnover(NamedTuple):
    """Purchases and sales alike. What one trade crossed with another never reached the market.

    Money is in the programme's currency, at each day's rate.
    """

    option_lots: float
    option_premium: float
    underlying_value: float


def run_list(db: Database, only: str | None = None) -> QueryResult:
    with db.reading() as connection:
        result = connection.execute(text(_RUNS), {"run": only})
        return QueryResult(list(result.keys()), [tuple(row) for row in result])


def has_foreign_trades(db: Database, run: StoredRun) -> bool:
    """Whether any trade is in another currency than the programme's."""
    owners = trade_owners.c
    foreign = select(owners.trade).where(owners.run_id == run.id, owners.currency != run.currency)
    with db.reading() as connection:
        return connection.scalar(foreign.limit(1)) is not None


def is_plain(db: Database, run: StoredRun) -> bool:
    """Whether it is just contracts and their hedges: one strategy's, in its own currency."""
    keys, opened = json.loads(run.programme), openings.c
    if "strategy" in keys or keys.get("capital", {}).get("invested_in"):
        return False
    is_other = opened.lots.is_not(None) | (opened.synthetic == 1) | (opened.opening_balance != 0)
    with db.reading() as connection:
        other = connection.scalar(_standing(openings, run, opened.trade).where(is_other).limit(1))
    return other is None and not has_foreign_trades(db, run)


def listed_strikes(db: Database, run: StoredRun) -> dict[str, list[float]]:
    """The strikes that each trade in listed options held at its first close."""
    held, opened = option_positions.c, openings.c
    on_entry = [held[key] == opened[key] for key in ("run_id", "booking", "trade")]
    query = _standing(openings, run, held.trade, held.options)
    query = query.join(option_positions, and_(*on_entry)).where(opened.lots.is_not(None))
    with db.reading() as connection:
        return {
            row.trade: sorted({strike for strike, *_ in orjson.loads(row.options)})
            for row in connection.execute(query)
        }


def booked_days(db: Database, run: StoredRun) -> list[date]:
    query = select(standing.c.date).where(standing.c.run_id == run.id).order_by(standing.c.date)
    with db.reading() as connection:
        return list(connection.scalars(query))


def require_booked(db: Database, run: StoredRun, day: date | None = None) -> date:
    """That day, or by default the latest; refused with its neighbours if it is not booked."""
    days = booked_days(db, run)
    if not days:
        raise StoreError(f"The run {run.name!r} has no day booked yet. {run.awaited or ''}".strip())
    if day is None or day in days:
        return day or days[-1]
    if days[0] < day < days[-1]:
        before, after = max(d for d in days if d < day), min(d for d in days if d > day)
        raise StoreError(f"{day} ({day:%A}) was not a session. Try {before} or {after}.")
    raise StoreError(f"The run {run.name!r} is booked from {days[0]} to {days[-1]}, not on {day}.")


def turnover(db: Database, run: StoredRun) -> Turnover:
    """From the packed fills: through the view, ten years of daily strips would take seconds."""

    owners, totals = trade_owners.c, strategy_totals.c
    # Only a strategy in the programme's own currency can lack a row of totals.
    fx_rate = func.coalesce(totals.fx_rate, 1.0).label("fx_rate")

    def traded(fills: Table, *columns: Any) -> Select[Any]:
        owns = (owners.run_id == fills.c.run_id) & (owners.trade == fills.c.trade)
        converts = and_(
            totals.run_id == fills.c.run_id,
            totals.booking == fills.c.booking,
            totals.strategy == func.coalesce(owners.strategy, ""),
        )
        query = _standing(fills, run, *columns).where(fills.c.crossed == 0)
        return query.outerjoin(trade_owners, owns).outerjoin(strategy_totals, converts)

    shares, lots, premium = margined_fills.c, 0.0, 0.0
    units = shares.quantity * func.coalesce(shares.multiplier, 1.0)
    value = traded(margined_fills, func.sum(func.abs(units * shares.price) * fx_rate))
    is_delta = (shares.kind == "underlying") | shares.multiplier.is_not(None)
    options = traded(option_fills, option_fills.c.multiplier, option_fills.c.options, fx_rate)
    with db.reading() as connection:
        underlying = connection.scalar(value.where(is_delta))
        for fill in connection.execute(options):
            rows = orjson.loads(fill.options)  # laid out as `OptionFills` says
            lots += sum(abs(row[2]) for row in rows)
            premium += fill.fx_rate * fill.multiplier * sum(abs(row[2] * row[3]) for row in rows)
    return Turnover(lots, premium, underlying or 0.0)


def _standing(booked: Table, run: StoredRun, *columns: Any) -> Select[Any]:
    stands = (standing.c.run_id == booked.c.run_id) & (standing.c.booking == booked.c.booking)
    query = select(*columns).select_from(booked).join(standing, stands)
    return query.where(booked.c.run_id == run.id)
