"""What each stored series' quotes show of themselves.

A slice never changes, so neither does its testimony. It is written many slices at a time, by a
large load or by `complete_testimony`. Until then it is worked out on reading.
"""

import math
from collections.abc import Sequence
from datetime import date
from itertools import chain
from typing import Any

import numpy as np
import orjson
from sqlalchemy import Connection, bindparam

from backtester import progress
from backtester.market.quotes import Series
from backtester.market.underlyings import Underlying
from backtester.market.witnesses.quotes import VERSION, examine
from backtester.market.witnesses.testimony import CALL, PUT, BadQuote, QuoteSheet, Testimony
from backtester.quant.arrays import Array
from backtester.store.database import Database, insert_rows
from backtester.store.market.market_tables import packed_prices, slice_testimony
from backtester.store.market.packed_prices import COLUMNS as _PRICES
from backtester.store.market.packed_prices import packed, unpacked

JOINED = f"LEFT JOIN slice_testimony t ON t.slice_id = s.id AND t.version = {VERSION}"
WITH_PRICES = f"{JOINED} LEFT JOIN packed_prices p ON p.slice_id = t.slice_id"
COLUMNS = ", ".join(f"t.{name}" for name in ("version", *Testimony._fields))
"""To select beside `slices s`, and to give to `testimony_of`."""

_STRIKE, _BIDS, _ASKS = 0, slice(3, 0, -2), slice(4, 1, -2)  # the put, and then the call
_SLICES_AT_ONCE = 200


def sheet_of(quotes: Array, day: date, expiry: date) -> QuoteSheet:
    """From rows that begin with the strike and prices, in the order of `slice_quotes`."""
    columns = quotes.T
    return QuoteSheet(columns[_STRIKE], columns[_BIDS], columns[_ASKS], (expiry - day).days / 365)


def slice_columns(db: Database, slice_id: int, names: Sequence[str] = _PRICES) -> Array:
    """A row for each strike."""
    rows = db.fetch(
        f"SELECT {', '.join(names)} FROM slice_quotes WHERE slice_id = ? ORDER BY strike", slice_id
    )
    cells = np.fromiter(chain.from_iterable(rows), np.float64, len(rows) * len(names))
    return cells.reshape(-1, len(names))


def slice_prices(db: Database, slice_id: int, cell: bytes | None) -> Array:
    """The strikes, call bids, call asks, put bids and put asks: from the `cell`, if it is sound."""
    prices = unpacked(cell) if cell else None
    return slice_columns(db, slice_id).T.copy() if prices is None else prices


def testimony_of(
    db: Database, slice_id: int, day: date, expiry: date, stored: Sequence[Any]
) -> Testimony:
    version, bad_quotes, *shown = stored
    if version is None:
        return examine([sheet_of(slice_columns(db, slice_id), day, expiry)])[0]
    if None in shown:
        shown = [math.nan if value is None else value for value in shown]
    return Testimony(bad_quotes_in(bad_quotes), *shown)


def atm_deviations(
    db: Database, underlying: Underlying, first: date, last: date
) -> dict[date, dict[Series, float]]:
    """By day, of each series that shows one. Known roots only, on a day that has any."""
    rows = db.fetch(
        f"SELECT s.id, s.date, s.root, s.expiry, {COLUMNS} FROM slices s {JOINED}"
        " WHERE s.underlying = ? AND s.date BETWEEN ? AND ? AND s.replaced_by IS NULL"
        " AND s.expiry > s.date",
        underlying.symbol,
        str(first),
        str(last),
    )
    known: dict[date, dict[Series, float]] = {}
    others: dict[date, dict[Series, float]] = {}
    roots = underlying.all_roots
    for slice_id, stored_day, root, stored_expiry, *stored in rows:
        day, expiry = as_date(stored_day), as_date(stored_expiry)
        deviation = testimony_of(db, slice_id, day, expiry, stored).deviation
        if deviation > 0:
            found = known if root in roots else others
            found.setdefault(day, {})[Series(root, expiry)] = deviation
    return others | known


def bad_quotes_in(stored: str | None) -> tuple[BadQuote, ...]:
    return tuple(BadQuote(*cells) for cells in orjson.loads(stored)) if stored else ()


def write_testimony(connection: Connection, sheets: dict[int, QuoteSheet]) -> None:
    """And the packed prices. `sheets` are by the id of their slice."""
    rows = [
        (slice_id, VERSION, _json(bad_quotes) if bad_quotes else None, *shown)
        for slice_id, (bad_quotes, *shown) in zip(sheets, examine([*sheets.values()]), strict=True)
    ]
    insert_rows(connection, slice_testimony, rows)
    columns = [
        np.array([strikes, bid[CALL], ask[CALL], bid[PUT], ask[PUT]])
        for strikes, bid, ask, _ in sheets.values()
    ]
    cells = zip(sheets, packed(columns), strict=True)
    insert_rows(connection, packed_prices, [(slice_id, cell) for slice_id, cell in cells if cell])


def complete_testimony(db: Database, symbol: str, first: date, last: date) -> None:
    """Examine whatever a load has not."""
    lacking = db.fetch(
        f"SELECT s.id, s.date, s.expiry FROM slices s {JOINED} WHERE s.underlying = ?"
        " AND s.date BETWEEN ? AND ? AND s.replaced_by IS NULL AND t.version IS NULL",
        symbol,
        str(first),
        str(last),
    )
    for start in progress.each(range(0, len(lacking), _SLICES_AT_ONCE), lambda at: lacking[at][1]):
        sheets = {
            slice_id: sheet_of(slice_columns(db, slice_id), as_date(day), as_date(expiry))
            for slice_id, day, expiry in lacking[start : start + _SLICES_AT_ONCE]
        }
        with db.transaction() as connection:
            # Another process may have examined some of them meanwhile.
            for table in (slice_testimony, packed_prices):
                again = table.delete().where(table.c.slice_id == bindparam("id"))
                connection.execute(again, [{"id": i} for i in sheets])
            write_testimony(connection, sheets)


def count_unexamined(db: Database) -> int:
    """The series whose quotes `complete_testimony` has yet to examine."""
    lacking = f"FROM slices s {JOINED} WHERE s.replaced_by IS NULL AND t.version IS NULL"
    return db.fetch(f"SELECT COUNT(*) {lacking}")[0][0]


def as_date(stored: str | date) -> date:
    """SQLite's driver gives text, and PostgreSQL's a date."""
    return date.fromisoformat(stored) if isinstance(stored, str) else stored


def _json(bad_quotes: Sequence[BadQuote]) -> str:
    return orjson.dumps([tuple(quote) for quote in bad_quotes]).decode()
