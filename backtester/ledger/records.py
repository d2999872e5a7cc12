"""What one day adds to the ledger. Money is from the programme's side; `int` money is in units."""

from dataclasses import dataclass, field
from datetime import date
from math import isnan
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from backtester.ledger.journal import JournalEntry


class Opening(NamedTuple):
    trade: str
    contract: str
    side: str
    root: str
    start: date
    expiry: date
    strike: float
    fair_strike: float
    vega_notional: float
    expected_returns: int
    premium: int = 0
    lots: float | None = None
    synthetic: bool = False
    counterparty: str | None = None
    tags: str | None = None
    opening_balance: int = 0


class TradeOwner(NamedTuple):
    """A programme's only strategy has no name."""

    trade: str
    strategy: str | None
    underlying: str
    currency: str


class Ending(NamedTuple):
    trade: str
    status: str
    expiry: date
    realised_vol: float | None
    payoff: int


class ObservedReturn(NamedTuple):
    """`accrued_variance` is in squared points, and ends as the realised variance."""

    trade: str
    date: date
    previous_fixing: float
    fixing: float
    log_return: float
    accrued_variance: float
    is_jump: bool


class TradeDay(NamedTuple):
    """A trade's closing mark and risk, where the day's money was made, and any drivers."""

    trade: str
    expiry: date
    value: int
    implied_vol: float | None
    vega: float
    delta: float
    net_delta: float
    pnl_realised: int
    contract: int
    options: int
    swaps: int
    underlying: int
    costs: int
    interest: int
    ideal: int | None = None
    carry: int | None = None
    realised: int | None = None
    jumps: int | None = None
    implied: int | None = None
    direction: int | None = None
    other: int | None = None


class StrategyTotal(NamedTuple):
    """A strategy's day: `local` in its own `currency`, and the rest in the programme's.

    `fx_effect` is what the rate's move made of all its earlier P&L.
    """

    strategy: str
    currency: str
    fx_rate: float
    local: int
    trading: int
    fx_effect: int


class Cause(NamedTuple):
    trade: str
    cause: str
    units: int


class OptionPositions(NamedTuple):
    """A row for each option held: strike, 1 for a call, lots, mark, 1 if it was quoted."""

    trade: str
    root: str
    expiry: date
    multiplier: float
    rows: NDArray[np.float64]


class OptionFills(NamedTuple):
    """A row for each option traded: strike, 1 for a call, lots, price, cost, bid, ask.

    `crossed` fills met another trade's opposite order, and never reached the market.
    """

    trade: str
    root: str
    expiry: date
    crossed: bool
    multiplier: float
    rows: NDArray[np.float64]


class MarginedPosition(NamedTuple):
    """The underlying, a future or a swap. Its gains are paid daily, so it has no value.

    Only the futures and shares that hold a delta have a `multiplier`, here and in a fill.
    """

    trade: str
    instrument: str
    kind: str
    quantity: float
    price: float
    price_source: str
    multiplier: float | None = None


class MarginedFill(NamedTuple):
    trade: str
    instrument: str
    crossed: bool
    kind: str
    quantity: float
    price: float
    cost: float
    multiplier: float | None = None


class CapitalDay(NamedTuple):
    """The account at the close. The worst scenario is None where the least margin applies."""

    amount: int
    equity: int
    pnl: int
    margin: int
    worst_gap: float | None
    worst_vol_shift: float | None
    investment_pnl: int = 0
    benchmark: int | None = None


class Notice(NamedTuple):
    """`size` ranks the notices of one code, in a unit of that code's own: larger is worse."""

    trade: str | None
    code: str
    message: str
    size: float | None = None
    strategy: str | None = None


@dataclass
class DayRecords:
    """`inputs` names each piece of market data that the day read, with its content in short.

    `fx_rates` has the rate of each trade that is in a foreign currency, and is not stored. Where
    a day `is_brief`, nobody will read its positions, fills or drivers, so they may be left out.
    """

    day: date
    inputs: dict[str, str] = field(default_factory=dict)
    openings: list[Opening] = field(default_factory=list)
    endings: list[Ending] = field(default_factory=list)
    returns: list[ObservedReturn] = field(default_factory=list)
    trade_days: list[TradeDay] = field(default_factory=list)
    causes: list[Cause] = field(default_factory=list)
    option_positions: list[OptionPositions] = field(default_factory=list)
    option_fills: list[OptionFills] = field(default_factory=list)
    margined_positions: list[MarginedPosition] = field(default_factory=list)
    margined_fills: list[MarginedFill] = field(default_factory=list)
    entries: list[JournalEntry] = field(default_factory=list)
    notices: list[Notice] = field(default_factory=list)
    owners: list[TradeOwner] = field(default_factory=list)
    strategy_totals: list[StrategyTotal] = field(default_factory=list)
    fx_rates: dict[str, float] = field(default_factory=dict)
    capital: CapitalDay | None = None
    is_brief: bool = False
    _said: set[Notice] = field(default_factory=set, init=False, repr=False, compare=False)

    def absorb(
        self, part: "DayRecords", strategy: str | None, underlying: str, currency: str
    ) -> None:
        """Adds one strategy's records to the book's."""
        for name, records in vars(part).items():
            if isinstance(records, list) and name != "notices":
                getattr(self, name).extend(records)
        self.owners += [
            TradeOwner(new.trade, strategy, underlying, currency) for new in part.openings
        ]
        for notice in part.notices:
            if strategy:
                message = f"{strategy}: {notice.message}"
                self.add_notice(notice._replace(message=message, strategy=strategy))
            else:
                self.add_notice(notice)

    def notify(self, trade: str | None, code: str, message: str, size: float | None = None) -> None:
        size = None if size is None or isnan(size) else float(size)
        self.add_notice(Notice(trade, code, message, size))

    def add_notice(self, notice: Notice) -> None:
        """Unless the day has it already."""
        if notice not in self._said:
            self._said.add(notice)
            self.notices.append(notice)
