"""A restatement: booked days are reversed, and booked anew on what is known now."""

import json
from bisect import bisect_left
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import date, timedelta
from typing import NamedTuple

from backtester import progress
from backtester.engine.clock import sessions
from backtester.engine.execution.issued import AS_ISSUED, NOT_HELD
from backtester.engine.state import State
from backtester.errors import DataError, ProgrammeError
from backtester.ledger.journal import UNITS_PER_CURRENCY
from backtester.ledger.records import DayRecords, Notice
from backtester.runs.backtest import first_day
from backtester.runs.booking import Untold, issued_on, replay_run, state_of
from backtester.runs.pending_days import PendingDays
from backtester.runs.revisions import changed_inputs
from backtester.runs.sources import RunSources
from backtester.runs.stored_programme import changed_terms, programme_of, programme_text
from backtester.store.database import Database
from backtester.store.ledger.booked_day import notice_sizes, trade_facts
from backtester.store.ledger.restating import (
    FillLine,
    Rebooking,
    booked_postings,
    write_restatement,
)
from backtester.store.ledger.run_ledger import StoredRun, booked_inputs
from backtester.strategies.programme import Programme

Postings = Mapping[tuple[str, str], int]
Said = dict[date, list[Notice]]
"""For each day booked anew, its notices about the orders that were issued."""

_DAY = timedelta(days=1)


class PnlChange(NamedTuple):
    """In the trade's own currency."""

    date: date
    trade: str
    booked: float
    restated: float
    change: float
    currency: str


class Restatement(NamedTuple):
    """`first_day` is None if every day stands as it was booked.

    It `has_further_orders` if the programme would now order otherwise on the last day.
    """

    run: StoredRun
    first_day: date | None
    reason: str
    changes: list[PnlChange]
    warnings: Sequence[str] = ()
    has_further_orders: bool = False

    @property
    def totals(self) -> dict[str, float]:
        """The change in each currency."""
        totals = {} if self.changes else {self.run.currency: 0.0}
        for each in self.changes:
            totals[each.currency] = totals.get(each.currency, 0.0) + each.change
        return totals


@progress.stage("Restating")
def restate(
    db: Database,
    run: StoredRun,
    programme: Programme | None = None,
    since: date | None = None,
    fills: Sequence[FillLine] = (),
    dry_run: bool = False,
    untold: Untold | None = None,
    may_drop_orders: bool = False,
) -> Restatement:
    """Make the run what a fresh backtest would be, from the first day on which the two differ.

    A day that had its evening keeps the orders that were issued, and is only priced anew.
    `programme` replaces the run's own, and `fills` are stored with the result. Days before `since`
    are left alone, back to the nearest kept state. If any day cannot be booked, nothing changes;
    nor if an issued order would leave the books, unless it `may_drop_orders`.
    """
    programme = programme or programme_of(run, accept_edits=since is None)
    _require_same_home(run, programme)
    sources = RunSources.of(db, programme)
    if since is None:
        run = replace(run, data_revision=sources.revision())
    run, amendment = _under(db, run, programme, sources)
    if since and amendment and amendment[0] < since:
        raise ProgrammeError(
            f"The programme differs from {amendment[0]} ({amendment[1]}), so the days before "
            f"{since} cannot stand. Leave out --from."
        )
    rebooking, changes, said = None, list[PnlChange](), Said()
    if run.last_day:
        state = state_of(db, run, since - _DAY) if since else State(run.first_day)
        try:
            rebooking, changes, said = _rebook(
                db, sources, run, programme, state, amendment, fills, untold
            )
        except (DataError, ProgrammeError) as error:
            kind = DataError if isinstance(error, DataError) else ProgrammeError
            raise kind(f"{error} The run {run.name!r} was left as it was.") from None
    dropped = _dropped_orders(db, run, rebooking.first_day, said, untold) if rebooking else []
    if dropped and not (dry_run or may_drop_orders):
        raise ProgrammeError(
            f"The run {run.name!r} was left as it was, since its books would lose orders that the "
            f"desk was told to trade. {dropped[0]} To change what a live run trades, as with "
            "`delta_in`, leave its terms as they are, give its roll an `end` or its trades an "
            "`unwind`, and start the new terms that day in another run, or another strategy of a "
            "book. To lose those orders and their P&L instead, add --discard-desk-records."
        )
    if not dry_run:
        run = write_restatement(db, run, rebooking, fills)
    if rebooking is None:
        return Restatement(run, None, "", [])
    is_behind = any(each.code == AS_ISSUED for each in said.get(run.last_day or date.min, ()))
    return Restatement(run, rebooking.first_day, rebooking.reason, changes, dropped, is_behind)


