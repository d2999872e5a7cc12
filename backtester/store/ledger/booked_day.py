"""Reading one booking at a time, so that an evening's cost does not grow with the run."""

import json
from collections.abc import Iterable, Iterator
from datetime import date
from typing import Any, NamedTuple

from sqlalchemy import Date, Row, Table, column, func, select, table

from backtester.ledger.journal import PNL_COLUMNS, UNITS_PER_CURRENCY
from backtester.ledger.records import OptionPositions
from backtester.store.database import Database
from backtester.store.ledger import ledger_tables as tables
from backtester.store.ledger.run_ledger import StoredRun, standing
from backtester.store.ledger.standing_strips import stored_strips


class Booking(NamedTuple):
    number: int
    day: date


def last_bookings(
    db: Database, run: StoredRun, count: int, up_to: date = date.max
) -> list[Booking]:
    """Of those that stand, oldest first."""
    query = select(standing.c.booking, standing.c.date).where(
        standing.c.run_id == run.id, standing.c.date <= up_to
    )
    with db.reading() as connection:
        rows = connection.execute(query.order_by(standing.c.date.desc()).limit(count)).all()
    return [Booking(*row) for row in reversed(rows)]


def bookings_after(db: Database, run: StoredRun, day: date) -> list[Booking]:
    """Of those that stand, oldest first."""
    query = select(standing.c.booking, standing.c.date).where(
        standing.c.run_id == run.id, standing.c.date > day
    )
    with db.reading() as connection:
        return [Booking(*row) for row in connection.execute(query.order_by(standing.c.date))]


def bookings_back_from(db: Database, run: StoredRun, booking: int) -> Iterator[int]:
    """That one, and then each earlier day's as it stood at the time."""
    bookings, day = tables.bookings.c, booking_day(db, run, booking)
    while True:
        yield booking
        query = select(bookings.booking, bookings.date).where(
            bookings.run_id == run.id, bookings.booking < booking, bookings.date < day
        )
        with db.reading() as connection:
            earlier = connection.execute(query.order_by(bookings.booking.desc()).limit(1)).first()
        if earlier is None:
            return
        booking, day = earlier


class TradeFacts(NamedTuple):
    strategy: str | None
    underlying: str
    currency: str
    is_listed: bool
    is_synthetic: bool


def trade_facts(db: Database, run: StoredRun, trades: Iterable[str]) -> dict[str, TradeFacts]:
    """A trade from before there were books is a contract of its run's only strategy."""
    facts = dict.fromkeys(trades, TradeFacts(None, run.underlying, run.currency, False, False))
    owners, openings = tables.trade_owners.c, tables.openings.c
    query = (
        select(
            *owners["trade", "strategy", "underlying", "currency"], *openings["lots", "synthetic"]
        )
        .where(openings.run_id == owners.run_id, openings.trade == owners.trade)
        .where(owners.run_id == run.id, owners.trade.in_(facts))
    )
    with db.reading() as connection:
        for trade, *owner, lots, synthetic in connection.execute(query.order_by(openings.booking)):
            strategy, underlying, currency = owner
            facts[trade] = TradeFacts(strategy, underlying, currency, bool(lots), bool(synthetic))
    return facts


def fx_rates(db: Database, run: StoredRun, booking: int) -> dict[str, float]:
    """Into the programme's currency, for each one in which that day has P&L."""
    totals = booked_rows(db, run, booking, tables.strategy_totals)
    return {run.currency: 1.0} | {row.currency: row.fx_rate for row in totals}


def first_day_with_notice(db: Database, run: StoredRun, codes: Iterable[str]) -> date | None:
    notices = tables.notices.c
    with_notice = select(notices.booking).where(notices.run_id == run.id, notices.code.in_(codes))
    query = select(func.min(standing.c.date)).where(
        standing.c.run_id == run.id, standing.c.booking.in_(with_notice)
    )
    with db.reading() as connection:
        return connection.scalar(query)


