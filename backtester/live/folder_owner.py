"""Whose evenings a folder holds. A name can pass to a new run, and the old run's files must not."""

from itertools import count
from pathlib import Path

from backtester.errors import StoreError
from backtester.live.summary import Alert
from backtester.saving import atomic_write
from backtester.store.database import Database
from backtester.store.ledger.batch_log import first_booked_at, published_booking
from backtester.store.ledger.run_ledger import StoredRun

_MARK = ".run"


def is_own(db: Database, run: StoredRun, folder: Path) -> bool:
    """An earlier version left no mark, so its folder is the run's if the run has published."""
    try:
        return (folder / _MARK).read_bytes().strip() == _mark_of(db, run)
    except FileNotFoundError:
        return published_booking(db, run) is not None


def claim(db: Database, run: StoredRun, folder: Path) -> list[Alert]:
    """Marks the folder as the run's, having first set aside one with another run's evenings."""
    alerts, mark = [], folder / _MARK
    try:
        if not is_own(db, run, folder):
            if any(folder.glob("????-??-??/*")):
                alerts.append(_set_aside(folder))
            mark.unlink(missing_ok=True)
        if not mark.exists():
            with atomic_write(mark, f"{_MARK}.part") as draft:
                draft.write_bytes(_mark_of(db, run) + b"\n")
    except OSError as error:
        raise unwritable(folder, error) from None
    return alerts


def unwritable(path: Path, error: OSError) -> StoreError:
    return StoreError(
        f"{path} cannot be written: {error.strerror}. What was booked is intact; mend that, or "
        "name another folder with --out, and run the batch again."
    )


def _mark_of(db: Database, run: StoredRun) -> bytes:
    """Not its id, which a later run may be given."""
    return f"The run that was first booked at {first_booked_at(db, run)} UTC".encode()


def _set_aside(folder: Path) -> Alert:
    names = (folder.with_name(f"{folder.name}.earlier-{number}") for number in count(1))
    aside = folder.rename(next(name for name in names if not name.exists()))
    return Alert(
        "folder_set_aside",
        f"The files of an earlier run of this name are now in {aside}. This run knows nothing of "
        "their orders, so reconcile with the broker before you trade its own.",
    )
