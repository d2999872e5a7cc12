"""Programmes run through the engine on many simulated paths."""

import math
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from datetime import date, timedelta
from functools import partial
from typing import Any

from backtester.engine.state import State
from backtester.errors import ProgrammeError
from backtester.ledger.trade_results import PathResult, Tally
from backtester.market.markets import Markets
from backtester.progress import reached, stage
from backtester.quant.kernels import compiled
from backtester.research.batch_replay import VariantReplay, replay_together
from backtester.research.serialise import SerialisedProgramme
from backtester.research.task_reports import report
from backtester.research.workers import Workers
from backtester.simulation.listing import Listing, weekly_expiries
from backtester.simulation.market import SimulatedMarket
from backtester.simulation.scenario import SimulatedWorld
from backtester.strategies.defaults import OPEN_ENDED
from backtester.strategies.programme import Programme, StrategyConfig
from backtester.turns import take_turns

_USUAL_START = date(2023, 1, 6)  # a Friday, so that a roll's first trade is like its others
_WEEK = timedelta(days=7)
_PYTHON_TENOR_DAYS = 91  # nothing says which expiries a Python strategy will ask for
_MOST_PATHS_A_TASK = 12
_FEWEST_STEPS_TO_COMPILE = 5_000  # a step is one programme's day on one path
_COMPILING = "starting (the first long simulation compiles for half a minute)"


def for_simulation(programme: Programme, years: float = 1.0) -> Programme:
    """Stored data bounds a roll, but a simulation needs its `start` and `end`. It has no other
    series, so totals are in the underlying's currency, and an investment is in the underlying."""
    dated = [_with_dates(each, programme, years) for each in programme.strategies]
    own = {key: getattr(dated[0], key) for key in OPEN_ENDED}
    changes: dict[str, Any] = {"strategy": dated} if programme.strategy else own
    if (capital := programme.capital) and capital.invested_in:
        changes["capital"] = capital.model_copy(update={"invested_in": programme.underlying})
    return programme.model_copy(update=changes | {"currency": None})


def _with_dates(strategy: StrategyConfig, programme: Programme, years: float) -> StrategyConfig:
    span = timedelta(days=round(365 * years))
    starts = [
        terms.start
        for each in programme.strategies
        for terms in (*each.trades, *each.open_ended)
        if terms.start
    ]
    dated = {}
    for key in OPEN_ENDED:
        if table := getattr(strategy, key):
            usual = table.end - span if table.end else _USUAL_START
            start = table.start or min(starts, default=usual)
            dated[key] = table.model_copy(update={"start": start, "end": table.end or start + span})
    return strategy.model_copy(update=dated)


def listing_for(programmes: Sequence[Programme], markets: Markets | None = None) -> Listing:
    """The underlying's own calendar and terms, with options to each date that a trade needs, and
    weekly ones for a roll. The programmes must share an underlying.
    """
    markets = markets or Markets()
    strategies = [each for whole in programmes for each in for_simulation(whole).strategies]
    underlying, *others = {markets.underlying(each.underlying) for each in strategies}
    if others:
        symbols = " and ".join(sorted(each.symbol for each in (underlying, *others)))
        raise ProgrammeError(f"What is simulated together must share an underlying, not {symbols}.")
    calendar = markets.calendar(underlying.calendar)
    listed: list[tuple[date, date]] = []
    for strategy in strategies:
        for trade in strategy.trades:
            days = filter(None, (trade.observation_start, trade.expiry))
            listed += [(day, trade.start) for day in days if day > trade.start]
        if roll := strategy.roll:
            assert roll.start and roll.end
            if roll.end < roll.start:
                raise ProgrammeError(f"The roll ends on {roll.end}, before it starts.")
            ahead = roll.tenor_days + _WEEK.days
            listed += weekly_expiries(calendar, roll.start, roll.end, ahead).items()
        if (python := strategy.python) and python.start and python.end:
            ahead = _PYTHON_TENOR_DAYS + _WEEK.days
            listed += weekly_expiries(calendar, python.start, python.end, ahead).items()
    first_day, last_day = min(start for _, start in listed), max(expiry for expiry, _ in listed)
    # The engine reads the carry from a second expiry, so there is always a later one.
    listed.append((calendar.next_session(last_day + _WEEK), first_day))
    roots = {
        underlying.current_root((p.root or underlying.default_root).upper()) for p in strategies
    }
    expiries = dict(sorted(listed, reverse=True))
    last_day = calendar.session_on_or_after(last_day)
    return Listing(underlying, calendar, first_day, last_day, expiries, tuple(sorted(roots)))


