"""Everything but chains: closes, settlement values, rates, futures, swap quotes and dividends."""

from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass
from datetime import date
from functools import cache

import numpy as np

from backtester.errors import DataError
from backtester.ingest import sessions
from backtester.ingest.hints import Hints
from backtester.ingest.layout import Header
from backtester.ingest.noise import without_noise
from backtester.ingest.rows import Labels, Mask, Rows
from backtester.ingest.spelling import Stamp
from backtester.ingest.spool import Records, Spool
from backtester.market.rates import RateCurve
from backtester.store.market_writer import Key, Values

_NUMBERS = (
    "close", "value", "adjusted_close", "dividend", "split", "tenor_days", "rate", "settle",
    "variance_swap", "volatility_swap",
)  # fmt: skip
_DATES = ("date", "start", "expiry")
_RECORD = np.dtype([(f, "i8") for f in ("owner", *_DATES)] + [(f, "f8") for f in _NUMBERS])
_INTRADAY = -1
_FLAT_RATE_DAYS = 365
_SUSPECT_RATE = 0.25
_LEAST_POINTS = 1.0
_DECIMAL_PRICES = date(2001, 4, 9)
_CURRENCIES = ("USD", "EUR", "GBP", "JPY", "INR", "CHF", "CAD", "AUD", "HKD", "KRW", "CNY")


@dataclass(frozen=True)
class History:
    """One symbol's or currency's rows for one table of the store."""

    table: str
    owner: str
    rows: dict[Key, Values]
    may_end_intraday: bool = False


