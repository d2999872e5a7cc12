"""One trade's books for one day."""

from collections import defaultdict

from backtester.ledger.drivers import Drivers
from backtester.ledger.journal import (
    CASH,
    OPENING_BALANCE,
    PNL_COLUMNS,
    JournalEntry,
    pnl_account,
    to_units,
)
from backtester.ledger.records import Cause, DayRecords

_NO_DRIVERS = Drivers()


class TradeBook:
    """Keeps two accounts of the day that know nothing of each other.

    P&L comes from cash that moved and closing values. Causes come from their formulas.
    `balances`, in units by account, is updated in place.
    """

    def __init__(self, trade: str, balances: dict[str, int], records: DayRecords) -> None:
        self.trade = trade
        self.records = records
        self.balances = balances
        self.pnl = dict.fromkeys(PNL_COLUMNS, 0)
        self.drivers: Drivers | None = _NO_DRIVERS
        self.causes: defaultdict[str, float] = defaultdict(float)

    def receive(self, account: str, money: float, memo: str) -> None:
        """Cash in exchange for an asset. A negative amount is a purchase."""
        self.post(memo, CASH, account, to_units(money))

    def bring_in(self, account: str, money: float) -> None:
        """An asset that was held before the books were opened. It is neither cash nor a gain."""
        self.post("opening balance", account, OPENING_BALANCE, to_units(money))

    def earn(self, column: str, money: float, memo: str) -> None:
        """Cash that is a gain at once. A negative amount is a loss."""
        self.gain(CASH, column, to_units(money), memo)

    def revalue(self, account: str, money: float) -> None:
        self.gain(account, account, to_units(money) - self.balances.get(account, 0), "revaluation")

    def explain(self, cause: str, money: float) -> None:
        self.causes[cause] += money

    def pay_costs(self, money: float, memo: str, cause: str = "costs") -> None:
        if money:
            self.earn("costs", -money, memo)
            self.explain(cause, -money)

    def notify(self, code: str, message: str, size: float | None = None) -> None:
        self.records.notify(self.trade, code, message, size)

    def close(self) -> None:
        """Write the causes, with whatever they leave of the P&L as `unexplained`."""
        causes = {cause: to_units(money) for cause, money in self.causes.items()}
        causes = {cause: units for cause, units in causes.items() if units}
        causes["unexplained"] = sum(self.pnl.values()) - sum(causes.values())
        self.records.causes += [Cause(self.trade, *item) for item in causes.items()]

    def gain(self, account: str, column: str, units: int, memo: str) -> None:
        self.pnl[column] += units
        self.post(memo, account, pnl_account(column), units)

    def post(self, memo: str, debit: str, credit: str, units: int) -> None:
        if units:
            balances, entry = self.balances, (self.trade, memo, debit, credit, units)
            self.records.entries.append(tuple.__new__(JournalEntry, entry))  # in half the time
            balances[debit] = balances.get(debit, 0) + units
            balances[credit] = balances.get(credit, 0) - units
