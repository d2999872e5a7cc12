"""An arbitrage-free smile: the law of the final price as a mixture of lognormals."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from backtester.quant import black
from backtester.quant.arrays import Array, Mask
from backtester.quant.normal_table import exercise_probabilities
from backtester.quant.payoffs import Payoff
from backtester.quant.scipy_routines import ndtr


@dataclass(frozen=True, eq=False)
class Smile:
    """Prices are undiscounted and variances are total, not annual.

    Component i has probability `weights[i]`, mean `forward * means[i]` and log variance
    `variances[i]`. The weights sum to one, and so do weights times means.
    """

    forward: float
    weights: Array
    means: Array
    variances: Array

    @classmethod
    def flat(cls, forward: float, variance: float) -> "Smile":
        """The Black-Scholes smile. Zero variance is a price that is already known."""
        return cls(forward, np.ones(1), np.ones(1), np.array([variance]))

    def expect(self, payoff: Payoff) -> float:
        if (value := self._values.get(payoff)) is None:
            value = float(self.weights @ payoff.value(self.forward * self.means, self.variances))
            self._values[payoff] = value
        return value

    def delta(self, payoff: Payoff) -> float:
        """Sensitivity to the forward when the smile moves with it.

        This is equation B.10 of Carr and Lee (2007), summed over the payoff's options.
        """
        if (delta := self._deltas.get(payoff)) is None:
            slopes = payoff.slope(self.forward * self.means, self.variances)
            delta = self._deltas[payoff] = float((self.weights * self.means) @ slopes)
        return delta

    # A pricer, a hedge and the next day's attribution all ask about the same few payoffs.
    @cached_property
    def _values(self) -> dict[Payoff, float]:
        return {}

    @cached_property
    def _deltas(self) -> dict[Payoff, float]:
        return {}

    def time_values_and_deltas(self, strikes: Array) -> tuple[Array, Array]:
        """The out-of-the-money option's price at each strike, and the put's B.10 delta."""
        deviations = np.maximum(np.sqrt(self.variances), 1e-150)
        moneyness = strikes / self.forward
        sign = np.where(moneyness >= 1, 1.0, -1.0)
        upper = (np.log(self.means) + self.variances / 2 - np.log(moneyness)[:, None]) / deviations
        share_probabilities = ndtr(sign[:, None] * upper) @ (self.weights * self.means)
        probabilities = ndtr(sign[:, None] * (upper - deviations)) @ self.weights
        time_values = np.maximum(
            sign * (self.forward * share_probabilities - strikes * probabilities), 0
        )
        return time_values, np.where(sign > 0, share_probabilities - 1, -share_probabilities)

    def quick_values_and_deltas(self, strikes: Array) -> tuple[Array, Array]:
        """The same to 1e-8 of the forward, which will do for marks but not for far tails."""
        if self.variances.min() < 1e-12:
            return self.time_values_and_deltas(strikes)
        moneyness, widths = strikes / self.forward, np.sqrt(self.variances)
        sign, share_probabilities, probabilities = exercise_probabilities(
            moneyness, np.log(self.means), widths
        )
        shares, cash = (
            share_probabilities @ (self.weights * self.means),
            probabilities @ self.weights,
        )
        time_values = np.maximum(sign * (self.forward * shares - strikes * cash), 0)
        return time_values, sign * shares - (sign > 0)

    def time_values(self, strikes: Array) -> Array:
        """The price of the out-of-the-money option at each strike."""
        return self.time_values_and_deltas(strikes)[0]

    def prices(self, strikes: Array, is_call: Mask | bool) -> Array:
        intrinsic = np.maximum(np.where(is_call, 1.0, -1.0) * (self.forward - strikes), 0)
        return np.asarray(self.time_values(strikes) + intrinsic)

    def implied_variances(self, strikes: Array) -> Array:
        is_call = strikes >= self.forward
        return black.implied_variance(self.forward, strikes, self.time_values(strikes), is_call)

    def probability_below(self, prices: Array) -> Array:
        upper = black.d1(self.forward * self.means, prices[:, None], self.variances)
        return np.asarray(ndtr(np.sqrt(self.variances) - upper) @ self.weights)

    @cached_property
    def fair_variance(self) -> float:
        """The log contract's value, -2 E ln(S/F): the variance that a swap expects."""
        return float(self.weights @ (self.variances - 2 * np.log(self.means)))

    @cached_property
    def at_the_money_variance(self) -> float:
        deviations = np.maximum(np.sqrt(self.variances), 1e-150)
        upper = np.log(self.means) / deviations + deviations / 2
        premium = self.weights @ (self.means * ndtr(upper) - ndtr(upper - deviations))
        return black.at_the_money_deviation(float(premium)) ** 2

    def moved_to(self, forward: float) -> "Smile":
        """The same shape about another forward."""
        if forward == self.forward:
            return self
        return Smile(forward, self.weights, self.means, self.variances)

    def scaled(self, variance_ratio: float) -> "Smile":
        """The same shape with its log returns stretched, as more or less time would do."""
        log_means = (np.log(self.means) - self.variances / 2) * np.sqrt(variance_ratio)
        variances = self.variances * variance_ratio
        means = np.exp(log_means + variances / 2)
        return Smile(self.forward, self.weights, means / (self.weights @ means), variances)

    def with_variance(self, variance: float) -> "Smile":
        """`scaled` to that fair variance."""
        smile = self
        for _ in range(8):  # stretching a skewed law is not quite proportional in its variance
            smile = smile.scaled(variance / smile.fair_variance)
        return smile
