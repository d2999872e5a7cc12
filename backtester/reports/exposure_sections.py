"""The report's sections on what could happen: the open positions, their stress, and past greeks."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import cache, partial
from typing import Any

from backtester.errors import BacktesterError
from backtester.reports import plots
from backtester.reports.held_book import HeldBook, held_book
from backtester.reports.history import History
from backtester.reports.page import Block, Chart, Number, Section, Table, Text, spoken
from backtester.reports.risk_history import MOST_DATES, greeks_over_time
from backtester.reports.risk_table import HELD_STILL, risk_table
from backtester.reports.run_result import LISTED
from backtester.reports.stress_table import StressTable, stress_close, stress_run
from backtester.reports.value_at_risk_table import LEFT_OUT, value_at_risk_table
from backtester.risk.stress import shocks_asked
from backtester.store.ledger.ledger_views import QueryResult

_GREEKS = {
    "delta": ("Delta", "The gain on a 1% rise, with implied volatility held still."),
    "delta_with_vol": ("Delta with volatility", ""),
    "gamma": ("Gamma", "The change in delta over a 1% rise."),
    "vega": ("Vega", "The gain on a rise of one volatility point."),
    "theta": ("Theta", "The gain over a session in which nothing moves."),
    "skew": ("Skew", ""),
}
_MOST_UNFOLDED = 24
_DATES_OF_A_LONG_RUN = 60
_MOST_REVALUED, _FEWEST_DATES = 600, 6  # trades over all the dates of the charts


def exposure_sections(history: History) -> list[Section]:
    """A section that cannot be worked out says why, and leaves the rest of the report whole."""
    is_open = (history.trades["status"] == "open").any()
    book = cache(partial(held_book, history.db, history.run.name))
    parts: dict[str, Callable[[], list[Block]]] = {
        "Open positions" if is_open else "The last positions held": lambda: _positions(
            history, book()
        ),
        "Stress": lambda: _stress(history, _stressed(history, book)),
        "Risk over time": lambda: _greeks_over_time(history),
    }
    sections = []
    for title, blocks_of in parts.items():
        try:
            sections.append(Section(title, blocks_of()))
        except BacktesterError as error:
            sections.append(Section(title, [Text(f"This cannot be shown. {error}")]))
    return sections


def _positions(history: History, book: HeldBook) -> list[Block]:
    tail, risk = _value_at_risk(book), risk_table(book, "trade")
    *greeks, total = _records(risk.table)
    by_trade = {row["trade"]: row for row in greeks}
    values = history.view("marks", first=book.day, last=book.day).set_index("trade")["value"]
    rows = []
    for held in book.trades:
        trade = history.trades.loc[held.trade]
        is_listed = trade["kind"] == LISTED
        size = trade["lots"] if is_listed else trade["vega_notional"]
        rows.append(
            (
                held.trade,
                f"{trade['side']} {str(trade['contract']).replace('_', ' ')}",
                f"{trade['expiry']:%Y-%m-%d}",
                Number(float(size), unit=" lots" if is_listed else f" {trade['currency']}"),  # type: ignore[arg-type]
                Number(values.get(held.trade)),
                *_greeks(by_trade.get(held.trade) or dict.fromkeys(_GREEKS, 0.0)),
            )
        )
    table = Table(
        "positions",
        f"Each trade with its hedge at the close of {spoken(book.day)}, in {book.currency}",
        ("Trade", "Position", "Expiry", "Size at entry", "Mark", *(n for n, _ in _GREEKS.values())),
        rows,
        ("All", None, None, None, None, *_greeks(total)),
        is_folded=len(rows) > _MOST_UNFOLDED,
    )
    units = (
        "The mark is of the trade alone, and the greeks include its hedge. Delta and gamma are for "
        f"a 1% rise, vega and skew for a point, and theta for a session. {HELD_STILL} The second "
        "delta lets volatility move with the price, as it lately has."
    )
    return [table, Text(units), tail, *_remarks(history, risk.warnings)]


def _greeks(row: dict[str, Any]) -> list[Number]:
    return [Number(row[greek]) for greek in _GREEKS]


def _value_at_risk(book: HeldBook) -> Text:
    try:
        tails = value_at_risk_table(book, "expiry")
    except BacktesterError as error:
        return Text(f"There is no value at risk. {error}")
    *_, total = _records(tails.table)
    said = [warning for warning in tails.warnings if warning not in (*book.warnings, LEFT_OUT)]
    return Text(
        f"Over one session, at {tails.confidence:g}% and on {tails.scenarios:,} past moves, value "
        f"at risk is {Number(total['value_at_risk'])} and expected shortfall "
        f"{Number(total['expected_shortfall'])}. {' '.join([*said, LEFT_OUT])}"
    )


def _stressed(history: History, book: Callable[[], HeldBook]) -> StressTable:
    """A run that is between trades has an empty book, and so the stress of an earlier one."""
    shocks = shocks_asked()
    with suppress(BacktesterError):  # the stress may do without what the greeks lack
        [(run, close, trades)] = book().runs
        if close and trades:
            return stress_close(history.db, run, book().day, close, shocks, is_last_held=True)
    return stress_run(history.db, history.run.name, None, shocks)


def _stress(history: History, stressed: StressTable) -> list[Block]:
    rows, currency = _records(stressed.table), history.run.currency
    amounts = {"total": "Net", "contract": "Contracts", "hedge": "Options and hedges"}
    if "outright" in stressed.table.columns:
        amounts["outright"] = "Of those, held outright"
    if "investment" in stressed.table.columns:
        amounts["investment"] = f"The holding of {history.invested_in}"

    def money(row: dict[str, Any]) -> list[Number]:
        return [Number(row[column]) for column in amounts]

    past = [
        (row["scenario"], *money(row), Number(row["gap"], 1, "%"), Number(row["vol_30d"], 1))
        for row in rows
        if row["scenario"]
    ]
    ladders = [(_shock(row), *money(row)) for row in rows if not row["scenario"]]
    title = f"Past crashes, replayed on the book of {spoken(stressed.day)}, in {currency}"
    columns = "Day", *amounts.values(), "Price", "30-day volatility, points"
    return [
        Table("crashes-replayed", title, columns, past),
        Table(
            "shocks", "One shock at a time", ("Shock", *amounts.values()), ladders, is_folded=True
        ),
        *_remarks(history, stressed.warnings),
    ]


def _shock(row: dict[str, Any]) -> str:
    if row["vol"] or row["skew"]:
        moved = "Volatility" if row["vol"] else "Skew"
        return f"{moved} {row['vol'] or row['skew']:+g} points"
    return f"Price {row['gap']:+g}%" if row["gap"] else "No move"


def _greeks_over_time(history: History) -> list[Block]:
    held_at_once = len(history.view("marks", columns=["date"])) / len(history.days)
    most = MOST_DATES if len(history.days) <= MOST_DATES else _DATES_OF_A_LONG_RUN
    most = max(min(int(_MOST_REVALUED / max(held_at_once, 1)), most), _FEWEST_DATES)
    past = greeks_over_time(history.db, history.run.name, most)
    days, money = _records(past.table), plots.money_axis(past.currency)
    charts: list[Block] = []
    for greek, (title, meaning) in _GREEKS.items():
        if meaning:
            line = plots.line(
                title, (d["date"] for d in days), (d[greek] for d in days), plots.BLUE
            )
            plot = plots.plot(
                [line], plots.date_axis(), money | {"rangemode": "tozero"}, height=220
            )
            charts.append(Chart(greek, title, meaning, plot, is_half=True))
    when = "each close"
    if len(days) < len(history.days):
        when = f"{len(days)} of the {len(history.days):,} closes, so peaks between them are missed"
    opening = Text(f"Contracts and hedges together, at {when}.")
    return [opening, *charts, *_remarks(history, past.warnings)]


def _remarks(history: History, warnings: Iterable[str]) -> list[Text]:
    """Without those that stand at the top of the page."""
    shown = {notice.message for notice in history.notices.material}
    said = [warning for warning in warnings if warning not in shown]
    return [Text(" ".join(said))] if said else []


def _records(table: QueryResult) -> list[dict[str, Any]]:
    return [dict(zip(table.columns, row, strict=True)) for row in table.rows]
