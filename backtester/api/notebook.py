"""The Python API: what the commands do, with DataFrames for tables."""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import pandas as pd

from backtester.api import DEFAULT_DATABASE, QUERY_SECONDS
from backtester.api.backtesting import backtest
from backtester.api.deleting import delete
from backtester.api.notebook_run import Run as Run
from backtester.api.notebook_run import check_frame, risk_frame
from backtester.api.python_values import BacktesterWarning as BacktesterWarning
from backtester.api.python_values import (
    Day,
    numbers_of,
    optional_day,
    records_frame,
    require_count,
    required_day,
    warn,
)
from backtester.api.simulation_terms import PATHS, USUAL, SimulationTerms
from backtester.api.surface import Surface
from backtester.errors import (
    DataError,
    ProgrammeError,
    require_era,
    unknown,
    within_range,
)
from backtester.ingest.load import ingest_paths, ingest_table
from backtester.ingest.revisions import disputes_after
from backtester.ledger.trade_results import failure_caution
from backtester.pricing import stored
from backtester.reports.comparison import Comparison
from backtester.reports.history import frame
from backtester.reports.page import check_name, write_page
from backtester.reports.table_values import with_dates
from backtester.research.grid import checked_grid
from backtester.runs.caveats import runs_with_chains
from backtester.runs.programme_loading import ProgrammeSource, load_programme
from backtester.store import database, read_only
from backtester.store.ledger.ledger_totals import run_list
from backtester.store.ledger.ledger_views import QueryResult
from backtester.store.ledger.run_ledger import require_run
from backtester.store.market.dispute_survey import Survey, warnings_of
from backtester.store.market.market_settings import load_markets
from backtester.store.market.rulings import rule
from backtester.strategies.market_settings import MarketSettings

if TYPE_CHECKING:
    pass

_CHAINS = "listed", "reconstructed"
_OUTCOME = (
    "file",
    "status",
    "layout",
    "symbols",
    "first",
    "last",
    "rows_kept",
    "set_aside",
    "notes",
)


def open_database(path_or_url: str | Path | None = None) -> "Database":
    """Open a database, making it if need be. The default is the commands' default."""
    place = path_or_url or os.environ.get("BACKTESTER_DB") or DEFAULT_DATABASE
    return Database(database.Database.open(place))


