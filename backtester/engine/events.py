"""The events of one day. They reach every position manager in the order of this file."""

from dataclasses import dataclass

from backtester.engine.execution.orders import Execution
from backtester.market.quotes import Fixing


@dataclass(frozen=True)
class FixingPublished:
    fixing: Fixing


class SettlementDue:
    """Whatever expires today is paid."""


class MarksDue:
    """Whatever lives on is revalued."""


@dataclass(frozen=True)
class Entry:
    """The manager's own trade is struck. `premium` is the agreed one, if not the model's.

    A trade that `is_taken_over` was struck before the run, and its value is an opening balance.
    """

    premium: float | None = None
    is_taken_over: bool = False


@dataclass(frozen=True)
class Exit:
    """The manager's own trade is unwound, for `value` if that was agreed and else at its mark."""

    reason: str
    value: float | None = None


@dataclass(frozen=True)
class NewSize:
    """The manager's own trade is resized. The difference changes hands at its mark."""

    reason: str
    size: float


@dataclass(frozen=True)
class RebalanceDue:
    """Managers answer with their orders. `vol_slope` is for the minimum-variance delta."""

    vol_slope: float | None = None


@dataclass(frozen=True)
class Filled:
    execution: Execution


class EndOfDay:
    pass


Event = (
    FixingPublished
    | SettlementDue
    | MarksDue
    | Entry
    | Exit
    | NewSize
    | RebalanceDue
    | Filled
    | EndOfDay
)
