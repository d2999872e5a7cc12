"""Variance and volatility swaps."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from backtester.errors import ProgrammeError
from backtester.instruments.contract import Contract, register_contract
from backtester.quant.arrays import Array
from backtester.quant.variance_options import Kind


@dataclass(frozen=True, kw_only=True)
class CappedSwap(Contract):
    """Realised volatility counts up to `cap` times the strike."""

    cap: float | None = None
    """Realised volatility counts only up to this multiple of the strike, such as 2.5. By default
    there is no cap."""

    kind: ClassVar[Kind]

    def __post_init__(self) -> None:
        if self.cap is not None and not self.cap > 1:
            raise ProgrammeError(
                f"cap is a multiple of the strike, such as 2.5, and must exceed 1, not {self.cap:g}"
            )

    def capped(self, variance: Array) -> Array:
        return np.minimum(variance, (self.cap * self.strike) ** 2) if self.cap else variance


@register_contract("variance_swap")
@dataclass(frozen=True, kw_only=True)
class VarianceSwap(CappedSwap):
    kind = "variance"

    @property
    def is_linear(self) -> bool:
        return self.cap is None

    def payoff(self, variance: Array) -> Array:
        return self.variance_notional * (self.capped(variance) - self.strike**2)


@register_contract("volatility_swap")
@dataclass(frozen=True, kw_only=True)
class VolatilitySwap(CappedSwap):
    kind = "volatility"

    def payoff(self, variance: Array) -> Array:
        return self.vega_notional * (np.sqrt(self.capped(variance)) - self.strike)
