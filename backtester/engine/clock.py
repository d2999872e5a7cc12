"""The replay's clock: one day's market after another, and the step that each drives."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from datetime import date

from backtester.engine.execution.desk_fills import DeskFill
from backtester.engine.execution.issued import Issued
from backtester.engine.state import State
from backtester.engine.step import step
from backtester.engine.trading import strategies_of
from backtester.ledger.records import DayRecords
from backtester.market.day import MarketDay
from backtester.market.fx import HOLIDAY_DAYS, FxRates
from backtester.market.market import Market
from backtester.market.slices import SmileFitter
from backtester.market.source import MarketSource
from backtester.quant.smile_fit import fit_smile
from backtester.strategies.programme import Programme

Sources = MarketSource | Mapping[str, MarketSource]
"""One for each underlying, by the programme's name for it; or one for all its strategies."""

SharedCloses = dict[tuple[str, float | None], MarketDay]
"""By symbol and flat rate."""


def replay(
    state: State,
    sources: Sources,
    programme: Programme,
    last_day: date,
    fit: SmileFitter = fit_smile,
    desk_fills: Mapping[date, Sequence[DeskFill]] | None = None,
    issued: Mapping[date, Issued] | None = None,
    prepared: Callable[[date, State], SharedCloses] | None = None,
) -> Iterator[tuple[State, DayRecords]]:
    """Step through every session not yet booked, until `last_day` or the programme's end."""
    for day in sessions(sources, state.next_day, last_day):
        if is_finished(state, programme):
            return
        market = market_on(day, sources, programme, fit, prepared(day, state) if prepared else None)
        fills, told = (desk_fills or {}).get(day, ()), (issued or {}).get(day)
        state, records = step(state, market, programme, fills, told)
        yield state, records


def sessions(sources: Sources, first: date, last: date) -> list[date]:
    """The days on which any of the markets is open."""
    each = sources.values() if isinstance(sources, Mapping) else [sources]
    return sorted({day for source in each for day in source.calendar.sessions(first, last)})


def market_on(
    day: date,
    sources: Sources,
    programme: Programme,
    fit: SmileFitter = fit_smile,
    shared: SharedCloses | None = None,
) -> Market:
    """Programmes that are given one `shared` fit each of the day's smiles once between them."""
    shared, closes = {} if shared is None else shared, {}
    for each in programme.strategies:
        source = sources[each.underlying] if isinstance(sources, Mapping) else sources
        if (key := (source.underlying.symbol, each.market.rate)) not in shared:
            shared[key] = MarketDay(source, day, each.market.rate, fit)
        closes[each.underlying] = shared[key]
    home = closes[programme.underlying]
    is_holiday = home.day.weekday() > 4 or not all(close.is_open for close in closes.values())
    stale_days = max(programme.stale_fx_days, HOLIDAY_DAYS if is_holiday else 0)
    currency = programme.totals_currency(home.underlying)
    return Market(closes, FxRates(home, currency, stale_days))


def is_finished(state: State, programme: Programme) -> bool:
    day = state.day or date.min
    return not state.positions and all(
        strategy.is_finished(day)
        for config in programme.strategies
        for strategy in strategies_of(config, state.of(config.key))
    )
