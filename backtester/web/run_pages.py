"""The list of runs, and the pages on a whole run."""

import re
from dataclasses import replace
from typing import Any

from markupsafe import Markup

from backtester.api import browsing
from backtester.api.browsing import BrowsedRun, QueryResult, RunStatus, money_places
from backtester.errors import BacktesterError
from backtester.reports import plots
from backtester.reports.page import Block, Chart, Number, Section, Table, Text, spoken
from backtester.web.screen import PAGE_ROWS, Field, Link, Screen, Visit, screen_page, url
from backtester.web.tables import table

_RUNS_A_PAGE = 20
_EXTREME_DAYS = 5
_MOST_CODES = 3
_NOTHING = {
    "trades": "No trade was made.",
    "performance": "The overview has all of this run's figures.",
    "models": "No trade's mark rests on a model that has a range.",
    "hedge": "Nothing here is hedged with options, so there is no replication to judge.",
}
_BATCH_VIEWS = {
    "attempts": "Attempts",
    "restatements": "Restatements",
    "desk_fills": "The desk's fills",
}
_OUTCOMES = {"unfinished": "running, or killed"}


def runs(visit: Visit) -> Screen:
    names, at = browsing.listed_runs(visit.db), visit.cursor
    rest = QueryResult(["run"], [(name,) for name in names[at.skip :]])
    page = browsing.page_of(rest, at, _RUNS_A_PAGE)
    statuses = [browsing.run_status(visit.db, name) for (name,) in page.table.rows]
    blocks: list[Block] = []
    if live := [_batch_row(status) for status in statuses if status.attempt]:
        columns = "Run", "Last attempt (UTC)", "Outcome", "Message and alerts"
        blocks.append(Table("batch", "The evening batch", columns, live, prose=columns[-1:]))
    if booked := [_run_row(status.run, status.totals) for status in statuses if status.run]:
        headings = "Run", "Net P&L", "", "From", "To", "Trades", "Open", "Could change the result"
        blocks.append(Table("runs", "Results after costs", headings, booked, prose=headings[-1:]))
    lead = "" if names else "There are no runs yet. Make one with `backtester run`."
    sections = [Section("", [*blocks, *visit.pager(page)])]
    return Screen(screen_page("Ledger", "Runs", str(visit.db.location), lead, sections=sections))


def _run_row(run: BrowsedRun, totals: dict[str, Any]) -> list[Any]:
    codes = [group.code for group in run.notices.material]
    notices = url("ledger", run=run.name, view="notices")
    said: list[Link | str] = [code.replace("_", " ") for code in codes[:_MOST_CODES]]
    if more := len(codes[_MOST_CODES:]):
        said.append(Link(f"and {more} more", notices))
    if run.stored.underlying == browsing.DEMO_SYMBOL:
        said.insert(0, "simulated market")
    return [
        Link(run.name, url("run", run=run.name)),
        Number(totals["total"], money_places([totals["total"]])),
        run.currency,
        totals["first_day"],
        totals["last_day"],
        Number(totals["trades"]),
        Number(totals["open_trades"]),
        Markup(", ").join(said),
    ]


def _batch_row(status: RunStatus) -> list[Any]:
    assert status.attempt
    attempt, alerts = status.attempt, _alerts(status.run)
    said = [attempt.message, *(Markup("<b>{}</b> {}").format(*alert) for alert in alerts)]
    outcome = _OUTCOMES.get(attempt.outcome, attempt.outcome)
    return [
        Link(status.name, url("batch", run=status.name)),
        f"{attempt.started_at:%Y-%m-%d %H:%M}",
        Markup('<span class="outcome {}">{}</span>').format(attempt.outcome, outcome),
        Markup("<br>").join(filter(None, said)),
    ]


def _alerts(run: BrowsedRun | None) -> list[tuple[str, str]]:
    try:
        return run.alerts() if run else []
    except BacktesterError as error:  # one run's trouble must not hide the others
        return [("alerts_unknown", str(error))]