class SeriesReader:
    def __init__(self, header: Header, hints: Hints, set_aside: Counter[str]) -> None:
        self._layout, self._name = header.layout, header.sheet.member
        self._hints, self._set_aside = hints, set_aside
        self._owners: dict[str, int] = {}
        self._indices: set[str] = set()
        self._fields: set[str] = set()
        self._owner = cache(self._find_owner)

    def histories(self, blocks: Iterable[Rows]) -> Iterator[History]:
        with closing(Spool(_RECORD, "owner")) as spool:
            for rows in blocks:
                self._add(rows, spool)
            owners = list(self._owners)
            for number in spool.finish():
                records = spool.read(number)
                records = records[np.argsort(records["date"], kind="stable")]
                read = getattr(self, f"_{self._layout.kind}")
                yield from (found for found in read(owners[number], records) if found.rows)

    def _add(self, rows: Rows, spool: Spool) -> None:
        if "date" not in rows:
            rows.fill("date", Stamp(self._hints.day_of_undated(self._name)))
        elif self._hints.given_day:
            self._hints.note("it has its own dates, so --date was not used")
        self._fields = set(rows.fields)
        owner = "currency" if self._layout.kind == "rates" else "underlying"
        for field in self._fields.intersection((*_DATES, owner)):
            rows.drop(rows.labels(field).missing(), "incomplete")
        if not len(rows):
            return
        records = np.zeros(len(rows), _RECORD)
        dated = Labels.zipped(rows.labels(owner), rows.labels("date"))
        records["owner"] = dated.array(lambda cells: self._owners[self._owner(cells[0])], int)
        records["date"] = dated.array(lambda cells: self._day(*cells), int)
        for field in self._fields.intersection(("start", "expiry")):
            records[field] = rows.labels(field).array(lambda s: s.day.toordinal() if s else 0, int)
        from_vendor = self._layout.noisy or "open" in rows
        for field in _NUMBERS:
            records[field] = without_noise(rows.numbers(field), from_vendor)
        spool.add(self._without(records, records["date"] == _INTRADAY, "not at the close"))

    def _find_owner(self, name: str | None) -> str:
        hints, kind = self._hints, self._layout.kind
        if kind == "rates" and name is None:
            hints.used["symbol"] = symbol = hints.given_symbol
            owner = hints.markets.underlying(symbol).currency if symbol else "USD"
            if symbol in _CURRENCIES:
                owner = symbol
        elif name is None:
            owner = hints.symbol(self._name, "VIX" if kind == "futures" else None)
        else:
            owner = name if kind == "rates" else hints.stated(name)
        if kind == "futures" and owner == "VX":
            owner = "VIX"
        if (name or hints.given_symbol or self._name or hints.name).startswith("^"):
            self._indices.add(owner)
        self._owners.setdefault(owner, len(self._owners))
        return owner

    def _day(self, name: str | None, stamp: Stamp) -> int:
        if stamp.clock is None or self._layout.kind == "rates":
            return stamp.day.toordinal()
        calendar = self._hints.calendar_of(self._owner(name))
        moment = sessions.local_time(calendar, stamp, self._layout.zone)
        day = moment.date()
        minutes = sessions.minutes_after_close(calendar, day, moment)
        is_open = moment >= calendar.open_time(day) and calendar.is_intraday(minutes)
        is_price = "close" in self._fields and not self._hints.markets.settled_on(self._owner(name))
        return _INTRADAY if is_open and is_price else day.toordinal()

    def _without(self, records: Records, rows: Mask, reason: str) -> Records:
        if rows.any():
            self._set_aside[reason] += int(rows.sum())
        return records[~rows]

    def _keyed(
        self, records: Records, key: Iterable[str], values: Iterable[str], count: bool = True
    ) -> dict[Key, Values]:
        """A key that comes twice with different values is left out: nothing says which is right."""
        keys = zip(*(_key_cells(records, field) for field in key), strict=True)
        cells = zip(
            *([v if v == v else None for v in records[f].tolist()] for f in values), strict=True
        )
        rows: dict[Key, Values] = {}
        times: Counter[Key] = Counter()
        disputed = set()
        for one, row in zip(keys, cells, strict=True):
            times[one] += 1
            if rows.setdefault(one, row) != row:
                disputed.add(one)
        conflicting = sum(times[one] for one in disputed)
        repeated = len(records) - conflicting - (len(rows) - len(disputed))
        if count:
            self._set_aside.update(
                +Counter({"conflicting duplicate": conflicting, "duplicate": repeated})
            )
        if disputed:
            self._hints.note(f"it gives {min(disputed)[0]} twice, with different values")
        return {one: row for one, row in rows.items() if one not in disputed}

    def _daily(self, records: Records, field: str, positive: bool) -> dict[Key, Values]:
        records = self._without(records, np.isnan(records[field]), "no value")
        if positive:
            records = self._without(records, records[field] <= 0, "not positive")
        return self._keyed(records, ["date"], [field])

    def _closes(self, symbol: str, records: Records) -> Iterator[History]:
        hints, fields = self._hints, self._fields
        field = next(name for name in ("close", "value", "adjusted_close") if name in fields)
        if hints.markets.settled_on(symbol):
            records["value"] = records[field]
            yield from self._settlement_values(symbol, records)
            return
        is_index = symbol in self._indices or "VIX" in symbol
        is_stock = hints.markets.underlying(symbol).american and not is_index
        is_signal = field == "value" or ("open" not in fields and (records[field] < 0).any())
        is_history = "open" in fields and len(records) > 1
        if is_history and self._was_saved_during(symbol, int(records["date"][-1])):
            records = self._without(
                records, records["date"] == records["date"][-1], "not at the close"
            )
        restated = is_stock and self._layout.name == "yahoo"
        if restated and "split" in fields:
            _undo_splits(records)
        rows = self._daily(records, field, hints.is_known(symbol) or not is_signal)
        # Without a separate adjusted close, Yahoo's close is the adjusted one.
        restated = (restated and "adjusted_close" not in fields) or (is_history and _off_tick(rows))
        if is_stock and (restated or field == "adjusted_close"):
            hints.note(
                f"its {symbol} closes are adjusted, so they are not used as fixings. "
                "Those come from the chains, or from raw closes in a file of date,close"
            )
            yield History("adjusted_closes", symbol, rows)
        else:
            yield History("closes", symbol, rows, is_history)
        if is_stock:
            yield from self._events(symbol, records, count=False)

    def _was_saved_during(self, symbol: str, ordinal: int) -> bool:
        saved, day = self._hints.saved_at, date.fromordinal(ordinal)
        if saved is None or abs((saved.date() - day).days) > 1:
            return False
        calendar = self._hints.calendar_of(symbol)
        return calendar.open_time(day) <= saved < calendar.close_time(day)

    def _settlement_values(self, symbol: str, records: Records) -> Iterator[History]:
        if symbol == "VRO":  # Cboe's history repeats the last value on days that had none
            records = self._without(records, np.diff(records["value"], prepend=0) == 0, "stale")
        settled = self._hints.markets.settled_on(symbol)
        symbol = settled.symbol if settled else symbol
        rows = self._daily(records, "value", positive=True)
        yield History("settlement_values", symbol, rows)
        if self._hints.calendar_of(symbol).never_shuts:  # it has no other close
            yield History("closes", symbol, rows)

    def _actions(self, symbol: str, records: Records) -> Iterator[History]:
        has_event = (records["dividend"] > 0) | (records["split"] > 0)
        records = self._without(records, ~has_event, "no value")
        if self._layout.name == "yahoo-actions":
            _undo_splits(records)
            if "split" not in self._fields:
                self._hints.note("Yahoo restates dividends for later splits: check for any")
        yield from self._events(symbol, records, count=True)

    def _events(self, symbol: str, records: Records, count: bool) -> Iterator[History]:
        for field, table in (("dividend", "dividends"), ("split", "splits")):
            happened = records[records[field] > 0]
            if field == "split":
                happened = happened[happened[field] != 1]
            yield History(table, symbol, self._keyed(happened, ["date"], [field], count))

    def _rates(self, currency: str, records: Records) -> Iterator[History]:
        if "tenor_days" not in self._fields:
            records["tenor_days"] = _FLAT_RATE_DAYS
        records = self._without(records, np.isnan(records["rate"]), "no value")
        tenors = records["tenor_days"]
        records = self._without(records, ~((tenors >= 1) & (tenors < 1e5)), "incomplete")
        for extreme in (np.argmin, np.argmax) if len(records) else ():
            record = records[extreme(records["rate"])]
            try:
                RateCurve.flat(date.fromordinal(record["date"]), float(record["rate"]))
            except DataError as error:
                raise DataError(f"{str(error)[0].lower()}{str(error)[1:]}") from None
            if record["rate"] > _SUSPECT_RATE:
                self._hints.note(f"it has a rate of {record['rate']:.0%}: is that meant?")
        yield History("rates", currency, self._keyed(records, ["date", "tenor_days"], ["rate"]))

    def _futures(self, symbol: str, records: Records) -> Iterator[History]:
        records = self._without(records, records["expiry"] < records["date"], "expired")
        records = self._without(records, ~(records["settle"] > 0), "no value")
        yield History("futures", symbol, self._keyed(records, ["date", "expiry"], ["settle"]))

    def _swaps(self, symbol: str, records: Records) -> Iterator[History]:
        strikes = ["variance_swap", "volatility_swap"]
        if "start" not in self._fields:
            records["start"] = records["date"]
        over = (records["expiry"] < records["date"]) | (records["expiry"] <= records["start"])
        records = self._without(records, over, "expired")
        lowest, highest = (pick(*(records[f] for f in strikes)) for pick in (np.fmin, np.fmax))
        if (highest > 0).any() and not (highest >= _LEAST_POINTS).any():
            raise DataError("its strikes are all under 1. Give volatility points: 20 means 20%.")
        records = self._without(records, ~(lowest > 0), "no value")
        yield History("swap_quotes", symbol, self._keyed(records, _DATES, strikes))


def _key_cells(records: Records, field: str) -> list[object]:
    cells = records[field].tolist()
    return list(map(date.fromordinal if field in _DATES else round, cells))


def _off_tick(closes: dict[Key, Values]) -> bool:
    """Whether many are finer than any exchange prints, as prices scaled by a ratio are."""
    recent = np.array([close for (day,), (close,) in closes.items() if day >= _DECIMAL_PRICES])
    recent = recent[recent > 1]
    return bool(4 * np.sum(np.abs(recent - recent.round(3)) > 1e-6 + 2e-7 * recent) > len(recent))


def _undo_splits(records: Records) -> None:
    """Yahoo divides each dividend, and each unadjusted close, by every later split."""
    is_split = (records["split"] > 0) & (np.diff(records["date"], prepend=0) > 0)
    ratios = np.where(is_split, records["split"], 1.0)
    later = np.cumprod(ratios[::-1])[::-1] / ratios
    records["dividend"] = (records["dividend"] * later).round(8)
    if not np.isnan(records["adjusted_close"]).all():
        records["close"] = np.where(
            later == 1, records["close"], (records["close"] * later).round(4)
        )
