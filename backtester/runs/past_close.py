"""A stored run as it stood at one of its closes, rebuilt without writing anything."""

from datetime import date
from typing import NamedTuple

from backtester.engine.clock import market_on
from backtester.engine.state import State
from backtester.market.market import Market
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
    state, is_revised = state_of(db, run, day), False
    booked = booked_inputs(db, run, state.day or date.min)
    for state, records in replay_run(db, sources, run, programme, state, day):  # noqa: B007, B020
        is_revised |= bool(changed_inputs(booked.get(records.day, {}), records.inputs))
    return PastClose(state, marked_market(state, day, sources, programme), programme, is_revised)


def marked_market(state: State, day: date, sources: RunSources, programme: Programme) -> Market:
    """Each underlying at the close of its last marks, with the FX rates of the `day`."""
    market, closes = market_on(day, sources, programme), {}
    for each in programme.strategies:
        marked = state.of(each.key).last_fixed or day
        closes[each.underlying] = market[each.underlying].earlier(marked)
    return Market(closes, market.fx_rates)
