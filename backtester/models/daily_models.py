"""Carr-Lee, Heston and Bates with daily sampling allowed for: the three of the model range.

A programme may mark by either of the last two. Each is a function of the smile to the contract's
expiry and of nothing else, so `price`, a run and a shocked market all agree.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from backtester.errors import DataError
from backtester.instruments.contract import Contract
from backtester.instruments.options import RealisedOption
from backtester.instruments.swaps import CappedSwap, VarianceSwap, VolatilitySwap
from backtester.models import pricers
from backtester.models.claims import VarianceClaim, VolatilityClaim
from backtester.models.model import Model, register_choice
from backtester.models.valuation import Estimate, Holding, PricingContext, Target, Valuation
from backtester.quant import variance_options
from backtester.quant.daily_variance import DailyVariance, daily_variance, mean_root_of_noise
from backtester.quant.smile import Smile
from backtester.quant.smile_models import SmileFit, fit_to_smile, log_contract
from backtester.quant.variance_options import Kind

CONTRACTS = VarianceSwap, VolatilitySwap, RealisedOption
FAMILIES = "heston", "bates"

_TOLERABLE_MISS = 0.05  # of the at-the-money volatility
_BUMP = 1e-3  # of the variance to come

_Call = Callable[[Kind, float], float]


class Fitted(NamedTuple):
    """`premium` is the variance that the model expects for each unit of the log contract."""

    fit: SmileFit
    law: DailyVariance
    premium: float


def carr_lee(contract: Contract, context: PricingContext, dispersion: float = 1.0) -> Estimate:
    """The standard mark, moved as its law is when sampling lowers the volatility swap.

    `dispersion`, here and below, multiplies the spread of log realised variance.
    """
    settings = context.model_settings._replace(swaps="synthetic", swap_start="rolling")
    context = replace(context, model_settings=settings, last_squared_vol_of_vol=None)
    standard = _standard(context)
    value = standard.value
    if contract.is_linear or _is_certain(context):
        return Estimate(value, standard.target)
    remaining = context.remaining_variance

    def worth(volatility: float) -> float:
        quotes = remaining, volatility, context.accrued, 0.0, settings.law
        return _worth(contract, lambda kind, at: variance_options.call(kind, at, *quotes).price)

    volatility = VolatilityClaim().quote(context.expiry_slice)
    sampled = volatility * mean_root_of_noise(context.returns_left)
    sampled *= (sampled / math.sqrt(remaining)) ** (dispersion**2 - 1)
    return Estimate(worth(sampled) + (value - worth(volatility)), standard.target)


def estimate(
    family: str, contract: Contract, context: PricingContext, dispersion: float = 1.0
) -> Estimate:
    """Raises DataError if there is no fit."""
    if _is_certain(context):
        return _standard(context)
    fits = [each.fit for each in fitted(family, context)]
    miss, best = sum(fit.weight * fit.miss for fit in fits), max(fits, key=lambda fit: fit.weight)
    misses = f"{family.title()} misses the smile by {miss * _at_the_money(context):.2f} points"
    return Estimate(
        _value(family, context, context.remaining_variance, dispersion),
        warning=f"a poor fit: {misses}" if miss > _TOLERABLE_MISS else "",
        detail=f"{_parameters(best)}; {misses}",
    )


def calibrated(family: str, contract: Contract, context: PricingContext) -> Valuation:
    """The hedge is Carr and Lee's, with the variance swaps that bring its vega to this model's."""
    standard = _standard(replace(context, notify=lambda *_: None))
    if _is_certain(context):
        return standard
    found, remaining = estimate(family, contract, context), context.remaining_variance
    up, down = (_value(family, context, remaining * (1 + x)) for x in (_BUMP, -_BUMP))
    slope = (up - down) / (2 * _BUMP * remaining)
    return replace(
        Valuation.of(context, found.value, Target(_with_slope(standard, slope, context)), slope),
        squared_vol_of_vol=standard.squared_vol_of_vol,
        warning=found.warning,
        detail=found.detail,
    )


def _value(family: str, context: PricingContext, variance: float, dispersion: float = 1.0) -> float:
    """With each fitted law scaled so that its log contract is worth that `variance`."""
    contract, accrued, value = context.contract, context.accrued, 0.0
    for fit, law, premium in fitted(family, context):
        mean = premium * variance
        if contract.is_linear:
            worth = float(contract.payoff(np.array(contract.observation.scale * (accrued + mean))))
        else:
            call = partial(law.dispersed(dispersion).call, accrued=accrued, mean=mean)
            worth = _worth(contract, call)
        value += fit.weight * worth
    return value


def _is_certain(context: PricingContext) -> bool:
    return context.remaining_variance <= 0 or not context.returns_left


def fitted(family: str, context: PricingContext) -> list[Fitted]:
    smile, observation = context.expiry_slice.smile, context.contract.observation
    shape = np.array([smile.weights, smile.means, smile.variances]).tobytes()
    returns, is_simple = context.expiry_slice.returns_left, observation.returns == "simple"
    try:
        return _fitted(family, shape, returns, returns / observation.annualisation, is_simple)
    except DataError as error:
        raise DataError(f"{family.title()} cannot be fitted: {error}") from None


@lru_cache(maxsize=256)  # trades share an expiry, and a gap leaves a smile's shape as it was
def _fitted(family: str, shape: bytes, returns: int, years: float, is_simple: bool) -> list[Fitted]:
    found = []
    smile = Smile(1.0, *np.frombuffer(shape).reshape(3, -1))
    for fit in fit_to_smile(smile, years, with_jumps=family == "bates"):
        law = daily_variance(fit.model, years, returns, is_simple)
        found.append(Fitted(fit, law, law.mean / log_contract(fit.model, years)))
    return found


def _mark(family: str, contract: Contract, context: PricingContext) -> Valuation:
    """A poor fit still marks, since a change of model at a threshold would make the mark jump."""
    try:
        valuation = calibrated(family, contract, context)
    except DataError as error:
        context.notify("model_fallback", f"{error}. Carr-Lee, sampled daily, gives the mark.")
        standard, value = _standard(context), carr_lee(contract, context).value
        target = Target(standard.target.holdings)
        return replace(standard, value=value, target=target, is_degenerate=True)
    if valuation.warning:
        miss = f"{family.title()} misses the smile by over {_TOLERABLE_MISS:.0%} of its level"
        context.notify("poor_fit", f"{miss}, and gives the mark all the same.")
    return valuation


for _family in FAMILIES:
    register_choice(Model(_family, partial(_mark, _family), CONTRACTS, marks=True))


def _standard(context: PricingContext) -> Valuation:
    settings = context.model_settings._replace(model="carr_lee")
    return pricers.value(context.contract, replace(context, model_settings=settings))


def _worth(contract: Contract, call: _Call) -> float:
    """From the price of a call on total variance or volatility, by its strike."""
    assert isinstance(contract, CappedSwap | RealisedOption)
    kind, root = contract.kind, math.sqrt(contract.observation.scale)
    strike = contract.strike / root
    if kind == "variance":
        size, fixed = contract.variance_notional * root**2, strike**2
    else:
        size, fixed = contract.vega_notional * root, strike
    if isinstance(contract, CappedSwap):
        excess = call(kind, contract.cap * strike) if contract.cap else 0.0
        return size * (call(kind, 0.0) - excess - fixed)
    if contract.is_call:
        return size * call(kind, strike)
    return size * max(call(kind, strike) - call(kind, 0.0) + fixed, 0.0)


def _with_slope(standard: Valuation, slope: float, context: PricingContext) -> tuple[Holding, ...]:
    holdings, expiry = standard.target.holdings, context.expiry_slice
    if context.contract.is_linear:
        return tuple(Holding(n * slope / standard.variance_slope, what) for n, what in holdings)
    up, down = (replace(expiry, smile=expiry.smile.scaled(1 + x)) for x in (_BUMP, -_BUMP))
    change = up.smile.fair_variance - down.smile.fair_variance
    kept = [(n, what) for n, what in holdings if isinstance(what, VolatilityClaim)]
    slope -= sum(n * (claim.quote(up) - claim.quote(down)) / change for n, claim in kept)
    variance_swaps = [Holding(slope, VarianceClaim(boundary=context.initial_spot))] if slope else []
    return (*variance_swaps, *(Holding(*each) for each in kept))


def _at_the_money(context: PricingContext) -> float:
    """In points."""
    expiry, annualisation = context.expiry_slice, context.contract.observation.annualisation
    return 100 * math.sqrt(expiry.smile.at_the_money_variance * annualisation / expiry.returns_left)


def _parameters(fit: SmileFit) -> str:
    shown = vars(fit.model) | {"weight": fit.weight if fit.weight < 1 else 0}
    return " ".join(f"{key}={value:.3g}" for key, value in shown.items() if value)