class Database:
    """Market data and runs. Get one from `open_database`; `db[name]` is a stored `Run`."""

    def __init__(self, store: database.Database) -> None:
        self._store = store

    def ingest(
        self,
        source: str | Path | Iterable[str | Path] | pd.DataFrame,
        *,
        symbol: str | None = None,
        date: Day | None = None,
        layout: str | Path | None = None,
        replace: bool = False,
    ) -> pd.DataFrame:
        """Load files, folders or a DataFrame, and give a row for each.

        A refused file raises, but only once the others have been loaded.
        """
        store, day = self._store, require_era(optional_day(date), "date")
        if isinstance(source, pd.DataFrame):
            outcomes = [ingest_table(store, source, symbol, day, layout, replace=replace)]
        else:
            outcomes = ingest_paths(store, source, symbol, day, layout, replace=replace)
        warn(f"{s} {d} is quarantined: {why}" for o in outcomes for s, d, why in o.quarantined)
        warn(f"{o.file}: {fault}" for o in outcomes for fault in o.faults)
        warn(warnings_of(disputes_after(store, outcomes)))
        if errors := [outcome.error for outcome in outcomes if outcome.error]:
            raise DataError("\n".join(errors))
        rows = [tuple(getattr(outcome, name) for name in _OUTCOME) for outcome in outcomes]
        return frame(QueryResult(list(_OUTCOME), rows))

    def disputes(self, symbol: str) -> pd.DataFrame:
        """A row for each value of a symbol or currency that its witnesses object to."""
        found = Survey(self._store).of(load_markets(self._store).symbol(symbol))
        rows = [(d.day, d.subject.value, d.effect.value, d.file, d.evidence) for d in found]
        return frame(QueryResult(["date", "subject", "effect", "file", "evidence"], rows))

    def confirm(self, symbol: str, date: Day, *, last: Day | None = None) -> None:
        """Vouch for the disputed values of a day, or of the days up to `last`."""
        rule(self._store, "confirmed", symbol, required_day(date), optional_day(last))

    def discard(
        self, symbol: str, date: Day, *, last: Day | None = None, chain: bool = False
    ) -> None:
        """Withdraw the disputed values of a day, or of the days up to `last`; or their `chain`."""
        rule(self._store, "discarded", symbol, required_day(date), optional_day(last), chain)

    def run(
        self,
        programme: ProgrammeSource,
        *,
        name: str | None = None,
        first: Day | None = None,
        last: Day | None = None,
        replace: bool = False,
        discard_desk_records: bool = False,
    ) -> "Run":
        """Backtest a TOML file, or a dict of the same keys. The same programme again resumes."""
        terms = load_programme(programme, name)
        done = backtest(
            self._store,
            terms,
            optional_day(first),
            optional_day(last),
            replace,
            discard_desk_records,
        )
        matters = done.booked.awaited, done.revision, *done.not_run, done.cut_short
        warn(str(matter) for matter in matters if matter)
        return self[terms.name]

    def delete(self, run: "str | Run", *, discard_desk_records: bool = False) -> None:
        """Delete a run. One with fills, tickets or restatements needs `discard_desk_records`."""
        delete(self._store, run if isinstance(run, str) else run.name, discard_desk_records)

    def runs(self) -> pd.DataFrame:
        """A row for each stored run."""
        return frame(runs_with_chains(self._store, run_list(self._store)))

    def __getitem__(self, name: str) -> "Run":
        return Run(self._store, require_run(self._store, name).name)

    def sql(
        self,
        query: str,
        *,
        max_rows: int | None = 5_000_000,
        timeout: float | None = QUERY_SECONDS,
        parse_dates: bool = True,
    ) -> pd.DataFrame:
        """One query that only reads. Without `parse_dates`, values come as the database gives them.

        It fails on passing `max_rows`, or on working for `timeout` seconds without giving a row.
        """
        columns, rows = read_only.query(self._store, query, max_rows, timeout)
        if parse_dates:
            return frame(QueryResult(columns, with_dates(columns, rows)))
        return pd.DataFrame(list(rows), columns=columns)

    def check(self, *runs: "str | Run") -> pd.DataFrame:
        """Audit these runs, or all: a row for each check. One that fails also raises a warning."""
        return check_frame(self._store, _run_names(runs))

    def risk(
        self,
        *runs: "str | Run",
        date: Day | None = None,
        by: str = "strategy",
        currency: str | None = None,
        var: bool = False,
        confidence: float | None = None,
        history: int | None = None,
    ) -> pd.DataFrame:
        """`Run.risk` of several runs together, by default in the first one's currency."""
        names = _run_names(runs)
        return risk_frame(self._store, names, date, by, currency, var, confidence, history)

    def sweep(
        self,
        programme: ProgrammeSource,
        settings: Mapping[str, Iterable[Any]],
        *,
        rank: str = "sharpe_ratio",
        walk_forward: int | None = None,
        name: str | None = None,
        first: Day | None = None,
        last: Day | None = None,
        workers: int | None = None,
        scheduler: str | None = None,
        out: str | Path | None = None,
    ) -> pd.DataFrame:
        """Backtest every combination of `settings`, and give the ranking; or with `walk_forward`
        periods, the result out of sample. The same sweep again resumes. `out` is a page to write.
        """
        from backtester.api.sweeping import SweepJob, ranking_table, walk_forward_table

        if walk_forward is not None:
            require_count("walk_forward", walk_forward)
        page, days = Path(out) if out else None, (optional_day(first), optional_day(last))
        job = SweepJob(programme, name, checked_grid(settings), rank, page)
        sweep, ranking = job.run(self._store, *days, *_pool(workers, scheduler), lambda *_: None)
        walk = ranking.walk_forward(walk_forward) if walk_forward else None
        warn(sweep.notices.material)
        warn(f"Failed, {each.variant}: {each.error}" for each in sweep.results if each.error)
        if page:
            job.write_heat_map(page, sweep, ranking, walk)
        return frame(walk_forward_table(walk, rank) if walk else ranking_table(sweep, ranking))

    def simulate(
        self,
        programme: ProgrammeSource,
        *,
        model: str = USUAL.model,
        paths: int = PATHS,
        seed: int = USUAL.seed,
        pricing: Mapping[str, float] | None = None,
        real_world: Mapping[str, float] | None = None,
        strikes: tuple[float, float, float] = USUAL.strikes,
        half_spread: float = USUAL.half_spread,
        tick: float = USUAL.tick,
        spot: float = USUAL.spot,
        rate: float | None = None,
        dividend_yield: float = USUAL.dividend_yield,
        years: float = USUAL.years,
        name: str | None = None,
        workers: int | None = None,
        scheduler: str | None = None,
        out: str | Path | None = None,
    ) -> pd.DataFrame:
        """Run a programme on simulated markets, and give the distribution of its hedge error.

        Each trade's result is stored, in the view `simulated_trades`. `out` is a page to write.
        """
        from backtester.api.simulating import SimulationJob, error_table
        from backtester.reports.simulation_page import simulation_page

        require_count("paths", paths)
        require_count("seed", seed, least=0)
        if out:
            check_name(Path(out))
        if len(grid := numbers_of(strikes)) != 3:
            raise ProgrammeError("`strikes` is the lowest, the highest and the step, in per cent.")
        terms = SimulationTerms(
            model=model,
            seed=seed,
            pricing=pricing or {},
            real_world=real_world or {},
            strikes=(grid[0], grid[1], grid[2]),
            half_spread=half_spread,
            tick=tick,
            spot=spot,
            rate=rate,
            dividend_yield=dividend_yield,
            years=years,
        )
        job = SimulationJob(programme, name, terms)
        simulation, _ = job.run(self._store, paths, *_pool(workers, scheduler), lambda *_: None)
        caution = failure_caution(simulation.paths)
        warn([*job.notes, *filter(None, [caution]), *simulation.notices.material])
        if out:
            write_page(simulation_page(simulation), Path(out))
        return frame(error_table(simulation))

    def compare(self, *runs: "str | Run", out: str | Path | None = None) -> pd.DataFrame:
        """Each run's figures, a row each. With `out`, also write them as an HTML page."""
        comparison = Comparison(self._store, _run_names(runs))
        warn(
            [
                *(said for name in comparison.names for said in self[name]._caveats()),
                *comparison.cautions,
            ]
        )
        if out:
            write_page(comparison.page(), Path(out))
        return frame(comparison.table).set_index("run")

    def price(
        self,
        contract: str,
        symbol: str,
        expiry: Day,
        *,
        date: Day | None = None,
        start: Day | None = None,
        method: str | None = None,
        **terms: Any,
    ) -> pd.DataFrame:
        """A row for each method. `terms` are the command's: `strike`, `cap`, `root` and so on."""
        known = stored.Choices.__annotations__
        if strangers := [key for key in terms if key not in known]:
            raise ProgrammeError(unknown("term", strangers[0], known))
        terms["start"] = require_era(optional_day(start), "start")
        arguments = self._store, contract, symbol, optional_day(date), required_day(expiry), method
        with within_range():
            return records_frame(stored.price(*arguments, **terms))

    def index(
        self,
        symbol: str,
        *,
        tenor_days: int = 30,
        first: Day | None = None,
        last: Day | None = None,
        root: str | None = None,
    ) -> pd.DataFrame:
        """Daily implied volatility indices, and the volatility that was then realised."""
        rows = stored.index(
            self._store, symbol, tenor_days, optional_day(first), optional_day(last), root
        )
        return records_frame(rows)

    def term_structure(
        self,
        symbol: str,
        date: Day | None = None,
        *,
        root: str | None = None,
        chains: str = "listed",
    ) -> pd.DataFrame:
        """A row for each expiry: its forward, volatilities and skew. By default, the latest."""
        return frame(self._surface(symbol, date, chains).term_structure(root))

    def smile(
        self,
        symbol: str,
        expiry: Day,
        *,
        date: Day | None = None,
        root: str | None = None,
        chains: str = "listed",
    ) -> pd.DataFrame:
        """A row for each strike: its quotes, their implied volatilities, and the fitted one."""
        surface = self._surface(symbol, date, chains)
        series = surface.series(required_day(expiry), root)
        smile = surface.smile(series)
        warn(filter(None, [surface.term(series).warning]))
        return frame(smile)

    def _surface(self, symbol: str, day: Day | None, chains: str) -> Surface:
        if chains not in _CHAINS:
            raise ProgrammeError(unknown("chains", chains, _CHAINS))
        market = MarketSettings.model_validate({"chains": chains})
        surface = Surface(self._store, symbol, optional_day(day), market)
        warn(filter(None, [surface.reconstruction_notice]))
        return surface

    def close(self) -> None:
        self._store.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"<backtester.Database {self._store.location}>"


def _run_names(runs: Iterable[str | Run]) -> list[str]:
    return [run if isinstance(run, str) else run.name for run in runs]


def _pool(workers: int | None, scheduler: str | None) -> tuple[int | None, str | None]:
    """One process by default, since more would import the user's script again."""
    if workers is not None:
        require_count("workers", workers)
    return workers or (None if scheduler else 1), scheduler
