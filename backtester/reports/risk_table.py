"""The greeks of stored runs, as a table."""

from collections import defaultdict
from datetime import date
from typing import NamedTuple

from backtester.errors import ProgrammeError, unknown
from backtester.reports.held_book import HeldBook
from backtester.risk.greeks import Greeks, greeks_by_expiry
from backtester.runs.caveats import is_reconstructed, with_chains
from backtester.store.ledger.ledger_views import QueryResult
from backtester.store.ledger.run_ledger import StoredRun

GROUPINGS = "strategy", "underlying", "expiry", "trade"
TOTAL = "total"

_WITHIN_A_RUN = "strategy", "trade"  # two runs may use one name


class RiskTable(NamedTuple):
    """The table's first column is named by `by`, and its last row is the total."""

    runs: list[StoredRun]
    day: date
    currency: str
    table: QueryResult
    warnings: list[str]

    @property
    def labelled(self) -> QueryResult:
        return with_chains(self.table, any(map(is_reconstructed, self.runs)))

    @property
    def total(self) -> dict[str, object]:
        return dict(zip(self.table.columns, self.table.rows[-1], strict=True))


def risk_table(book: HeldBook, by: str = "strategy") -> RiskTable:
    if by not in GROUPINGS:
        raise ProgrammeError(unknown("grouping", by, GROUPINGS))
    groups: defaultdict[tuple[str, str | None], list[Greeks]] = defaultdict(list)
    for held in book.runs:
        run = held.run.name if by in _WITHIN_A_RUN else None
        for trade in held.trades:
            for expiry, greeks in greeks_by_expiry(trade).items():
                names = trade.strategy, trade.now.underlying.symbol, str(expiry), trade.trade
                groups[names[GROUPINGS.index(by)], run].append(greeks)
    keyed = [(key, groups[key]) for key in (groups if by in _WITHIN_A_RUN else sorted(groups))]
    keyed.append(((TOTAL, None), [greeks for group in groups.values() for greeks in group]))
    day, currency = book.day, book.currency
    rows = [(name, *Greeks.total(group), currency, day, run) for (name, run), group in keyed]
    table = QueryResult([by, *Greeks._fields, "currency", "date", "run"], rows)
    return RiskTable([held.run for held in book.runs], day, currency, table, book.warnings)
