"""What could happen to a run's book: its greeks, its value at risk, and stress."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from backtester.api import risk as risk_api
from backtester.api import stressing
from backtester.api.browsing import MODEL_COLUMNS, QueryResult, Record, money_places, records
from backtester.errors import DataError
from backtester.reports import plots
from backtester.reports.page import Block, Chart, Figure, Number, Section, Table, Text, spoken
from backtester.web.screen import Field, Link, Screen, Visit, links, screen_page
from backtester.web.tables import Linker, ledger_links, picked, table

_GROUPINGS = "strategy", "underlying", "expiry", "trade"
_GREEKS = {
    "delta": "for a 1% rise",
    "gamma": "delta's change over that rise",
    "vega": "for a point of volatility",
    "theta": "for a session with no move",
}
_LABELS = "currency", "date", "run"
_OF_A_PAST_DAY = "scenario", "event", "vol_30d", "moves"
_SHOCKS = {"gap": "Gap, %", "vol": "Volatility, points", "skew": "Skew, points"}


def risk(visit: Visit) -> Screen:
    run, by = visit.run, visit.choice("by", _GROUPINGS)
    with_models = bool(visit.text("models"))
    book = visit.db, [run.name], visit.day(), by, None
    measure = partial(risk_api.risk, *book, out=None, with_models=with_models)
    tail: list[Block] = []
    try:
        result, tails = measure((None, None) if visit.text("var") else None)
    except DataError as error:  # as when too little history is stored: the greeks still stand
        if not visit.text("var"):
            raise
        (result, tails), tail = measure(None), [Text(str(error))]
    on, total = result.day, result.total
    places = money_places(total[name] for name in _GREEKS)
    trade = ledger_links(visit, on)["trade"]
    linkers: dict[str, Linker] = {"trade": lambda row: trade(row) if row["run"] else None}
    title, money = f"By {by}, in {result.currency}", result.table.columns[1:]
    greeks = table(
        "greeks", title, result.table, linkers, (*_LABELS, *MODEL_COLUMNS), money, has_total=True
    )
    models: list[Block] = [Text("The models give no range at this close.")]
    if not with_models:
        models = [links(Link("Value the book under three models", visit.varied(date=on, models=1)))]
    elif any(row["prudent_low"] != row["prudent_high"] for row in records(result.table)):
        title = "Value, and its range across Carr-Lee, Heston and Bates"
        hidden = [name for name in money if name not in MODEL_COLUMNS]
        models = [table("models", title, result.table, linkers, hidden, money, has_total=True)]
    models.append(
        links(visit.link("Each model's values, and a sample of trades at entry", "models"))
    )
    meanings = Text(
        f"{risk_api.HELD_STILL} Skew is for a point on the 25-delta put's volatility less the "
        "call's. Delta with vol lets volatility move with the price, as it has in the stored "
        "history."
    )
    breaches = [message for _, message in result.breaches]
    notes = [warning for warning in result.warnings if warning not in breaches]
    if tails:
        said = (
            f"The table's last two columns are one session's loss at {tails.confidence:g}%, from "
            f"the moves of {tails.scenarios:,} past sessions."
        )
        tail = [Text(said), table("worst-moves", "The worst of them", tails.worst)]
    asked = Link("Revalue the book under past moves", visit.varied(date=on, var=1))
    sections = (
        Section("Greeks", [greeks, meanings]),
        Section("Value at risk", tail or [links(asked)]),
        Section("Model risk", models),
    )
    page = screen_page(
        "Risk",
        run.name,
        f"Contracts and hedges at the close of {spoken(on)} · amounts in {result.currency}",
        " ".join(breaches),
        figures=[
            Figure(name, name.capitalize(), Number(total[name], places), meaning)
            for name, meaning in _GREEKS.items()
        ],
        sections=sections,
        cautions=_not_yet_said(visit, notes),
    )
    contents = f"Risk by {by} at the close of {on}, in {result.currency}"
    return Screen(
        page,
        [Field("date", "Close", on), Field("by", "By", by, "select", _GROUPINGS)],
        save=partial(run.save_table, result.table, contents, result.warnings),
    )


def stress(visit: Visit) -> Screen:
    run, replayed = visit.run, visit.day("scenario")
    asked = [str(replayed)] if replayed else []
    result = stressing.stress(visit.db, run.name, visit.day(), [], [], [], asked)
    rows, columns = records(result.table), result.table.columns
    money = [name for name in columns if name not in (*_SHOCKS, *_OF_A_PAST_DAY, "fixing")]

    def shocks(name: str, title: str, own: list[Record], *first: str) -> list[Table]:
        """With the total beside the shock, and none of the columns that are nought."""
        rest = [c for c in columns if c not in first and any(row[c] for row in own)]
        listed = picked(own, *first, *(c for c in rest if c not in (*_SHOCKS, *_OF_A_PAST_DAY)))
        return [table(name, title, listed, money=money)] if own else []

    past = [row for row in rows if row.get("scenario")]
    ladders = [row for row in rows if not row.get("scenario")]
    blocks: list[Block] = [
        *shocks("past", "Past days, replayed", past, "scenario", "total", "gap", "vol_30d"),
        *_ladders(ladders, run.currency),
        *shocks("stress", "One shock at a time", ladders, "gap", "vol", "skew", "total"),
    ]
    if past:
        sources = table("moves", "Where their moves come from", picked(past, "scenario", "moves"))
        blocks.insert(1, replace(sources, is_folded=not replayed))
    if result.reaches:
        names = ["trade", "series", "forward", "lowest_strike", "Gap to it, %", "highest_strike"]
        reaches = [
            (r.trade, str(r.series), r.forward, r.lowest, r.gaps[0], r.highest, r.gaps[1])
            for r in result.reaches
        ]
        edges = QueryResult([*names, "Gap to that, %"], [*reaches])
        linkers = ledger_links(visit, result.day)
        blocks.append(table("reach", "Where the strip runs out", edges, linkers))
    page = screen_page(
        "Stress",
        run.name,
        f"The book at the close of {spoken(result.day)}, one session later · P&L in {run.currency}",
        sections=[Section("", blocks)],
        cautions=_not_yet_said(visit, result.warnings),
    )
    contents = f"Stress of the book at the close of {result.day}"
    save = partial(run.save_table, result.table, contents, result.warnings)
    fields = Field("date", "Close", result.day), Field("scenario", "Replay a past day", replayed)
    return Screen(page, fields, save=save)


def _ladders(rows: list[Record], currency: str) -> list[Chart]:
    """Of the shocks that move one thing alone."""
    charts = []
    for shock, title in (("gap", "A gap, with volatility held still"), ("vol", "Volatility alone")):
        others = [name for name in _SHOCKS if name != shock]
        points = sorted(
            {row[shock]: row["total"] for row in rows if not any(map(row.get, others))}.items()
        )
        if len(points) > 1:
            trace = plots.line("Net", (x for x, _ in points), (y for _, y in points), plots.INK)
            axes = plots.axis(_SHOCKS[shock]), plots.money_axis(currency)
            plot = plots.plot([trace | {"mode": "lines+markers"}], *axes, height=280)
            charts.append(Chart(shock, title, "", plot, is_half=True))
    return charts


def _not_yet_said(visit: Visit, warnings: Sequence[str]) -> list[str]:
    said = {caveat.message for caveat in visit.run.caveats}
    return [warning for warning in warnings if warning not in said]
