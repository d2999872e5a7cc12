"""The stored data: its coverage and disputes, and the surface and a smile on any day."""

from collections.abc import Callable
from datetime import date
from functools import partial
from pathlib import Path
from typing import Any

from markupsafe import Markup

from backtester.api import browsing
from backtester.api.browsing import QueryResult, Record, page_of, records
from backtester.api.surface import Surface
from backtester.errors import DataError
from backtester.reports import plots
from backtester.reports.page import Block, Chart, Figure, Number, Section, Text, spoken
from backtester.web.day_pages import day_tabs, upright
from backtester.web.screen import PAGE_ROWS, Field, Link, Screen, Visit, screen_page, url
from backtester.web.tables import Linker, picked, table

_TERMS = {
    "variance_swap": ("Variance swap", plots.AMBER),
    "atm": ("At the money", plots.BLUE),
}
_TIME = (
    "Volatilities are in points, on a year of 365 days. The fair strike is the variance swap's, "
    "annualised by sessions as a contract is."
)
_STRIKE_MARKS = (
    ("positions", "Strikes held", plots.GAIN, 0.02),
    ("fills", "Strikes dealt", plots.LOSS, 0.06),
)
_DISPUTES = "disputed", "set aside ", "doubtful"


def surface(visit: Visit) -> Screen:
    found, fields = _surface(visit, visit.text("strategy"))
    terms = found.term_structure()
    rows = [row for row in records(terms) if row["forward"]]

    def chart(name: str, title: str, lines: dict[str, tuple[str, str]]) -> Chart:
        days = [row["days"] for row in rows]
        traces = [
            plots.line(label, days, (row[column] for row in rows), colour)
            | {"mode": "lines+markers", "marker": {"size": 5}}
            for column, (label, colour) in lines.items()
        ]
        axes = plots.axis("Days to expiry"), plots.axis("Points", hoverformat=".2f")
        return Chart(name, title, "", plots.plot(traces, *axes, showlegend=True), is_half=True)

    def smile_url(row: Record) -> str | None:
        series = {"expiry": row["expiry"], "root": row["root"], "date": found.day}
        return url("smile", **visit.kept() | series) if row["forward"] else None

    charts = (
        chart("terms", "Volatility by expiry", _TERMS),
        chart("skews", "Skew by expiry", {"skew_25": ("25-delta put less call", plots.INK)}),
    )
    in_order = picked(records(terms), "expiry", *(c for c in terms.columns if c != "expiry"))
    hidden = "date", "chains", "wing_share"
    listed = table(
        "terms", "Each expiry leads to its smile", in_order, {"expiry": smile_url}, hidden
    )
    blocks = [*(charts if len(rows) > 1 else ()), listed, Text(_TIME)]
    title = f"{found.symbol} on {spoken(found.day)}"
    subtitle = f"Chains run from {found.span[0]} to {found.span[1]}"
    return Screen(
        screen_page("Surface", title, subtitle, sections=[Section("", blocks)]),
        fields,
        steps=visit.steps(*found.neighbours()),
        save=_saver(visit, terms, f"The term structure of {title}"),
    )


def _surface(visit: Visit, strategy: str | None) -> tuple[Surface, list[Field]]:
    """As a run's strategy sees it, or else from a symbol's listed chains."""
    if visit.text("run"):
        run = visit.run
        try:
            found = run.surface(visit.day() or run.booked(None), strategy)
        except DataError:  # on its last day, all that was listed may have expired
            if visit.day() or len(run.days) < 2:
                raise
            found = run.surface(run.days[-2], strategy)
        whose = Field("strategy", "Strategy", strategy, "select", [*run.strategies])
    else:
        if not (symbols := browsing.charted_symbols(visit.db)):
            raise DataError("No option chains are stored. Load some with `backtester ingest`.")
        found = Surface(visit.db, visit.text("symbol") or symbols[0], visit.day())
        visit.query["symbol"] = found.symbol
        whose = Field("symbol", "Underlying", found.symbol, "select", symbols)
    return found, [Field("date", "Date", found.day), *([whose] if len(whose.choices) > 1 else [])]


