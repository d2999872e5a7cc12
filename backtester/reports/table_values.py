"""What a table's columns hold: dates, money, or numbers of some size."""

import math
import re
from collections.abc import Iterable, Sequence
from datetime import UTC, date, datetime
from typing import Any

MONEY = frozenset({
    "amount", "total", "contract", "options", "swaps", "underlying", "costs", "interest", "cost",
    "value", "premium", "payoff", "pnl_realised", "pnl_implied", "trading", "fx_effect",
    "local_total", "ideal", "held", "difference", "opening_balance",
})  # fmt: skip

# A user may name a trade, a run or a file after a date, and it is still a name.
_USERS_TEXT = frozenset({
    "run", "name", "trade", "strategy", "simulation", "sweep", "counterparty", "tags", "symbol",
    "underlying", "root", "file", "memo", "message", "reason", "item", "text",
})  # fmt: skip
_ISO_DATE_OR_TIME = re.compile(r"\d{4}-\d\d-\d\d( \d\d:\d\d:\d\d(\.\d+)?)?")


def decimals_for(values: Iterable[Any]) -> int:
    """Enough for the eye, given the column's largest number."""
    sizes = (abs(value) for value in values if isinstance(value, float) and math.isfinite(value))
    largest = max(sizes, default=0.0)
    return 2 if largest >= 1000 or largest == 0 else 4 if largest >= 1 else 6


def with_dates(columns: Sequence[str], rows: Iterable[Sequence[Any]]) -> list[tuple[Any, ...]]:
    """SQLite gives dates and times as text, where PostgreSQL gives the things themselves."""
    by_column = zip(columns, zip(*rows, strict=True), strict=False)
    dated = [cells if name in _USERS_TEXT else _as_dates(cells) for name, cells in by_column]
    return list(zip(*dated, strict=True))


def _as_dates(cells: Sequence[Any]) -> Sequence[Any]:
    """Only if every one of them is one."""
    try:
        return [None if cell is None else _as_date(cell) for cell in cells]
    except ValueError:
        return cells


def _as_date(cell: Any) -> date:
    if isinstance(cell, datetime) and cell.tzinfo:
        return cell.astimezone(UTC).replace(tzinfo=None)
    if not (match := isinstance(cell, str) and _ISO_DATE_OR_TIME.fullmatch(cell)):
        raise ValueError(cell)
    return datetime.fromisoformat(cell) if match[1] else date.fromisoformat(cell)
