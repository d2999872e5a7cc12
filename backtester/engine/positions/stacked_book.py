"""A cohort's books, which stand where a manager expects one trade's."""

from collections.abc import Sequence
from itertools import compress

from backtester.engine.positions.columns import stacked, unstacked, unstacked_records
from backtester.ledger.journal import PNL_COLUMNS, JournalEntry, to_units
from backtester.ledger.records import Cause, DayRecords
from backtester.ledger.trade_book import TradeBook


class StackedBook(TradeBook):
    """Posts to each trade's own balances. Its `records` are stacked until it hands them out."""

    def __init__(self, books: Sequence[TradeBook]) -> None:
        self._books, self._count, self._days_records = books, len(books), books[0].records
        self._balances = [book.balances for book in books]
        trades = stacked([book.trade for book in books])
        super().__init__(trades, {}, DayRecords(self._days_records.day))

    def balance(self, account: str) -> int:
        units: int = stacked([balances.get(account, 0) for balances in self._balances])
        return units

    def revalue(self, account: str, money: float) -> None:
        self.balances[account] = self.balance(account)
        super().revalue(account, money)

    def post(self, memo: str, debit: str, credit: str, units: int) -> None:
        amounts = list(unstacked(units, self._count))
        for balances, own in zip(self._balances, amounts, strict=True):
            if own:
                balances[debit] = balances.get(debit, 0) + own
                balances[credit] = balances.get(credit, 0) - own
        entries = JournalEntry(self.trade, memo, debit, credit, units)
        self._days_records.entries += compress(unstacked_records(entries, self._count), amounts)

    def notify(self, code: str, message: str, size: float | None = None) -> None:
        for book in self._books:
            book.notify(code, message, size)

    def close(self) -> None:
        """With what each trade has paid for its own fills."""
        books, count = self._books, self._count
        if paid := dict.fromkeys(cause for book in books for cause in book.causes):
            for name in PNL_COLUMNS:
                self.pnl[name] += stacked([book.pnl[name] for book in books])
        for cause in paid:
            self.explain(cause, stacked([book.causes.get(cause, 0.0) for book in books]))
        units = {cause: to_units(money) for cause, money in self.causes.items()}
        units["unexplained"] = sum(self.pnl.values()) - sum(units.values())
        for cause, amounts in sorted(units.items()):  # as the ledger's key has them
            records = unstacked_records(Cause(self.trade, cause, amounts), count)
            if cause == "unexplained":
                self._days_records.causes += records
            elif any(unstacked(amounts, count)):
                self._days_records.causes += compress(records, unstacked(amounts, count))

    def hand_out(self) -> None:
        """Adds each trade's own records to the day's."""
        for name, records in vars(self.records).items():
            for record in records if isinstance(records, list) else ():
                getattr(self._days_records, name).extend(unstacked_records(record, self._count))
