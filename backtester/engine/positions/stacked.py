"""A cohort's strips and its books, which stand where a manager expects one trade's."""

from collections.abc import Sequence
from functools import cached_property
from itertools import repeat
from operator import attrgetter
from typing import Any, cast

from backtester.engine.positions.columns import (
    stacked,
    stacked_record,
    unstacked,
    unstacked_records,
)
from backtester.engine.positions.strip_hedge import MarkChanges, ReplicaValues, StripHedge
from backtester.hedging.replicator import Claims, Replica, wing_prices_of
from backtester.ledger.journal import PNL_COLUMNS, pnl_account, to_units
from backtester.ledger.records import Cause, DayRecords
from backtester.ledger.trade_book import TradeBook
from backtester.market.slices import Slice
from backtester.models.expiry_slice import ExpirySlice


def _stacked_property(name: str) -> Any:
    read = attrgetter(name)
    return cached_property(lambda self: stacked(list(map(read, self.strips))))


class StackedStrip:
    """`strips` are of one series. `expiry_slice` and `claims` are theirs, stacked.

    Before it is marked, it is told each one's own slice at the new close, in `todays_slices`.
    """

    todays_slices: list[ExpirySlice]

    def __init__(self, strips: list[StripHedge], expiry_slice: ExpirySlice, claims: Claims) -> None:
        self.strips, self.expiry_slice, self.claims = strips, expiry_slice, claims

    futures = _stacked_property("futures")
    ideal_shares = _stacked_property("ideal_shares")
    options_value = _stacked_property("options_value")
    parity_forwards = _stacked_property("parity_forwards")
    held_delta = _stacked_property("held_delta")
    excess_delta = _stacked_property("excess_delta")

    @cached_property
    def values(self) -> ReplicaValues:
        return stacked_record([strip.values for strip in self.strips])

    def marked(self, listed: Slice, expiry_slice: ExpirySlice) -> "StackedStrip":
        replicas = [cast(Replica, strip.replica) for strip in self.strips]
        wings = wing_prices_of(replicas, expiry_slice.smile)
        strips = list(
            map(StripHedge.marked, self.strips, repeat(listed), self.todays_slices, wings)
        )
        return StackedStrip(strips, expiry_slice, self.claims)

    def changes_to(self, after: "StackedStrip") -> MarkChanges:
        return stacked_record(list(map(StripHedge.changes_to, self.strips, after.strips)))

    def with_delta(self, futures: Any, ideal_shares: Any) -> "StackedStrip":
        columns = (unstacked(each, len(self.strips)) for each in (futures, ideal_shares))
        strips = list(map(StripHedge.with_delta, self.strips, *columns))
        return StackedStrip(strips, self.expiry_slice, self.claims)


class StackedBook(TradeBook):
    """Posts to each trade's own books. Its `records` are stacked until it hands them out."""

    def __init__(self, books: Sequence[TradeBook]) -> None:
        self._books, self._count = books, len(books)
        trades = stacked([book.trade for book in books])
        super().__init__(trades, {}, DayRecords(books[0].records.day))

    def revalue(self, account: str, money: float) -> None:
        self.balances[account] = stacked([book.balances.get(account, 0) for book in self._books])
        super().revalue(account, money)

    def notify(self, code: str, message: str, size: float | None = None) -> None:
        for book in self._books:
            book.notify(code, message, size)

    def close(self) -> None:
        """With what each trade has paid for its own fills."""
        books, causes = self._books, self._books[0].records.causes
        self.pnl = {name: stacked([book.pnl[name] for book in books]) for name in PNL_COLUMNS}
        for cause in dict.fromkeys(cause for book in books for cause in book.causes):
            self.explain(cause, stacked([book.causes.get(cause, 0.0) for book in books]))
        units = {cause: to_units(money) for cause, money in self.causes.items()}
        units["unexplained"] = sum(self.pnl.values()) - sum(units.values())
        for cause, amounts in units.items():
            records = unstacked_records(Cause(self.trade, cause, amounts), self._count)
            causes += records if cause == "unexplained" else filter(attrgetter("units"), records)

    def hand_out(self) -> None:
        """Adds each trade's own records to the day's."""
        for name, records in vars(self.records).items():
            for record in records if isinstance(records, list) else ():
                getattr(self._books[0].records, name).extend(unstacked_records(record, self._count))

    def gain(self, account: str, column: str, units: int, memo: str) -> None:
        credit = pnl_account(column)
        for book, own in zip(self._books, unstacked(units, self._count), strict=True):
            if own:
                book.pnl[column] += own
                book.post(memo, account, credit, own)
