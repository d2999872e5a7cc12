"""Runs, and the writing of their days."""

import json
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import UTC, date, datetime
from enum import IntEnum
from hashlib import blake2b
from typing import Any

import orjson
from sqlalchemy import (
    Connection,
    bindparam,
    column,
    delete,
    func,
    insert,
    select,
    table,
    update,
)

from backtester import __version__
from backtester.errors import StoreError, unknown
from backtester.ledger.records import TradeOwner
from backtester.store.database import Database, insert_rows
from backtester.store.ledger import ledger_tables as tables
from backtester.store.ledger.batch_tables import (
    TicketKind,
    attempts,
    backtests,
    desk_fills,
    restatements,
    tickets,
    told,
)
from backtester.store.ledger.day_rows import DayRows
from backtester.store.ledger.day_writer import DayWriter
from backtester.store.ledger.ledger_tables import bookings, journal_lines, runs, states
from backtester.store.ledger.standing_strips import Rows

standing = table(
    "ledger_standing",
    *(column(c.name, c.type) for c in bookings.columns if c.name != "booked_at"),
)
"""The bookings that have not been reversed."""

_TERMS = "name", "underlying", "currency", "first_day", "programme", "data_revision"
_IDS_AT_ONCE = 500


class Discard(IntEnum):
    """How much of a stored run may go. No replay brings back fills, tickets and restatements."""

    NOTHING = 0
    BOOKINGS = 1
    DESK_RECORDS = 2


@dataclass(frozen=True)
class StoredRun:
    """A run as last read. `id` is None until its first days are written.

    `last_booking` and `last_import` (of the desk's fills) are what this process believes; a write
    is refused if another has moved either.
    """

    name: str
    underlying: str
    currency: str
    first_day: date
    programme: str
    data_revision: int
    id: int | None = None
    awaited: str | None = None
    last_booking: int = 0
    last_day: date | None = None
    fingerprint: str = ""
    last_import: int = 0

    @property
    def strategies(self) -> dict[str, dict[str, Any]]:
        """Each one's keys, by its name in the views. A plain programme has the run's."""
        keys = json.loads(self.programme)
        return {self.name if each is keys else each["name"]: each for each in strategy_keys(keys)}


def strategy_keys(programme: dict[str, Any]) -> list[dict[str, Any]]:
    """From a programme's stored keys, which can be read without its plugins."""
    return programme.get("strategy", [programme])


def run_names(db: Database) -> list[str]:
    with db.reading() as connection:
        return list(connection.scalars(select(runs.c.name).order_by(runs.c.id)))


def find_run(db: Database, name: str) -> StoredRun | None:
    with db.reading() as connection:
        row = connection.execute(select(runs).where(runs.c.name == name)).first()
        if row is None:
            return None
        last_day, fingerprint = last_standing(connection, row.id)
        return StoredRun(
            **{name: getattr(row, name) for name in (*_TERMS, "id", "awaited")},
            last_booking=_last_booking(connection, row.id),
            last_day=last_day,
            fingerprint=fingerprint,
            last_import=_last_import(connection, row.id),
        )


def last_standing(connection: Connection, run_id: int | None) -> tuple[date | None, str]:
    """The last booked day, and the fingerprint of the data up to it."""
    latest = select(standing.c.date, standing.c.fingerprint).where(standing.c.run_id == run_id)
    last = connection.execute(latest.order_by(standing.c.booking.desc()).limit(1)).first()
    return (last.date, last.fingerprint) if last else (None, "")


def require_run(db: Database, name: str) -> StoredRun:
    if run := find_run(db, name):
        return run
    raise StoreError(unknown("run", name, run_names(db)))


def stored_state(db: Database, run: StoredRun, up_to: date = date.max) -> str | None:
    """The latest state kept on or before that day. One is kept with every write."""
    # Not a join, for which SQLite would read every booking by date and then sort them.
    day = select(standing.c.date).where(
        standing.c.run_id == states.c.run_id, standing.c.booking == states.c.booking
    )
    query = (
        select(states.c.state)
        .where(states.c.run_id == run.id, day.scalar_subquery() <= up_to)
        .order_by(states.c.booking.desc())
    )
    with db.reading() as connection:
        return connection.scalar(query.limit(1))


