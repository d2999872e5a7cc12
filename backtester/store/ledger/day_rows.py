"""A day's records as the rows that the ledger's tables take, which need far less memory."""

from collections.abc import Sequence
from datetime import date
from operator import itemgetter
from typing import Any, NamedTuple

import orjson
from sqlalchemy import Table

from backtester.ledger.records import DayRecords, TradeOwner
from backtester.store.ledger import ledger_tables as tables
from backtester.store.ledger.standing_strips import Rows, StandingStrips, standing_strips

Columns = list[Sequence[Any]]

_PLAIN = {int, float, str, type(None)}
_NO_OPTIONS = "[]"


class DayRows(NamedTuple):
    """`columns` leave out the run and the booking, and `entries` are a `JournalEntry`'s.

    `lots` are by strip. `state` is the one after that day, if it is to be kept.
    """

    day: date
    inputs: str
    columns: dict[Table, Columns]
    entries: Columns
    owners: list[TradeOwner]
    lots: dict[int, Rows]
    state: str | None = None


class RowMaker:
    """For days that are all to be written, in order: it gives each strip's lots only once."""

    def __init__(self) -> None:
        self._strips: set[int] = set()
        self._standing: list[StandingStrips] = []

    def rows(self, records: DayRecords, state: str | None = None) -> DayRows:
        marks, strips, new_lots = [], {}, {}
        self._standing = list(standing_strips(records, self._standing))
        for root, expiry, options, by_trade, ids, _ in self._standing:
            marks.append((root, expiry, options))
            for trade, strip in ids.items():
                strips[trade, root, expiry] = strip
                if strip not in self._strips:
                    self._strips.add(strip)
                    new_lots[strip] = by_trade[trade].copy()
        held = []
        for trade, root, expiry, multiplier, options in records.option_positions:
            shared = strips.get((trade, root, expiry))
            own = options if shared is None else _NO_OPTIONS
            held.append((trade, root, expiry, multiplier, own, shared))
        content: dict[Table, Sequence[tuple[Any, ...]]] = {
            tables.openings: records.openings,
            tables.endings: records.endings,
            tables.returns: _by_trade(records.returns),
            tables.trade_days: _by_trade(records.trade_days),
            tables.option_positions: held,
            tables.series_marks: marks,
            tables.option_fills: records.option_fills,
            tables.margined_positions: _by_trade(records.margined_positions),
            tables.margined_fills: _by_trade(records.margined_fills),
            tables.strategy_totals: records.strategy_totals,
            tables.capital: [records.capital] if records.capital else [],
            tables.notices: [(number, *each) for number, each in enumerate(records.notices, 1)],
        }
        columns = {table: _columns(rows) for table, rows in content.items() if rows}
        # Causes and entries are most of the cells, and are text and whole numbers already.
        if records.causes:
            columns[tables.causes] = list(zip(*_by_trade(records.causes), strict=True))
        return DayRows(
            records.day,
            orjson.dumps(records.inputs, option=orjson.OPT_SORT_KEYS).decode(),
            columns,
            list(zip(*records.entries, strict=True)),
            records.owners,
            new_lots,
            state,
        )


def _by_trade(rows: Sequence[tuple[Any, ...]]) -> Sequence[tuple[Any, ...]]:
    """A table takes its rows faster in the order of its key."""
    return sorted(rows, key=itemgetter(0))


def _columns(rows: Sequence[tuple[Any, ...]]) -> Columns:
    if len(rows) == 1:  # as most of a single trade's tables have
        return [(cell if type(cell) in _PLAIN else _cell(cell),) for cell in rows[0]]
    return [_cells(column) for column in zip(*rows, strict=True)]


def _cells(column: tuple[Any, ...]) -> Sequence[Any]:
    kinds = set(map(type, column))
    if kinds <= _PLAIN:
        return column
    if kinds == {date}:
        texts = {day: day.isoformat() for day in set(column)}
        return tuple(map(texts.get, column))
    return tuple(map(int if kinds == {bool} else _cell, column))


def _cell(value: Any) -> Any:
    if type(value) in _PLAIN:
        return value
    if isinstance(value, str):
        return str(value)
    if isinstance(value, date):
        return value.isoformat()
    if getattr(value, "ndim", 0):
        return orjson.dumps(value, option=orjson.OPT_SERIALIZE_NUMPY).decode()
    return float(value) if isinstance(value, float) else int(value)
