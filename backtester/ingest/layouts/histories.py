"""Layouts of everything but chains and rates: the vendors', and the project's own."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np

from backtester.errors import DataError, NoSymbolError
from backtester.ingest.files.parsing import readings
from backtester.ingest.files.rows import Labels, Rows
from backtester.ingest.hints import Hints
from backtester.ingest.layout import Header, Layout, plain
from backtester.ingest.layouts.own import DATE, EXPIRY, SYMBOL

_Positions = dict[str, int] | None

_SERIES = {"date": DATE, "underlying": SYMBOL}
_ACTION = {"date": f"ex_date|ex_dividend_date|{DATE}", "underlying": SYMBOL}
_SWAP = _SERIES | {"start": "start?", "expiry": EXPIRY}

# Other vendors give these as they were on the day; Yahoo restates its own for later splits.
_DIVIDEND = (
    "dividend|div_cash|dividend_amount|7. dividend amount|ex-dividend|cash_dividend|cash_amount"
)
_SPLIT = "split|split_ratio|split_factor|split_coefficient|8. split coefficient"
_EVENTS = {
    "dividend": f"{_DIVIDEND}|dividends|div?",
    "split": f"{_SPLIT}|stock splits|stock split|splits?",
}
_NOT_YAHOOS = {plain(heading) for heading in f"{_DIVIDEND}|{_SPLIT}".split("|")}
_UNNAMED_DATE = {"date": f"{DATE}|dates|"}  # a data frame's index often has no heading
_BLOOMBERG = re.compile(r"\w+(index|equity|curncy|comdty)")
_BLOOMBERG_CLOSE = ("", "date", "dates", "pxlast", "lastprice")
_TICKER = re.compile(r"(?!(open|high|low|last|bid|ask|mid|price|type|side|time)$)[a-z]\w{0,4}")


def _ticker_under_header(header: Header, _: Hints) -> dict[str, Any]:
    below = header.sheet.top[header.row + 1 : header.row + 3]
    place = header.positions["close"]
    tickers = [row[place] for row in below if len(row) > place and row[0].lower() == "ticker"]
    return {"underlying": tickers[0].strip().upper()} if tickers else {}


def _is_yahoo(headings: list[str]) -> _Positions:
    if _NOT_YAHOOS.intersection(headings):
        return None
    marks = {"adjclose", "dividends", "stocksplits"}.intersection(headings)
    return {} if marks or (headings[:1] == ["price"] and "date" not in headings) else None


def _only_other_column(headings: list[str]) -> _Positions:
    filled = [i for i, heading in enumerate(headings) if heading.partition("#")[0]]
    others = [i for i in filled if not re.search("date|time", headings[i])]
    if len(filled) > 2:
        others = [i for i in others if headings[i] in ("set", "vro")]
    return {"value": others[0]} if len(others) == 1 and headings[others[0]][0].isalpha() else None


def _symbol_in_heading(header: Header, hints: Hints) -> dict[str, Any]:
    """`DATE,SET` and `observation_date,VIXCLS` name their series; `date,signal` does not."""
    heading = header.heading("value")
    if hints.is_known(heading):
        return {"underlying": heading.upper()}
    hints.used["symbol"] = hints.given_symbol
    if heading.isupper() and (hints.among_others or not hints.given_symbol):
        return {"underlying": heading}
    if not hints.given_symbol:
        raise NoSymbolError(f"it does not say what {heading!r} is. Name the series with --symbol.")
    return {}


def _one_value_a_day(header: Header, _: Hints) -> dict[str, Any]:
    if "tenor" in map(plain, header.cells):
        raise DataError(
            "its values have a tenor, so they are no daily closes. Swap quotes need the columns "
            "date,expiry,variance_swap, in volatility points; rates need date,tenor_days,rate."
        )
    return {}


def _side_by_side(name: re.Pattern[str], field: str) -> Callable[[list[str]], _Positions]:
    """Finds a table in which every column but the date is one symbol's series."""
    dates = set(map(plain, _UNNAMED_DATE["date"].split("|")))

    def find(headings: list[str]) -> _Positions:
        named = {i: text for i, text in enumerate(headings) if text.partition("#")[0] not in dates}
        if named and all(map(name.fullmatch, named.values())):
            return {f"{field} {position}": position for position in named}
        return None

    return find


def _headed_series(header: Header) -> dict[str, str]:
    return {field: header.heading(field).upper() for field in header.positions if field != "date"}


