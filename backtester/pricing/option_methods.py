"""Options on variance, volatility and the VIX, and capped swaps, which are swaps less a call."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.optimize import brentq

from backtester.errors import DataError, ProgrammeError
from backtester.pricing.claim_methods import DEGENERATE, inferred_law, new_swaps
from backtester.pricing.estimates import (
    Estimate,
    Method,
    calibrated,
    held_at_expiry,
    skew_warning,
)
from backtester.pricing.period import Model, Period
from backtester.pricing.terms import Terms
from backtester.quant import bounds, exponential_claims, transforms, variance_options
from backtester.quant.arrays import Array
from backtester.quant.payoffs import LogPayoff, Payoff
from backtester.quant.variance_laws import Law
from backtester.quant.volatility_swap import SyntheticVolatilitySwap

_BERNSTEIN_ORDER = 20
_BERNSTEIN_RATE = 0.4  # over the variance swap


def _strike_vol(terms: Terms, period: Period) -> float:
    assert terms.strike is not None
    return terms.strike / math.sqrt(period.points)


def _scale(terms: Terms, period: Period) -> float:
    return period.points if terms.kind == "variance" else math.sqrt(period.points)


def _swap_claim(terms: Terms, period: Period) -> Payoff:
    if terms.kind == "variance":
        return LogPayoff(period.smile.forward)
    return SyntheticVolatilitySwap(period.smile.forward, period.accrual.variance)


def _call_less_put(terms: Terms, period: Period) -> float:
    """The synthetic swap at the option's strike, unannualised."""
    swap, strike = period.smile.expect(_swap_claim(terms, period)), _strike_vol(terms, period)
    return swap + period.accrual.variance - strike**2 if terms.kind == "variance" else swap - strike


def _from_swaps(law: Law, terms: Terms, period: Period) -> Estimate:
    """Carr and Lee (2007), with rolling synthetic swaps."""
    option = variance_options.put if terms.is_put else variance_options.call
    strike, accrued = _strike_vol(terms, period), period.accrual.variance
    value = option(terms.kind, strike, *new_swaps(period), accrued, 0.0, law)
    scale, forward = _scale(terms, period), period.smile.forward
    variance, volatility = scale * value.variance_ratio, scale * value.volatility_ratio
    holdings = held_at_expiry(period, variance, LogPayoff(forward))
    holdings += held_at_expiry(period, volatility, SyntheticVolatilitySwap(forward))
    new_points = period.points * period.expected_returns / period.sessions_to_expiry
    ratios = variance / new_points, volatility / math.sqrt(new_points)
    return Estimate(scale * value.price, DEGENERATE * value.degenerate, "", holdings, ratios)


def _on_vix(law: Law, terms: Terms, period: Period) -> Estimate:
    """Section 4 of Carr and Lee (2007)."""
    assert terms.strike is not None and period.future is not None
    square, floor = period.points * period.remaining_variance, terms.displacement or 0.0
    if floor >= period.future:
        raise ProgrammeError(f"the displacement must be below the future, {period.future:g}")
    value = variance_options.vix_call(terms.strike, square, period.future, floor, law)
    price, futures, variance = value.price, value.volatility_ratio, value.variance_ratio
    if value.degenerate:
        futures, variance = float(period.future > terms.strike), 0.0
        price = futures * (period.future - terms.strike)
    if terms.is_put:
        price, futures = max(price - period.future + terms.strike, 0.0), futures - 1
    root = math.sqrt(max(square, 0.0))
    detail = f"future={period.future:.4g} forward_variance_swap={root:.4g}"
    warning = "the future is too near or above the forward variance swap: this is intrinsic value"
    return Estimate(price, warning * value.degenerate, detail, ratios=(variance, futures))


def _inverted(prices: transforms.OptionPrices, terms: Terms, period: Period) -> float:
    if prices.diverged:
        raise DataError("the inversion does not converge on this smile")
    return _scale(terms, period) * (prices.put if terms.is_put else prices.call)


def _model(name: Model, terms: Terms, period: Period) -> Estimate:
    model, warning, detail = calibrated(period, name)
    strike, accrued = _strike_vol(terms, period), period.accrual.variance
    prices = transforms.model_prices(model, terms.kind, strike, period.years, accrued)
    return Estimate(_inverted(prices, terms, period), warning, detail)


def _transform(terms: Terms, period: Period) -> Estimate:
    strike, accrued = _strike_vol(terms, period), period.accrual.variance
    prices = transforms.smile_prices(period.smile, terms.kind, strike, accrued)
    return Estimate(_inverted(prices, terms, period), skew_warning(period))


def _put(terms: Terms, period: Period) -> Callable[[Array], Array]:
    return partial(variance_options.put_payoff, terms.kind, _strike_vol(terms, period))


def _from_put_claim(claim: Payoff, terms: Terms, period: Period, warning: str) -> Estimate:
    """Exponentials that decay cannot follow a call, so it is a put and a swap."""
    scale, value = _scale(terms, period), period.smile.expect(claim)
    holdings = held_at_expiry(period, scale, claim)
    if not terms.is_put:
        value += _call_less_put(terms, period)
        holdings += held_at_expiry(period, scale, _swap_claim(terms, period))
    return Estimate(scale * value, warning, holdings=holdings)


