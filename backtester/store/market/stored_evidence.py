"""One underlying's stored values as they were loaded, for the witnesses to judge."""

from bisect import bisect_right
from collections.abc import Iterator, Mapping, Sequence
from datetime import date, timedelta
from functools import cache, cached_property, lru_cache
from operator import attrgetter

from backtester.market.calendar import Calendar
from backtester.market.disputes import Subject
from backtester.market.quotes import Series
from backtester.market.underlyings import Underlying
from backtester.market.witnesses.evidence import (
    ChainEvidence,
    CorporateAction,
    Datum,
    Levels,
    ListedStrikes,
    SeriesEvidence,
)
from backtester.market.witnesses.fixings import DAYS_REMEMBERED
from backtester.market.witnesses.timing import DAYS_COMPARED
from backtester.store.database import Database
from backtester.store.market import days_slices, testimony
from backtester.store.market.days_slices import DaysSlices
from backtester.store.market.testimony import as_date

_DAY = timedelta(days=1)
_PAGE = 8

_ON_DAY = "symbol = ? AND date = ? AND replaced_by IS NULL"
_LEVEL_TABLES = "closes", "chain_spots", "settlement_values"
_LEVELS = " UNION ALL ".join(
    f"SELECT date, {place}, value, load_id FROM {table} WHERE symbol = ? AND date BETWEEN ? AND ?"
    " AND replaced_by IS NULL AND value > 0"  # one that is not can only be a signal's
    for place, table in enumerate(_LEVEL_TABLES)
)
_LISTINGS = f"""SELECT s.root, s.id, s.expiry, s.multiplier, p.prices FROM slices s
    {testimony.WITH_PRICES} WHERE {days_slices.ON_DAY}"""
_DAYS_OF_LEVELS, _SPELLS_REMEMBERED = 32, 3  # that are read at once, and how many such are kept
_NO_LEVELS = Levels()
_NEAREST_SERIES, _BOX_SERIES, _SERIES_BESIDE = 5, 3, 2
# A file of closes is tested on the first chains, which a run then usually starts with.
_CHAINS_REMEMBERED = DAYS_COMPARED + 24
_BOX_TENOR = timedelta(days=45)
SYMBOL_COLUMNS = {"slices": "underlying"} | dict.fromkeys(_LEVEL_TABLES, "symbol")


class Provenance:
    """Where one symbol's or currency's values came from, and which of them a user has confirmed."""

    def __init__(self, db: Database, owner: str) -> None:
        self._db, self._owner = db, owner
        self.file_of, self.layouts_of = cache(self._file_of), cache(self._layouts_of)

    def is_confirmed(self, day: date | None, subject: Subject, value: float) -> bool:
        """With no `day`, on any."""
        days = self._confirmed.get((subject, value), ())
        return day in days if day else bool(days)

    def _file_of(self, load: int) -> str:
        return self._db.fetch("SELECT file_name FROM loads WHERE id = ?", load)[0][0]

    def _layouts_of(self, load: int) -> list[str]:
        return self._db.fetch("SELECT layout FROM loads WHERE id = ?", load)[0][0].split(", ")

    @cached_property
    def _confirmed(self) -> dict[tuple[str, float], set[date]]:
        confirmed: dict[tuple[str, float], set[date]] = {}
        sql = "SELECT date, subject, value, ruling FROM rulings WHERE owner = ? ORDER BY load_id"
        for day, subject, value, ruling in self._db.fetch(sql, self._owner):
            days = confirmed.setdefault((subject, value), set())
            if ruling == "confirmed":
                days.add(as_date(day))
            else:
                days.discard(as_date(day))
        return confirmed


