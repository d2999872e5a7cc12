"""A book's full revaluation under an instant scenario, by the models that mark it."""

from collections.abc import Sequence
from typing import NamedTuple

from backtester.instruments.listed_options import is_on_futures
from backtester.market.day import MarketDay
from backtester.market.market import Market
from backtester.market.scenario import Scenario
from backtester.market.underlyings import Underlying
from backtester.models import pricers
from backtester.models.expiry_slice import ExpirySlice
from backtester.models.shocked import context_under, expiry_under
from backtester.models.valuation import PricingContext, QuotedInstrument
from backtester.quant.arrays import Array


class HeldStrip(NamedTuple):
    """The options held in one series and their delta hedge, in units of the underlying."""

    expiry: ExpirySlice
    strikes: Array
    puts: Array
    calls: Array
    futures: float


class Exposure(NamedTuple):
    """One trade and its hedge. `contracts` is its sign times its discount factor, or 0 if the
    contract is not held."""

    context: PricingContext
    contracts: float
    strips: Sequence[HeldStrip]
    swaps: Sequence[tuple[float, QuotedInstrument]]
    vega_notional: float

    @property
    def underlying(self) -> Underlying:
        return self.context.market.underlying


def revalue(book: Sequence[Exposure], market: Market, scenario: Scenario) -> float:
    """On the smile, give or take an amount that no scenario changes: so use only differences."""
    shocked = market.under(scenario)
    return sum(
        shocked.fx(trade.underlying.currency)
        * _value(trade, scenario, shocked[trade.underlying.symbol])
        for trade in book
    )


def _value(trade: Exposure, scenario: Scenario, shocked: MarketDay) -> float:
    contract, value = trade.context.contract, 0.0
    on_futures = is_on_futures(contract, trade.underlying)
    years = trade.context.market.years_to(contract.observation.expiry)
    for before, strikes, puts, calls, futures in trade.strips:
        own = scenario.for_future(before.forward, years) if on_futures else scenario
        after = expiry_under(before, own, contract.observation.annualisation)
        value += futures * (after.hedge_price - before.hedge_price)
        # By parity, a call is a put and a forward.
        options = (puts + calls) @ after.smile.prices(strikes, False)
        value += after.discount * float(options + calls @ (after.forward - strikes))
    if not (trade.contracts or trade.swaps):
        return value
    context = context_under(trade.context, scenario, shocked)
    value += sum(quantity * swap.price(context) for quantity, swap in trade.swaps)
    return value + trade.contracts * pricers.value(contract, context).value
