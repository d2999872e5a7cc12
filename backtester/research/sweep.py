"""A sweep: many variants of a programme over the stored history, resumed where they stopped.

Only this process reads the database. It sends the workers a few weeks of the market at a time,
and keeps what they send back, so an interruption loses at most the latest two such stages.
"""

import json
import random
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import date, timedelta
from functools import cache, partial
from hashlib import blake2b
from itertools import accumulate
from statistics import fmean
from typing import NamedTuple

from backtester import __version__
from backtester.engine import clock
from backtester.engine.state import State
from backtester.engine.state_codec import decode_state, encode_state
from backtester.errors import DataError
from backtester.ledger.notices import Notices, Occurrence, keep_worst, of_many
from backtester.market.quotes import Series
from backtester.market.underlyings import Underlying
from backtester.progress import reached_day
from backtester.progress import stage as progress_stage
from backtester.research.grid import Variant
from backtester.research.serialise import SerialisedProgramme
from backtester.research.snapshot import HISTORIES, Lack, MarketSnapshot, Request
from backtester.research.stages import Holdings, Stage, Start, run_stage
from backtester.research.workers import Workers
from backtester.runs.backtest import first_day, last_replayable_day
from backtester.runs.sources import RunSources, reconstruction_keys
from backtester.store.database import Database
from backtester.store.research import sweeps
from backtester.store.research.sweeps import Checkpoint, DayResult, SweepUpdate
from backtester.strategies.programme import Programme
from backtester.strategies.programme_file import programme_keys

STAGE_SESSIONS, _LONGEST_STAGE = 42, 252
_STAGE_SECONDS = 20  # a stage is lengthened only while it would take less
_MOST_VARIANTS_A_TASK = 100
_SPARE_DAYS = 21  # beyond a roll's tenor, within which its expiry is nearly always found


class VariantResult(NamedTuple):
    """One with an `error` may have `days`, up to the one on which it failed."""

    variant: Variant
    days: Sequence[DayResult] = ()
    trades: int = 0
    notices: Mapping[str, Occurrence] = {}
    error: str | None = None


class Sweep(NamedTuple):
    """`resumed` counts the variants that went on from an earlier sweep's days.

    For a book, `underlying` has all its symbols, and the currency of its totals.
    """

    name: str
    underlying: Underlying
    results: Sequence[VariantResult]
    resumed: int

    @property
    def notices(self) -> Notices:
        return of_many([result.notices for result in self.results], "variants")


@dataclass
class _Runner:
    programme: Programme
    sources: RunSources
    serialised: SerialisedProgramme
    key: str
    settings: str
    first_day: date
    last_day: date
    saved: Checkpoint | None = None
    is_finished: bool = False
    error: str | None = None
    seconds_a_day: float = 0.0
    holdings: Holdings = ()

    @property
    def next_day(self) -> date:
        return self.saved.last_day + timedelta(days=1) if self.saved else self.first_day

    @property
    def tenors(self) -> list[int]:
        return [each.roll.tenor_days for each in self.programme.strategies if each.roll]

    def is_due(self, last_session: date) -> bool:
        return not (self.is_finished or self.error) and (
            self.next_day <= min(last_session, self.last_day)
        )

    def start(self) -> Start:
        state = self.saved.state if self.saved else encode_state(State(self.first_day))
        return Start(self.serialised, state, self.last_day)

    def advance(self, stage: Stage, revision: int) -> SweepUpdate | None:
        self.is_finished, self.error, before = stage.is_finished, stage.error, self.saved
        if not stage.days:
            return None
        self.seconds_a_day, self.holdings = stage.seconds / len(stage.days), stage.holdings
        days = [DayResult(*day) for day in stage.days]
        trades = stage.trades + (before.trades if before else 0)
        notices = dict(before.notices) if before else {}
        keep_worst(notices, stage.notices.items())
        self.saved = Checkpoint(
            self.settings, days[-1].date, revision, trades, notices, stage.state
        )
        return SweepUpdate(self.key, before.last_day if before else None, self.saved, days)


