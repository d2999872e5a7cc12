"""A query's rows as a report's table: rounded for the eye, with links on days and trades."""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Mapping
from datetime import date, datetime
from decimal import Decimal
from typing import Any

from backtester.api.browsing import QueryResult, Record, money_places, records
from backtester.reports.page import Number, Table, in_words
from backtester.web.screen import Link, Visit

Linker = Callable[[Record], str | None]

MONEY = (
    "amount", "total", "contract", "options", "swaps", "underlying", "costs", "interest", "cost",
    "value", "premium", "payoff", "pnl", "pnl_realised", "pnl_implied", "trading", "fx_effect",
    "ideal", "held", "difference", "opening_balance", "previous_value", "vega", "cash", "equity",
    "margin", "benchmark", "investment_pnl", "fees",
)  # fmt: skip
_QUOTED = "strike", "price", "bid", "ask"
_PROSE = "meaning", "message", "detail", "warning", "reason", "set_aside", "moves"
_HEADINGS = {
    "pnl": "P&L",
    "pnl_realised": "P&L realised",
    "pnl_implied": "P&L implied",
    "investment_pnl": "Investment P&L",
    "fx_effect": "Currency effect",
    "fx_rate": "FX rate",
    "move_percent": "Move, %",
    "gap": "Gap, %",
    "vol": "Vol, points",
    "vol_30d": "30-day vol, points",
    "outright": "Of the hedge, held outright",
    "is_jump": "Jump",
    "atm": "At the money",
    "put_25": "25Δ put",
    "call_25": "25Δ call",
    "skew_25": "25Δ skew",
    "posted_at": "Posted (UTC)",
    "started_at": "Started (UTC)",
    "finished_at": "Finished (UTC)",
    "restated_at": "Restated (UTC)",
    "imported_at": "Imported (UTC)",
}


def table(
    name: str,
    title: str,
    result: QueryResult,
    linkers: Mapping[str, Linker] | None = None,
    hidden: Collection[str] = (),
    money: Collection[str] = MONEY,
    has_total: bool = False,
) -> Table:
    """Columns that are `hidden` or empty are left out. A currency's `money` is rounded alike."""
    rows = records(result)
    shown = [
        column
        for column in result.columns
        if column not in hidden and any(row[column] not in (None, "") for row in rows)
    ]
    amounts: defaultdict[str | None, list[Any]] = defaultdict(list)
    for row in rows:
        amounts[row.get("currency")] += [row[column] for column in shown if column in money]
    by_currency = {currency: money_places(each) for currency, each in amounts.items()}
    by_column = {column: _places(column, [row[column] for row in rows]) for column in shown}

    def cell(row: Record, column: str) -> Any:
        places = by_currency[row.get("currency")] if column in money else by_column[column]
        value = _cell(row[column], places, column)
        address = linkers[column](row) if linkers and column in linkers and row[column] else None
        return Link(value, address) if address else value

    cells = [[cell(row, column) for column in shown] for row in rows]
    total = cells.pop() if has_total and cells else None
    prose = [heading(column) for column in shown if column in _PROSE]
    return Table(name, title, [*map(heading, shown)], cells, total, prose)


def picked(rows: Iterable[Record], *columns: str) -> QueryResult:
    return QueryResult([*columns], [tuple(row[name] for name in columns) for row in rows])


def heading(column: str) -> str:
    """A column with a space in it is a heading already, or holds a user's name."""
    return column if " " in column else _HEADINGS.get(column) or in_words(column)


def ledger_links(visit: Visit, day: date | None = None) -> dict[str, Linker]:
    """For the rows of any of a run's views. Those with no date of their own are of the `day`."""
    booked = set(visit.run.days)

    def when(row: Record) -> date | None:
        return row["date"] if row.get("date") in booked else day

    def trade(row: Record) -> str | None:
        is_made = row["trade"] in visit.run.trades
        return visit.url("trade", trade=row["trade"], date=when(row)) if is_made else None

    def smile(row: Record) -> str | None:
        if not (row.get("root") and row.get("expiry") and (on := when(row)) and on < row["expiry"]):
            return None
        series = {"root": row["root"], "expiry": row["expiry"]}
        return visit.url("smile", date=on, trade=row.get("trade"), **series)

    return {
        "date": lambda row: visit.url("day", date=row["date"]) if row["date"] in booked else None,
        "trade": trade,
        "instrument": smile,
    }


def _places(column: str, cells: list[Any]) -> int:
    numbers = [cell for cell in cells if isinstance(cell, float)]
    largest = max(map(abs, numbers), default=0.0)
    for places in (0, 2):
        if all(abs(number - round(number, places)) < 1e-9 for number in numbers):
            return places
    if column in _QUOTED or largest < 2:
        return 4 if largest >= 0.01 else 6
    return 0 if largest >= 100_000 else 2


def _cell(value: Any, places: int, column: str) -> Any:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, int | float | Decimal):
        return Number(float(value), places)
    if column in ("cause", "driver"):
        return in_words(value)
    if isinstance(value, datetime | str) and column.endswith("_at"):
        return str(value)[: len("2019-01-31 16:00:00")]
    return value
