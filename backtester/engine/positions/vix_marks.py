"""Says when a VIX option's mark has jumped with its implied volatility of volatility.

That comes from forward variance less the future's square: a small difference of large numbers,
taken from two markets, so a little noise in either can multiply it.
"""

import math

from backtester.engine.positions.drivers import MarkedContract
from backtester.engine.state import Position
from backtester.instruments.vix_options import VixOption
from backtester.ledger.trade_book import TradeBook
from backtester.models.valuation import PricingContext
from backtester.models.vix_pricer import forward_variance_scale
from backtester.quant.variance_options import vix_call

_JUMP, _LEAST_POINTS = 1.5, 0.1


def note_vol_of_vol_jump(
    position: Position,
    overnight: MarkedContract,
    context: PricingContext,
    nights: int,
    book: TradeBook,
) -> None:
    """The money is today's mark less what it would be at the last close's vol of vol."""
    contract, market = position.contract, context.market
    level, last_level = position.mark.implied_vol, overnight.mark.implied_vol
    if not (isinstance(contract, VixOption) and level and last_level):
        return
    floor, years = contract.displacement, market.years_to(contract.observation.expiry)
    if min(level, last_level) <= floor:
        return

    def vol_of_vol(marked: MarkedContract, future: float, years: float) -> float:
        near, far = (marked.expiry_slices[role].smile.fair_variance for role in ("near", "far"))
        excess = max(forward_variance_scale(context) * (far - near) - future**2, 0.0)
        return math.sqrt(math.log1p(excess / (future - floor) ** 2) / years)

    today = MarkedContract(position.mark, position.accrual, position.expiry_slices)
    now = vol_of_vol(today, level, years)
    before = vol_of_vol(overnight, last_level, years + nights / 365)
    if max(now, before) <= _JUMP * min(now, before):
        return
    steady = level**2 + (level - floor) ** 2 * math.expm1(min(before**2 * years, 1.0))
    price = vix_call(contract.strike, steady, level, floor, context.model_settings.law).price
    price = max(price, level - contract.strike, 0.0)
    if not contract.is_call:
        price += contract.strike - level
    points = position.sign * position.mark.value / contract.vega_notional - price
    if abs(points) > _LEAST_POINTS:
        money = position.sign * position.mark.discount * contract.vega_notional * points
        book.notify(
            "vol_of_vol_jump",
            f"The implied volatility of the VIX went from {before:.0%} to {now:.0%} as its future "
            f"went from {last_level:g} to {level:g}, which makes {money:+,.0f} of the contract's "
            "P&L today. It is inferred from forward variance less the future's square, so noise "
            "in either can cause this.",
            abs(money),
        )
