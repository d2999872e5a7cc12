"""One day of a run: its causes, and then a trade, its strip and its fills."""

import math
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from datetime import date
from functools import partial
from itertools import accumulate
from typing import Any

from backtester.api.browsing import (
    Cursor,
    Query,
    QueryResult,
    Record,
    money_places,
    records,
    waterfall,
)
from backtester.reports import plots
from backtester.reports.page import Block, Chart, Figure, Number, Page, Section, spoken
from backtester.web.ledger_page import save_view
from backtester.web.screen import PAGE_ROWS, Field, Link, Screen, Visit, links, screen_page
from backtester.web.tables import Linker, ledger_links, table

_FIRST_CHAPTERS = "causes", "drivers"
_IN_THE_NAME = "run", "date", "kind", "root", "expiry", "strike", "strategy"
_LARGEST_STRIP = 2000


def day(visit: Visit) -> Screen:
    on = visit.run.booked(visit.day())
    story = visit.run.story(on)
    sections = _told(visit, on, story.chapters)
    page = screen_page("Day", spoken(on), visit.run.name, story.summary, sections=sections)
    save = partial(visit.run.save_table, story.facts(), f"The story of {on}", [])
    return replace(_dated(visit, on, visit.run.days, page), save=save)


def _told(visit: Visit, on: date, chapters: Sequence[Any]) -> list[Section]:
    linkers = ledger_links(visit, on)
    causes: list[Block] = []
    rest: list[Block] = []
    for name, title, result, _ in chapters:
        if name == "fills":
            linkers["instrument"] = lambda row: visit.url("fills", date=on, trade=row["trade"])
        if name == "causes" and any(round(amount) for _, amount, _ in result.rows):
            amounts = {cause: amount for cause, amount, _ in result.rows}
            plot = waterfall(amounts, visit.run.currency)
            causes.append(Chart("causes", "Net P&L by cause", "", plot, is_half=True))
        part = QueryResult(result.columns, result.rows[:PAGE_ROWS])
        blocks = causes if name in _FIRST_CHAPTERS else rest
        blocks.append(table(name, title, part, linkers, hidden=_own_columns(visit)))
        if more := len(result.rows) - len(part.rows):
            span = {"from": on, "to": on}
            view = "realised_variance" if name == "move" else name
            blocks.append(links(visit.link(f"{more:,} more", "ledger", view=view, **span)))
    return [Section(t, blocks) for t, blocks in (("Causes", causes), ("Detail", rest)) if blocks]


def trade(visit: Visit) -> Screen:
    run, name = visit.run, visit.required("trade")
    terms, pnl = run.trade(name), records(run.view("pnl", trades=[name]))
    days = [row["date"] for row in pnl]
    on = run.booked(visit.day() or days[-1])
    story = run.story(on, [name])
    sections = [
        Section("Its life", _life(visit, terms, pnl, on)),
        *_told(visit, on, story.chapters),
    ]
    lead = story.summary.replace(run.name, "It", 1) if on in days else _not_held(days, on)
    page = screen_page(
        "Trade",
        name,
        _terms_in_words(terms, len(run.strategies) > 1),
        lead,
        figures=_trade_figures(terms, pnl, on),
        sections=sections,
    )
    screen = _dated(visit, on, days, page)
    return replace(screen, day_url=visit.url("trade", trade=name))


def _not_held(days: list[date], on: date) -> str:
    return f"It was not marked on {spoken(on)}. Its days run from {days[0]} to {days[-1]}."


def _terms_in_words(terms: Record, is_of_a_book: bool) -> str:
    how = " synthetic " if terms["synthetic"] else " "
    contract = terms["contract"].replace("_", " ")
    parts = (
        f"{terms['side'].capitalize()}{how}{contract} on {terms['underlying']}",
        f"{spoken(terms['start'])} to {spoken(terms['expiry'])}",
        f"{terms['status']} on {spoken(terms['ended'])}" if terms["ended"] else "open",
        f"strategy {terms['strategy']}" if is_of_a_book else None,
        terms["counterparty"] and f"with {terms['counterparty']}",
        f"dealt in {terms['currency']}",
    )
    return " · ".join(filter(None, parts))


def _trade_figures(terms: Record, pnl: list[Record], on: date) -> list[Figure]:
    total, realised = math.fsum(row["total"] for row in pnl), terms["realised_vol"]
    so_far = math.fsum(row["total"] for row in pnl if row["date"] <= on)
    places, is_listed = money_places([total, so_far]), terms["lots"] is not None
    size = Figure("size", "Vega notional", Number(terms["vega_notional"], places))
    if is_listed:
        size = Figure("size", "Lots", Number(terms["lots"], 2 if terms["lots"] % 1 else 0))
    remark = "" if is_listed or realised is None else f"{realised:.2f} was realised"
    label = f"Net P&L, {terms['currency']}"
    return [
        Figure("so_far", label, Number(so_far, places), f"to {spoken(on)}"),
        Figure("total", label, Number(total, places), f"in all, to {spoken(pnl[-1]['date'])}"),
        Figure("strike", "Strike", Number(terms["strike"], 2), remark),
        size,
    ]


