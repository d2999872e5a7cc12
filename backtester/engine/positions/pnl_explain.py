"""Revaluing one position overnight, and giving each part of the change its cause."""

from collections import defaultdict

import numpy as np

from backtester.engine.positions.listed_strip import explain_listed
from backtester.engine.positions.strip_hedge import StripHedge, explain_strip
from backtester.engine.state import ContractMark, ExpiryWeights, Position
from backtester.instruments.listed_options import ListedOptions
from backtester.instruments.observation import Move
from backtester.ledger.trade_book import TradeBook
from backtester.market.day import MarketDay
from backtester.market.quotes import Series
from backtester.market.slices import Slice
from backtester.models.claims import SyntheticSwap
from backtester.models.expiry_slice import ExpirySlice
from backtester.models.valuation import PricingContext


class PnlExplain:
    """Gathers the hedge's change, strip by strip, and then sets the contract's against it.

    Amounts are changes in forward value at yesterday's discount factor. The discount factor's
    own change is `interest`.
    """

    def __init__(
        self, position: Position, book: TradeBook, move: Move, dividend: float, holds_forwards: bool
    ) -> None:
        self._holds_forwards = holds_forwards
        self.is_jump = abs(move.log_return) > position.mark.jump_size
        self._position = position
        self._book = book
        self._move = move
        self._dividend = dividend
        self._mark = position.mark
        self._expiry_slices = position.expiry_slices
        self._swap_changes: defaultdict[SyntheticSwap, float] = defaultdict(float)
        self._quoted_change = 0.0

    def revalue_strip(self, series: Series, listed: Slice, expiry_slice: ExpirySlice) -> None:
        position, book = self._position, self._book
        before = position.strips[series]
        position.strips[series] = after = before.marked(listed, expiry_slice)
        observation = position.contract.observation
        move = observation.move(before.expiry_slice.fixing, expiry_slice.fixing, self._dividend)
        if isinstance(position.contract, ListedOptions):
            day = explain_listed(before, after)
        else:
            day = explain_strip(before, after, move, "jump" if self.is_jump else "sampling")
        for cause, money in day.causes.items():
            book.explain(cause, money)
        for claim, change in day.swaps.items():
            self._swap_changes[claim] += change
            book.explain("interest", change * (before.expiry_slice.discount - self._mark.discount))
        if self._holds_forwards:
            book.earn("underlying", day.underlying_pnl, "variation margin")
        else:  # `ListedDelta` adds the gain of the futures or shares that stand for them
            book.explain("basis", -day.underlying_pnl)

    def revalue_quoted(self, context: PricingContext) -> None:
        position = self._position
        revalued = []
        for held in position.quoted:
            price = held.instrument.price(context)
            self._book.earn("swaps", held.quantity * (price - held.price), "variation margin")
            self._book.explain("sizing", (held.quantity - held.ideal) * (price - held.price))
            self._quoted_change += held.ideal * (price - held.price)
            revalued.append(held._replace(price=price))
        position.quoted = tuple(revalued)

    def revalue_contract(self, mark: ContractMark, hedged_share: float) -> None:
        """Call last, with the position's expiry slices brought up to date."""
        position, book, before = self._position, self._book, self._mark
        change = before.discount * (mark.value - before.value)
        book.explain("interest", (mark.discount - before.discount) * mark.value)
        book.explain("unhedged", (1 - hedged_share) * change)
        target = position.target
        if target is None:
            return
        swaps_change = self._quoted_change
        for quantity, claim in target.holdings:
            if not isinstance(claim, SyntheticSwap):
                continue
            hedged = before.discount * self._swap_changes[claim]
            if position.horizons[claim.horizon].listed:
                swaps_change += hedged
                continue
            expiry_slices = (
                self._expiry_slices[claim.horizon],
                position.expiry_slices[claim.horizon],
            )
            size = -position.sign * hedged_share * quantity * before.discount
            unlisted = size * claim.explain(*expiry_slices, self._move).swap
            book.explain("expiry_mismatch", hedged - unlisted)
            swaps_change += unlisted
        if not target.exact:
            book.explain("model", hedged_share * change + swaps_change)


def note_model_marks(strip: StripHedge, book: TradeBook) -> None:
    """The notice's size is the money that rests on the smile alone."""
    if strip.marks.are_all_quoted:
        return
    places = strip.quantities.places
    if count := len(places) - np.count_nonzero(strip.marks.quoted.take(places)):
        unquoted = ~strip.marks.quoted
        book.notify(
            "model_marks",
            f"{count} of the {strip.series} options held have no quote, and are marked on the "
            "smile.",
            strip.expiry_slice.discount
            * float(np.abs(strip.held[unquoted]) @ strip.marks.marks[unquoted]),
        )


def follow_new_listing(position: Position, market: MarketDay) -> ExpiryWeights | None:
    """The expiry's horizon, noting whether morning options have come to be listed for it."""
    final = position.horizons.get("expiry")
    if not final or final.listed or final.listed_since:
        return final
    in_morning = market.underlying.settles_in_morning(position.root)
    if in_morning and Series(position.root, final.day) in market.listed:
        final = final._replace(listed_since=True)
        position.horizons = position.horizons | {"expiry": final}
    return final
