"""Whether a run's booked days rest on a value that has since come to be disputed."""

from datetime import date, timedelta
from operator import itemgetter

from backtester import progress
from backtester.errors import BacktesterError
from backtester.ledger.notices import Group
from backtester.market.day import MarketDay
from backtester.market.disputes import DisputedDataError
from backtester.market.market import inputs_of
from backtester.runs.sources import RunSources
from backtester.store.database import Database
from backtester.store.ledger.run_ledger import StoredRun, booked_inputs
from backtester.store.ledger.unexamined_runs import is_unexamined

_WITNESSED_FOR = timedelta(days=10)  # a new value bears on the verdicts of the days before it


def dispute_notices(db: Database, run: StoredRun) -> list[Group]:
    """What must be said before any of the run's figures: one notice, or none."""
    try:
        sources = RunSources.of_run(db, run)
    except BacktesterError:  # its market's settings are gone, but its books can still be read
        return []
    error = booked_dispute(db, sources, run)
    return (
        [Group("booked_on_disputed_data", f"on {error.dispute.day}", str(error))] if error else []
    )


@progress.stage("Holding the booked days against their witnesses")
def booked_dispute(db: Database, sources: RunSources, run: StoredRun) -> DisputedDataError | None:
    """Only the days that a load or an upgrade may have changed are tried."""
    if run.last_day is None:
        return None
    after = date.min
    if not is_unexamined(db, run.id):
        touched = sources.days_changed_since(run.data_revision)
        if not touched:
            return None
        after = touched[0] - _WITNESSED_FOR
    for day, inputs in progress.each(sorted(booked_inputs(db, run, after).items()), itemgetter(0)):
        try:
            for source in sources.each:
                own = inputs_of(inputs, source.underlying.symbol, run.underlying)
                MarketDay(source, day).read_levels_again(own)
        except DisputedDataError as error:
            return DisputedDataError(error.dispute, error.symbol, booked_by=run.name)
    return None
