"""The `optimised` method: a target held in those options that are worth their cost."""

import math
from dataclasses import replace

import numpy as np

from backtester.hedging.exposures import CrashScenario, crashes
from backtester.hedging.methods import METHODS, register_hedge_method
from backtester.hedging.settings import OPTIMISED
from backtester.models import pricers
from backtester.models.claims import RecentredClaim, VarianceClaim
from backtester.models.expiry_slice import ExpirySlice
from backtester.models.shocked import context_under
from backtester.models.valuation import Holding, PricingContext, Target, Valuation
from backtester.quant.arrays import Array
from backtester.quant.jumps import captured_variance

# These were tuned on simulated paths: docs/explanation/results.md says how.
REALISED_SHARE = 0.25
"""The part of a variance shock that adds to it, as a large return does. The rest scales
all that is to come."""
MOVING_TARGET, FIXED_TARGET = 0.04, 0.01
"""What a trade is worth beside that which opens a fixed hedge, and so helps until expiry. One
towards a moving target helps until it moves again. One that retouches a fixed hedge mends a miss
that comes and goes with the price, and buys protection after the event."""


@register_hedge_method(OPTIMISED)
def optimised(context: PricingContext, valuation: Valuation) -> Target:
    return METHODS[context.settings.target].target(context, valuation)


def with_realised_shock(context: PricingContext, valuation: Valuation) -> tuple[Holding, ...]:
    """The standard target, with variance swaps that allow for both kinds of variance shock.

    Carr and Lee's two swaps match the contract under both. One standing payoff cannot, and it is
    fitted to the shock that scales, so it is moved part of the way to the other.
    """
    holdings = valuation.target.holdings
    if not _is_recentred(valuation):
        return holdings
    shock = 0.05 * context.remaining_variance
    accrual = replace(context.accrual, squares=context.accrual.squares + shock)
    later = replace(context, accrual=accrual, notify=lambda *_: None)
    slope = (pricers.value(context.contract, later).value - valuation.value) / shock
    swaps = REALISED_SHARE * (slope - valuation.variance_slope)
    return (*holdings, Holding(swaps, VarianceClaim(boundary=context.initial_spot)))


def crashes_for(context: PricingContext, expiry_slice: ExpirySlice) -> list[CrashScenario]:
    contract = context.contract
    return crashes(expiry_slice, (contract.strike / 100) ** 2 / contract.observation.annualisation)


def crash_convexity(
    context: PricingContext, valuation: Valuation, holdings: tuple[Holding, ...]
) -> Array | float:
    """What the contract gains in each crash beyond the variance swaps that match it today.

    `holdings` are those of `with_realised_shock`. This is the part of the volatility swap's job
    that is worth paying for, and far puts can do it without being traded daily.
    """
    if not _is_recentred(valuation) or context.settings.swaps != "synthetic":
        return 0.0
    swaps, before = valuation.variance_slope + holdings[-1].quantity, context.expiry_slice
    gains = []
    for scenario, _ in crashes_for(context, before):
        crashed = context_under(context, scenario)
        value = pricers.value(context.contract, crashed).value
        jump = captured_variance(math.log(scenario.growth))
        variance = jump + crashed.expiry_slice.smile.fair_variance - before.smile.fair_variance
        gains.append(value - valuation.value - swaps * variance)
    return np.array(gains)


def _is_recentred(valuation: Valuation) -> bool:
    return any(isinstance(claim, RecentredClaim) for _, claim in valuation.target.holdings)
