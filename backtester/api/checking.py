"""Proving runs: their books, and the data that they rest on."""

from collections import deque
from collections.abc import Sequence
from datetime import date

from backtester import progress
from backtester.api import Say
from backtester.api.opening import Place, opened
from backtester.audit.findings import FAILED, WARNING, CheckResult
from backtester.audit.market_data import Evidence
from backtester.audit.stored_run import check_run
from backtester.errors import BacktesterError
from backtester.market.day import MarketDay, is_same_input
from backtester.market.disputes import DisputedDataError
from backtester.market.market import inputs_of
from backtester.runs.revisions import Revision, changed_inputs, first_revision
from backtester.runs.sources import RunSources
from backtester.store.database import Database
from backtester.store.ledger.ledger_views import QueryResult
from backtester.store.ledger.run_ledger import StoredRun, booked_inputs, require_run, run_names

_UNDISPUTED, _AS_BOOKED = "undisputed data", "data is as booked"


def check(db: Place, runs: Sequence[str], warn: Say) -> QueryResult:
    """With no `runs`, all of them."""
    results = []
    with opened(db) as database:
        for name in runs or run_names(database):
            run = require_run(database, name)
            with progress.stage(f"Checking {name}"):
                data = _BookedData(database, run)
                results += check_run(database, run, data.evidence, data.is_as_booked)
            if objection := data.objection():
                results.append(objection)
                if objection.result == WARNING:
                    warn(f"{name}: {objection.detail}")
    return QueryResult(list(CheckResult._fields), list(results))


class _BookedData:
    """How far the stored market data is still what a run was booked on.

    Each day's fixings and rates are read again just before the audit reaches it, so that the
    witnesses are asked about them once.
    """

    def __init__(self, db: Database, run: StoredRun) -> None:
        self._run, self.evidence = run, Evidence({})
        self._unread = deque(sorted(booked_inputs(db, run, date.min).items()))
        self._sure_until = date.min
        self._revision: Revision | None = None
        self._error: BacktesterError | None = None
        try:
            self.evidence.sources = self._sources = RunSources.of_run(db, run)
            # Unless a replay shows more, only the days that no load has touched are sure.
            touched = self._sources.days_changed_since(run.data_revision)
            self._sure_until = min(touched, default=date.max)
            self._revision = first_revision(db, self._sources, run)
            self._sure_until = self._revision.day if self._revision else date.max
        except BacktesterError as error:
            self._error = error

    def is_as_booked(self, day: date) -> bool:
        while self.evidence.sources and self._unread and self._unread[0][0] <= day:
            unread, inputs = self._unread.popleft()
            try:
                self._read_again(unread, inputs)
            except BacktesterError as error:
                self._error, self._sure_until = error, min(self._sure_until, unread)
                self._unread.clear()
        return day < self._sure_until

    def objection(self) -> CheckResult | None:
        self.is_as_booked(date.max)
        name, error = self._run.name, self._error
        if isinstance(error, DisputedDataError):
            dispute = DisputedDataError(error.dispute, error.symbol, booked_by=name)
            return CheckResult(name, _UNDISPUTED, FAILED, str(dispute))
        if error:
            detail = f"whether its data has changed cannot be told. {error}"
        elif self._revision:
            detail = f"{self._revision} See `backtester restate`."
        else:
            return None
        return CheckResult(name, _AS_BOOKED, WARNING, detail)

    def _read_again(self, day: date, inputs: dict[str, str]) -> None:
        self.evidence.fixings.clear()
        for source in self._sources.each:
            symbol, close = source.underlying.symbol, MarketDay(source, day)
            booked = inputs_of(inputs, symbol, self._run.underlying)
            close.read_levels_again(booked)
            read = dict(close.inputs)
            if "fixing" in read:
                self.evidence.fixings[symbol, day] = close.fixing
            if "rates" in read and not is_same_input(booked["rates"], read.pop("rates")):
                self.evidence.later_rates.add(day)
            changes = changed_inputs({name: booked[name] for name in read}, read)
            if changes and day < self._sure_until:
                self._revision, self._sure_until = Revision(day, changes), day
