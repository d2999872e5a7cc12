"""The one replicator: any payoff of the final price, as listed options."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from backtester.hedging.settings import HedgeSettings
from backtester.market.slices import CALL, PUT, Slice
from backtester.models.claims import SyntheticSwap
from backtester.models.expiry_slice import ExpirySlice
from backtester.quant import strip
from backtester.quant.arrays import Array
from backtester.quant.payoffs import LogPayoff, Payoff, PayoffSum
from backtester.quant.smile import Smile
from backtester.sharing import shared
from backtester.turns import end_turn

Claims = tuple[tuple[float, SyntheticSwap], ...]

_MOST_TAIL_MULTIPLE = 10.0  # of the options that the wing itself would need


@dataclass(frozen=True, eq=False)
class Replica:
    """The ideal strip for some claims: `weights` options at each strike, puts or calls alike.

    A put and a call at one strike differ by a forward, which the delta hedge makes up. For that
    it needs `left_slope`, the payoff's slope where the strip begins. The wings are the options
    that the payoff needs beyond the `edges`.
    """

    claims: Claims
    payoff: PayoffSum
    strikes: Array
    weights: Array
    left_slope: float
    edges: Array
    wing_strikes: Array
    wing_weights: Array

    def reaches(self, forward: float) -> bool:
        low, high = self.edges.tolist()
        return bool(low <= forward <= high)

    def payoff_value(self, smile: Smile) -> float:
        return sum([size * payoff_worth(term, smile) for size, term in self.payoff.terms])

    def missing_wings(self, smile: Smile, wing_prices: Array | None = None) -> float:
        """The value of the payoff made linear beyond the edges, less the payoff's own."""
        end_turn()
        if wing_prices is None:
            wing_prices = _wing_prices(smile, self.wing_strikes)
        value = float(self.wing_weights.dot(wing_prices))
        if not self.reaches(smile.forward):
            edge = float(np.clip(smile.forward, *self.edges))
            at_edge, beyond = self.payoff.value(np.array([edge, smile.forward]))
            slope = self.payoff.slope(np.array([edge]))[0]
            value += float(beyond - at_edge - slope * (smile.forward - edge))
        return -value


def payoff_worth(payoff: Payoff, smile: Smile) -> float:
    """A log payoff is the log contract and a forward, so it needs no pass over the smile."""
    if type(payoff) is not LogPayoff:
        return smile.expect(payoff)
    move = smile.forward / payoff.boundary - 1
    return 2 * (move - math.log1p(move)) + smile.fair_variance


def wing_prices_of(replicas: Sequence[Replica], smile: Smile) -> list[Array]:
    """Each one's, from one pricing of them all."""
    keys = [replica.wing_strikes.tobytes() for replica in replicas]
    distinct = dict.fromkeys(keys)
    prices = smile.wing_values(np.frombuffer(b"".join(distinct))).reshape(len(distinct), -1)
    by_key = dict(zip(distinct, prices, strict=True))
    return [by_key[key] for key in keys]


@shared
def _wing_prices(smile: Smile, wing_strikes: Array) -> Array:
    """Strips that were bought on one day have the same wings."""
    return smile.wing_values(wing_strikes)


def usable_strikes(listed: Slice, settings: HedgeSettings) -> Array:
    """The strikes within the programme's range whose out-of-the-money option can be traded."""
    usable = listed.tradable[PUT] | listed.tradable[CALL]
    if settings.lowest_strike:
        usable &= listed.strikes >= settings.lowest_strike * listed.forward
    if settings.highest_strike:
        usable &= listed.strikes <= settings.highest_strike * listed.forward
    return listed.strikes[usable]


def replicate(
    claims: Claims, expiry_slice: ExpirySlice, strikes: Array, settings: HedgeSettings
) -> Replica:
    """With fewer than two strikes there is no strip, and the whole payoff is a missing wing."""
    end_turn()
    payoff = PayoffSum(tuple((size, claim.payoff(expiry_slice)) for size, claim in claims))
    if len(strikes) < 2:
        strikes = weights = np.empty(0)
        edges = np.full(2, expiry_slice.forward)
        left_slope = float(payoff.slope(edges)[0])
    else:
        edges = strikes[[0, -1]]
        # Equation 2.2 samples the second derivative, so it would miss a kink or a spike.
        is_smooth = all(isinstance(term, LogPayoff) for _, term in payoff.terms)
        if settings.weights == "density" and is_smooth:
            weights, left_slope = strip.density_totals(payoff, strikes, expiry_slice.forward)
        else:
            weights, left_slope = strip.chord_totals(payoff, strikes)
    scale = math.sqrt(expiry_slice.smile.fair_variance)
    wing_strikes, wing_weights = strip.wing_weights(payoff, edges[0], edges[1], scale)
    if settings.repair_tails and len(strikes):
        extra = _tail_repair(expiry_slice.smile, edges, wing_strikes, wing_weights)
        weights[[0, -1]] += extra
        left_slope -= extra[0]
    return Replica(claims, payoff, strikes, weights, left_slope, edges, wing_strikes, wing_weights)


def _tail_repair(smile: Smile, edges: Array, wing_strikes: Array, wing_weights: Array) -> Array:
    """End-strike options worth as much as the wing beyond each."""
    wings = (wing_weights * smile.time_values(wing_strikes)).reshape(2, -1).sum(axis=1)
    most = _MOST_TAIL_MULTIPLE * np.abs(wing_weights).reshape(2, -1).sum(axis=1)
    is_beyond = (edges - smile.forward) * [-1, 1] > 0
    return np.clip(wings / np.maximum(smile.time_values(edges), 1e-100), -most, most) * is_beyond
