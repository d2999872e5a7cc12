"""Orders, their netting across trades, and their paper fills."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from backtester.instruments.instrument import Forward, Instrument, OptionStrip
from backtester.market.quotes import Series
from backtester.market.slices import Slice
from backtester.market.underlyings import Underlying
from backtester.quant import black
from backtester.quant.arrays import Array
from backtester.strategies.programme import Costs
from backtester.turns import end_turn

PerLine = Any
"""A float; or, for a strip, an array with one for each option."""


class Order(NamedTuple):
    """Lots to buy, in the exchange's own terms, with that day's prices.

    A paper fill pays `spread` over the `mid`, and `unit_cost` is that and all else, for a lot.
    Only options have the rest: `mark` is a European value, and `bid` and `ask` are as quoted.
    An option with no quote, which only the desk can fill, has its `mark` for a `mid`.
    `is_listed_delta` marks the futures or shares in which a delta is held.
    """

    trade: str
    instrument: Instrument
    multiplier: float
    quantity: PerLine
    mid: PerLine
    unit_cost: PerLine = 0.0
    spread: PerLine = 0.0
    mark: PerLine = np.nan
    bid: PerLine = np.nan
    ask: PerLine = np.nan
    is_listed_delta: bool = False


class Execution(NamedTuple):
    """`market_quantity` of the order reaches the market at `price`; the rest crosses at the mid."""

    order: Order
    market_quantity: PerLine
    price: PerLine
    cost: PerLine
    slippage: PerLine = 0.0


def execute(orders: Sequence[Order]) -> list[Execution]:
    """Opposite orders cross for nothing. The larger side shares what is left, and its cost."""
    strips: defaultdict[Series, list[Order]] = defaultdict(list)
    linear: defaultdict[tuple[str, str, bool], list[Order]] = defaultdict(list)
    for order in orders:
        if isinstance(order.instrument, OptionStrip):
            strips[order.instrument.series].append(order)
        else:
            what = order.instrument  # an ideal forward never meets a real share
            linear[what.underlying, str(what.traded_as), isinstance(what, Forward)].append(order)
    return [
        _paper_fill(order, quantity)
        for same_market in (*strips.values(), *linear.values())
        for order, quantity in zip(same_market, _netted(same_market), strict=True)
    ]


def _paper_fill(order: Order, quantity: PerLine) -> Execution:
    price = order.mid
    if isinstance(order.instrument, OptionStrip) or order.is_listed_delta:
        price = price + np.sign(quantity) * order.spread
    return Execution(order, quantity, price, abs(quantity) * order.unit_cost)


def half_spreads(listed: Slice, costs: Costs) -> Array:
    """The quoted half-spreads; or, for settlement prices, the programme's in volatility points."""
    assert listed.quotes
    bid, ask = listed.as_listed
    quoted = (ask - bid) / 2 * (listed.quotes.multiplier / listed.multiplier)
    if not listed.quotes.indicative:
        return quoted
    variances = listed.smile.implied_variances(listed.strikes)
    variances = np.where(variances > 0, variances, listed.smile.fair_variance)
    vega = black.vega(listed.forward, listed.strikes, variances) * listed.discount
    half_spread = vega * listed.years**0.5 * (costs.assumed_half_spread or 0.0) / 100
    # An option at the minimum tick is bought for that tick, and sold for nothing.
    return np.maximum(np.minimum(half_spread, listed.bid), quoted)


def strip_order(
    trade: str,
    underlying: Underlying,
    listed: Slice,
    strikes: Array,
    quantities: Array,
    marks: Array,
    costs: Costs,
) -> Order:
    """From two rows of quantities, and of undiscounted marks for what has no quote.

    All three are in the trade's own units, which a split may have parted from the exchange's.
    """
    assert listed.quotes
    end_turn()
    quotes, series = listed.quotes, listed.series
    # Places in two rows are counted straight through, as `take` does.
    [places] = (quantities.ravel() != 0).nonzero()
    is_call, split = places >= len(strikes), quotes.multiplier / listed.multiplier
    index, is_listed = (each.take(places, mode="wrap") for each in listed.locate(strikes))
    in_chain = index + len(quotes.strikes) * is_call
    bid, ask = (prices.take(in_chain) for prices in listed.as_listed)
    mark = marks.take(places) * listed.discount / split
    mid, as_listed = (bid + ask) / 2, quotes.strikes[index]
    half_spread = half_spreads(listed, costs).take(in_chain)
    [unquoted] = (~listed.is_quoted(strikes).take(places)).nonzero()
    if unquoted.size:
        mid[unquoted], half_spread[unquoted] = mark[unquoted], 0.0
        bid[unquoted] = ask[unquoted] = np.nan
        as_listed = np.where(is_listed, as_listed, strikes.take(places, mode="wrap") / split)
    spread = costs.spread * (half_spread / split)
    return Order(
        trade,
        OptionStrip(
            underlying.symbol, underlying.currency, series.expiry, series.root, as_listed, is_call
        ),
        quotes.multiplier,
        quantities.take(places) / listed.multiplier,
        mid,
        spread * quotes.multiplier + costs.commission,
        spread,
        mark,
        bid,
        ask,
    )


def _netted(orders: list[Order]) -> list[PerLine]:
    """What reaches the market, of the orders for one series or for one other instrument."""
    quantities = [order.quantity for order in orders]
    if len(orders) == 1:
        return quantities
    strips = [order.instrument for order in orders if isinstance(order.instrument, OptionStrip)]
    if not strips:
        netted = _to_market(np.array(quantities), np.zeros(len(orders), int))
        is_whole = all(o.is_listed_delta and float(o.quantity).is_integer() for o in orders)
        return (whole_shares(netted) if is_whole else netted).tolist()
    options = np.concatenate([np.where(s.is_call, s.strikes, -s.strikes) for s in strips])
    netted = _to_market(np.concatenate(quantities), np.unique(options, return_inverse=True)[1])
    return np.split(netted, np.cumsum([len(lots) for lots in quantities])[:-1])


def whole_shares(parts: Array) -> Array:
    """Whole numbers with the same sum, which must be whole: the largest remainders round up."""
    sizes = np.abs(parts)
    whole = np.floor(sizes + 1e-9)
    rounded_up = np.argsort(whole - sizes, kind="stable")[: round(float((sizes - whole).sum()))]
    whole[rounded_up] += 1
    return np.sign(parts) * whole + 0.0


def _to_market(quantities: Array, instruments: np.ndarray) -> Array:
    """The part of each order that is left when its instrument's buys and sells have met."""
    bought = np.bincount(instruments, np.maximum(quantities, 0))[instruments]
    sold = np.bincount(instruments, np.maximum(-quantities, 0))[instruments]
    own_side, other_side = np.where(quantities > 0, [bought, sold], [sold, bought])
    unmatched = 1 - other_side / own_side
    return np.where(unmatched > 1e-9, quantities * unmatched, 0.0)
