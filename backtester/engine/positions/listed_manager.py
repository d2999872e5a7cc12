"""A trade in listed options. It has no contract to book: its strip is the trade."""

from dataclasses import replace

import numpy as np

from backtester.engine.execution.hedge_orders import strip_orders
from backtester.engine.positions.closing_records import ClosingMark
from backtester.engine.positions.drivers import listed_drivers
from backtester.engine.positions.listed_strip import greeks, order_for
from backtester.engine.positions.manager import PositionManager
from backtester.engine.positions.strip_hedge import StripHedge
from backtester.engine.rebalancing.delta_rules import DeltaRules
from backtester.engine.state import ContractMark
from backtester.hedging.settings import DELTA_HEDGE
from backtester.ledger.journal import to_units
from backtester.market.quotes import Series
from backtester.quant.arrays import Array

_NEGLIGIBLE_LOTS = 1e-9


class ListedManager(PositionManager):
    """The strip's `ideal` is what the trade wants to hold. `held` follows it at the quotes."""

    _settlement = 0.0

    @property
    def _strip(self) -> StripHedge:
        [strip] = self.position.strips.values()
        return strip

    def _settle(self, series: Series) -> StripHedge:
        strip = super()._settle(series)
        self._settlement = strip.options_value
        return strip

    def _revalue(self, series: Series) -> None:
        before, (listed, expiry_slice) = self.position.strips[series], self.views[series]
        super()._revalue(series)
        if self.book.records.is_brief:
            return
        # Strikes that the exchange has cut are not those that were held overnight.
        after = before.marked(listed, expiry_slice) if self._strike_cut else self._strip
        is_on_volatility = self.market.underlying.volatility_index
        self.book.drivers = listed_drivers(before, after, self._explain.is_jump, is_on_volatility)

    def _note_drivers(self, mark: ContractMark) -> None:
        """They are its options'."""

    def _value(self) -> None:
        super()._value()
        position, strip = self.position, self._strip
        is_quoted = bool(strip.marks.quoted[strip.ideal != 0].all())
        position.mark = position.mark._replace(is_firm=is_quoted)
        position.vega = greeks(strip, strip.ideal, position.contract).vega

    def _enter(self, premium: float | None, is_taken_over: bool) -> None:
        position, openings = self.position, self.book.records.openings
        self._view_new_strips()
        self._value()
        paid = self._at_mids()
        position.unit_premium = position.sign * paid / position.size
        openings[-1] = openings[-1]._replace(premium=to_units(-paid))
        rules = self.config.exit
        if position.unit_premium <= 0 and rules and rules.has_multiples:
            message = "Its buyer is paid a net premium, so no multiple under [exit] applies to it."
            self.book.notify("no_premium", message)
        if self.market.underlying.american:
            message = "These options are American. Neither exercise nor assignment is modelled."
            self.book.notify("american_options", message)

    def _exit(self, reason: str, agreed: float | None) -> None:
        self._settlement = self._at_mids()
        self.book.notify("unwound", f"The options were closed at the quotes: {reason}.")
        self._want(0.0)
        self._end("closed", 0.0)

    def _resize(self, reason: str, size: float) -> None:
        position = self.position
        lots = float(round(size)) if self.config.hedge.whole_lots else size
        if not lots:
            self._exit(reason, None)
        elif (scale := lots / position.size) != 1:
            vega_notional = position.contract.vega_notional * scale
            position.contract = replace(position.contract, lots=lots, vega_notional=vega_notional)  # type: ignore[call-arg]
            self._want(scale)
            self._value()
            message = (
                f"The trade is now of {lots:,.10g} lots, from {lots / scale:,.10g}: {reason}. The "
                "view `fills` has the prices dealt."
            )
            self.book.notify("resized", message)

    def _receive(self, money: float, memo: str) -> float:
        return self._settlement

    def _rebalance(self, vol_slope: float | None) -> None:
        position, config = self.position, self.config
        is_hedged = config.hedge.method == DELTA_HEDGE
        for series, before in list(position.strips.items()):
            if before.quantities.is_filled and not (before.futures or is_hedged):
                continue
            listed, missing = self.slices[series], before.ideal - before.held
            is_needed = np.abs(missing) > _NEGLIGIBLE_LOTS * before.multiplier
            is_traded = is_needed & listed.is_quoted(before.strikes)
            strip = replace(before, held=np.where(is_traded, before.ideal, before.held))
            futures = 0.0
            if self._valuation and is_hedged:
                rules = _BlackDelta(position, self.context, self._valuation, None)
                futures = rules.futures(strip, is_forced=bool(is_traded.any()))
            elif not position.is_open:  # what could not be closed stays hedged
                futures = 0.0 - self._delta_hedged_by(strip, strip.held)
            position.strips[series] = replace(strip, futures=futures)
            bought = strip.held - before.held
            self.orders += strip_orders(
                position, before, bought, listed, self.market.underlying, config.costs, self.book
            )

    def _delta_hedged_by(self, strip: StripHedge, options: Array) -> float:
        hedge = self.config.hedge
        if hedge.method != DELTA_HEDGE:
            return 0.0
        return hedge.ratio * greeks(strip, options, self.position.contract).delta

    def _late_order(self, strip: StripHedge, unfilled: Array, futures: float) -> None:
        """Each rebalance asks for whatever is wanted and not held."""

    def _close_contract(self) -> ClosingMark:
        position = self.position
        if not position.strips:
            return ClosingMark(self._settlement)
        risk = greeks(self._strip, self._strip.held, position.contract)
        value = position.options_value if position.is_open else self._settlement
        return ClosingMark(value, risk.implied_vol, risk.vega, risk.delta)

    def _want(self, scale: float) -> None:
        strip = self._strip
        self.position.strips[strip.series] = replace(strip, ideal=strip.ideal * scale)

    def _at_mids(self) -> float:
        """The value of the options wanted."""
        strip, market = self._strip, self.market
        order = order_for(strip, self.slices[strip.series], market.underlying, self.config.costs)
        return float(order.quantity @ order.mid) * order.multiplier


class _BlackDelta(DeltaRules):
    def _neutral(self, strip: StripHedge) -> float:
        return -self._settings.ratio * greeks(strip, strip.held, self._position.contract).delta

    def _shares_per_move(self, strip: StripHedge) -> float:
        return self._settings.ratio * abs(greeks(strip, strip.held, self._position.contract).gamma)
