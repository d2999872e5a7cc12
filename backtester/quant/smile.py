"""An arbitrage-free smile: the law of the final price as a mixture of lognormals."""

import math
from dataclasses import dataclass

import numpy as np

from backtester.quant import black
from backtester.quant.arrays import Array, Mask
from backtester.quant.kernels import compiled_as, kernel
from backtester.quant.normal_table import mixture_prices_and_deltas
from backtester.quant.payoffs import Payoff
from backtester.quant.scipy_routines import ndtr
from backtester.sharing import cached_property

_LEAST_SCALAR_PREMIUM = 1e-200  # of the forward; the scalar solver stalls near underflow
_FELT_DEVIATIONS = 9.0  # the normal tail beyond is 1e-19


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
            value = float(self.weights.dot(payoff.value(self.forward * self.means, self.variances)))
            self._values[payoff] = value
        return value

    def delta(self, payoff: Payoff) -> float:
        """Sensitivity to the forward when the smile moves with it.

        This is equation B.10 of Carr and Lee (2007), summed over the payoff's options.
        """
        if (delta := self._deltas.get(payoff)) is None:
            slopes = payoff.slope(self.forward * self.means, self.variances)
            delta = self._deltas[payoff] = float((self.weights * self.means).dot(slopes))
        return delta

    def expect_with_delta(self, payoff: Payoff) -> tuple[float, float]:
        if payoff not in self._deltas:
            values, slopes = payoff.value_and_slope(self.forward * self.means, self.variances)
            self._values.setdefault(payoff, float(self.weights.dot(values)))
            self._deltas[payoff] = float((self.weights * self.means).dot(slopes))
        return self.expect(payoff), self._deltas[payoff]

    # A pricer, a hedge and the next day's attribution all ask about the same few payoffs.
    @cached_property
    def _values(self) -> dict[Payoff, float]:
        return {}

    @cached_property
    def _deltas(self) -> dict[Payoff, float]:
        return {}

    @cached_property
    def log_means(self) -> Array:
        return np.log(self.means)

    @cached_property
    def _black_terms(self) -> tuple[Array, Array, Array]:
        """Of each component: the numerator of d1 at the forward, its deviation, and its share of
        the forward."""
        deviations = np.maximum(np.sqrt(self.variances), 1e-150)
        return self.log_means + self.variances / 2, deviations, self.weights * self.means

    def _out_of_the_money(self, strikes: Array) -> tuple[Array, Array, Array]:
        """Each option's price; 1 for a call or -1 for a put; and its N(d1)."""
        centres, deviations, shares = self._black_terms
        moneyness = strikes / self.forward
        sign = np.copysign(1.0, moneyness - 1)
        signed_deviations = sign[:, None] * deviations
        upper = (centres - np.log(moneyness)[:, None]) / signed_deviations
        share_probabilities = ndtr(upper) @ shares
        probabilities = ndtr(upper - signed_deviations) @ self.weights
        prices = sign * (self.forward * share_probabilities - strikes * probabilities)
        return np.maximum(prices, 0), sign, share_probabilities

    def time_values_and_deltas(self, strikes: Array) -> tuple[Array, Array]:
        """The out-of-the-money option's price at each strike, and the put's B.10 delta."""
        time_values, sign, share_probabilities = self._out_of_the_money(strikes)
        return time_values, sign * share_probabilities - (sign > 0)

    def quick_values_and_deltas(self, strikes: Array) -> tuple[Array, Array]:
        """The same to 1e-8 of the forward, which will do for marks but not for far tails."""
        if min(self.variances.tolist()) < 1e-12:
            return self.time_values_and_deltas(strikes)
        _, widths, shares = self._black_terms
        prices, deltas = mixture_prices_and_deltas(
            strikes / self.forward, self.log_means, widths, shares, self.weights
        )
        return self.forward * prices, deltas

    def wing_values(self, strikes: Array) -> Array:
        """`time_values` to 1e-19 of the forward, and quicker far from the money, where few
        components reach. No strike's price depends on which others are asked for."""
        return _wing_values(self.forward, strikes, self.weights, *self._black_terms)

    def time_values(self, strikes: Array) -> Array:
        """The price of the out-of-the-money option at each strike."""
        return self._out_of_the_money(strikes)[0]

    def prices(self, strikes: Array, is_call: Mask | bool) -> Array:
        intrinsic = np.maximum(np.where(is_call, 1.0, -1.0) * (self.forward - strikes), 0)
        return np.asarray(self.time_values(strikes) + intrinsic)

    def implied_variances(self, strikes: Array) -> Array:
        is_call = strikes >= self.forward
        return black.implied_variance(self.forward, strikes, self.time_values(strikes), is_call)

    def implied_deviation(self, strike: float) -> float:
        """The total one at a single strike; NaN if the price is too small to imply any."""
        [premium] = (self.time_values(np.array([strike])) / self.forward).tolist()
        if not premium > 0:
            return math.nan
        if premium > _LEAST_SCALAR_PREMIUM and self.fair_variance < 1:
            return black.implied_deviation(strike / self.forward, premium, last_step=1e-7)
        return math.sqrt(self.implied_variances(np.array([strike]))[0])

    def probability_below(self, prices: Array) -> Array:
        upper = black.d1(self.forward * self.means, prices[:, None], self.variances)
        return np.asarray(ndtr(np.sqrt(self.variances) - upper) @ self.weights)

    @cached_property
    def fair_variance(self) -> float:
        """The log contract's value, -2 E ln(S/F): the variance that a swap expects."""
        return float(self.weights.dot(self.variances - 2 * self.log_means))

    @cached_property
    def at_the_money_variance(self) -> float:
        centres, deviations, _ = self._black_terms
        upper = centres / deviations
        premium = self.weights.dot(self.means * ndtr(upper) - ndtr(upper - deviations))
        return black.at_the_money_deviation(float(premium)) ** 2

    def moved_to(self, forward: float) -> "Smile":
        """The same shape about another forward."""
        if forward == self.forward:
            return self
        return Smile(forward, self.weights, self.means, self.variances)

    def scaled(self, variance_ratio: float) -> "Smile":
        """The same shape with its log returns stretched, as more or less time would do."""
        log_means = (self.log_means - self.variances / 2) * np.sqrt(variance_ratio)
        variances = self.variances * variance_ratio
        means = np.exp(log_means + variances / 2)
        return Smile(self.forward, self.weights, means / (self.weights @ means), variances)

    def with_variance(self, variance: float) -> "Smile":
        """`scaled` to that fair variance."""
        smile = self
        for _ in range(8):  # stretching a skewed law is not quite proportional in its variance
            smile = smile.scaled(variance / smile.fair_variance)
        return smile


