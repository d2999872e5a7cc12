"""Any view of the ledger, filtered, summed and paged."""

from functools import partial
from pathlib import Path

from werkzeug.exceptions import BadRequest

from backtester.api.browsing import CAUSES, VIEWS, BrowsedRun, Query, groupings, view_columns
from backtester.api.querying import read_ledger
from backtester.errors import BacktesterError
from backtester.reports.page import Section
from backtester.web.screen import PAGE_ROWS, Field, Link, Screen, Visit, screen_page
from backtester.web.tables import MONEY, heading, ledger_links, table

_VIEWS = [view for view in VIEWS if view != "runs"]
_IN_THE_INSTRUMENT = "kind", "root", "expiry", "strike"


def ledger(visit: Visit) -> Screen:
    run, view = visit.run, visit.choice("view", _VIEWS)
    columns = view_columns(visit.db, view)

    def given(*names: str) -> list[str]:
        return [value for name in names if (value := visit.text(name))]

    query = Query(
        first=visit.day("from"),
        last=visit.day("to"),
        trades=given("trade"),
        strategies=given("strategy"),
        causes=given("cause"),
        by=given("by", "then") if given("by") else [],
        points=bool(given("points")),
    )
    try:
        found = run.page(view, query, visit.cursor, PAGE_ROWS)
    except BacktesterError as error:
        raise BadRequest(str(error)) from None
    hidden = ["run"]
    if not query.by:
        hidden += _IN_THE_INSTRUMENT if "instrument" in columns else ()
        hidden += ["strategy"] if len(run.strategies) == 1 else []
    listed = table(
        "view", "", found.table, ledger_links(visit), hidden, () if query.points else MONEY
    )
    unit = "each row's currency" if "currency" in found.table.columns else run.currency
    page = screen_page(
        "Ledger",
        heading(view),
        f"{run.name} · money in {'volatility points' if query.points else unit}",
        "" if listed.rows else "No rows match.",
        sections=[Section("", [listed, *visit.pager(found)])] if listed.rows else [],
        cautions=run.lacks(view),
    )
    return Screen(
        page,
        _filters(visit, view, columns),
        tabs=[_tab(visit, each, view) for each in _VIEWS],
        save=partial(save_view, run, view, query),
    )


def save_view(run: BrowsedRun, view: str, query: Query, path: Path) -> None:
    """Every row, as `ledger --out` writes them."""
    read_ledger(run.db, view, run.name, None, path, lambda _: None, **vars(query))


def _tab(visit: Visit, view: str, current: str) -> Link:
    """It keeps the filters that the other view has too."""
    names = "from", "to", *{"trade", "strategy"}.intersection(view_columns(visit.db, view))
    kept = {name: visit.text(name) for name in sorted(names)}
    return Link(heading(view), visit.url("ledger", view=view, **kept), view == current)


def _filters(visit: Visit, view: str, columns: list[str]) -> list[Field]:
    def field(name: str, label: str, kind: str, *choices: str) -> Field:
        return Field(name, label, visit.text(name), kind, ["", *choices])

    fields = [field("from", "From", "date"), field("to", "To", "date")]
    if "trade" in columns:
        fields.append(field("trade", "Trade", "text"))
    if "strategy" in columns and len(visit.run.strategies) > 1:
        fields.append(field("strategy", "Strategy", "select", *visit.run.strategies))
    if "cause" in columns:
        fields.append(field("cause", "Cause", "select", *CAUSES))
    sums = groupings(view, columns)
    firsts = ["day"] if view == "positions" else sums  # holdings add up only within a day
    fields += [field("by", "Sum by", "select", *firsts), field("then", "and by", "select", *sums)]
    if "trade" in columns and {"amount", "total"}.intersection(columns):
        fields.append(field("points", "In points", "checkbox"))
    return fields
