"""Variance swaps in which a squared return counts according to the price: gamma and corridors."""

import math
from dataclasses import dataclass
from typing import Literal

from backtester.errors import ProgrammeError
from backtester.instruments.contract import Contract, register_contract
from backtester.instruments.observation import Accrual, Move
from backtester.market.day import MarketDay
from backtester.quant.arrays import Array

RangeTest = Literal["previous", "current", "both"]

_ROUNDING = 1e-12  # so that 1.1 times 100 is a barrier at 110


@dataclass(frozen=True)
class Corridor:
    """Inclusive barriers, either of which may be absent, and which fixings must lie within."""

    lower: float | None
    upper: float | None
    range_test: RangeTest = "previous"

    def holds(self, price: float) -> bool:
        lower, upper = self.lower or 0.0, self.upper or math.inf
        return lower * (1 - _ROUNDING) <= price <= upper * (1 + _ROUNDING)

    def weight(self, move: Move) -> float:
        previous = self.range_test == "current" or self.holds(move.previous)
        current = self.range_test == "previous" or self.holds(move.current)
        return float(previous and current)

    def __str__(self) -> str:
        if self.lower and self.upper:
            return f"from {self.lower:g} to {self.upper:g}"
        return f"above {self.lower:g}" if self.lower else f"below {self.upper:g}"


@dataclass(frozen=True, kw_only=True)
class WeightedSwap(Contract):
    """Its realised variance is the sum of squared returns, each times its `weight`."""

    def __post_init__(self) -> None:
        if self.observation.mean != "zero":
            raise ProgrammeError(f"a {self.name} has no sample mean: remove `mean`")

    @property
    def is_linear(self) -> bool:
        return True

    def payoff(self, variance: Array) -> Array:
        return self.variance_notional * (variance - self.strike**2)


@register_contract("gamma_swap")
class GammaSwap(WeightedSwap):
    """Each squared return is weighted by its closing fixing over the first."""

    def weight(self, move: Move, accrual: Accrual) -> float:
        return move.current / accrual.first_fixing


@register_contract("corridor_variance_swap")
@dataclass(frozen=True, kw_only=True)
class CorridorSwap(WeightedSwap):
    """Only returns in range accrue, and the whole strike is paid.

    A barrier is a price, or a multiple of the first fixing.
    """

    lower: float | None = None
    """The lower barrier, as a price. Returns count only while the underlying is in range, which
    includes the barriers."""
    upper: float | None = None
    """The upper barrier, as a price."""
    lower_multiple: float | None = None
    """The lower barrier as a multiple of the first fixing, such as 0.95."""
    upper_multiple: float | None = None
    """The upper barrier as a multiple of the first fixing, such as 1.05."""
    range_test: RangeTest = "previous"
    """Which of a return's two closes must be in range for it to count."""

    def __post_init__(self) -> None:
        super().__post_init__()
        for side in ("lower", "upper"):
            given = [
                b for key in (side, f"{side}_multiple") if (b := getattr(self, key)) is not None
            ]
            if len(given) > 1:
                raise ProgrammeError(f"give {side} or {side}_multiple, not both")
            if given and not (given[0] > 0 or (given[0] == 0 and side == "lower")):
                raise ProgrammeError(f"the {side} barrier must be positive, not {given[0]:g}")
        if not (self.lower or self.upper or self.is_relative):
            raise ProgrammeError(
                f"a {self.name} needs a barrier: give `lower` or `upper` as a price, or "
                "`lower_multiple` or `upper_multiple` as a multiple of the first fixing"
            )

    @property
    def is_relative(self) -> bool:
        return bool(self.lower_multiple or self.upper_multiple)

    def corridor(self, first_fixing: float) -> Corridor:
        lower = self.lower or (self.lower_multiple or 0.0) * first_fixing
        upper = self.upper or (self.upper_multiple or 0.0) * first_fixing
        if upper and lower >= upper:
            raise ProgrammeError(
                f"the lower barrier ({lower:g}) must be below the upper one ({upper:g})"
            )
        return Corridor(lower or None, upper or None, self.range_test)

    def weight(self, move: Move, accrual: Accrual) -> float:
        return self.corridor(accrual.first_fixing).weight(move)


@register_contract("conditional_variance_swap")
class ConditionalSwap(CorridorSwap):
    """A corridor swap whose strike is paid only for the returns in range.

    `payoff` is what it pays if they all are.
    """

    def strike_waived(self, returns_in_range: float) -> float:
        share_outside = 1 - returns_in_range / self.observation.expected_returns
        return self.variance_notional * self.strike**2 * share_outside

    def final_payment(self, accrual: Accrual, market: MarketDay) -> float:
        return super().final_payment(accrual, market) + self.strike_waived(accrual.weights)

    def realised(self, accrual: Accrual, returns: float, market: MarketDay) -> float | None:
        return super().realised(accrual, accrual.weights, market)
