"""What `serve` reads. Its database cannot be written to, and no plugin runs unless asked for."""

import json
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from datetime import date
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

from backtester.api.surface import Surface
from backtester.errors import BacktesterError, StoreError, unknown
from backtester.ledger.causes import CAUSES
from backtester.ledger.journal import money_places
from backtester.ledger.notices import Group, Notices, gravity
from backtester.live.run_markets import markets_of
from backtester.live.summary import summarise, with_risk
from backtester.market.market import inputs_of
from backtester.reports import result_sections
from backtester.reports.capital_section import capital_sections
from backtester.reports.day_story import DayStory, day_story
from backtester.reports.drivers_section import drivers_sections
from backtester.reports.export import export
from backtester.reports.hedge_section import hedge_sections
from backtester.reports.history import History
from backtester.reports.long_run_section import long_run_sections
from backtester.reports.model_risk_section import model_risk_sections
from backtester.reports.model_risk_table import COLUMNS as MODEL_COLUMNS
from backtester.reports.page import Page, Section, write_page
from backtester.reports.performance import performance
from backtester.reports.protection_section import protection_sections
from backtester.reports.provenance import provenance
from backtester.reports.record_sections import provenance as programme_section
from backtester.reports.result_sections import waterfall
from backtester.reports.run_page import DEMO_SYMBOL, run_heading, run_page
from backtester.reports.tracking_section import tracking_sections
from backtester.runs.caveats import caveats, is_reconstructed, lack_of_drivers, with_chains
from backtester.runs.revisions import changed_inputs
from backtester.store.database import Database
from backtester.store.ledger import batch_log
from backtester.store.ledger.booked_day import last_bookings
from backtester.store.ledger.ledger_pages import Cursor, ViewPage, page_of, view_page
from backtester.store.ledger.ledger_queries import Query, groupings, query_view, view_columns
from backtester.store.ledger.ledger_totals import (
    booked_days,
    require_booked,
    run_list,
)
from backtester.store.ledger.ledger_views import VIEWS, QueryResult, batch_view, run_notices
from backtester.store.ledger.run_ledger import booked_inputs, require_run, run_names
from backtester.store.market import coverage
from backtester.store.market.dispute_survey import EVER
from backtester.store.market.market_settings import data_revision, load_markets
from backtester.store.market.testimony import count_unexamined
from backtester.strategies.market_settings import MarketSettings
from backtester.strategies.plugins import PluginError, consent_withheld
from backtester.strategies.risk_limits import RiskLimits

__all__ = [
    "CAUSES",
    "DEMO_SYMBOL",
    "MODEL_COLUMNS",
    "VIEWS",
    "BrowsedRun",
    "Cursor",
    "Database",
    "Group",
    "Notices",
    "PluginError",
    "Query",
    "QueryResult",
    "ViewPage",
    "groupings",
    "money_places",
    "page_of",
    "view_columns",
    "waterfall",
]

Record = dict[str, Any]

_ASK_FOR_PLUGINS = (
    "This page replays the run, and `serve` runs no code unasked. Read the plugin, give your "
    "consent with `backtester trust`, and start `backtester serve` again with --plugins."
)
_MOST_CHAINS_EXAMINED = 300
_MOST_NOTICES_KEPT = 500
_notices_kept: dict[object, tuple[list[Group], Notices]] = {}


@contextmanager
def browsed(place: str, runs_plugins: bool = False) -> Iterator[Database]:
    with (
        Database.open(place, read_only=True) as db,
        consent_withheld(None if runs_plugins else _ASK_FOR_PLUGINS),
    ):
        yield db


def load_calendars(db: Database) -> None:
    """A calendar's first use takes a second, which no page should wait for."""
    markets = load_markets(db)
    for symbol in coverage.charted_symbols(db):
        with suppress(BacktesterError):
            markets.calendar(markets.underlying(symbol).calendar)


def records(table: QueryResult) -> list[Record]:
    return [dict(zip(table.columns, row, strict=True)) for row in table.rows]


def save_table(
    db: Database, table: QueryResult, contents: str, warnings: Sequence[str], path: Path
) -> None:
    export(table, path, provenance(db, contents, [], warnings))


