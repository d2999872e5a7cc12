"""A stress-based margin: the book's worst instant loss over a grid of gaps and volatilities."""

from collections.abc import Sequence
from functools import lru_cache
from itertools import product
from typing import NamedTuple

import numpy as np

from backtester.market.fx import FxRates
from backtester.market.market import Market
from backtester.market.scenario import Scenario
from backtester.models.shocked import instant
from backtester.quant import black
from backtester.quant.arrays import Array
from backtester.quant.smile import Smile
from backtester.risk.revaluation import Exposure, HeldStrip, revalue
from backtester.strategies.programme_rules import Capital


class Margin(NamedTuple):
    """`gap` and `vol_shift` are the worst scenario's, unless `least_margin` set the amount."""

    amount: float
    gap: float | None = None
    vol_shift: float | None = None


def margin_of(book: Sequence[Exposure], capital: Capital, fx: FxRates | None = None) -> Margin:
    """Trades offset one another within each scenario. No gap, and no shift, are always tried."""
    if not book:
        return Margin(0.0)
    market = Market.of((trade.context.market for trade in book), fx)
    notional = sum(trade.vega_notional * market.fx(trade.underlying.currency) for trade in book)
    worst = Margin(capital.least_margin * notional)
    scenarios = _scenarios(tuple(capital.gaps), tuple(capital.vol_shifts))
    unshocked, *shocked = _values(book, market, scenarios)
    for scenario, value in zip(scenarios[1:], shocked, strict=True):
        if unshocked - value > worst.amount:
            worst = Margin(unshocked - value, scenario.gap, scenario.vol)
    return worst


def strips_margin(
    strips: Sequence[HeldStrip], annualisation: float, notional: float, capital: Capital
) -> float:
    """The amount of `margin_of`, for a book in one currency that holds only these strips."""
    scenarios = _scenarios(tuple(capital.gaps), tuple(capital.vol_shifts))
    each = [_strip_values(strip, annualisation, scenarios) for strip in strips]
    values = sum(each[1:], each[0]).tolist()
    return float(max(capital.least_margin * notional, values[0] - min(values)))


class _Grid(tuple[Scenario, ...]):
    """Known by its identity, which is quicker to look up than its content."""

    __hash__ = object.__hash__


@lru_cache(maxsize=64)
def _scenarios(gaps: tuple[float, ...], vol_shifts: tuple[float, ...]) -> _Grid:
    """The first is no shock at all."""
    pairs = product(sorted({0.0, *gaps}), sorted({0.0, *vol_shifts}))
    return _Grid([instant(), *(instant(*pair) for pair in pairs if any(pair))])


def _values(book: Sequence[Exposure], market: Market, scenarios: _Grid) -> list[float]:
    """What `revalue` gives under each scenario, with a strip's options priced in one pass."""
    values, others = np.zeros(len(scenarios)), []
    for trade in book:
        if trade.is_on_futures:
            others.append(trade)
            continue
        fx = market.fx(trade.underlying.currency)
        annualisation = trade.context.contract.observation.annualisation
        for strip in trade.strips:
            values += fx * _strip_values(strip, annualisation, scenarios)
        if trade.contracts or trade.swaps:
            others.append(trade.without_strips)
    if others:
        values += [revalue(others, market, scenario) for scenario in scenarios]
    return list(values.tolist())


def _strip_values(strip: HeldStrip, annualisation: float, scenarios: _Grid) -> Array:
    expiry, values = strip.expiry, np.zeros(len(scenarios))
    if strip.strikes.size:
        terms = expiry.smile, expiry.returns_left, annualisation, scenarios
        puts, calls = _option_prices(strip.strikes.tobytes(), *terms)
        values = expiry.discount * (puts.dot(strip.puts) + calls.dot(strip.calls))
    if strip.futures:
        values += strip.futures * expiry.hedge_price * (_growths(scenarios) - 1)
    return values


@lru_cache(maxsize=256)  # trades, and a sweep's variants, often hold the same options
def _option_prices(
    strike_bytes: bytes, smile: Smile, returns: int, annualisation: float, scenarios: _Grid
) -> tuple[Array, Array]:
    """Of the puts and of the calls: a row for each scenario, and a column for each strike."""
    strikes = np.frombuffer(strike_bytes)
    forwards = smile.forward * _growths(scenarios)[:, None]
    means, variances = _shocked_components(smile, returns, annualisation, scenarios)
    is_call = (strikes >= forwards)[..., None]
    time_values = black.price(means, strikes[:, None], variances, is_call) @ smile.weights
    puts = time_values + np.maximum(strikes - forwards, 0)
    return puts, puts + (forwards - strikes)


@lru_cache(maxsize=64)
def _shocked_components(
    smile: Smile, returns: int, annualisation: float, scenarios: _Grid
) -> tuple[Array, Array]:
    """The lognormals' mean prices and variances, with the scenarios along the first axis."""
    shifts = {scenario.vol for scenario in scenarios}
    shifted = {x: instant(vol=x).smile(smile, annualisation, returns, returns) for x in shifts}
    means = np.array([shifted[scenario.vol].means for scenario in scenarios])
    variances = np.array([shifted[scenario.vol].variances for scenario in scenarios])
    return (smile.forward * _growths(scenarios)[:, None] * means)[:, None], variances[:, None]


@lru_cache(maxsize=64)
def _growths(scenarios: _Grid) -> Array:
    return np.array([scenario.growth for scenario in scenarios])
