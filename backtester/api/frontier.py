"""A programme's hedging costs against its hedge errors."""

from collections.abc import Sequence
from datetime import date
from pathlib import Path

from backtester.api.opening import opened
from backtester.research.frontier import Frontier, Point, trace_frontier
from backtester.runs.caveats import with_chains
from backtester.runs.programme_loading import load_programme
from backtester.store.ledger.ledger_views import QueryResult
from backtester.strategies.programme import Programme


def trace(
    db: str,
    path: Path,
    legs: Sequence[int | None],
    aversions: Sequence[float],
    first: date | None,
    last: date | None,
) -> tuple[Programme, Frontier]:
    programme = load_programme(path)
    programme.refuse_unusual()
    with opened(db) as database:
        return programme, trace_frontier(database, programme, legs, aversions, first, last)


def frontier_table(programme: Programme, frontier: Frontier) -> QueryResult:
    table = QueryResult(list(Point._fields), list(frontier.points))
    return with_chains(table, programme.is_reconstructed)
