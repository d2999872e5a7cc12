"""The bookkeeping: records that were made separately must agree. No market data is read."""

from collections import defaultdict
from collections.abc import Callable, Iterator

import numpy as np

from backtester.ledger.journal import (
    CONTRACT,
    OPTIONS,
    PNL_COLUMNS,
    UNITS_PER_CURRENCY,
    pnl_account,
)
from backtester.store.ledger.ledger_checks import DayOfTrade, StoredBooks

_CENT_PER_VEGA = 0.01 / 100_000
_ROUNDING_UNITS = 20  # each of a day's causes and entries is rounded to a unit


def _entries_balance(books: StoredBooks) -> Iterator[str]:
    for entry, units in books.unbalanced_entries():
        yield f"entry {entry} is out by {_money(int(units))}"
    count, last = books.count_and_last_entry()
    if count != last:
        yield f"{last - count} of {last} entries are missing"


def _journal_matches_pnl(books: StoredBooks) -> Iterator[str]:
    for key in sorted(books.days.keys() | books.postings.keys()):
        pnl = books.days[key].pnl if key in books.days else dict.fromkeys(PNL_COLUMNS, 0)
        for name, units in pnl.items():
            if (posted := -books.postings[key].get(pnl_account(name), 0)) != units:
                yield f"{_at(key)}: {name} is {_money(units)}; the journal has {_money(posted)}"


def _causes_sum_to_pnl(books: StoredBooks) -> Iterator[str]:
    causes = books.causes()
    for key in sorted(books.days.keys() | causes.keys()):
        total = sum(books.days[key].pnl.values()) if key in books.days else 0
        if total != (explained := causes.get(key, 0)):
            yield f"{_at(key)}: P&L is {_money(total)}; its causes make {_money(explained)}"


def _drivers_sum_to_pnl(books: StoredBooks) -> Iterator[str]:
    """A day from before drivers were kept has none at all."""
    for day, trade, ideal, *drivers in books.drivers():
        if all(units is None for units in drivers):
            continue
        column = "options" if trade in books.without_contract else "contract"
        own = books.days[day, trade].pnl[column] if ideal is None else ideal
        if None in drivers:
            yield f"{_at((day, trade))}: a driver is missing"
        elif (total := sum(drivers)) != own:
            yield f"{_at((day, trade))}: it made {_money(own)}; its drivers make {_money(total)}"


def _little_is_unexplained(books: StoredBooks) -> Iterator[str]:
    for (day, trade), units in sorted(books.causes(only_unexplained=True).items()):
        allowed = books.vega.get(trade, 0) * _CENT_PER_VEGA * UNITS_PER_CURRENCY
        if abs(units) >= max(allowed, _ROUNDING_UNITS):
            yield f"{_at((day, trade))}: {_money(units)} is unexplained"


def _balances_match_marks(books: StoredBooks) -> Iterator[str]:
    net: defaultdict[DayOfTrade, float] = defaultdict(float)
    gross: defaultdict[DayOfTrade, float] = defaultdict(float)
    for strip in books.strips():
        values = strip.lots * strip.prices * strip.multiplier * UNITS_PER_CURRENCY
        net[strip.day, strip.trade] += values.sum()
        gross[strip.day, strip.trade] += np.abs(values).sum()
    balances: defaultdict[tuple[str, str], int] = defaultdict(int)
    for key in sorted(books.days.keys() | net.keys()):
        day, trade = key
        for account in (CONTRACT, OPTIONS):
            balances[trade, account] += books.postings[key].get(account, 0)
        is_open = key in books.days and (trade not in books.ended or day < books.ended[trade])
        mark = books.days[key].mark if is_open and trade not in books.without_contract else 0
        if balances[trade, CONTRACT] != mark:
            yield f"{_at(key)}: the contract's balance is not its mark of {_money(mark)}"
        if not abs(balances[trade, OPTIONS] - net[key]) <= 1 + 1e-12 * gross[key]:
            yield f"{_at(key)}: the options' balance is not their value of {_money(net[key])}"


def _nothing_outlives_its_expiry(books: StoredBooks) -> Iterator[str]:
    for day, trade, root, expiry in books.held_when_expired():
        yield f"{_at((day, trade))}: {root} {expiry} options are still held"
    expiries = {}
    for day, trade in sorted(books.days):
        expiries[trade] = expiry = books.days[day, trade].expiry
        if day >= expiry and not (trade in books.ended and books.ended[trade] <= day):
            yield f"{_at((day, trade))}: the trade is open, though it expired on {expiry}"
    for trade in books.vega:
        if trade not in expiries:
            yield f"{trade} was opened and never marked"
        elif trade not in books.ended and str(expiries[trade]) <= str(books.run.last_day):
            yield f"{trade} expired on {expiries[trade]} and was never settled"


CHECKS: dict[str, Callable[[StoredBooks], Iterator[str]]] = {
    "entries balance": _entries_balance,
    "the journal matches the P&L": _journal_matches_pnl,
    "causes sum to the P&L": _causes_sum_to_pnl,
    "drivers sum to the contract's P&L": _drivers_sum_to_pnl,
    "under a cent per 100,000 of vega is unexplained": _little_is_unexplained,
    "balances match marks and positions": _balances_match_marks,
    "nothing outlives its expiry": _nothing_outlives_its_expiry,
}


def _at(key: DayOfTrade) -> str:
    return f"{key[1]} on {key[0]}"


def _money(units: float) -> str:
    return f"{units / UNITS_PER_CURRENCY:,.6f}"