def booked_inputs(
    db: Database, run: StoredRun, after: date, last: date = date.max
) -> dict[date, dict[str, str]]:
    query = select(standing.c.date, standing.c.inputs).where(
        standing.c.run_id == run.id, standing.c.date > after, standing.c.date <= last
    )
    with db.reading() as connection:
        return {day: orjson.loads(inputs) for day, inputs in connection.execute(query)}


def book_days(
    db: Database,
    run: StoredRun,
    days: Sequence[DayRows],
    awaited: tuple[date, str] | None = None,
    replacing: Discard = Discard.NOTHING,
) -> StoredRun:
    """Write whole days, all or nothing. The last must have its state.

    A new run is created in the same transaction; if `replacing`, in place of its namesake.
    """
    with db.transaction() as connection:
        if run.id is None:
            run = _create(connection, run, replacing)
        return write_days(connection, run, days, awaited)


def write_days(
    connection: Connection,
    run: StoredRun,
    days: Sequence[DayRows],
    awaited: tuple[date, str] | None = None,
) -> StoredRun:
    """`book_days`, inside the caller's transaction."""
    require_unmoved(connection, run)
    assert not days or days[-1].state, "a run resumes from the state after its last day"
    writer = DayWriter(connection, run.id, last_entry(connection, run))
    booking, fingerprint = run.last_booking, run.fingerprint
    now = f"{datetime.now(UTC):%Y-%m-%d %H:%M:%S.%f}"
    for each in days:
        booking += 1
        fingerprint = blake2b(f"{fingerprint}{each.inputs}".encode(), digest_size=8).hexdigest()
        writer.add_row(bookings, booking, each.day, now, __version__, each.inputs, fingerprint)
        writer.add_day(booking, each)
        if each.state:
            writer.add_row(states, booking, each.state)
    if days and run.programme != _programme_in_force(connection, run):
        writer.add_row(tables.programmes, run.last_booking + 1, run.programme)
    for strip, lots in _new_lots(connection, run, days):
        writer.add_lots(strip, lots)
    writer.flush()
    _note_owners(connection, run, [owner for each in days for owner in each.owners])
    awaited_day, what = awaited or (None, None)
    connection.execute(
        update(runs).where(runs.c.id == run.id),
        {
            "first_day": run.first_day,
            "programme": run.programme,
            "data_revision": run.data_revision,
            "awaited_day": awaited_day,
            "awaited": what,
        },
    )
    last_day = days[-1].day if days else run.last_day
    return replace(
        run, awaited=what, last_booking=booking, last_day=last_day, fingerprint=fingerprint
    )


def _note_owners(connection: Connection, run: StoredRun, owners: Sequence[TradeOwner]) -> None:
    """A restatement may open a trade again, even under another strategy."""
    if not owners:
        return
    known = tables.trade_owners.c
    again = delete(tables.trade_owners).where(
        known.run_id == run.id, known.trade == bindparam("id")
    )
    connection.execute(again, [{"id": owner.trade} for owner in owners])
    insert_rows(connection, tables.trade_owners, [(run.id, *owner) for owner in owners])


def require_unmoved(connection: Connection, run: StoredRun) -> None:
    exists = connection.scalar(
        select(runs.c.id).where(runs.c.id == run.id, runs.c.name == run.name)
    )
    stored = _last_booking(connection, run.id), _last_import(connection, run.id)
    if not exists or stored != (run.last_booking, run.last_import):
        raise _taken(run)


def last_entry(connection: Connection, run: StoredRun) -> int:
    """Entries grow with bookings, but for reversing ones: they join the booking that they undo."""
    lines = journal_lines.c
    booked = select(lines.entry).where(lines.run_id == run.id)
    booked = booked.order_by(lines.booking.desc(), lines.entry.desc())
    reversing = select(restatements.c.last_reversing_entry).where(restatements.c.run_id == run.id)
    reversing = reversing.order_by(restatements.c.number.desc())
    return max(connection.scalar(query.limit(1)) or 0 for query in (booked, reversing))


