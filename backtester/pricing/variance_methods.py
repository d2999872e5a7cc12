"""Variance swaps and their weighted relatives."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from backtester.errors import DataError
from backtester.pricing.estimates import Estimate, Holding, Method, calibrated, gap_warning
from backtester.pricing.index import cboe_variance
from backtester.pricing.period import Listed, Model, Period
from backtester.pricing.terms import Terms
from backtester.quant.payoffs import LogPayoff, Payoff
from backtester.quant.skew_rules import Rule, fit_skew
from backtester.quant.volatility_forward import smile_volatility
from backtester.quant.weighted_variance import CorridorPayoff, GammaPayoff

_LEAST_SHARE_IN_RANGE = 0.01
_1996_REACH = 0.2  # of the spot: the range of the paper's tables


def replication(terms: Terms, period: Period) -> Estimate:
    """The contract's payoff on the whole smile, wings included."""
    to_expiry, to_start = (
        smile.expect(_payoff(terms, period, smile.forward)) if smile else 0.0
        for smile in (period.smile, period.start_smile)
    )
    return _with_accrual(period, to_expiry - to_start)._replace(holdings=_strips(terms, period))


def listed_strip(terms: Terms, period: Period) -> Estimate:
    """Appendix A of Demeterfi et al. (1999), on the strikes that have a bid, at their marks."""
    strips = _strips(terms, period)
    cost = sum(held.quantity * held.listed.cost_of_strip(held.payoff) for held in strips)
    estimate = _with_accrual(period, cost / period.points)._replace(holdings=strips)
    return _compared(estimate, terms, period, "the listed options are too few or too narrow")


def _strips(terms: Terms, period: Period) -> tuple[Holding, ...]:
    return tuple(
        Holding(period.points * weight, listed, _payoff(terms, period, listed.smile.forward), 0.0)
        for weight, listed in period.legs
    )


def _payoff(terms: Terms, period: Period, forward: float) -> Payoff:
    """Flat at the forward, so that today's delta hedge is nil."""
    # Weights and barriers follow the spot, which over the period trails the forward by this.
    carry = math.sqrt(forward / period.spot)
    if terms.contract == "gamma_swap":
        return GammaPayoff(forward, period.reference * carry)
    if terms.contract == "variance_swap":
        return LogPayoff(forward)
    lower, upper = (barrier and barrier * carry for barrier in (terms.lower, terms.upper))
    return CorridorPayoff(forward, lower, upper)


def _with_accrual(period: Period, remaining: float) -> Estimate:
    if remaining < -1e-12:
        raise DataError("the variance still to accrue comes out negative")
    return Estimate(period.points * (period.accrual.weighted + max(remaining, 0.0)))


def _compared(estimate: Estimate, terms: Terms, period: Period, cause: str) -> Estimate:
    accrued = period.points * period.accrual.weighted
    replicated = replication(terms, period).value - accrued
    return estimate._replace(warning=gap_warning(estimate.value - accrued, replicated, cause))


def _summed(period: Period, variance: Callable[[Listed], float]) -> Estimate:
    return _with_accrual(period, sum(weight * variance(listed) for weight, listed in period.legs))


def _cboe(terms: Terms, period: Period) -> Estimate:
    estimate = _summed(period, lambda listed: cboe_variance(listed.quotes, listed.discount))
    return _compared(estimate, terms, period, "it takes mids as they are, and omits the wings")


def _skew_rule(rule: Rule, terms: Terms, period: Period) -> Estimate:
    skews = {listed: fit_skew(listed.smile, listed.years, rule).skew for _, listed in period.legs}
    estimate = _summed(period, lambda leg: skews[leg].fair_variance(leg.years) * leg.years)
    detail = "; ".join(
        " ".join(f"{key}={value:.3g}" for key, value in vars(skew).items())
        for skew in skews.values()
    )
    estimate = estimate._replace(detail=detail)
    return _compared(estimate, terms, period, "the smile is not of the rule's shape")


def _forward_of_1996(adjusted: bool, terms: Terms, period: Period) -> Estimate:
    def variance(listed: Listed) -> float:
        near = listed.strikes[np.abs(listed.strikes / period.spot - 1) <= _1996_REACH]
        volatility = smile_volatility(listed.smile, near, period.spot, listed.years, adjusted)
        return volatility**2 * listed.years

    cause = "its weights fit the log payoff only near the spot"
    return _compared(_summed(period, variance), terms, period, cause)


def _model(name: Model, terms: Terms, period: Period) -> Estimate:
    model, warning, detail = calibrated(period, name)
    estimate = _summed(period, lambda listed: model.fair_variance(listed.years))
    return estimate._replace(warning=warning, detail=detail)


def share_in_range(terms: Terms, period: Period) -> float:
    """The expected share of returns that begin inside the corridor.

    The law on each day is the expiry's smile, shrunk in proportion to the sessions elapsed.
    """
    edges = np.array([terms.lower or 1e-100, terms.upper or 1e100])
    sessions = float(period.accrual.sessions_in_range)
    for elapsed in range(period.sessions_to_start, period.sessions_to_expiry):
        share = elapsed / period.sessions_to_expiry
        if elapsed:
            forward = period.spot * (period.smile.forward / period.spot) ** share
            smile = period.smile.scaled(share).moved_to(forward)
            sessions += float(np.ptp(smile.probability_below(edges)))
        else:
            sessions += terms.is_in_range(period.spot)
    share = sessions / period.expected_returns
    if share < _LEAST_SHARE_IN_RANGE:
        raise DataError(f"the price is expected in range on only {share:.2%} of days")
    return share


WEIGHTED_VARIANCE: dict[str, Method] = {"replication": replication, "listed_strip": listed_strip}
VARIANCE_SWAP: dict[str, Method] = {
    **WEIGHTED_VARIANCE,
    "cboe": _cboe,
    "skew_strike": partial(_skew_rule, "strike"),
    "skew_delta": partial(_skew_rule, "delta"),
    "skew_two_slopes": partial(_skew_rule, "two_slopes"),
    "equal_weights": partial(_forward_of_1996, False),
    "adjusted_weights": partial(_forward_of_1996, True),
    "heston": partial(_model, "heston"),
    "levy": partial(_model, "levy"),
}
