"""Loading market data from files."""

from collections.abc import Callable, Sequence
from datetime import date

from backtester.api.opening import opened
from backtester.errors import DataError
from backtester.ingest.load import Outcome, Progress, ingest_paths
from backtester.ingest.revisions import disputes_after
from backtester.progress import stage
from backtester.store.market.dispute_survey import warnings_of


def ingest(
    db: str,
    paths: Sequence[str],
    symbol: str | None,
    day: date | None,
    layout: str | None,
    replace: bool,
    progress: Callable[[Progress], None],
) -> tuple[list[Outcome], list[str]]:
    """What became of each file, and warnings of the values that are now disputed."""
    with opened(db, create=True) as database:
        with stage("Loading"):
            outcomes = ingest_paths(database, paths, symbol, day, layout, progress, replace)
        with stage("Holding the new values against their witnesses"):
            disputes = disputes_after(database, outcomes)
    if all(outcome.status == "skipped" for outcome in outcomes):
        raise DataError(f"There is no market data in {', '.join(paths)}. Check the path.")
    return outcomes, list(warnings_of(disputes))
