"""VIX options, priced and hedged by the future and forward variance: Carr and Lee (2007), 4."""

from dataclasses import dataclass, replace
from datetime import date

from backtester.errors import DataError
from backtester.instruments.instrument import Future
from backtester.instruments.vix_options import VixOption, future_price
from backtester.models.claims import VarianceClaim
from backtester.models.model import register_model
from backtester.models.pricers import default_strike, require_start
from backtester.models.valuation import Holding, PricingContext, QuotedInstrument, Target, Valuation
from backtester.quant.variance_options import vix_call

_ROUNDING = 1e-9
_MOST_VARIANCE_SWAPS = 10.0  # each of the option's vega notional


@dataclass(frozen=True)
class VixFuture(QuotedInstrument):
    expiry: date

    lot = 1000.0

    def name(self, context: PricingContext) -> str:
        return str(Future("VIX", context.market.underlying.currency, self.expiry))

    def price(self, context: PricingContext) -> float:
        return future_price(context.market, self.expiry)

    def vega(self, context: PricingContext) -> float:
        return 1.0


def forward_variance_scale(context: PricingContext) -> float:
    """Turns the total variance between the two horizons into squared points."""
    return 10_000 * 365 / (context.horizons["far"] - context.horizons["near"]).days


def forward_variance(context: PricingContext) -> float:
    """Between the two horizons, in squared points."""
    near, far = (context.expiry_slices[role].smile.fair_variance for role in ("near", "far"))
    return forward_variance_scale(context) * (far - near)


@default_strike.register
def _at_the_future(contract: VixOption, context: PricingContext) -> float:
    require_start(context)
    level = future_price(context.market, contract.observation.expiry)
    if contract.displacement >= level:
        raise DataError(
            f"the displacement ({contract.displacement:g}) must be below the future ({level:g})"
        )
    return level


@register_model("lognormal", VixOption, marks=True)
def _vix_option(contract: VixOption, context: PricingContext) -> Valuation:
    future = VixFuture(contract.observation.expiry)
    level = future.price(context)
    scale, variance = forward_variance_scale(context), forward_variance(context)
    call = vix_call(
        contract.strike,
        variance,
        level,
        contract.displacement,
        context.model_settings.law,
    )
    price, variance_ratio, futures = call.price, call.variance_ratio, call.volatility_ratio
    is_enormous = 2 * level * abs(variance_ratio) > _MOST_VARIANCE_SWAPS
    is_degenerate = call.degenerate or is_enormous or price < level - contract.strike - _ROUNDING
    if is_degenerate:
        context.notify(
            "degenerate_quotes",
            f"Forward variance ({variance:.1f}) leaves no credible volatility for a future "
            f"at {level:g}, so the option is worth its intrinsic value and hedged with futures.",
        )
        price, variance_ratio = max(level - contract.strike, 0.0), 0.0
        futures = float(level > contract.strike)
    if not contract.is_call:
        price, futures = max(price - level + contract.strike, 0.0), futures - 1
    size = contract.vega_notional
    log = VarianceClaim(boundary=context.initial_spot, horizon="far")
    holdings = (
        Holding(size * variance_ratio * scale, log),
        Holding(-size * variance_ratio * scale, replace(log, horizon="near")),
        Holding(size * futures, future),
    )
    target = Target(tuple(holding for holding in holdings if holding.quantity))
    vega = size * (futures + 2 * variance_ratio * max(variance, 0.0) / level)
    detail = f"future={level:.4g} forward_variance_swap={max(variance, 0.0) ** 0.5:.4g}"
    return Valuation(
        size * price, target, 0.0, level, vega, is_degenerate=is_degenerate, detail=detail
    )