def _bloomberg_symbols(header: Header, hints: Hints) -> dict[str, Any]:
    for cells in header.sheet.top[header.row + 1 : header.row + 2]:  # the fields, if it names them
        other = [text for text in cells if plain(text) not in _BLOOMBERG_CLOSE]
        if other and not any(map(readings, cells)):
            raise DataError(f"it holds Bloomberg's {other[0]!r}. Closes are PX_LAST.")

    def symbol(ticker: str) -> str:
        if hints.is_known(ticker):
            return ticker
        name, _, sector = ticker.rpartition(" ")
        return f"^{name}" if sector == "INDEX" else ticker.removesuffix(" US EQUITY")

    return {"symbols": {field: symbol(text) for field, text in _headed_series(header).items()}}


def _chosen_series(header: Header, hints: Hints) -> dict[str, Any]:
    """Nothing shows that such headings are symbols, so the user must pick one."""
    hints.used["symbol"] = hints.given_symbol
    series = _headed_series(header)
    if chosen := {field: name for field, name in series.items() if name == hints.given_symbol}:
        return {"symbols": chosen}
    raise NoSymbolError(
        f"it seems to hold several series side by side: {', '.join(list(series.values())[:12])}. "
        "Choose one with --symbol, or map its columns (docs/reference/data.md)."
    )


def _one_row_for_each_symbol(rows: Rows, _: Hints) -> None:
    [symbols] = rows.labels("symbols").values
    count, field = len(rows), next(iter(symbols)).split()[0]
    again = np.tile(np.arange(count), len(symbols))
    rows.fields = {
        "date": rows.labels("date")[again],
        "underlying": Labels(np.repeat(np.arange(len(symbols)), count), list(symbols.values())),
        field: np.concatenate([rows.numbers(column) for column in symbols]),
    }
    rows.lines = rows.lines[again]


VENDORS = (
    Layout(
        "tiingo",
        "closes",
        _SERIES
        | {"close": "close", "open": "open?", "dividend": "divCash", "split": "splitFactor"},
    ),
    Layout(
        "alpha-vantage-daily",
        "closes",
        _UNNAMED_DATE | {"underlying": SYMBOL, "open": "1. open", "close": "4. close"} | _EVENTS,
    ),
    Layout(
        "investing",
        "closes",
        {"date": "date", "close": "price", "open": "open"} | _EVENTS,
        lambda headings: {} if "change" in headings and "close" not in headings else None,
        usual_order="month_first",
    ),
    Layout(
        "tradingview",
        "closes",
        {"date": "time", "underlying": SYMBOL, "open": "open", "close": "close"} | _EVENTS,
        lambda headings: None if set(map(plain, DATE.split("|"))).intersection(headings) else {},
    ),
    Layout(
        "yahoo",
        "closes",
        {
            "date": "date|price",
            "underlying": "ticker|symbol?",
            "open": "open?",
            "close": "close",
            "adjusted_close": "adj close?",
        }
        | _EVENTS,
        _is_yahoo,
        _ticker_under_header,
        noisy=True,
    ),
    Layout(
        "yahoo-actions",
        "actions",
        {"date": "date", "dividend": "dividends", "split": "stock splits?"},
    ),
    Layout("yahoo-actions", "actions", {"date": "date", "split": "stock splits"}),
)

OWN = (
    Layout(
        "swaps",
        "swaps",
        _SWAP | {"variance_swap": "variance_swap", "volatility_swap": "volatility_swap?"},
    ),
    Layout("swaps", "swaps", _SWAP | {"volatility_swap": "volatility_swap"}),
    Layout("futures", "futures", _SERIES | {"expiry": EXPIRY, "settle": "settle"}),
    Layout(
        "closes",
        "closes",
        _SERIES | {"close": "close|close/last|closing_price|px_last", "open": "open?"} | _EVENTS,
    ),
    Layout("closes", "closes", _SERIES | {"adjusted_close": "adj_close|adjusted_close"} | _EVENTS),
    Layout("settlement-values", "settlement_values", _SERIES | {"value": "settlement_value"}),
    Layout(
        "dividends",
        "actions",
        _ACTION
        | _EVENTS
        | {"dividend": f"{_DIVIDEND}|amount", "product": "dividend_type|distribution_type|type?"},
    ),
    Layout("splits", "actions", _ACTION | {"split": _SPLIT}),
    Layout("series", "closes", _SERIES | {"value": "value"}, title=_one_value_a_day),
    Layout(
        "named-series",
        "closes",
        {"date": DATE},
        _only_other_column,
        _symbol_in_heading,
        usual_order="month_first",
    ),
    Layout(
        "named-series",
        "closes",
        {"date": DATE},
        _side_by_side(_TICKER, "value"),
        _chosen_series,
        refine=_one_row_for_each_symbol,
    ),
    # Last, since a lone column headed "Fear Index" is the user's to name.
    Layout(
        "bloomberg-bdh",
        "closes",
        _UNNAMED_DATE,
        _side_by_side(_BLOOMBERG, "close"),
        _bloomberg_symbols,
        refine=_one_row_for_each_symbol,
    ),
)
