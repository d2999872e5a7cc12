"""The demonstration: a simulated market, a backtest on it, and a programme to edit."""

import math
from pathlib import Path

from backtester.api import Say
from backtester.api.backtesting import BacktestSummary, summarise
from backtester.api.opening import opened
from backtester.research.demo import (
    CRASH,
    INDEX,
    PROGRAMME,
    STOCKS,
    SYMBOL,
    demo_market,
    has_chains,
    load_stocks,
    run_demo,
)
from backtester.saving import replacing
from backtester.store.location import Location

_ADDED = f"Loaded the simulated index {INDEX} and its stocks, {', '.join(STOCKS)}."


def demonstrate(db: str, say: Say, stocks: bool = False) -> tuple[BacktestSummary, Location]:
    with opened(db, create=True) as database:
        market = demo_market()
        say(
            "SIMULATED MARKET: none of these prices is real. It has stochastic volatility,\n"
            f"a skew, spreads and ticks, and falls {-math.expm1(CRASH.log_return):.1%} on "
            f"{market.days[CRASH.session]}.\n"
        )
        if stocks:
            load_stocks(database, market)
            say(f"{_ADDED}\n")
        return summarise(database, run_demo(database, market)), database.location


def prepare_for_recipe(db: str, needs_stocks: bool, say: Say) -> bool:
    """Whether the database now holds what the recipe trades. Only one with the demo is added to."""
    if (path := Location.parse(db).path) and not path.exists():
        return False
    with opened(db) as database:
        if not has_chains(database, SYMBOL):
            return False
        if needs_stocks and not all(has_chains(database, symbol) for symbol in (INDEX, *STOCKS)):
            load_stocks(database, demo_market())
            say(_ADDED)
    return True


def editable_programme(beside: Location) -> Path:
    """Earlier edits are kept. It has no name, so its runs take the file's and spare the demo's."""
    copy = (beside.path.parent if beside.path else Path.cwd()) / "demo-programme.toml"
    if not copy.exists():
        lines = PROGRAMME.read_text("utf-8").splitlines(keepends=True)
        with replacing(copy) as draft:
            draft.write_text("".join(x for x in lines if not x.startswith("name =")), "utf-8")
    return copy.relative_to(Path.cwd()) if copy.is_relative_to(Path.cwd()) else copy