@stage("Simulating")
def simulate(
    programmes: Sequence[Programme],
    scenario: SimulatedWorld,
    paths: int,
    seed: int = 0,
    listing: Listing | None = None,
    workers: Workers | None = None,
    progress: Callable[[float], None] | None = None,
) -> list[list[PathResult]]:
    """For each programme, its result on each path. All see the same paths, and share the fits.

    By default the work is done in this process. `progress` hears how many paths are done,
    with those under way counted by their share.
    """
    workers, listing = workers or Workers(), listing or listing_for(programmes)
    serialised = [SerialisedProgramme.of(for_simulation(programme)) for programme in programmes]
    rounds = math.ceil(paths / (workers.count * _MOST_PATHS_A_TASK))
    size = math.ceil(paths / (workers.count * rounds))
    sessions = len(listing.calendar.sessions(listing.first_day, listing.last_day))
    is_long = paths * sessions * len(programmes) >= _FEWEST_STEPS_TO_COMPILE
    tasks = [
        (serialised, scenario, listing, seed, range(first, min(first + size, paths)), is_long)
        for first in range(0, paths, size)
    ]
    by_path: list[list[PathResult]] = []

    def show(done: float) -> None:
        place = f"{done:.1f} of {paths} paths"
        reached(_COMPILING if is_long and not done else place, done / paths)
        if progress:
            progress(done)

    show(0)
    for results in workers.map(_run_paths, tasks, lambda done: show(min(done * size, paths))):
        by_path += results
        show(len(by_path))
    return [list(results) for results in zip(*by_path, strict=True)]


def _run_paths(
    serialised: Sequence[SerialisedProgramme],
    scenario: SimulatedWorld,
    listing: Listing,
    seed: int,
    paths: range,
    is_long: bool,
) -> list[list[PathResult]]:
    programmes = [programme.restore() for programme in serialised]
    shares, by_path = dict.fromkeys(paths, 0.0), {}

    def progress(path: int, share: float) -> None:
        shares[path] = share
        report(sum(shares.values()) / len(paths))

    def run(path: int) -> None:
        tallies = [Tally() for _ in programmes]
        replays = [
            VariantReplay(programme, State(listing.first_day), tally.add, is_brief=True)
            for programme, tally in zip(programmes, tallies, strict=True)
        ]
        market = SimulatedMarket(scenario, listing, seed, path)
        replay_together(market, replays, listing.last_day, partial(progress, path))
        by_path[path] = [_result(path, *pair) for pair in zip(replays, tallies, strict=True)]

    # A user's code may keep notes of its own, and expect to see one path's days in order.
    is_in_order = any(each.plugins or _has_python(each) for each in programmes)

    with compiled() if is_long else nullcontext():
        if is_in_order:
            for path in paths:
                run(path)
        else:
            take_turns([partial(run, path) for path in paths])
    return [by_path[path] for path in paths]


def _has_python(programme: Programme) -> bool:
    return any(each.python for each in programme.strategies)


def _result(path: int, replay: VariantReplay, tally: Tally) -> PathResult:
    error = replay.error
    if not error and (left := [p.trade for p in replay.state.positions if p.is_open]):
        error = f"Trade {left[0]!r} was still open when the path ended, on {replay.state.day}."
    return PathResult(path, () if error else tuple(tally.results()), tally.notices, error)