def _life(visit: Visit, terms: Record, pnl: list[Record], on: date) -> list[Block]:
    days = [row["date"] for row in pnl]

    def path(name: str, colour: str, *columns: str, **style: Any) -> plots.Trace:
        sums = accumulate(math.fsum(row[column] for column in columns) for row in pnl)
        return plots.line(name, days, sums, colour, **style)

    traces = [path("Net", plots.INK, "total", width=2.2)]
    if terms["lots"] is None and not terms["synthetic"]:
        hedge = path("Hedge", plots.AMBER, "options", "swaps", "underlying")
        traces = [path("Contract", plots.BLUE, "contract"), hedge, *traces]
    money = plots.money_axis(terms["currency"])
    plot = plots.plot(traces, plots.date_axis(), money, shapes=[upright(str(on))], height=280)
    caption = "The dotted line is the day shown. Click another to see it."
    views = (
        visit.link(text, "ledger", view=view, trade=terms["trade"])
        for view, text in (("pnl", "P&L by day"), ("marks", "Marks"), ("fills", "All its fills"))
    )
    return [Chart("life", "Cumulative P&L", caption, plot), links(*views)]


def strip(visit: Visit) -> Screen:
    return _lines(visit, "positions", "Strip", "held at the close of", "Nothing was held")


def fills(visit: Visit) -> Screen:
    return _lines(visit, "fills", "Fills", "filled on", "No order reached the market")


def _lines(visit: Visit, view: str, kind: str, verb: str, nothing: str) -> Screen:
    """A day's positions or fills, of one trade or of all."""
    run, name = visit.run, visit.text("trade")
    on = run.booked(visit.day())
    query = Query(first=on, last=on, trades=[name] if name else [])
    listed = run.page(view, query, visit.cursor, PAGE_ROWS)
    every = run.page(view, query, Cursor(), _LARGEST_STRIP)
    rows, linkers = records(every.table), ledger_links(visit, on)
    lead = f"{nothing} on {spoken(on)}."
    blocks: list[Block] = []
    if rows:
        lead = f"{len(rows):,} instrument{'s' * (len(rows) > 1)} {verb} {spoken(on)}."
        if every.next:
            lead = f"Over {lead}"
        elif view == "fills" and len(currencies := {row["currency"] for row in rows}) == 1:
            cost = math.fsum(row["cost"] for row in rows)
            paid = f"{Number(cost, money_places([cost]))} {currencies.pop()}"
            lead += f" Spreads and commission came to {paid}."
        if name and not every.next:
            blocks += _lots_by_strike(
                rows, "held" if view == "positions" else "bought or sold", linkers
            )
        hidden = (*_IN_THE_NAME, *_own_columns(visit))
        blocks += [table(view, "", listed.table, linkers, hidden), *visit.pager(listed)]
    if view == "fills" and run.page("crossings", query, Cursor(), 1).table.rows:
        span = {"from": on, "to": on, "trade": name}
        crossed = visit.link("Orders met by another trade's", "ledger", view="crossings", **span)
        blocks.append(links(crossed))
    page = screen_page(kind, name or spoken(on), run.name, lead, sections=[Section("", blocks)])
    return replace(_dated(visit, on, run.days, page), save=partial(save_view, run, view, query))


def _lots_by_strike(rows: list[Record], verb: str, linkers: dict[str, Linker]) -> list[Block]:
    by_series = defaultdict(list)
    for row in rows:
        if row["strike"] is not None:
            by_series[f"{row['root']} {row['expiry']}"].append(row)
    blocks: list[Block] = []
    for number, (series, options) in enumerate(by_series.items()):
        traces = [
            plots.bars(f"{kind.capitalize()}s", strikes, lots, colour)
            for kind, colour in (("put", plots.BLUE), ("call", plots.AMBER))
            if (strikes := [row["strike"] for row in options if row["kind"] == kind])
            and (lots := [row["quantity"] for row in options if row["kind"] == kind])
        ]
        x, y = plots.axis("Strike", tickformat=","), plots.axis("Lots", hoverformat=",.2f")
        plot = plots.plot(traces, x, y, height=260, showlegend=True, barmode="relative")
        if len({row["strike"] for row in options}) > 1:
            blocks.append(Chart(f"lots-{number}", f"Lots of {series} {verb}", "", plot))
        if address := linkers["instrument"](options[0]):
            blocks.append(links(Link(f"The smile of {series}", address)))
    return blocks


def upright(x: object) -> dict[str, Any]:
    """A dotted line across a chart."""
    line = {"color": plots.MUTED, "width": 1, "dash": "dot"}
    return {"type": "line", "x0": x, "x1": x, "yref": "paper", "y0": 0, "y1": 1, "line": line}


def _own_columns(visit: Visit) -> list[str]:
    return ["trade"] if visit.text("trade") and visit.page != "day" else []


def day_tabs(visit: Visit, on: date) -> list[Link]:
    name = visit.text("trade") if visit.page != "day" else None
    pages = {"trade": "The trade"} if name else {}
    pages |= {"strip": "Strip" if name else "Positions", "fills": "Fills"}
    pages |= {"smile": "Smile"} if name else {}
    own = (visit.link(text, page, date=on, trade=name) for page, text in pages.items())
    return [visit.link("The whole day", "day", date=on), *own]


def _dated(visit: Visit, on: date, days: list[date], page: Page) -> Screen:
    place = bisect_left(days, on)
    later = [each for each in days[place : place + 2] if each > on]
    steps = visit.steps(days[place - 1] if place else None, later[0] if later else None)
    return Screen(page, [Field("date", "Date", on)], tabs=day_tabs(visit, on), steps=steps)
