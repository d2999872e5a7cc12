"""What must be said wherever a stored run is read, whichever of its days are asked for."""

from collections.abc import Sequence

from backtester.ledger.notices import Group
from backtester.reconstruction.notice import CODE
from backtester.store.database import Database
from backtester.store.ledger.ledger_totals import run_list
from backtester.store.ledger.ledger_views import QueryResult, days_without_drivers, notice_messages
from backtester.store.ledger.run_ledger import StoredRun, require_run
from backtester.store.ledger.unexamined_runs import is_unexamined
from backtester.store.market.market_settings import data_revision


def caveats(db: Database, run: StoredRun) -> list[Group]:
    notices = reconstruction_notices(db, run)
    with db.reading() as connection:
        has_new_data = data_revision(connection) != run.data_revision
    if has_new_data or is_unexamined(db, run.id):
        from backtester.runs.disputed_history import dispute_notices  # slow to import

        notices += dispute_notices(db, run)
    return notices


def lack_of_drivers(db: Database, run: StoredRun) -> str | None:
    count, last = days_without_drivers(db, run)
    if not count:
        return None
    days = f"{count:,} days" if count > 1 else "One day"
    return (
        f"{days} of {run.name!r}, up to {last}, {'have' if count > 1 else 'has'} no drivers, "
        "since an earlier version booked the trades, and sums of drivers leave those out. To get "
        "them, `backtester run` its programme with --replace; or, to keep a live run's fills and "
        "tickets, run a copy of the programme under another name."
    )


def reconstruction_notices(db: Database, run: StoredRun) -> list[Group]:
    return [Group(CODE, f"in {run.name}", said) for said in notice_messages(db, run.name, CODE)]


def is_reconstructed(run: StoredRun) -> bool:
    """Whether any of its strategies' chains are."""
    markets = (keys.get("market", {}) for keys in run.strategies.values())
    return any(market.get("chains") == "reconstructed" for market in markets)


def with_chains(table: QueryResult, reconstructed: bool | Sequence[bool]) -> QueryResult:
    """With a last column `chains`, if any is `reconstructed`: the whole table, or row by row."""
    if isinstance(reconstructed, bool):
        if not reconstructed:
            return table
        reconstructed = [True] * len(table.rows)
    elif not any(reconstructed):
        return table
    labels = ("reconstructed" if each else "listed" for each in reconstructed)
    rows = [(*row, label) for row, label in zip(table.rows, labels, strict=True)]
    return QueryResult([*table.columns, "chains"], rows)


def runs_with_chains(db: Database, table: QueryResult) -> QueryResult:
    """For any columns of the list of runs."""
    named = table if "run" in table.columns else run_list(db)
    names = [row[named.columns.index("run")] for row in named.rows]
    return with_chains(table, [is_reconstructed(require_run(db, name)) for name in names])


def labelled(db: Database, run: StoredRun, table: QueryResult) -> QueryResult:
    """A file travels without the terminal's notices, so it gets them as its last columns."""
    if not (notices := reconstruction_notices(db, run)):
        return table
    message = " ".join(notice.message for notice in notices)
    rows = [(*row, "reconstructed", None if n else message) for n, row in enumerate(table.rows)]
    return QueryResult([*table.columns, "chains", "chains_notice"], rows)
