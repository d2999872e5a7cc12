"""Powers and exponentials of realised variance: Carr and Lee (2009), sections 5 and 7."""

import math
from dataclasses import dataclass

import numpy as np

from backtester.errors import ProgrammeError
from backtester.instruments.contract import Contract, register_contract
from backtester.quant.arrays import Array, Numbers

_GREATEST_POWER = 10
_GREATEST_EXPONENT = 100
_POINTS = 10_000  # squared volatility points in a variance of one


@dataclass(frozen=True, kw_only=True)
class GeneralisedSwap(Contract):
    """Exchanges `curve` of realised variance for `curve` of the squared strike.

    It is sized to gain `vega_notional` a volatility point at the strike, as other swaps are.
    """

    def curve(self, variance: Numbers) -> Array:
        raise NotImplementedError

    def curve_slope(self, variance: float) -> float:
        raise NotImplementedError

    def variance_at(self, level: float) -> float:
        """The inverse of `curve`."""
        raise NotImplementedError

    @property
    def is_steep(self) -> bool:
        """Whether `curve` is other than a power up to the first, so that far strikes matter."""
        return True

    @property
    def claims(self) -> float:
        """Money for one unit of `curve`; negative if that falls as variance rises."""
        return self.variance_notional / self.curve_slope(self.strike**2)

    def value_at(self, level: float) -> float:
        """If a unit of `curve` is worth `level`."""
        return self.claims * (level - float(self.curve(self.strike**2)))

    def level_of(self, value: float) -> float:
        return value / self.claims + float(self.curve(self.strike**2))

    def payoff(self, variance: Array) -> Array:
        return self.claims * (self.curve(variance) - self.curve(self.strike**2))


@register_contract("power_claim")
@dataclass(frozen=True, kw_only=True)
class PowerSwap(GeneralisedSwap):
    """On (variance + shift) ** power, in squared volatility points."""

    power: float
    """The claim pays on realised variance to this power: 1 is a variance swap, and 0.5 a volatility
    swap."""
    shift: float = 0.0
    """Squared volatility points added to the variance before the power is taken. A negative power
    needs it."""

    def __post_init__(self) -> None:
        if not 0 < abs(self.power) <= _GREATEST_POWER:
            raise ProgrammeError(
                f"power must be non-zero and at most {_GREATEST_POWER} in size, not {self.power:g}"
            )
        if not self.shift >= 0:
            raise ProgrammeError(f"shift cannot be negative, as {self.shift:g} is")
        if self.power < 0 and not self.shift:
            raise ProgrammeError(
                "a negative power of variance is unbounded: give `shift`, the squared volatility "
                "points to add first"
            )

    @property
    def is_steep(self) -> bool:
        return not 0 < self.power <= 1

    def curve(self, variance: Numbers) -> Array:
        return np.asarray((variance + self.shift) ** self.power)

    def curve_slope(self, variance: float) -> float:
        return self.power * (variance + self.shift) ** (self.power - 1)

    def variance_at(self, level: float) -> float:
        return level ** (1 / self.power) - self.shift


@register_contract("exponential_claim")
@dataclass(frozen=True, kw_only=True)
class ExponentialSwap(GeneralisedSwap):
    """On exp(exponent x variance), with variance as a decimal: 0.04 for a volatility of 20."""

    exponent: float
    """The claim pays on exp(exponent * V), where V is realised variance as a decimal."""

    def __post_init__(self) -> None:
        if not 0 < abs(self.exponent) <= _GREATEST_EXPONENT:
            raise ProgrammeError(
                f"exponent must be non-zero and at most {_GREATEST_EXPONENT} in size, "
                f"not {self.exponent:g}"
            )

    def curve(self, variance: Numbers) -> Array:
        return np.asarray(np.exp(self.exponent / _POINTS * variance))

    def curve_slope(self, variance: float) -> float:
        return self.exponent / _POINTS * float(self.curve(variance))

    def variance_at(self, level: float) -> float:
        return _POINTS * math.log(level) / self.exponent
