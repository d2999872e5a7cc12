"""Marks and default strikes, and Carr and Lee's models of swaps and options on variance."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial, singledispatch
from typing import Any

from backtester.errors import DataError, ProgrammeError
from backtester.instruments.contract import Contract
from backtester.instruments.options import RealisedOption
from backtester.instruments.swaps import CappedSwap, VarianceSwap, VolatilitySwap
from backtester.models import swaps
from backtester.models.claims import VarianceClaim
from backtester.models.model import marking_model, register_model
from backtester.models.valuation import Holding, PricingContext, Target, Valuation
from backtester.quant import variance_options
from backtester.quant.variance_laws import Law, Swaps
from backtester.quant.variance_options import CallValue, Kind
from backtester.turns import end_turn

_TOLERABLE_EXCESS = 1e-3  # of the variance swap: more than a fitted smile's error
_NEGLIGIBLE_POINTS = 1e-3


def value(contract: Contract, context: PricingContext) -> Valuation:
    """The contract's mark."""
    end_turn()
    model = marking_model(context)
    valuation = model.value(contract, context)
    if not isinstance(valuation, Valuation):
        raise ProgrammeError(f"the model {model.name!r} marks trades, so it must give a Valuation")
    _note_negative_variance(context)
    return valuation


def _note_negative_variance(context: PricingContext) -> None:
    start, end = context.expiry_slices.get("start"), context.expiry_slices.get("expiry")
    if start and end and end.smile.fair_variance < start.smile.fair_variance:
        observation = context.contract.observation
        context.notify(
            "degenerate_quotes",
            f"The smiles have less variance to {observation.expiry} than to {observation.start}, "
            "which is an arbitrage. A value that rests on that negative forward variance is not "
            "to be relied on.",
        )


def is_capped(context: PricingContext) -> bool:
    contract = context.contract
    return isinstance(contract, CappedSwap) and contract.cap is not None


def is_uncapped(context: PricingContext) -> bool:
    return not is_capped(context)


def _is_plain(context: PricingContext) -> bool:
    return is_uncapped(context) and context.contract.observation.is_additive


@register_model("lognormal", Contract, marks=True)
def _any_payoff(contract: Contract, context: PricingContext) -> Valuation:
    """Any function of realised variance, by the law that the two swaps imply."""
    scale = contract.observation.scale
    price = partial(variance_options.expectation, lambda q: contract.payoff(scale * q))
    return _by_two_swaps(price, 1.0, context, context.model_settings.swap_start == "rolling")


@singledispatch
def default_strike(contract: Contract, context: PricingContext) -> float:
    """For an option, the variance swap's strike; for a swap, the one that makes it worthless."""
    scale = contract.observation.scale
    if context.has_started:
        variance = context.accrued + swaps.variance_swap(context, rolling=True).value
    else:
        variance = context.remaining_variance
    reference = math.sqrt(scale * variance)
    if contract.has_premium:
        return reference

    def worth(strike: float) -> float:
        struck = replace(contract, strike=strike)
        return value(struck, replace(context, contract=struck)).value

    low, high = 1e-3 * reference, 10 * reference
    if not (low > 0 and (at_low := worth(low)) * (at_high := worth(high)) < 0):
        raise DataError(f"no strike makes this {contract.name} fair on {context.market.day}")
    if contract.is_linear:  # then the value times the strike is linear in the squared strike
        share = low * at_low / (low * at_low - high * at_high)
        return math.sqrt(low**2 + share * (high**2 - low**2))
    from scipy.optimize import brentq

    return float(brentq(worth, low, high, xtol=1e-13))


@register_model("replication", VarianceSwap, marks=True, when=is_uncapped)
def _variance_swap(contract: VarianceSwap, context: PricingContext) -> Valuation:
    size = contract.variance_notional * contract.observation.scale
    fixed_leg = contract.variance_notional * contract.strike**2
    if context.has_started:
        swap = swaps.variance_swap(context)
        total = swap.value + context.accrued - context.accrual.squares
        holdings: tuple[Holding, ...] = (Holding(size, swap.instrument),)
        is_fallback = swap.is_fallback
    else:
        total = context.expiry_slice.smile.fair_variance
        total -= context.expiry_slices["start"].smile.fair_variance
        far = VarianceClaim(boundary=context.initial_spot)
        holdings = Holding(size, far), Holding(-size, replace(far, horizon="start"))
        is_fallback = False
    # A genuine swap's quote takes over from the smile at a forward start.
    source = context.model_settings.swaps
    is_one_price = source == "synthetic" or (source == "genuine" and context.has_started)
    target = Target(holdings, exact=contract.observation.is_additive and is_one_price)
    return Valuation.of(context, size * total - fixed_leg, target, size, is_degenerate=is_fallback)


@register_model("synthetic", VolatilitySwap, marks=True, when=_is_plain)
def _volatility_swap(contract: VolatilitySwap, context: PricingContext) -> Valuation:
    size = contract.vega_notional * math.sqrt(contract.observation.scale)
    fixed_leg = contract.vega_notional * contract.strike
    require_start(context)
    swap = swaps.volatility_swap(context)
    variance = swaps.variance_swap(replace(context, notify=lambda *_: None)).value
    is_impossible = swap.value**2 > variance * (1 + _TOLERABLE_EXCESS)
    if is_impossible:
        context.notify(
            "degenerate_quotes",
            "The volatility swap is above the root of the variance swap, which no law of "
            "variance allows. It is marked and hedged at its own price all the same.",
        )
    slope = size * _volatility_slope(swap.value, context.accrued, context)
    target = Target(
        (Holding(size, swap.instrument),), exact=context.model_settings.swaps != "hybrid"
    )
    worth, is_degenerate = size * swap.value - fixed_leg, is_impossible or swap.is_fallback
    return Valuation.of(context, worth, target, slope, is_degenerate=is_degenerate)


