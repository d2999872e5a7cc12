"""What `check` reads of a run: its standing records, summed and unpacked but not interpreted."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import orjson
from sqlalchemy import Connection, Table, select, text

from backtester.ledger.drivers import DRIVERS
from backtester.ledger.journal import PNL_COLUMNS
from backtester.ledger.records import (
    CapitalDay,
    Cause,
    DayRecords,
    Ending,
    MarginedFill,
    MarginedPosition,
    Notice,
    ObservedReturn,
    Opening,
    OptionFills,
    OptionPositions,
    StrategyTotal,
    TradeDay,
    TradeOwner,
)
from backtester.store.ledger import ledger_tables as tables
from backtester.store.ledger.run_ledger import StoredRun, standing
from backtester.store.ledger.standing_strips import stored_strips, unpacked

# A date, in the form that the database gives, and a trade.
DayOfTrade = tuple[Any, str]

_STANDING = "ledger_standing b JOIN ledger_{} t ON t.run_id = b.run_id AND t.booking = b.booking"
_DAYS_READ_AT_ONCE = 64
_RECORDS = {
    "openings": Opening,
    "endings": Ending,
    "returns": ObservedReturn,
    "trade_days": TradeDay,
    "causes": Cause,
    "option_fills": OptionFills,
    "margined_positions": MarginedPosition,
    "margined_fills": MarginedFill,
    "notices": Notice,
    "strategy_totals": StrategyTotal,
}


class MarkedDay(NamedTuple):
    expiry: Any
    mark: int
    pnl: dict[str, int]


class StoredStrip(NamedTuple):
    """One series' options, held on one day."""

    day: Any
    trade: str
    multiplier: float
    lots: np.ndarray
    prices: np.ndarray


class StoredBooks:
    """Money is in the journal's units."""

    def __init__(self, connection: Connection, run: StoredRun) -> None:
        self._connection, self.run = connection, run
        columns = ", ".join(f"t.{name}" for name in ("expiry", "value", *PNL_COLUMNS))
        self.days = {
            (day, trade): MarkedDay(expiry, mark, dict(zip(PNL_COLUMNS, pnl, strict=True)))
            for day, trade, expiry, mark, *pnl in self._standing("trade_days", columns)
        }
        self.postings: defaultdict[DayOfTrade, dict[str, int]] = defaultdict(dict)
        for day, trade, account, units in self._query(
            "SELECT b.date, t.trade, t.account, SUM(t.units) FROM ledger_bookings b"
            " JOIN ledger_journal_lines t ON t.run_id = b.run_id AND t.booking = b.booking"
            " WHERE b.run_id = :run GROUP BY b.date, t.trade, t.account"
        ):
            self.postings[day, trade][account] = int(units)
        self.ended = {trade: day for day, trade, _ in self._standing("endings", "t.status")}
        self.vega = {trade: x for _, trade, x in self._standing("openings", "t.vega_notional")}
        only = "AND (t.lots IS NOT NULL OR t.synthetic = 1)"
        self.without_contract = {row[1] for row in self._standing("openings", "t.lots", only)}

    def unbalanced_entries(self) -> Iterator[tuple[Any, ...]]:
        """Each one's number and sum."""
        return self._query(
            "SELECT entry, SUM(units) FROM ledger_journal_lines WHERE run_id = :run"
            " GROUP BY entry HAVING SUM(units) <> 0 ORDER BY entry"
        )

    def count_and_last_entry(self) -> tuple[int, int]:
        [(count, last)] = self._query(
            "SELECT COUNT(DISTINCT entry), MAX(entry) FROM ledger_journal_lines WHERE run_id = :run"
        )
        return count, last or 0

    def causes(self, only_unexplained: bool = False) -> dict[DayOfTrade, int]:
        only = "AND t.cause = 'unexplained'" if only_unexplained else ""
        rows = self._standing("causes", "SUM(t.units)", f"{only} GROUP BY b.date, t.trade")
        return {(day, trade): int(units) for day, trade, units in rows}

    def drivers(self) -> Iterator[tuple[Any, ...]]:
        """Each day and trade, any ideal contract's P&L, and the drivers."""
        return self._standing("trade_days", ", ".join(f"t.{name}" for name in ("ideal", *DRIVERS)))

    def held_when_expired(self) -> Iterator[tuple[Any, ...]]:
        """Each day, trade, root and expiry."""
        return self._standing("option_positions", "t.root, t.expiry", "AND t.expiry <= b.date")

    def strips(self) -> Iterator[StoredStrip]:
        days = dict(self._query("SELECT booking, date FROM ledger_standing WHERE run_id = :run"))
        for booking, held in self._strips(sorted(days)):
            _, _, lots, prices, _ = held.rows.T
            yield StoredStrip(days[booking], held.trade, held.multiplier, lots, prices)

    def booked_days(self) -> Iterator[DayRecords]:
        """As they were written, but for the journal. Only a few are in memory at once."""
        query = select(*standing.c["booking", "date", "inputs"]).where(
            standing.c.run_id == self.run.id
        )
        bookings = self._connection.execute(query.order_by(standing.c.booking)).all()
        query = select(*tables.trade_owners.c[TradeOwner._fields]).filter_by(run_id=self.run.id)
        owners = {row.trade: TradeOwner(*row) for row in self._connection.execute(query)}
        for first in range(0, len(bookings), _DAYS_READ_AT_ONCE):
            days = {
                booking: DayRecords(day, orjson.loads(inputs))
                for booking, day, inputs in bookings[first : first + _DAYS_READ_AT_ONCE]
            }
            for name, kind in _RECORDS.items():
                for booking, record in self._records(getattr(tables, name), kind, days):
                    getattr(days[booking], name).append(record)
            for booking, held in self._strips(list(days)):
                days[booking].option_positions.append(held)
            for booking, capital in self._records(tables.capital, CapitalDay, days):
                days[booking].capital = capital
            for records in days.values():
                records.owners = [owners[n.trade] for n in records.openings if n.trade in owners]
                yield records

    def _strips(self, bookings: Sequence[int]) -> Iterator[tuple[int, OptionPositions]]:
        for first in range(0, len(bookings), _DAYS_READ_AT_ONCE):
            some = bookings[first : first + _DAYS_READ_AT_ONCE]
            yield from stored_strips(self._connection, self.run.id, some)

    def _records(
        self, table: Table, kind: Any, bookings: Collection[int]
    ) -> Iterator[tuple[int, Any]]:
        """A column that an earlier format lacked gives the record's default."""
        is_strip, defaults = "rows" in kind._fields, kind._field_defaults
        columns = [table.c["options" if name == "rows" else name] for name in kind._fields]
        query = select(table.c.booking, *columns).where(
            table.c.run_id == self.run.id, table.c.booking.between(min(bookings), max(bookings))
        )
        for booking, *values in self._connection.execute(query.order_by(*table.primary_key)):
            if booking in bookings:
                record = kind(*values)
                if is_strip:
                    record = record._replace(rows=unpacked(record.rows))
                if lacking := {n: v for n, v in defaults.items() if getattr(record, n) is None}:
                    record = record._replace(**lacking)
                yield booking, record

    def _query(self, sql: str) -> Iterator[tuple[Any, ...]]:
        statement = text(sql).execution_options(yield_per=256)
        yield from map(tuple, self._connection.execute(statement, {"run": self.run.id}))

    def _standing(self, table: str, columns: str, rest: str = "") -> Iterator[tuple[Any, ...]]:
        source = _STANDING.format(table)
        return self._query(
            f"SELECT b.date, t.trade, {columns} FROM {source} WHERE b.run_id = :run {rest}"
        )
