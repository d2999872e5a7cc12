"""A long view, a page at a time.

OFFSET alone would unpack and sort every strip of a run for each page. So a page is found by
counting the rows of the days near it, and only its own days are read.
"""

from collections import Counter
from dataclasses import replace
from datetime import date, timedelta
from typing import NamedTuple

from backtester.store.database import Database
from backtester.store.ledger.ledger_queries import Query, query_view, rows_by_day, view_columns
from backtester.store.ledger.ledger_views import QueryResult
from backtester.store.ledger.run_ledger import StoredRun

_WINDOWS = timedelta(days=10), timedelta(days=200), None


class Cursor(NamedTuple):
    """A row: so many after the first row of a `day`, or of the whole table."""

    day: date | None = None
    skip: int = 0


class ViewPage(NamedTuple):
    """A cursor is None where there is no such page."""

    table: QueryResult
    previous: Cursor | None
    next: Cursor | None


def view_page(
    db: Database, view: str, run: StoredRun, query: Query, at: Cursor, size: int
) -> ViewPage:
    if next(iter(query.by), "day") != "day" or "date" not in view_columns(db, view):
        part = range(at.skip, at.skip + size + 1)
        columns, rows = query_view(db, view, run.name, query, part)
        return page_of(QueryResult(columns, rows), at, size)
    onward = replace(query, first=max(filter(None, (at.day, query.first)), default=None))
    following = _later(db, view, run, onward, at.skip + size)
    own_days = replace(onward, last=following.day) if following else onward
    table = query_view(db, view, run.name, own_days, range(at.skip, at.skip + size))
    return ViewPage(table, _earlier(db, view, run, query, at, size), following)


def page_of(rest: QueryResult, at: Cursor, size: int) -> ViewPage:
    """From the rows that begin at the cursor: all of them, or at least one more than a page."""
    return ViewPage(
        QueryResult(rest.columns, rest.rows[:size]),
        Cursor(None, max(at.skip - size, 0)) if at.skip else None,
        Cursor(None, at.skip + size) if len(rest.rows) > size else None,
    )


def _counts(db: Database, view: str, run: StoredRun, query: Query) -> list[tuple[date, int]]:
    if not query.by:
        return rows_by_day(db, view, run, query)
    return [*Counter(day for day, *_ in query_view(db, view, run.name, query).rows).items()]


def _later(db: Database, view: str, run: StoredRun, query: Query, skip: int) -> Cursor | None:
    for window in _WINDOWS:
        end = (query.first or run.first_day) + window if window else date.max
        left = skip
        near = replace(query, last=min(end, query.last or end))
        for day, count in _counts(db, view, run, near):
            if left < count:
                return Cursor(day, left)
            left -= count
        if query.last and query.last <= end:
            break
    return None


def _earlier(
    db: Database, view: str, run: StoredRun, query: Query, at: Cursor, size: int
) -> Cursor | None:
    if at.day is None:
        return Cursor() if at.skip else None
    if at.skip >= size:
        return Cursor(at.day, at.skip - size)
    for window in _WINDOWS:
        start = at.day - window if window else date.min
        wanted = size - at.skip
        near = replace(query, first=max(start, query.first or start), last=at.day - timedelta(1))
        counts = _counts(db, view, run, near)
        for day, count in reversed(counts):
            if wanted <= count:
                return Cursor(day, count - wanted)
            wanted -= count
    return Cursor() if counts or at.skip else None
