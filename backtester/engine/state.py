"""All that one day hands on to the next."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from datetime import date, timedelta
from typing import Any, NamedTuple, cast

from backtester.engine.positions.strip_hedge import StripHedge
from backtester.hedging.replicator import Claims
from backtester.hedging.settings import HedgeSettings
from backtester.hedging.vol_response import VolResponse
from backtester.instruments.contract import Contract
from backtester.instruments.listed_options import ListedOptions
from backtester.instruments.observation import Accrual
from backtester.ledger.journal import CASH, UNITS_PER_CURRENCY
from backtester.market.day import MarketDay
from backtester.market.quotes import Series
from backtester.market.slices import Slice
from backtester.models.claims import SyntheticSwap
from backtester.models.expiry_slice import ExpirySlice
from backtester.models.valuation import Holding, PricingContext, QuotedInstrument, Target
from backtester.register import stored_as

_EARLIER_ROLES = "start", "near"  # the horizons from which variance runs


@stored_as("Horizon")
class ExpiryWeights(NamedTuple):
    """A date for which a contract needs a smile, and each series' share in making it.

    It is `listed` if one series expires on that date and on that same fixing. A series
    that the exchange has `listed_since` the trade sets the final fixing, but not the hedge.
    It is `extrapolated` if it lies beyond its one series, which is the longest that is sound.
    """

    day: date
    shares: tuple[tuple[Series, float], ...]
    listed: bool
    listed_since: bool = False
    extrapolated: bool = False


class QuotedPosition(NamedTuple):
    instrument: QuotedInstrument
    name: str
    quantity: float
    ideal: float
    price: float


class ExpiredForward(NamedTuple):
    """Units of the underlying whose closing order went unfilled, with their last price."""

    expiry: date
    units: float
    price: float


class DeltaHolding(NamedTuple):
    """Futures, in lots; or, with no `expiry`, shares. Both are in the exchange's own terms.

    `financing` is the rate that holding a share costs overnight.
    """

    symbol: str
    expiry: date | None
    multiplier: float
    quantity: float
    price: float
    price_source: str
    financing: float = 0.0

    @property
    def exposure(self) -> float:
        return self.quantity * self.multiplier * self.price


@stored_as("ContractMark", squared_vol_of_vol="log_variance")
class ContractMark(NamedTuple):
    """Undiscounted, from the programme's side.

    `daily_variance` is what the next return is expected to add, and `jump_size` the absolute
    return beyond which it is a jump. `squared_vol_of_vol` is the last credible s^2 of Carr and Lee
    (2007), equation 3.6. Nobody would deal on a mark that is not `is_firm`. `remaining_slope`
    is the sensitivity to the fair variance to come, which for a weighted swap is not its own.
    """

    value: float = 0.0
    discount: float = 1.0
    variance_slope: float = 0.0
    daily_variance: float = 0.0
    jump_size: float = 0.0
    squared_vol_of_vol: float | None = None
    is_firm: bool = True
    remaining_slope: float | None = None
    delta: float = 0.0
    implied_vol: float | None = None

    @property
    def present_value(self) -> float:
        return self.discount * self.value


@stored_as("Position", initial_spot="anchor", strips="legs", expiry_slices="outlooks")
@dataclass
class Position:
    """One trade and its hedge. Prices are per share as it was on the trade's start date, each of
    which has since become `split` shares. A trade that has ended lasts until its hedge is gone.

    A trade that `is_synthetic` is the hedge of the opposite contract, so `sign` and `mark` are that
    one's. `vega` is always from the programme's side. `unit_premium` is the buyer's, for a unit of
    `size`.
    """

    trade: str
    sign: int
    root: str
    contract: Contract
    entered: date
    initial_spot: float
    fixing: float
    accrual: Accrual
    horizons: dict[str, ExpiryWeights]
    strips: dict[Series, StripHedge]
    expiry_slices: dict[str, ExpirySlice]
    is_open: bool = True
    split: float = 1.0
    mark: ContractMark = ContractMark()  # noqa: RUF009
    target: Target | None = None
    quoted: tuple[QuotedPosition, ...] = ()
    cash_rate: float = 0.0
    balances: dict[str, int] = field(default_factory=dict)
    said_once: tuple[str, ...] = ()
    options_traded: date | None = None  # these three are kept only under rebalancing rules
    delta_traded: date | None = None
    late_swaps: tuple[tuple[QuotedInstrument, float], ...] = ()
    strategy: str | None = None
    is_synthetic: bool = False
    vega: float = 0.0
    unit_premium: float | None = None
    profits_taken: int = 0
    expired_forwards: tuple[ExpiredForward, ...] = ()
    delta_holdings: tuple[DeltaHolding, ...] = ()

    # Its place in the cohort that left it as it is. It is no field: never stored, nor copied.
    vintage = cast(Any, None)

    @property
    def is_held(self) -> bool:
        return bool(self.is_open or self.strips or self.expired_forwards or self.delta_holdings)

    @property
    def stray_delta(self) -> float:
        """In units of the underlying: futures or shares that no strip is left to account for."""
        exposure = 0.0 if self.strips else sum(held.exposure for held in self.delta_holdings)
        return exposure / self.fixing

    @property
    def holds_contract(self) -> bool:
        return not (self.is_synthetic or isinstance(self.contract, ListedOptions))

    @property
    def side(self) -> int:
        """The programme's: 1 if it is long, and -1 if short."""
        return -self.sign if self.is_synthetic else self.sign

    @property
    def is_long(self) -> bool:
        return self.side > 0

    @property
    def size(self) -> float:
        """Lots of listed options, and otherwise the vega notional."""
        contract = self.contract
        return contract.lots if isinstance(contract, ListedOptions) else contract.vega_notional

    @property
    def strike(self) -> float:
        """Of listed options, the first leg's as the exchange now lists it."""
        struck = self.contract.strike
        if not isinstance(self.contract, ListedOptions):
            return struck
        wanted = (k for s in self.strips.values() for k in s.strikes[s.ideal.any(axis=0)].tolist())
        return round(min(wanted, key=lambda k: abs(k - struck), default=struck) / self.split, 6)

    @property
    def buyers_value(self) -> float:
        """Of listed options, an OTC option, or a swap's floating leg: what a premium buys."""
        if isinstance(self.contract, ListedOptions):
            return self.sign * sum(strip.value_of(strip.ideal) for strip in self.strips.values())
        return self.sign * self.mark.present_value + self.mark.discount * self.contract.fixed_leg

    @property
    def premium_multiple(self) -> float | None:
        premium = (self.unit_premium or 0.0) * self.size
        return self.buyers_value / premium if premium > 0 else None

    @property
    def options_value(self) -> float:
        return sum([strip.options_value for strip in self.strips.values()])

    @property
    def options_delta(self) -> float:
        strips = self.strips.values()
        return sum([s.expiry_slice.discount * s.held_delta for s in strips])

    @property
    def swap_size(self) -> float:
        """Money for a unit of total variance, on a variance swap of this notional."""
        return self.contract.variance_notional * self.contract.observation.scale

    @property
    def pnl(self) -> float:
        """Since the trade, with its hedge and costs, at the latest marks."""
        cash = self.balances.get(CASH, 0) / UNITS_PER_CURRENCY
        return cash + self.options_value + (self.mark.present_value if self.holds_contract else 0.0)

    @property
    def has_fixed_target(self) -> bool:
        """Whether one strip, bought once, would do for the trade's whole life."""
        if not (self.target and self.target.exact):
            return False
        return all(
            what.is_static for _, what in self.target.holdings if isinstance(what, SyntheticSwap)
        )

    def copy(self) -> "Position":
        position = object.__new__(Position)  # in a tenth of the time of `replace`
        position.__dict__ = self.__dict__.copy()
        position.strips, position.balances = self.strips.copy(), self.balances.copy()
        position.vintage = None
        return position

    def context(
        self,
        market: MarketDay,
        settings: HedgeSettings,
        slices: Mapping[Series, Slice],
        notify: Callable[[str, str], None] = lambda *_: None,
    ) -> PricingContext:
        """All that a model is given, for `run` and `price` alike."""
        weights: dict[Series, float] = {}
        for role, horizon in reversed(self.horizons.items()):
            sign = -1 if role in _EARLIER_ROLES else 1
            for series, share in horizon.shares:
                weights[series] = weights.get(series, 0.0) + sign * share
        return PricingContext(
            contract=self.contract,
            accrual=self.accrual,
            initial_spot=self.initial_spot,
            expiry_slices=self.expiry_slices,
            horizons={role: horizon.day for role, horizon in self.horizons.items()},
            market=market,
            settings=settings,
            notify=notify,
            model_settings=settings.for_models,
            slices=tuple([(weight, slices[s]) for s, weight in weights.items() if s in slices]),
            held=self.target,
            last_squared_vol_of_vol=self.mark.squared_vol_of_vol,
        )

    def claims_by_series(self, holdings: Iterable[Holding], size: float) -> dict[Series, Claims]:
        claims: dict[Series, Claims] = {}
        for quantity, claim in holdings:
            if isinstance(claim, SyntheticSwap):
                for series, share in self.horizons[claim.horizon].shares:
                    claims[series] = (*claims.get(series, ()), (size * quantity * share, claim))
        return claims

    def is_first_time(self, code: str) -> bool:
        """True once in the trade's life for each code."""
        is_new = code not in self.said_once
        if is_new:
            self.said_once += (code,)
        return is_new

    @staticmethod
    def is_due(last: date | None, sessions: int, market: MarketDay) -> bool:
        if last is None or sessions == 1:
            return True
        return market.calendar.expected_returns(last, market.day) >= sessions


