"""Backtesting a programme, and what is shown of the result."""

import json
from datetime import date
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from backtester import progress
from backtester.api.opening import opened
from backtester.errors import ProgrammeError, within_range
from backtester.ledger.capital_figures import CapitalFigures, capital_figures
from backtester.ledger.journal import UNITS_PER_CURRENCY
from backtester.ledger.notices import Notices
from backtester.runs.backtest import Backtest, run_backtest
from backtester.runs.booking import Booked
from backtester.runs.caveats import is_reconstructed, with_chains
from backtester.runs.programme_loading import load_programme
from backtester.store.database import Database
from backtester.store.ledger.ledger_totals import is_plain
from backtester.store.ledger.ledger_views import (
    QueryResult,
    cause_units,
    read_view,
    run_notices,
    trade_summary,
    with_jump_and_sampling,
)
from backtester.store.ledger.run_ledger import Discard, find_run, require_run
from backtester.strategies.programme import Programme

if TYPE_CHECKING:
    from backtester.reports.summary import BookSummary


class BacktestSummary(NamedTuple):
    """A plain programme has `causes`, and any other has them among the tables of its `book`."""

    backtest: Backtest
    notices: Notices
    trades: QueryResult
    causes: dict[str, float]
    capital: CapitalFigures | None
    book: "BookSummary | None" = None

    @property
    def is_invested(self) -> bool:
        keys = json.loads(self.backtest.booked.run.programme)
        return bool(keys.get("capital", {}).get("invested_in"))


def backtest(
    db: Database,
    programme: Programme,
    first: date | None,
    last: date | None,
    replace: bool,
    discard_desk_records: bool = False,
) -> Backtest:
    if discard_desk_records and not replace:
        raise ProgrammeError("The desk's records go only with their run: add --replace.")
    discard = Discard.DESK_RECORDS if discard_desk_records else Discard.BOOKINGS
    replacing = discard if replace else Discard.NOTHING
    run = None if replace else find_run(db, programme.name)
    programme.refuse_unusual(run.programme if run else None)
    with within_range(), progress.stage("Checking the programme and its data"):
        return run_backtest(db, programme, first, last, replacing)


def run_file(
    db: str,
    path: Path,
    name: str | None,
    first: date | None,
    last: date | None,
    replace: bool,
    discard_desk_records: bool = False,
) -> BacktestSummary:
    with progress.stage("Reading the programme"):
        programme = load_programme(path, name)
    with opened(db) as database:
        done = backtest(database, programme, first, last, replace, discard_desk_records)
        with progress.stage("Adding up the results"):
            return summarise(database, done)


def _cause_totals(db: Database, booked: Booked) -> dict[str, float]:
    earlier = cause_units(db, booked.run, before=min(booked.days, default=date.max))
    return {
        cause: (earlier.get(cause, 0) + booked.cause_units.get(cause, 0)) / UNITS_PER_CURRENCY
        for cause in sorted({*earlier, *booked.cause_units})
    }


def summarise(db: Database, done: Backtest) -> BacktestSummary:
    run = done.booked.run.name
    capital = read_view(db, "capital", run)
    figures = capital_figures(*capital) if capital.rows else None
    notices, trades = run_notices(db, run), trade_summary(db, run)
    if not trades.rows or is_plain(db, require_run(db, run)):
        book, causes = None, _cause_totals(db, done.booked)
    else:
        from backtester.reports.summary import book_summary  # a plain run needs none of it

        (book, trades), causes = book_summary(db, run, trades), {}
    if is_reconstructed(done.booked.run):
        trades = with_chains(with_jump_and_sampling(db, run, trades), True)
    return BacktestSummary(done, notices, trades, causes, figures, book)
