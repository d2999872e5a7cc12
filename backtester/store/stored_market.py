"""One underlying's stored history, read a day at a time.

This is the replay's hot path. Every query seeks an index through the driver and nothing is kept,
so neither time nor memory depends on how much is stored.
"""

from bisect import bisect_right
from collections.abc import Iterable, Iterator, Mapping, Sequence
from datetime import date, timedelta
from itertools import chain, islice
from typing import Any

import numpy as np

from backtester.errors import DataError, unknown
from backtester.market.expiries import expiry_moves, moved_series, settlement_session
from backtester.market.quotes import Fixing, Quotes, Series, SwapQuote
from backtester.market.rates import RateCurve
from backtester.quant.arrays import Array
from backtester.store import market_changes
from backtester.store.database import Database
from backtester.store.market_settings import data_revision, load_markets

OLDEST_USABLE_CURVE = timedelta(days=7)
_DAY = timedelta(days=1)
_PAGE = 8

_ON_DAY = "symbol = ? AND date = ? AND replaced_by IS NULL"
_UP_TO_DAY = "symbol = ? AND date <= ? AND replaced_by IS NULL"
_FIXING = f"""SELECT
    (SELECT value FROM settlement_values WHERE {_ON_DAY}),
    (SELECT value FROM closes WHERE {_ON_DAY}),
    (SELECT value FROM chain_spots WHERE {_ON_DAY}),
    EXISTS (SELECT 1 FROM dividends WHERE {_UP_TO_DAY})
    OR EXISTS (SELECT 1 FROM splits WHERE {_UP_TO_DAY})"""
_ACTIONS = f"""SELECT date, value, 0.0 FROM splits WHERE {_UP_TO_DAY} AND date > ?
    UNION ALL SELECT date, 1.0, value FROM dividends WHERE {_UP_TO_DAY} AND date > ?
    ORDER BY 1, 3"""
_RATES = """SELECT date, tenor_days, rate FROM rates
    WHERE currency = ? AND replaced_by IS NULL AND date = (
        SELECT date FROM rates WHERE currency = ? AND date BETWEEN ? AND ? AND replaced_by IS NULL
        ORDER BY date DESC LIMIT 1)
    ORDER BY tenor_days"""
_DAYS_SLICES = "slices WHERE underlying = ? AND date = ? AND replaced_by IS NULL"
_SLICE = (
    f"SELECT id, multiplier, digest, indicative FROM {_DAYS_SLICES} AND root = ? AND expiry = ?"
)
_SYMBOL_COLUMNS = {"slices": "underlying"} | dict.fromkeys(
    ("closes", "chain_spots", "settlement_values"), "symbol"
)


