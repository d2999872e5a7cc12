"""What one or several stored runs held at one close, in one currency."""

from collections.abc import Iterator, Sequence
from datetime import date, timedelta
from typing import NamedTuple

from backtester.engine.clock import is_finished, sessions
from backtester.errors import AwaitedDataError, DataError, StoreError
from backtester.ledger.journal import UNITS_PER_CURRENCY
from backtester.market.market import Market
from backtester.market.past_moves import PastMoves, past_moves
from backtester.market.source import MarketSource
from backtester.risk.next_session import HeldTrade, held_trades
from backtester.risk.value_at_risk import History
from backtester.runs.booking import state_of
from backtester.runs.caveats import caveats
from backtester.runs.past_close import PastClose, past_close
from backtester.runs.sources import RunSources
from backtester.runs.stored_programme import programme_of
from backtester.store.database import Database
from backtester.store.ledger.ledger_queries import Query, query_view
from backtester.store.ledger.ledger_totals import booked_days, require_booked
from backtester.store.ledger.run_ledger import StoredRun, require_run


class HeldRun(NamedTuple):
    """`close` is None if the run had not begun, or had finished."""

    run: StoredRun
    close: PastClose | None
    trades: list[HeldTrade]

    @property
    def in_own_currency(self) -> list[HeldTrade]:
        if not self.close:
            return []
        fx = self.close.market.fx
        return [trade._replace(fx=fx(trade.now.underlying.currency)) for trade in self.trades]


class HeldBook(NamedTuple):
    db: Database
    day: date
    currency: str
    runs: list[HeldRun]
    warnings: list[str]
    moves_read: dict[str, PastMoves]

    def past_moves(self, source: MarketSource, sessions: int) -> PastMoves:
        """Reading them is most of a risk report's time, so the longest read serves the rest."""
        read = self.moves_read.get(symbol := source.underlying.symbol)
        if read is None or len(read.days) < sessions:
            read = self.moves_read[symbol] = past_moves(source, self.day, sessions)
        return read.of_rows(range(len(read.days) - sessions, len(read.days)))

    def history(self, sessions: int) -> History:
        sources = {trade.symbol: trade.source for trade in self.trades}
        return History({s: self.past_moves(sources[s], sessions) for s in sources}, sources)

    @property
    def trades(self) -> list[HeldTrade]:
        return [trade for each in self.runs for trade in each.trades]


def held_book(
    db: Database, names: str | Sequence[str], day: date | None = None, currency: str | None = None
) -> HeldBook:
    """By default at the last close that all the unfinished runs have reached, and in the first
    run's currency. A run that is behind the `day`, or a missing FX rate, is an error."""
    names = [names] if isinstance(names, str) else list(dict.fromkeys(names))
    if not (runs := [require_run(db, name) for name in names]):
        raise StoreError("Name at least one run.")
    currency, warnings = (currency or runs[0].currency).strip().upper(), list[str]()
    days = {run.name: booked_days(db, run) or [require_booked(db, run)] for run in runs}
    if day is None:
        day = _default_day(db, runs, warnings)
    elif not any(day in booked for booked in days.values()):
        require_booked(db, runs[0], day)
    held = [_held_run(db, run, days[run.name], day, currency, warnings) for run in runs]
    said = [notice.message for run in runs for notice in caveats(db, run)]
    return HeldBook(db, day, currency, held, list(dict.fromkeys([*said, *warnings])), {})


def _default_day(db: Database, runs: Sequence[StoredRun], warnings: list[str]) -> date:
    reached = {r.name: r.last_day for r in runs if r.last_day and not _has_finished(db, r)}
    if reached:
        day = min(reached.values())
        if ahead := [f"{name!r} to {last}" for name, last in reached.items() if last > day]:
            warnings.append(
                f"This is {day}, the last day that every run has reached. Booked further: "
                f"{', '.join(ahead)}."
            )
        return day
    held = [last for run in runs if (last := last_held(db, run))]
    if not held:
        return max(require_booked(db, run) for run in runs)
    warnings.append(nothing_held_since(max(held)))
    return max(held)


def _has_finished(db: Database, run: StoredRun) -> bool:
    return is_finished(state_of(db, run), programme_of(run))


def last_held(db: Database, run: StoredRun, up_to: date | None = None) -> date | None:
    """Of a run that by then holds nothing. Its last marks are those of the day that all ended."""
    marked = query_view(db, "marks", run.name, Query(last=up_to, by=["day"], columns=["date"])).rows
    return marked[-2][0] if len(marked) > 1 else None


def nothing_held_since(day: date) -> str:
    return f"Nothing is held now, so this is the last book that was, on {day}."


def _held_run(
    db: Database, run: StoredRun, days: list[date], day: date, currency: str, warnings: list[str]
) -> HeldRun:
    if day < days[0]:
        warnings.append(f"The run {run.name!r} began on {days[0]}, so it adds nothing.")
        return HeldRun(run, None, [])
    if sessions(RunSources.of_run(db, run), days[-1] + timedelta(days=1), day):
        if not _has_finished(db, run):
            raise StoreError(
                f"The run {run.name!r} is booked only to {days[-1]}, so its risk on {day} is not "
                "known. Book it further, choose an earlier date, or leave it out."
            )
        warnings.append(f"The run {run.name!r} finished on {days[-1]}, so it adds nothing.")
        return HeldRun(run, None, [])
    close = past_close(db, run, max(booked for booked in days if booked <= day))
    market = Market(close.market.closes, close.market.fx_rates.into(currency))
    try:
        trades = held_trades(close.state, market, close.programme)
    except AwaitedDataError as error:
        raise DataError(
            f"The risk of {run.name!r} on {error.day} cannot be given in {currency} without "
            f"{error.what}. Load it with `backtester ingest`."
        ) from None
    warnings += _doubts(run, close, market, trades, day)
    return HeldRun(run, close, trades)


def _doubts(
    run: StoredRun, close: PastClose, market: Market, trades: Sequence[HeldTrade], day: date
) -> Iterator[str]:
    if not trades:
        yield f"The run {run.name!r} held nothing at the close of {day}."
    if close.is_revised:
        yield (
            f"The market data has been revised since {run.name!r} was booked, so its risk cannot "
            "be given as booked. It is marked afresh on the new data, and may differ from the "
            "ledger's. `backtester restate` brings them together."
        )
    for trade in trades:
        underlying, marked = trade.now.underlying, trade.now.context.market.day
        if marked != day:
            yield f"{underlying.symbol} has no close on {day}, so it is as marked on {marked}."
        if (dated := market.fx_rates[underlying.currency].day) != market.fx_rates.day:
            yield f"The {underlying.currency}{market.fx_rates.home} rate is that of {dated}."
    if doubtful := [p.trade for p in close.state.positions if p.is_open and not p.mark.is_firm]:
        yield (
            f"The marks of {', '.join(doubtful)} rest on a fallback or on missing quotes, and so "
            "does their risk."
        )
    if (capital := close.programme.capital) and capital.invested_in:
        equity = capital.amount + close.state.pnl / UNITS_PER_CURRENCY
        yield (
            f"The figures leave out the holding of {capital.invested_in} in {run.name!r}, which "
            f"gains {max(equity, 0) / 100:,.0f} {run.currency} when that rises by 1%."
        )
