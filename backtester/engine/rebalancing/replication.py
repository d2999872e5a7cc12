"""From a strip's claims to the options and the underlying that it should hold tonight."""

from dataclasses import replace

import numpy as np

from backtester.engine.positions.strip_hedge import ReplicaValues, StripHedge
from backtester.hedging.replicator import Claims, replicate, usable_strikes
from backtester.hedging.settings import HedgeSettings
from backtester.market.slices import CALL, PUT, Slice
from backtester.quant.arrays import Array, union
from backtester.quant.strip import round_to_lots
from backtester.turns import end_turn

_NEGLIGIBLE_LOTS = 1e-9


def rebalance(
    strip: StripHedge, listed: Slice, claims: Claims, settings: HedgeSettings
) -> tuple[StripHedge, Array]:
    """The strip as it will be once filled, and the options to buy for that, in two rows.

    Only the out-of-the-money option at a strike is traded, and only on a real quote.
    """
    if strip_stands(strip, claims):
        if strip.replica and strip.replica.claims != claims:
            strip = replace(strip, replica=replace(strip.replica, claims=claims))
        bought = purchases(strip, listed)
        if np.count_nonzero(bought):
            strip = replace(strip, held=strip.held + bought)
    else:
        strip, weights = _with_new_replica(strip, listed, claims, settings)
        end_turn()
        strip = strip.changed(wanted=in_lots(weights, strip, settings))
        bought = purchases(strip, listed)
        strip = strip.holding(strip.held + bought, weights)
    return delta_hedged(strip), bought


def restated(
    strip: StripHedge, listed: Slice, claims: Claims, settings: HedgeSettings, offered: Array | None
) -> StripHedge:
    """With a new ideal strip, on the `offered` strikes and those held, and nothing bought yet."""
    strip, weights = _with_new_replica(strip, listed, claims, settings, offered)
    return replace(strip.holding(strip.held, weights), wanted=in_lots(weights, strip, settings))


def extended(
    strip: StripHedge, listed: Slice, further: Array, settings: HedgeSettings
) -> StripHedge:
    """With `further` strikes in its strip. What it wants at the others is not rounded afresh."""
    assert strip.replica
    strikes = union(strip.replica.strikes, further)
    replica = replicate(strip.replica.claims, strip.expiry_slice, strikes, settings)
    strip = strip.widened(strikes, listed)
    weights = np.zeros_like(strip.strikes)
    weights[strip.strikes.searchsorted(strikes)] = replica.weights
    return replace(
        strip.holding(strip.held, weights),
        wanted=strip.wanted + in_lots(weights - strip.ideal.sum(axis=0), strip, settings),
        replica=replica,
        values=ReplicaValues.of(replica, strip.expiry_slice),
    )


def unwind(strip: StripHedge, listed: Slice) -> tuple[StripHedge, Array]:
    """Close all that has a quote. The other options stay, with their delta hedged."""
    bought = np.where(listed.is_quoted(strip.strikes), -strip.held, 0.0)
    strip = replace(
        strip,
        held=strip.held + bought,
        ideal=np.zeros_like(strip.held),
        replica=None,
        values=ReplicaValues(),
        late=None,
    )
    return delta_hedged(strip), bought


def strip_stands(strip: StripHedge, claims: Claims) -> bool:
    """A static claim may change its delta hedge and keep its payoff."""
    if not all(claim.is_static for _, claim in claims):
        return False
    payoffs = tuple((size, claim.payoff(strip.expiry_slice)) for size, claim in claims)
    return payoffs == (strip.replica.payoff.terms if strip.replica else ())


def _with_new_replica(
    strip: StripHedge,
    listed: Slice,
    claims: Claims,
    settings: HedgeSettings,
    offered: Array | None = None,
) -> tuple[StripHedge, Array]:
    """Also the replica's weights, at each of the strip's strikes."""
    if not claims:
        return replace(strip, replica=None, values=ReplicaValues()), np.zeros_like(strip.strikes)
    if listed.quotes:
        offered = usable_strikes(listed, settings) if offered is None else offered
        # What is held stays in the strip: a wing whose bids vanish in a crash is still wanted.
        strikes = _union(offered, strip.strikes[np.logical_or(strip.held[PUT], strip.held[CALL])])
    else:
        strikes = strip.replica.strikes if strip.replica else strip.strikes
    replica = replicate(claims, strip.expiry_slice, strikes, settings)
    strip = strip.with_strikes(replica.strikes, listed)
    weights = np.zeros(len(strip.strikes))
    weights[strip.strikes.searchsorted(replica.strikes)] = replica.weights
    values = ReplicaValues.of(replica, strip.expiry_slice)
    return strip.changed(replica=replica, values=values), weights


def _union(offered: Array, held: Array) -> Array:
    """Of two rising rows. On most days nothing new is offered."""
    if held.size and not np.count_nonzero(
        held.take(held.searchsorted(offered), mode="clip") - offered
    ):
        return held
    return union(offered, held)


def in_lots(weights: Array, strip: StripHedge, settings: HedgeSettings) -> Array:
    if not settings.whole_lots:
        return weights
    at_the_money = int(strip.strikes.searchsorted(strip.expiry_slice.forward))
    return round_to_lots(weights / strip.multiplier, at_the_money) * strip.multiplier


def is_complete(strip: StripHedge) -> bool:
    """Whether it holds all that it wants."""
    return strip.quantities.most_missing <= _NEGLIGIBLE_LOTS * strip.multiplier


def purchases(strip: StripHedge, listed: Slice) -> Array:
    if not listed.quotes or is_complete(strip):
        return np.zeros(strip.held.shape)
    missing = strip.quantities.missing
    needed = np.abs(missing) > _NEGLIGIBLE_LOTS * strip.multiplier
    index, is_listed = listed.locate(strip.strikes)
    tradable = listed.tradable.take(index, 1) & is_listed
    return np.where(tradable & needed, missing, 0.0)


def ideal_shares(strip: StripHedge) -> float:
    """The forwards that go with the ideal strip."""
    shares = [size * claim.shares(strip.expiry_slice) for size, claim in strip.claims]
    return sum(shares) - strip.parity_forwards


def delta_hedged(strip: StripHedge) -> StripHedge:
    """The claims' own delta hedge, and that of whatever is held beyond the ideal strip."""
    ideal = ideal_shares(strip)
    futures = (ideal - strip.excess_delta) * strip.expiry_slice.discount
    return strip.with_delta(futures, ideal)
