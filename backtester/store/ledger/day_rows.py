"""A day's records as the rows that the ledger's tables take, which need far less memory."""

from collections.abc import Sequence
from datetime import date
from itertools import chain
from operator import itemgetter
from typing import Any, NamedTuple

import orjson
from sqlalchemy import Table

from backtester.ledger.records import DayRecords, TradeOwner
from backtester.store.ledger import ledger_tables as tables
from backtester.store.ledger.standing_strips import (
    Rows,
    StandingStrips,
    packed,
    standing_strips,
)

Cells = list[Any]
"""Rows laid end to end."""

_NO_OPTIONS = "[]"
_NO_KEY = None, None
_FIRST = itemgetter(0)


class DayRows(NamedTuple):
    """Each row of `cells` begins with room for its run and its booking. `entries` are the fields
    of each `JournalEntry`.

    `lots` are by strip. `state` is the one after that day, if it is to be kept.
    """

    day: date
    inputs: str
    cells: dict[Table, Cells]
    entries: Cells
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
        self._standing = standing_strips(records, self._standing)
        for root, expiry, options, by_trade, ids, _ in self._standing:
            marks.append((root, expiry, packed(options)))
            for trade, strip in ids.items():
                strips[trade, root, expiry] = strip
                if strip not in self._strips:
                    self._strips.add(strip)
                    new_lots[strip] = by_trade[trade].copy()
        held = []
        for trade, root, expiry, multiplier, options in records.option_positions:
            shared = strips.get((trade, root, expiry))
            own = packed(options) if shared is None else _NO_OPTIONS
            held.append((trade, root, expiry, multiplier, own, shared))
        fills = [(*terms, packed(options)) for *terms, options in records.option_fills]
        content: tuple[tuple[Table, Sequence[tuple[Any, ...]]], ...] = (
            (tables.openings, records.openings),
            (tables.endings, records.endings),
            (tables.returns, records.returns),
            (tables.trade_days, records.trade_days),
            (tables.causes, records.causes),
            (tables.option_positions, held),
            (tables.series_marks, marks),
            (tables.option_fills, fills),
            (tables.margined_positions, records.margined_positions),
            (tables.margined_fills, records.margined_fills),
            (tables.strategy_totals, records.strategy_totals),
            (tables.capital, [records.capital] if records.capital else []),
            (tables.notices, [(number, *each) for number, each in enumerate(records.notices, 1)]),
        )
        return DayRows(
            records.day,
            orjson.dumps(records.inputs, option=orjson.OPT_SORT_KEYS).decode(),
            {table: _cells(rows) for table, rows in content if rows},
            list(chain.from_iterable(records.entries)),
            records.owners,
            new_lots,
            state,
        )


def _cells(rows: Sequence[tuple[Any, ...]]) -> Cells:
    """A table takes its rows faster in the order of its key."""
    if len(rows) == 1:  # as most of a single trade's tables have
        return [*_NO_KEY, *rows[0]]
    cells: Cells = []
    for row in sorted(rows, key=_FIRST):
        cells += _NO_KEY + row
    return cells
