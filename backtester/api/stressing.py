"""Revaluing a run's book under shocks."""

from collections.abc import Sequence
from datetime import date
from pathlib import Path

from backtester.api.opening import Place, opened
from backtester.reports.export import check_name, export
from backtester.reports.provenance import provenance
from backtester.reports.stress_table import StressTable, stress_run
from backtester.risk.stress import shocks_asked
from backtester.runs.caveats import labelled


def stress(
    db: Place,
    run: str,
    day: date | None,
    gaps: list[float],
    vols: list[float],
    skews: list[float],
    past_days: Sequence[str] = (),
    out: Path | None = None,
) -> StressTable:
    """With `out`, the table is also saved."""
    shocks = shocks_asked(gaps, vols, skews, past_days)
    if out:
        check_name(out)
    with opened(db) as database:
        stressed = stress_run(database, run, day, shocks)
        if out:
            contents = f"The stress of the book at the close of {stressed.day}"
            facts = provenance(database, contents, [run], stressed.warnings)
            export(labelled(database, stressed.run, stressed.table), out, facts)
    return stressed
