"""A book's full revaluation under an instant scenario, by the models that mark it.

Margin, the greeks and value at risk all come through `value_under`.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import date
from typing import NamedTuple

import numpy as np

from backtester.instruments.listed_options import is_on_futures
from backtester.instruments.observation import Accrual
from backtester.instruments.vix_options import VixOption, future_price
from backtester.market.day import MarketDay
from backtester.market.market import Market
from backtester.market.scenario import Scenario
from backtester.market.underlyings import Underlying
from backtester.models import pricers
from backtester.models.expiry_slice import ExpirySlice, interpolate
from backtester.models.shocked import context_under, expiry_under
from backtester.models.valuation import PricingContext, QuotedInstrument
from backtester.quant.arrays import Array
from backtester.quant.smile import Smile


class HeldStrip(NamedTuple):
    """The options held in one series and their delta hedge, in units of the underlying.

    A delta that has outlived its options has no `day` of expiry.
    """

    expiry: ExpirySlice
    strikes: Array
    puts: Array
    calls: Array
    futures: float
    day: date | None = None

    @property
    def is_empty(self) -> bool:
        return not (self.strikes.size or self.futures)

    def value_on(self, after: ExpirySlice) -> tuple[float, float]:
        """The delta hedge's gain, and the options' value."""
        # By parity, a call is a put and a forward.
        options = (self.puts + self.calls) @ after.smile.prices(self.strikes, False)
        return (
            self.futures * (after.hedge_price - self.expiry.hedge_price),
            after.discount * float(options + self.calls @ (after.forward - self.strikes)),
        )


class Exposure(NamedTuple):
    """One trade and its hedge. `contracts` is its sign times its discount factor, or 0 if the
    contract is not held.

    `marked_on` gives, for each of the contract's dates by role, the one or two expiries whose
    smiles make its own. A date beyond the listed expiries stands for itself. A contract that
    `starts_now` takes a gap as its first fixing, and not as a return.
    """

    context: PricingContext
    contracts: float
    strips: Sequence[HeldStrip]
    swaps: Sequence[tuple[float, QuotedInstrument]]
    vega_notional: float
    marked_on: Mapping[str, tuple[date, ...]]
    starts_now: bool = False

    @property
    def underlying(self) -> Underlying:
        return self.context.market.underlying

    @property
    def is_on_futures(self) -> bool:
        return is_on_futures(self.context.contract, self.underlying)

    @property
    def surface(self) -> dict[date, ExpirySlice]:
        """Every smile that its value depends on, by expiry."""
        own = {days[-1]: self.context.expiry_slices[role] for role, days in self.marked_on.items()}
        return own | {strip.day: strip.expiry for strip in self.strips if strip.day}

    @property
    def without_strips(self) -> "Exposure":
        """The contract, and any swaps and VIX futures that hedge it. The smiles are kept."""
        nothing = np.empty(0)
        return self._replace(
            strips=[HeldStrip(s.expiry, nothing, nothing, nothing, 0.0, s.day) for s in self.strips]
        )

    def maturity_of(self, expiry: ExpirySlice) -> float:
        """In years, for its volatility's move. Beyond the listed expiries it follows the last."""
        listed = max((strip.expiry.returns_left for strip in self.strips), default=0)
        returns = min(expiry.returns_left, listed or expiry.returns_left)
        return returns / self.context.contract.observation.annualisation

    def only(self, strip: HeldStrip) -> "Exposure":
        return self._replace(contracts=0.0, swaps=(), strips=[strip], marked_on={})

    def with_smiles(self, smiles: Mapping[date, Smile]) -> "Exposure":
        """With these expiries' smiles replaced, and the contract's dates interpolated afresh."""
        surface = self.surface
        surface |= {day: replace(surface[day], smile=smile) for day, smile in smiles.items()}
        horizons = dict(self.context.expiry_slices)
        for role, days in self.marked_on.items():
            if not smiles.keys().isdisjoint(days):
                smile = _smile_between([surface[day] for day in days], horizons[role])
                horizons[role] = replace(horizons[role], smile=smile)
        return self._replace(
            context=replace(self.context, expiry_slices=horizons),
            strips=[s._replace(expiry=surface[s.day]) if s.day else s for s in self.strips],
        )


def _smile_between(listed: Sequence[ExpirySlice], horizon: ExpirySlice) -> Smile:
    near, far = [ExpirySlice.at_expiry(horizon.fixing), *listed][-2:]
    if far.returns_left != horizon.returns_left:
        far = interpolate(near, far, horizon.returns_left, horizon.discount)
    return far.smile.moved_to(horizon.forward)


def revalue(book: Sequence[Exposure], market: Market, scenario: Scenario) -> float:
    """On the smile, give or take an amount that no scenario changes: so use only differences."""
    shocked = market.under(scenario)
    return sum(
        shocked.fx(trade.underlying.currency)
        * value_under(trade, scenario, shocked[trade.underlying.symbol])
        for trade in book
    )


def value_under(trade: Exposure, scenario: Scenario, shocked: MarketDay | None = None) -> float:
    """In its own currency. Swaps and VIX futures are quoted in the `shocked` market, which by
    default is the trade's own under the scenario."""
    contract, value = trade.context.contract, 0.0
    years = trade.context.market.years_to(contract.observation.expiry)
    if isinstance(contract, VixOption) and scenario.future_ratios:
        future = future_price(trade.context.market, contract.observation.expiry)
        scenario = scenario.for_forward_volatility(future, years)
    for strip in trade.strips:
        if strip.is_empty:
            continue
        own = scenario.for_future(strip.expiry.forward, years) if trade.is_on_futures else scenario
        for part in strip.value_on(
            expiry_under(strip.expiry, own, contract.observation.annualisation)
        ):
            value += part
    if not (trade.contracts or trade.swaps):
        return value
    context = context_under(trade.context, scenario, shocked)
    if trade.starts_now:
        context = replace(context, accrual=Accrual(context.expiry_slice.fixing))
    value += sum(quantity * swap.price(context) for quantity, swap in trade.swaps)
    if not trade.contracts:
        return value
    if contract.observation.expiry <= context.market.day:
        return value + trade.contracts * contract.final_payment(context.accrual, context.market)
    return value + trade.contracts * pricers.value(contract, context).value
