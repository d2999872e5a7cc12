"""Rules of thumb for the fair variance, and the log contract's greeks: Demeterfi et al. (1999).

Here, as in the paper, volatilities and variances are annual.
"""

import math
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from backtester.errors import DataError
from backtester.quant import black
from backtester.quant.arrays import Array
from backtester.quant.payoffs import LogPayoff
from backtester.quant.smile import Smile
from backtester.quant.strip import chord_weights

Rule = Literal["strike", "delta", "two_slopes"]

_LEAST_VOLATILITY = 1e-4
_FITTED_SCORES = np.linspace(-1.3, 1.3, 21)  # about the 10-delta put to the 10-delta call


@dataclass(frozen=True)
class StrikeSkew:
    """Implied volatility that falls by `slope` per unit of (K - F)/F: equation 30."""

    level: float
    slope: float

    def volatilities(self, forward: float, strikes: Array, years: float) -> Array:
        return np.maximum(self.level - self.slope * (strikes / forward - 1), _LEAST_VOLATILITY)

    def fair_variance(self, years: float) -> float:
        """Equation 31."""
        return self.level**2 * (1 + 3 * years * self.slope**2)


@dataclass(frozen=True)
class DeltaSkew:
    """Implied volatility linear in delta on each side of the 50-delta strike: equation C7.

    Equal slopes give equation 32.
    """

    level: float
    put_slope: float
    call_slope: float

    def volatilities(self, forward: float, strikes: Array, years: float) -> Array:
        """Each delta is taken at the strike's own volatility, which bisection finds."""
        reach = max(abs(self.put_slope), abs(self.call_slope)) / 2
        low = np.full_like(strikes, max(self.level - reach, _LEAST_VOLATILITY))
        high = np.full_like(strikes, self.level + reach)
        for _ in range(45):
            trial = (low + high) / 2
            offset = black.delta(forward, strikes, trial**2 * years, True) - 0.5
            wanted = self.level + offset * np.where(offset > 0, self.put_slope, self.call_slope)
            low, high = np.where(wanted > trial, trial, low), np.where(wanted > trial, high, trial)
        return (low + high) / 2

    def fair_variance(self, years: float) -> float:
        """Equation C9, which for equal slopes is equation 33."""
        put, call = self.put_slope, self.call_slope
        tilt = (put + call) / 2 * self.level * math.sqrt(years / math.pi)
        return self.level * (self.level + (put - call) / 4 + tilt) + (put**2 + call**2) / 24


class SkewFit(NamedTuple):
    """`volatility_error` is the root-mean-square miss over the fitted strikes."""

    skew: StrikeSkew | DeltaSkew
    volatility_error: float


def fit_skew(smile: Smile, years: float, rule: Rule) -> SkewFit:
    """Least squares between about the 10-delta put and call. The rules never see the wings."""
    strikes = smile.forward * np.exp(_FITTED_SCORES * math.sqrt(smile.at_the_money_variance))
    variances = smile.implied_variances(strikes)
    strikes, variances = strikes[variances > 0], variances[variances > 0]
    if len(strikes) < 3 or years <= 0:
        raise DataError("a skew cannot be fitted to options that have no time value")
    offsets = black.delta(smile.forward, strikes, variances, True) - 0.5
    regressors = {
        "strike": [1 - strikes / smile.forward],
        "delta": [offsets],
        "two_slopes": [np.maximum(offsets, 0), np.minimum(offsets, 0)],
    }[rule]
    design = np.column_stack([np.ones_like(strikes), *regressors])
    volatilities = np.sqrt(variances / years)
    fitted = np.linalg.lstsq(design, volatilities)[0]
    level, *slopes = fitted.tolist()
    error = float(np.sqrt(np.mean((design @ fitted - volatilities) ** 2)))
    if rule == "strike":
        return SkewFit(StrikeSkew(level, slopes[0]), error)
    return SkewFit(DeltaSkew(level, slopes[0], slopes[-1]), error)


def strip_variance(
    skew: StrikeSkew | DeltaSkew, forward: float, strikes: Array, boundary: float, years: float
) -> float:
    """What the rule approximates: equation 27, with Appendix A's strip priced on the skew."""
    payoff = LogPayoff(boundary)
    puts, calls = chord_weights(payoff, strikes, boundary)
    variances = skew.volatilities(forward, strikes, years) ** 2 * years
    options = puts @ black.price(forward, strikes, variances, False)
    options += calls @ black.price(forward, strikes, variances, True)
    return float(options - payoff.value(np.array(forward))) / years


class LogContractGreeks(NamedTuple):
    """`variance_vega` is per unit of annual variance, and `theta` per year."""

    value: float
    delta: float
    gamma: float
    variance_vega: float
    theta: float


def log_contract_greeks(
    price: float, boundary: float, volatility: float, years_left: float, tenor: float
) -> LogContractGreeks:
    """Equations 8 to 11, for the claim on -(2/tenor) ln(S/boundary) at zero rates."""
    return LogContractGreeks(
        (volatility**2 * years_left - 2 * math.log(price / boundary)) / tenor,
        -2 / (tenor * price),
        2 / (tenor * price**2),
        years_left / tenor,
        -(volatility**2) / tenor,
    )
