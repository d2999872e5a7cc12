"""A held book revalued one session on, under scenarios, by the engine that books it.

Nothing is traded and nothing is written. Section V of Demeterfi et al. (1999) describes the two
errors that dominate: the jump's cubic, and a strip that ends.
"""

from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import date
from functools import cache, reduce
from itertools import product
from typing import NamedTuple

from backtester.engine.state import Position, State
from backtester.errors import ProgrammeError
from backtester.instruments.listed_options import ListedOptions, is_on_futures
from backtester.instruments.vix_options import VixOption, future_price
from backtester.ledger.journal import UNITS_PER_CURRENCY
from backtester.ledger.records import DayRecords
from backtester.market.day import MarketDay
from backtester.market.disputes import DisputedDataError
from backtester.market.forward_moves import Curve
from backtester.market.market import Market
from backtester.market.quotes import Series
from backtester.market.scenario import LEAST_VOL, Scenario, fair_strike
from backtester.market.shocked import MarkedSurface
from backtester.risk.next_session import (
    marked_surface,
    on_the_smile,
    through_session,
    with_vix_decay,
)
from backtester.risk.past_days import BUILT_IN, PastDay, Replay, past_day
from backtester.strategies.programme import Programme, StrategyConfig

GAPS = (-30.0, -20.0, -15.0, -10.0, -5.0, 0.0, 5.0, 10.0, 20.0)
VOLS = (-5.0, 5.0, 10.0, 20.0)
SKEWS = (-2.0, 2.0, 5.0)
_LONG_YEARS = (0.25, 0.5, 0.75, 1.0, 1.5, 2.0, 3.0)
_HEDGE_COLUMNS = "options", "swaps", "underlying", "costs"
_LIMITS = (
    ("gap", "per cent", -95, 500),
    ("vol", "volatility points", -200, 500),
    ("skew", "volatility points", -25, 25),
)


class Reach(NamedTuple):
    """The lowest and highest strikes that a trade holds in one series, in today's shares."""

    trade: str
    series: Series
    forward: float
    lowest: float
    highest: float

    @property
    def gaps(self) -> tuple[float, float]:
        """The moves, in per cent, that take the forward to each end."""
        return 100 * (self.lowest / self.forward - 1), 100 * (self.highest / self.forward - 1)

    def covers(self, gap: float) -> bool:
        lowest, highest = self.gaps
        return lowest <= gap <= highest


@dataclass(frozen=True)
class Stressed:
    """The book's P&L under one scenario, in money. Both `causes` and the three parts sum to it.

    `vol` is the points that it adds to the first trade's volatility, or to its volatility future.
    `outright` is the part of `hedge` that hedges nothing: the options of trades in listed options,
    and all that a synthetic trade holds.
    """

    scenario: Scenario
    fixing: float
    contract: float
    hedge: float
    cash_interest: float
    causes: dict[str, float]
    beyond_strip: bool
    notices: tuple[str, ...]
    by_strategy: dict[str, float] = field(default_factory=dict)
    vol: float = 0.0
    outright: float = 0.0

    @property
    def total(self) -> float:
        return round(self.contract + self.hedge + self.cash_interest, 6)


def ladder(
    gaps: Sequence[float] = (), vols: Sequence[float] = (), skews: Sequence[float] = ()
) -> list[Scenario]:
    """Every combination of those given; with none, each standard ladder on its own."""
    if not (gaps or vols or skews):
        return [*ladder(gaps=GAPS), *ladder(vols=VOLS), *ladder(skews=SKEWS)]
    for sizes, (name, unit, least, most) in zip((gaps, vols, skews), _LIMITS, strict=True):
        for size in sizes:
            if not least <= size <= most:
                raise ProgrammeError(
                    f"A {name} shock is in {unit}, from {least} to {most}, not {size:g}."
                )
    grid = product(gaps or [0.0], vols or [0.0], skews or [0.0])
    return [Scenario(gap, vol, skew, sessions=1) for gap, vol, skew in grid]


