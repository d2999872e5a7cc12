"""Every check of one stored run."""

import json
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from datetime import date

from backtester import progress
from backtester.audit import tickets
from backtester.audit.books import CHECKS
from backtester.audit.findings import FAILED, OK, SKIPPED, Check, CheckResult, Faults
from backtester.audit.market_data import Evidence
from backtester.audit.rebuild import RunAudit
from backtester.errors import BacktesterError, StoreError
from backtester.store.database import Database
from backtester.store.ledger.batch_tickets import has_tickets, noted_days
from backtester.store.ledger.ledger_checks import StoredBooks
from backtester.store.ledger.restating import FillLine, standing_fills
from backtester.store.ledger.run_ledger import StoredRun

_DAMAGE = ValueError, TypeError, LookupError, ArithmeticError


def check_run(
    db: Database, run: StoredRun, evidence: Evidence, is_as_booked: Callable[[date], bool]
) -> list[CheckResult]:
    """Days are rebuilt in order, for as long as their market data `is_as_booked`."""
    desk_fills = defaultdict(list)
    for line in standing_fills(db, run, None):
        desk_fills[line.date].append(line)
    with db.reading() as connection:
        books = StoredBooks(connection, run)
        verdicts = [*_bookkeeping(books), *_rebuilt(books, evidence, is_as_booked, desk_fills)]
        if has_tickets(db, run):
            verdicts.append((tickets.CHECK, *_against_tickets(db, books, desk_fills)))
    return [CheckResult(run.name, *verdict) for verdict in verdicts]


def _bookkeeping(books: StoredBooks) -> Iterator[tuple[str, str, str]]:
    for name, check in CHECKS.items():
        progress.reached(name)
        faults = Faults()
        try:
            for fault in check(books):
                faults.add(fault)
        except _DAMAGE as error:
            faults.add(f"a stored row is damaged ({error})")
        yield name, FAILED if faults.count else OK, str(faults)


def _against_tickets(
    db: Database, books: StoredBooks, desk_fills: Mapping[date, Sequence[FillLine]]
) -> tuple[str, str]:
    try:
        noted = noted_days(db, books.run, None)
        return tickets.check_tickets(books.booked_days(), noted, desk_fills)
    except (*_DAMAGE, AttributeError) as error:
        return FAILED, f"a stored row is damaged ({error})"


def _rebuilt(
    books: StoredBooks,
    evidence: Evidence,
    is_as_booked: Callable[[date], bool],
    desk_fills: Mapping[date, Sequence[FillLine]],
) -> Iterator[tuple[str, str, str]]:
    run = books.run
    audit = RunAudit(json.loads(run.programme), run.currency, evidence)
    reached, is_whole = None, True
    try:
        for records in books.booked_days():
            if not (is_whole := is_as_booked(records.day)):
                break
            audit.day(records, desk_fills.get(records.day, ()))
            reached = records.day
            progress.reached_day(reached, run.first_day, run.last_day or reached)
    except StoreError:
        raise
    except (*_DAMAGE, BacktesterError) as error:
        is_whole, where = False, f" after {reached}" if reached else ""
        audit.findings.failures[Check.positions].add(f"a stored row{where} is damaged ({error})")
    findings = audit.finish()
    for check in Check:
        result, detail = findings.verdict(check)
        if result == OK and not is_whole:
            result = OK if reached else SKIPPED
            detail = "; ".join(filter(None, [f"up to {reached} only" if reached else "", detail]))
        yield check.value, result, detail