def _dropped_orders(
    db: Database, run: StoredRun, first: date, said: Said, untold: Untold | None
) -> list[str]:
    """A sentence for each day that would hold fewer of its issued orders than it does now."""
    already = notice_sizes(db, run, NOT_HELD)
    dropped = []
    for day, issued in sorted(issued_on(db, run, first - _DAY, untold).items()):
        if day in said:
            dropped += [
                f"On {day}: {notice.message}"
                for notice in said[day]
                if notice.code == NOT_HELD and (notice.size or 0) > already.get(day, 0)
            ]
        elif issued.lots and day <= (run.last_day or date.min):
            dropped.append(f"On {day}: Orders were issued, and the run no longer has that day.")
    return dropped


def _require_same_home(run: StoredRun, programme: Programme) -> None:
    before = json.loads(run.programme)
    if programme.underlying != before["underlying"]:
        raise ProgrammeError(
            f"The run {run.name!r} is on {before['underlying']}, and cannot be restated on "
            f"{programme.underlying}. Give the programme another name."
        )


def _under(
    db: Database, run: StoredRun, programme: Programme, sources: RunSources
) -> tuple[StoredRun, tuple[date, str] | None]:
    """The run with this programme; and the first booked day that it changes, with how."""
    if (currency := programme.totals_currency(sources.home.underlying)) != run.currency:
        raise ProgrammeError(
            f"The run {run.name!r} is totalled in {run.currency}, and cannot be restated in "
            f"{currency}. Give the programme another name."
        )
    booked, start = run, first_day(sources, programme)
    earliest = RunSources.of_run(db, run).first_day(json.loads(run.programme))
    if start < min(earliest, run.first_day):
        run = replace(run, first_day=start)
    run = replace(run, programme=programme_text(programme))
    changes = changed_terms(booked, programme, run.last_day)
    if not (run.last_day and changes):
        return run, None
    days = sessions(sources, run.first_day, run.last_day)
    first = bisect_left(days, True, key=lambda day: bool(changed_terms(booked, programme, day)))
    return run, (days[min(first, len(days) - 1)], "; ".join(changes[:4]))


def _rebook(
    db: Database,
    sources: RunSources,
    run: StoredRun,
    programme: Programme,
    state: State,
    amendment: tuple[date, str] | None,
    fills: Sequence[FillLine],
    untold: Untold | None,
) -> tuple[Rebooking | None, list[PnlChange], Said]:
    assert run.last_day
    inputs = booked_inputs(db, run, state.day or date.min)
    postings = booked_postings(db, run, state.day)
    booked_days = iter(sorted(inputs))
    found: tuple[date, str] | None = None
    pending, said = PendingDays(), Said()
    restated: dict[date, Postings] = {}
    steps = replay_run(db, sources, run, programme, state, run.last_day, fills, untold=untold)
    for state, records in steps:
        day, posted = records.day, _postings(records)
        if found is None:
            booked_day = next(booked_days, date.max)
            if amendment and amendment[0] <= min(day, booked_day):
                found = amendment
            elif booked_day != day:
                found = min(day, booked_day), "the calendar is different"
            elif changes := changed_inputs(inputs[day], records.inputs):
                found = day, "; ".join(changes)
            elif posted != postings.get(day, {}):
                found = day, "the same data now gives other entries"
            else:
                continue
        restated[day] = posted
        said[day] = [each for each in records.notices if each.code in (AS_ISSUED, NOT_HELD)]
        pending.add(records, state)
    if found is None and (left_over := next(booked_days, None)):
        found = left_over, amendment[1] if amendment else "the calendar is different"
    if found is None:
        return None, [], said
    booked = {day: posted for day, posted in postings.items() if day >= found[0]}
    trades = {trade for days in (booked, restated) for day in days.values() for trade, _ in day}
    currencies = {trade: facts.currency for trade, facts in trade_facts(db, run, trades).items()}
    days = pending.take()
    currencies |= {new.trade: new.currency for each in days for new in each.owners}
    return Rebooking(*found, days), _pnl_changes(booked, restated, currencies), said


def _postings(records: DayRecords) -> Postings:
    posted: Counter[tuple[str, str]] = Counter()
    for trade, _, debit, credit, units in records.entries:
        posted[trade, debit] += units
        posted[trade, credit] -= units
    return dict(posted)


def _pnl_changes(
    booked: Mapping[date, Postings],
    restated: Mapping[date, Postings],
    currencies: Mapping[str, str],
) -> list[PnlChange]:
    def pnl(days: Mapping[date, Postings]) -> Counter[tuple[date, str]]:
        gains: Counter[tuple[date, str]] = Counter()
        for day, posted in days.items():
            for (trade, account), units in posted.items():
                if account.startswith("pnl:"):
                    gains[day, trade] -= units
        return gains

    old, new = pnl(booked), pnl(restated)
    changes = []
    for day, trade in sorted(old.keys() | new.keys()):
        if (was := old[day, trade]) != (now := new[day, trade]):
            before, after, change = (u / UNITS_PER_CURRENCY for u in (was, now, now - was))
            changes.append(PnlChange(day, trade, before, after, change, currencies[trade]))
    return changes
