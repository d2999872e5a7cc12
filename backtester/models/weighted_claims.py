"""The synthetic gamma swap and corridor swap, and the count of returns in a corridor."""

import math
from abc import abstractmethod
from dataclasses import dataclass

import numpy as np

from backtester.instruments.observation import Move
from backtester.instruments.weighted_swaps import Corridor, RangeTest
from backtester.models.claims import ClaimDay, SyntheticSwap
from backtester.models.expiry_slice import ExpirySlice
from backtester.quant.arrays import Array, Numbers
from backtester.quant.black import normal_density
from backtester.quant.payoffs import Payoff, PayoffSum
from backtester.quant.scipy_routines import ndtr
from backtester.quant.smile import Smile
from backtester.quant.weighted_variance import CorridorPayoff, GammaPayoff

# Testing both fixings drops the returns that cross a barrier. To first order, that moves it
# inwards by E|z|^3 / 2 daily deviations for variance, and by E|z| / 2 for the count.
_VARIANCE_INSET = math.sqrt(2 / math.pi)
_COUNT_INSET = _VARIANCE_INSET / 2
# Weighted by its own square, a return ends E z^4 = 3 days of variance from where it began,
# while the strip tests the price half a day in.
_LAG_IN_DAYS = {"previous": 0.0, "current": 2.5, "both": 1.0}


@dataclass(frozen=True)
class _Lagged(Payoff):
    """A payoff of the price after some further variance."""

    payoff: Payoff
    lag: float

    def value(self, price: Array, variance: Numbers = 0.0) -> Array:
        return self.payoff.value(price, variance + self.lag)

    def slope(self, price: Array, variance: Numbers = 0.0) -> Array:
        return self.payoff.slope(price, variance + self.lag)


@dataclass(frozen=True, kw_only=True)
class WeightedClaim(SyntheticSwap):
    """A static payoff whose delta hedge earns variance with a weight that depends on the price."""

    boundary: float

    is_static = True

    @abstractmethod
    def weight(self, move: Move) -> float: ...

    @abstractmethod
    def _payoff(self, carry: float = 1.0, daily_deviation: float = 0.0) -> Payoff:
        """If the forward stands at `carry` times the fixings, which move that much in a day."""

    def payoff(self, expiry_slice: ExpirySlice) -> Payoff:
        return self._payoff()

    def shares(self, expiry_slice: ExpirySlice) -> float:
        return -_slope_at(self._payoff(), expiry_slice.hedge_price)

    def remaining(self, expiry_slice: ExpirySlice) -> float:
        """The weighted variance still to come."""
        return _time_value(expiry_slice.smile, self.marking(expiry_slice))

    def remaining_delta(self, expiry_slice: ExpirySlice) -> float:
        payoff = self.marking(expiry_slice)
        return expiry_slice.smile.delta(payoff) - _slope_at(payoff, expiry_slice.forward)

    def explain(self, before: ExpirySlice, after: ExpirySlice, move: Move) -> ClaimDay:
        payoff, realised = self._payoff(), self.weight(move) * move.observed**2
        rise = move.previous * math.expm1(move.log_return)
        prices = np.array([move.previous, move.previous + rise, before.forward, after.forward])
        start, end, forward_before, forward_after = payoff.value(prices).tolist()
        captured = end - start - _slope_at(payoff, move.previous) * rise
        held, carried, marked = (self._time_values(after) - self._time_values(before)).tolist()
        hedged = (
            forward_after - forward_before + self.shares(before) * after.hedge_gain_since(before)
        )
        return ClaimDay(
            swap=realised + marked,
            gap=captured - realised + carried - marked,
            basis=hedged - captured + held - carried,
        )

    def marking(self, expiry_slice: ExpirySlice) -> Payoff:
        return self._payoff(_mean_carry(expiry_slice), _daily_deviation(expiry_slice))

    def _time_values(self, expiry_slice: ExpirySlice) -> Array:
        """Of the payoff held, of that allowing for carry, and of that allowing for sampling too."""
        payoffs = (
            self._payoff(),
            self._payoff(_mean_carry(expiry_slice)),
            self.marking(expiry_slice),
        )
        return np.array([_time_value(expiry_slice.smile, payoff) for payoff in payoffs])


@dataclass(frozen=True, kw_only=True)
class GammaClaim(WeightedClaim):
    """Options in proportion to 1/K."""

    first_fixing: float

    def weight(self, move: Move) -> float:
        return move.current / self.first_fixing

    def _payoff(self, carry: float = 1.0, daily_deviation: float = 0.0) -> Payoff:
        return GammaPayoff(self.boundary, self.first_fixing * carry)


@dataclass(frozen=True, kw_only=True)
class _InCorridor(SyntheticSwap):
    lower: float | None
    upper: float | None
    range_test: RangeTest

    @property
    def corridor(self) -> Corridor:
        return Corridor(self.lower, self.upper, self.range_test)

    def _barriers(self, inset: float) -> tuple[float | None, float | None]:
        factor = math.exp(inset) if self.range_test == "both" else 1.0
        lower, upper = self.lower and self.lower * factor, self.upper and self.upper / factor
        return lower, upper and max(upper, lower or 0.0)


