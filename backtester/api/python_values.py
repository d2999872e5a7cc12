"""Between a notebook's values and the service layer's: arguments in, tables and warnings out."""

import warnings
from collections.abc import Iterable, Sequence
from datetime import date, datetime
from typing import Any

import numpy as np
import pandas as pd

from backtester.errors import BacktesterError
from backtester.reports.history import frame
from backtester.store.ledger.ledger_views import QueryResult

Day = date | str | np.datetime64
Names = str | Sequence[str]
Numbers = float | Iterable[float]


class BacktesterWarning(UserWarning):
    """What a command would say on standard error."""


def warn(messages: Iterable[object]) -> None:
    for message in messages:
        warnings.warn(str(message), BacktesterWarning, stacklevel=3)


def optional_day(day: Day | None) -> date | None:
    return None if day is None else required_day(day)


def required_day(day: Day) -> date:
    try:
        if isinstance(day, np.datetime64):
            day = np.datetime_as_string(day, "D")
        if isinstance(day, date) and day is not pd.NaT:  # type: ignore[comparison-overlap]
            return day.date() if isinstance(day, datetime) else day
        return date.fromisoformat(str(day))
    except ValueError:
        raise BacktesterError(f"{day!r} is not a date. Write it as '2019-01-31'.") from None


def days_or_names(given: Day | Iterable[Day]) -> list[date | str]:
    many = given if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    return [each if isinstance(each, str) else required_day(each) for each in many]


def names_of(names: Names) -> tuple[str, ...]:
    return (names,) if isinstance(names, str) else tuple(names)


def numbers_of(numbers: Numbers) -> list[float]:
    is_many = isinstance(numbers, Iterable) and not isinstance(numbers, str)
    try:
        return [float(number) for number in (numbers if is_many else [numbers])]  # type: ignore[arg-type, union-attr]
    except (TypeError, ValueError):
        raise BacktesterError(f"Give a number or a list of numbers, not {numbers!r}.") from None


def require_count(name: str, count: object, least: int = 1) -> None:
    if isinstance(count, bool) or not isinstance(count, int | np.integer) or count < least:
        raise BacktesterError(f"`{name}` must be a whole number from {least} up, not {count!r}.")


def records_frame(rows: Sequence[Any]) -> pd.DataFrame:
    """Of named tuples, of which there must be one."""
    return frame(QueryResult(list(rows[0]._fields), list(rows)))