class BrowsedRun:
    """A stored run, as it stood when this was made."""

    def __init__(self, db: Database, name: str) -> None:
        self.db, self.stored = db, require_run(db, name)
        self.name, self.currency = name, self.stored.currency
        self.strategies = self.stored.strategies
        self.is_reconstructed = is_reconstructed(self.stored)

    @cached_property
    def days(self) -> list[date]:
        return booked_days(self.db, self.stored)

    @cached_property
    def trades(self) -> set[str]:
        """Those that were made. A notice may name one that was not."""
        return {name for (name,) in self.view("trades", columns=["trade"]).rows}

    def booked(self, day: date | None) -> date:
        return require_booked(self.db, self.stored, day)

    @property
    def caveats(self) -> list[Group]:
        return self._said[0]

    @property
    def notices(self) -> Notices:
        """With the `caveats` first."""
        return self._said[1]

    @cached_property
    def _said(self) -> tuple[list[Group], Notices]:
        """Kept until the run or the data changes: after a long load, every day is tried again."""
        with self.db.reading() as connection:
            key = self.db.location, self.stored, data_revision(connection)
        if (said := _notices_kept.get(key)) is None:
            first = caveats(self.db, self.stored)
            material, informative = run_notices(self.db, self.name)
            rest = [group for group in material if all(group.code != c.code for c in first)]
            if len(_notices_kept) >= _MOST_NOTICES_KEPT:
                _notices_kept.clear()
            said = _notices_kept[key] = first, Notices([*first, *rest], informative)
        return said

    def view(self, view: str, **query: Any) -> QueryResult:
        return query_view(self.db, view, self.name, Query(**query))

    def page(self, view: str, query: Query, at: Cursor, size: int) -> ViewPage:
        return view_page(self.db, view, self.stored, query, at, size)

    def lacks(self, view: str) -> list[str]:
        """What the view leaves out."""
        lack = lack_of_drivers(self.db, self.stored) if view == "drivers" else None
        return [lack] if lack else []

    def story(self, day: date, trades: Sequence[str] = ()) -> DayStory:
        return day_story(self.db, self.name, day, trades)

    def trade(self, name: str) -> Record:
        return records(self.view("trades", trades=[name]))[0]

    @cached_property
    def history(self) -> History:
        history = History(self.db, self.name)
        history.notices = self.notices
        return history

    def overview(self) -> Page:
        """The report's heading, and those of its sections that replay nothing and are quick."""
        history, figures = self.history, performance(self.history)
        page = run_heading(history, figures)
        if history.trades.empty:
            return page
        sections = result_sections.result(history), result_sections.risk(history, figures)
        return replace(page, sections=sections)

    def sections(self, part: str) -> list[Section]:
        """Of the report: `trades`, `performance`, `hedge`, `models` or `programme`."""
        history = self.history
        if part == "programme":
            return [programme_section(history)]
        if history.trades.empty:
            return []
        if part == "trades":
            return [result_sections.trades(history), *tracking_sections(history)]
        if part == "hedge":
            return hedge_sections(history)
        if part == "models":
            return model_risk_sections(history)
        makers = protection_sections, drivers_sections, long_run_sections, capital_sections
        return [section for make in makers for section in make(history)]

    def save_report(self, path: Path) -> None:
        write_page(run_page(self.db, self.name), path)

    def save_table(
        self, table: QueryResult, contents: str, warnings: Sequence[str], path: Path
    ) -> None:
        if "chains" not in table.columns:
            table = with_chains(table, self.is_reconstructed)
        export(table, path, provenance(self.db, contents, [self.name], warnings))

    def alerts(self) -> list[tuple[str, str]]:
        """The evening summary's, for the last booked session, gravest first."""
        if not (last := last_bookings(self.db, self.stored, 1)):
            return []
        summary = summarise(self.db, markets_of(self.db, self.stored), self.stored, last[0])
        if limits := json.loads(self.stored.programme).get("limits"):
            summary = with_risk(summary, self.db, RiskLimits(**limits))
        return sorted(summary.alerts, key=lambda alert: gravity(alert[0]))

    def surface(self, day: date, strategy: str | None = None) -> Surface:
        """As that strategy sees it; by default, the first."""
        if strategy and strategy not in self.strategies:
            raise StoreError(unknown("strategy", strategy, self.strategies))
        keys = self.strategies[strategy or next(iter(self.strategies))]
        return Surface(self.db, keys["underlying"], day, MarketSettings(**keys.get("market", {})))

    def revisions(self, surface: Surface) -> list[str]:
        """How what has been read of the surface differs from what that day was booked on."""
        before = date.fromordinal(surface.day.toordinal() - 1)
        booked = booked_inputs(self.db, self.stored, before).get(surface.day, {})
        booked = inputs_of(booked, surface.symbol, self.stored.underlying)
        shared = booked.keys() & surface.inputs.keys()
        then, now = ({name: each[name] for name in shared} for each in (booked, surface.inputs))
        return list(changed_inputs(then, now))


class RunStatus(NamedTuple):
    """`totals` is the run's row of `ledger runs`. A batch may fail before there is a `run`."""

    name: str
    run: BrowsedRun | None
    totals: Record
    attempt: batch_log.Attempt | None


def listed_runs(db: Database) -> list[str]:
    """Those of the evening batch come first."""
    return list(dict.fromkeys([*batch_log.attempted_runs(db), *sorted(run_names(db))]))


def run_status(db: Database, name: str) -> RunStatus:
    totals, attempt = records(run_list(db, name)), batch_log.last_attempt(db, name)
    run = BrowsedRun(db, name) if totals or not attempt else None
    return RunStatus(name, run, totals[0] if totals else {}, attempt)


def batch_page(db: Database, view: str, name: str, at: Cursor, size: int) -> ViewPage:
    """Of `attempts`, `restatements` or `desk_fills`, latest first."""
    return page_of(batch_view(db, view, name, at.skip, size + 1), at, size)


class StoredData(NamedTuple):
    """Disputes were sought only between the `examined` dates, if there are any."""

    findings: QueryResult
    examined: tuple[date, date] | None
    unexamined_series: int


def stored_data(
    db: Database, symbol: str | None, first: date | None, last: date | None
) -> StoredData:
    """With no dates, a long history is examined only at its end."""
    if not (first or last) and len(days := coverage.chain_days(db)) > _MOST_CHAINS_EXAMINED:
        first = days[-_MOST_CHAINS_EXAMINED]
    examined = first or EVER[0], last or EVER[1]
    findings = coverage.coverage(db, symbol, examined)
    table = QueryResult([*coverage.Finding._fields], [*findings])
    return StoredData(table, examined if first or last else None, count_unexamined(db))


def charted_symbols(db: Database) -> list[str]:
    return coverage.charted_symbols(db)


def loaded_files(db: Database, at: Cursor, size: int) -> ViewPage:
    """Latest first."""
    loads = coverage.loaded_files(db, range(at.skip, at.skip + size + 1))
    return page_of(QueryResult([*coverage.Load._fields], [*loads]), at, size)