class StoredMarket:
    """A `MarketSource` that sees each load once committed, and the settings as of its opening."""

    def __init__(self, db: Database, symbol: str) -> None:
        self._db = db
        self._fetch = db.fetch
        self._markets = load_markets(db)
        self.underlying = self._markets.underlying(symbol)
        self._symbol = self.underlying.symbol
        self._require_data()
        self._fixing_tables = ["closes", "chain_spots"]
        # Where all options settle on the close, as at Deribit, that value is the official close.
        if not (self.underlying.morning_roots or self.underlying.settlement_series):
            self._fixing_tables.append("settlement_values")
        self.calendar = self._markets.calendar(self.underlying.calendar)
        self._moves = expiry_moves(self.underlying, self.calendar)
        self._moves_known_from = [move.known_from for move in self._moves]
        self._moved_by_count: dict[int, dict[Series, date]] = {}

    def revision(self) -> int:
        """Grows with every load and every change of settings. Note it before reading any data."""
        with self._db.reading() as connection:
            return data_revision(connection)

    def days_changed_since(self, revision: int, series: Iterable[str] | None = None) -> list[date]:
        """The dates, in order, of what has been added or replaced that a run here might read.

        `series` names the other symbols whose values or futures the run reads; by default, any.
        """
        others = None if series is None else [self._stored_under(name) for name in series]
        return market_changes.days_changed_since(self._db, self._symbol, revision, others)

    def chain_span(self) -> tuple[date, date] | None:
        first = next(self._sessions_in("slices", date.min, backwards=False), None)
        return (first, next(self._sessions_in("slices", date.max))) if first else None

    def last_fixing_day(self) -> date | None:
        return self._fixing_day_up_to(date.max)

    def fixing(self, day: date) -> Fixing | None:
        if not self.calendar.is_session(day):
            return None
        [row] = self._fetch(_FIXING, *(self._symbol, day.isoformat()) * 5)
        settled, close, spot, has_actions = row
        if settled is not None and "settlement_values" in self._fixing_tables:
            close = settled
        if close is None and spot is None:
            return None
        dividend, split = self._actions_since_last_fixing(day) if has_actions else (0.0, 1.0)
        if close is None:
            return Fixing(spot, "chain", dividend, split)
        return Fixing(close, "close", dividend, split)

    def past_fixings(self, day: date, count: int) -> Sequence[Fixing]:
        days = {
            session
            for table in self._fixing_tables
            for session in islice(self._sessions_in(table, day, page=count + _PAGE), count)
        }
        return [fixing for session in sorted(days)[-count:] if (fixing := self.fixing(session))]

    def settlement_value(self, day: date) -> float | None:
        return self._value("settlement_values", self._symbol, day)

    def listed(self, day: date) -> Sequence[Series]:
        return sorted(set(self._stored_series(day).values()))

    def quotes(self, day: date, series: Series) -> Quotes | None:
        found = self._slice(day, series)
        if found is None:
            return None
        slice_id, multiplier, digest, indicative = found
        strikes, call_bid, call_ask, put_bid, put_ask = self._columns(
            slice_id, "strike", "call_bid", "call_ask", "put_bid", "put_ask"
        )
        if multiplier is None:
            multiplier = self.underlying.multiplier
            digest = f"{digest}x{multiplier}"
        return Quotes(
            strikes, call_bid, call_ask, put_bid, put_ask, multiplier, digest, bool(indicative)
        )

    def open_interest(self, day: date, series: Series) -> tuple[Array, Array] | None:
        found = self._slice(day, series)
        if found is None:
            return None
        calls, puts = self._columns(found[0], "call_open_interest", "put_open_interest")
        return calls, puts

    def rates(self, day: date) -> RateCurve | None:
        currency, oldest = self.underlying.currency, day - OLDEST_USABLE_CURVE
        rows = self._fetch(_RATES, currency, currency, oldest.isoformat(), day.isoformat())
        if not rows:
            return None
        dates, tenor_days, rates = zip(*rows, strict=True)
        return RateCurve(_date(dates[0]), tuple(days / 365 for days in tenor_days), rates)

    def moved_expiries(self, day: date) -> Mapping[Series, date]:
        """From then on `listed` gives the new date, and `quotes` answers to either."""
        count = bisect_right(self._moves_known_from, day)
        if count not in self._moved_by_count:
            self._moved_by_count[count] = moved_series(self._moves[:count])
        return self._moved_by_count[count]

    def swap_quote(self, day: date, start: date, expiry: date) -> SwapQuote | None:
        rows = self._fetch(
            "SELECT variance_swap, volatility_swap FROM swap_quotes WHERE underlying = ?"
            " AND date = ? AND start = ? AND expiry = ? AND replaced_by IS NULL",
            self._symbol,
            *map(str, (day, start, expiry)),
        )
        return SwapQuote(*rows[0]) if rows else None

    def futures(self, day: date, symbol: str) -> Mapping[date, float]:
        rows = self._fetch(
            f"SELECT expiry, settle FROM futures WHERE {_ON_DAY} ORDER BY expiry",
            self._markets.symbol(symbol),
            day.isoformat(),
        )
        return {_date(expiry): settle for expiry, settle in rows}

    def series_value(self, day: date, symbol: str) -> float | None:
        if settled := self._markets.settled_on(symbol):
            return self._value("settlement_values", settled.symbol, day)
        return self._value("closes", self._markets.symbol(symbol), day)

    def _stored_under(self, series: str) -> str:
        settled = self._markets.settled_on(series)
        return settled.symbol if settled else self._markets.symbol(series)

    def _require_data(self) -> None:
        tables = _SYMBOL_COLUMNS.items()
        for table, column in tables:
            if self._fetch(f"SELECT 1 FROM {table} WHERE {column} = ? LIMIT 1", self._symbol):
                return
        if self._fetch("SELECT 1 FROM quarantined_days WHERE underlying = ? LIMIT 1", self._symbol):
            raise DataError(
                f"Every {self._symbol} chain is quarantined. `backtester data` says why."
            )
        rows = self._fetch(" UNION ".join(f"SELECT {c} FROM {table}" for table, c in tables))
        raise DataError(
            f"No data for this underlying: {unknown('symbol', self._symbol, chain(*rows))} "
            "Load its chains with `backtester ingest`."
        )

    def _value(self, table: str, symbol: str, day: date) -> float | None:
        rows = self._fetch(f"SELECT value FROM {table} WHERE {_ON_DAY}", symbol, day.isoformat())
        return rows[0][0] if rows else None

    def _sessions_in(
        self, table: str, start: date, backwards: bool = True, page: int = _PAGE
    ) -> Iterator[date]:
        """The sessions on which a table has rows, moving away from `start`, which is included."""
        beyond, order, step = ("<=", "DESC", -_DAY) if backwards else (">=", "ASC", _DAY)
        sql = (
            f"SELECT date FROM {table} WHERE {_SYMBOL_COLUMNS[table]} = ? AND date {beyond} ?"
            f" AND replaced_by IS NULL ORDER BY date {order} LIMIT ?"
        )
        while rows := self._fetch(sql, self._symbol, start.isoformat(), page):
            yield from filter(self.calendar.is_session, (_date(day) for (day,) in rows))
            start = _date(rows[-1][0]) + step

    def _fixing_day_up_to(self, day: date) -> date | None:
        latest = (next(self._sessions_in(table, day), None) for table in self._fixing_tables)
        return max(filter(None, latest), default=None)

    def _actions_since_last_fixing(self, day: date) -> tuple[float, float]:
        """A dividend or split on a day with no fixing belongs to the return that spans the gap."""
        previous = self._fixing_day_up_to(day - _DAY) or day - _DAY
        dividend, split = 0.0, 1.0
        period = self._symbol, day.isoformat(), previous.isoformat()
        for _, ratio, cash in self._fetch(_ACTIONS, *period * 2):
            dividend, split = dividend / ratio + cash, split * ratio
        return dividend, split

    def _stored_series(self, day: date) -> dict[Series, Series]:
        """That day's series as they are stored, each with the name that it now goes by."""
        if not self.calendar.is_session(day):
            return {}
        rows = self._fetch(f"SELECT root, expiry FROM {_DAYS_SLICES}", self._symbol, str(day))
        stored = (Series(root, _date(expiry)) for root, expiry in rows)
        return {series: self._as_known(day, series) for series in stored}

    def _as_known(self, day: date, series: Series) -> Series:
        # A holiday may have been added to the calendar since the chain was loaded.
        if not self.calendar.is_session(series.expiry):
            series = Series(series.root, settlement_session(self.calendar, series.expiry))
        settles = self.moved_expiries(day).get(series)
        return Series(series.root, settles) if settles else series

    def _slice(self, day: date, series: Series) -> Any:
        if not self.calendar.is_session(day):
            return None
        key = self._symbol, day.isoformat(), series.root
        if rows := self._fetch(_SLICE, *key, series.expiry.isoformat()):
            return rows[0]
        wanted = self._as_known(day, series)
        names = [stored for stored, known in self._stored_series(day).items() if known == wanted]
        return self._fetch(_SLICE, *key, min(names).expiry.isoformat())[0] if names else None

    def _columns(self, slice_id: int, *names: str) -> Array:
        rows = self._fetch(
            f"SELECT {', '.join(names)} FROM slice_quotes WHERE slice_id = ? ORDER BY strike",
            slice_id,
        )
        cells = np.fromiter(chain.from_iterable(rows), np.float64, len(rows) * len(names))
        return cells.reshape(-1, len(names)).T.copy()


def _date(stored: str | date) -> date:
    return date.fromisoformat(stored) if isinstance(stored, str) else stored