@progress_stage("Sweeping")
def run_sweep(
    db: Database,
    variants: Sequence[Variant],
    first: date | None = None,
    last: date | None = None,
    workers: Workers | None = None,
    progress: Callable[[date], None] | None = None,
) -> Sweep:
    """Each variant's days are those that `run_backtest` would book. They are kept under the
    programme's name, in place of any variant there that is not in this grid.
    """
    base = next(variant.programme for variant in variants if variant.programme)
    opened: dict[str, RunSources] = {}

    def sources_of(programme: Programme) -> RunSources:
        """Variants may differ in how their chains are reconstructed."""
        if (key := reconstruction_keys(programme_keys(programme))) not in opened:
            opened[key] = RunSources.of(db, programme)
        return opened[key]

    markets = sources_of(base)
    revision, home = markets.revision(), markets.home.underlying
    runners: dict[str, _Runner] = {}
    keys = []
    for variant in variants:
        runner = variant.programme and _runner(variant, sources_of(variant.programme), first, last)
        keys.append(runners.setdefault(runner.key, runner).key if runner else None)
    if all(runner.last_day < runner.first_day for runner in runners.values()):
        raise DataError(f"There is nothing to replay in those dates: {markets.chain_spans()}.")
    _resume(db, base.name, markets, runners)
    resumed = sum(runner.saved is not None for runner in runners.values())
    # Neighbours in a grid cost alike, so a shuffle evens out the workers' first shares.
    shuffled = random.Random(0).sample(list(runners.values()), len(runners))
    for sources in opened.values():
        alike = [runner for runner in shuffled if runner.sources is sources]
        _Driver(db, base.name, sources, revision, alike, workers or Workers()).run(progress)

    days = sweeps.daily_results(db, base.name)
    results = []
    for variant, key in zip(variants, keys, strict=True):
        error = runners[key].error if key else variant.error
        if key and (saved := runners[key].saved):
            results.append(VariantResult(variant, days[key], saved.trades, saved.notices, error))
        else:
            results.append(VariantResult(variant, error=error))
    symbols = ", ".join(source.underlying.symbol for source in markets.each)
    whole = replace(home, symbol=symbols, currency=base.totals_currency(home))
    return Sweep(base.name, whole, results, resumed)


def _runner(
    variant: Variant, sources: RunSources, first: date | None, last: date | None
) -> _Runner:
    programme = variant.programme
    assert programme
    serialised, begins = SerialisedProgramme.of(programme), first_day(sources, programme, first)
    ends = min(last or date.max, last_replayable_day(sources, programme))
    digests = [plugin.digest for plugin in serialised.plugins]
    key = blake2b(
        f"{serialised.keys} {digests} {begins} {__version__}".encode(), digest_size=12
    ).hexdigest()
    settings = json.dumps(variant.settings, default=str)
    return _Runner(
        programme,
        sources,
        serialised,
        key,
        settings,
        begins,
        max(source.calendar.session_on_or_before(ends) for source in sources.each),
    )


def _resume(db: Database, name: str, sources: RunSources, runners: Mapping[str, _Runner]) -> None:
    """A checkpoint serves unless it is past the last day, or data up to it has changed."""

    @cache
    def first_change(revision: int) -> date:
        return min(sources.days_changed_since(revision), default=date.max)

    stale = []
    for key, saved in sweeps.checkpoints(db, name).items():
        runner = runners.get(key)
        if runner and saved.last_day <= runner.last_day:  # noqa: SIM102
            if saved.last_day < first_change(saved.data_revision):
                runner.saved = saved
                state = decode_state(saved.state, runner.serialised.plugins)
                runner.is_finished = clock.is_finished(state, runner.programme)
                continue
        stale.append(key)
    sweeps.discard_variants(db, name, stale)


