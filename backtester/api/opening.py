"""The database that a job works on."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext

from backtester.errors import within_range
from backtester.store.database import Database

Place = str | Database


@contextmanager
def opened(place: Place, create: bool = False) -> Iterator[Database]:
    """One that is open already stays so."""
    opening = nullcontext(place) if isinstance(place, Database) else Database.open(place, create)
    with opening as db, within_range():
        yield db
