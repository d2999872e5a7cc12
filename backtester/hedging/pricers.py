"""Each contract's value and standard hedge. A pricer is a stateless function of the situation."""

import math
from dataclasses import replace
from functools import singledispatch

from scipy.optimize import brentq

from backtester.contracts.contract import Contract
from backtester.contracts.options import RealisedOption
from backtester.contracts.swaps import VarianceSwap, VolatilitySwap
from backtester.errors import DataError, ProgrammeError
from backtester.hedging import swaps
from backtester.hedging.claims import VarianceClaim
from backtester.hedging.valuation import Holding, Situation, Target, Valuation
from backtester.quant import variance_options
from backtester.quant.variance_options import CallValue, Kind

_TOLERABLE_EXCESS = 1e-3  # of the variance swap: more than a fitted smile's error


@singledispatch
def value(contract: Contract, situation: Situation) -> Valuation:
    """Any function of realised variance, by the law that the two swaps imply."""
    scale = contract.observation.scale
    quotes = _SwapQuotes(situation, situation.settings.swap_start == "rolling")
    priced = variance_options.expectation(lambda q: contract.payoff(scale * q), *quotes.arguments)
    return quotes.valuation(priced, 1.0)


@singledispatch
def default_strike(contract: Contract, situation: Situation) -> float:
    """For an option, the variance swap's strike; for a swap, the one that makes it worthless."""
    scale = contract.observation.scale
    if situation.has_started:
        variance = situation.accrued + swaps.variance_swap(situation, rolling=True).value
    else:
        variance = situation.remaining_variance
    reference = math.sqrt(scale * variance)
    if contract.has_premium:
        return reference

    def worth(strike: float) -> float:
        struck = replace(contract, strike=strike)
        return value(struck, replace(situation, contract=struck)).value

    low, high = 1e-3 * reference, 10 * reference
    if not (low > 0 and worth(low) * worth(high) < 0):
        raise DataError(f"no strike makes this {contract.name} fair on {situation.market.day}")
    return float(brentq(worth, low, high, xtol=1e-13))


@value.register
def _variance_swap(contract: VarianceSwap, situation: Situation) -> Valuation:
    size = contract.variance_notional * contract.observation.scale
    fixed_leg = contract.variance_notional * contract.strike**2
    if contract.cap:
        return _capped("variance", contract.cap, size, fixed_leg, situation)
    if situation.has_started:
        swap = swaps.variance_swap(situation)
        total = swap.value + situation.accrued - situation.accrual.squares
        holdings: tuple[Holding, ...] = (Holding(size, swap.instrument),)
    else:
        total = situation.outlook.smile.fair_variance
        total -= situation.outlooks["start"].smile.fair_variance
        far = VarianceClaim(boundary=situation.anchor)
        holdings = Holding(size, far), Holding(-size, replace(far, horizon="start"))
    # A genuine swap's quote takes over from the smile at a forward start.
    source = situation.settings.swaps
    is_one_price = source == "synthetic" or (source == "genuine" and situation.has_started)
    target = Target(holdings, exact=contract.observation.is_additive and is_one_price)
    return Valuation.of(situation, size * total - fixed_leg, target, size)


@value.register
def _volatility_swap(contract: VolatilitySwap, situation: Situation) -> Valuation:
    size = contract.vega_notional * math.sqrt(contract.observation.scale)
    fixed_leg = contract.vega_notional * contract.strike
    if contract.cap or not contract.observation.is_additive:
        return _capped("volatility", contract.cap, size, fixed_leg, situation)
    require_start(situation)
    swap = swaps.volatility_swap(situation)
    variance = swaps.variance_swap(replace(situation, notify=lambda *_: None)).value
    if swap.value**2 > variance * (1 + _TOLERABLE_EXCESS):
        situation.notify(
            "degenerate_quotes",
            "The volatility swap is above the root of the variance swap, which no law of "
            "variance allows. It is marked and hedged at its own price all the same.",
        )
    slope = size * _volatility_slope(swap.value, situation.accrued, situation)
    target = Target((Holding(size, swap.instrument),), exact=situation.settings.swaps != "hybrid")
    return Valuation.of(situation, size * swap.value - fixed_leg, target, slope)


@value.register
def _option(contract: RealisedOption, situation: Situation) -> Valuation:
    quotes = _SwapQuotes(situation, situation.settings.swap_start == "rolling")
    price = variance_options.call if contract.is_call else variance_options.put
    priced = price(contract.kind, contract.total_strike, *quotes.arguments)
    return quotes.valuation(priced, contract.size)


def _capped(
    kind: Kind, cap: float | None, size: float, fixed_leg: float, situation: Situation
) -> Valuation:
    """The swap, which is a call struck at zero, less a call struck at the cap."""
    contract = situation.contract
    quotes = _SwapQuotes(situation, kind == "variance" and situation.settings.swap_start != "fixed")
    priced = variance_options.call(kind, 0.0, *quotes.arguments)
    if cap:
        level = cap * contract.strike / math.sqrt(contract.observation.scale)
        excess = variance_options.call(kind, level, *quotes.arguments)
        priced = CallValue(
            priced.price - excess.price,
            priced.variance_ratio - excess.variance_ratio,
            priced.volatility_ratio - excess.volatility_ratio,
            priced.degenerate or excess.degenerate,
        )
    valuation = quotes.valuation(priced, size)
    return replace(valuation, value=valuation.value - fixed_leg)


class _SwapQuotes:
    """The two swaps of Carr and Lee (2007), section 3, new or as old as the contract."""

    def __init__(self, situation: Situation, rolling: bool) -> None:
        require_start(situation)
        self._situation = situation
        self._variance = swaps.variance_swap(situation, rolling)
        self._volatility = swaps.volatility_swap(situation, rolling)
        self._accrued = swaps.swap_accrued(situation, rolling)
        self.arguments = (
            self._variance.value,
            self._volatility.value,
            situation.accrued,
            self._accrued,
            situation.settings.law,
        )

    def valuation(self, priced: CallValue, size: float) -> Valuation:
        if priced.degenerate:
            self._situation.notify(
                "degenerate_quotes",
                "The two swaps imply no credible volatility of volatility, so the remaining "
                "variance is taken as certain and hedged with variance swaps alone.",
            )
        holdings = (
            Holding(size * priced.variance_ratio, self._variance.instrument),
            Holding(size * priced.volatility_ratio, self._volatility.instrument),
        )
        slope = priced.variance_ratio + priced.volatility_ratio * _volatility_slope(
            self._volatility.value, self._accrued, self._situation
        )
        target = Target(tuple(holding for holding in holdings if holding.quantity))
        return Valuation.of(self._situation, size * priced.price, target, size * slope)


def _volatility_slope(volatility: float, accrued: float, situation: Situation) -> float:
    """A volatility swap's sensitivity to remaining variance, when all of that is scaled."""
    remaining = situation.remaining_variance
    if remaining <= 0 or volatility**2 <= accrued:
        return 0.0
    return (volatility**2 - accrued) / (2 * volatility * remaining)


def require_start(situation: Situation) -> None:
    if not situation.has_started:
        raise ProgrammeError(
            "only uncapped variance swaps, corridor and conditional swaps can start forward, not "
            f"this {situation.contract.name}: remove `observation_start`"
        )
