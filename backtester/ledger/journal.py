"""Double-entry bookkeeping in whole millionths of the currency, so that sums are exact."""

from collections.abc import Iterable
from typing import NamedTuple

UNITS_PER_CURRENCY = 1_000_000

CASH, CONTRACT, OPTIONS = "cash", "contract", "options"
OPENING_BALANCE = "opening_balance"
PNL_COLUMNS = ("contract", "options", "swaps", "underlying", "costs", "interest")


def to_units(money: float) -> int:
    """Raises on NaN or infinity, which must never reach the books."""
    return round(money * UNITS_PER_CURRENCY)


def pnl_account(column: str) -> str:
    return f"pnl:{column}"


class JournalEntry(NamedTuple):
    """Debits one account and credits another alike. A gain is a credit to a `pnl:` account."""

    trade: str
    memo: str
    debit: str
    credit: str
    units: int


def money_places(cells: Iterable[object]) -> int:
    """The decimals at which to show these amounts: none, unless all are small, as in bitcoin."""
    largest = max((abs(cell) for cell in cells if isinstance(cell, float)), default=0.0)
    return 4 if 0 < largest < 100 else 0
