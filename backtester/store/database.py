"""Opening a database, and its transactions. SQLite and PostgreSQL behave alike from here up."""

import os
import sqlite3
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from functools import cache
from itertools import chain, islice
from pathlib import Path
from typing import Any, Self

from sqlalchemy import Connection, Engine, Table, create_engine, event
from sqlalchemy.exc import DBAPIError

from backtester import progress
from backtester.errors import StoreError
from backtester.saving import why_unwritable
from backtester.store import migrating
from backtester.store.location import Location

BUSY_SECONDS = 30.0
OLDEST_SQLITE = (3, 30)
_CONNECT_SECONDS = 10
_SQLITE_PARAMETERS = 999  # the most to a statement before version 3.32
_WRITER_LOCK = 0x6261636B74657374  # any number will do, so long as every writer takes the same


class Database:
    """One writer at a time, and any number of readers beside it.

    One that `is_frozen` is a SQLite file beside which no log can be made. It is read without locks,
    so every read makes sure that nobody else has written to it. One that `is_read_only` is refused
    every write by SQLite or PostgreSQL itself.
    """

    def __init__(
        self, location: Location, is_frozen: bool = False, read_only: bool = False
    ) -> None:
        self.location, self.is_frozen = location, is_frozen
        self.is_read_only = read_only or is_frozen
        self._stamp = self._file_stamp() if is_frozen else None
        self._hot_connection: Any = None
        self._load_in_hand: int | None = None
        self._driver_error: type[Exception] = sqlite3.DatabaseError
        if location.path:
            self.engine = _sqlite_engine(location, self.sqlite_address(read_only))
        else:
            self.engine = _postgres_engine(location, read_only)
            self._driver_error = self.engine.dialect.loaded_dbapi.DatabaseError

    @classmethod
    def open(cls, path_or_url: str | Path, create: bool = True, read_only: bool = False) -> Self:
        """Open the database and bring its schema up to date. `read_only` refuses an old one."""
        location, create = Location.parse(path_or_url), create and not read_only
        if location.path:
            _require_capable_sqlite()
            _prepare_file(location.path, create)
        db = cls(location, bool(location.path and _can_have_no_log(location.path)), read_only)
        try:
            with db.reading() as connection:
                revision = migrating.stored_revision(connection, location)
            if revision is None and not create:
                raise _absent(location)
            if revision != migrating.head():
                if db.is_frozen:
                    raise StoreError(
                        f"The database {location} is from an older version, and cannot be upgraded "
                        "in a read-only folder. Copy it to a folder that you can write to."
                    )
                if read_only:
                    raise StoreError(
                        f"The database {location} is from an older version, and was left untouched."
                        " To upgrade it, run `backtester ledger runs` with the same --db."
                    )
                with progress.stage("Bringing the database up to date"):
                    db._upgrade()
        except BaseException:
            db.close()
            raise
        return db

    def sqlite_address(self, is_read_only: bool = False) -> str:
        assert self.location.path
        options = "?immutable=1" if self.is_frozen else "?mode=ro" if is_read_only else ""
        return self.location.path.as_uri() + options

    def close(self) -> None:
        if self._hot_connection is not None:
            self._hot_connection.close()
            self._hot_connection = None
        self.engine.dispose()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @contextmanager
    def transaction(self) -> Iterator[Connection]:
        """Take the write lock; commit everything at the end of the block, or nothing."""
        with self.explaining_errors(), self.engine.connect() as connection:
            self._begin_writing(connection)
            yield connection
            connection.commit()

    @contextmanager
    def reading(self) -> Iterator[Connection]:
        """One consistent snapshot, which never waits for a writer."""
        with self.explaining_errors(), self.engine.connect() as connection:
            connection.exec_driver_sql(
                "BEGIN"
                if self.location.path
                else "SET TRANSACTION ISOLATION LEVEL REPEATABLE READ, READ ONLY"
            )
            yield connection

    def fetch(self, sql: str, *parameters: object) -> list[Any]:
        """Committed rows straight from the driver, for hot paths. Placeholders are `?`.

        Dates go in as ISO text, and come out as text from SQLite and as dates from PostgreSQL.
        """
        if not self.location.path:
            sql = sql.replace("?", "%s")
        try:
            if self._hot_connection is None:
                self._hot_connection = self.private_connection()
            rows = self._hot_connection.execute(sql, parameters).fetchall()
        except self._driver_error as error:
            self.close()  # so that a lost connection is made afresh next time
            self._require_unchanged()
            raise self.location.failure(error) from None
        self._require_unchanged()
        return rows

    def last_load(self) -> int:
        """The number of the latest load of market data. What was read before it may be stale."""
        if self._load_in_hand is not None:
            return self._load_in_hand
        return self.fetch("SELECT MAX(id) FROM loads")[0][0] or 0

    @contextmanager
    def as_one_moment(self) -> Iterator[None]:
        """For one day's step, inside which `last_load` is asked once, and stands."""
        self._load_in_hand = self.last_load()
        try:
            yield
        finally:
            self._load_in_hand = None

    def private_connection(self) -> Any:
        """A driver connection in autocommit mode, outside the pool. The caller closes it."""
        with self.explaining_errors():
            pooled = self.engine.raw_connection()
            connection: Any = pooled.driver_connection
            pooled.detach()
            if not self.location.path:
                connection.autocommit = True
        return connection

    @contextmanager
    def explaining_errors(self) -> Iterator[None]:
        """Turn the driver's failures into a `StoreError`."""
        try:
            yield
        except (DBAPIError, self._driver_error) as error:
            self._require_unchanged()
            raise self.location.failure(error) from None
        self._require_unchanged()

    def _file_stamp(self) -> tuple[int, int]:
        assert self.location.path
        status = self.location.path.stat()
        return status.st_size, status.st_mtime_ns

    def _require_unchanged(self) -> None:
        if self.is_frozen and self._file_stamp() != self._stamp:
            raise StoreError(
                f"The database {self.location} was written to while it was being read from a "
                "read-only folder. Open it again."
            )

    def _begin_writing(self, connection: Connection) -> None:
        connection.exec_driver_sql(
            "BEGIN IMMEDIATE"
            if self.location.path
            else f"SET LOCAL lock_timeout = {round(BUSY_SECONDS * 1000)};"
            f"SELECT pg_advisory_xact_lock({_WRITER_LOCK})"
        )

    def _upgrade(self) -> None:
        with self.explaining_errors(), self.engine.connect() as connection:
            if self.location.path:
                _switch_to_wal(driver_connection(connection))
                # Rebuilding a table drops it, which with foreign keys on would delete its children.
                connection.exec_driver_sql("PRAGMA foreign_keys = OFF")
            self._begin_writing(connection)
            # Another process may have done the work while this one waited for the lock.
            if migrating.stored_revision(connection, self.location) != migrating.head():
                migrating.upgrade(connection)
            connection.commit()
        self.engine.dispose()  # the next connection has foreign keys on again


