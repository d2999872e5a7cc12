"""Running a programme on simulated markets, or writing one such market to files."""

from collections.abc import Callable, Sequence
from dataclasses import asdict, replace
from pathlib import Path

from backtester.api.opening import Place, opened
from backtester.api.simulation_terms import SimulationTerms
from backtester.errors import ProgrammeError
from backtester.ledger.trade_results import PathResult
from backtester.research.hedge_errors import STATISTICS, Distribution, SampleStatistic, hedge_errors
from backtester.research.monte_carlo import for_simulation, listing_for, simulate
from backtester.research.path_totals import path_totals
from backtester.research.workers import open_workers
from backtester.runs.programme_loading import ProgrammeSource, load_programme
from backtester.simulation.market import SimulatedMarket
from backtester.simulation.scenario import MODELS, SimulatedWorld, StrikeGrid
from backtester.store.ledger.ledger_views import QueryResult
from backtester.store.market.market_settings import load_markets
from backtester.store.research.simulations import Simulation, save_simulation, simulation_names
from backtester.strategies.programme_file import programme_keys

# With what it takes to read a simulation's results.
__all__ = [
    "MODELS",
    "STATISTICS",
    "Distribution",
    "SampleStatistic",
    "Simulation",
    "SimulationJob",
    "error_table",
    "hedge_errors",
    "path_totals",
]

_MOST_YEARS = 50


class SimulationJob:
    def __init__(
        self, programme: ProgrammeSource, name: str | None, terms: SimulationTerms
    ) -> None:
        if not 0 <= terms.years <= _MOST_YEARS:
            raise ProgrammeError(f"--years must be a number, from 0 to {_MOST_YEARS}.")
        written = load_programme(programme, name)
        self._programme = for_simulation(written, terms.years)
        self.notes = []
        if written.capital and written.capital.invested_in:
            series = written.capital.invested_in
            self.notes.append(f"The simulated price stands in for {series}, with no dividends.")
        if written.currency:
            self.notes.append("No FX rate is simulated: money is in the underlying's currency.")
        self._programme.refuse_unusual()
        self._model, self._seed = terms.model, terms.seed
        own_rate = self._programme.strategies[0].market.rate or 0.0
        self.rate = own_rate if terms.rate is None else terms.rate
        self._scenario = replace(
            SimulatedWorld.of(terms.model, terms.pricing, terms.real_world),
            spot=terms.spot,
            rate=self.rate,
            dividend_yield=terms.dividend_yield,
            strikes=StrikeGrid(*terms.strikes),
            half_spread=terms.half_spread,
            tick=terms.tick,
        )

    def write_market(self, db: str, folder: Path) -> list[Path]:
        from backtester.simulation.files import write_market

        with opened(db, create=True) as database:
            listing = listing_for([self._programme], load_markets(database))
            spans = [
                (t.observation_start or t.start, t.expiry) for t in self._programme.dated_trades
            ]
            market = SimulatedMarket(self._scenario, listing, self._seed)
            return list(write_market(market, folder, seasoned=spans))

    def run(
        self,
        db: Place,
        paths: int,
        workers: int | None,
        scheduler: str | None,
        progress: Callable[[object], None] | None = None,
    ) -> tuple[Simulation, bool]:
        """Stores the results, and says whether they replaced others of that name."""
        terms, scenario, seed = self._programme, self._scenario, self._seed
        with opened(db, create=True) as database:
            listing = listing_for([terms], load_markets(database))
            with open_workers(workers, scheduler) as pool:
                [results] = simulate([terms], scenario, paths, seed, listing, pool, progress)
            _require_trades(results)
            symbol, currency = listing.underlying.symbol, listing.underlying.currency
            keys, described = programme_keys(terms), {"model": self._model} | asdict(scenario)
            simulation = Simulation(terms.name, symbol, currency, keys, described, seed, results)
            replaces = terms.name in simulation_names(database)
            save_simulation(database, simulation)
        return simulation, replaces


def error_table(simulation: Simulation) -> QueryResult:
    """A row for each measure and unit, with each statistic and its standard error."""
    totals = path_totals(simulation.paths, simulation.programme)
    errors = hedge_errors(simulation.paths)
    errors |= {(name, "money_a_path"): each for name, each in totals.items()}
    columns = [column for name in STATISTICS for column in (name, f"{name}_se")]
    rows = [
        (*key, trades, *(number for estimate in statistics.values() for number in estimate))
        for key, (trades, statistics) in errors.items()
    ]
    return QueryResult(["measure", "unit", "trades", *columns], rows)


def _require_trades(results: Sequence[PathResult]) -> None:
    if any(result.trades for result in results):
        return
    first = results[0]
    if first.error:
        raise ProgrammeError(f"No path could be run. {first.error}")
    said = " ".join(notice.message for notice in first.notices.values())
    raise ProgrammeError(f"No trade was made on any path. {said}")
