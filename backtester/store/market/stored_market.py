"""One underlying's stored history, read a day at a time.

This is the replay's hot path. Every query seeks an index through the driver and only the last
few days are kept, so neither time nor memory depends on how much is stored.
"""

from bisect import bisect_right
from collections.abc import Callable, Iterable, Mapping, Sequence
from datetime import date, timedelta
from functools import lru_cache, partial
from itertools import chain, islice
from typing import NamedTuple

import numpy as np

from backtester.errors import DataError, unknown
from backtester.market.disputes import Subject, require_undisputed
from backtester.market.expiries import expiry_moves, moved_series, settlement_session
from backtester.market.quotes import Fixing, Quotes, Series, SwapQuote
from backtester.market.rates import RateCurve
from backtester.market.underlyings import Underlying
from backtester.market.witnesses.evidence import SeriesEvidence
from backtester.market.witnesses.fixings import FixingHistory
from backtester.market.witnesses.rates import OLDEST_USABLE_RATE
from backtester.market.witnesses.verdicts import Examiner
from backtester.quant.arrays import Array
from backtester.store.database import Database
from backtester.store.market import market_changes, testimony
from backtester.store.market.market_settings import data_revision, load_markets
from backtester.store.market.stored_evidence import SYMBOL_COLUMNS, DatabaseEvidence
from backtester.store.market.stored_rates import StoredRates
from backtester.store.market.testimony import as_date

OLDEST_USABLE_CURVE = OLDEST_USABLE_RATE
_DAY = timedelta(days=1)
_LISTINGS_REMEMBERED, _CURVES_REMEMBERED, _QUOTES_REMEMBERED = 4, 32, 128

_ON_DAY = "symbol = ? AND date = ? AND replaced_by IS NULL"
_SLICE = f"""SELECT s.multiplier, s.digest, s.indicative, p.prices FROM slices s
    {testimony.WITH_PRICES} WHERE s.id = ?"""
# Its prices in coin were stored times the expiry's forward, which is money of the expiry.
_UNDISCOUNTED_LAYOUT = "deribit"


class _Memory(NamedTuple):
    """What has been read and judged since that load."""

    last_load: int
    evidence: DatabaseEvidence
    examiner: Examiner
    rates: Callable[[date], RateCurve | None]
    listed: Callable[[date], Sequence[Series]]
    quotes: Callable[[date, Series], Quotes | None]


