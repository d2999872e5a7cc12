"""A stress-based margin: the book's worst instant loss over a grid of gaps and volatilities."""

import math
from collections.abc import Sequence
from dataclasses import replace
from datetime import date
from itertools import product
from typing import NamedTuple

import numpy as np

from backtester.engine.programme_rules import Capital
from backtester.engine.state import Position
from backtester.hedging import pricers
from backtester.hedging.outlook import Outlook
from backtester.hedging.shocks import after_gap, gapped
from backtester.hedging.valuation import Situation
from backtester.market.day import MarketDay
from backtester.market.quotes import SwapQuote

_LEAST_VOL = 1.0

Book = Sequence[tuple[Position, Situation]]


class Margin(NamedTuple):
    """`gap` and `vol_shift` are the worst scenario's, unless `least_margin` set the amount."""

    amount: float
    gap: float | None = None
    vol_shift: float | None = None


def margin_of(book: Book, capital: Capital) -> Margin:
    """Trades offset one another within each scenario. No gap, and no shift, are always tried."""
    notional = sum(position.contract.vega_notional for position, _ in book if position.is_open)
    worst = Margin(capital.least_margin * notional)
    unshocked = sum(_value(*trade, 0.0, 0.0) for trade in book)
    scenarios = product(sorted({0.0, *capital.gaps}), sorted({0.0, *capital.vol_shifts}))
    for gap, shift in filter(any, scenarios):
        loss = unshocked - sum(_value(*trade, math.log1p(gap / 100), shift) for trade in book)
        if loss > worst.amount:
            worst = Margin(loss, gap, shift)
    return worst


def _value(position: Position, situation: Situation, gap: float, shift: float) -> float:
    """Of the trade and its hedge, on the smile, give or take an amount that no shock changes."""
    annualisation, value = position.contract.observation.annualisation, 0.0
    for leg in position.legs.values():
        after = _shocked(leg.outlook, gap, shift, annualisation)
        value += leg.futures * (after.hedge_price - leg.outlook.hedge_price)
        held = leg.held.any(axis=0)
        puts, calls = leg.held[:, held]
        strikes = leg.strikes[held]
        options = (puts + calls) @ after.smile.prices(strikes, False)
        value += after.discount * float(options + np.sum(calls * (after.forward - strikes)))
    if not position.is_open:
        return value
    outlooks = {
        role: _shocked(outlook, gap, shift, annualisation)
        for role, outlook in position.outlooks.items()
    }
    market = _Unquoted(situation.market, shift)
    shocked = replace(after_gap(situation, gap, outlooks), market=market)
    value += sum(held.quantity * held.instrument.price(shocked) for held in position.quoted)
    contract = pricers.value(position.contract, shocked).value
    return value + position.sign * position.mark.discount * contract


def _shocked(outlook: Outlook, gap: float, shift: float, annualisation: float) -> Outlook:
    smile, widening = outlook.smile, 1.0
    if shift and smile.fair_variance and outlook.returns_left:
        vol = 100 * math.sqrt(annualisation * smile.fair_variance / outlook.returns_left)
        widening = ratio = (max(vol + shift, min(vol, _LEAST_VOL)) / vol) ** 2
        # Stretching a skewed law is not quite proportional in its variance.
        for _ in range(3):
            widening *= ratio * smile.fair_variance / smile.scaled(widening).fair_variance
    return gapped(outlook, gap, widening)


class _Unquoted(MarketDay):
    """The same close with futures on volatility shifted, and swaps left to the shocked smile."""

    def __init__(self, market: MarketDay, shift: float) -> None:
        vars(self).update(vars(market))
        self._close, self._shift = market, shift

    def future(self, symbol: str, expiry: date) -> float | None:
        price = self._close.future(symbol, expiry)
        return price and max(price + self._shift, _LEAST_VOL)

    def swap_quote(self, start: date, expiry: date) -> SwapQuote | None:
        return None
