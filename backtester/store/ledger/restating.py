"""Reversing booked days and booking them anew, and the desk's fills that may call for it."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from datetime import UTC, date, datetime
from typing import NamedTuple

from sqlalchemy import Connection, delete, func, insert, select

from backtester.store.database import Database, insert_rows
from backtester.store.ledger.batch_tables import backtests, desk_fills, restatements
from backtester.store.ledger.day_rows import DayRows
from backtester.store.ledger.ledger_tables import bookings, journal_lines, reversals
from backtester.store.ledger.run_ledger import (
    StoredRun,
    last_entry,
    last_standing,
    require_unmoved,
    standing,
    write_days,
)
from backtester.store.market import market_tables
from backtester.store.market.market_settings import last_load_at


class FillLine(NamedTuple):
    """One execution by the desk. A purchase is positive."""

    date: date
    instrument: str
    quantity: float
    price: float
    fees: float | None
    file_name: str


class Rebooking(NamedTuple):
    """The days that replace every booking from `first_day`, and the last of which has its state."""

    first_day: date
    reason: str
    days: list[DayRows]


def standing_fills(db: Database, run: StoredRun, after: date | None) -> list[FillLine]:
    """For each later day and instrument, the lines of the last import that names it.

    A fill that was withdrawn before its day was booked leaves no line: there was no order yet
    that could have gone unfilled.
    """
    booked_at = select(func.min(bookings.c.booked_at)).where(
        bookings.c.run_id == run.id, bookings.c.date == desk_fills.c.date
    )
    is_early = func.coalesce(desk_fills.c.imported_at < booked_at.scalar_subquery(), True)
    query = (
        select(is_early.label("is_early"), *desk_fills.c["import_id", *FillLine._fields])
        .where(desk_fills.c.run_id == run.id, desk_fills.c.date > (after or date.min))
        .order_by(*desk_fills.c["date", "instrument", "import_id", "line"])
    )
    with db.reading() as connection:
        rows = connection.execute(query).all()
    latest = {(row.date, row.instrument): row.import_id for row in rows}
    filled = {(row.date, row.instrument) for row in rows if row.quantity}
    lines = []
    for row in rows:
        key = row.date, row.instrument
        is_withdrawal = row.is_early and key in filled and not (row.quantity or row.fees)
        if latest[key] == row.import_id and not is_withdrawal:
            lines.append(FillLine(*row[2:]))
    return lines


def booked_postings(
    db: Database, run: StoredRun, after: date | None
) -> dict[date, dict[tuple[str, str], int]]:
    """Each later day's net units, by trade and account."""
    lines = journal_lines.c
    key = standing.c.date, lines.trade, lines.account
    query = (
        select(*key, func.sum(lines.units))
        .where(lines.run_id == standing.c.run_id, lines.booking == standing.c.booking)
        .where(standing.c.run_id == run.id, standing.c.date > (after or date.min))
        .group_by(*key)
    )
    postings: defaultdict[date, dict[tuple[str, str], int]] = defaultdict(dict)
    with db.reading() as connection:
        for day, trade, account, units in connection.execute(query):
            postings[day][trade, account] = int(units)
    return postings


def corrected_rate_days(db: Database, currency: str, revision: int) -> set[date]:
    """The dates of yields that have been replaced since, as opposed to merely added."""
    new, old = market_tables.rates.alias(), market_tables.rates.alias()
    with db.reading() as connection:
        replaces = select(old.c.date).where(
            *(old.c[name] == new.c[name] for name in ("currency", "date", "tenor_days")),
            old.c.load_id < new.c.load_id,
        )
        query = select(new.c.currency, new.c.date).where(
            new.c.load_id > last_load_at(connection, revision), replaces.exists()
        )
        return {day for owner, day in connection.execute(query) if owner == currency}


def write_restatement(
    db: Database, run: StoredRun, rebooking: Rebooking | None, fills: Sequence[FillLine] = ()
) -> StoredRun:
    """All in one transaction, with the run's programme and any new fills."""
    now = datetime.now(UTC).replace(tzinfo=None)
    with db.transaction() as connection:
        require_unmoved(connection, run)
        if fills:
            run = replace(run, last_import=run.last_import + 1)
            shared = {"run_id": run.id, "import_id": run.last_import, "imported_at": now}
            rows = [shared | {"line": n} | line._asdict() for n, line in enumerate(fills, 1)]
            connection.execute(insert(desk_fills), rows)
        if rebooking:
            run = _reverse(connection, run, rebooking, now)
            # The backtest beside the run takes no fills, but starts from the run's own books.
            is_stale = backtests.c.since > rebooking.first_day
            if not fills:
                is_stale = backtests.c.day >= rebooking.first_day
            connection.execute(delete(backtests).where(backtests.c.run_id == run.id, is_stale))
        return write_days(connection, run, rebooking.days if rebooking else [])


def _reverse(
    connection: Connection, run: StoredRun, rebooking: Rebooking, now: datetime
) -> StoredRun:
    first_day, reason, _ = rebooking
    undone = select(standing.c.booking).where(
        standing.c.run_id == run.id, standing.c.date >= first_day
    )
    lines = journal_lines.c
    booked = select(journal_lines).where(lines.run_id == run.id, lines.booking.in_(undone))
    last, numbers, rows = last_entry(connection, run), dict[int, int](), []
    for _, booking, entry, account, trade, memo, units in connection.execute(
        booked.order_by(lines.entry)
    ):
        number = numbers.setdefault(entry, last + len(numbers) + 1)
        memo = f"reversal of entry {entry}: {memo}"
        rows.append((run.id, booking, number, account, trade, memo, -units))
    insert_rows(connection, journal_lines, rows)
    stamp = now.isoformat(" ", "microseconds")
    insert_rows(
        connection, reversals, [(run.id, b, stamp, reason) for b in connection.scalars(undone)]
    )
    earlier = select(func.max(restatements.c.number)).where(restatements.c.run_id == run.id)
    connection.execute(
        insert(restatements).values(
            run_id=run.id,
            number=(connection.scalar(earlier) or 0) + 1,
            restated_at=now,
            first_day=first_day,
            last_day=max(first_day, run.last_day or first_day),
            reason=reason,
            last_reversing_entry=last + len(numbers),
        )
    )
    last_day, fingerprint = last_standing(connection, run.id)
    return replace(run, last_day=last_day, fingerprint=fingerprint)