class _Driver:
    def __init__(
        self,
        db: Database,
        name: str,
        sources: RunSources,
        revision: int,
        runners: Sequence[_Runner],
        workers: Workers,
    ) -> None:
        self._db, self._name, self._sources, self._revision = db, name, sources, revision
        self._runners, self._workers = runners, workers
        strategies = [each for runner in runners for each in runner.programme.strategies]
        tenors = [tenor for runner in runners for tenor in runner.tenors]
        self._reach = timedelta(days=max(tenors, default=0) + _SPARE_DAYS)
        self._expiries = {trade.expiry for each in strategies for trade in each.trades}
        self._wants_all = any(each.python for each in strategies)
        self._asked: set[Lack] = set()
        self._unsaved: list[SweepUpdate] = []

    def run(self, progress: Callable[[date], None] | None) -> None:
        try:
            self._run(progress)
        finally:
            self._save()

    def _run(self, progress: Callable[[date], None] | None) -> None:
        """This process saves the last stage, and reads the next, while the workers are busy."""
        due = self._due(date.max)
        if not due:
            return
        first, last = min(each.next_day for each in due), max(each.last_day for each in due)
        sessions = clock.sessions(self._sources, first, last)

        def show(day: date) -> None:
            reached_day(day, first, last)
            if progress:
                progress(day)

        days, sessions, upcoming = sessions[:STAGE_SESSIONS], sessions[STAGE_SESSIONS:], None
        while days:
            length = self._stage_length()
            later, sessions = sessions[:length], sessions[length:]
            market, upcoming = upcoming, None
            while due := self._due(days[-1]):
                market = market or self._snapshot(days)
                for symbol, request in self._asked:
                    name = next(name for name in market if market[name].underlying.symbol == symbol)
                    market[name].add(self._sources[name], request)
                shares = _shares(due, self._workers.count)
                tasks = [
                    (market, days[-1], [runner.start() for runner in share]) for share in shares
                ]
                watch = partial(_show_day, show, days, len(tasks))
                running = self._workers.map(run_stage, tasks, watch)
                self._save()
                upcoming = upcoming or (self._snapshot(later) if later else None)
                for share, stages in zip(shares, running, strict=True):
                    self._keep(share, stages)
            self._asked = {lack for lack in self._asked if _outlasts(lack.request, days[-1])}
            show(days[-1])
            days = later

    def _stage_length(self) -> int:
        """Longer stages spread their fixed costs, and even out the workers' shares. Only
        reconstructed chains are small enough to send for so long."""
        seconds_a_day = sum(runner.seconds_a_day for runner in self._due(date.max))
        if not seconds_a_day or not all(
            x.underlying.reconstructed_from for x in self._sources.each
        ):
            return STAGE_SESSIONS
        fitting = int(_STAGE_SECONDS * self._workers.count / seconds_a_day)
        return min(max(fitting, STAGE_SESSIONS), _LONGEST_STAGE)

    def _due(self, last_session: date) -> list[_Runner]:
        return [runner for runner in self._runners if runner.is_due(last_session)]

    def _snapshot(self, days: Sequence[date]) -> dict[str, MarketSnapshot]:
        def is_wanted(day: date, series: Series) -> bool:
            is_near = series.expiry <= day + self._reach
            return self._wants_all or is_near or series.expiry in self._expiries

        snapshots = {
            source.underlying.symbol: MarketSnapshot(source, days[0], days[-1], is_wanted)
            for source in self._sources.each
        }
        return {name: snapshots[source.underlying.symbol] for name, source in self._sources.items()}

    def _keep(self, share: Sequence[_Runner], stages: Sequence[Stage]) -> None:
        updates = map(lambda runner, stage: runner.advance(stage, self._revision), share, stages)
        self._unsaved += filter(None, updates)
        self._asked.update(stage.lacks for stage in stages if stage.lacks)

    def _save(self) -> None:
        updates, self._unsaved = self._unsaved, []
        if updates:
            sweeps.save_updates(self._db, self._name, updates)


def _shares(due: Sequence[_Runner], workers: int) -> list[list[_Runner]]:
    """Of about equal cost, by the last stage's. Variants with the same tenor, and then with the
    same options, go together, so that few smiles and marks are worked out twice.

    No result depends on the split.
    """
    count = workers * -(-len(due) // (workers * _MOST_VARIANTS_A_TASK))
    usual = fmean(runner.seconds_a_day for runner in due) or 1.0
    ordered = sorted(due, key=lambda runner: (runner.tenors, runner.holdings))
    costs = [runner.seconds_a_day or usual for runner in ordered]
    shares: list[list[_Runner]] = [[] for _ in range(count)]
    each = sum(costs) / count
    for runner, cost, so_far in zip(ordered, costs, accumulate(costs), strict=True):
        shares[min(int((so_far - cost / 2) / each), count - 1)].append(runner)
    return [share for share in shares if share]


def _show_day(
    progress: Callable[[date], None], days: Sequence[date], tasks: int, done: float
) -> None:
    """The day that the variants have finished, on average."""
    progress(days[max(int(done / tasks * len(days)) - 1, 0)])


def _outlasts(request: Request, day: date) -> bool:
    """Whether a question may come again after that day."""
    method, _, *arguments = request
    dates = [getattr(argument, "expiry", argument) for argument in arguments]
    latest = max((item for item in dates if isinstance(item, date)), default=date.max)
    return method not in HISTORIES and latest > day