class StrategyState(NamedTuple):
    """Those fields of `State` that each strategy of a book has for itself."""

    last_fixed: date | None = None
    next_entry: date | None = None
    vol_response: VolResponse = VolResponse()
    memory: dict[Any, Any] | None = None
    funded_until: date | None = None


class Conversion(NamedTuple):
    """A strategy's P&L so far in a foreign currency, and the rate at which it was last counted."""

    units: int
    fx_rate: float


class Investment(NamedTuple):
    """What equity is invested in, as of `day`. `benchmark` is the capital in that alone."""

    day: date
    level: float
    benchmark: float


@dataclass(frozen=True)
class State:
    """`day` is the last one booked, and `last_fixed` the last that was not disrupted.

    `dealt_with` names the dated trades that have been entered or skipped. The roll waits until
    `next_entry`. `pnl` is all that equity has gained, in units, and is kept only with capital.
    """

    first_day: date
    day: date | None = None
    last_fixed: date | None = None
    positions: tuple[Position, ...] = ()
    dealt_with: tuple[str, ...] = ()
    next_entry: date | None = None
    pnl: int = 0
    vol_response: VolResponse = VolResponse()  # noqa: RUF009
    by_strategy: dict[str, StrategyState] = field(default_factory=dict)
    conversions: dict[str, Conversion] = field(default_factory=dict)
    investment: Investment | None = None
    memory: dict[Any, Any] | None = None  # a Python strategy's
    funded_until: date | None = None  # by a roll's budget

    def of(self, strategy: str | None) -> "State":
        """One strategy's part, as if it were the only one. None is a programme's only one."""
        if strategy is None:
            return self
        positions = tuple(each for each in self.positions if each.strategy == strategy)
        own = self.by_strategy.get(strategy, StrategyState())._asdict()
        return replace(self, positions=positions, by_strategy={}, **own)

    def with_parts(self, parts: Mapping[str | None, "State"]) -> "State":
        """The inverse of `of`."""
        if None in parts:
            return parts[None]
        states, known = list(parts.values()), len(self.dealt_with)
        return replace(
            self,
            day=states[0].day,
            last_fixed=max(filter(None, (each.last_fixed for each in states)), default=None),
            positions=tuple(position for each in states for position in each.positions),
            dealt_with=sum((each.dealt_with[known:] for each in states), self.dealt_with),
            by_strategy={
                name: StrategyState(*(getattr(each, key) for key in StrategyState._fields))
                for name, each in parts.items()
                if name
            },
        )

    @property
    def expiries(self) -> list[date]:
        """Of the options held and the contracts still open."""
        options = [series.expiry for position in self.positions for series in position.strips]
        return options + [p.contract.observation.expiry for p in self.positions if p.is_open]

    @property
    def next_day(self) -> date:
        """The first day that is not booked. It need not be a session."""
        return self.day + timedelta(days=1) if self.day else self.first_day
