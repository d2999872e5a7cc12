"""A worker's share of a sweep: some variants, carried through a few weeks of the market."""

from collections.abc import Mapping, Sequence
from datetime import date
from typing import NamedTuple

from backtester.engine.clock import is_finished
from backtester.engine.state_codec import decode_state, encode_state
from backtester.errors import BacktesterError
from backtester.ledger.journal import UNITS_PER_CURRENCY
from backtester.ledger.notices import Occurrence, keep_worst
from backtester.ledger.records import DayRecords
from backtester.ledger.trade_results import book_units, occurrences
from backtester.research.batch_replay import VariantReplay, replay_together
from backtester.research.serialise import SerialisedProgramme
from backtester.research.snapshot import Lack, MarketSnapshot

Holdings = tuple[tuple[date, str, tuple[float, ...]], ...]
"""Each series held, by expiry and root, with its lowest strike if it has any."""


class Start(NamedTuple):
    """The state travels as text, since a plugin's classes cannot be pickled."""

    programme: SerialisedProgramme
    state: str
    last_day: date


class Stage(NamedTuple):
    """`days` holds each day's date, costs and total. `VariantReplay` has `error`, `lacks` and
    `seconds`. `holdings` are what the variant ended with."""

    state: str
    days: Sequence[tuple[date, float, float]]
    trades: int
    notices: Mapping[str, Occurrence]
    is_finished: bool = False
    error: str | None = None
    lacks: Lack | None = None
    seconds: float = 0.0
    holdings: Holdings = ()


class _Log:
    def __init__(self) -> None:
        self.days: list[tuple[date, float, float]] = []
        self.notices: dict[str, Occurrence] = {}
        self.trades = 0

    def add(self, records: DayRecords) -> None:
        costs = sum(day.costs * records.fx_rates.get(day.trade, 1) for day in records.trade_days)
        total = book_units(records)
        self.days.append((records.day, costs / UNITS_PER_CURRENCY, total / UNITS_PER_CURRENCY))
        self.trades += len(records.openings)
        keep_worst(self.notices, occurrences(records))

    def add_quiet(self, day: date, total: int) -> None:
        self.days.append((day, 0.0, total / UNITS_PER_CURRENCY))


def run_stage(
    markets: Mapping[str, MarketSnapshot], last_session: date, starts: Sequence[Start]
) -> list[Stage]:
    logs = [_Log() for _ in starts]
    replays = [
        VariantReplay(
            programme.restore(),
            decode_state(state, programme.plugins),
            log.add,
            last_day,
            log.add_quiet,
            is_brief=True,
        )
        for (programme, state, last_day), log in zip(starts, logs, strict=True)
    ]
    replay_together(markets, replays, last_session)
    return list(map(_stage, starts, replays, logs))


def _stage(start: Start, replay: VariantReplay, log: _Log) -> Stage:
    try:
        state = encode_state(replay.state)
    except BacktesterError as error:
        return Stage(start.state, (), 0, {}, error=str(error))
    finished = is_finished(replay.state, replay.programme)
    strips = [strip for position in replay.state.positions for strip in position.strips.values()]
    held = sorted((x.series.expiry, x.series.root, tuple(x.strikes[:1].tolist())) for x in strips)
    outcome = finished, replay.error, replay.lacks, replay.seconds, tuple(held)
    return Stage(state, log.days, log.trades, log.notices, *outcome)
