"""Storing once what a book's strips repeat, and putting them together again.

A strip is standing on a day when its options do not trade. Where several stand in one series, the
series' marks are stored once for the day, and each strip's lots once for as long as they last.
Both name an option by its key. Any other strip is stored whole, as is one that the shared marks
would not give back exactly.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from datetime import date
from hashlib import sha256
from typing import Any, NamedTuple

import numpy as np
import orjson
from numpy.typing import NDArray
from sqlalchemy import Connection, Row, bindparam, select

from backtester.ledger.records import DayRecords, OptionPositions
from backtester.store.ledger.ledger_tables import option_positions, series_marks, strip_lots

Rows = NDArray[np.float64]

_STRIKE, _IS_CALL, _LOTS, _MARK = 0, 1, 2, 3
_KEY = _LOTS  # the shared marks have it in that place
_KEYS_PER_POINT = 10_000
_FEWEST_STRIPS, _FEWEST_OPTIONS = 3, 10  # with fewer, sharing saves nothing


class StandingStrips(NamedTuple):
    """One series on one day. `marks` has a row for each option that any of the trades holds:
    strike, 1 for a call, key, mark, 1 if it was quoted. `lots` has rows of key and lots, and `ids`
    has the `strip_id` of each."""

    root: str
    expiry: date
    marks: Rows
    lots: dict[str, Rows]
    ids: dict[str, int]
    layout: "_Layout | None"


class _Layout(NamedTuple):
    """Of all the strips' rows, end to end: each one's lots and its place among the marks, and for
    each mark a row that has it."""

    lengths: dict[str, int]
    quantities: Rows
    places: NDArray[np.intp]
    examples: NDArray[np.intp]


def standing_strips(
    records: DayRecords, earlier: Iterable[StandingStrips] = ()
) -> list[StandingStrips]:
    """An `earlier` day's save time where only the marks have changed since."""
    if len(records.option_positions) < _FEWEST_STRIPS:
        return []
    known = {(each.root, each.expiry): each for each in earlier}
    traded = {(fill.trade, fill.root, fill.expiry) for fill in records.option_fills}
    by_series: defaultdict[tuple[str, date], list[OptionPositions]] = defaultdict(list)
    for held in records.option_positions:
        if len(held.rows) >= _FEWEST_OPTIONS and (held.trade, held.root, held.expiry) not in traded:
            by_series[held.root, held.expiry].append(held)
    standing = []
    for series, strips in by_series.items():
        if len(strips) >= _FEWEST_STRIPS:
            rows = np.concatenate([strip.rows for strip in strips])
            lengths = {strip.trade: len(strip.rows) for strip in strips}
            same = series in known and _marked_anew(known[series], rows, lengths)
            standing.append(same or _parted(*series, rows, lengths))
    return standing


def strip_id(lots: Rows) -> int:
    """A digest, so that the same lots have the same id on any day, whichever process books it."""
    return int.from_bytes(sha256(lots.data).digest()[:8], "little", signed=True)


def _marked_anew(
    before: StandingStrips, rows: Rows, lengths: dict[str, int]
) -> StandingStrips | None:
    """None unless the same lots, with one mark for each option, give back every row exactly."""
    layout = before.layout
    if not layout or list(layout.lengths.items()) != list(lengths.items()):
        return None
    marks = before.marks.copy()
    marks[:, _MARK:] = rows[layout.examples, _MARK:]
    given_back = marks.take(layout.places, axis=0)
    given_back[:, _LOTS] = layout.quantities
    return before._replace(marks=marks) if np.array_equal(given_back, rows) else None


def _parted(root: str, expiry: date, rows: Rows, lengths: dict[str, int]) -> StandingStrips:
    bounds = np.cumsum([0, *lengths.values()])
    keys = 2 * np.rint(rows[:, _STRIKE] * _KEYS_PER_POINT) + rows[:, _IS_CALL]
    lots = np.column_stack((keys, rows[:, _LOTS]))
    rows[:, _KEY] = keys

    in_order = np.sort(keys)
    distinct = in_order[np.append(True, in_order[1:] != in_order[:-1])]
    places = distinct.searchsorted(keys)
    example = np.empty(len(distinct), int)
    example[places] = np.arange(len(rows))
    marks = rows.take(example, axis=0)

    # Marks differ between trades if there was no chain, or their shares have split.
    unlike = np.flatnonzero(marks.take(places, axis=0) != rows) // rows.shape[1]
    is_repeated = np.append(False, keys[1:] <= keys[:-1])
    is_repeated[bounds[:-1]] = False
    misfits = np.concatenate((unlike, np.flatnonzero(is_repeated)))
    left_whole = set((bounds.searchsorted(misfits, "right") - 1).tolist())
    by_trade = {
        trade: lots[bounds[number] : bounds[number + 1]]
        for number, trade in enumerate(lengths)
        if number not in left_whole
    }
    ids = {trade: strip_id(own) for trade, own in by_trade.items()}
    layout = None if left_whole else _Layout(lengths, lots[:, 1], places, example)
    return StandingStrips(root, expiry, marks, by_trade, ids, layout)


def stored_strips(
    connection: Connection, run_id: int | None, bookings: Sequence[int]
) -> Iterator[tuple[int, OptionPositions]]:
    """The options held in a few bookings, each with its booking, however they are stored."""
    held, shared = option_positions.c, series_marks.c
    query = select(*shared["booking", "root", "expiry", "options"]).where(
        shared.run_id == run_id, shared.booking.in_(bookings)
    )
    marks = {tuple(key): unpacked(options) for *key, options in connection.execute(query)}
    lots: dict[int, Rows] = {}
    of_strip = select(*strip_lots.c["option_key", "lots"]).where(
        strip_lots.c.run_id == run_id, strip_lots.c.strip == bindparam("id")
    )
    query = select(option_positions).where(held.run_id == run_id, held.booking.in_(bookings))
    for row in connection.execute(query.order_by(*option_positions.primary_key)).all():
        if row.strip is None:
            rows = unpacked(row.options)
        else:
            if row.strip not in lots:
                found = connection.execute(of_strip, {"id": row.strip})
                lots[row.strip] = np.array(sorted(map(tuple, found)), float)
            rows = _joined(marks.get((row.booking, row.root, row.expiry)), lots[row.strip], row)
        yield row.booking, OptionPositions(row.trade, row.root, row.expiry, row.multiplier, rows)


def _joined(marks: Rows | None, lots: Rows, row: Row[Any]) -> Rows:
    if marks is not None and len(lots) and strip_id(lots) == row.strip:
        keys, quantities = lots.T
        rows = marks.take(marks[:, _KEY].searchsorted(keys), axis=0, mode="clip")
        if np.array_equal(rows[:, _KEY], keys):
            rows[:, _LOTS] = quantities
            return rows
    raise ValueError(
        f"booking {row.booking} lacks the lots or the marks of the {row.root} {row.expiry} options "
        f"of {row.trade!r}"
    )


def packed(options: Rows) -> str:
    return orjson.dumps(options, option=orjson.OPT_SERIALIZE_NUMPY).decode()


def unpacked(options: str) -> Rows:
    return np.array(orjson.loads(options), dtype=float)