def smile(visit: Visit) -> Screen:
    """With a trade, it shows the strikes that it held and dealt in."""
    name = visit.text("trade")
    terms = visit.run.trade(name) if name else {}
    found, (date_field, *_) = _surface(visit, terms.get("strategy") or visit.text("strategy"))
    own = {
        view: records(visit.run.view(view, first=found.day, last=found.day, trades=[name]))
        for view in (("positions", "fills") if name else ())
    }
    expiry, root = visit.day("expiry"), visit.text("root")
    if expiry is None:
        dealt = [row for rows in own.values() for row in rows if row["root"]] or [terms]
        if not terms:
            raise DataError("Choose an expiry from the surface.")
        expiry, root = dealt[0]["expiry"], dealt[0]["root"]
    series = found.series(expiry, root)
    quotes, term = found.smile(series), found.term(series)
    lots = {view: _lots(rows, series.root, series.expiry) for view, rows in own.items()}
    cautions = [f"{term.warning[:1].upper()}{term.warning[1:]}."] if term.warning else []
    if visit.text("run") and (changes := visit.run.revisions(found)):
        cautions.append(
            f"Since this day was booked, {'; '.join(changes)}. This smile uses the new data, and "
            "the ledger the old until `backtester restate`."
        )
    chart = _smile_chart(records(quotes), term.forward, lots, partial(found.fitted_vols, series))
    hidden = "date", "root", "expiry", "chains"
    listed = table("quotes", "The out-of-the-money quotes", _with_lots(quotes, lots), None, hidden)
    figures = (
        ("forward", "Forward", term.forward, f"{term.days} days to expiry"),
        ("atm", "At the money", term.atm, "implied volatility"),
        ("fair_strike", "Fair variance strike", term.fair_strike, "annualised by sessions"),
        ("skew", "Skew", term.skew_25, "25-delta put less call"),
    )
    page = screen_page(
        "Smile",
        str(series),
        " · ".join(
            filter(None, [f"At the close of {spoken(found.day)}", name and f"trade {name}"])
        ),
        figures=[Figure(key, label, Number(x, 2), remark) for key, label, x, remark in figures],
        sections=[Section("", [chart, listed])],
        cautions=cautions,
    )
    whole = Link(
        "All expiries", url("surface", **visit.kept("expiry", "root", "trade") | _of(terms))
    )
    return Screen(
        page,
        [date_field],
        tabs=[*day_tabs(visit, found.day), whole] if name else [whole],
        steps=visit.steps(*found.neighbours()),
        save=_saver(visit, quotes, f"The smile of {series} on {found.day}", cautions),
    )


def _of(terms: Record) -> Record:
    return {"strategy": terms["strategy"]} if terms else {}


def _lots(rows: list[Record], root: str, expiry: date) -> dict[float, float]:
    """Puts and calls of one strike are the same position in volatility."""
    lots: dict[float, float] = {}
    for row in rows:
        if (row["root"], row["expiry"]) == (root, expiry):
            lots[row["strike"]] = lots.get(row["strike"], 0.0) + row["quantity"]
    return lots


def _with_lots(quotes: QueryResult, lots: dict[str, dict[float, float]]) -> QueryResult:
    strike, names = (
        quotes.columns.index("strike"),
        {"positions": "lots_held", "fills": "lots_bought"},
    )
    rows = [(*row, *(each.get(row[strike]) for each in lots.values())) for row in quotes.rows]
    return QueryResult([*quotes.columns, *(names[view] for view in lots)], rows)


def _smile_chart(
    quotes: list[Record],
    forward: float | None,
    lots: dict[str, dict[float, float]],
    fitted_vols: Callable[[list[float]], list[float | None]],
) -> Chart:
    """It spans the strikes with a bid and those held: the far asks would dwarf the rest."""
    shown = [row for row in quotes if row["bid_vol"]] or quotes
    strikes = [row["strike"] for row in shown]
    span = [*strikes, *(strike for each in lots.values() for strike in each)]
    grid = [min(span) + (max(span) - min(span)) * step / 160 for step in range(161)]
    traces = [
        plots.dots("Bid", strikes, (row["bid_vol"] for row in shown), plots.BLUE, size=4),
        plots.dots("Ask", strikes, (row["ask_vol"] for row in shown), plots.AMBER, size=4),
        plots.line("Fitted smile", grid, fitted_vols(grid), plots.INK, width=1.3),
    ]
    for view, label, colour, height in _STRIKE_MARKS:
        if own := lots.get(view):
            ticks = plots.dots(label, own, [height] * len(own), colour, symbol="line-ns-open")
            hover = {"text": [*own.values()], "hovertemplate": "%{x}: %{text:,.2f} lots"}
            traces.append(ticks | hover | {"yaxis": "y2"})
    strip = {"overlaying": "y", "range": [0, 1], "visible": False, "fixedrange": True}
    x = plots.axis("Strike", tickformat=",")
    y = plots.axis(
        "Implied volatility", hoverformat=".2f", rangemode="tozero" if lots else "normal"
    )
    plot = plots.plot(traces, x, y, shapes=[upright(forward)], height=400, yaxis2=strip)
    caption = "The dotted line is the forward. Volatilities are in points, on a year of 365 days."
    return Chart("smile", "The smile against the quotes that have a bid", caption, plot)


