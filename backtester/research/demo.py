"""The demo: a simulated market with a crash, through the real ingest, store and engine."""

import json
from collections.abc import Iterable
from dataclasses import replace
from datetime import date
from itertools import count
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from backtester.errors import DataError, ProgrammeError
from backtester.ingest.load import ingest_paths
from backtester.market.calendar import Calendar
from backtester.market.underlyings import Underlying
from backtester.runs.backtest import Backtest, run_backtest
from backtester.simulation.basket import index_and_members
from backtester.simulation.files import write_market
from backtester.simulation.listing import Listing, weekly_expiries
from backtester.simulation.market import SimulatedMarket
from backtester.simulation.paths import Crash
from backtester.simulation.scenario import SimulatedWorld, StrikeGrid
from backtester.store.database import Database
from backtester.store.ledger.run_ledger import Discard, find_run, has_desk_records
from backtester.store.market.stored_market import StoredMarket
from backtester.strategies.programme import Programme
from backtester.strategies.programme_file import bound_programme, programme_keys, read_programme

PROGRAMME = Path(__file__).with_name("demo.toml")
CRASH = Crash(session=67, log_return=-0.10, variance=0.45**2)

SYMBOL = "SIMDEMO"
INDEX, STOCKS = "SIMINDEX", ("SIMA", "SIMB", "SIMC", "SIMD")
"""What some recipes need beside SIMDEMO: its path with longer expiries, and stocks."""

_FIRST_DAY, _LAST_DAY = date(2023, 1, 6), date(2023, 6, 23)
_FIRST_MONTHLY = date(2023, 1, 20)
_DAYS_LISTED = 42
_SEED = 1


def demo_market() -> SimulatedMarket:
    """Options price a higher volatility than the paths have, and a crash that is rare."""
    scenario = SimulatedWorld.of(
        "heston-jumps",
        {"v0": 0.0225, "theta": 0.03, "kappa": 6.0, "vol_of_vol": 0.5, "rho": -0.7},
        {"v0": 0.02, "theta": 0.02, "jump_rate": 0.0, "drift": 0.06},
    )
    scenario = replace(
        scenario,
        spot=4000.0,
        rate=0.03,
        dividend_yield=0.015,
        strikes=StrikeGrid(50, 130, 0.625),
        half_spread=0.2,
        tick=0.05,
        crash=CRASH,
    )
    calendar = Calendar.weekdays()
    expiries = weekly_expiries(calendar, _FIRST_DAY, _LAST_DAY, _DAYS_LISTED)
    listing = Listing(Underlying(SYMBOL), calendar, _FIRST_DAY, _LAST_DAY, expiries)
    return SimulatedMarket(scenario, listing, _SEED)


def run_demo(db: Database, market: SimulatedMarket) -> Backtest:
    """It adds a symbol and a run of its own, and replaces only an earlier demo's."""
    _load(db, [market], swaps=True)
    return run_backtest(db, _under_a_free_name(db), replacing=Discard.BOOKINGS)


def load_stocks(db: Database, market: SimulatedMarket) -> None:
    """With their index. They take as long as the demo itself, so they wait until they are asked
    for. SIMDEMO's own data is untouched, so no run on it sees a revision."""
    _load(db, index_and_members(market, INDEX, STOCKS, _FIRST_MONTHLY, _SEED), swaps=False)


def has_chains(db: Database, symbol: str) -> bool:
    try:
        return StoredMarket(db, symbol).chain_span() is not None
    except DataError:
        return False


def _load(db: Database, markets: Iterable[SimulatedMarket], swaps: bool) -> None:
    with TemporaryDirectory() as folder:
        files = [
            file
            for market in markets
            for file in write_market(market, Path(folder), market.underlying.symbol, swaps=swaps)
        ]
        for outcome in ingest_paths(db, files):
            if outcome.failed:
                raise DataError(f"The demo's market did not load: {outcome.error or outcome}")


def _under_a_free_name(db: Database) -> Programme:
    for number in count(1):
        programme = read_programme(PROGRAMME, None if number == 1 else f"demo-{number}")
        run = find_run(db, programme.name)
        if run is None:
            break
        if _is_same(json.loads(run.programme), programme) and not has_desk_records(db, run):
            break
    return programme


def _is_same(stored: dict[str, Any], programme: Programme) -> bool:
    """An earlier version stored fewer keys, so those added since take their defaults."""
    if stored.get("plugins"):
        return False
    try:
        return programme_keys(bound_programme(stored, [])) == programme_keys(programme)
    except ProgrammeError:  # such as one whose strategy was written in a notebook
        return False
