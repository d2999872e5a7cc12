"""Splits, special dividends and changes of lot: how each alters the options that a trade holds.

A position stays in the shares of its start, so a split changes only the terms in which it is
shown. A special dividend changes the options themselves.
"""

from dataclasses import replace
from datetime import date

import numpy as np

from backtester.engine.positions.strip_hedge import StripHedge
from backtester.engine.rebalancing.replication import restated
from backtester.engine.state import Position
from backtester.errors import DataError
from backtester.hedging.settings import HedgeSettings
from backtester.ledger.trade_book import TradeBook
from backtester.market.day import MarketDay
from backtester.market.listings import LARGE_DIVIDEND, Listings, nearest_listed
from backtester.market.quotes import Fixing
from backtester.market.slices import CALL, Slice
from backtester.quant.arrays import Array, Mask

_UNLIKELY_ORDINARY = 0.05  # a dividend, as a share of the price


def follow_corporate_actions(
    position: Position, market: MarketDay, fixing: Fixing, last_day: date, book: TradeBook
) -> float:
    """Brings the position's lots up to date, and gives the day's cut in strikes, for
    `restruck` to apply once the day's move has been marked."""
    if fixing.split != 1:
        book.notify("split", f"Each share has become {fixing.split:g}, and the options with it.")
    _follow_lots(position, market, book)
    cut = _strike_cut(position, market, fixing, last_day)
    if cut:
        _note_cut(cut, fixing, book)
    elif fixing.dividend:
        _query_dividend(position, market, fixing, book)
    return cut


def is_untouched(position: Position, strip: StripHedge, market: MarketDay) -> bool:
    """Whether the strip is quoted today, with no corporate action to follow or to look for."""
    fixing = market.fixing
    if not fixing or fixing.dividend or fixing.split != 1 or position.split != 1:
        return False
    listed = market.slice(strip.series)
    return bool(
        listed
        and listed.quotes
        and listed.quotes.multiplier == strip.listed_lot == strip.multiplier
        and listed.lists_all(strip.strikes)
        and np.count_nonzero(strip.marks.quoted)
    )


def restruck(
    strip: StripHedge, listed: Slice, cut: float, split: float, settings: HedgeSettings
) -> StripHedge:
    """With its strikes as the exchange now lists them. `cut` is in the exchange's shares."""
    if not strip.strikes.size or (not cut and split == 1):
        return strip

    def adjusted(strikes: Array) -> tuple[Array, Mask]:
        """And which are kept: a put whose strike falls to nothing is worth nothing."""
        lowered = (strikes / split - cut).round(2) * split if cut else strikes
        return nearest_listed(lowered[lowered > 0], listed.strikes, split)[0], lowered > 0

    strikes, kept = adjusted(strip.strikes)
    if np.array_equal(strikes, strip.strikes):
        return strip
    if strip.held[CALL, ~kept].any():
        raise DataError(
            f"A dividend of {cut:g} is more than the strike of a {strip.series} call that is held. "
            "Such an adjustment is not modelled: unwind the trade before the ex-date."
        )
    if late := strip.late:
        late_strikes, is_left = adjusted(late.strikes)
        late = late._replace(strikes=late_strikes, purchases=late.purchases[:, is_left])
    strip = replace(
        strip,
        strikes=strikes,
        marks=listed.marks(strikes),
        held=strip.held.compress(kept, axis=1),
        ideal=strip.ideal.compress(kept, axis=1),
        wanted=strip.wanted[kept],
        replica=strip.replica
        and replace(strip.replica, strikes=adjusted(strip.replica.strikes)[0]),
        late=late,
    )
    if not (cut and strip.replica and strip.expiry_slice.returns_left):
        return strip
    # A strip moved sideways is no longer the ideal one, but what was bought to hold is still held.
    strip = restated(strip, listed, strip.claims, settings, strip.replica.strikes)
    return replace(strip, wanted=strip.held.sum(axis=0))


def _follow_lots(position: Position, market: MarketDay, book: TradeBook) -> None:
    for series, strip in position.strips.items():
        listed = market.slice(series) if series.expiry > market.day else None
        lot = listed.quotes.multiplier if listed and listed.quotes else strip.listed_lot
        if lot != strip.listed_lot and strip.held.any():
            book.notify(
                "split",
                f"The {series} lot has gone from {strip.listed_lot:g} to {lot:g}. The options held "
                "cover as much as before, in the new lots.",
            )
        if lot != strip.listed_lot or lot / position.split != strip.multiplier:
            position.strips[series] = replace(strip, multiplier=lot / position.split, lot=lot)


def _strike_cut(position: Position, market: MarketDay, fixing: Fixing, last_day: date) -> float:
    """Earlier chains are read only if there is a dividend, or a strike was or is not quoted."""
    for series, strip in position.strips.items():
        if not (strip.strikes.size or strip.futures):
            continue
        is_listed = series.expiry <= market.day or (
            (listed := market.slice(series)) is not None
            and listed.lists_all(strip.strikes / position.split)
        )
        if fixing.dividend or not (is_listed and np.count_nonzero(strip.marks.quoted)):
            return Listings(market).strike_cut(series, last_day, position.entered)
    return 0.0


def _query_dividend(position: Position, market: MarketDay, fixing: Fixing, book: TradeBook) -> None:
    held = [series for series, strip in position.strips.items() if strip.held.any()]
    is_seen = any(series.expiry > market.day and market.slice(series) for series in held)
    share = fixing.dividend / fixing.level
    if held and share > (_UNLIKELY_ORDINARY if is_seen else LARGE_DIVIDEND):
        book.notify(
            "large_dividend",
            f"The dividend of {fixing.dividend:g} is {share:.1%} of the price, but no chain shows "
            "strikes lowered by it, so those held stay. If it was a special one, give its date in "
            "the market's `special_dividends`.",
            share,
        )


def _note_cut(cut: float, fixing: Fixing, book: TradeBook) -> None:
    share = cut / fixing.level
    book.notify(
        "special_dividend",
        f"The exchange has lowered every strike by {cut:g}. A strip held through that "
        "hedges less variance than it did: see `basis` and `sizing`.",
        share,
    )
    if not fixing.dividend:
        book.notify(
            "missing_dividend",
            f"Strikes fell by {cut:g}, but no dividend is stored, so the contract counts "
            "the fall in price as a return. Load the dividend with `backtester ingest`.",
            share,
        )