def _new_lots(
    connection: Connection, run: StoredRun, days: Sequence[DayRows]
) -> list[tuple[int, Rows]]:
    """Of the strips that no earlier write has stored."""
    lots = {strip: rows for day in days for strip, rows in day.lots.items()}
    stored, ids = tables.strip_lots.c, sorted(lots)
    for first in range(0, len(ids), _IDS_AT_ONCE):
        some = stored.strip.in_(ids[first : first + _IDS_AT_ONCE])
        query = select(stored.strip).where(stored.run_id == run.id, some).distinct()
        for strip in connection.scalars(query):
            del lots[strip]
    return sorted(lots.items())


def _create(connection: Connection, run: StoredRun, replacing: Discard) -> StoredRun:
    # Never the discarded run's id, so that a process still writing to that one is refused.
    run_id = (connection.scalar(select(func.max(runs.c.id))) or 0) + 1
    if (old := connection.scalar(select(runs.c.id).where(runs.c.name == run.name))) is not None:
        if not replacing:
            raise _taken(run)
        _discard(connection, old, run.name, replacing)
    values = {name: getattr(run, name) for name in _TERMS}
    connection.execute(insert(runs).values(id=run_id, discarding=False, **values))
    return replace(run, id=run_id)


def delete_run(db: Database, run: StoredRun, discard: Discard) -> None:
    """With the batch's log of it, so that a later run of that name starts afresh."""
    with db.transaction() as connection:
        require_unmoved(connection, run)
        _discard(connection, run.id, run.name, discard)
        for log in (attempts, told):
            connection.execute(delete(log).where(log.c.run == run.name))


def has_desk_records(db: Database, run: StoredRun) -> bool:
    with db.reading() as connection:
        return bool(_desk_records(connection, run.id))


def _desk_records(connection: Connection, run_id: int | None) -> list[str]:
    counts = {
        name: connection.scalar(select(func.count()).where(kept.c.run_id == run_id))
        for name, kept in (("desk fill", desk_fills), ("restatement", restatements))
    }
    of_run = select(tickets.c.kind).where(tickets.c.run_id == run_id)
    kinds = list(connection.scalars(of_run))
    counts["issued ticket"] = sum(x in (TicketKind.orders, TicketKind.holdings) for x in kinds)
    held = [f"{count:,} {name}{'s' * (count > 1)}" for name, count in counts.items() if count]
    if not kinds and connection.scalar(select(told.c.booking).where(told.c.run_id == run_id)):
        held.append("the tickets that an earlier version issued")
    return held


def _discard(connection: Connection, run_id: int | None, name: str, discard: Discard) -> None:
    if discard < Discard.DESK_RECORDS and (records := _desk_records(connection, run_id)):
        raise StoreError(
            f"The run {name!r} holds {' and '.join(records)}, which no replay can bring back, so "
            "it was left as it is. `backtester restate` books it anew and keeps them. To lose "
            "them, add --discard-desk-records (in Python, discard_desk_records=True)."
        )
    connection.execute(update(runs).where(runs.c.id == run_id).values(discarding=True))
    of_the_batch = desk_fills, restatements, tickets, backtests
    for booked in (*tables.BOOKED_TABLES, tables.trade_owners, *of_the_batch):
        connection.execute(delete(booked).where(booked.c.run_id == run_id))
    connection.execute(delete(runs).where(runs.c.id == run_id))


def _last_booking(connection: Connection, run_id: int | None) -> int:
    query = select(func.max(bookings.c.booking)).where(bookings.c.run_id == run_id)
    return connection.scalar(query) or 0


def _last_import(connection: Connection, run_id: int | None) -> int:
    query = select(func.max(desk_fills.c.import_id)).where(desk_fills.c.run_id == run_id)
    return connection.scalar(query) or 0


def _programme_in_force(connection: Connection, run: StoredRun) -> str | None:
    versions = tables.programmes.c
    query = select(versions.programme).where(versions.run_id == run.id)
    return connection.scalar(query.order_by(versions.booking.desc()).limit(1))


class RunTakenError(StoreError):
    """Another process has booked days of this run since it was read."""


def _taken(run: StoredRun) -> RunTakenError:
    return RunTakenError(
        f"Another process is booking the run {run.name!r}, so this one stopped. No day was booked "
        "twice; try again when it has finished."
    )