def driver_connection(connection: Connection) -> Any:
    """The sqlite3 or psycopg connection underneath, for paths where SQLAlchemy is too slow."""
    return connection.connection.driver_connection


def insert_rows(connection: Connection, table: Table, rows: Iterable[Sequence[Any]]) -> None:
    """Bulk-load rows that hold every column in order, with dates as ISO text. NaN becomes NULL."""
    driver, target = driver_connection(connection), _target(connection, table)
    if connection.dialect.name == "sqlite":
        one, many, count = _sqlite_inserts(target, len(table.columns))
        rows = iter(rows)
        while len(some := list(islice(rows, count))) == count:
            driver.execute(many, list(chain.from_iterable(some)))
        driver.executemany(one, some)
        return
    with driver.cursor() as cursor, cursor.copy(f"COPY {target} FROM STDIN") as copy:
        for row in rows:
            copy.write_row([cell if cell == cell else None for cell in row])


def insert_cells(connection: Connection, table: Table, cells: list[Any]) -> None:
    """`insert_rows`, for rows that are laid end to end, as SQLite takes them."""
    width, done = len(table.columns), 0
    if connection.dialect.name == "sqlite":
        _, many, count = _sqlite_inserts(_target(connection, table), width)
        driver = driver_connection(connection)
        while (end := done + count * width) <= len(cells):
            driver.execute(many, cells[done:end])
            done = end
    insert_rows(connection, table, zip(*[iter(cells[done:])] * width, strict=True))


