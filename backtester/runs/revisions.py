"""Whether the data behind a run's booked days has changed since they were booked."""

from dataclasses import replace
from datetime import date, timedelta
from typing import NamedTuple

from backtester import progress
from backtester.engine.execution.issued import ORDERS_INPUT
from backtester.errors import DataError, ProgrammeError
from backtester.market.day import is_same_input
from backtester.market.market import input_name
from backtester.runs.booking import replay_run, state_of
from backtester.runs.disputed_history import booked_dispute
from backtester.runs.sources import RunSources
from backtester.runs.stored_programme import programme_of
from backtester.store.database import Database
from backtester.store.ledger.restating import corrected_rate_days
from backtester.store.ledger.run_ledger import StoredRun, booked_inputs
from backtester.store.ledger.unexamined_runs import note_examined
from backtester.store.market.stored_market import OLDEST_USABLE_CURVE


class Revision(NamedTuple):
    """The first booked day that would now be booked from other data, and what differs."""

    day: date
    changes: tuple[str, ...]

    def __str__(self) -> str:
        return (
            f"The data for {self.day} has changed since it was booked: {'; '.join(self.changes)}."
        )


@progress.stage("Replaying the booked days, for revised data")
def first_revision(db: Database, sources: RunSources, run: StoredRun) -> Revision | None:
    """Replays from the first day that a load has touched, so data never read does not count.

    Nor does a yield that was merely published late: the day was rightly booked on an older one.
    """
    touched = sources.days_changed_since(run.data_revision)
    if run.last_day is None or not touched or touched[0] > run.last_day:
        return None
    programme = programme_of(run)
    state = state_of(db, run, touched[0] - timedelta(days=1))
    booked = booked_inputs(db, run, state.day or date.min)
    corrected_rates = {
        input_name("rates", market.symbol, run.underlying): corrected_rate_days(
            db, market.currency, run.data_revision
        )
        for market in (source.underlying for source in sources.each)
    }
    try:
        for _, records in replay_run(db, sources, run, programme, state, run.last_day):
            first = min(booked, default=date.max)
            if first != records.day:
                return Revision(min(first, records.day), ("the calendar is different",))
            # Whether the orders issued are still the backtest's is no matter of data.
            before, after = (x | {ORDERS_INPUT: ""} for x in (booked.pop(first), records.inputs))
            for rates, days in corrected_rates.items():
                had_rates = "missing" not in (i.get(rates, "missing") for i in (before, after))
                if had_rates and not any(first - OLDEST_USABLE_CURVE <= d <= first for d in days):
                    after = after | {rates: before[rates]}
            if changes := changed_inputs(before, after):
                return Revision(first, changes)
    except (DataError, ProgrammeError) as error:
        return Revision(min(booked, default=run.last_day), (str(error).rstrip("."),))
    return Revision(min(booked), ("the calendar is different",)) if booked else None


def changed_inputs(before: dict[str, str], after: dict[str, str]) -> tuple[str, ...]:
    changes = ["the desk's fills arrived"] if "desk fills" in after.keys() - before.keys() else []
    for name in sorted(before.keys() & after.keys()):
        old, new = before[name], after[name]
        if name == ORDERS_INPUT or is_same_input(old, new):
            continue
        if name == "desk fills":
            changes.append("the desk's fills were amended")
        elif "missing" in (old, new):
            changes.append(f"{name} {'arrived late' if old == 'missing' else 'went missing'}")
        elif name.startswith(("quotes", "rates", "listed", "last")):
            changes.append(f"{name} were revised")
        else:
            changes.append(f"{name} was {old} and is now {new}")
    if not changes and before.get(ORDERS_INPUT) != after.get(ORDERS_INPUT):
        return ("the orders issued differ from those that were booked",)
    return tuple(changes) or (() if before.keys() == after.keys() else ("other data is read",))


def rechecked(
    db: Database, sources: RunSources, run: StoredRun
) -> tuple[StoredRun, Revision | None]:
    """With no revision, the run notes that it agrees with the data as it now stands.

    A run cannot go on from days that rest on a disputed value.
    """
    latest = sources.revision()
    if dispute := booked_dispute(db, sources, run):
        raise dispute
    note_examined(db, run.id)
    revision = first_revision(db, sources, run)
    return run if revision else replace(run, data_revision=latest), revision
