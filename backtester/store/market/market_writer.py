"""Writes one file's data as one load, inside one transaction. Nothing is ever overwritten."""

import json
import sqlite3
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import UTC, date, datetime
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np
from sqlalchemy import Connection, Date, Select, Table, Text, Update, bindparam, func, select

from backtester.market.disputes import Dispute
from backtester.market.quotes import Series
from backtester.market.witnesses.testimony import QuoteSheet
from backtester.quant.arrays import Array
from backtester.store.database import Database, driver_connection, insert_rows
from backtester.store.market import market_tables as tables
from backtester.store.market.market_settings import data_revision, market_settings
from backtester.store.market.market_tables import loads, quarantined_days, slice_quotes, slices
from backtester.store.market.testimony import sheet_of, write_testimony

Key = tuple[Any, ...]  # a table's key after its symbol: the date first
Values = tuple[float | None, ...]

# Many rows to a statement halve SQLite's time, and it then seldom waits for the readers' threads.
_ROWS_PER_INSERT = (512, 64, 8, 1)
# Fewer are quicker read back and examined with those of other files.
_STRIKES_EXAMINED_AT_ONCE = 2_500
_SYMBOL_COLUMNS = (
    tables.slices.c.underlying,
    *(table.c.symbol for table in (tables.closes, tables.dividends, tables.splits)),
)


@dataclass(frozen=True, eq=False)
class SeriesQuotes:
    """`quotes` has a row for each strike, with the columns of `slice_quotes` after the first."""

    quotes: Array
    digest: str
    multiplier: float | None
    indicative: bool
    minutes_after_close: float
    calls: int
    puts: int


class StoredSlice(NamedTuple):
    id: int
    digest: str
    multiplier: float | None
    indicative: bool
    minutes_after_close: float | None
    calls: int | None
    puts: int | None
    strikes: int
    load_id: int


_OWNER, _DAY = bindparam("owner", type_=Text), bindparam("day", type_=Date)
_CURRENT = (slices.c.underlying == _OWNER, slices.c.replaced_by.is_(None))
_SLICES = select(*slices.c["root", "expiry", *StoredSlice._fields]).where(
    *_CURRENT, slices.c.date == _DAY
)
_FIRST_CHAIN = (
    select(slices.c.date).where(*_CURRENT, slices.c.date >= _DAY).order_by(slices.c.date).limit(1)
)
_QUOTES = (
    select(*list(slice_quotes.columns)[1:])
    .where(slice_quotes.c.slice_id == bindparam("id"))
    .order_by(slice_quotes.c.strike)
)
_OPTIONS = (
    select(loads.c.options)
    .where(loads.c.content_hash == bindparam("hash"))
    .union_all(
        select(tables.idle_files.c.options).where(
            tables.idle_files.c.content_hash == bindparam("hash")
        )
    )
)
_LAST_LOAD, _LAST_SLICE = (select(func.coalesce(func.max(t.c.id), 0)) for t in (loads, slices))
_FINISH_LOAD = loads.update().where(loads.c.id == bindparam("load"))


@contextmanager
def writing(db: Database, file_name: str, content_hash: str) -> Iterator["MarketWriter"]:
    with db.transaction() as connection:
        yield MarketWriter(db, connection, file_name, content_hash)


def earlier_options(db: Database, content_hash: str) -> list[dict[str, Any]]:
    """The options under which a file with this content has been read before."""
    with db.reading() as connection:
        return MarketWriter(db, connection, "", content_hash).earlier_options()