@dataclass(frozen=True, kw_only=True)
class CorridorClaim(_InCorridor, WeightedClaim):
    """The log contract's options, between the barriers only."""

    def weight(self, move: Move) -> float:
        return self.corridor.weight(move)

    def _payoff(self, carry: float = 1.0, daily_deviation: float = 0.0) -> Payoff:
        lower, upper = self._barriers(_VARIANCE_INSET * daily_deviation)
        payoff = CorridorPayoff(self.boundary, lower and lower * carry, upper and upper * carry)
        lag = _LAG_IN_DAYS[self.range_test] * daily_deviation**2
        return _Lagged(payoff, lag) if lag else payoff


@dataclass(frozen=True, kw_only=True)
class RangeAccrual(_InCorridor):
    """The number of returns in range, after the next `waiting`, hedged with the underlying alone.

    Options of one expiry cannot replicate it. Each day's law is taken to be the expiry's smile,
    with its variance in proportion to the returns elapsed.
    """

    waiting: int = 0

    is_static = True

    def payoff(self, expiry_slice: ExpirySlice) -> Payoff:
        return PayoffSum(())

    def shares(self, expiry_slice: ExpirySlice) -> float:
        return self._forecast(expiry_slice, self.waiting)[1] / expiry_slice.hedge_price

    def remaining(self, expiry_slice: ExpirySlice) -> float:
        return self._forecast(expiry_slice, self.waiting)[0]

    def explain(self, before: ExpirySlice, after: ExpirySlice, move: Move) -> ClaimDay:
        expected, per_return = self._forecast(before, self.waiting)
        counted = 0.0 if self.waiting else self.corridor.weight(move)
        change = counted + self._forecast(after, max(self.waiting - 1, 0))[0] - expected
        in_step = per_return * math.expm1(move.log_return)
        actual = per_return * after.hedge_gain_since(before) / before.hedge_price
        return ClaimDay(swap=change, gap=0.0, basis=actual - in_step, model=in_step - change)

    def _forecast(self, expiry_slice: ExpirySlice, waiting: int) -> tuple[float, float]:
        """The expected count, and its derivative in the log price."""
        if expiry_slice.returns_left <= waiting:
            return 0.0, 0.0
        barriers = self._barriers(_COUNT_INSET * _daily_deviation(expiry_slice))
        probabilities, slopes = _probability_between(expiry_slice, *barriers)
        is_inside = self.corridor.holds(expiry_slice.fixing)
        days = np.column_stack([np.append(is_inside, probabilities), np.append(0.0, slopes)])
        previous, current = days[:-1], days[1:]
        if self.range_test == "both":
            counts = (previous + current) / 2
            counts[0] = (
                is_inside
                * np.array(_probability_between(expiry_slice, self.lower, self.upper))[:, 0]
            )
        else:
            counts = previous if self.range_test == "previous" else current
        count, slope = counts[waiting:].sum(axis=0).tolist()
        return count, slope


def _probability_between(
    expiry_slice: ExpirySlice, lower: float | None, upper: float | None
) -> tuple[Array, Array]:
    """For each fixing to come, and their derivatives in the log price. As `Smile.scaled` does."""
    smile = expiry_slice.smile
    elapsed = np.arange(1, expiry_slice.returns_left + 1)[:, None] / expiry_slice.returns_left
    variances = smile.variances * elapsed
    medians = (np.log(smile.means) - smile.variances / 2) * np.sqrt(elapsed)
    medians -= np.log(np.exp(medians + variances / 2) @ smile.weights)[:, None]
    medians += elapsed * math.log(expiry_slice.forward / expiry_slice.fixing)
    deviations = np.maximum(np.sqrt(variances), 1e-150)
    low, high = (
        (math.log(barrier / expiry_slice.fixing) - medians) / deviations
        for barrier in (lower or 1e-100, upper or 1e100)
    )
    slopes = (normal_density(low) - normal_density(high)) / deviations
    return (ndtr(high) - ndtr(low)) @ smile.weights, slopes @ smile.weights


def _mean_carry(expiry_slice: ExpirySlice) -> float:
    """Weights follow the fixings, which over the time left trail the forward by this on average."""
    return math.sqrt(expiry_slice.forward / expiry_slice.fixing)


def _daily_deviation(expiry_slice: ExpirySlice) -> float:
    return math.sqrt(expiry_slice.smile.at_the_money_variance / max(expiry_slice.returns_left, 1))


def _time_value(smile: Smile, payoff: Payoff) -> float:
    return smile.expect(payoff) - float(payoff.value(np.array([smile.forward]))[0])


def _slope_at(payoff: Payoff, price: float) -> float:
    return float(payoff.slope(np.array([price]))[0])
