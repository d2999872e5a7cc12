"""Jobs on the store itself: queries, coverage, rulings on disputes, and copies."""

from collections.abc import Callable, Iterable, Sequence
from datetime import date
from pathlib import Path
from typing import TYPE_CHECKING, Any

from backtester.api import Say
from backtester.api.opening import opened

if TYPE_CHECKING:
    from backtester.store.market.rulings import Ruling


_Table = tuple[Sequence[str], Iterable[Sequence[Any]]]


def sql(
    db: str,
    query: str,
    show: Callable[[Sequence[str], Iterable[Any]], None],
    max_rows: int | None,
    timeout: float,
) -> None:
    """The rows are streamed to `show`, while the database is open."""
    from backtester.store import read_only

    with opened(db) as database:
        show(*read_only.query(database, query, max_rows, timeout))


def export_sql(db: str, query: str, out: Path, max_rows: int | None, timeout: float) -> int:
    """Gives the number of rows written. A query may read any run, so all are described."""
    from backtester.reports.export import check_name, export
    from backtester.reports.provenance import provenance
    from backtester.reports.table_values import with_dates
    from backtester.store import read_only
    from backtester.store.ledger.ledger_views import QueryResult
    from backtester.store.ledger.run_ledger import run_names

    check_name(out)
    with opened(db) as database:
        columns, rows = read_only.query(database, query, max_rows, timeout)
        table = QueryResult(columns, with_dates(columns, rows))
        export(table, out, provenance(database, query, run_names(database)))
    return len(table.rows)


def coverage(db: str, symbol: str | None, files: bool, abridged: bool) -> _Table:
    from backtester.store.market import coverage

    with opened(db) as database:
        if files:
            return coverage.Load._fields, coverage.loaded_files(database)
        findings = coverage.coverage(database, symbol)
    return coverage.Finding._fields, coverage.abridged(findings) if abridged else findings


def rule_on(
    db: str, ruling: "Ruling", symbol: str, first: date, last: date | None, chain: bool = False
) -> tuple[list[str], list[str]]:
    """In words: what was ruled on, and what would still stop a run on those days."""
    from backtester.market.disputes import Effect
    from backtester.store.market.dispute_survey import Survey, in_runs
    from backtester.store.market.rulings import rule

    with opened(db) as database:
        ruled = rule(database, ruling, symbol, first, last, chain)
        left = Survey(database).after_loading((one.owner, one.day, one.day) for one in ruled)
    stopping = (one for one in left if one.effect is Effect.stops)
    return [*map(str, in_runs(ruled))], [*map(str, in_runs(stopping))]


def back_up(db: str, destination: Path) -> str:
    """Gives the database's place, as it may be shown."""
    from backtester.store import backup

    with opened(db) as database:
        backup.back_up(database, destination)
        return str(database.location)


def copy(db: str, to: str, begin_table: Say) -> dict[str, int]:
    from backtester.store.copying import copy_database, require_copyable
    from backtester.store.location import Location

    require_copyable(Location.parse(db), Location.parse(to))
    with opened(db) as source, opened(to, create=True) as target:
        return copy_database(source, target, begin_table)
