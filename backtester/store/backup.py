"""A consistent copy of a SQLite database, taken while others read and write it."""

import os
import sqlite3
import tempfile
from contextlib import closing
from pathlib import Path

from backtester.errors import StoreError
from backtester.saving import why_unwritable
from backtester.store.database import Database
from backtester.store.location import Location


def back_up(db: Database, destination: Path) -> None:
    """The file appears whole and checked, or not at all, and never in place of another."""
    if not db.location.path:
        raise StoreError(f"`backup` copies SQLite files. Back up {db.location} with pg_dump.")
    try:
        if destination.is_dir():
            raise StoreError(f"{destination} is a folder. Name the file to make in it.")
        # SQLite would replay a log left over from another database into the new file.
        for taken in (destination, Path(f"{destination}-wal"), Path(f"{destination}-journal")):
            if os.path.lexists(taken):
                raise _already_exists(taken)
        destination.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".backup-", dir=destination.parent) as folder:
            draft = Path(folder) / "draft.db"
            draft.touch(mode=db.location.path.stat().st_mode & 0o666 | 0o600)
            _write(db, draft, destination)
            _publish(draft, destination)
    except OSError as error:
        why = why_unwritable(error)
        raise StoreError(f"The backup {destination} cannot be written: {why}.") from None


def _write(db: Database, draft: Path, destination: Path) -> None:
    try:
        with closing(db.private_connection()) as source, closing(sqlite3.connect(draft)) as copy:
            source.backup(copy)  # in one step, and so from one snapshot
            verdict = copy.execute("PRAGMA quick_check(1)").fetchone()[0]
    except sqlite3.Error as error:
        damaged = error.sqlite_errorname.startswith("SQLITE_CORRUPT")
        raise (db.location if damaged else Location.parse(destination)).failure(error) from None
    if verdict != "ok":
        raise StoreError(f"The database {db.location} is damaged, so no backup was made: {verdict}")


def _publish(draft: Path, destination: Path) -> None:
    try:
        destination.hardlink_to(draft)  # unlike a rename, this fails if the name has been taken
    except OSError:
        if os.path.lexists(destination):
            raise _already_exists(destination) from None
        draft.rename(destination)  # a file system with no hard links


def _already_exists(path: Path) -> StoreError:
    return StoreError(f"{path} already exists, and was left as it is. Choose another name.")
