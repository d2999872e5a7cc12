"""The account behind a programme: its equity, its margin, and the size of trade that they allow."""

from datetime import date

import numpy as np

from backtester.engine import events
from backtester.engine.positions.managers import manager_of
from backtester.engine.state import Investment, Position
from backtester.ledger.journal import UNITS_PER_CURRENCY, to_units
from backtester.ledger.records import CapitalDay, DayRecords
from backtester.ledger.trade_results import book_units
from backtester.market.day import MarketDay
from backtester.models.expiry_slice import ExpirySlice
from backtester.models.valuation import PricingContext
from backtester.risk.margin import Margin, margin_of
from backtester.risk.revaluation import Exposure, HeldStrip
from backtester.strategies.programme import StrategyConfig
from backtester.strategies.programme_rules import Capital


def record_capital(
    capital: Capital,
    earlier_gains: int,
    investment: Investment | None,
    investment_gain: int,
    margin: Margin,
    records: DayRecords,
) -> int:
    """Call once the day's books are closed. Returns the equity, in units."""
    pnl, amount = book_units(records), to_units(capital.amount)
    equity = amount + earlier_gains + investment_gain + pnl
    records.capital = CapitalDay(
        amount,
        equity,
        pnl,
        to_units(margin.amount),
        margin.gap,
        margin.vol_shift,
        investment_gain,
        to_units(investment.benchmark) if investment else amount,
    )
    if margin.amount and records.capital.margin > equity:
        records.notify(
            None,
            "margin_call",
            f"The margin of {margin.amount:,.0f} exceeds the equity of "
            f"{equity / UNITS_PER_CURRENCY:,.0f}.",
        )
    return equity


def opening_margin(
    position: Position,
    config: StrategyConfig,
    capital: Capital,
    market: MarketDay,
    trial: DayRecords,
) -> float:
    """Of a new position alone, once hedged in fractions of a lot, so that it scales with size."""
    hedge = config.hedge.model_copy(update={"whole_lots": False, "underlying_lot": None})
    manager = manager_of(position, config.model_copy(update={"hedge": hedge}), market, trial)
    manager.handle(events.Entry())
    manager.handle(events.RebalanceDue())
    return margin_of([exposure_of(position, manager.context)], capital).amount


def exposure_of(position: Position, context: PricingContext) -> Exposure:
    strips = []
    for strip in position.strips.values():
        held = strip.held.any(axis=0)
        puts, calls = strip.held[:, held]
        strikes, expiry = strip.strikes[held], strip.series.expiry
        strips.append(HeldStrip(strip.expiry_slice, strikes, puts, calls, strip.futures, expiry))
    if stray := position.stray_delta + sum(held.units for held in position.expired_forwards):
        spot, no_options = ExpirySlice.at_expiry(position.fixing), np.empty(0)
        strips.append(HeldStrip(spot, no_options, no_options, no_options, stray))
    holds_contract = position.is_open and position.holds_contract
    contracts = position.sign * position.mark.discount if holds_contract else 0.0
    swaps = [(swap.quantity, swap.instrument) for swap in position.quoted]
    vega_notional = position.contract.vega_notional if position.is_open else 0.0
    return Exposure(context, contracts, strips, swaps, vega_notional, _marked_on(position))


def _marked_on(position: Position) -> dict[str, tuple[date, ...]]:
    """As `TradeMarket.horizon_slice` chooses them."""
    marked_on = {}
    for role, horizon in position.horizons.items():
        if position.is_open and position.expiry_slices[role].returns_left:
            live = [series.expiry for series, _ in horizon.shares if series in position.strips]
            if horizon.extrapolated or not live:
                live = [horizon.day]
            marked_on[role] = tuple(live[:1] if live[0] >= horizon.day else live)
    return marked_on