@register_model("lognormal", RealisedOption, marks=True)
def _option(contract: RealisedOption, context: PricingContext) -> Valuation:
    formula = variance_options.call if contract.is_call else variance_options.put
    price = partial(formula, contract.kind, contract.total_strike)
    return _by_two_swaps(
        price, contract.size, context, context.model_settings.swap_start == "rolling"
    )


@register_model("lognormal", VarianceSwap, VolatilitySwap, marks=True)
def _capped(contract: CappedSwap, context: PricingContext) -> Valuation:
    """The swap, which is a call struck at zero, less a call struck at any cap."""
    kind, cap, scale = contract.kind, contract.cap, contract.observation.scale
    if kind == "variance":
        size = contract.variance_notional * scale
        fixed_leg = contract.variance_notional * contract.strike**2
    else:
        size = contract.vega_notional * math.sqrt(scale)
        fixed_leg = contract.vega_notional * contract.strike

    def price(*quotes: Any) -> CallValue:
        swap = variance_options.call(kind, 0.0, *quotes)
        if not cap:
            return swap
        level = cap * contract.strike / math.sqrt(scale)
        excess = variance_options.call(kind, level, *quotes)
        if excess.degenerate:
            most = _most_on_a_flat_smile(kind, level, context, *quotes)
            if size * most < _NEGLIGIBLE_POINTS * contract.vega_notional:
                return swap
        return CallValue(
            swap.price - excess.price,
            swap.variance_ratio - excess.variance_ratio,
            swap.volatility_ratio - excess.volatility_ratio,
            swap.degenerate or excess.degenerate,
        )

    rolling = kind == "variance" and context.model_settings.swap_start != "fixed"
    valuation = _by_two_swaps(price, size, context, rolling)
    return replace(valuation, value=valuation.value - fixed_leg)


def _most_on_a_flat_smile(
    kind: Kind,
    level: float,
    context: PricingContext,
    variance: float,
    volatility: float,
    accrued: float,
    swap_accrued: float,
    law: Law,
) -> float:
    """A call's value at far more volatility of volatility than the two swaps' error could hide."""
    quotes = Swaps(variance, volatility, swap_accrued)
    if (remaining := quotes.remaining_variance) <= 0:
        return math.inf
    error = max(abs(quotes.convexity) / remaining, _TOLERABLE_EXCESS)
    squared = max(10 * error, context.last_squared_vol_of_vol or 0.0)
    mean = math.sqrt(remaining * math.exp(-squared))
    call = variance_options.call(kind, level, remaining, mean, accrued, 0.0, law)
    return math.inf if call.degenerate else call.price


def _by_two_swaps(
    price: Callable[..., CallValue], size: float, context: PricingContext, rolling: bool
) -> Valuation:
    """Carr and Lee (2007), section 3, with swaps that are new or as old as the contract."""
    require_start(context)
    variance = swaps.variance_swap(context, rolling)
    volatility = swaps.volatility_swap(context, rolling)
    quotes = Swaps(variance.value, volatility.value, swaps.swap_accrued(context, rolling))
    priced = price(
        variance.value,
        volatility.value,
        context.accrued,
        quotes.accrued,
        context.model_settings.law,
    )
    if priced.degenerate:
        priced = _fallback(price, priced, quotes.remaining_variance, context)
    holdings = (
        Holding(size * priced.variance_ratio, variance.instrument),
        Holding(size * priced.volatility_ratio, volatility.instrument),
    )
    slope = priced.variance_ratio + priced.volatility_ratio * _volatility_slope(
        quotes.volatility, quotes.accrued, context
    )
    target = Target(tuple(holding for holding in holdings if holding.quantity))
    is_credible = variance_options.is_usable(quotes) and not priced.degenerate
    return replace(
        Valuation.of(context, size * priced.price, target, size * slope),
        squared_vol_of_vol=quotes.squared_vol_of_vol if is_credible else None,
        is_degenerate=priced.degenerate or variance.is_fallback or volatility.is_fallback,
    )


def _fallback(
    price: Callable[..., CallValue], certain: CallValue, remaining: float, context: PricingContext
) -> CallValue:
    """On the last credible volatility of volatility, so that one bad smile wipes out no premium."""
    priced, basis = certain, "the remaining variance is taken as certain"
    if context.last_squared_vol_of_vol and remaining > 0:
        volatility = math.sqrt(remaining * math.exp(-context.last_squared_vol_of_vol))
        carried = price(remaining, volatility, context.accrued, 0.0, context.model_settings.law)
        slope = carried.variance_ratio + carried.volatility_ratio * volatility / (2 * remaining)
        priced, basis = CallValue(carried.price, slope, 0.0, True), "the last credible one is kept"
    context.notify(
        "degenerate_quotes",
        f"The two swaps imply no credible volatility of volatility, so {basis}, and the hedge is "
        "variance swaps alone.",
    )
    return priced


def _volatility_slope(volatility: float, accrued: float, context: PricingContext) -> float:
    """A volatility swap's sensitivity to remaining variance, when all of that is scaled."""
    remaining = context.remaining_variance
    if remaining <= 0 or volatility**2 <= accrued:
        return 0.0
    return (volatility**2 - accrued) / (2 * volatility * remaining)


def require_start(context: PricingContext) -> None:
    if not context.has_started:
        raise ProgrammeError(
            "only uncapped variance swaps, corridor and conditional swaps can start forward, not "
            f"this {context.contract.name}: remove `observation_start`, or a later `--start`"
        )
