"""A stored run's stress, as a table."""

from collections.abc import Iterator, Sequence
from datetime import date
from typing import Any, NamedTuple

from backtester.errors import StoreError
from backtester.instruments.vix_options import VixOption
from backtester.ledger.causes import CAUSES
from backtester.ledger.journal import UNITS_PER_CURRENCY
from backtester.market.scenario import Scenario
from backtester.market.source import MarketSource
from backtester.reports.held_book import last_held, nothing_held_since
from backtester.risk.past_days import PastDay, Replay, replay_of
from backtester.risk.stress import Reach, Stressed, stress_book, strip_reach
from backtester.runs.caveats import is_reconstructed, reconstruction_notices, with_chains
from backtester.runs.past_close import PastClose, past_close
from backtester.store.database import Database
from backtester.store.ledger.ledger_totals import require_booked
from backtester.store.ledger.ledger_views import QueryResult
from backtester.store.ledger.run_ledger import StoredRun, require_run


class StressTable(NamedTuple):
    run: StoredRun
    day: date
    table: QueryResult
    reaches: list[Reach]
    warnings: list[str]
    replays: Sequence[Replay] = ()

    @property
    def labelled(self) -> QueryResult:
        return with_chains(self.table, is_reconstructed(self.run))


def stress_run(
    db: Database, name: str, day: date | None, shocks: Sequence[Scenario | PastDay]
) -> StressTable:
    """By default, of the last close at which anything was held."""
    run = require_run(db, name)
    booked = require_booked(db, run, day)
    close = past_close(db, run, booked)
    if not close.state.positions:
        if not (held := last_held(db, run, booked)):
            raise StoreError(f"The run {name!r} held nothing at any close up to {booked}.")
        if day:
            raise StoreError(f"The run {name!r} held nothing at the close of {day}. Try {held}.")
        booked, close = held, past_close(db, run, held)
    return stress_close(db, run, booked, close, shocks, is_last_held=day is None)


def stress_close(
    db: Database,
    run: StoredRun,
    day: date,
    close: PastClose,
    shocks: Sequence[Scenario | PastDay],
    is_last_held: bool,
) -> StressTable:
    """Of a `close` that is rebuilt already, and holds something."""
    warnings = [notice.message for notice in reconstruction_notices(db, run)]
    if is_last_held and day != run.last_day:
        warnings.append(nothing_held_since(day))
    if close.is_revised:
        warnings.append(
            "The market data has been revised since this day was booked, so the book stressed may "
            "differ from the ledger's. `backtester restate` brings them together."
        )
    sources = _sources_held(close)
    resolved = [replay_of(each, sources) if isinstance(each, PastDay) else each for each in shocks]
    replays = [each for each in resolved if isinstance(each, Replay)]
    warnings += _about_ladders([each for each in resolved if isinstance(each, Scenario)], close)
    warnings += _about_replays(replays, close)
    results = stress_book(close.state, close.market, close.programme, resolved)
    rows = [_row(result) for result in results]
    if (capital := close.programme.capital) and capital.invested_in:
        equity = capital.amount + close.state.pnl / UNITS_PER_CURRENCY
        for row, shock in zip(rows, resolved, strict=True):
            gap = _investment_gap(shock, capital.invested_in, sources[0])
            row["investment"] = None if gap is None else equity * gap / 100
        is_dated = any(not each.past.is_named for each in replays)
        own = ", unless its own move on that date is stored" if is_dated else ""
        by = "by the gap too"
        if replays and all(source.underlying.volatility_index for source in sources):
            by = "by a ladder's gap, and on a past day as the S&P 500 did"
        warnings.append(f"`total` leaves out {capital.invested_in}, taken to move {by}{own}.")
    if replays:
        rows = [row | _past_columns(shock) for row, shock in zip(rows, resolved, strict=True)]
    if not all(position.holds_contract for position in close.state.positions):
        rows = [row | {"outright": each.outright} for row, each in zip(rows, results, strict=True)]
    warnings += dict.fromkeys(notice for result in results for notice in result.notices)
    table = QueryResult(list(rows[0]), [tuple(row.values()) for row in rows])
    return StressTable(run, day, table, strip_reach(close.state), warnings, replays)


