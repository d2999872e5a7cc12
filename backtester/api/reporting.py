"""Pages on a run or a simulation, and comparisons of runs."""

import re
from collections.abc import Sequence
from pathlib import Path

from backtester import progress
from backtester.api import Say
from backtester.api.opening import opened
from backtester.errors import StoreError, unknown
from backtester.reports.comparison import Comparison
from backtester.reports.page import write_page
from backtester.runs.caveats import caveats
from backtester.store.ledger.run_ledger import require_run, run_names


@progress.stage("Writing the report")
def report(
    db: str, name: str, out: Path | None, simulation: bool, frontier: bool, warn: Say
) -> Path:
    from backtester.reports.frontier_section import run_frontier
    from backtester.reports.run_page import run_page
    from backtester.reports.simulation_page import simulation_page
    from backtester.store.research.simulations import require_simulation, simulation_names

    stem = re.sub(r"[^\w-]+", "-", name).strip("-")[:60] or "report"
    with opened(db) as database:
        runs, simulations = run_names(database), simulation_names(database)
        if name in runs and not simulation:
            page = run_page(database, name, [run_frontier(database, name)] if frontier else [])
            for notice in caveats(database, require_run(database, name)):
                warn(str(notice))
            if name in simulations:
                warn("A simulation has that name too: add --simulation to report on it.")
        elif name in simulations or simulation:
            if frontier:
                raise StoreError("--frontier is for a run on stored data, not a simulation.")
            page = simulation_page(require_simulation(database, name))
            stem += "-simulation" if name in runs else ""
        else:
            raise StoreError(unknown("run or simulation", name, {*runs, *simulations}))
    path = out or Path(f"{stem}.html")
    write_page(page, path)
    return path


@progress.stage("Comparing")
def compare(db: str, runs: Sequence[str], out: Path | None) -> Comparison:
    with opened(db) as database:
        comparison = Comparison(database, runs)
        if out:
            write_page(comparison.page(), out)
    return comparison