def _saver(
    visit: Visit, rows: QueryResult, contents: str, warnings: list[str] | None = None
) -> Callable[[Path], None]:
    if visit.text("run"):
        return partial(visit.run.save_table, rows, contents, warnings or [])
    return partial(browsing.save_table, visit.db, rows, contents, warnings or [])


def data(visit: Visit) -> Screen:
    symbol, first, last = visit.text("symbol"), visit.day("from"), visit.day("to")
    stored = browsing.stored_data(visit.db, symbol, first, last)
    columns = stored.findings.columns
    groups: dict[str, list[tuple[Any, ...]]] = {"disputes": [], "stored": [], "faults": []}
    for row, found in zip(stored.findings.rows, records(stored.findings), strict=True):
        is_stored = found["symbol"] and found["rows"] is not None
        kind = "stored" if is_stored else "faults"
        groups["disputes" if found["kind"].startswith(_DISPUTES) else kind].append(row)
    groups["disputes"].sort(key=lambda row: not row[1].startswith(_DISPUTES[0]))
    linkers: dict[str, Linker] = {
        "symbol": lambda row: visit.varied(symbol=row["symbol"]),
        "kind": lambda row: url("surface", symbol=row["symbol"]) if row["kind"] == "chains" else "",
    }

    def listed(name: str, nothing: str) -> list[Block]:
        at = visit.cursor if visit.text("list") == name else browsing.Cursor()
        page = page_of(QueryResult(columns, groups[name][at.skip :]), at, PAGE_ROWS)
        if not page.table.rows:
            return [Text(nothing)]
        return [table(name, "", page.table, linkers), *visit.pager(page, list=name)]

    sections = [
        Section("Disputes", [*_scope(visit, stored), *listed("disputes", "None was found.")]),
        Section("What is stored", listed("stored", "Nothing is stored yet.")),
        Section("Gaps and other faults", listed("faults", "There are none.")),
    ]
    unexamined = (
        f"The quotes of {stored.unexamined_series:,} series have not been examined yet, so their "
        "disputes are missing here. `backtester data` examines them."
    )
    cautions = [unexamined] if stored.unexamined_series else []
    page = screen_page(
        "Data", symbol or "Coverage and disputes", sections=sections, cautions=cautions
    )
    since = stored.examined[0] if stored.examined and not last else first
    fields = [Field("from", "Disputes from", since), Field("to", "To", last)]
    notes = [*cautions, *([_sought(stored.examined)] if stored.examined else [])]
    save = partial(browsing.save_table, visit.db, stored.findings, "The stored data", notes)
    return Screen(page, fields, tabs=_data_tabs(visit), save=save)


def _scope(visit: Visit, stored: browsing.StoredData) -> list[Text]:
    meaning = "A disputed value stops a run, one set aside is not used, and a doubtful one is used."
    if not stored.examined:
        return [Text(meaning)]
    everything = Link("Examine all of it", visit.varied(**{"from": "1801-01-01", "to": None}))
    is_all = stored.examined[0].year == 1801 and stored.examined[1].year >= 2200
    sought = Markup("<b>{}</b> {}, which takes longer. ").format(
        _sought(stored.examined), everything
    )
    return [Text(meaning if is_all else sought + meaning)]


def _sought(examined: tuple[date, date]) -> str:
    first, last = examined
    span = [f"from {first}"] * (first.year > 1800) + [f"to {last}"] * (last.year < 2200)
    return f"Disputes were sought only {' '.join(span)}."


def files(visit: Visit) -> Screen:
    page = browsing.loaded_files(visit.db, visit.cursor, PAGE_ROWS)
    blocks: list[Block] = [table("files", "", page.table), *visit.pager(page)]
    lead = "" if page.table.rows else "No file has been loaded."
    shown = screen_page("Data", "Files loaded", "", lead, sections=[Section("", blocks)])
    return Screen(shown, tabs=_data_tabs(visit))


def _data_tabs(visit: Visit) -> list[Link]:
    pages = {"data": "Coverage and disputes", "files": "Files loaded"}
    return [Link(text, url(page), page == visit.page) for page, text in pages.items()]
