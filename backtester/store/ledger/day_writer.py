"""Days' rows on their way into the ledger's tables, many thousands at a time."""

from collections import defaultdict
from collections.abc import Sequence
from datetime import date
from math import nan
from operator import neg
from typing import Any

from sqlalchemy import Connection, Table

from backtester.ledger.journal import JournalEntry
from backtester.store.database import insert_cells
from backtester.store.ledger.day_rows import Cells, DayRows
from backtester.store.ledger.ledger_tables import BOOKED_TABLES, causes, journal_lines, strip_lots
from backtester.store.ledger.standing_strips import Rows

_CELLS_AT_ONCE = 50_000
_WIDTHS = {table: len(table.columns) for table in BOOKED_TABLES}
_PLAIN = {int, float, str}
_ALWAYS_PLAIN = causes, journal_lines, strip_lots  # and most of the cells


class DayWriter:
    """For one run, inside the caller's transaction. `flush` it when all has been added."""

    def __init__(self, connection: Connection, run_id: int | None, last_entry: int) -> None:
        self._connection, self._run_id, self._last_entry = connection, run_id, last_entry
        self._waiting: defaultdict[Table, Cells] = defaultdict(list)

    def add_day(self, booking: int, day: DayRows) -> None:
        for table, cells in day.cells.items():
            self._add(table, booking, cells)
        if day.entries:
            self._add(journal_lines, booking, self._journal_lines(day.entries))

    def add_row(self, table: Table, booking: int, *values: object) -> None:
        self._waiting[table] += self._run_id, booking, *values

    def add_lots(self, strip: int, lots: Rows) -> None:
        keys, quantities = lots.T
        cells = _side_by_side([keys.astype(int).tolist(), quantities.tolist()])
        self._add(strip_lots, strip, cells)

    def flush(self) -> None:
        for table in list(self._waiting):
            self._insert(table)

    def _add(self, table: Table, key: int, cells: Cells) -> None:
        """Each row begins with the run and that `key`."""
        width, waiting = _WIDTHS[table], self._waiting[table]
        start, count = len(waiting), len(cells) // width
        waiting += cells
        waiting[start::width] = [self._run_id] * count
        waiting[start + 1 :: width] = [key] * count
        if len(waiting) > _CELLS_AT_ONCE:
            self._insert(table)

    def _journal_lines(self, entries: Cells) -> Cells:
        """A debit and then a credit for each."""
        fields = len(JournalEntry._fields)
        trades, memos, debited, credited, units = (entries[n::fields] for n in range(fields))
        numbers = list(range(self._last_entry + 1, self._last_entry + 1 + len(units)))
        self._last_entry = numbers[-1]
        debits = numbers, debited, trades, memos, units
        return _side_by_side(debits, (numbers, credited, trades, memos, list(map(neg, units))))

    def _insert(self, table: Table) -> None:
        cells, width = self._waiting.pop(table), _WIDTHS[table]
        for place in () if table in _ALWAYS_PLAIN else range(2, width):
            column = cells[place::width]
            if not (kinds := set(map(type, column))) <= _PLAIN:
                cells[place::width] = _plain(column, kinds)
        insert_cells(self._connection, table, cells)


def _side_by_side(*parts: Sequence[Cells]) -> Cells:
    """Rows from columns, with room for their keys. With several parts, a row of each in turn."""
    columns = [column for part in parts for column in (None, None, *part)]
    cells: Cells = [None] * (len(columns) * len(parts[0][0]))
    for place, column in enumerate(columns):
        if column:
            cells[place :: len(columns)] = column
    return cells


def _plain(column: Cells, kinds: set[type]) -> Cells:
    """SQLite's driver takes ten times as long over any other type, even None."""
    if kinds <= {date, bool, type(None)}:
        return list(map({cell: _cell(cell) for cell in set(column)}.get, column))
    return [cell if type(cell) in _PLAIN else _cell(cell) for cell in column]


def _cell(value: Any) -> float | str:
    if value is None:
        return nan
    if isinstance(value, str):
        return str(value)
    if isinstance(value, date):
        return value.isoformat()
    return float(value) if isinstance(value, float) else int(value)
