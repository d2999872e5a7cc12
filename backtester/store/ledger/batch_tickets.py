"""What each evening told the desk, and the backtest that is kept beside a run that has left it."""

import json
from collections.abc import Mapping, Sequence
from datetime import UTC, date, datetime
from typing import NamedTuple

from sqlalchemy import delete, func, insert, select

from backtester.store.database import Database
from backtester.store.ledger.batch_log import note_told
from backtester.store.ledger.batch_tables import TicketKind, backtests, tickets
from backtester.store.ledger.ledger_tables import bookings, margined_fills, option_fills
from backtester.store.ledger.run_ledger import StoredRun


class StoredTicket(NamedTuple):
    """`lots` are by name. `dealt` and `closed` are trades' ids."""

    kind: TicketKind
    lots: Mapping[str, float]
    dealt: Sequence[str] = ()
    closed: Sequence[str] = ()


class KeptBacktest(NamedTuple):
    """Its P&L in `units`, and its state, from `since` to the end of `day`."""

    since: date
    day: date
    units: int
    state: str


def stored_tickets(db: Database, run: StoredRun, after: date | None) -> dict[date, StoredTicket]:
    """Those that bind the later days."""
    noted = noted_days(db, run, after)
    return {day: ticket for day, ticket in noted.items() if ticket.kind is not TicketKind.paper}


def noted_days(db: Database, run: StoredRun, after: date | None) -> dict[date, StoredTicket]:
    """The last note of each later day, whether or not its booking still stands."""
    query = (
        select(bookings.c.date, *tickets.c[StoredTicket._fields])
        .where(tickets.c.run_id == bookings.c.run_id, tickets.c.booking == bookings.c.booking)
        .where(bookings.c.run_id == run.id, bookings.c.date > (after or date.min))
    )
    with db.reading() as connection:
        rows = connection.execute(query.order_by(bookings.c.date, bookings.c.booking))
        return {
            day: StoredTicket(TicketKind(kind), *map(json.loads, lists))
            for day, kind, *lists in rows
        }


def issuing_bookings(db: Database, run: StoredRun, day: date) -> list[int]:
    """That of the day's ticket, and then that of each file that added to it."""
    query = (
        select(tickets.c.booking)
        .where(tickets.c.run_id == bookings.c.run_id, tickets.c.booking == bookings.c.booking)
        .where(bookings.c.run_id == run.id, bookings.c.date == day)
    )
    with db.reading() as connection:
        return list(connection.scalars(query.order_by(tickets.c.booking)))


def last_ordered(db: Database, run: StoredRun, after: date | None) -> dict[str, date]:
    """For each trade, the last later day on whose ticket it had an order."""
    last: dict[str, date] = {}
    with db.reading() as connection:
        for fills in (option_fills, margined_fills):
            query = (
                select(fills.c.trade, func.max(bookings.c.date))
                .where(tickets.c.run_id == run.id, tickets.c.booking == bookings.c.booking)
                .where(fills.c.run_id == run.id, fills.c.booking == bookings.c.booking)
                .where(bookings.c.run_id == run.id, bookings.c.date > (after or date.min))
                .where(tickets.c.kind == TicketKind.orders.value)
            )
            for trade, day in connection.execute(query.group_by(fills.c.trade)):
                last[trade] = max(day, last.get(trade, day))
    return last


def has_tickets(db: Database, run: StoredRun, or_paper: bool = False) -> bool:
    query = select(tickets.c.booking).where(tickets.c.run_id == run.id)
    if not or_paper:
        query = query.where(tickets.c.kind != TicketKind.paper.value)
    with db.reading() as connection:
        return connection.scalar(query.limit(1)) is not None


def note_published(
    db: Database, run: StoredRun, booking: int, issued: Mapping[int, StoredTicket]
) -> None:
    """`issued` is by booking. Both are stored, or neither. A booking keeps its first ticket."""
    now = datetime.now(UTC).replace(tzinfo=None)
    with db.transaction() as connection:
        noted = select(tickets.c.booking).filter_by(run_id=run.id)
        known = set(
            connection.scalars(noted.where(tickets.c.booking >= min(issued, default=booking)))
        )
        for number in sorted(issued.keys() - known):
            kind, *lists = issued[number]
            texts = dict(zip(StoredTicket._fields[1:], map(json.dumps, lists), strict=True))
            row = {"run_id": run.id, "booking": number, "kind": kind.value, "noted_at": now}
            connection.execute(insert(tickets), row | texts)
        note_told(connection, run.name, run_id=run.id, booking=booking)


def kept_backtest(db: Database, run: StoredRun) -> KeptBacktest | None:
    query = select(*backtests.c[KeptBacktest._fields]).where(backtests.c.run_id == run.id)
    with db.reading() as connection:
        row = connection.execute(query).first()
    return KeptBacktest(*row) if row else None


def keep_backtest(db: Database, run: StoredRun, kept: KeptBacktest) -> None:
    with db.transaction() as connection:
        connection.execute(delete(backtests).where(backtests.c.run_id == run.id))
        connection.execute(insert(backtests).values(run_id=run.id, **kept._asdict()))