def shocks_asked(
    gaps: Sequence[float] = (),
    vols: Sequence[float] = (),
    skews: Sequence[float] = (),
    past_days: Sequence[str | date] = (),
) -> list[Scenario | PastDay]:
    """With nothing asked for, the standard ladders and the built-in days."""
    if not (gaps or vols or skews or past_days):
        return [*ladder(), *BUILT_IN]
    ladders = ladder(gaps, vols, skews) if gaps or vols or skews else []
    return [*ladders, *dict.fromkeys(map(past_day, past_days))]


def strip_reach(state: State) -> list[Reach]:
    reaches = []
    for position in state.positions:
        if isinstance(position.contract, ListedOptions):  # they stand for nothing but themselves
            continue
        for series, strip in position.strips.items():
            # A put against a call at one strike is a forward, which has no gamma to run out of.
            strikes = strip.strikes[abs(strip.held.sum(axis=0)) > 1e-9 * strip.multiplier]
            if strikes.size:
                prices = strip.expiry_slice.forward, strikes[0], strikes[-1]
                reaches.append(
                    Reach(position.trade, series, *(float(p) / position.split for p in prices))
                )
    return reaches


def stress_book(
    state: State, market: Market, programme: Programme, shocks: Sequence[Scenario | Replay]
) -> list[Stressed]:
    """In the programme's currency. Each underlying takes its shock at its own next session."""
    parts = []
    for config in programme.strategies:
        if (own := state.of(config.key)).positions:
            close = market[config.underlying]
            fx = market.fx(close.underlying.currency)
            scenarios = [
                each.moves[close.underlying.symbol].scenario if isinstance(each, Replay) else each
                for each in shocks
            ]
            results = stress_state(own, close, config, scenarios)
            parts.append([_converted(result, config.key, fx) for result in results])
    return [reduce(_added, results) for results in zip(*parts, strict=True)]


def _converted(result: Stressed, strategy: str | None, fx: float) -> Stressed:
    return replace(
        result,
        contract=fx * result.contract,
        hedge=fx * result.hedge,
        outright=fx * result.outright,
        cash_interest=fx * result.cash_interest,
        causes={cause: fx * money for cause, money in result.causes.items()},
        by_strategy={strategy: fx * result.total} if strategy else {},
    )


def _added(first: Stressed, other: Stressed) -> Stressed:
    """The `scenario`, `fixing` and `vol` stay the first's."""
    causes = first.causes | other.causes
    return replace(
        first,
        contract=first.contract + other.contract,
        hedge=first.hedge + other.hedge,
        outright=first.outright + other.outright,
        cash_interest=first.cash_interest + other.cash_interest,
        causes={c: first.causes.get(c, 0.0) + other.causes.get(c, 0.0) for c in causes},
        beyond_strip=first.beyond_strip or other.beyond_strip,
        notices=first.notices + other.notices,
        by_strategy=first.by_strategy | other.by_strategy,
    )


def stress_state(
    state: State, close: MarketDay, config: StrategyConfig, scenarios: Iterable[Scenario]
) -> list[Stressed]:
    """One strategy's part, which must hold something, at the `close` of its last marks."""
    assert state.day and state.positions
    positions = [on_the_smile(position) for position in state.positions]
    surface, reaches = marked_surface(positions), strip_reach(state)
    # A disrupted day is booked with no marks, so the last close may be before the state's day.
    unmarked = len(close.calendar.sessions(close.day, state.day)) - 1
    year = close.underlying.annualisation

    @cache
    def on_curve(scenario: Scenario, root: str) -> Scenario:
        if not scenario.vol_ratios:
            return scenario
        curve = _curve(close, surface, root, scenario.sessions)
        if not curve.years.size:
            return scenario
        return replace(scenario, vol_ratios=scenario.vol_ratios.on(curve, scenario.sessions / year))

    def for_position(scenario: Scenario, position: Position) -> Scenario:
        contract = position.contract
        if is_on_futures(contract, close.underlying):
            [(series, strip)] = position.strips.items()
            return scenario.for_future(strip.expiry_slice.forward, close.years_to(series.expiry))
        if isinstance(contract, VixOption) and scenario.future_ratios:
            return with_vix_decay(scenario, position, config, close)
        root = next((series.root for series in position.strips), None)
        return on_curve(scenario, root) if root else scenario

    results = []
    for scenario in scenarios:
        later = replace(scenario, sessions=unmarked + scenario.sessions)
        market = close.under(later, surface)
        records, markets = DayRecords(market.day), {later: market}
        _note_floors(scenario, surface, close, records)
        added: list[float] = []
        for position in positions:
            if (own := for_position(later, position)) not in markets:
                markets[own] = close.under(own, surface)
            through_session(position, config, market := markets[own], records, close.day)
            if position.is_open and not added:
                added.append(_points_added(later, own, position, close))
        is_beyond = not all(reach.covers(scenario.gap) for reach in reaches)
        assert market.fixing
        result = _summed(scenario, market.fixing.level, records, is_beyond)
        vol = added[0] if added else scenario.vol
        results.append(replace(result, vol=vol, outright=_outright(positions, records)))
    return results