def _sources_held(close: PastClose) -> list[MarketSource]:
    """Of the underlyings in which something is held, in the order of the strategies."""
    held = (each for each in close.programme.strategies if close.state.of(each.key).positions)
    sources = (close.market[each.underlying].source for each in held)
    return list({source.underlying.symbol: source for source in sources}.values())


def _about_ladders(shocks: Sequence[Scenario], close: PastClose) -> Iterator[str]:
    if any(s.gap for s in shocks) and all(abs(s.gap) < 1 for s in shocks):
        yield "Gaps are in per cent: a fall of a fifth is -20, not -0.2."
    if any(s.gap and not s.moves_volatility for s in shocks):
        yield (
            "A gap with no shift in volatility holds implied volatility and VIX futures still, "
            "though a real fall lifts them. A past day's replay moves them together."
        )
    if shocks and any(isinstance(each.contract, VixOption) for each in close.state.positions):
        yield (
            "Shocks to price, volatility and skew leave out the time decay of a `vix_call` or a "
            "`vix_put`. Its theta and the past days have it."
        )
    symbols = {each.underlying.symbol for each in close.market.closes.values()}
    if shocks and len(symbols) > 1:
        names = ", ".join(sorted(symbols))
        yield f"{names} all take the same shock, and FX rates stay as they are."


def _about_replays(replays: Sequence[Replay], close: PastClose) -> Iterator[str]:
    """The built-in days assume the same each time, so that is said once."""
    named = (move for each in replays if each.past.is_named for move in each.moves.values())
    if others := sorted({move.symbol for move in named} - {"SPX", "VIX"}):
        yield (
            f"The named scenarios are the S&P 500's, and {', '.join(others)} "
            f"{'are' if len(others) > 1 else 'is'} taken to move as that did. Give a date to "
            "replay each underlying's own stored move."
        )
    for past, moves, _ in replays:
        assumed = [f"{move.symbol}: {move.source}." for move in moves.values() if move.is_assumed]
        if assumed and not past.is_named:
            yield f"Not all the moves of {past.day} are stored. {' '.join(assumed)}"
    holds_futures = any(
        isinstance(each.contract, VixOption) for each in close.state.positions
    ) or any(move.is_volatility for each in replays for move in each.moves.values())
    if replays and holds_futures:
        yield (
            "Where a past day's VIX futures are not stored, they move as forward volatility did. "
            "In a squeeze, real ones can rise much further, as the built-in ones of 5 February "
            "2018 do."
        )
    currencies = {each.underlying.currency for each in close.market.closes.values()}
    if replays and currencies != {close.market.fx_rates.home}:
        yield "A past day's moves in FX rates are not replayed."


def _investment_gap(shock: Scenario | Replay, series: str, source: MarketSource) -> float | None:
    if isinstance(shock, Scenario):
        return shock.gap
    if not shock.past.is_named:
        days = source.calendar.previous_session(shock.past.day), shock.past.day
        before, after = (source.share_close(day, series) for day in days)
        if before and after:
            return 100 * ((after.level + after.dividend) * after.split / before.level - 1)
    return shock.lead.scenario.gap if shock.lead else None


def _past_columns(shock: Scenario | Replay) -> dict[str, Any]:
    """Every row shows one underlying: the first held, and a volatility index only if all are."""
    if isinstance(shock, Scenario):
        return dict.fromkeys(("scenario", "event", "vol_30d", "moves"))
    past, moves, _ = shock
    shown = min(moves.values(), key=lambda move: move.is_volatility)
    return {
        "gap": shown.scenario.gap,
        "scenario": str(past.day),
        "event": past.crash and past.crash.name,
        "vol_30d": shown.vol_30d,
        "moves": ". ".join(f"{move.symbol}: {move.source}" for move in moves.values()),
    }


def _row(result: Stressed) -> dict[str, Any]:
    causes = {cause: result.causes.get(cause, 0.0) for cause in CAUSES}
    strategies = {f"strategy {name}": total for name, total in result.by_strategy.items()}
    return {
        "gap": result.scenario.gap,
        "vol": result.vol,
        "skew": result.scenario.skew,
        "fixing": result.fixing,
        "beyond_strip": result.beyond_strip,
        "contract": result.contract,
        "hedge": result.hedge,
        "cash_interest": result.cash_interest,
        "total": result.total,
        **causes,
        **strategies,
    }
