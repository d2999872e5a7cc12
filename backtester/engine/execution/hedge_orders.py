"""Turning one position's target into orders, and booking their fills."""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np

from backtester.engine.execution.orders import Execution, Order, strip_order
from backtester.engine.positions.strip_hedge import StripHedge
from backtester.engine.rebalancing import replication
from backtester.engine.rebalancing.hedge_rules import HedgeRules
from backtester.engine.state import Position, QuotedPosition
from backtester.hedging.settings import OPTIMISED
from backtester.instruments.instrument import Forward, Future, OptionStrip, Spot, parse_instrument
from backtester.ledger.journal import OPTIONS
from backtester.ledger.records import MarginedFill, OptionFills
from backtester.ledger.trade_book import TradeBook
from backtester.market.quotes import Series
from backtester.market.slices import Slice
from backtester.market.underlyings import Underlying
from backtester.models.claims import SyntheticSwap
from backtester.models.valuation import Holding, PricingContext, QuotedInstrument
from backtester.quant.arrays import Array
from backtester.strategies.programme import Costs, StrategyConfig

_Quoted = dict[QuotedInstrument, QuotedPosition]

_WIDE_SHARE, _WIDE_POINTS = 0.25, 0.5

_forward = lru_cache(256)(Forward)  # a book's trades all order the same few, every day


def hedge_orders(
    position: Position,
    holdings: Sequence[Holding],
    slices: dict[Series, Slice],
    context: PricingContext,
    config: StrategyConfig,
    book: TradeBook,
    rules: HedgeRules | None = None,
) -> list[Order]:
    """Also moves the position to what it will hold once they are filled."""
    underlying, costs, target = context.market.underlying, config.costs, position.target
    if target and len(netted := _netted(holdings)) < len(holdings):
        holdings = netted
        position.target = replace(target, holdings=tuple(_netted(target.holdings)))
    claims = position.claims_by_series(holdings, 1.0)
    quoted_orders = _quoted_orders(position, holdings, context, config, rules)
    orders: list[Order] = []
    for series, before in list(position.strips.items()):
        listed, owed = slices[series], claims.get(series, ())
        if rules:
            strip, bought = rules.rebalance(before, listed, owed)
            note_reach(strip, before, book, config.hedge.method == OPTIMISED)
        elif position.is_open:
            strip, bought = replication.rebalance(before, listed, owed, config.hedge)
            note_reach(strip, before, book)
        else:
            strip, bought = replication.unwind(before, listed)
            if waiting := int(np.count_nonzero(strip.held)):
                book.notify(
                    "close_delayed",
                    f"{waiting} {series} options have no quote, so they stay until they have one "
                    "or expire, with their delta hedged.",
                    waiting,
                )
        position.strips[series] = strip
        orders += strip_orders(position, before, bought, listed, underlying, costs, book)
    return orders + quoted_orders


def strip_orders(
    position: Position,
    before: StripHedge,
    bought: Array,
    listed: Slice,
    underlying: Underlying,
    costs: Costs,
    book: TradeBook,
) -> list[Order]:
    """The options and the underlying that take a strip from `before` to what the position holds."""
    strip, orders = position.strips[before.series], []
    if np.count_nonzero(bought):
        strikes, marks = strip.strikes, strip.marks.marks
        orders.append(
            strip_order(position.trade, underlying, listed, strikes, bought, marks, costs)
        )
        if not np.count_nonzero(before.held):
            _note_wide_spreads(orders[0], position.contract.vega_notional, book)
    if units := strip.futures - before.futures:
        orders.append(underlying_order(position, strip, underlying, units, costs))
    return orders


def underlying_order(
    position: Position, strip: StripHedge, underlying: Underlying, quantity: float, costs: Costs
) -> Order:
    forward = _forward(underlying.symbol, underlying.currency, strip.series.expiry)
    price = strip.expiry_slice.hedge_price / position.split
    unit_cost = price * costs.underlying_bp / 10_000
    return Order(position.trade, forward, 1.0, quantity * position.split, price, unit_cost)


def quoted_order(
    trade: str, held: QuotedPosition, underlying: Underlying, quantity: float, cost: float
) -> Order:
    """For a genuine swap or a future, which the state keeps by name. `cost` is for one unit."""
    instrument = parse_instrument(held.name, underlying.symbol, underlying.currency)
    lot = held.instrument.lot or 1.0
    return Order(trade, instrument, lot, quantity / lot, held.price, cost * lot)


def book_fill(execution: Execution, book: TradeBook) -> None:
    order, market_quantity, price, cost, slippage = execution
    trade, what, records = order.trade, order.instrument, book.records
    if isinstance(what, OptionStrip):
        premiums = float(order.quantity @ order.mid) * order.multiplier
        book.receive(OPTIONS, -premiums, "option premiums")
        # Marks are European, so an American option's early-exercise premium falls here too.
        book.explain("quotes", float(order.quantity @ (order.mark - order.mid)) * order.multiplier)
        book.pay_costs(float(cost.sum()), "option spreads and commission")
        if np.count_nonzero(slippage):
            book.pay_costs(float(np.sum(slippage)), "option slippage", "slippage")
    else:
        kind = _kind(order)
        if cost or slippage:
            book.pay_costs(cost, f"{kind} costs")
            book.pay_costs(slippage, f"{kind} slippage", "slippage")
    if records.is_brief:
        return
    for crossed, lots, paid, charged in (
        (False, market_quantity, price, 0.0 - cost - slippage),
        (True, order.quantity - market_quantity, order.mid, 0 * cost),
    ):
        if not isinstance(what, OptionStrip):
            if lots:
                lot = order.multiplier if order.is_listed_delta else None
                fill = MarginedFill(trade, str(what), crossed, kind, lots, paid, charged, lot)
                records.margined_fills.append(fill)
        elif lots.any():
            columns = what.strikes, what.is_call, lots, paid, charged, order.bid, order.ask
            rows = np.column_stack(columns)[lots != 0]
            records.option_fills.append(
                OptionFills(trade, what.root, what.expiry, crossed, order.multiplier, rows)
            )


