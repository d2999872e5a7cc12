"""What each kind of series keeps of one symbol's records, and in which table of the store."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from datetime import date

import numpy as np

from backtester.errors import DataError
from backtester.ingest.files.rows import Mask
from backtester.ingest.files.spool import Records
from backtester.ingest.hints import Hints
from backtester.ingest.layout import Layout
from backtester.ingest.series import adjusted_prices, corporate_actions, series_dates
from backtester.market.currencies import is_currency_pair
from backtester.market.rates import RateCurve
from backtester.store.market.market_writer import Key, Values

DATES = ("date", "start", "expiry")
_RAW_LAYOUTS = ("tiingo", "alpha-vantage-daily")
_VOLATILITY_INDEX = re.compile(r"(V|INDIA)?VIX(\d+[DMY])?")  # not the funds, such as VIXY
_LISTED_ABROAD = re.compile(r"\d+|.+\.[A-Z]{1,2}")
_WEEK_ROWS = 5
_FLAT_RATE_DAYS = 365
_SUSPECT_RATE = 0.25
_LEAST_POINTS = 1.0


@dataclass(frozen=True)
class SeriesRows:
    """One symbol's or currency's rows for one table of the store."""

    table: str
    owner: str
    rows: dict[Key, Values]
    may_end_intraday: bool = False


class SeriesRules:
    """One sheet's. Its reader gives its `fields`, and the symbols that it marks as `indices`."""

    def __init__(self, layout: Layout, hints: Hints, set_aside: Counter[str]) -> None:
        self._layout, self._hints, self._set_aside = layout, hints, set_aside
        self.fields: set[str] = set()
        self.indices: set[str] = set()
        self.lost: Counter[str] = Counter()  # rows set aside that should have given a value

    def histories(self, owner: str, records: Records) -> Iterator[SeriesRows]:
        """The records are in order of date."""
        yield from getattr(self, f"_{self._layout.kind}")(owner, records)

    def without(self, records: Records, rows: Mask, reason: str) -> Records:
        if rows.any():
            self._set_aside[reason] += int(rows.sum())
        return records[~rows]

    def _losing(self, records: Records, rows: Mask, reason: str) -> Records:
        """`without`, for rows that should have been usable."""
        self.lost[reason] += int(rows.sum())
        return self.without(records, rows, reason)

    def _with_values(self, records: Records, has_value: Mask) -> Records:
        """Blanks before a series begins are no loss, and nor is a blank beside a value."""
        if has_value.any():
            days, valued = records["date"], records["date"][has_value]
            self.lost["no value"] += len(np.setdiff1d(days[days > valued[0]], valued))
        return self.without(records, ~has_value, "no value")

    def _keyed(
        self, records: Records, key: Iterable[str], values: Iterable[str]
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
        self._set_aside.update(
            +Counter({"conflicting duplicate": conflicting, "duplicate": repeated})
        )
        self.lost["conflicting duplicate"] += len(disputed)
        if disputed:
            self._hints.note(f"it gives {min(disputed)[0]} twice, with different values")
        return {one: row for one, row in rows.items() if one not in disputed}

    def _closes(self, symbol: str, records: Records) -> Iterator[SeriesRows]:
        hints, fields = self._hints, self.fields
        field = next(name for name in ("close", "value", "adjusted_close") if name in fields)
        if self._are_settlement_values(symbol, records):
            records["value"] = records[field]
            yield from self._settlement_values(symbol, records)
            return
        is_history = "open" in fields and len(records) > 1
        if is_history and self._was_saved_during(symbol, int(records["date"][-1])):
            records = self.without(
                records, records["date"] == records["date"][-1], "not at the close"
            )
        is_share = self._is_share(symbol, records)
        if is_share and self._layout.name == "yahoo" and "split" in fields:
            adjusted_prices.undo_splits(records)
        is_signal = field == "value" or ("open" not in fields and (records[field] < 0).any())
        if is_signal and not hints.is_known(symbol):
            valued = self.without(records, np.isnan(records[field]), "no value")
        else:
            valued = self._prices(symbol, records, field)
        rows = self._keyed(valued, ["date"], [field])
        if is_share and field != "value" and self._are_adjusted(symbol, valued):
            hints.note(
                f"its {symbol} closes are adjusted, so they are not used as fixings. "
                "Those come from the chains, or from raw closes in a file of date,close"
            )
            yield SeriesRows("adjusted_closes", symbol, rows)
        else:
            yield SeriesRows("closes", symbol, rows, is_history)
        yield from self._events(symbol, records)

    def _prices(self, symbol: str, records: Records, field: str) -> Records:
        """The rows that give one session's price."""
        records = self._with_values(records, ~np.isnan(records[field]))
        records = self._losing(records, records[field] <= 0, "not positive")
        records = self._daily(records)
        calendar = self._hints.calendar_of(symbol)
        is_shut = ~series_dates.are_sessions(records["date"], calendar)
        is_filled_in = is_shut & (np.diff(records[field], prepend=0) == 0)
        series_dates.require_right_days(np.unique(records["date"][~is_filled_in]), calendar)
        # A book reads an exchange rate on any day, whichever exchange is shut.
        is_rate = is_currency_pair(symbol) and not self._hints.is_known(symbol)
        if len(shut := np.unique(records["date"][is_shut])) and not is_rate:
            last = date.fromordinal(shut[-1])
            self._hints.note(
                f"{calendar.name} was shut on {len(shut):,} of its {symbol} dates, the last being "
                f"{last:%A} {last}, and no run takes a fixing from those"
            )
        return records

    def _daily(self, records: Records) -> Records:
        """Without longer bars, as at the start of a long history. A file of them is refused."""
        days = np.unique(records["date"])
        stretches = list(series_dates.longer_bars(days, "open" in self.fields))
        if 2 * sum(len(bars.days) for bars in stretches) > len(days):
            period, dates = max(stretches, key=lambda bars: len(bars.days))
            first, second = map(date.fromordinal, dates[:2])
            raise DataError(
                f"it holds {period} bars ({first}, {second}, ...), whose values need not be those "
                "of their dates. Fetch the daily history. A signal of your own goes under "
                "date,value."
            )
        for bars in stretches:
            records = self.without(records, np.isin(records["date"], bars.days), "not daily")
        return records

    def _is_share(self, symbol: str, records: Records) -> bool:
        """A stock or a fund: the only things whose past prices vendors restate."""
        if symbol in self.indices or _VOLATILITY_INDEX.fullmatch(symbol):
            return False
        if self._hints.markets.underlying(symbol).american or _LISTED_ABROAD.fullmatch(symbol):
            return True
        has_events = (records["dividend"] > 0).any() or bool(
            corporate_actions.splits(symbol, records)
        )
        return has_events and not self._hints.markets.underlying(symbol).dividend_yield

    def _are_adjusted(self, symbol: str, records: Records) -> bool:
        name, fields = self._layout.name, self.fields
        # Without a separate adjusted close, Yahoo's close is the adjusted one.
        if "close" not in fields or (name == "yahoo" and "adjusted_close" not in fields):
            return True
        if adjusted_prices.hide_their_splits(records):
            return True
        currency = self._hints.markets.underlying(symbol).currency
        if name in _RAW_LAYOUTS or not adjusted_prices.finer_than_a_tick(records, currency):
            return False
        if name == "closes" and "open" not in fields:  # the user's word that they are raw
            self._hints.note(
                f"its {symbol} closes are finer than a share's tick: if they are adjusted, load "
                "raw ones in their place"
            )
            return False
        return True

    def _are_settlement_values(self, symbol: str, records: Records) -> bool:
        """SQ names the Nikkei's special quotation, but has been a share's symbol too."""
        markets = self._hints.markets
        if (settled := markets.settled_on(symbol)) is None:
            return False
        if "close" not in self.fields or symbol in self.indices:
            return True
        has_bars = ((records["open"] > 0) & (records["open"] != records["close"])).any()
        has_actions = not self.fields.isdisjoint(("adjusted_close", "dividend", "split"))
        # Cboe publishes its quotations every session; other exchanges, only at an expiry.
        is_daily = len(records) >= _WEEK_ROWS and np.median(np.diff(records["date"])) == 1
        is_traded = has_bars or has_actions or (is_daily and settled.calendar != "XNYS")
        if is_traded or markets.is_known(symbol):
            self._hints.note(
                f"{symbol} is read as a share. For the settlement values of {settled.symbol}, "
                f"load date,settlement_value with --symbol {settled.symbol}"
            )
            return False
        self._hints.note(
            f"{symbol} is read as the settlement values of {settled.symbol}. For a share of that "
            f"name, declare [underlyings.{symbol}] in market settings"
        )
        return True

    def _was_saved_during(self, symbol: str, ordinal: int) -> bool:
        saved, day = self._hints.saved_at, date.fromordinal(ordinal)
        if saved is None or abs((saved.date() - day).days) > 1:
            return False
        calendar = self._hints.calendar_of(symbol)
        return calendar.open_time(day) <= saved < calendar.close_time(day)

    def _settlement_values(self, symbol: str, records: Records) -> Iterator[SeriesRows]:
        if symbol == "VRO":  # Cboe's history repeats the last value on days that had none
            records = self.without(records, np.diff(records["value"], prepend=0) == 0, "stale")
        settled = self._hints.markets.settled_on(symbol)
        symbol = settled.symbol if settled else symbol
        records = self.without(records, np.isnan(records["value"]), "no value")
        records = self._losing(records, records["value"] <= 0, "not positive")
        rows = self._keyed(records, ["date"], ["value"])
        yield SeriesRows("settlement_values", symbol, rows)
        if self._hints.calendar_of(symbol).never_shuts:  # it has no other close
            yield SeriesRows("closes", symbol, rows)

    def _actions(self, symbol: str, records: Records) -> Iterator[SeriesRows]:
        records = self._losing(records, records["dividend"] < 0, "not positive")
        if len(blank := records[np.isnan(records["dividend"]) & np.isnan(records["split"])]):
            day = date.fromordinal(blank["date"][0])
            self._hints.note(f"its {symbol} row of {day} has no amount, so nothing goes ex then")
        has_event = (records["dividend"] > 0) | (records["split"] > 0)
        records = self.without(records, ~has_event, "no value")
        if self._layout.name == "yahoo-actions":
            adjusted_prices.undo_splits(records)
            if "split" not in self.fields:
                self._hints.note("Yahoo restates dividends for later splits: check for any")
        events = np.nan_to_num([records[f] for f in ("date", "dividend_type", "dividend", "split")])
        is_repeat = np.ones(len(records), bool)
        is_repeat[np.unique(events, axis=1, return_index=True)[1]] = False
        yield from self._events(symbol, self.without(records, is_repeat, "duplicate"))

    def _events(self, symbol: str, records: Records) -> Iterator[SeriesRows]:
        yield SeriesRows(
            "dividends", symbol, corporate_actions.dividends(symbol, records, self._hints)
        )
        yield SeriesRows("splits", symbol, corporate_actions.splits(symbol, records))

    def _rates(self, currency: str, records: Records) -> Iterator[SeriesRows]:
        if "tenor_days" not in self.fields:
            records["tenor_days"] = _FLAT_RATE_DAYS
        records = self._with_values(records, ~np.isnan(records["rate"]))
        if self._layout.name == "fred":  # whose monthly figure is the average of the days to come
            records = self._daily(records)
        tenors = records["tenor_days"]
        records = self._losing(records, ~((tenors >= 1) & (tenors < 1e5)), "incomplete")
        for extreme in (np.argmin, np.argmax) if len(records) else ():
            record = records[extreme(records["rate"])]
            try:
                RateCurve.flat(date.fromordinal(record["date"]), float(record["rate"]))
            except DataError as error:
                raise DataError(f"{str(error)[0].lower()}{str(error)[1:]}") from None
            if record["rate"] > _SUSPECT_RATE:
                self._hints.note(f"it has a rate of {record['rate']:.0%}: is that meant?")
        yield SeriesRows("rates", currency, self._keyed(records, ["date", "tenor_days"], ["rate"]))

    def _futures(self, symbol: str, records: Records) -> Iterator[SeriesRows]:
        records = self._losing(records, records["expiry"] < records["date"], "expired")
        records = self._with_values(records, records["settle"] > 0)
        series_dates.require_right_days(np.unique(records["date"]), self._hints.calendar_of(symbol))
        yield SeriesRows("futures", symbol, self._keyed(records, ["date", "expiry"], ["settle"]))

    def _swaps(self, symbol: str, records: Records) -> Iterator[SeriesRows]:
        strikes = ["variance_swap", "volatility_swap"]
        if "start" not in self.fields:
            records["start"] = records["date"]
        over = (records["expiry"] < records["date"]) | (records["expiry"] <= records["start"])
        records = self._losing(records, over, "expired")
        lowest, highest = (pick(*(records[f] for f in strikes)) for pick in (np.fmin, np.fmax))
        if (highest > 0).any() and not (highest >= _LEAST_POINTS).any():
            raise DataError("its strikes are all under 1. Give volatility points: 20 means 20%.")
        records = self._with_values(records, lowest > 0)
        series_dates.require_right_days(np.unique(records["date"]), self._hints.calendar_of(symbol))
        yield SeriesRows("swap_quotes", symbol, self._keyed(records, DATES, strikes))


def _key_cells(records: Records, field: str) -> list[object]:
    cells = records[field].tolist()
    return list(map(date.fromordinal if field in DATES else round, cells))
