"""From a leg's claims to the options and the underlying that it should hold tonight."""

from dataclasses import replace

import numpy as np

from backtester.engine.legs import Leg, ReplicaValues
from backtester.hedging.replicator import Claims, replicate, usable_strikes
from backtester.hedging.settings import HedgeSettings
from backtester.market.slices import Slice, out_of_the_money
from backtester.quant.arrays import Array
from backtester.quant.strip import round_to_lots

_NEGLIGIBLE_LOTS = 1e-9


def rebalance(
    leg: Leg, listed: Slice, claims: Claims, settings: HedgeSettings
) -> tuple[Leg, Array]:
    """The leg as it will be once filled, and the options to buy for that, in two rows.

    Only the out-of-the-money option at a strike is traded, and only on a real quote.
    """
    if _strip_stands(leg, claims):
        leg = replace(leg, replica=leg.replica and replace(leg.replica, claims=claims))
        purchases = _purchases(leg, listed)
        leg = replace(leg, held=leg.held + purchases) if purchases.any() else leg
    else:
        leg, weights = _with_new_replica(leg, listed, claims, settings)
        leg = replace(leg, wanted=_wanted(weights, leg, settings))
        purchases = _purchases(leg, listed)
        held = leg.held + purchases
        shortfall = out_of_the_money(leg.strikes, listed.forward) * (weights - held.sum(axis=0))
        leg = replace(leg, held=held, ideal=held + shortfall)
    return _delta_hedged(leg), purchases


def unwind(leg: Leg, listed: Slice) -> tuple[Leg, Array]:
    """Sell everything. On a day with no quotes the options stay, with their delta hedged."""
    purchases = -leg.held if listed.screen else np.zeros_like(leg.held)
    leg = replace(
        leg,
        held=leg.held + purchases,
        ideal=np.zeros_like(leg.held),
        replica=None,
        values=ReplicaValues(),
    )
    return _delta_hedged(leg), purchases


def _strip_stands(leg: Leg, claims: Claims) -> bool:
    """A static claim may change its delta hedge and keep its payoff."""
    if not all(claim.is_static for _, claim in claims):
        return False
    payoffs = tuple((size, claim.payoff(leg.outlook)) for size, claim in claims)
    return payoffs == (leg.replica.payoff.terms if leg.replica else ())


def _with_new_replica(
    leg: Leg, listed: Slice, claims: Claims, settings: HedgeSettings
) -> tuple[Leg, Array]:
    """Also the replica's weights, at each of the leg's strikes."""
    if not claims:
        return replace(leg, replica=None, values=ReplicaValues()), np.zeros_like(leg.strikes)
    if listed.screen:
        # What is held stays in the strip: a wing whose bids vanish in a crash is still wanted.
        strikes = np.union1d(usable_strikes(listed, settings), leg.strikes[leg.held.any(axis=0)])
    else:
        strikes = leg.replica.strikes if leg.replica else leg.strikes
    replica = replicate(claims, leg.outlook, strikes, settings)
    leg = leg.with_strikes(replica.strikes, listed)
    weights = np.zeros_like(leg.strikes)
    weights[leg.strikes.searchsorted(replica.strikes)] = replica.weights
    return replace(leg, replica=replica, values=ReplicaValues.of(replica, leg.outlook)), weights


def _wanted(weights: Array, leg: Leg, settings: HedgeSettings) -> Array:
    if not settings.whole_lots:
        return weights
    at_the_money = int(leg.strikes.searchsorted(leg.outlook.forward))
    return round_to_lots(weights / leg.multiplier, at_the_money) * leg.multiplier


def _purchases(leg: Leg, listed: Slice) -> Array:
    missing = leg.wanted - leg.held.sum(axis=0)
    needed = np.abs(missing) > _NEGLIGIBLE_LOTS * leg.multiplier
    if not (listed.screen and needed.any()):
        return np.zeros_like(leg.held)
    index, is_listed = listed.locate(leg.strikes)
    tradable = listed.tradable.take(index, 1) & is_listed
    return np.where(tradable & needed, missing, 0.0)


def _delta_hedged(leg: Leg) -> Leg:
    """The claims' own delta hedge, and that of whatever is held beyond the ideal strip."""
    claims = leg.replica.claims if leg.replica else ()
    ideal = sum(size * claim.shares(leg.outlook) for size, claim in claims) - leg.tilt
    futures = (ideal - leg.delta_of(leg.held - leg.ideal)) * leg.outlook.discount
    return replace(leg, futures=futures, ideal_shares=ideal)
