"""Carrying a stored run forward. The backtest and the evening batch both come through here."""

import time
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date

from backtester import progress
from backtester.engine.clock import replay
from backtester.engine.execution.desk_fills import DeskFill
from backtester.engine.execution.issued import Issued
from backtester.engine.state import State
from backtester.engine.state_codec import decode_state
from backtester.errors import AwaitedDataError, DataError, ProgrammeError
from backtester.instruments.instrument import parse_instrument
from backtester.ledger.records import DayRecords
from backtester.register import in_scope
from backtester.runs.pending_days import PendingDays
from backtester.runs.read_ahead import ReadAhead
from backtester.runs.sources import RunSources
from backtester.runs.stored_programme import programme_text, stored_plugins
from backtester.store.database import Database
from backtester.store.ledger.batch_tables import TicketKind
from backtester.store.ledger.batch_tickets import StoredTicket, last_ordered, stored_tickets
from backtester.store.ledger.booked_day import Booking, booked_rows
from backtester.store.ledger.ledger_tables import states
from backtester.store.ledger.restating import FillLine, standing_fills
from backtester.store.ledger.run_ledger import Discard, StoredRun, book_days, stored_state
from backtester.store.market.fitted_smiles import FittedSmiles
from backtester.store.market.testimony import complete_testimony
from backtester.strategies.programme import Programme
from backtester.strategies.programme_file import plugins_of

Untold = Mapping[date, Issued | None]
"""In place of those days' stored tickets. None leaves a day free to order what it wants."""

# A transaction holds whole days, up to the first monthly state after this time.
# The time doubles with each, up to the longest, since a long run has less need to write often.
_BATCH_SECONDS, _LONGEST_BATCH_SECONDS = 0.25, 2.0


@dataclass(frozen=True)
class Booked:
    """What one call booked. `awaited` is why it stopped short, if it did.

    `cause_units` are the totals of those days, which would take long to read back from a book.
    """

    run: StoredRun
    state: State
    days: tuple[date, ...]
    awaited: AwaitedDataError | None = None
    cause_units: Mapping[str, int] = field(default_factory=dict)


def new_run(programme: Programme, sources: RunSources, first_day: date) -> StoredRun:
    underlying, text = sources.home.underlying, programme_text(programme)
    currency = programme.totals_currency(underlying)
    return StoredRun(
        programme.name, underlying.symbol, currency, first_day, text, sources.revision()
    )


def state_of(db: Database, run: StoredRun, up_to: date = date.max) -> State:
    """The latest kept on or before `up_to`. Replay from it to reach that very day."""
    text = stored_state(db, run, up_to) if run.id else None
    return decode_state(text, stored_plugins(run)) if text else State(run.first_day)


def desk_fills_of(
    db: Database, run: StoredRun, after: date | None, newer: Sequence[FillLine] = ()
) -> dict[date, list[DeskFill]]:
    """The stored fills of later days, as they would be once `newer` were imported."""
    latest = {(line.date, line.instrument) for line in newer}
    stored = standing_fills(db, run, after) if run.last_import else []
    fills = defaultdict(list)
    kept = [line for line in stored if (line.date, line.instrument) not in latest]
    for line in [*kept, *newer]:
        instrument = parse_instrument(line.instrument, run.underlying, run.currency)
        fills[line.date].append(DeskFill(instrument, line.quantity, line.price, line.fees))
    return dict(fills)


def issued_on(
    db: Database, run: StoredRun, after: date | None, untold: Untold | None = None
) -> dict[date, Issued]:
    """What the desk was told on each later day. The days that are left out are a backtest's."""
    is_replay = run.last_day and run.last_day > (after or date.min)
    tickets = stored_tickets(db, run, after) if is_replay else {}
    ordered = last_ordered(db, run, after) if tickets else {}
    stored = {
        day: as_issued(ticket, (trade for trade, last in ordered.items() if last > day))
        for day, ticket in tickets.items()
    }
    return {day: issued for day, issued in {**stored, **(untold or {})}.items() if issued}


def as_issued(ticket: StoredTicket, ordered_later: Iterable[str] = ()) -> Issued:
    return Issued(
        ticket.lots,
        frozenset(ticket.dealt),
        frozenset(ticket.closed),
        are_holdings=ticket.kind is TicketKind.holdings,
        is_missed=ticket.kind is TicketKind.missed,
        ordered_later=frozenset(ordered_later),
    )


