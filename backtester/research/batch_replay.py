"""Many programmes stepped through one market together, so that each smile is fitted once."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import date
from time import perf_counter

from backtester.engine.clock import SharedCloses, Sources, is_finished, market_on, sessions
from backtester.engine.state import State
from backtester.engine.step import step
from backtester.errors import BacktesterError
from backtester.ledger.records import DayRecords
from backtester.register import in_scope
from backtester.research.quiet_days import OrdinaryCloses, QuietDays
from backtester.research.snapshot import Lack, NotInSnapshot
from backtester.research.task_reports import report
from backtester.strategies.programme import Programme
from backtester.strategies.programme_file import plugins_of
from backtester.turns import end_turn


@dataclass
class VariantReplay:
    """A programme on its way. It stops short with an `error`, or for a request that it `lacks`.

    With `record_quiet`, a quiet day may have no records: that is told its date and P&L, in units.
    If it `is_brief`, so are its records.
    """

    programme: Programme
    state: State
    record: Callable[[DayRecords], None]
    last_day: date = date.max
    record_quiet: Callable[[date, int], None] | None = None
    is_brief: bool = False
    error: str | None = None
    lacks: Lack | None = None
    seconds: float = 0.0  # spent on it so far

    def __post_init__(self) -> None:
        self._plugins = plugins_of(self.programme)
        self._quiet = QuietDays.of(self.programme) if self.record_quiet else None

    def is_due(self, day: date) -> bool:
        state = self.state
        is_next = (
            state.day < day if state.day else state.first_day <= day
        ) and day <= self.last_day
        return is_next and not (self.error or self.lacks or is_finished(state, self.programme))

    def advance(
        self, day: date, sources: Sources, shared: SharedCloses, ordinary: OrdinaryCloses
    ) -> None:
        before = self.state
        if self._quiet and self.record_quiet and (quiet := self._quiet.step(before, ordinary)):
            self.state, pnl = quiet
            self.record_quiet(day, pnl)
            return
        end_turn()
        with in_scope(self._plugins):
            market = market_on(day, sources, self.programme, shared=shared)
            self.state, records = step(before, market, self.programme, is_brief=self.is_brief)
        if self._quiet:
            self._quiet.learn(ordinary, market, before, self.state, records)
        self.record(records)


def replay_together(
    sources: Sources,
    replays: Sequence[VariantReplay],
    last_day: date,
    progress: Callable[[float], None] = report,
) -> None:
    """Each replay gets what a replay of its own would give, whatever becomes of the others.

    `progress` hears the share of the sessions that all have finished.
    """
    days = sessions(sources, min(replay.state.next_day for replay in replays), last_day)
    for done, day in enumerate(days):
        shared: SharedCloses = {}
        ordinary: OrdinaryCloses = {}
        for replay in replays:
            if not replay.is_due(day):
                continue
            progress(done / len(days))
            began = perf_counter()
            try:
                replay.advance(day, sources, shared, ordinary)
            except NotInSnapshot as error:
                replay.lacks = error.lack
            except BacktesterError as error:
                replay.error = str(error)
            except Exception as error:  # a plugin's, most likely
                replay.error = f"{type(error).__name__} on {day}: {error}"
            replay.seconds += perf_counter() - began
