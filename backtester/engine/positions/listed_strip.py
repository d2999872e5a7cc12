"""The options of a listed trade: their strikes, their greeks and their P&L explain."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from backtester.engine.execution.orders import Order, strip_order
from backtester.engine.positions.strip_hedge import StripDay, StripHedge
from backtester.errors import DataError
from backtester.instruments.contract import Contract
from backtester.instruments.listed_options import OptionLeg
from backtester.ledger.trade_book import TradeBook
from backtester.market.slices import Slice
from backtester.market.underlyings import Underlying
from backtester.quant import black
from backtester.quant.arrays import Array
from backtester.quant.smile import Smile
from backtester.strategies.programme import Costs

_FAR_MONEYNESS, _FAR_DELTA = 0.02, 0.05
_FAR_ON_VOLATILITY = 0.05  # strikes a point apart are a twentieth of such an index, or more


class Greeks(NamedTuple):
    """Black's, at each strike's own volatility on the smile, and discounted.

    `delta` is in units of the underlying, and `gamma` its change for a unit of log return. `vega`
    is for a point. `implied_vol` is the mean of the options', weighted by their vegas.
    """

    delta: float = 0.0
    gamma: float = 0.0
    vega: float = 0.0
    implied_vol: float | None = None


def greeks(strip: StripHedge, quantities: Array, contract: Contract) -> Greeks:
    """A trade has few legs, so plain floats are quicker than arrays."""
    expiry = strip.expiry_slice
    if not expiry.returns_left:
        return Greeks()
    delta = gamma = vega = gross_vega = weighted_deviation = 0.0
    for strike, puts, calls in zip(strip.strikes.tolist(), *quantities.tolist(), strict=True):
        if puts or calls:
            deviation, put_delta, unit_vega = unit_greeks(expiry.smile, strike)
            delta += (puts + calls) * put_delta + calls
            gamma += (puts + calls) * unit_vega / deviation
            vega += (puts + calls) * unit_vega
            gross_vega += (abs(puts) + abs(calls)) * unit_vega
            weighted_deviation += (abs(puts) + abs(calls)) * unit_vega * deviation
    root_years = math.sqrt(expiry.returns_left / contract.observation.annualisation)
    return Greeks(
        expiry.discount * delta,
        expiry.discount * gamma / expiry.forward,
        expiry.discount * vega * root_years / 100,
        100 * weighted_deviation / gross_vega / root_years if gross_vega else None,
    )


@lru_cache(maxsize=512)  # for a day's several questions, and for all who hold that option
def unit_greeks(smile: Smile, strike: float) -> tuple[float, float, float]:
    """The total deviation, the put's delta, and the vega to that deviation."""
    deviation = smile.implied_deviation(strike)
    if not deviation > 0:
        deviation = max(math.sqrt(smile.fair_variance), 1e-150)
    d1 = math.log(smile.forward / strike) / deviation + deviation / 2
    density = math.exp(-d1 * d1 / 2) / math.sqrt(2 * math.pi)
    return deviation, -math.erfc(d1 / math.sqrt(2)) / 2, smile.forward * density


def _variances(smile: Smile, strikes: Array) -> Array:
    """Far enough out, a price is too small to imply anything."""
    variances = smile.implied_variances(strikes)
    return np.where(variances > 0, variances, smile.fair_variance)


def with_legs(
    strip: StripHedge,
    listed: Slice,
    legs: Sequence[OptionLeg],
    lots: float,
    underlying: Underlying,
    book: TradeBook,
) -> tuple[StripHedge, list[float]]:
    """The strip, wanting `lots` of the legs, or selling them if negative; and their strikes."""
    fixing = strip.expiry_slice.fixing
    far = _FAR_ON_VOLATILITY if underlying.volatility_index else _FAR_MONEYNESS
    strikes = [_strike(leg, listed, fixing, far, lots * leg.ratio < 0, book) for leg in legs]
    strip = strip.widened(np.array(strikes), listed)
    ideal = np.zeros_like(strip.ideal)
    for leg, strike in zip(legs, strikes, strict=True):
        at = int(leg.is_call), int(strip.strikes.searchsorted(strike))
        if ideal[at] * leg.ratio * lots < 0:
            raise DataError(
                f"the {listed.series} {strike:g} {leg.type} is the nearest quoted for a leg that "
                "is bought and for one that is sold"
            )
        ideal[at] += lots * leg.ratio * strip.listed_lot
    return replace(strip, ideal=ideal), strikes


def _strike(
    leg: OptionLeg, listed: Slice, fixing: float, far: float, is_sale: bool, book: TradeBook
) -> float:
    """The nearest that can be dealt. Of two as near, the lower."""
    strikes = listed.strikes[listed.dealable(is_sale)[int(leg.is_call)]]
    name, lacks = f"{listed.series} {leg.type}", "bid" if is_sale else "quote"
    if not strikes.size:
        raise DataError(f"no {name} has a {lacks}")
    if leg.strike is not None:
        nearest = strikes[np.argsort(np.abs(strikes - leg.strike), kind="stable")[:4]]
        if not math.isclose(nearest[0], leg.strike):
            raise DataError(
                f"the {name} at {leg.strike:g} has no {lacks} on {book.records.day}. The nearest "
                f"strikes with one are {', '.join(f'{strike:g}' for strike in sorted(nearest))}"
            )
        return float(nearest[0])
    if leg.moneyness is not None:
        if leg.round_strike:
            excess = (strikes / fixing - leg.moneyness).round(12)
            strikes = strikes[excess >= 0 if leg.round_strike == "up" else excess <= 0]
            if not strikes.size:
                raise DataError(f"no {name} {leg.round_strike} from that moneyness has a {lacks}")
        measure, wanted, limit, values = "moneyness", leg.moneyness, far, strikes / fixing
    else:
        assert leg.delta
        variances = _variances(listed.smile, strikes)
        values = np.abs(black.delta(listed.forward, strikes, variances, leg.is_call))
        measure, wanted, limit = "delta", abs(leg.delta), _FAR_DELTA
    at = int(np.abs(values - wanted).round(12).argmin())
    if (gap := abs(values[at] - wanted)) > limit:
        book.notify(
            "far_strike",
            f"The nearest {name} with a {lacks} is at {strikes[at]:g}. Its {measure} is "
            f"{values[at]:.3g}, not {wanted:g}.",
            gap / limit,
        )
    return float(strikes[at])


def order_for(strip: StripHedge, listed: Slice, underlying: Underlying, costs: Costs) -> Order:
    """For all the options wanted, as if none were held."""
    marks = strip.marks.marks
    return strip_order("", underlying, listed, strip.strikes, strip.ideal, marks, costs)


def explain_listed(before: StripHedge, after: StripHedge) -> StripDay:
    """The options wanted, on the smile and with any delta hedge, are the position taken."""
    discount = before.expiry_slice.discount
    changes = before.changes_to(after)
    hedge_gain = after.expiry_slice.hedge_gain_since(before.expiry_slice)
    hedge_pnl, on_rounding = before.futures * hedge_gain, before.rounding * hedge_gain
    causes = {
        "unhedged": discount * changes.on_smile + hedge_pnl - on_rounding,
        "quotes": discount * (changes.ideal - changes.on_smile),
        "sizing": discount * changes.excess + on_rounding,
        "interest": after.options_value * (1 - discount / after.expiry_slice.discount),
    }
    return StripDay(causes, {}, hedge_pnl)