def state_at(
    db: Database, sources: RunSources, run: StoredRun, programme: Programme, day: date
) -> State:
    """After the last booked session on or before that day."""
    state = state_of(db, run, day)
    for after, _ in replay_run(db, sources, run, programme, state, day):
        state = after
    return state


def state_after_booking(
    db: Database, sources: RunSources, run: StoredRun, programme: Programme, booking: Booking
) -> State:
    """Even one that has been reversed, if it has a state of its own, as each evening's last has."""
    if kept := booked_rows(db, run, booking.number, states):
        return decode_state(kept[0].state, stored_plugins(run))
    return state_at(db, sources, run, programme, booking.day)


def replay_on_paper(
    db: Database,
    sources: RunSources,
    programme: Programme,
    state: State,
    last_day: date,
    issued: Mapping[date, Issued] | None = None,
) -> Iterator[tuple[State, DayRecords]]:
    """Without anything that a run has stored of its desk. It writes nothing."""
    steps = replay(state, sources, programme, last_day, FittedSmiles(db).fit, issued=issued)
    return iter(lambda: _next_in_scope(db, steps, programme), None)


def replay_run(
    db: Database,
    sources: RunSources,
    run: StoredRun,
    programme: Programme,
    state: State,
    last_day: date,
    newer_fills: Sequence[FillLine] = (),
    smiles: FittedSmiles | None = None,
    untold: Untold | None = None,
) -> Iterator[tuple[State, DayRecords]]:
    """`replay` with the tickets issued and the desk's fills, none of which may go unbooked.

    It writes nothing.
    """
    fills = desk_fills_of(db, run, state.day, newer_fills)
    fit = (smiles or FittedSmiles(db)).fit
    issued = issued_on(db, run, state.day, untold)
    ahead = ReadAhead(sources, programme, last_day, fit)
    steps = replay(state, sources, programme, last_day, fit, fills, issued, ahead.closes)
    for after, records in iter(lambda: _next_in_scope(db, steps, programme), None):
        if not records.trade_days and any(f.quantity for f in fills.get(records.day, ())):
            raise DataError(
                f"The desk has fills on {records.day}, when the run has no open trade or no "
                "fixing. Check their date; to withdraw a fill that is stored, import it with a "
                "quantity of 0."
            )
        progress.reached_day(records.day, state.next_day, last_day)
        yield after, records


def _next_in_scope(
    db: Database, steps: Iterator[tuple[State, DayRecords]], programme: Programme
) -> tuple[State, DayRecords] | None:
    """A strategy names its contracts as it trades."""
    with in_scope(plugins_of(programme)), db.as_one_moment():
        return next(steps, None)


@progress.stage("Booking")
def book_through(
    db: Database,
    sources: RunSources,
    run: StoredRun,
    programme: Programme,
    last_day: date,
    replacing: Discard = Discard.NOTHING,
    untold: Untold | None = None,
    smiles: FittedSmiles | None = None,
) -> Booked:
    """If a day fails, the days before it are kept, unless the run would be new."""
    state, days = state_of(db, run), []
    with progress.stage("Examining the quotes"):
        for source in sources.each:
            complete_testimony(db, source.underlying.symbol, state.next_day, last_day)
    batch, awaited = PendingDays(), None
    began, seconds = time.monotonic(), _BATCH_SECONDS
    smiles = smiles or FittedSmiles(db)
    steps = replay_run(db, sources, run, programme, state, last_day, smiles=smiles, untold=untold)
    try:
        for state, records in steps:
            batch.add(records, state)
            days.append(records.day)
            if batch.ends_with_state and time.monotonic() - began > seconds:
                run = book_days(db, run, batch.take(), None, replacing)
                smiles.save()
                began, seconds = time.monotonic(), min(2 * seconds, _LONGEST_BATCH_SECONDS)
    except AwaitedDataError as error:
        awaited = error
    except (DataError, ProgrammeError):
        if run.id and batch:
            book_days(db, run, batch.take())
        raise
    pending = (awaited.day, str(awaited)) if awaited else None
    run = book_days(db, run, batch.take(), pending, replacing)
    smiles.save()
    return Booked(run, state, tuple(days), awaited, batch.cause_units)