def _kind(order: Order) -> str:
    if isinstance(order.instrument, Forward):
        return "underlying"
    if isinstance(order.instrument, Future | Spot):
        return order.instrument.kind
    return "future" if order.multiplier != 1 else "swap"


def _netted(holdings: Sequence[Holding]) -> Sequence[Holding]:
    """One holding for each instrument. All that follows keeps them by instrument."""
    if len(holdings) < 2:
        return holdings
    totals: dict[SyntheticSwap | QuotedInstrument, float] = {}
    for quantity, instrument in holdings:
        totals[instrument] = totals.get(instrument, 0.0) + quantity
    return [Holding(quantity, instrument) for instrument, quantity in totals.items()]


def _note_wide_spreads(first: Order, vega_notional: float, book: TradeBook) -> None:
    units = np.abs(first.quantity) * first.multiplier
    spread, premium = float(np.sum(units * first.spread)), float(units @ first.mid)
    if spread > max(_WIDE_SHARE * premium, _WIDE_POINTS * vega_notional):
        points = spread / vega_notional
        book.notify(
            "wide_spreads",
            f"The first options traded cost {points:.2f} points in spreads: {spread:,.0f}, on "
            f"premiums of {premium:,.0f}. Mids so far from the bids and asks are doubtful marks.",
            points,
        )


def note_reach(
    strip: StripHedge, before: StripHedge, book: TradeBook, is_optimised: bool = False
) -> None:
    if strip.replica is None:
        return
    if not strip.replica.strikes.size:
        book.notify(
            "too_few_strikes", f"{strip.series} has too few bids for a strip; only delta is hedged."
        )
    elif not strip.replica.reaches(strip.expiry_slice.forward):
        book.notify("outside_strip", f"The forward is beyond the last {strip.series} strike held.")
    elif before.replica or strip.held.any() or strip.late or not strip.replica.weights.any():
        return
    elif is_optimised:
        book.notify(
            "no_options_held",
            f"No {strip.series} option within the limits and lot sizes is worth its cost.",
        )
    else:
        book.notify(
            "under_one_lot",
            f"The {strip.series} strip rounds to no lots at all. Raise the notional, or set "
            "whole_lots = false under [hedge].",
        )


def _quoted_orders(
    position: Position,
    holdings: Sequence[Holding],
    context: PricingContext,
    config: StrategyConfig,
    rules: HedgeRules | None,
) -> list[Order]:
    is_synthetic = all(isinstance(instrument, SyntheticSwap) for _, instrument in holdings)
    if is_synthetic and not (position.quoted or rules):
        return []
    underlying = context.market.underlying
    before = {held.instrument: held for held in position.quoted}
    after = {}
    for quantity, instrument in holdings:
        if isinstance(instrument, SyntheticSwap):
            continue
        ideal = held = quantity * position.mark.discount
        if instrument.lot and config.hedge.whole_lots:
            held = round(ideal / instrument.lot) * instrument.lot
        name, price = instrument.name(context), instrument.price(context)
        after[instrument] = QuotedPosition(instrument, name, held, ideal, price)
    if rules:
        chosen = rules.swaps(
            {instrument: held.quantity for instrument, held in before.items()},
            {instrument: wanted.quantity for instrument, wanted in after.items()},
        )
        for instrument in [kept for kept in chosen if kept not in after]:
            name, price = instrument.name(context), instrument.price(context)
            after[instrument] = QuotedPosition(instrument, name, 0.0, 0.0, price)
        after = {key: held._replace(quantity=chosen.get(key, 0.0)) for key, held in after.items()}
    if context.market.day >= position.contract.observation.expiry:
        position.quoted = tuple(after.values())
        return []  # they expire with the contract
    if position.is_open:
        after = _unquoted_left_alone(before, after, context)
    position.quoted = tuple(after.values())
    orders: list[Order] = []
    for instrument, traded in (before | after).items():
        bought = after[instrument].quantity if instrument in after else 0.0
        bought -= before[instrument].quantity if instrument in before else 0.0
        if bought:
            if not instrument.has_quote(context):
                context.notify(
                    "traded_at_model",
                    f"The {traded.name} has no quote, and ends with the trade at the smile's "
                    "value.",
                )
            half_spread = config.costs.swap_half_spread
            cost = half_spread and half_spread * instrument.vega(context)
            orders.append(quoted_order(position.trade, traded, underlying, bought, cost))
    return orders


def _unquoted_left_alone(before: _Quoted, after: _Quoted, context: PricingContext) -> _Quoted:
    """`after`, but with yesterday's quantity of whatever has no quote today."""
    kept = dict(after)
    for instrument, held in (before | after).items():
        if not instrument.has_quote(context):
            kept[instrument] = held._replace(
                quantity=before[instrument].quantity if instrument in before else 0.0,
                ideal=held.ideal if instrument in after else 0.0,
            )
            if held.quantity and not kept[instrument].quantity:
                context.notify(
                    "hedge_not_traded",
                    f"No quote is stored for the {held.name}, so none is held, and the trade goes "
                    "without that hedge.",
                )
    return kept