def _outright(positions: Sequence[Position], records: DayRecords) -> float:
    columns = {
        position.trade: _HEDGE_COLUMNS if position.is_synthetic else ("options",)
        for position in positions
        if not position.holds_contract
    }
    units = (
        getattr(row, name) for row in records.trade_days for name in columns.get(row.trade, ())
    )
    return sum(units) / UNITS_PER_CURRENCY


def _curve(close: MarketDay, surface: MarkedSurface, root: str, sessions: int) -> Curve:
    """So many `sessions` on. It has every listed expiry, held or not, so that a trade meets the
    same shock in any book. It goes on flat, for dealers' quotes of longer swaps."""
    smiles, year = {}, close.underlying.annualisation
    for series in close.listed:
        with suppress(DisputedDataError):
            if series.root == root and (listed := close.slice(series)):
                smiles[series] = listed.smile
    smiles |= {series: each.smile for series, each in surface.smiles.items() if series.root == root}
    vols = {
        (returns - sessions) / year: fair_strike(smile, returns, year)
        for series, smile in smiles.items()
        if (returns := close.returns_left(series.expiry)) > sessions and smile.fair_variance
    }
    if vols:
        last = max(vols)
        vols |= {years: vols[last] for years in _LONG_YEARS if years > last}
    return Curve.of(vols)


def _points_added(
    scenario: Scenario, as_met: Scenario, position: Position, close: MarketDay
) -> float:
    if not (scenario.vol_ratios or scenario.future_ratios):
        return scenario.vol
    contract, expiry = position.contract, position.contract.observation.expiry
    own = position.expiry_slices.get("expiry") or next(iter(position.expiry_slices.values()))
    if isinstance(contract, VixOption) or is_on_futures(contract, close.underlying):
        level = future_price(close, expiry) if isinstance(contract, VixOption) else own.forward
        return scenario.shifted_future(level, close.years_to(expiry)) - level
    returns, year = max(own.returns_left, 1), contract.observation.annualisation
    vol = fair_strike(own.smile, returns, year)
    return as_met.shifted(vol, returns / year) - vol


def _note_floors(
    scenario: Scenario, surface: MarkedSurface, close: MarketDay, records: DayRecords
) -> None:
    for series, marked in surface.smiles.items():
        if series.expiry <= records.day:
            continue
        vol = fair_strike(marked.smile, close.returns_left(series.expiry), marked.annualisation)
        if scenario.vol < 0 and vol + scenario.vol < min(vol, LEAST_VOL):
            message = f"{series} is at {vol:.1f} points, so its shift stops at {LEAST_VOL:g}."
            records.notify(None, "volatility_floor", message, LEAST_VOL - vol - scenario.vol)


def _summed(scenario: Scenario, fixing: float, records: DayRecords, is_beyond: bool) -> Stressed:
    def money(*columns: str) -> float:
        units = sum(getattr(row, column) for row in records.trade_days for column in columns)
        return units / UNITS_PER_CURRENCY

    causes: Counter[str] = Counter()
    for _, cause, units in records.causes:
        causes[cause] += units
    return Stressed(
        scenario,
        fixing,
        money("contract"),
        money(*_HEDGE_COLUMNS),
        money("interest"),
        {cause: units / UNITS_PER_CURRENCY for cause, units in causes.items()},
        is_beyond,
        tuple(notice.message for notice in records.notices),
    )
