"""Cboe's volatility index method. Variances are total, and times are in years of 525,600 minutes.

It sums the listed strikes and no others, so it falls short of a variance swap by the wings.
"""

import math
from typing import NamedTuple

import numpy as np

from backtester.errors import DataError
from backtester.quant.arrays import Array, Mask


class BidAsk(NamedTuple):
    """Calls or puts by ascending strike, as quoted. NaN is a price that is missing."""

    bid: Array
    ask: Array

    @property
    def mid(self) -> Array:
        """NaN where the quote is missing, crossed or all zero."""
        return np.where((self.ask >= self.bid) & (self.ask > 0), (self.bid + self.ask) / 2, np.nan)


class Term(NamedTuple):
    years: float
    variance: float


def term_variance(strikes: Array, calls: BidAsk, puts: BidAsk, discount: float) -> float:
    """One expiry's total variance, from the mids out to the first two zero bids in a row."""
    gaps = calls.mid - puts.mid
    if np.isnan(gaps).all():
        raise DataError("no strike has both its call and its put quoted")
    # Rounded, so that a tie goes to the lower strike whatever the floating-point noise.
    nearest = int(np.nanargmin(np.round(np.abs(gaps), 10)))
    forward = strikes[nearest] + gaps[nearest] / discount
    centre = int(np.searchsorted(strikes, forward, side="right")) - 1
    if centre < 0 or np.isnan(gaps[centre]):
        raise DataError(f"the strike just below the forward {forward:g} lacks a call or a put")
    below = _walk_outward(puts, slice(centre - 1, None, -1) if centre else slice(0))[::-1]
    above = _walk_outward(calls, slice(centre + 1, None))
    if not (below.any() and above.any()):
        raise DataError(f"no option has a bid on one side of the forward {forward:g}")
    used = np.concatenate([below, [True], above])
    central = (calls.mid[centre] + puts.mid[centre]) / 2
    mids = np.concatenate([puts.mid[:centre], [central], calls.mid[centre + 1 :]])[used]
    strip = 2 * (np.gradient(strikes[used]) / strikes[used] ** 2) @ mids / discount
    return float(strip - (forward / strikes[centre] - 1) ** 2)


def _walk_outward(options: BidAsk, outward: slice) -> Mask:
    # A missing or crossed quote is passed over, as if its strike were not listed.
    is_zero = ((options.bid == 0) | (options.ask == 0))[outward]
    used = ~is_zero & ~np.isnan(options.mid[outward])
    counted = np.flatnonzero(used | is_zero)
    stops = counted[1:][is_zero[counted[1:]] & is_zero[counted[:-1]]]
    if len(stops):
        used[stops[0] :] = False
    return used


def constant_maturity(near: Term, far: Term, years: float) -> float:
    """Volatility points at `years`, with total variance on the line through the two terms."""
    share = (years - near.years) / (far.years - near.years) if far.years != near.years else None
    if share is None:
        variance = near.variance * years / near.years
    else:
        variance = (1 - share) * near.variance + share * far.variance
    if not variance > 0:
        raise DataError("the two expiries give a variance that is not positive")
    return 100 * math.sqrt(variance / years)