def book_pnl_since(db: Database, run: StoredRun, first: date) -> float:
    """In the programme's currency."""
    book = table("book", column("run"), column("date", Date), column("total"))
    query = select(func.sum(book.c.total)).where(book.c.run == run.name, book.c.date >= first)
    with db.reading() as connection:
        return float(connection.scalar(query) or 0.0)


def booking_day(db: Database, run: StoredRun, booking: int) -> date:
    """Whether it stands or has been reversed."""
    [row] = booked_rows(db, run, booking, tables.bookings)
    return row.date


def programme_at(db: Database, run: StoredRun, booking: int) -> str:
    """The stored programme under which that booking was made."""
    versions = tables.programmes.c
    query = select(versions.programme).where(versions.run_id == run.id, versions.booking <= booking)
    with db.reading() as connection:
        return connection.scalar(query.order_by(versions.booking.desc()).limit(1)) or run.programme


def notice_sizes(db: Database, run: StoredRun, code: str) -> dict[date, float]:
    """Of the days that stand and have that notice."""
    notices = tables.notices.c
    query = (
        select(standing.c.date, notices.size)
        .where(notices.run_id == run.id, notices.code == code)
        .where(standing.c.run_id == run.id, standing.c.booking == notices.booking)
    )
    with db.reading() as connection:
        return {day: size or 0.0 for day, size in connection.execute(query)}


def paper_booking(db: Database, run: StoredRun, day: date) -> int | None:
    """The day's last booking that took no desk fills, and so shows its orders."""
    bookings = tables.bookings.c
    query = select(bookings.booking, bookings.inputs).filter_by(run_id=run.id, date=day)
    with db.reading() as connection:
        rows = connection.execute(query.order_by(bookings.booking)).all()
    on_paper = [number for number, inputs in rows if "desk fills" not in json.loads(inputs)]
    return on_paper[-1] if on_paper else None


def linear_names(db: Database, run: StoredRun) -> dict[str, str]:
    """Everything but options that the run has traded, with the underlying of the trade that did.

    Its cost does grow with the run.
    """
    fills = tables.margined_fills.c
    query = select(fills.instrument, func.min(fills.trade)).where(fills.run_id == run.id)
    with db.reading() as connection:
        trades = {row[0]: row[1] for row in connection.execute(query.group_by(fills.instrument))}
    facts = trade_facts(db, run, trades.values())
    return {name: facts[trade].underlying for name, trade in trades.items()}


def booked_rows(db: Database, run: StoredRun, booking: int, kind: Table) -> list[Row[Any]]:
    assert kind is not tables.option_positions, "its rows may lack their options: see booked_strips"
    query = select(kind).filter_by(run_id=run.id, booking=booking).order_by(*kind.primary_key)
    with db.reading() as connection:
        return list(connection.execute(query))


def booked_strips(db: Database, run: StoredRun, booking: int) -> list[OptionPositions]:
    with db.reading() as connection:
        return [held for _, held in stored_strips(connection, run.id, [booking])]


def pnl_to_date(db: Database, run: StoredRun, trade: str, day: date) -> float:
    days, openings = tables.trade_days.c, tables.openings.c
    opened = (
        select(tables.bookings.c.date)
        .where(tables.bookings.c.run_id == run.id, tables.bookings.c.booking == openings.booking)
        .scalar_subquery()
    )
    first = select(func.min(opened)).where(openings.run_id == run.id, openings.trade == trade)
    with db.reading() as connection:
        life = select(standing.c.booking).where(
            standing.c.run_id == run.id, standing.c.date.between(connection.scalar(first), day)
        )
        total = select(*(func.sum(days[name]) for name in PNL_COLUMNS)).where(
            days.run_id == run.id, days.booking.in_(life), days.trade == trade
        )
        return sum(map(int, connection.execute(total).one())) / UNITS_PER_CURRENCY
