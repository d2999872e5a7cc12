"""Backtesting every combination of some settings, and ranking them."""

from collections.abc import Callable, Mapping, Sequence
from datetime import date
from pathlib import Path

from backtester.api.opening import Place, opened
from backtester.reports.sweep_tables import ranking_table as ranking_table
from backtester.reports.sweep_tables import walk_forward_table as walk_forward_table
from backtester.research.grid import Grid, parse_grid, variants_of
from backtester.research.grid import written as written
from backtester.research.ranking import Ranking, WalkForward, check_measure
from backtester.research.sweep import Sweep, run_sweep
from backtester.research.workers import open_workers
from backtester.runs.programme_loading import ProgrammeSource, load_keys


class SweepJob:
    """Making one refuses whatever can be found wrong before the long wait."""

    def __init__(
        self,
        programme: ProgrammeSource,
        name: str | None,
        settings: Sequence[str] | Grid,
        rank: str,
        heat_map: Path | None,
    ) -> None:
        check_measure(rank)
        if heat_map:
            from backtester.reports.page import check_name

            check_name(heat_map)
        self._rank = rank
        self._grid = settings if isinstance(settings, Mapping) else parse_grid(settings)
        keys, origin, folder = load_keys(programme, name or None)
        self.variants = variants_of(keys, self._grid, origin, folder)
        for variant in self.variants:
            if variant.programme:
                variant.programme.refuse_unusual()

    def run(
        self,
        db: Place,
        first: date | None,
        last: date | None,
        workers: int | None,
        scheduler: str | None,
        progress: Callable[[object], None] | None = None,
    ) -> tuple[Sweep, Ranking]:
        with opened(db) as database, open_workers(workers, scheduler) as pool:
            sweep = run_sweep(database, self.variants, first, last, pool, progress)
        return sweep, Ranking(sweep, self._rank)

    def write_heat_map(
        self, out: Path, sweep: Sweep, ranking: Ranking, walk: WalkForward | None
    ) -> None:
        from backtester.reports.page import write_page
        from backtester.reports.sweep_page import sweep_page

        write_page(sweep_page(sweep, self._grid, ranking, walk), out)
