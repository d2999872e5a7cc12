"""All that one day hands on to the next."""

from dataclasses import dataclass, field, replace
from datetime import date
from typing import NamedTuple

from backtester.contracts.contract import Contract
from backtester.contracts.observation import Accrual
from backtester.engine.legs import Leg
from backtester.hedging.outlook import Outlook
from backtester.hedging.valuation import QuotedInstrument, Target
from backtester.market.quotes import Series


class Horizon(NamedTuple):
    """A date for which a contract needs a smile, and each series' share in making it.

    It is `listed` if one series expires on that date and on that same fixing.
    """

    day: date
    shares: tuple[tuple[Series, float], ...]
    listed: bool


class QuotedPosition(NamedTuple):
    instrument: QuotedInstrument
    name: str
    quantity: float
    ideal: float
    price: float


class ContractMark(NamedTuple):
    """Undiscounted, from the programme's side.

    `daily_variance` is what the next return is expected to add, and `jump_size` the absolute
    return beyond which it is a jump.
    """

    value: float = 0.0
    discount: float = 1.0
    variance_slope: float = 0.0
    daily_variance: float = 0.0
    jump_size: float = 0.0


@dataclass
class Position:
    """One trade and its hedge. Prices are per share as it was on the day of the trade, each of
    which has since become `split` shares. A trade that has ended lasts until its hedge is gone.
    """

    trade: str
    sign: int
    root: str
    contract: Contract
    entered: date
    anchor: float
    fixing: float
    accrual: Accrual
    horizons: dict[str, Horizon]
    legs: dict[Series, Leg]
    outlooks: dict[str, Outlook]
    is_open: bool = True
    split: float = 1.0
    mark: ContractMark = ContractMark()  # noqa: RUF009
    target: Target | None = None
    quoted: tuple[QuotedPosition, ...] = ()
    cash_rate: float = 0.0
    balances: dict[str, int] = field(default_factory=dict)
    said_once: tuple[str, ...] = ()

    def copy(self) -> "Position":
        return replace(self, legs=dict(self.legs), balances=dict(self.balances))


@dataclass(frozen=True)
class State:
    """`day` is the last one booked, and `last_fixed` the last that was not disrupted.

    `dealt_with` names the dated trades that have been entered or skipped.
    """

    first_day: date
    day: date | None = None
    last_fixed: date | None = None
    positions: tuple[Position, ...] = ()
    dealt_with: tuple[str, ...] = ()
