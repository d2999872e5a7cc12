"""Runs the batch after each close, and again while its data is late."""

from collections.abc import Callable, Sequence
from datetime import UTC, datetime, timedelta
from queue import SimpleQueue

from apscheduler.schedulers.background import BackgroundScheduler
from apscheduler.triggers.base import BaseTrigger

from backtester.engine.programme_file import read_programme
from backtester.errors import BacktesterError
from backtester.ingest.fetch.settings import load_sources
from backtester.live import webhook
from backtester.live.evening import Batch, Evening, Outcome, run_evening
from backtester.live.inbox import require_inbox
from backtester.market.calendar import Calendar
from backtester.store.database import Database
from backtester.store.market_settings import load_market

_CLOSE, _RETRY = "close", "retry"


class AfterClose(BaseTrigger):  # type: ignore[misc]
    """Fires `delay` after each session's close, whenever that is on the exchange's own clock."""

    def __init__(self, calendars: Sequence[Calendar], delay: timedelta) -> None:
        self.calendars, self.delay = calendars, delay

    def get_next_fire_time(self, previous_fire_time: datetime | None, now: datetime) -> datetime:
        # Python adds to and compares local times by the wall clock, so all of this is in UTC.
        closed = (previous_fire_time or now).astimezone(UTC) - self.delay
        return min(_next_close(calendar, closed) for calendar in self.calendars) + self.delay


def _next_close(calendar: Calendar, after: datetime) -> datetime:
    day = calendar.session_on_or_before(after.astimezone(calendar.timezone).date())
    while (close := calendar.close_time(day).astimezone(UTC)) <= after:
        day = calendar.next_session(day)
    return close


def serve(
    location: str,
    batch: Batch,
    delay: timedelta,
    retry: timedelta,
    show: Callable[[Evening], None],
    say: Callable[[str], None],
) -> None:
    """Until an exception, as from a signal's handler, stops it.

    The scheduler only rings. The work is done in the calling thread, where a signal can interrupt
    it at once and a transaction that was open is undone.
    """
    with Database.open(location) as db:
        _check(batch)
        trigger = AfterClose(_calendars(db, batch), delay)
    rings: SimpleQueue[str] = SimpleQueue()
    # A ring that was slept through, as on a suspended machine, is still wanted, once.
    scheduler = BackgroundScheduler(
        timezone=UTC, job_defaults={"misfire_grace_time": None, "coalesce": True}
    )
    scheduler.add_job(rings.put, trigger, [_CLOSE], id=_CLOSE)
    scheduler.start()
    refused: set[str] = set()
    try:
        while True:
            outcome = Outcome.failed
            try:
                # Opened afresh, so that a database that was restored or restarted is found again.
                with Database.open(location) as db:
                    evening = run_evening(db, batch, say, refused)
                    show(evening)
                    outcome, refused = evening.outcome, evening.refused
                    if (calendars := _calendars(db, batch)) != trigger.calendars:
                        trigger = AfterClose(calendars, delay)
                        scheduler.reschedule_job(_CLOSE, trigger=trigger)
            except BacktesterError as error:
                say(f"Error: {error}")
            when = scheduler.get_job(_CLOSE).next_run_time
            if outcome is not Outcome.done:
                when = min(when, again := datetime.now(UTC) + retry)
                scheduler.add_job(
                    rings.put, "date", [_RETRY], id=_RETRY, run_date=again, replace_existing=True
                )
            local = when.astimezone(trigger.calendars[0].timezone)
            say(f"The next attempt is at {local:%Y-%m-%d %H:%M:%S %Z}.")
            if rings.get() == _CLOSE:
                refused = set()
    finally:
        scheduler.shutdown(wait=False)


def _check(batch: Batch) -> None:
    """Mistakes in the settings are refused while somebody is there to see."""
    load_sources(batch.sources)
    if batch.inbox:
        require_inbox(batch.inbox)
    if batch.webhook:
        webhook.require_address(batch.webhook)


def _calendars(db: Database, batch: Batch) -> list[Calendar]:
    return [load_market(db, read_programme(path).underlying)[1] for path in batch.programmes]
