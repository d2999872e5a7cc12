"""The greeks and the value at risk of stored runs. Nothing is written to the database."""

from collections.abc import Sequence
from datetime import date
from pathlib import Path

from backtester.api.opening import Place, opened
from backtester.reports.close_notices import close_notices
from backtester.reports.export import check_name, export
from backtester.reports.held_book import held_book
from backtester.reports.model_risk_table import with_model_range
from backtester.reports.provenance import provenance
from backtester.reports.risk_history import ExceptionCount, count_exceptions
from backtester.reports.risk_history import greeks_over_time as greeks_over_time
from backtester.reports.risk_table import HELD_STILL as HELD_STILL
from backtester.reports.risk_table import RiskTable, risk_table
from backtester.reports.value_at_risk_table import ValueAtRiskTable, value_at_risk_table
from backtester.risk.value_at_risk import Tail
from backtester.runs.caveats import is_reconstructed, with_chains
from backtester.store.database import Database
from backtester.store.ledger.ledger_views import QueryResult
from backtester.store.ledger.run_ledger import require_run


def greeks(
    db: Database,
    runs: str | Sequence[str],
    day: date | None = None,
    by: str = "strategy",
    currency: str | None = None,
) -> RiskTable:
    """By strategy, underlying, expiry or trade. By default, at the latest close that the runs
    share, in the first one's currency."""
    return risk_table(held_book(db, runs, day, currency), by)


def value_at_risk(
    db: Database,
    runs: str | Sequence[str],
    day: date | None = None,
    by: str = "strategy",
    currency: str | None = None,
    confidence: float | None = None,
    sessions: int | None = None,
) -> ValueAtRiskTable:
    """With the expected shortfall, at a `confidence` in per cent, over the moves of so many past
    `sessions`. It raises `ShortHistoryError` if too few of them are stored."""
    return value_at_risk_table(held_book(db, runs, day, currency), by, confidence, sessions)


def risk(
    db: Place,
    runs: Sequence[str],
    day: date | None,
    by: str,
    currency: str | None,
    tail_terms: tuple[float | None, int | None] | None,
    out: Path | None,
    with_models: bool = False,
) -> tuple[RiskTable, ValueAtRiskTable | None]:
    """What the command shows: every limit is checked, and with `tail_terms`, the confidence and
    the sessions, value at risk joins the greeks' table. So does the model range `with_models`,
    which is too slow for a web page."""
    if out:
        check_name(out)
    with opened(db) as database:
        book = held_book(database, runs, day, currency)
        tails = value_at_risk_table(book, by, *tail_terms) if tail_terms else None
        result = risk_table(book, by, checks_tail=True)
        result = result._replace(warnings=[*result.warnings, *close_notices(book)])
        if tails:
            result = _with_tails(result, tails)
        if with_models:
            result = with_model_range(result, book, by)
        if out:
            contents = f"Risk by {by} at the close of {book.day}, in {book.currency}"
            if tails:
                contents += f"; losses at {tails.confidence:g}% over {tails.scenarios:,} past moves"
            names = [run.name for run in result.runs]
            export(result.labelled, out, provenance(database, contents, names, result.warnings))
    return result, tails


def _with_tails(result: RiskTable, tails: ValueAtRiskTable) -> RiskTable:
    found = {(name, run): (var, shortfall) for name, var, shortfall, *_, run in tails.table.rows}
    run = result.table.columns.index("run")
    rows = [(*row, *found.get((row[0], row[run]), (None, None))) for row in result.table.rows]
    return result._replace(
        table=QueryResult([*result.table.columns, *Tail._fields], rows),
        warnings=list(dict.fromkeys([*result.warnings, *tails.warnings])),
    )


def exceptions(
    db: Place,
    run: str,
    first: date | None,
    last: date | None,
    tail_terms: tuple[float | None, int | None],
    out: Path | None,
) -> ExceptionCount:
    """`out` gets every session's row."""
    if out:
        check_name(out)
    with opened(db) as database:
        count = count_exceptions(database, run, first, last, *tail_terms)
        reconstructed = is_reconstructed(require_run(database, run))
        if out:
            contents = f"Value at risk at {count.confidence:g}%, and the next session's P&L"
            facts = provenance(database, contents, [run], count.warnings)
            export(with_chains(count.days, reconstructed), out, facts)
    return count._replace(counts=with_chains(count.counts, reconstructed))
