"""One underlying's slices of one session, with their testimony and without their prices."""

from bisect import bisect_left
from collections.abc import Collection
from datetime import date, timedelta
from functools import cached_property, lru_cache
from typing import Any

from backtester.market.quotes import Series
from backtester.market.witnesses.evidence import SeriesEvidence
from backtester.market.witnesses.testimony import Testimony
from backtester.store.database import Database
from backtester.store.market import testimony
from backtester.store.market.testimony import as_date

ON_DAY = "s.underlying = ? AND s.date = ? AND s.replaced_by IS NULL"
SLICES = f"""SELECT s.expiry, s.root, s.id, s.minutes_after_close, s.load_id, {testimony.COLUMNS}
    FROM slices s {testimony.JOINED} WHERE {ON_DAY}"""

_EXPIRY, _ROOT, _ID, _VERSION = 0, 1, 2, 5
_DEVIATION = _VERSION + 1 + Testimony._fields.index("deviation")
_DAY = timedelta(days=1)
_SERIES_REMEMBERED = 512


@lru_cache(_SERIES_REMEMBERED)
def _series(root: str, stored_expiry: str | date) -> Series:
    return Series(root, as_date(stored_expiry))


class DaysSlices:
    """From the rows of `SLICES`. Each is made into evidence only when it is asked about.

    The witnesses are those still to expire that show a forward, in order of expiry; and of known
    roots, if there are any, since another may deliver something else.
    """

    def __init__(self, db: Database, day: date, rows: list[Any], roots: Collection[str]) -> None:
        self._db, self._day, self._rows = db, day, sorted(rows)
        self._has_dates_as_text = bool(rows) and isinstance(rows[0][_EXPIRY], str)
        showing = [
            row
            for row in self._rows[bisect_left(self._rows, (self._as_stored(day + _DAY),)) :]
            if row[_VERSION] is None or (row[_DEVIATION] or 0) > 0
        ]
        self._witnesses = [row for row in showing if row[_ROOT] in roots] or showing
        self._shown: dict[int, SeriesEvidence] = {}

    @cached_property
    def stored_series(self) -> list[Series]:
        """Witness or not, in order of expiry."""
        return [_series(row[_ROOT], row[_EXPIRY]) for row in self._rows]

    def find(self, series: Series) -> tuple[int, SeriesEvidence] | None:
        """Witness or not, with the id of its slice."""
        row = self._row_of(series, self._rows)
        return row and (row[_ID], self._shown.get(row[_ID]) or self._show(row))

    def witness(self, series: Series) -> SeriesEvidence | None:
        if row := self._row_of(series, self._witnesses):
            one = self._shown.get(row[_ID]) or self._show(row)
            return one if one.testimony.deviation > 0 else None
        return None

    def first_from(self, expiry: date) -> int:
        """The place of the first witness that expires no earlier."""
        return bisect_left(self._witnesses, (self._as_stored(expiry),))

    def witnesses(self, first: int, end: int) -> list[SeriesEvidence]:
        return [
            one
            for row in self._witnesses[max(first, 0) : end]
            if (one := self._shown.get(row[_ID]) or self._show(row)).testimony.deviation > 0
        ]

    def _as_stored(self, day: date) -> str | date:
        return day.isoformat() if self._has_dates_as_text else day

    def _row_of(self, series: Series, rows: list[Any]) -> Any:
        key = self._as_stored(series.expiry), series.root
        place = bisect_left(rows, key)
        return rows[place] if place < len(rows) and rows[place][:_ID] == key else None

    def _show(self, row: Any) -> SeriesEvidence:
        stored_expiry, root, slice_id, minutes, load = row[:_VERSION]
        series, day = _series(root, stored_expiry), self._day
        shown = testimony.testimony_of(self._db, slice_id, day, series.expiry, row[_VERSION:])
        years = (series.expiry - day).days / 365
        one = self._shown[slice_id] = SeriesEvidence(series, years, shown, minutes or 0, load)
        return one
