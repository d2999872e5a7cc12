"""A position's holdings, mark and risk at the close, as the ledger keeps them."""

from typing import NamedTuple

from backtester.engine.positions.listed_delta import instrument_of
from backtester.engine.state import Position
from backtester.instruments.instrument import forward_name
from backtester.ledger.drivers import DRIVERS
from backtester.ledger.journal import to_units
from backtester.ledger.records import DayRecords, MarginedPosition, OptionPositions, TradeDay
from backtester.ledger.trade_book import TradeBook
from backtester.market.day import MarketDay


class ClosingMark(NamedTuple):
    """A trade's row of `marks`, in money. `delta` leaves out the underlying held.

    `ideal` is the day's P&L of the contract that a synthetic trade stands for.
    """

    value: float
    implied_vol: float | None = None
    vega: float = 0.0
    delta: float = 0.0
    pnl_realised: float = 0.0
    ideal: float | None = None


def write_holdings(
    position: Position, records: DayRecords, market: MarketDay, hedge_price_source: str | None
) -> None:
    """With no `hedge_price_source`, the delta is in listed futures or shares."""
    if records.is_brief:
        return
    trade, split = position.trade, position.split
    for series, strip in position.strips.items():
        discount = strip.expiry_slice.discount
        if strip.quantities.places.size:
            rows = strip.quantities.ledger_rows(strip.marks, discount, split, strip.listed_lot)
            records.option_positions.append(
                OptionPositions(trade, series.root, series.expiry, strip.listed_lot, rows)
            )
        if strip.futures and hedge_price_source:
            name = forward_name(market.underlying.symbol, series.expiry)
            units, price = strip.futures * split, strip.expiry_slice.hedge_price / split
            records.margined_positions.append(
                MarginedPosition(trade, name, "underlying", units, price, hedge_price_source)
            )
    for expiry, units, price in position.expired_forwards:
        name = forward_name(market.underlying.symbol, expiry)
        records.margined_positions.append(
            MarginedPosition(trade, name, "underlying", units * split, price / split, "fixing")
        )
    for each in position.delta_holdings:
        what = instrument_of(each, market.underlying)
        terms = each.quantity, each.price, each.price_source, each.multiplier
        records.margined_positions.append(MarginedPosition(trade, str(what), what.kind, *terms))
    for held in position.quoted:
        if held.quantity:
            lot = held.instrument.lot
            kind, lots = ("future", held.quantity / lot) if lot else ("swap", held.quantity)
            records.margined_positions.append(
                MarginedPosition(trade, held.name, kind, lots, held.price, "quote")
            )


def trade_day(position: Position, mark: ClosingMark, book: TradeBook) -> TradeDay:
    futures, split = position.stray_delta, position.split
    for strip in position.strips.values():
        futures += strip.futures
    for forward in position.expired_forwards:
        futures += forward.units
    return TradeDay(
        position.trade,
        position.contract.observation.expiry,
        to_units(mark.value),
        mark.implied_vol,
        mark.vega,
        mark.delta * split,
        (mark.delta + futures) * split,
        to_units(mark.pnl_realised),
        **book.pnl,
        ideal=None if mark.ideal is None else to_units(mark.ideal),
        **_driver_units(position, mark, book),
    )


def _driver_units(position: Position, mark: ClosingMark, book: TradeBook) -> dict[str, int]:
    """They sum to the P&L of the contract, of the listed options, or of the ideal contract."""
    if book.drivers is None or book.records.is_brief:
        return {}
    if mark.ideal is not None:  # a synthetic trade's marks are the opposite contract's
        sign, total = -1, to_units(mark.ideal)
    else:
        sign, total = 1, book.pnl["contract" if position.holds_contract else "options"]
    units = [to_units(sign * money) for money in book.drivers]
    return dict(zip(DRIVERS, (*units, total - sum(units)), strict=True))