class DatabaseEvidence(Provenance):
    """A `StoredEvidence`. It remembers what it reads, so make another after a load."""

    def __init__(self, db: Database, underlying: Underlying, calendar: Calendar) -> None:
        super().__init__(db, underlying.symbol)
        self.underlying, self.calendar = underlying, calendar
        self._fetch, self._symbol = db.fetch, underlying.symbol
        # Where all options settle on the close, as at Deribit, that value is the official close.
        self.settles_on_close = not (underlying.morning_roots or underlying.settlement_series)
        self._fixing_tables = ["closes", "chain_spots"]
        if self.settles_on_close:
            self._fixing_tables.append("settlement_values")
        self._roots = frozenset(underlying.all_roots)
        self._spell = lru_cache(_SPELLS_REMEMBERED)(self._read_levels)
        self.slices = lru_cache(_CHAINS_REMEMBERED)(self._read_slices)
        self.chain = lru_cache(DAYS_REMEMBERED)(self._chain)
        self.fixing_day_before = lru_cache(DAYS_REMEMBERED)(self._fixing_day_before)

    def levels(self, day: date) -> Levels:
        return self._spell(day.toordinal() // _DAYS_OF_LEVELS).get(day, _NO_LEVELS)

    def _read_levels(self, spell: int) -> dict[date, Levels]:
        first = spell * _DAYS_OF_LEVELS
        ends = max(first, 1), min(first + _DAYS_OF_LEVELS - 1, date.max.toordinal())
        span = [date.fromordinal(end).isoformat() for end in ends]
        found: dict[date, list[Datum | None]] = {}
        for day, place, value, load in self._fetch(_LEVELS, *(self._symbol, *span) * 3):
            found.setdefault(as_date(day), [None] * 3)[place] = Datum(value, load)
        return {
            day: Levels(settled or close, spot)
            if self.settles_on_close
            else Levels(close, spot, settled)
            for day, (close, spot, settled) in found.items()
            if self.calendar.is_session(day)
        }

    def opposite_close(self, day: date) -> float | None:
        if not (symbol := self.underlying.moves_against):
            return None
        sql = f"SELECT value FROM closes WHERE {_ON_DAY} AND value > 0"
        rows = self._fetch(sql, symbol, day.isoformat())
        return rows[0][0] if rows else None

    def _chain(self, day: date) -> ChainEvidence | None:
        return self._chain_of(day, self.slices(day).witnesses(0, _NEAREST_SERIES))

    def lending_chain(self, day: date) -> ChainEvidence | None:
        """Series long enough to show a rate, if there are any.

        None where a box is no loan: an American one may end early, and one in coin pays none.
        """
        if self.underlying.american or self.calendar.never_shuts:
            return None
        slices = self.slices(day)
        first = slices.first_from(day + _BOX_TENOR)
        return self._chain_of(day, slices.witnesses(first, first + _BOX_SERIES)) or self.chain(day)

    def series(self, day: date, series: Series) -> SeriesEvidence | None:
        return self.slices(day).witness(series)

    def series_beside(self, day: date, series: Series) -> Sequence[SeriesEvidence]:
        slices = self.slices(day)
        first, end = slices.first_from(series.expiry), slices.first_from(series.expiry + _DAY)
        before = slices.witnesses(first - _SERIES_BESIDE, first)
        return before + slices.witnesses(end, end + _SERIES_BESIDE)

    def _read_slices(self, day: date) -> DaysSlices:
        is_session = self.calendar.is_session(day)
        rows = self._fetch(days_slices.SLICES, self._symbol, day.isoformat()) if is_session else []
        return DaysSlices(self._db, day, rows, self._roots)

    def _chain_of(self, day: date, series: list[SeriesEvidence]) -> ChainEvidence | None:
        return ChainEvidence(day, series, self.calendar) if series else None

    def settlement_before(self, day: date) -> float | None:
        if usual := self.levels(self.calendar.previous_session(day)).settlement:
            return usual.value
        earlier = next(self.sessions_in("settlement_values", day - _DAY), None)
        settlement = earlier and self.levels(earlier).settlement
        return settlement.value if settlement else None

    def listings(self, day: date) -> Mapping[Series, ListedStrikes]:
        rows = self._fetch(_LISTINGS, self._symbol, day.isoformat())
        known = [(root, *rest) for root, *rest in rows if root in self._roots]
        return {
            Series(root, as_date(expiry)): ListedStrikes(
                testimony.slice_prices(self._db, slice_id, cell)[0], lot
            )
            for root, slice_id, expiry, lot, cell in known or rows
        }

    def actions(self, after: date, through: date) -> Sequence[CorporateAction]:
        actions, key = self.all_actions, attrgetter("day")
        return actions[
            bisect_right(actions, after, key=key) : bisect_right(actions, through, key=key)
        ]

    def has_actions(self) -> bool:
        return bool(self.all_actions)

    @cached_property
    def all_actions(self) -> list[CorporateAction]:
        sql = "SELECT date, value, load_id FROM {} WHERE symbol = ? AND replaced_by IS NULL"
        actions = [
            CorporateAction(as_date(day), subject, value, load)
            for subject, table in (
                (Subject.stored_split, "splits"),
                (Subject.dividend, "dividends"),
            )
            for day, value, load in self._fetch(sql.format(table), self._symbol)
        ]
        return sorted(actions, key=lambda action: action.day)

    def _fixing_day_before(self, day: date) -> date | None:
        usual = self.calendar.previous_session(day)
        if self.levels(usual).close or self.levels(usual).spot:
            return usual
        found = (next(self.sessions_in(table, day - _DAY), None) for table in self._fixing_tables)
        return max(filter(None, found), default=None)

    def fixing_day_after(self, day: date) -> date | None:
        usual = self.calendar.next_session(day)
        if self.levels(usual).close or self.levels(usual).spot:
            return usual
        found = (
            next(self.sessions_in(table, day + _DAY, backwards=False), None)
            for table in self._fixing_tables
        )
        return min(filter(None, found), default=None)

    def days_with_chains(self, load: int, count: int) -> Sequence[date]:
        first = next(self.sessions_in("slices", date.min, backwards=False), None)
        if first is None:
            return []
        sql = """SELECT date FROM closes c WHERE symbol = ? AND date >= ? AND load_id + 0 = ?
            AND replaced_by IS NULL AND EXISTS (SELECT 1 FROM slices s
                WHERE s.underlying = c.symbol AND s.date = c.date AND s.replaced_by IS NULL)
            ORDER BY date LIMIT ?"""
        few = "SELECT COUNT(*) FROM (SELECT 1 FROM closes WHERE load_id = ? LIMIT 2) AS some_rows"
        if self._fetch(few, load)[0][0] < 2:  # an evening's own close: spare the long search
            return []
        return [as_date(day) for (day,) in self._fetch(sql, self._symbol, str(first), load, count)]

    def sessions_in(self, table: str, start: date, backwards: bool = True) -> Iterator[date]:
        """The sessions on which a table has rows, moving away from `start`, which is included."""
        beyond, order, step = ("<=", "DESC", -_DAY) if backwards else (">=", "ASC", _DAY)
        sql = (
            f"SELECT date FROM {table} WHERE {SYMBOL_COLUMNS[table]} = ? AND date {beyond} ?"
            f" AND replaced_by IS NULL ORDER BY date {order} LIMIT {_PAGE}"
        )
        while rows := self._fetch(sql, self._symbol, start.isoformat()):
            yield from filter(self.calendar.is_session, (as_date(day) for (day,) in rows))
            start = as_date(rows[-1][0]) + step
