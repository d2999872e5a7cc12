"""The payoffs that replicate corridor variance swaps and gamma swaps, unannualised."""

from dataclasses import dataclass

import numpy as np

from backtester.errors import ProgrammeError
from backtester.quant import black
from backtester.quant.arrays import Array, Numbers
from backtester.quant.payoffs import LogPayoff, Payoff
from backtester.quant.scipy_routines import ndtr


@dataclass(frozen=True)
class CorridorPayoff(Payoff):
    """The log payoff made linear outside [lower, upper]; None leaves that side open.

    Delta-hedged, it earns the variance realised inside the corridor. Its value and slope are
    zero at `boundary`, which may lie outside, so corridors that tile the axis sum to LogPayoff.
    """

    boundary: float
    lower: float | None = None
    upper: float | None = None

    def __post_init__(self) -> None:
        edges = [edge for edge in (self.lower, self.upper) if edge is not None]
        if not all(edge > 0 for edge in edges) or edges != sorted(edges):
            raise ProgrammeError(
                f"a corridor from {self.lower} to {self.upper} is impossible: barriers must be "
                "positive, with the lower one first"
            )

    def value(self, price: Array, variance: Numbers = 0.0) -> Array:
        total = self._whole.value(price, variance)
        for edge, side in self._wings:
            share_probabilities, probabilities, density = _beyond(price, edge, variance, side)
            median = np.log(price / edge) - variance / 2
            logarithm = median * probabilities + side * np.sqrt(variance) * density
            total = total - 2 * (price / edge * share_probabilities - probabilities - logarithm)
        return total

    def slope(self, price: Array, variance: Numbers = 0.0) -> Array:
        total = self._whole.slope(price, variance)
        for edge, side in self._wings:
            share_probabilities, probabilities, _ = _beyond(price, edge, variance, side)
            total = total - 2 * (share_probabilities / edge - probabilities / price)
        return total

    def curvature(self, price: Array) -> Array:
        """At a barrier, the mean of the two sides."""
        share = 1 - sum((1 + side * np.sign(price - edge)) / 2 for edge, side in self._wings)
        return 2 * share / price**2

    @property
    def _whole(self) -> LogPayoff:
        return LogPayoff(min(max(self.boundary, self.lower or 0.0), self.upper or np.inf))

    @property
    def _wings(self) -> list[tuple[float, float]]:
        return [(edge, side) for edge, side in ((self.lower, -1.0), (self.upper, 1.0)) if edge]


def _beyond(
    price: Array, edge: float, variance: Numbers, side: float
) -> tuple[Array, Array, Array]:
    """Black's N(d1), N(d2) and N'(d2) for finishing on one side of `edge`."""
    d1 = black.d1(price, edge, variance)
    d2 = d1 - np.sqrt(variance)
    return ndtr(side * d1), ndtr(side * d2), black.normal_density(d2)


@dataclass(frozen=True)
class GammaPayoff(Payoff):
    """2[x ln(x/k) - x + k] / reference, with k the `boundary`.

    Delta-hedged, it earns variance weighted by the price over `reference`.
    """

    boundary: float
    reference: float

    def value(self, price: Array, variance: Numbers = 0.0) -> Array:
        logarithm = np.log(price / self.boundary) + variance / 2
        return 2 * (price * logarithm - price + self.boundary) / self.reference

    def slope(self, price: Array, variance: Numbers = 0.0) -> Array:
        return (2 * np.log(price / self.boundary) + variance) / self.reference

    def curvature(self, price: Array) -> Array:
        return 2 / (price * self.reference)
