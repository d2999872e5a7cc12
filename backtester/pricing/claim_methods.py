"""Volatility swaps, and powers and exponentials of variance: each is one European payoff."""

import math
from functools import partial

import numpy as np

from backtester.errors import DataError
from backtester.pricing.estimates import (
    TOLERABLE_GAP,
    Estimate,
    Method,
    calibrated,
    held_at_expiry,
    skew_warning,
)
from backtester.pricing.period import Model, Period
from backtester.pricing.terms import Terms
from backtester.quant import variance_options
from backtester.quant.arrays import Array
from backtester.quant.exponential_claims import exponential_claim
from backtester.quant.friz_gatheral import InferredLaw, infer_law
from backtester.quant.payoffs import LogPayoff, Payoff
from backtester.quant.power_claims import PowerClaim
from backtester.quant.volatility_swap import (
    BasicVolatilitySwap,
    SyntheticVolatilitySwap,
    approximations,
    discrete_swap,
)

DEGENERATE = (
    "the two swaps imply no credible volatility of volatility, so variance is taken as sure"
)
_TOLERABLE_DISAGREEMENT = 0.1
_GREATEST_UNHELD_SHARE = 0.5


def payoff_of_variance(terms: Terms, period: Period, variance: Array) -> Array:
    """What the contract pays, uncapped, if its squared returns sum to `variance`."""
    realised = period.points * variance
    if terms.power:
        return (realised + (terms.shift or 0.0)) ** terms.power
    if terms.exponent:
        return np.exp(terms.exponent * realised / 1e4)
    return np.sqrt(realised)


def variance_that_pays(terms: Terms, level: float) -> float:
    """In squared points: the inverse of a power or exponential claim's payoff."""
    with np.errstate(all="ignore"):
        if terms.power:
            variance = np.float64(level) ** (1 / terms.power) - (terms.shift or 0.0)
        else:
            variance = 1e4 * np.log(level) / terms.exponent
    if not 0 <= variance < math.inf:
        raise DataError(f"no realised variance would pay {level:.6g}")
    return float(variance)


def _claim(terms: Terms, period: Period, immune: bool) -> tuple[float, Payoff]:
    forward, accrued, points = period.smile.forward, period.accrual.variance, period.points
    if terms.power:
        shifted = accrued + (terms.shift or 0.0) / points
        return points**terms.power, PowerClaim(forward, shifted, terms.power, immune)
    if terms.exponent:
        return 1.0, exponential_claim(forward, accrued, terms.exponent * points / 1e4, immune)
    swap = SyntheticVolatilitySwap if immune else BasicVolatilitySwap
    return math.sqrt(points), swap(forward, accrued)


def _replicated(immune: bool, terms: Terms, period: Period) -> Estimate:
    quantity, claim = _claim(terms, period, immune)
    value = quantity * period.smile.expect(claim)
    is_steep = bool(terms.exponent) or not 0 < (terms.power or 0.5) <= 1
    if is_steep:
        _require_listed_strikes(period, claim)
    warning = _impossibility(terms, period, value)
    if not immune:
        warning = warning or skew_warning(period)
    elif is_steep and not warning:
        # Immunity is first-order, so it is worth little once the first-order effect is large.
        basic = quantity * period.smile.expect(_claim(terms, period, False)[1])
        if not abs(basic - value) <= _TOLERABLE_DISAGREEMENT * abs(value):
            warning = "correlation moves this claim so much that immunity may not be enough"
    return Estimate(value, warning, holdings=held_at_expiry(period, quantity, claim))


def _require_listed_strikes(period: Period, claim: Payoff) -> None:
    """A steep claim can draw its whole price from the fitted tail, which no quote supports."""
    listed = period.legs[-1][1]
    value, at_forward = listed.smile.expect(claim), claim.value(np.array([listed.smile.forward]))
    unheld, options = abs(value - listed.cost_of_strip(claim)), abs(value - at_forward[0])
    if not unheld <= _GREATEST_UNHELD_SHARE * min(options, abs(value)):
        raise DataError("most of this claim's value comes from strikes that have no bid")


def _impossibility(terms: Terms, period: Period, value: float) -> str:
    """Jensen's inequality bounds each of these payoffs on one side, whatever the model."""
    accrued = period.accrual.variance
    at_mean = float(
        payoff_of_variance(terms, period, np.array(accrued + period.remaining_variance))
    )
    is_concave = not terms.exponent and 0 < (terms.power or 0.5) < 1
    if (value - at_mean) * (1 if is_concave else -1) > 1e-4 * at_mean:
        side = "below" if is_concave else "above"
        return f"impossible: the variance swap puts its forward price {side} {at_mean:.6g}"
    return ""