class StoredMarket:
    """A `MarketSource` that sees each load once committed, and the settings as of its opening."""

    def __init__(self, db: Database, symbol: str) -> None:
        self._db = db
        self._fetch = db.fetch
        self._markets = load_markets(db)
        self.underlying = self._markets.underlying(symbol)
        self._symbol = self.underlying.symbol
        self._require_data()
        self.calendar = self._markets.calendar(self.underlying.calendar)
        self._moves = expiry_moves(self.underlying, self.calendar)
        self._moves_known_from = [move.known_from for move in self._moves]
        self._moved_by_count: dict[int, dict[Series, date]] = {}
        self._remembered: _Memory | None = None
        self._last_listing: tuple[object, Sequence[Series]] | None = None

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
        sessions_in = self._memory().evidence.sessions_in
        first = next(sessions_in("slices", date.min, backwards=False), None)
        return (first, next(sessions_in("slices", date.max))) if first else None

    def last_fixing_day(self) -> date | None:
        return next(self._memory().examiner.history.days_before(date.max), None)

    def fixing(self, day: date) -> Fixing | None:
        return self._memory().examiner.fixing(day)

    def has_fixing(self, day: date) -> bool:
        return self._memory().examiner.history.level(day) is not None

    def past_fixings(self, day: date, count: int) -> Sequence[Fixing]:
        examiner = self._memory().examiner
        days = list(islice(examiner.history.days_before(day + _DAY), count))
        return [fixing for session in reversed(days) if (fixing := examiner.fixing(session))]

    def settlement_value(self, day: date) -> float | None:
        return self._value("settlement_values", self._symbol, day)

    def listed(self, day: date) -> Sequence[Series]:
        return list(self._memory().listed(day))

    def quotes(self, day: date, series: Series) -> Quotes | None:
        return self._memory().quotes(day, series)

    def _read_listing(self, evidence: DatabaseEvidence, day: date) -> Sequence[Series]:
        stored = evidence.slices(day).stored_series
        # Most days list what the day before did.
        key = stored, self.moved_expiries(day)
        if self._last_listing is None or self._last_listing[0] != key:
            self._last_listing = key, sorted(set(self._as_known(day, stored)))
        return self._last_listing[1]

    def _read_quotes(
        self, evidence: DatabaseEvidence, examiner: Examiner, day: date, series: Series
    ) -> Quotes | None:
        found = self._slice(evidence, day, series)
        if found is None:
            return None
        slice_id, stored = found
        [(multiplier, digest, indicative, cell)] = self._fetch(_SLICE, slice_id)
        strikes, *prices = testimony.slice_prices(self._db, slice_id, cell)
        call_bid, call_ask, put_bid, put_ask = prices
        set_aside = []
        for bad in stored.testimony.bad_quotes:
            for column in (call_bid, call_ask) if bad.is_call else (put_bid, put_ask):
                column[strikes.searchsorted(bad.strike)] = np.nan
            file = evidence.file_of(stored.load)
            set_aside.append(bad.as_dispute(self._symbol, day, series, file))
        if whole := examiner.against_series(day, stored.series):
            set_aside = whole
            for column in prices:
                column[:] = np.nan
        if multiplier is None:
            multiplier = self.underlying.lot(day, series.expiry)
            digest = f"{digest}x{self.underlying.multiplier}"
        return Quotes(
            strikes,
            call_bid,
            call_ask,
            put_bid,
            put_ask,
            multiplier,
            digest,
            bool(indicative),
            undiscounted=_UNDISCOUNTED_LAYOUT in evidence.layouts_of(stored.load),
            set_aside=tuple(set_aside),
        )

    def open_interest(self, day: date, series: Series) -> tuple[Array, Array] | None:
        return self._by_strike(day, series, "open_interest")

    def volume(self, day: date, series: Series) -> tuple[Array, Array] | None:
        return self._by_strike(day, series, "volume")

    def _by_strike(self, day: date, series: Series, figure: str) -> tuple[Array, Array] | None:
        found = self._slice(self._memory().evidence, day, series)
        if found is None:
            return None
        names = f"call_{figure}", f"put_{figure}"
        calls, puts = testimony.slice_columns(self._db, found[0], names).T.copy()
        return calls, puts

    def rates(self, day: date) -> RateCurve | None:
        return self._memory().rates(day)

    def rates_span(self) -> tuple[date, date] | None:
        return self._span("rates", "currency", self.underlying.currency)

    def closes_span(self, symbol: str) -> tuple[date, date] | None:
        return self._span("closes", "symbol", self._markets.symbol(symbol))

    def _span(self, table: str, column: str, owner: str) -> tuple[date, date] | None:
        sql = f"SELECT date FROM {table} WHERE {column} = ? AND replaced_by IS NULL ORDER BY date"
        first, last = (self._fetch(f"{sql} {order} LIMIT 1", owner) for order in ("ASC", "DESC"))
        return (as_date(first[0][0]), as_date(last[0][0])) if first else None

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
        return {as_date(expiry): settle for expiry, settle in rows}

    def series_value(self, day: date, symbol: str) -> float | None:
        if settled := self._markets.settled_on(symbol):
            disputes = self._examiner_of(settled).disputes(day)
            own = (each for each in disputes if each.subject is Subject.settlement_value)
            require_undisputed(own, settled.symbol)
            return self._value("settlement_values", settled.symbol, day)
        return self._value("closes", self._markets.symbol(symbol), day)

    def share_close(self, day: date, symbol: str) -> Fixing | None:
        share = self._markets.underlying(symbol)
        if self._value("closes", share.symbol, day) is None:
            return None
        return self._examiner_of(share).fixing(day)

    def last_dividend(self, day: date, symbol: str) -> date | None:
        [[last]] = self._fetch(
            "SELECT MAX(date) FROM dividends WHERE symbol = ? AND date <= ?"
            " AND replaced_by IS NULL",
            self._markets.symbol(symbol),
            day.isoformat(),
        )
        return as_date(last) if last else None

    def atm_deviations(self, first: date, last: date) -> dict[date, dict[Series, float]]:
        return testimony.atm_deviations(self._db, self.underlying, first, last)

    def close_history(self, symbol: str) -> dict[date, float]:
        """All of any symbol's closes, in order, as stored: no witness is asked about them."""
        rows = self._fetch(
            "SELECT date, value FROM closes WHERE symbol = ? AND replaced_by IS NULL ORDER BY date",
            self._markets.symbol(symbol),
        )
        return {as_date(day): value for day, value in rows}

    def _memory(self) -> _Memory:
        """It lasts until the next load."""
        last_load = self._db.last_load()
        if self._remembered is None or self._remembered.last_load != last_load:
            evidence = DatabaseEvidence(self._db, self.underlying, self.calendar)
            examiner = Examiner(FixingHistory(evidence))
            rates = StoredRates(self._db, self.underlying.currency)
            self._remembered = _Memory(
                last_load,
                evidence,
                examiner,
                lru_cache(_CURVES_REMEMBERED)(lambda d: rates.curve(d, evidence.lending_chain(d))),
                lru_cache(_LISTINGS_REMEMBERED)(partial(self._read_listing, evidence)),
                lru_cache(_QUOTES_REMEMBERED)(partial(self._read_quotes, evidence, examiner)),
            )
        return self._remembered

    def _examiner_of(self, other: Underlying) -> Examiner:
        evidence = DatabaseEvidence(self._db, other, self._markets.calendar(other.calendar))
        return Examiner(FixingHistory(evidence))

    def _stored_under(self, series: str) -> str:
        settled = self._markets.settled_on(series)
        return settled.symbol if settled else self._markets.symbol(series)

    def _require_data(self) -> None:
        tables = SYMBOL_COLUMNS.items()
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

    def _as_known(self, day: date, stored: Iterable[Series]) -> list[Series]:
        """The names that those series go by on that day."""
        names, moved = map(self._as_scheduled, stored), self.moved_expiries(day)
        return [Series(name.root, moved[name]) if name in moved else name for name in names]

    def _as_scheduled(self, series: Series) -> Series:
        """A holiday may have been added to the calendar since the chain was loaded."""
        if self.calendar.is_session(series.expiry):
            return series
        return Series(series.root, settlement_session(self.calendar, series.expiry))

    def _slice(
        self, evidence: DatabaseEvidence, day: date, series: Series
    ) -> tuple[int, SeriesEvidence] | None:
        slices = evidence.slices(day)
        if found := slices.find(series):
            return found
        wanted, *known = self._as_known(day, [series, *slices.stored_series])
        return slices.find(slices.stored_series[known.index(wanted)]) if wanted in known else None
