"""The project's own layouts, with the usual other words for each heading."""

import re
from typing import Any

from backtester.errors import DataError
from backtester.ingest.hints import Hints
from backtester.ingest.layout import Header, Layout

DATE = "date|quote_date|trade_date|observation_date|datetime|timestamp"
SYMBOL = "underlying|symbol|ticker|reply symbol?"
_EXPIRY = "expiry|expiration|expiry_date|expiration_date"

_OPTION = {
    "date": f"{DATE}?",
    "underlying": SYMBOL,
    "root": "root?",
    "expiry": _EXPIRY,
    "strike": "strike|strike_price",
    "underlying_price": "underlying_price|underlying_last|spot?",
    "multiplier": "multiplier?",
}
_ONE_SIDE = _OPTION | {
    "type": "type|option_type|call_put|put_call|right",
    "volume": "volume?",
    "open_interest": "open_interest?",
}
_BOTH_SIDES = _OPTION | {
    f"{side}_{field.rstrip('?')}": f"{side}_{field}"
    for side in ("call", "put")
    for field in ("bid", "ask", "volume?", "open_interest?")
}
_SERIES = {"date": DATE, "underlying": SYMBOL}
_ACTION = {"date": f"ex_date|ex_dividend_date|{DATE}", "underlying": SYMBOL}
_SWAP = _SERIES | {"start": "start?", "expiry": _EXPIRY}


def _only_other_column(headings: list[str]) -> dict[str, int] | None:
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
        raise DataError(f"it does not say what {heading!r} is. Name the series with --symbol.")
    return {}


LAYOUTS = (
    Layout("chain", "chain", _ONE_SIDE | {"bid": "bid", "ask": "ask|offer"}),
    Layout("chain", "chain", _BOTH_SIDES),
    Layout("chain", "chain", _ONE_SIDE | {"settle": "settle|settlement_price"}),
    Layout(
        "swaps",
        "swaps",
        _SWAP | {"variance_swap": "variance_swap", "volatility_swap": "volatility_swap?"},
    ),
    Layout("swaps", "swaps", _SWAP | {"volatility_swap": "volatility_swap"}),
    Layout("futures", "futures", _SERIES | {"expiry": _EXPIRY, "settle": "settle"}),
    Layout(
        "closes",
        "closes",
        _SERIES
        | {"close": "close|close/last|closing_price|px_last", "open": "open?"}
        | {"dividend": "dividend?", "split": "split?"},
    ),
    Layout("closes", "closes", _SERIES | {"adjusted_close": "adj_close|adjusted_close"}),
    Layout("settlement-values", "settlement_values", _SERIES | {"value": "settlement_value"}),
    Layout(
        "dividends",
        "actions",
        _ACTION | {"dividend": "dividend|cash_amount|amount", "split": "split|split_ratio?"},
    ),
    Layout("splits", "actions", _ACTION | {"split": "split|split_ratio"}),
    Layout("series", "closes", _SERIES | {"value": "value"}),
    Layout(
        "named-series",
        "closes",
        {"date": DATE},
        _only_other_column,
        _symbol_in_heading,
        usual_order="month_first",
    ),
)