def new_swaps(period: Period) -> tuple[float, float]:
    """Synthetic variance and volatility swaps that start today, unannualised."""
    smile = period.smile
    return smile.fair_variance, smile.expect(SyntheticVolatilitySwap(smile.forward))


def _lognormal(terms: Terms, period: Period) -> Estimate:
    payoff = partial(payoff_of_variance, terms, period)
    value = variance_options.expectation(payoff, *new_swaps(period), period.accrual.variance, 0.0)
    return Estimate(value.price, DEGENERATE if value.degenerate else "")


def inferred_law(period: Period) -> tuple[InferredLaw, str, str]:
    """Friz and Gatheral's law, with its residual as a warning or else as a detail."""
    smile, strikes = period.smile, period.legs[-1][1].strikes
    law = infer_law(smile.forward, strikes, smile.time_values(strikes), smile.fair_variance**0.5)
    residual = f"residual {law.residual:.2%} of the forward"
    if law.fits:
        return law, "", residual
    return law, f"{residual}: no mixture of Black-Scholes prices fits this smile", ""


def _friz_gatheral(terms: Terms, period: Period) -> Estimate:
    law, warning, detail = inferred_law(period)
    payoff = partial(payoff_of_variance, terms, period)
    return Estimate(law.expect(payoff, period.accrual.variance), warning, detail)


def _model(name: Model, terms: Terms, period: Period) -> Estimate:
    model, warning, detail = calibrated(period, name)
    accrued = period.accrual.variance
    if terms.exponent:
        rate = terms.exponent * period.points / 1e4
        transform = model.variance_transform(np.array(rate), period.years)
        return Estimate(math.exp(rate * accrued) * float(transform), warning, detail)
    swap = model.volatility_swap(period.years, accrued)
    return Estimate(math.sqrt(period.points) * swap, warning, detail)


def _listed_strip(terms: Terms, period: Period) -> Estimate:
    """Appendix B of Carr and Lee (2007)."""
    smile, strikes = period.smile, period.legs[0][1].strikes
    variances = smile.implied_variances(strikes)
    swap = discrete_swap(smile.forward, strikes[variances > 0], np.sqrt(variances[variances > 0]))
    synthetic = _replicated(True, terms, period)
    value = math.sqrt(period.points) * swap.value
    gap = value / synthetic.value - 1
    warning = f"{gap:+.0%} from the synthetic swap: the listed strikes are too few or too narrow"
    return synthetic._replace(value=value, warning=warning if abs(gap) > TOLERABLE_GAP else "")


def _approximation(name: str, terms: Terms, period: Period) -> Estimate:
    value = math.sqrt(period.points) * getattr(approximations(period.smile), name)
    return Estimate(value, skew_warning(period))


def _upper_bound(terms: Terms, period: Period) -> Estimate:
    """Remark 6.2 of Carr and Lee (2009): the variance swaps tangent to the root."""
    value = math.sqrt(period.points * (period.accrual.variance + period.remaining_variance))
    swaps = held_at_expiry(period, period.points / (2 * value), LogPayoff(period.smile.forward))
    return Estimate(value, holdings=swaps)


def methods(terms: Terms, period: Period) -> dict[str, Method]:
    immune, basic = partial(_replicated, True), partial(_replicated, False)
    models: dict[str, Method] = {
        "heston": partial(_model, "heston"),
        "levy": partial(_model, "levy"),
    }
    found: dict[str, Method]
    if terms.contract != "volatility_swap":
        found = {"immune": immune, "basic": basic, "friz_gatheral": _friz_gatheral}
        if terms.exponent and terms.exponent > 0:
            return found
        return found | {"lognormal": _lognormal} | (models if terms.exponent else {})
    found = {"synthetic": immune, "basic": basic}
    if not period.is_seasoned:
        if period.is_listed:
            found["listed_strip"] = _listed_strip
        found["atm"] = partial(_approximation, "at_the_money_volatility")
        found["atm_premium"] = partial(_approximation, "at_the_money_premium")
        found["atm_refined"] = partial(_approximation, "refined")
    return found | {"friz_gatheral": _friz_gatheral} | models | {"upper_bound": _upper_bound}