def _wing_values_in_loops(
    forward: float, strikes: Array, weights: Array, centres: Array, deviations: Array, shares: Array
) -> Array:
    values = np.empty(len(strikes))
    for at, strike in enumerate(strikes):
        moneyness = strike / forward
        sign, log_strike, total = math.copysign(1.0, moneyness - 1), math.log(moneyness), 0.0
        for each, deviation in enumerate(deviations):
            upper = sign * (centres[each] - log_strike) / deviation
            if upper > -_FELT_DEVIATIONS - deviation:
                lower = upper - sign * deviation
                total += shares[each] * math.erfc(-upper / 2**0.5)
                total -= moneyness * weights[each] * math.erfc(-lower / 2**0.5)
        values[at] = max(forward * sign * total / 2, 0.0)
    return values


@kernel
@compiled_as(_wing_values_in_loops)
def _wing_values(
    forward: float, strikes: Array, weights: Array, centres: Array, deviations: Array, shares: Array
) -> Array:
    moneyness = strikes / forward
    sign = np.copysign(1.0, moneyness - 1)
    upper = centres - np.log(moneyness)[:, None]
    upper *= sign[:, None]
    at, felt = (upper > -deviations * (_FELT_DEVIATIONS + deviations)).nonzero()
    upper = upper[at, felt] / deviations[felt]
    lower = upper - sign[at] * deviations[felt]
    parts = shares[felt] * ndtr(upper) - moneyness[at] * weights[felt] * ndtr(lower)
    return np.maximum(forward * sign * np.bincount(at, parts, len(strikes)), 0)
