"""Where an exported table came from, since a file outlives the command that made it."""

from collections.abc import Iterable, Sequence
from datetime import UTC, datetime
from typing import Any

from backtester import __version__
from backtester.runs.caveats import caveats
from backtester.store.database import Database
from backtester.store.ledger.run_ledger import require_run

Provenance = Sequence[tuple[str, Any]]
"""Labelled facts, in the order in which they are read."""


def provenance(
    db: Database, contents: str, runs: Iterable[str], warnings: Iterable[str] = ()
) -> Provenance:
    """`contents` says what was asked for. Each run brings its own caveats."""
    facts: list[tuple[str, Any]] = [
        ("Contents", contents),
        ("Database", str(db.location.path.resolve() if db.location.path else db.location)),
        ("Exported (UTC)", datetime.now(UTC).replace(tzinfo=None, microsecond=0)),
        ("Exported by", f"backtester {__version__}"),
    ]
    said = list(warnings)
    for run in (require_run(db, name) for name in runs):
        facts += [
            ("Run", run.name),
            ("Currency of its totals", run.currency),
            ("Booked from", run.first_day),
            ("Booked to", run.last_day),
            ("Fingerprint of its data", run.fingerprint),
        ]
        said += [f"{run.name}: {c.message}" for c in caveats(db, run) if c.message not in said]
    return [*facts, *(("Warning", warning) for warning in said)]
