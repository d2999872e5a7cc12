"""A stored run as it stood at one of its closes, rebuilt without writing anything."""

from collections.abc import Sequence
from datetime import date, timedelta
from typing import NamedTuple

from backtester.engine.clock import market_on
from backtester.engine.execution.issued import ORDERS_INPUT
from backtester.engine.state import State
from backtester.market.day import is_same_input
from backtester.market.market import Market, inputs_of
from backtester.runs.booking import replay_run, state_of
from backtester.runs.revisions import changed_inputs
from backtester.runs.sources import RunSources
from backtester.runs.stored_programme import programme_of
from backtester.store.database import Database
from backtester.store.ledger.run_ledger import StoredRun, booked_inputs
from backtester.strategies.programme import Programme


class PastClose(NamedTuple):
    """`is_revised` means that the days replayed to reach it read other data than was booked."""

    state: State
    market: Market
    programme: Programme
    is_revised: bool


def past_close(db: Database, run: StoredRun, day: date) -> PastClose:
    """`day` must be booked. A market that was shut or disrupted is as at its last marks."""
    programme, sources = programme_of(run), RunSources.of_run(db, run)
    changed = sources.days_changed_since(run.data_revision)
    state, is_revised = state_to_revalue(db, run, sources, programme, day, changed), False
    booked = booked_inputs(db, run, state.day or date.min, day)
    for state, records in replay_run(db, sources, run, programme, state, day):  # noqa: B007, B020
        is_revised |= bool(changed_inputs(booked.get(records.day, {}), records.inputs))
    return PastClose(state, marked_market(state, day, sources, programme), programme, is_revised)


def state_to_revalue(
    db: Database,
    run: StoredRun,
    sources: RunSources,
    programme: Programme,
    day: date,
    changed: Sequence[date],
) -> State:
    """The stored state from which to replay to `day`. `changed` are the days with newer data.

    Old marks beside revised data would show the revision as theta, or as the cost of a shock. So
    if the data of the day's own marks has changed, this is a state from before they were made.
    """
    state = state_of(db, run, day)
    if state.day != day or not state.positions:
        return state
    parts = [state.of(each.key) for each in programme.strategies]
    marked = min(part.last_fixed or day for part in parts if part.positions)
    booked = booked_inputs(db, run, eve := marked - timedelta(days=1), day)
    is_touched = any(marked <= d <= day for d in changed)
    # A yield that was published late is no revision of the run, so `is_touched` can miss it.
    for symbol, close in marked_market(state, day, sources, programme).closes.items():
        then = inputs_of(booked.get(close.day, {}), symbol, run.underlying)
        if "rates" in then:
            close.read_levels_again(["rates"])
            is_touched |= _differ(then, close.inputs)
    if not is_touched:
        return state
    earlier = state_of(db, run, eve)
    steps = replay_run(db, sources, run, programme, earlier, day)
    is_revised = any(_differ(booked.get(each.day, {}), each.inputs) for _, each in steps)
    return earlier if is_revised else state


def _differ(booked: dict[str, str], read: dict[str, str]) -> bool:
    names = (booked.keys() & read.keys()) - {ORDERS_INPUT}
    return not all(is_same_input(booked[name], read[name]) for name in names)


def marked_market(state: State, day: date, sources: RunSources, programme: Programme) -> Market:
    """Each underlying at the close of its last marks, with the FX rates of the `day`."""
    market, closes = market_on(day, sources, programme), {}
    for each in programme.strategies:
        marked = state.of(each.key).last_fixed or day
        closes[each.underlying] = market[each.underlying].earlier(marked)
    return Market(closes, market.fx_rates)