def overview(visit: Visit) -> Screen:
    run = visit.run
    page = run.overview()
    if page.sections:
        result, *rest = page.sections
        page = replace(page, sections=[result, _days(visit), *rest])
    return Screen(
        replace(page, kind="Run"),
        [Field("date", "Explain a day", run.stored.last_day)] if run.days else [],
        form_page="day",
        save=run.save_report,
        file_types=["html"],
    )


def _days(visit: Visit) -> Section:
    net, currency = visit.run.history.daily["total"], visit.run.currency
    bars = plots.bars("Net P&L", net.index, net, plots.INK)
    bars["marker"]["color"] = [plots.LOSS if amount < 0 else plots.GAIN for amount in net]
    if len(net) > 500:  # bars would be thinner than a pixel
        bars = plots.line("Net P&L", net.index, net, plots.BLUE, width=1)
    plot = plots.plot([bars], plots.date_axis(), plots.money_axis(currency), height=280)
    caption = "Click a day, here or on any chart over time, to see what happened."
    places = money_places(net)

    def extremes(name: str, title: str, days: Any) -> Table:
        rows = [
            (visit.link(spoken(day), "day", date=day.date()), Number(amount, places))
            for day, amount in days.items()
        ]
        return Table(name, title, ("Day", currency), rows)

    tables = (
        extremes("worst-days", "Worst days", net[net < 0].nsmallest(_EXTREME_DAYS)),
        extremes("best-days", "Best days", net[net > 0].nlargest(_EXTREME_DAYS)),
    )
    chart = Chart("daily", "Net P&L by day", caption, plot)
    return Section("Day by day", [chart, *(each for each in tables if each.rows)])


def report_part(part: str, visit: Visit) -> Screen:
    """Some of the report's sections, which would slow the overview."""
    sections = [
        replace(section, blocks=[_with_trade_links(visit, block) for block in section.blocks])
        for section in visit.run.sections(part)
    ]
    lead = "" if sections else _NOTHING[part]
    return Screen(screen_page(part.capitalize(), visit.run.name, "", lead, sections=sections))


def _with_trade_links(visit: Visit, block: Block) -> Block:
    """A book's thousands of trades are left to the ledger, which pages them."""
    if not isinstance(block, Table):
        return block
    if not re.fullmatch(r"trades(-\d+)?", block.name):
        return replace(block, is_folded=False) if block.name == "programme" else block
    if len(block.rows) > 3 * PAGE_ROWS:
        link = visit.link("see the ledger", "ledger", view="trades")
        return Text(Markup("{}: {}.").format(block.title, link))
    rows = [(visit.link(name, "trade", trade=name), *rest) for name, *rest in block.rows]
    return replace(block, rows=rows, is_folded=False)


def batch(visit: Visit) -> Screen:
    status = browsing.run_status(visit.db, visit.required("run"))
    view = visit.choice("view", [*_BATCH_VIEWS])
    page = browsing.batch_page(visit.db, view, status.name, visit.cursor, PAGE_ROWS)
    sections = []
    lead = "The evening batch has never worked on this run."
    if attempt := status.attempt:
        outcome = _OUTCOMES.get(attempt.outcome, attempt.outcome)
        lead = f"The last attempt began at {attempt.started_at} UTC: {outcome}. {attempt.message}"
        if status.run and status.run.stored.last_day and (alerts := _alerts(status.run)):
            title = f"At the close of {spoken(status.run.stored.last_day)}"
            found = table("alerts", title, QueryResult(["code", "message"], [*alerts]))
            sections.append(Section("Alerts", [found]))
    listed = table("records", "", page.table, hidden=["run"])
    blocks: list[Block] = [listed if listed.rows else Text("There are none."), *visit.pager(page)]
    sections.append(Section(_BATCH_VIEWS[view], blocks))
    tabs = [Link(text, visit.url("batch", view=v), v == view) for v, text in _BATCH_VIEWS.items()]
    return Screen(screen_page("Batch", status.name, "", lead, sections=sections), tabs=tabs)
