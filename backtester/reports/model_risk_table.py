"""The value of what stored runs held, under each model of the range."""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

from backtester.engine.state import Position
from backtester.models.model_range import PRUDENT, ModelRange, contract_range, is_covered, netted
from backtester.models.valuation import PricingContext
from backtester.reports.held_book import HeldBook
from backtester.reports.risk_table import Group, RiskTable, group_of
from backtester.runs.past_close import PastClose
from backtester.store.ledger.ledger_views import QueryResult

COLUMNS = "value", "model_low", "model_high", "prudent_low", "prudent_high"


class Valued(NamedTuple):
    """Money from the programme's side: as `booked`, and in every case of the range."""

    booked: float
    models: ModelRange

    @classmethod
    def total(cls, parts: list["Valued"]) -> "Valued":
        return cls(sum((part.booked for part in parts), 0.0), netted(p.models for p in parts))

    @classmethod
    def certain(cls, money: float, *warnings: str) -> "Valued":
        return cls(money, ModelRange(dict.fromkeys(PRUDENT, money), warnings))

    @property
    def cells(self) -> tuple[float, ...]:
        """In the order of `COLUMNS`."""
        return self.booked, *self.models.span(), *self.models.span(PRUDENT)


def valued(context: PricingContext, size: float, booked: float) -> Valued:
    """`size` multiplies the buyer's undiscounted value. A model that fails leaves the contract at
    its mark, and says so."""
    found = contract_range(context)
    values = dict.fromkeys(PRUDENT, booked) | {c: size * v for c, v in found.values.items()}
    place = f"{context.market.underlying.symbol} to {context.contract.observation.expiry}"
    said = (f"The model range of {place}, on {context.market.day}: {w}." for w in found.warnings)
    return Valued(booked, ModelRange(values, tuple(said)))


def contracts_at(close: PastClose, fx: dict[str, float]) -> Iterator[tuple[Position, Valued]]:
    """The open contracts, with `fx` by trade."""
    for config in close.programme.strategies:
        for position in close.state.of(config.key).positions:
            if not (position.is_open and position.holds_contract):
                continue
            context = position.context(close.market[config.underlying], config.hedge, {})
            rate, mark = fx[position.trade], position.mark
            if is_covered(context) and config.hedge.swaps == "synthetic":
                size = rate * position.sign * mark.discount
                yield position, valued(context, size, rate * mark.present_value)
                continue
            quoted = " on dealers' quotes" if is_covered(context) else ""
            why = f"The model range leaves each {position.contract.name} at its mark{quoted}."
            yield position, Valued.certain(rate * mark.present_value, why)


def with_model_range(result: RiskTable, book: HeldBook, by: str) -> RiskTable:
    """Adds `COLUMNS`: contracts by each model, and listed options at their marks. By expiry, only
    the total has them, since a contract may draw on several."""
    groups: defaultdict[Group, list[Valued]] = defaultdict(list)
    for held in book.runs:
        if not held.close:
            continue
        trades = {trade.trade: trade for trade in held.trades}
        parts = [*contracts_at(held.close, {name: trade.fx for name, trade in trades.items()})]
        parts += [
            (position, Valued.certain(trades[position.trade].fx * position.options_value))
            for position in held.close.state.positions
        ]
        for position, part in parts:
            groups[group_of(held, trades[position.trade], by)].append(part)
    totals = {key: Valued.total(group) for key, group in groups.items()}
    total, (columns, rows) = Valued.total([*totals.values()]), result.table
    found = [totals.get((row[0], row[columns.index("run")])) for row in rows[:-1]]
    cells = [each.cells if each else (None,) * len(COLUMNS) for each in (*found, total)]
    return result._replace(
        table=QueryResult(
            [*columns, *COLUMNS], [(*r, *c) for r, c in zip(rows, cells, strict=True)]
        ),
        warnings=[*result.warnings, *total.models.warnings],
    )