class MarketWriter:
    """Read through `db`, the data is as it stood before this load."""

    def __init__(
        self, db: Database, connection: Connection, file_name: str, content_hash: str
    ) -> None:
        self.db = db
        self._connection, self._file_name, self._hash = connection, file_name, content_hash
        self._run = connection.execute
        self._unexamined: dict[int, QuoteSheet] = {}
        self._unexamined_strikes = 0

    @property
    def has_written(self) -> bool:
        return "_load_id" in vars(self)

    @cached_property
    def _load_id(self) -> int:
        load_id: int = self._run(_LAST_LOAD).scalar_one() + 1
        now = datetime.now(UTC).replace(tzinfo=None).isoformat(" ", "microseconds")
        row = (load_id, self._file_name, self._hash, "{}", "", now, 0, "{}")
        insert_rows(self._connection, loads, [row])
        return load_id

    def earlier_options(self) -> list[dict[str, Any]]:
        return list(map(json.loads, self._run(_OPTIONS, {"hash": self._hash}).scalars()))

    def finish(
        self, options: Mapping[str, Any], layout: str, rows_read: int, set_aside: Mapping[str, int]
    ) -> None:
        text = json.dumps(options, sort_keys=True)
        if self.has_written:
            counts = json.dumps(set_aside, sort_keys=True)
            cells = {"options": text, "layout": layout, "rows_read": rows_read, "set_aside": counts}
            self._run(_FINISH_LOAD, {"load": self._load_id, **cells})
        elif options not in self.earlier_options():
            insert_rows(self._connection, tables.idle_files, [(self._hash, text)])

    def values(self, name: str, owner: str, first: date, last: date) -> dict[Key, Values]:
        """The current rows of one of the series tables, for one symbol or currency."""
        query, size = _select_values(name)
        rows = self._run(query, {"owner": owner, "first": first, "last": last})
        return {tuple(row[:size]): tuple(row[size:]) for row in rows}

    def value(self, name: str, symbol: str, day: date) -> float | None:
        return self.values(name, symbol, day, day).get((day,), (None,))[0]

    def has_symbol(self, symbol: str) -> bool:
        found = (select(column).where(column == symbol).limit(1) for column in _SYMBOL_COLUMNS)
        return any(map(self._connection.scalar, found))

    def symbols(self) -> set[str]:
        """Those with chains, closes, dividends or splits."""
        queries = (select(column).distinct() for column in _SYMBOL_COLUMNS)
        return {symbol for query in queries for symbol in self._connection.scalars(query)}

    def retire_values(self, name: str, owner: str, keys: list[Key]) -> None:
        if keys:
            cells = [{f"key{i}": cell for i, cell in enumerate((owner, *key))} for key in keys]
            self._run(_retire(name), [row | {"replaced_by": self._load_id} for row in cells])

    def retire_load(self, name: str, symbol: str, load: int) -> None:
        """Whatever still stands of one load's rows for a symbol."""
        table = _table(name)
        own = table.update().filter_by(symbol=symbol, load_id=load, replaced_by=None)
        self._run(own.values(replaced_by=self._load_id))

    def add_values(self, name: str, owner: str, rows: Mapping[Key, Values]) -> None:
        """Any current rows with these keys must have been retired."""
        if rows:
            load = self._load_id
            cells = ((owner, *map(_stored, key), *rows[key], load, None) for key in rows)
            insert_rows(self._connection, _table(name), cells)

    def slices(self, symbol: str, day: date) -> dict[Series, StoredSlice]:
        rows = self._run(_SLICES, {"owner": symbol, "day": day})
        return {Series(root, expiry): StoredSlice(*rest) for root, expiry, *rest in rows}

    def first_chain_from(self, symbol: str, day: date) -> date | None:
        return self._run(_FIRST_CHAIN, {"owner": symbol, "day": day}).scalar()

    def quotes(self, stored: StoredSlice) -> Array:
        rows = [tuple(row) for row in self._run(_QUOTES, {"id": stored.id})]
        return np.array(rows, np.float64).reshape(-1, len(slice_quotes.columns) - 1)

    def retire_slices(self, symbol: str, day: date, series: list[Series]) -> None:
        self.retire_values("slices", symbol, [(day, one.root, one.expiry) for one in series])

    def add_slices(self, symbol: str, day: date, new: Mapping[Series, SeriesQuotes]) -> None:
        if not new:
            return
        load, first = self._load_id, self._run(_LAST_SLICE).scalar_one() + 1
        rows = [
            (
                *(symbol, str(day), series.root, str(series.expiry), number, one.digest),
                *(one.multiplier, one.indicative, len(one.quotes), one.calls, one.puts),
                *(one.minutes_after_close, load, None),
            )
            for number, (series, one) in enumerate(new.items(), first)
        ]
        insert_rows(self._connection, slices, rows)
        quotes = [one.quotes for one in new.values()]
        ids = np.repeat(np.arange(first, first + len(new)), list(map(len, quotes)))
        self._insert_quotes(np.column_stack([ids, np.concatenate(quotes)]))
        for number, (series, one) in enumerate(new.items(), first):
            self._unexamined[number] = sheet_of(one.quotes, day, series.expiry)
        self._unexamined_strikes += len(ids)
        if self._unexamined_strikes >= _STRIKES_EXAMINED_AT_ONCE:
            write_testimony(self._connection, self._unexamined)
            self._unexamined, self._unexamined_strikes = {}, 0

    def add_ruling(self, dispute: Dispute, ruling: str) -> None:
        about = dispute.owner, str(dispute.day), dispute.subject.value, dispute.value
        row = *about, ruling, dispute.evidence, self._load_id
        insert_rows(self._connection, tables.rulings, [row])

    def _insert_quotes(self, cells: Array) -> None:
        if self._connection.dialect.name != "sqlite":
            rows = ((int(slice_id), *rest) for slice_id, *rest in cells.tolist())
            insert_rows(self._connection, slice_quotes, rows)
            return
        driver, width = driver_connection(self._connection), cells.shape[1]
        most = driver.getlimit(sqlite3.SQLITE_LIMIT_VARIABLE_NUMBER) // width
        for count in (min(count, most) for count in _ROWS_PER_INSERT):
            whole = len(cells) - len(cells) % count
            places = ",".join([f"({','.join('?' * width)})"] * count)
            batches = map(np.ndarray.tolist, cells[:whole].reshape(-1, width * count))
            driver.executemany(f"INSERT INTO slice_quotes VALUES {places}", batches)
            cells = cells[whole:]

    def quarantine(self, symbol: str, day: date, reason: str) -> None:
        key = {"underlying": symbol, "date": day, "reason": reason}
        if not self._run(select(quarantined_days).filter_by(**key)).first():
            self._run(quarantined_days.insert(), key | {"load_id": self._load_id})

    def add_settings(self, file_name: str, text: str) -> None:
        """Market settings that come with a file, and so go in with it or not at all."""
        row = (data_revision(self._connection) + 1, file_name, text)
        insert_rows(self._connection, market_settings, [row])


def _stored(cell: Any) -> Any:
    return cell.isoformat() if isinstance(cell, date) else cell


def _table(name: str) -> Table:
    return next(table for table in tables.REVISED_TABLES if table.name == name)


@cache
def _select_values(name: str) -> tuple[Select[Any], int]:
    table = _table(name)
    owner, *columns, _, replaced_by = table.columns
    dated = table.c.date.between(bindparam("first"), bindparam("last"))
    query = select(*columns).where(owner == _OWNER, dated, replaced_by.is_(None))
    return query, len(table.info["key"]) - 1


@cache
def _retire(name: str) -> Update:
    table = _table(name)
    same = (table.c[column] == bindparam(f"key{i}") for i, column in enumerate(table.info["key"]))
    return table.update().where(*same, table.c.replaced_by.is_(None))
