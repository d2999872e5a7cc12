"""A past day's moves as a scenario for each underlying of a book, with whatever was assumed."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import date
from typing import NamedTuple

from backtester.errors import DataError, ProgrammeError, require_era
from backtester.market.crashes import CRASHES, Crash
from backtester.market.forward_moves import INDEX_DAYS
from backtester.market.past_moves import CHAINS
from backtester.market.replayed_move import each_alone, replayed_move, scenario_of
from backtester.market.scenario import Scenario
from backtester.market.source import MarketSource

_SPX, _VIX = "SPX", "VIX"
_INDEX_YEARS = INDEX_DAYS / 365


class PastDay(NamedTuple):
    """One that `is_named` takes the built-in figures, whatever is stored."""

    day: date
    is_named: bool = False

    @property
    def crash(self) -> Crash | None:
        return next((crash for crash in CRASHES if crash.day == self.day), None)


BUILT_IN = tuple(PastDay(crash.day, is_named=True) for crash in CRASHES)


class Move(NamedTuple):
    """`source` says where the `scenario` came from."""

    symbol: str
    scenario: Scenario
    source: str
    is_assumed: bool = False
    is_volatility: bool = False

    @property
    def vol_30d(self) -> float | None:
        """That day's change in 30-day implied volatility, in points."""
        ratios = self.scenario.vol_ratios
        return ratios.points(_INDEX_YEARS) if ratios and ratios.levels else None


class Replay(NamedTuple):
    """`moves` are by symbol. `lead` is the price's move that stands in for those not stored."""

    past: PastDay
    moves: Mapping[str, Move]
    lead: Move | None


def past_day(asked: str | date) -> PastDay:
    """A date; or a built-in day's month or nickname, in any case and with any separator."""
    if isinstance(asked, date):
        require_era(asked, "The scenario")
        return PastDay(asked)
    for crash in CRASHES:
        day = crash.day
        names = crash.name, crash.nickname, f"{crash.name[:3]} {day.year}", f"{day:%Y-%m}"
        if _squeezed(asked) in map(_squeezed, (*names, str(day.year))):
            return PastDay(day, is_named=True)
    try:
        day = date.fromisoformat(asked.strip())
    except ValueError:
        raise ProgrammeError(
            f"A scenario is a date, such as 2018-02-05, or one of {_names()}, not {asked!r}."
        ) from None
    return past_day(day)


def replay_of(past: PastDay, sources: Sequence[MarketSource]) -> Replay:
    """Each underlying takes its own stored move, and what that lacks from the lead's."""
    own = {} if past.is_named else {s.underlying.symbol: _stored(s, past.day) for s in sources}
    prices = [
        move
        for source in sources
        if (move := own.get(source.underlying.symbol)) and not source.underlying.volatility_index
    ]
    built_in = _built_in(past.crash) if past.crash else None
    complete = (move for move in prices if move.scenario.vol_ratios)
    lead = next(complete, None) or built_in or next(iter(prices), None)
    moves = {}
    for source in sources:
        symbol = source.underlying.symbol
        if source.underlying.volatility_index:
            move = _of_volatility_index(symbol, own.get(symbol), lead, past.crash)
        else:
            move = _of_price(symbol, own.get(symbol), lead)
        if move is None:
            raise _nothing_stored(source, past.day)
        moves[symbol] = move._replace(is_volatility=source.underlying.volatility_index)
    return Replay(past, moves, lead)


def _stored(source: MarketSource, day: date) -> Move | None:
    if not (source.calendar.is_session(day) and (found := replayed_move(source, day))):
        return None
    scenario, vol_source = found
    vol_source = "option chains" if vol_source == CHAINS else vol_source
    said = f"stored closes and {vol_source}" if vol_source else "stored closes"
    return Move(source.underlying.symbol, scenario, said)


def _built_in(crash: Crash) -> Move:
    before, after = crash.spx
    scenario = scenario_of(100 * (after / before - 1), crash.indices)
    before, after = crash.indices[INDEX_DAYS]
    if crash.futures:
        futures = {days + INDEX_DAYS: closes for days, closes in crash.futures.items()}
        futures[INDEX_DAYS] = before, after
        scenario = replace(scenario, future_ratios=each_alone(futures, INDEX_DAYS))
    return Move(
        _SPX, scenario, f"built in, with {crash.index_name} from {before:.2f} to {after:.2f}"
    )


def _of_price(symbol: str, own: Move | None, lead: Move | None) -> Move | None:
    if own is None:
        if lead is None or lead.symbol == symbol:
            return lead
        still = "" if lead.scenario.vol_ratios else ", with volatility held still"
        said = f"taken to move as {lead.symbol} ({lead.source}){still}"
        return Move(symbol, lead.scenario, said, is_assumed=True)
    if own.scenario.vol_ratios:
        return own
    if not (lead and lead.scenario.vol_ratios):
        return Move(symbol, own.scenario, f"{own.source}, with volatility held still", True)
    scenario = replace(lead.scenario, gap=own.scenario.gap)
    if lead.symbol == symbol:
        return Move(symbol, scenario, f"{own.source}; volatility {lead.source}")
    said = f"{own.source}; volatility taken to move as {lead.symbol}'s ({lead.source})"
    return Move(symbol, scenario, said, is_assumed=True)


def _of_volatility_index(
    symbol: str, own: Move | None, lead: Move | None, crash: Crash | None
) -> Move | None:
    """It and its futures follow the lead's volatility, never its price."""
    if own:
        move = own
    elif lead and (ratios := lead.scenario.vol_ratios):
        gap = 100 * (ratios.at(_INDEX_YEARS) - 1)
        scenario = replace(lead.scenario, gap=gap, vol_ratios=None)
        if (symbol, lead.symbol) == (_VIX, _SPX):
            move = Move(symbol, scenario, lead.source)
        else:
            said = f"taken to move as {lead.symbol}'s volatility ({lead.source})"
            move = Move(symbol, scenario, said, is_assumed=True)
    else:
        return None
    if move.scenario.vol_ratios:
        return move
    if not (crash and crash.vvix and symbol == _VIX):
        return move._replace(
            source=f"{move.source}; its own volatility held still", is_assumed=True
        )
    of_options = each_alone({INDEX_DAYS: crash.vvix})
    return move._replace(
        scenario=replace(move.scenario, vol_ratios=of_options),
        source=f"{move.source}; VVIX built in",
    )


def _nothing_stored(source: MarketSource, day: date) -> DataError:
    symbol, calendar = source.underlying.symbol, source.calendar
    if not calendar.is_session(day):
        return DataError(
            f"{day} was not a session of {symbol}, so it has no move to replay. The next was "
            f"{calendar.next_session(day)}."
        )
    return DataError(
        f"The move of {symbol} on {day} needs its closes of that day and of "
        f"{calendar.previous_session(day)}, and one is missing or disputed. Load them with "
        f"`backtester ingest`, or use a built-in scenario: {_names()}."
    )


def _names() -> str:
    return ", ".join(crash.name.lower().replace(" ", "-") for crash in CRASHES)


def _squeezed(name: str) -> str:
    return re.sub(r"[\W_]", "", name.lower())