def _projection(terms: Terms, period: Period) -> Estimate:
    forward, accrued = period.smile.forward, period.accrual.variance
    claim = exponential_claims.projection(_put(terms, period), forward, accrued, *new_swaps(period))
    return _from_put_claim(claim, terms, period, skew_warning(period))


def _bernstein(terms: Terms, period: Period) -> Estimate:
    forward, accrued = period.smile.forward, period.accrual.variance
    rate = _BERNSTEIN_RATE / period.smile.fair_variance
    claim = exponential_claims.bernstein(
        _put(terms, period), forward, accrued, rate, _BERNSTEIN_ORDER
    )
    slow = f"converges slowly: order {_BERNSTEIN_ORDER} is about 10% high at the money"
    return _from_put_claim(claim, terms, period, skew_warning(period) or slow)


def _friz_gatheral(terms: Terms, period: Period) -> Estimate:
    law, warning, detail = inferred_law(period)
    payoff = variance_options.put_payoff if terms.is_put else variance_options.call_payoff
    value = law.expect(
        partial(payoff, terms.kind, _strike_vol(terms, period)), period.accrual.variance
    )
    return Estimate(_scale(terms, period) * value, warning, detail)


def _bound(is_upper: bool, terms: Terms, period: Period) -> Estimate:
    """Section 4 of Lee (2009)."""
    smile, accrued = period.smile, period.accrual.variance
    strike, forward = _strike_vol(terms, period) ** 2, np.array(smile.forward)
    if is_upper:
        above = bounds.upper_bound(smile, strike, accrued)
        value, forwards = above.value, float(above.shares(forward, accrued, False))
        holdings = held_at_expiry(period, period.points, above.claim, forwards)
        detail = f"barriers {above.claim.lower:.5g} and {above.claim.upper:.5g}"
    else:
        below = bounds.lower_bound(smile, strike, accrued)
        value, forwards, detail = below.value, float(below.shares(forward, accrued)), ""
        holdings = held_at_expiry(period, period.points, below.claim, forwards)
    if terms.is_put:
        value -= _call_less_put(terms, period)
        holdings += held_at_expiry(period, -period.points, LogPayoff(smile.forward))
    return Estimate(period.points * max(value, 0.0), "", detail, holdings)


def option_methods(terms: Terms) -> dict[str, Method]:
    from_swaps = _on_vix if terms.is_on_vix else _from_swaps
    found: dict[str, Method] = {
        "lognormal": partial(from_swaps, "lognormal"),
        "gamma": partial(from_swaps, "gamma"),
    }
    if terms.is_on_vix:
        return found
    found |= {
        "heston": partial(_model, "heston"),
        "levy": partial(_model, "levy"),
        "transform": _transform,
        "projection": _projection,
        "bernstein": _bernstein,
        "friz_gatheral": _friz_gatheral,
    }
    if terms.kind == "variance":
        found |= {"lower_bound": partial(_bound, False), "upper_bound": partial(_bound, True)}
    return found


def _capped(swap_method: Method, call_method: Method, terms: Terms, period: Period) -> Estimate:
    """With no strike given, the cap is that multiple of the fair strike which it brings about."""
    assert terms.cap is not None
    cap, swap = terms.cap, swap_method(replace(terms, cap=None), period)
    power = 2 if terms.kind == "variance" else 1

    def call(strike: float) -> Estimate:
        option = replace(terms, contract=f"{terms.kind}_call", cap=None, strike=cap * strike)
        return call_method(option, period)

    def gain(strike: float) -> float:
        return swap.value - call(strike).value - strike**power

    strike = terms.strike
    if strike is None:
        uncapped = swap.value ** (1 / power)
        if gain(uncapped / 4) < 0:
            raise DataError("the cap takes nearly all of the swap's value")
        strike = brentq(gain, uncapped / 4, uncapped * (1 + 1e-9), rtol=1e-9)
    sold = call(strike)
    holdings = swap.holdings + tuple(h._replace(quantity=-h.quantity) for h in sold.holdings)
    detail = f"capped at {cap * strike:.4g} points"
    return Estimate(swap.value - sold.value, sold.warning, detail, holdings * bool(sold.holdings))


def capped_methods(terms: Terms, swaps: dict[str, Method]) -> dict[str, Method]:
    """`swaps` are the uncapped swap's methods, the standard one first."""
    calls, standard = option_methods(terms), next(iter(swaps.values()))
    pairs = {name: (standard, calls[name]) for name in ("lognormal", "gamma")}
    pairs |= {name: (swaps[name], calls[name]) for name in ("heston", "levy")}
    if terms.kind == "variance":
        pairs["lower_bound"] = standard, calls["upper_bound"]
        pairs["upper_bound"] = standard, calls["lower_bound"]
    return {name: partial(_capped, *pair) for name, pair in pairs.items()}
