"""The value at risk of stored runs, as a table."""

from collections import defaultdict
from datetime import date
from typing import NamedTuple

from backtester.reports.held_book import HeldBook
from backtester.reports.past_losses import left_out, past_losses, require_terms
from backtester.reports.risk_table import TOTAL, Group, group_of, require_grouping
from backtester.risk.value_at_risk import Tail
from backtester.store.ledger.ledger_views import QueryResult
from backtester.strategies.risk_limits import RiskLimits

LEFT_OUT = (
    "Value at risk moves the price and each maturity's level of volatility. It leaves out the "
    "skew, noise in quotes, the basis, rates, FX and costs, which can be most of a hedged book's "
    "risk. `risk --exceptions` counts how often it has been passed."
)

_WORST_DAYS = 5


class ValueAtRiskTable(NamedTuple):
    """Each row of the `table` stands alone, so they need not add up to the last, the total.

    It rests on so many `scenarios`, and `worst` has the worst of their dates and results.
    """

    day: date
    currency: str
    confidence: float
    scenarios: int
    table: QueryResult
    worst: QueryResult
    warnings: list[str]


def terms_of(book: HeldBook, confidence: float | None, sessions: int | None) -> tuple[float, int]:
    """By default, those under the first run's `[limits]`."""
    close = book.runs[0].close
    return RiskLimits.terms(close and close.programme.limits, confidence, sessions)


def value_at_risk_table(
    book: HeldBook,
    by: str = "strategy",
    confidence: float | None = None,
    sessions: int | None = None,
) -> ValueAtRiskTable:
    """A trade may lie in several expiries, so by expiry there is only the total."""
    require_grouping(by)
    confidence, sessions = terms_of(book, confidence, sessions)
    require_terms(confidence, sessions)
    losses = past_losses(book.trades, book.day, confidence, sessions, book.history(sessions))
    groups: defaultdict[Group, list[int]] = defaultdict(list)
    owned = ((held, trade) for held in book.runs for trade in held.trades)
    for number, (held, trade) in enumerate(owned if by != "expiry" else ()):
        groups[group_of(held, trade, by)].append(number)
    tails = [(*group, losses.tail(trades)) for group, trades in groups.items()]
    rows = [
        (name, *tail, book.currency, book.day, run)
        for name, run, tail in (*tails, (TOTAL, None, losses.tail()))
    ]
    warnings, counted = [*book.warnings, *losses.warnings], 0
    for held in (held for held in book.runs if held.trades):
        own = losses.tail(range(counted, counted + len(held.trades)))
        counted += len(held.trades)
        at_home = own.value_at_risk * held.in_own_currency[0].fx / held.trades[0].fx
        warnings += left_out(book.db, held.run, losses, at_home)
    results = zip(losses.days, losses.pnl.sum(axis=0).tolist(), strict=True)
    return ValueAtRiskTable(
        book.day,
        book.currency,
        confidence,
        len(losses.days),
        QueryResult([by, *Tail._fields, "currency", "date", "run"], rows),
        QueryResult(["moves_of", "pnl"], sorted(results, key=lambda r: r[1])[:_WORST_DAYS]),
        [*warnings, LEFT_OUT],
    )
