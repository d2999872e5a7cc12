"""Importing the desk's fills. They are tried against the books before anything is stored."""

import json
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from datetime import date, timedelta
from pathlib import Path
from typing import NamedTuple

from backtester.engine.clock import is_finished
from backtester.engine.execution.desk_fills import THE_REST
from backtester.errors import DataError
from backtester.ledger.journal import UNITS_PER_CURRENCY
from backtester.live.fill_doubts import doubts
from backtester.live.fill_lines import file_name, fills_in
from backtester.live.issuing import keep_to_tickets
from backtester.live.ticket import net_orders
from backtester.runs.booking import state_of
from backtester.runs.restatement import Restatement, restate
from backtester.runs.sources import require_listed_chains
from backtester.runs.stored_programme import programme_of
from backtester.store.database import Database
from backtester.store.ledger import batch_log
from backtester.store.ledger import ledger_tables as tables
from backtester.store.ledger.batch_tickets import stored_tickets
from backtester.store.ledger.booked_day import (
    booked_rows,
    booking_day,
    bookings_after,
    fx_rates,
    last_bookings,
    trade_facts,
)
from backtester.store.ledger.restating import FillLine, standing_fills
from backtester.store.ledger.run_ledger import StoredRun


class FilledDay(NamedTuple):
    """`on_paper` counts the day's orders that no fill names. It and `slippage` await booking.

    `slippage` is in the programme's currency.
    """

    date: date
    fills: int
    on_paper: int | None
    slippage: float | None


class Imported(NamedTuple):
    days: list[FilledDay]
    restatement: Restatement | None
    warnings: list[str]


def import_fills(
    db: Database,
    run: StoredRun,
    paths: Sequence[Path],
    day: date | None = None,
    is_complete: bool = False,
    dry_run: bool = False,
    is_next_day: bool = False,
    may_drop_orders: bool = False,
) -> Imported:
    """`day` dates every line; with `is_next_day`, each answers the ticket of the session before.

    If `is_complete`, orders that no line names went unfilled.
    """
    require_listed_chains(json.loads(run.programme), "take a desk's fills")
    if day and is_next_day:
        raise DataError("Give --date or --next-day, but not both.")
    lines, warnings = fills_in(db, run, paths, day, is_next_day, is_complete)
    days = sorted({line.date for line in lines} | ({day} if day and is_complete else set()))
    if not days:
        said = f"{paths[0]} holds no fills. For a day with none, give --date --complete."
        raise DataError(" ".join([said, *warnings]))
    if is_complete:
        lines += [
            FillLine(each, str(THE_REST), 0.0, 0.0, None, file_name(paths[0])) for each in days
        ]
    if days[-1] > (run.last_day or date.min) and is_finished(state_of(db, run), programme_of(run)):
        raise DataError(f"The run {run.name!r} ended on {run.last_day}, before {days[-1]}.")

    before = days[0] - timedelta(days=1)
    earlier = _terms(standing_fills(db, run, before))
    changed = {key for key, terms in _terms(lines).items() if terms != earlier.get(key)}
    lines = [line for line in lines if (line.date, line.instrument) in changed]
    if replaced := changed & earlier.keys():
        warnings.append(f"Instruments whose earlier fills are replaced: {len(replaced)}.")
    restatement = None
    if lines:
        warnings += doubts(db, run, lines)
        since, untold = min(x.date for x in lines), keep_to_tickets(db, run, dry_run)
        restatement = restate(db, run, None, since, lines, dry_run, untold, may_drop_orders)
        warnings += restatement.warnings
        later = {booking.day for booking in bookings_after(db, run, days[-1])}
        if later - stored_tickets(db, run, days[-1]).keys() - untold.keys():
            warnings.append(
                "Later days are booked too, and their paper fills make up for what was not filled. "
                "Import the desk's fills for those days as well, or reconcile."
            )
        if dry_run:
            return Imported([], restatement, warnings)
        run = restatement.run
        if published := batch_log.published_booking(db, run):
            # The desk knows its own fills, so they call for no further orders.
            for booking in last_bookings(db, run, 1, booking_day(db, run, published)):
                batch_log.note_published_booking(db, run, booking.number)
    stored = standing_fills(db, run, before)
    return Imported([_filled_day(db, run, each, stored) for each in days], restatement, warnings)


def _terms(lines: Iterable[FillLine]) -> dict[tuple[date, str], list[object]]:
    """By day and instrument."""
    terms = defaultdict[tuple[date, str], list[object]](list)
    for line in lines:
        terms[line.date, line.instrument].append((line.quantity, line.price, line.fees))
    return terms


def _booking_of(db: Database, run: StoredRun, day: date) -> int | None:
    return next((b.number for b in last_bookings(db, run, 1, day) if b.day == day), None)


def _filled_day(db: Database, run: StoredRun, day: date, stored: list[FillLine]) -> FilledDay:
    names = Counter(line.instrument for line in stored if line.date == day)
    count = names.total() - names[str(THE_REST)]
    if not (booking := _booking_of(db, run, day)):
        return FilledDay(day, count, None, None)
    causes = booked_rows(db, run, booking, tables.causes)
    slipped = {row.trade: row.units for row in causes if row.cause == "slippage"}
    rates, facts = fx_rates(db, run, booking), trade_facts(db, run, slipped)
    slippage = sum(units * rates[facts[trade].currency] for trade, units in slipped.items())
    ordered = [order.instrument for order in net_orders(db, run, booking)]
    on_paper = [x for x in ordered if str(x) not in names and str(x.traded_as) not in names]
    return FilledDay(day, count, len(on_paper), slippage / UNITS_PER_CURRENCY)
