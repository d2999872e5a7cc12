"""The greeks of stored runs, as a table, with the limits that they breach."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from datetime import date
from typing import Any, NamedTuple

from backtester.errors import DataError, ProgrammeError, unknown
from backtester.market.past_moves import volatility_index_of
from backtester.reports.held_book import HeldBook, HeldRun
from backtester.reports.past_losses import left_out, past_losses
from backtester.risk import vol_betas
from backtester.risk.greeks import Greeks, greeks_by_expiry
from backtester.risk.limits import Breach, greek_breaches, tail_breaches, unchecked_tail
from backtester.risk.next_session import HeldTrade
from backtester.risk.value_at_risk import Tail
from backtester.risk.vol_betas import VolBetas
from backtester.runs.caveats import is_reconstructed, with_chains
from backtester.store.ledger.ledger_views import QueryResult
from backtester.store.ledger.run_ledger import StoredRun

GROUPINGS = "strategy", "underlying", "expiry", "trade"
TOTAL = "total"
HELD_STILL = (
    "Listed puts, calls and spreads have Black's delta and gamma, with each strike's volatility "
    "held still. For other contracts and their hedges, the smile moves with the forward."
)

_WITHIN_A_RUN = "strategy", "trade"  # two runs may use one name

Group = tuple[str, str | None]
"""A row's name, and its run if it belongs to one."""


class RiskTable(NamedTuple):
    """The table's first column is named by `by`, and its last row is the total.

    The `breaches` are among the `warnings` too. `tail` is known if a limit called for it.
    """

    runs: list[StoredRun]
    day: date
    currency: str
    table: QueryResult
    warnings: list[str]
    breaches: Sequence[Breach] = ()
    tail: Tail | None = None

    @property
    def labelled(self) -> QueryResult:
        return with_chains(self.table, any(map(is_reconstructed, self.runs)))

    @property
    def total(self) -> dict[str, Any]:
        return dict(zip(self.table.columns, self.table.rows[-1], strict=True))


def risk_table(
    book: HeldBook, by: str = "strategy", checks_tail: bool = False, with_vol: bool = True
) -> RiskTable:
    """History takes time to read. So limits on value at risk are checked only if it `checks_tail`,
    and `delta_with_vol` is estimated only `with_vol`."""
    require_grouping(by)
    betas, tail = _betas(book) if with_vol else {}, None
    groups: defaultdict[Group, list[Greeks]] = defaultdict(list)
    breaches: list[Breach] = []
    warnings = list(book.warnings)
    for held in book.runs:
        own: defaultdict[date, list[Greeks]] = defaultdict(list)
        for trade, at_home in zip(held.trades, held.in_own_currency, strict=True):
            for expiry, greeks in greeks_by_expiry(trade, betas.get(_moves_with(trade))).items():
                groups[group_of(held, trade, by, expiry)].append(greeks)
                own[expiry].append(greeks.times(at_home.fx / trade.fx))
                if with_vol and math.isnan(greeks.delta_with_vol):
                    warnings.append(_why_no_betas(trade))
        by_expiry = {expiry: Greeks.total(own[expiry]) for expiry in sorted(own)}
        found, tail = _breaches(book, held, by_expiry, checks_tail, warnings)
        breaches += found
    keyed = [(key, groups[key]) for key in (groups if by in _WITHIN_A_RUN else sorted(groups))]
    keyed.append(((TOTAL, None), [greeks for group in groups.values() for greeks in group]))
    day, currency = book.day, book.currency
    rows = [(name, *cells(Greeks.total(group)), currency, day, run) for (name, run), group in keyed]
    return RiskTable(
        [held.run for held in book.runs],
        day,
        currency,
        QueryResult([by, *Greeks._fields, "currency", "date", "run"], rows),
        list(dict.fromkeys([*(breach.message for breach in breaches), *warnings])),
        breaches,
        tail if len(book.runs) == 1 else None,
    )


def require_grouping(by: str) -> None:
    if by not in GROUPINGS:
        raise ProgrammeError(unknown("grouping", by, GROUPINGS))


def group_of(held: HeldRun, trade: HeldTrade, by: str, expiry: date | None = None) -> Group:
    names = trade.strategy, trade.symbol, str(expiry), trade.trade
    return names[GROUPINGS.index(by)], held.run.name if by in _WITHIN_A_RUN else None


def cells(figures: Iterable[float]) -> Iterator[float | None]:
    return (None if math.isnan(figure) else figure for figure in figures)


def _betas(book: HeldBook) -> dict[str, VolBetas | None]:
    """By what a trade `_moves_with`. Options on a volatility future take those of the book's
    underlying that it is the volatility of."""
    sources = {trade.symbol: trade.source for trade in book.trades if not trade.now.is_on_futures}
    betas = {}
    for symbol, source in sources.items():
        betas[symbol] = VolBetas.of(book.past_moves(source, vol_betas.SESSIONS))
        if (index := volatility_index_of(source)) not in (None, symbol):
            betas[f"{index} futures"] = betas[symbol]
    return betas


def _moves_with(trade: HeldTrade) -> str:
    return f"{trade.symbol} futures" if trade.now.is_on_futures else trade.symbol


def _why_no_betas(trade: HeldTrade) -> str:
    if trade.now.is_on_futures:
        return (
            f"`delta_with_vol` is blank for {trade.symbol}: it takes the history of the index that "
            "this is the volatility of, and a trade on that among these runs."
        )
    return (
        f"`delta_with_vol` is blank for {trade.symbol}: fewer than {vol_betas.LEAST_SESSIONS} of "
        f"the last {vol_betas.SESSIONS} sessions have a stored move in both price and volatility."
    )


def _breaches(
    book: HeldBook,
    held: HeldRun,
    by_expiry: dict[date, Greeks],
    checks_tail: bool,
    warnings: list[str],
) -> tuple[list[Breach], Tail | None]:
    """Each run is held to its own limits, alone, in its own currency."""
    if not (held.close and (limits := held.close.programme.limits)):
        return [], None
    name, currency, day = held.run.name, held.run.currency, book.day
    breaches = list(greek_breaches(limits, by_expiry, name, currency))
    if not limits.needs_history:
        return breaches, None
    if not checks_tail:
        return [*breaches, unchecked_tail(name, "`backtester risk` does that.")], None
    try:
        losses = past_losses(held.in_own_currency, day, limits.confidence, limits.history_sessions)
    except DataError as error:
        return [*breaches, unchecked_tail(name, str(error))], None
    tail = losses.tail()
    warnings += [*losses.warnings, *left_out(book.db, held.run, losses, tail.value_at_risk)]
    return [*breaches, *tail_breaches(limits, tail, name, currency)], tail
