"""Synthetic swaps: a European payoff held overnight with a delta, standing in for a swap.

Amounts are undiscounted, per unit of the swap, with variance total rather than annual.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from backtester.instruments.observation import Move
from backtester.models.expiry_slice import ExpirySlice
from backtester.quant.jumps import captured_variance
from backtester.quant.payoffs import LogPayoff, Payoff
from backtester.quant.smile import Smile
from backtester.quant.straddle import SmoothedStraddle
from backtester.quant.volatility_swap import (
    BasicVolatilitySwap,
    SyntheticVolatilitySwap,
    swap_values_and_slopes,
)
from backtester.turns import end_turn


class ClaimDay(NamedTuple):
    """A day's gain on the payoff and its delta, in parts that each have their own formula.

    `swap` is the change in the swap that the claim stands for. The rest is what the claim made
    beyond that: from the return's size (`gap`), from prices that moved unlike the fixing
    (`basis`), and from a smile that changed with the move (`model`).
    """

    swap: float
    gap: float
    basis: float
    model: float = 0.0


@dataclass(frozen=True, kw_only=True)
class SyntheticSwap(ABC):
    """`horizon` is the role, among the contract's dates, of the date on which the payoff is due."""

    horizon: str = "expiry"

    is_static: ClassVar[bool] = False
    """Whether the payoff does not follow the market, so that its strip need not be traded."""

    @abstractmethod
    def payoff(self, expiry_slice: ExpirySlice) -> Payoff: ...

    def shares(self, expiry_slice: ExpirySlice) -> float:
        """Units of the underlying that neutralise the payoff's delta, at the hedge's price."""
        return -expiry_slice.smile.moved_to(expiry_slice.hedge_price).delta(
            self.payoff(expiry_slice)
        )

    def explain(self, before: ExpirySlice, after: ExpirySlice, move: Move) -> ClaimDay:
        """For a claim that stands for no swap: all but the basis is a change in its own value."""
        payoff, shares = self.payoff(before), self.shares(before)
        moved = before.forward * math.exp(move.log_return)
        in_step = after.smile.moved_to(moved).expect(payoff) + shares * (moved - before.forward)
        actual = after.smile.expect(payoff) + shares * after.hedge_gain_since(before)
        return ClaimDay(in_step - before.smile.expect(payoff), 0.0, actual - in_step)


@dataclass(frozen=True, kw_only=True)
class VarianceClaim(SyntheticSwap):
    """The log contract: equation 2.2 of Carr and Lee (2007). Any `boundary` will do."""

    boundary: float

    is_static = True

    def payoff(self, expiry_slice: ExpirySlice) -> Payoff:
        return LogPayoff(self.boundary)

    def shares(self, expiry_slice: ExpirySlice) -> float:
        return 2 * (1 / expiry_slice.hedge_price - 1 / self.boundary)

    def explain(self, before: ExpirySlice, after: ExpirySlice, move: Move) -> ClaimDay:
        captured = float(captured_variance(move.log_return))
        payoff_change = 2 * (
            (after.forward - before.forward) / self.boundary
            - math.log(after.forward / before.forward)
        )
        return ClaimDay(
            swap=move.observed**2 + after.smile.fair_variance - before.smile.fair_variance,
            gap=captured - move.observed**2,
            basis=payoff_change + self.shares(before) * after.hedge_gain_since(before) - captured,
        )


@dataclass(frozen=True, kw_only=True)
class RecentredClaim(SyntheticSwap):
    """A claim on a function of `accrued` plus future variance, set up afresh at each forward."""

    accrued: float = 0.0

    @abstractmethod
    def centred(self, centre: float, accrued: float) -> Payoff: ...

    def payoff(self, expiry_slice: ExpirySlice) -> Payoff:
        return self.centred(expiry_slice.forward, self.accrued)

    def quote(self, expiry_slice: ExpirySlice) -> float:
        return expiry_slice.smile.expect(self.payoff(expiry_slice))

    def explain(self, before: ExpirySlice, after: ExpirySlice, move: Move) -> ClaimDay:
        end_turn()
        payoff, rise = self.payoff(before), before.forward * math.expm1(move.log_return)
        in_step, delta_after, quote = self._revalued(
            after.smile, before.forward, rise, self.accrued + move.observed**2
        )
        actual, delta_before = after.smile.expect(payoff), before.smile.delta(payoff)
        hedge_gain = self.shares(before) * after.hedge_gain_since(before)
        return ClaimDay(
            swap=quote - self.quote(before),
            gap=in_step - delta_after * rise - quote,
            basis=actual - in_step + hedge_gain + delta_before * rise,
            model=(delta_after - delta_before) * rise,
        )

    def _revalued(
        self, smile: Smile, centre: float, rise: float, accrued: float
    ) -> tuple[float, float, float]:
        """On today's smile: yesterday's payoff with the forward up by `rise`; its delta with the
        forward unmoved; and the claim set up afresh, with today's `accrued`."""
        payoff = self.centred(centre, self.accrued)
        return (
            smile.moved_to(centre + rise).expect(payoff),
            smile.moved_to(centre).delta(payoff),
            smile.expect(self.centred(smile.forward, accrued)),
        )


class VolatilityClaim(RecentredClaim):
    """The correlation-immune synthetic volatility swap: equation 6.8 of Carr and Lee (2009)."""

    def centred(self, centre: float, accrued: float) -> Payoff:
        return SyntheticVolatilitySwap(centre, accrued)

    def quote(self, expiry_slice: ExpirySlice) -> float:
        """The hedge will want the delta, which comes free."""
        return expiry_slice.smile.expect_with_delta(self.payoff(expiry_slice))[0]

    def _revalued(
        self, smile: Smile, centre: float, rise: float, accrued: float
    ) -> tuple[float, float, float]:
        """All three in one pass."""
        still, old = smile.log_means, self.accrued + smile.variances
        moves = np.concatenate([math.log1p(rise / centre) + still, still, still])
        variances = np.concatenate([old, old, accrued + smile.variances])
        values, slopes = swap_values_and_slopes(moves, variances)
        in_step, _, quote = values.reshape(3, -1).dot(smile.weights).tolist()
        return in_step, float(slopes.reshape(3, -1)[1].dot(smile.weights)) / centre, quote


class BasicVolatilityClaim(RecentredClaim):
    """The correlation-sensitive synthetic swap: equation 6.6 of Carr and Lee (2009)."""

    def centred(self, centre: float, accrued: float) -> Payoff:
        return BasicVolatilitySwap(centre, accrued)


class StraddleClaim(RecentredClaim):
    """The at-the-money approximation to a volatility swap."""

    def centred(self, centre: float, accrued: float) -> Payoff:
        return SmoothedStraddle(centre, accrued)
