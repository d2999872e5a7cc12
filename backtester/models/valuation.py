"""What models and hedge methods are given, and what they give back."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, field
from datetime import date
from typing import Any, ClassVar, Literal, NamedTuple

from backtester.instruments.contract import Contract
from backtester.instruments.observation import Accrual
from backtester.market.day import MarketDay
from backtester.market.slices import Slice
from backtester.models.claims import SyntheticSwap
from backtester.models.expiry_slice import ExpirySlice
from backtester.quant.variance_laws import Law


class QuotedInstrument(ABC):
    """A hedge with a price of its own, settled in cash each day: a genuine swap or a future."""

    lot: ClassVar[float | None] = None
    """Money a point for one listed contract, if it trades in lots."""

    @abstractmethod
    def name(self, context: "PricingContext") -> str: ...

    @abstractmethod
    def price(self, context: "PricingContext") -> float: ...

    @abstractmethod
    def vega(self, context: "PricingContext") -> float:
        """The change in `price` for a volatility point, which is how spreads are quoted."""

    def has_quote(self, context: "PricingContext") -> bool:
        """False if `price` is a fallback, at which nothing is traded."""
        return True


class Holding(NamedTuple):
    quantity: float
    instrument: SyntheticSwap | QuotedInstrument


@dataclass(frozen=True)
class Target:
    """Holdings that move as the buyer's contract does.

    If `exact`, they match it whatever happens, so no `model` amount is booked and any
    difference shows as `unexplained`.
    """

    holdings: tuple[Holding, ...] = ()
    exact: bool = False


MarkingModel = Literal["carr_lee", "heston", "bates"]


class ModelSettings(NamedTuple):
    """Which swaps price a contract, and the law of variance that is fitted to them; or else the
    `model` that marks it."""

    swaps: Literal["synthetic", "genuine", "hybrid"]
    swap_start: Literal["rolling", "fixed"]
    law: Law
    model: MarkingModel = "carr_lee"


@dataclass(frozen=True)
class PricingContext:
    """One contract at one close, in the shares of its start.

    `initial_spot` is the fixing on the day of the trade. The variance to come is a weighted sum
    of the listed `slices`' variances. Hedge methods alone read `settings`, the programme's
    `[hedge]` table, and `held`, which is yesterday's target.
    """

    contract: Contract
    accrual: Accrual
    initial_spot: float
    expiry_slices: Mapping[str, ExpirySlice]
    horizons: Mapping[str, date]
    market: MarketDay
    settings: Any
    notify: Callable[[str, str], None]
    model_settings: ModelSettings
    slices: tuple[tuple[float, Slice], ...] = ()
    held: Target | None = None
    last_squared_vol_of_vol: float | None = None

    @property
    def expiry_slice(self) -> ExpirySlice:
        return self.expiry_slices["expiry"]

    @property
    def accrued(self) -> float:
        return self.contract.observation.accrued(self.accrual)

    @property
    def has_started(self) -> bool:
        return self.market.day >= self.contract.observation.start

    @property
    def is_listed(self) -> bool:
        """Whether one listed expiry spans exactly the returns to come."""
        return [weight for weight, _ in self.slices] == [1.0]

    @property
    def remaining_variance(self) -> float:
        """The fair total variance of the returns that are still to be observed."""
        variance = self.expiry_slice.smile.fair_variance
        if self.has_started:
            return variance
        return max(variance - self.expiry_slices["start"].smile.fair_variance, 0.0)

    @property
    def returns_left(self) -> int:
        unobserved = 0 if self.has_started else self.expiry_slices["start"].returns_left
        return self.expiry_slice.returns_left - unobserved

    @property
    def implied_vol(self) -> float | None:
        """The variance swap's fair strike for the time left, in points."""
        if not self.returns_left:
            return None
        annualisation = self.contract.observation.annualisation
        return 100 * math.sqrt(annualisation * self.remaining_variance / self.returns_left)


Situation = PricingContext  # its released name


@dataclass(frozen=True)
class Estimate:
    """Undiscounted money, for the buyer, and the holdings that replicate it if there are any.

    `warning` says why the value is doubtful, and `detail` gives fitted parameters.
    """

    value: float
    target: Target = Target()
    _: KW_ONLY
    warning: str = ""
    detail: str = ""


@dataclass(frozen=True)
class Valuation(Estimate):
    """A mark: a value with its sensitivities, whose `target` is the contract's standard hedge.

    `variance_slope` is the value's sensitivity to the total variance still to come, `vega` to
    a point of `implied_vol`, and `delta` to the forward. A value that `is_degenerate` rests on a
    fallback or on quotes that contradict each other: it is a mark, and nothing is dealt at it.
    """

    target: Target = field()
    variance_slope: float
    implied_vol: float | None
    vega: float
    delta: float = 0.0
    squared_vol_of_vol: float | None = None  # s^2, where the price depends on it and it is credible
    is_degenerate: bool = False

    @classmethod
    def of(
        cls,
        context: PricingContext,
        value: float,
        target: Target,
        slope: float,
        delta: float = 0.0,
        *,
        is_degenerate: bool = False,
    ) -> "Valuation":
        implied_vol = context.implied_vol
        vega = 2 * slope * context.remaining_variance / implied_vol if implied_vol else 0.0
        return cls(value, target, slope, implied_vol, vega, delta, is_degenerate=is_degenerate)