def _target(connection: Connection, table: Table) -> str:
    quote = connection.dialect.identifier_preparer.quote
    return f"{quote(table.name)} ({', '.join(quote(column.name) for column in table.columns)})"


@cache
def _sqlite_inserts(target: str, width: int) -> tuple[str, str, int]:
    """For one row, and for a count of them, which takes a third of the time for each."""
    row, count = f"({', '.join('?' * width)})", _SQLITE_PARAMETERS // width
    start = f"INSERT INTO {target} VALUES "
    return start + row, start + ", ".join([row] * count), count


def _absent(place: object) -> StoreError:
    return StoreError(
        f"There is no database at {place}. Make one with `backtester ingest FILES` or "
        "`backtester demo`, or name another with --db."
    )


def _prepare_file(path: Path, create: bool) -> None:
    try:
        if path.is_dir():
            raise StoreError(f"{path} is a folder. Give --db a file, such as {path / 'my.db'}.")
        if not path.exists():
            if not create:
                raise _absent(path)
            path.parent.mkdir(parents=True, exist_ok=True)
        elif path.stat().st_size == 1:  # SQLite takes a one-byte file for an empty database
            raise StoreError(f"The database {path} is not a SQLite file. Check the path.")
    except OSError as error:
        why = why_unwritable(error)
        raise StoreError(f"The database {path} cannot be opened: {why}.") from None


def _require_capable_sqlite() -> None:
    with closing(sqlite3.connect(":memory:")) as connection, suppress(sqlite3.OperationalError):
        connection.execute("SELECT json('1')")  # some builds before 3.38 leave JSON out
        if sqlite3.sqlite_version_info >= OLDEST_SQLITE:
            return
    raise StoreError(
        f"This Python has SQLite {sqlite3.sqlite_version}, and backtester needs "
        f"{'.'.join(map(str, OLDEST_SQLITE))} or later, with its JSON functions. Install a newer "
        "Python, or use PostgreSQL."
    )


def _can_have_no_log(path: Path) -> bool:
    """Even to read, SQLite makes its log files in the folder, unless they are there already."""
    path = path.resolve()
    has_log = any(Path(f"{path}-{kind}").exists() for kind in ("wal", "journal"))
    by_effective_user = os.access in os.supports_effective_ids
    can_write = os.access(path.parent, os.W_OK, effective_ids=by_effective_user)
    return path.exists() and not (can_write or has_log)


def _sqlite_engine(location: Location, address: str) -> Engine:
    def connect() -> sqlite3.Connection:
        # With no isolation level the driver leaves BEGIN to us, so DDL is transactional too.
        connection = sqlite3.connect(
            address, uri=True, timeout=BUSY_SECONDS, isolation_level=None, check_same_thread=False
        )
        try:
            connection.execute("PRAGMA foreign_keys = ON")
            connection.execute("PRAGMA synchronous = NORMAL")
        except sqlite3.Error:
            connection.close()
            raise
        return connection

    return create_engine(location.url, creator=connect, max_overflow=-1)


def _postgres_engine(location: Location, read_only: bool) -> Engine:
    url = location.url
    if "connect_timeout" not in url.query:
        url = url.update_query_dict({"connect_timeout": str(_CONNECT_SECONDS)})
    try:
        engine = create_engine(url, max_overflow=-1)
    except ImportError:
        raise StoreError(
            "PostgreSQL needs psycopg. Install it with: pip install 'variance-backtester[postgres]'"
        ) from None
    if read_only:
        event.listen(engine, "connect", _forbid_writes)
    return engine


def _forbid_writes(connection: Any, _: object) -> None:
    connection.execute("SET SESSION CHARACTERISTICS AS TRANSACTION READ ONLY")
    connection.commit()


def _switch_to_wal(connection: sqlite3.Connection) -> None:
    # Two processes switching at once would deadlock, so SQLite fails one without waiting.
    deadline = time.monotonic() + BUSY_SECONDS
    while True:
        try:
            connection.execute("PRAGMA journal_mode = WAL")
            return
        except sqlite3.OperationalError as error:
            if not error.sqlite_errorname.startswith("SQLITE_BUSY") or time.monotonic() > deadline:
                raise
            time.sleep(0.01)
