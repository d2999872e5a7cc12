"""The desk's rules for when, and how far, a hedge follows its ideal.

They choose only what is held. The ideal strip is restated every day regardless, so whatever a
rule costs or saves is booked as `sizing`.
"""

from dataclasses import replace

import numpy as np

from backtester.engine.positions.strip_hedge import LateOrder, StripHedge, at_strikes
from backtester.engine.rebalancing import replication
from backtester.engine.rebalancing.delta_rules import DeltaRules
from backtester.engine.rebalancing.liquidity import liquid_strikes
from backtester.engine.rebalancing.optimising import OptimiserInputs, optimal_trades
from backtester.engine.state import Position
from backtester.hedging import optimised
from backtester.hedging.exposures import option_exposures
from backtester.hedging.replicator import Claims, usable_strikes
from backtester.hedging.settings import OPTIMISED
from backtester.market.slices import Slice
from backtester.models.shocked import remaining_vega
from backtester.models.valuation import PricingContext, QuotedInstrument, Valuation
from backtester.quant.arrays import Array, union
from backtester.strategies.programme import StrategyConfig

SwapHoldings = dict[QuotedInstrument, float]


class HedgeRules:
    """For one open position on one day. The hedge at inception is never delayed or cut short.

    `vol_slope` is that of the `VolResponse`, if there is one yet.
    """

    def __init__(
        self,
        position: Position,
        context: PricingContext,
        valuation: Valuation,
        config: StrategyConfig,
        vol_slope: float | None,
    ) -> None:
        self._position, self._situation, self._valuation = position, context, valuation
        self._settings = settings = config.hedge
        self._costs, self._notify = config.costs, context.notify
        self._at_inception = position.options_traded is None
        self._is_late = settings.day_late and not self._at_inception
        self._is_due = position.is_due(
            position.options_traded, settings.every_sessions, context.market
        )
        self._delta = DeltaRules(position, context, valuation, vol_slope)
        self._size = settings.ratio * position.swap_size
        if self._is_late and position.is_first_time("day_late"):
            self._notify("day_late", "From now on, each close's orders are filled at the next.")

    def swaps(self, held: SwapHoldings, wanted: SwapHoldings) -> SwapHoldings:
        """The genuine swaps and futures to hold tonight."""
        if self._is_late:
            held = dict(self._position.late_swaps)
        gaps = {swap: wanted.get(swap, 0.0) - held.get(swap, 0.0) for swap in held | wanted}
        share = 1.0
        if any(gaps.values()) and not self._is_due:
            share = self._wait()
        elif any(gaps.values()) and self._settings.band and not self._at_inception:
            vega = sum(
                abs(gap) * remaining_vega(swap, self._situation) for swap, gap in gaps.items()
            )
            variance = next(iter(self._position.expiry_slices.values())).smile.fair_variance
            share = self._beyond_band(vega * (self._valuation.implied_vol or 0) / (2 * variance))
        decided = dict(wanted)
        if share < 1:
            for swap, gap in gaps.items():
                lot = swap.lot if self._settings.whole_lots else None
                bought = round(share * gap / lot) * lot if lot else share * gap
                decided[swap] = held.get(swap, 0.0) + bought
        decided = {swap: quantity for swap, quantity in decided.items() if quantity}
        if self._settings.day_late:
            self._position.late_swaps = tuple(decided.items())
        return held if self._is_late else decided

    def rebalance(
        self, before: StripHedge, listed: Slice, claims: Claims
    ) -> tuple[StripHedge, Array]:
        """As `strips.rebalance`, under the rules. The swaps must have been settled on."""
        stands = replication.strip_stands(before, claims)
        strip, is_extended = self._restated(before, listed, claims, stands)
        bought = np.zeros_like(strip.held)
        if before.late:
            strip, bought = self._fill_late(strip, before.late, listed)
        decided, purchases = strip, np.zeros_like(strip.held)
        if listed.quotes and self._settings.method == OPTIMISED:
            decided, purchases = self._optimised(strip, listed, claims, is_extended)
        elif listed.quotes:
            decided, purchases = self._followed(strip, listed, is_extended)
        if listed.quotes and self._is_due:
            self._position.options_traded = self._situation.market.day
        if before.late and not self._is_late:  # what a cap on yesterday's order left over
            purchases = purchases + at_strikes(bought, strip.strikes, decided.strikes)
        futures = self._delta.futures(decided, is_forced=bool(purchases.any()))
        if self._is_late:
            strip = replace(strip, late=LateOrder(decided.strikes, purchases, futures))
        else:
            strip, bought = replace(decided, futures=futures, late=None), purchases
        return replace(strip, ideal_shares=replication.ideal_shares(strip)), bought

    def _restated(
        self, strip: StripHedge, listed: Slice, claims: Claims, stands: bool
    ) -> tuple[StripHedge, bool]:
        """With today's ideal strip, and whether that is yesterday's made longer."""
        settings = self._settings
        if not stands:
            offered = self._offered(listed) if claims else None
            return replication.restated(strip, listed, claims, settings, offered), False
        if strip.replica is None:
            return strip, False
        replica = replace(strip.replica, claims=claims)
        strip = replace(strip, replica=replica)
        if not (settings.extend_within and listed.quotes):
            return strip, False
        (low, high), reach = replica.edges, settings.extend_within * listed.forward
        is_low, is_high = listed.forward - reach < low, listed.forward + reach > high
        if not (is_low or is_high):
            return strip, False
        offered = self._offered(listed)
        further = offered[(is_low & (offered < low)) | (is_high & (offered > high))]
        if len(union(further, replica.strikes)) < max(len(replica.strikes) + 1, 2):
            self._notify(
                "strip_not_extended",
                f"The forward is near the end of the {strip.series} strip, and no further strike "
                "can be traded.",
            )
            return strip, False
        self._notify(
            "strip_extended",
            f"The forward is near the end of the {strip.series} strip, so {len(further)} strikes "
            f"from {further[0]:g} to {further[-1]:g} are added.",
        )
        return replication.extended(strip, listed, further, settings), True

    def _offered(self, listed: Slice) -> Array:
        """The optimiser aims at the whole strip, and meets its limits with other strikes."""
        if self._settings.method == OPTIMISED:
            return listed.strikes[listed.tradable.any(axis=0)]
        in_range = usable_strikes(listed, self._settings)
        return np.intersect1d(in_range, liquid_strikes(listed, self._situation), assume_unique=True)

    def _fill_late(
        self, strip: StripHedge, late: LateOrder, listed: Slice
    ) -> tuple[StripHedge, Array]:
        quoted = listed.is_quoted(late.strikes)
        if lapsed := np.count_nonzero(late.purchases[~quoted]):
            self._notify(
                "order_lapsed",
                f"{lapsed} of yesterday's {strip.series} orders have no quote today.",
            )
        if self._is_late:
            strip = replace(strip, futures=late.futures)
        return strip.with_purchases(late.strikes, np.where(quoted, late.purchases, 0.0), listed)

    def _followed(
        self, strip: StripHedge, listed: Slice, is_forced: bool
    ) -> tuple[StripHedge, Array]:
        purchases = replication.purchases(strip, listed)
        if purchases.any() and (self._settings.max_spread or self._settings.min_open_interest):
            total = strip.held.sum(axis=0)
            barred = np.abs(total + purchases.sum(axis=0)) > np.abs(total)
            barred &= ~np.isin(strip.strikes, liquid_strikes(listed, self._situation))
            if count := np.count_nonzero(purchases[:, barred]):
                self._notify(
                    "limits_unmet", f"{count} {strip.series} options are too illiquid to add to."
                )
            purchases = np.where(barred, 0.0, purchases)
        if purchases.any() and not is_forced:
            share = (
                self._share_to_trade(strip, strip.strikes, purchases)
                if self._is_due
                else self._wait()
            )
            if share < 1:
                part = replication.in_lots(share * purchases.sum(axis=0), strip, self._settings)
                purchases = np.where(purchases != 0, part, 0.0)
        return strip.with_purchases(strip.strikes, purchases, listed)

    def _optimised(
        self, strip: StripHedge, listed: Slice, claims: Claims, is_extended: bool
    ) -> tuple[StripHedge, Array]:
        position, settings = self._position, self._settings
        if not (claims or strip.held.any()):
            return strip, np.zeros_like(strip.held)
        if not (self._is_due or is_extended):
            self._wait()
            return strip, np.zeros_like(strip.held)
        convexity: Array | float = 0.0
        if position.target is self._valuation.target:
            size, holdings = -position.sign * settings.ratio, self._delta.contract_holdings
            claims = position.claims_by_series(holdings, size).get(strip.series, ())
            if "expiry" in position.horizons:
                size *= dict(position.horizons["expiry"].shares).get(strip.series, 0.0)
                convexity = size * optimised.crash_convexity(
                    self._situation, self._valuation, holdings
                )
        aversion = settings.risk_aversion
        if not position.has_fixed_target:
            aversion *= optimised.MOVING_TARGET
        elif strip.held.any() and not is_extended:
            aversion *= optimised.FIXED_TARGET
        inputs = OptimiserInputs(
            claims,
            convexity,
            aversion / (self._size * strip.expiry_slice.smile.fair_variance),
            self._legs_allowed(strip),
            position.sign,
            self._at_inception,
        )
        strikes, purchases = optimal_trades(strip, listed, inputs, self._situation, self._costs)
        # Part of an order would leave legs half closed, so a band lets through all or nothing.
        if purchases.any() and not self._share_to_trade(strip, strikes, purchases):
            purchases = np.zeros_like(purchases)
        strip, purchases = strip.with_purchases(strikes, purchases, listed)
        return replace(strip, wanted=strip.held.sum(axis=0)), purchases

    def _legs_allowed(self, strip: StripHedge) -> int | None:
        """The trade's series share `max_legs` equally, and the last to expire gets the odd ones."""
        if self._settings.max_legs is None:
            return None
        series = sorted(self._position.strips, key=lambda series: series.expiry, reverse=True)
        each, odd = divmod(self._settings.max_legs, len(series))
        return each + 1 if series.index(strip.series) < odd else each

    def _share_to_trade(self, strip: StripHedge, strikes: Array, purchases: Array) -> float:
        if self._at_inception or not self._settings.band:
            return 1.0
        exposures = option_exposures(strip.expiry_slice.smile, strikes)
        return self._beyond_band(float(np.abs(purchases.sum(axis=0)) @ exposures))

    def _beyond_band(self, gap: float) -> float:
        """The share of an order that reaches the band's edge. `gap` is in variance swaps."""
        band = self._size * (self._settings.band or 0.0)
        if gap > band:
            return 1 - band / gap
        self._notify("inside_band", "The hedge is within its band of the ideal, so it stays.")
        return 0.0

    def _wait(self) -> float:
        self._notify(
            "rebalance_not_due",
            f"Options and swaps trade every {self._settings.every_sessions} sessions, and not "
            "today.",
        )
        return 0.0
