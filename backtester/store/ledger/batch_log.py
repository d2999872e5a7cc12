"""The evening batch's lock, its attempts, and what it remembers from one evening to the next."""

import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import closing, contextmanager
from datetime import UTC, date, datetime
from typing import Any, NamedTuple

from sqlalchemy import Connection, bindparam, delete, func, insert, select, update

from backtester.errors import StoreError
from backtester.store.database import Database, insert_rows
from backtester.store.ledger.batch_tables import attempts, inbox_files, told
from backtester.store.ledger.ledger_tables import bookings
from backtester.store.ledger.run_ledger import StoredRun

DONE = "done"
UNFINISHED = "unfinished"  # it is running now, or was killed
LOCK_SECONDS = 120.0
_BATCH_LOCK = 0x6576656E696E67


class BatchBusyError(StoreError):
    """Another process holds the batch's lock."""


@contextmanager
def batch_lock(db: Database, on_wait: Callable[[str], None] = lambda _: None) -> Iterator[None]:
    """One batch, restatement or import at a time. The lock dies with its process."""
    deadline, has_said = time.monotonic() + LOCK_SECONDS, False
    with _file_lock(db) if db.location.path else _server_lock(db) as take:
        while not take():
            if time.monotonic() > deadline:
                raise BatchBusyError(
                    f"Another batch is still working on {db.location}. Try again when it has "
                    "finished."
                )
            if not has_said:
                on_wait(f"Another batch is working on {db.location}; waiting for it.")
                has_said = True
            time.sleep(0.05)
        yield


@contextmanager
def _file_lock(db: Database) -> Iterator[Callable[[], bool]]:
    from filelock import FileLock, Timeout  # which a backtest need not wait for

    assert db.location.path
    lock = FileLock(f"{db.location.path.resolve()}.lock", timeout=0)

    def take() -> bool:
        try:
            lock.acquire()
        except Timeout:
            return False
        except OSError as error:
            raise StoreError(f"{lock.lock_file} cannot be locked: {error.strerror}.") from None
        return True

    try:
        yield take
    finally:
        lock.release()


@contextmanager
def _server_lock(db: Database) -> Iterator[Callable[[], bool]]:
    with db.explaining_errors(), closing(db.private_connection()) as connection:
        query = f"SELECT pg_try_advisory_lock({_BATCH_LOCK})"
        yield lambda: connection.execute(query).fetchone()[0]


class Attempt(NamedTuple):
    run: str
    attempt: int
    started_at: datetime
    finished_at: datetime | None
    outcome: str
    session: date | None
    booked_to: date | None
    message: str


def begin_attempt(db: Database, run: str) -> int:
    with db.transaction() as connection:
        last = connection.scalar(select(func.max(attempts.c.attempt)).where(attempts.c.run == run))
        number = (last or 0) + 1
        row = {"run": run, "attempt": number, "started_at": _now(), "outcome": UNFINISHED}
        connection.execute(insert(attempts), row | {"message": ""})
    return number


def finish_attempt(db: Database, run: str, attempt: int, **findings: Any) -> None:
    with db.transaction() as connection:
        row = update(attempts).where(attempts.c.run == run, attempts.c.attempt == attempt)
        connection.execute(row.values(finished_at=_now(), **findings))


def attempted_runs(db: Database) -> list[str]:
    with db.reading() as connection:
        return list(connection.scalars(select(attempts.c.run).distinct().order_by(attempts.c.run)))


def last_attempt(db: Database, run: str, outcome: str | None = None) -> Attempt | None:
    query = select(attempts).where(attempts.c.run == run).order_by(attempts.c.attempt.desc())
    if outcome:
        query = query.where(attempts.c.outcome == outcome)
    with db.reading() as connection:
        row = connection.execute(query.limit(1)).first()
    return Attempt(*row) if row else None


def first_booked_at(db: Database, run: StoredRun) -> datetime | None:
    with db.reading() as connection:
        return connection.scalar(select(bookings.c.booked_at).filter_by(run_id=run.id, booking=1))


def first_evening(db: Database, run: StoredRun) -> date | None:
    """The day to which the batch first booked it. Attempts outlive a run that is replaced."""
    began = first_booked_at(db, run)
    with db.reading() as connection:
        query = select(attempts.c.booked_to).where(
            attempts.c.run == run.name,
            attempts.c.booked_to.is_not(None),
            attempts.c.finished_at >= (began or datetime.min).replace(microsecond=0),
        )
        return connection.scalar(query.order_by(attempts.c.attempt).limit(1))


def published_booking(db: Database, run: StoredRun) -> int | None:
    """The booking whose holdings the desk was last told to reach."""
    with db.reading() as connection:
        return connection.scalar(
            select(told.c.booking).where(told.c.run == run.name, told.c.run_id == run.id)
        )


def note_published_booking(db: Database, run: StoredRun, booking: int) -> None:
    with db.transaction() as connection:
        note_told(connection, run.name, run_id=run.id, booking=booking)


def published_status(db: Database, run: str) -> str | None:
    with db.reading() as connection:
        return connection.scalar(select(told.c.news).where(told.c.run == run))


def note_published_status(db: Database, run: str, news: str) -> None:
    with db.transaction() as connection:
        note_told(connection, run, news=news)


def note_told(connection: Connection, run: str, **values: Any) -> None:
    if not connection.execute(update(told).where(told.c.run == run).values(**values)).rowcount:
        connection.execute(insert(told).values(run=run, **values))


def ingested_files(db: Database) -> dict[str, str]:
    return dict(db.fetch("SELECT path, stamp FROM batch_inbox_files"))


def note_ingested_files(db: Database, stamps: Mapping[str, str], gone: Iterable[str]) -> None:
    with db.transaction() as connection:
        if paths := [{"old": path} for path in (*stamps, *gone)]:
            named = inbox_files.c.path == bindparam("old")
            connection.execute(delete(inbox_files).where(named), paths)
        insert_rows(connection, inbox_files, stamps.items())


def _now() -> datetime:
    return datetime.now(UTC).replace(tzinfo=None, microsecond=0)
