"""A stored run's risk over time: its greeks, and its value at risk against what then happened."""

from collections.abc import Callable, Iterator, Sequence
from datetime import date, timedelta
from itertools import groupby
from typing import NamedTuple

from backtester import progress
from backtester.engine.state import State
from backtester.errors import DataError
from backtester.ledger.journal import UNITS_PER_CURRENCY
from backtester.ledger.records import DayRecords
from backtester.ledger.trade_results import book_units, total_units
from backtester.market.past_moves import past_moves
from backtester.reports.past_losses import ShortHistoryError, past_losses, require_terms
from backtester.risk.greeks import Greeks, greeks_by_expiry
from backtester.risk.next_session import HeldTrade, held_trades
from backtester.risk.value_at_risk import History, Tail, kupiec_p_value
from backtester.runs.booking import replay_run
from backtester.runs.caveats import caveats
from backtester.runs.past_close import marked_market, state_to_revalue
from backtester.runs.revisions import changed_inputs
from backtester.runs.sources import RunSources
from backtester.runs.stored_programme import programme_of
from backtester.store.database import Database
from backtester.store.ledger.ledger_totals import booked_days, require_booked
from backtester.store.ledger.ledger_views import QueryResult
from backtester.store.ledger.run_ledger import booked_inputs, require_run
from backtester.strategies.risk_limits import RiskLimits

MOST_DATES = 150

_CHARTED = "delta", "gamma", "vega", "theta", "skew"
_REJECTED = 0.05


class GreeksOverTime(NamedTuple):
    currency: str
    table: QueryResult
    warnings: list[str]


class ExceptionCount(NamedTuple):
    """`days` has a row for each session that began with something held and enough history.

    Its `held_pnl` is that of the trades held overnight, before costs, which is what value at risk
    forecasts. Its `pnl` is the ledger's. `counts` has a row for each of the two.
    """

    run: str
    currency: str
    confidence: float
    sessions: int
    days: QueryResult
    counts: QueryResult
    warnings: list[str]


class _Replay:
    """Goes forward through a run's days, from a stored state wherever that is nearer."""

    def __init__(self, db: Database, name: str) -> None:
        self._db, self.run = db, require_run(db, name)
        require_booked(db, self.run)
        self.programme, self.sources = programme_of(self.run), RunSources.of_run(db, self.run)
        self.state, self._is_revised = State(self.run.first_day), False
        self._booked = booked_inputs(db, self.run, date.min)
        self._changed = self.sources.days_changed_since(self.run.data_revision)

    def steps_to(self, day: date) -> Iterator[DayRecords]:
        steps = replay_run(self._db, self.sources, self.run, self.programme, self.state, day)
        for self.state, records in steps:
            booked = self._booked.get(records.day, {})
            self._is_revised |= bool(changed_inputs(booked, records.inputs))
            yield records

    def skip_to(self, day: date) -> None:
        stored = state_to_revalue(
            self._db, self.run, self.sources, self.programme, day, self._changed
        )
        if stored.next_day > self.state.next_day:
            self.state = stored
        for _ in self.steps_to(day):
            pass

    def held(self) -> list[HeldTrade]:
        if not self.state.positions:
            return []
        assert self.state.day
        market = marked_market(self.state, self.state.day, self.sources, self.programme)
        return held_trades(self.state, market, self.programme)

    @property
    def warnings(self) -> list[str]:
        warnings = [notice.message for notice in caveats(self._db, self.run)]
        if self._is_revised:
            warnings.append(
                "The market data has been revised since the run was booked, so these figures may "
                "differ from the ledger's. `backtester restate` brings them together."
            )
        return warnings


