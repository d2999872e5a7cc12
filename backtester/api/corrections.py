"""Mending a run's booked days, and holding them against the desk's own records."""

import os
from collections.abc import Sequence
from datetime import date
from pathlib import Path
from typing import TYPE_CHECKING

from backtester.api import Say
from backtester.api.opening import opened
from backtester.store.database import Database
from backtester.store.ledger.batch_log import batch_lock
from backtester.store.ledger.ledger_views import QueryResult
from backtester.store.ledger.run_ledger import StoredRun, find_run, require_run

if TYPE_CHECKING:
    from backtester.live.fills import Imported
    from backtester.runs.restatement import Restatement


def restate(
    db: str, target: str, since: date | None, dry_run: bool, say: Say, may_drop_orders: bool = False
) -> "Restatement":
    """`target` is a run's name, or the file of its programme as amended."""
    from backtester.live.issuing import keep_to_tickets
    from backtester.runs import restatement
    from backtester.runs.programme_loading import load_programme

    with opened(db) as database, batch_lock(database, say):
        programme = load_programme(target) if _is_file(database, target) else None
        run = require_run(database, programme.name if programme else target)
        if programme:
            programme.refuse_unusual(run.programme)
        untold = keep_to_tickets(database, run, dry_run)
        return restatement.restate(
            database, run, programme, since, (), dry_run, untold, may_drop_orders
        )


def take_fills(
    db: str,
    run: str,
    files: list[Path],
    day: date | None,
    complete: bool,
    dry_run: bool,
    say: Say,
    next_day: bool = False,
    may_drop_orders: bool = False,
) -> "Imported":
    from backtester.live.fills import import_fills

    with opened(db) as database, batch_lock(database, say):
        stored = _named(database, run)
        return import_fills(
            database, stored, files, day, complete, dry_run, next_day, may_drop_orders
        )


def reconcile(
    db: str, runs: Sequence[str], file: Path, day: date | None
) -> tuple[date, int, QueryResult]:
    """The close that was compared, how many positions agree, and those that differ."""
    from backtester.live import reconciling

    with opened(db) as database:
        account = list({run.id: run for run in (_named(database, name) for name in runs)}.values())
        day, agreed, breaks = reconciling.reconcile(database, account, file, day)
    return day, agreed, QueryResult(list(reconciling.Break._fields), list(breaks))


def _is_file(db: Database, target: str) -> bool:
    return os.path.isfile(target) and not find_run(db, target)  # noqa: PTH113


def _named(db: Database, target: str) -> StoredRun:
    """By its name, or by its programme's file, of which only the name is read."""
    from backtester.live.evening import run_name

    is_programme = target.lower().endswith(".toml") and _is_file(db, target)
    return require_run(db, run_name(Path(target)) if is_programme else target)