def chart_dates(days: Sequence[date], most: int = MOST_DATES) -> list[date]:
    """Every session if they are few; or else the first of each week, or of each month, or of
    every few months, whose states are stored. The last is always among them."""

    def firsts(period: Callable[[date], int]) -> list[date]:
        return [next(group) for _, group in groupby(days, period)]

    chosen = list(days)
    if len(chosen) > most:
        chosen = firsts(lambda day: (day.toordinal() - 1) // 7)
    if len(chosen) > most:
        monthly = firsts(lambda day: day.month)
        chosen = monthly[:: -(-len(monthly) // most)]
    return sorted({*chosen, days[-1]})


@progress.stage("Working out the greeks")
def greeks_over_time(db: Database, name: str, most: int = MOST_DATES) -> GreeksOverTime:
    replay, rows = _Replay(db, name), []
    dates = chart_dates(booked_days(db, replay.run), most)
    for day in dates:
        replay.skip_to(day)
        progress.reached_day(day, dates[0], dates[-1])
        parts = (part for trade in replay.held() for part in greeks_by_expiry(trade).values())
        total = Greeks.total(parts)
        rows.append((day, *(getattr(total, greek) for greek in _CHARTED)))
    table = QueryResult(["date", *_CHARTED], rows)
    return GreeksOverTime(replay.run.currency, table, replay.warnings)


@progress.stage("Counting exceptions")
def count_exceptions(
    db: Database,
    name: str,
    first: date | None = None,
    last: date | None = None,
    confidence: float | None = None,
    sessions: int | None = None,
) -> ExceptionCount:
    """Each close's value at risk, from the history up to it, against the next session's P&L."""
    replay = _Replay(db, name)
    confidence, sessions = RiskLimits.terms(replay.programme.limits, confidence, sessions)
    require_terms(confidence, sessions)
    booked = booked_days(db, replay.run)
    if not (days := [day for day in booked if (first or day) <= day <= (last or day)]):
        raise DataError(f"The run {name!r} is booked from {booked[0]} to {booked[-1]}, not then.")
    sources = {source.underlying.symbol: source for source in replay.sources.each}
    moves = {s: past_moves(sources[s], days[-1], sessions + len(days)) for s in sources}
    history, rows, refusals, thin = History(moves, sources), [], [], 0

    def forecast() -> tuple[list[HeldTrade], Tail | None]:
        nonlocal thin
        if not ((trades := replay.held()) and (day := replay.state.day)):
            return trades, None
        try:
            losses = past_losses(trades, day, confidence, sessions, history)
        except ShortHistoryError as error:
            refusals.append(error)
            return trades, None
        thin += bool(losses.warnings)
        return trades, losses.tail()

    replay.skip_to(days[0] - timedelta(days=1))
    trades, tail = forecast()
    for records in replay.steps_to(days[-1]):
        if tail and records.trade_days:
            held, pnl = _held_pnl(trades, records), book_units(records) / UNITS_PER_CURRENCY
            rows.append((records.day, *tail, held, pnl, *(-x > tail[0] for x in (held, pnl))))
        if records.day < days[-1]:
            trades, tail = forecast()
    if not rows:
        raise refusals[-1] if refusals else DataError(f"The run {name!r} held nothing overnight.")
    warnings = replay.warnings
    if refusals:
        warnings.append(f"{len(refusals):,} sessions had too short a history, and are not counted.")
    if thin:
        warnings.append(f"{thin:,} sessions had much less than {sessions:,} sessions of history.")
    columns = ["date", *Tail._fields, "held_pnl", "pnl", "held_exception", "exception"]
    table = QueryResult(columns, rows)
    counts = _counts(table, confidence)
    return ExceptionCount(name, replay.run.currency, confidence, sessions, table, counts, warnings)


def _held_pnl(trades: Sequence[HeldTrade], records: DayRecords) -> float:
    """At the FX rates of the close before, as the forecast is."""
    rates = {trade.trade: trade.fx for trade in trades}
    held = (day for day in records.trade_days if day.trade in rates)
    return sum(rates[d.trade] * (total_units(d) - d.costs) for d in held) / UNITS_PER_CURRENCY


def _counts(days: QueryResult, confidence: float) -> QueryResult:
    rows, count = [], len(days.rows)
    expected = count * (100 - confidence) / 100
    for pnl, column in (("held, before costs", "held_exception"), ("ledger", "exception")):
        exceptions = sum(row[days.columns.index(column)] for row in days.rows)
        p_value = kupiec_p_value(exceptions, count, confidence)
        verdict = "too many" if exceptions > expected else "too few"
        verdict = verdict if p_value < _REJECTED else "not rejected"
        rows.append((pnl, count, exceptions, expected, 100 * exceptions / count, p_value, verdict))
    columns = ["pnl", "sessions", "exceptions", "expected", "per_cent", "kupiec_p", "verdict"]
    return QueryResult(columns, rows)
