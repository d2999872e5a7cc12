"""A trade in an OTC contract: striking it, resizing it, unwinding it and booking its value."""

from dataclasses import replace

from backtester.engine.execution.free_trading import FREE_CONTRACT, is_free_entry
from backtester.engine.positions.closing_records import ClosingMark
from backtester.engine.positions.manager import PositionManager
from backtester.ledger.journal import CONTRACT, to_units
from backtester.models.valuation import Holding

_FAR_PREMIUM, _FAR_POINTS = 5.0, 0.25


class ContractManager(PositionManager):
    def _enter(self, premium: float | None, is_taken_over: bool) -> None:
        position, openings = self.position, self.book.records.openings
        self._view_new_strips()
        self._value()
        contract, value = position.contract, position.mark.present_value
        if premium is not None:
            received = -position.sign * premium
        else:
            received = -value if contract.has_premium else 0.0
        fixed_leg = position.mark.discount * contract.fixed_leg
        position.unit_premium = (fixed_leg - position.sign * received) / position.size
        if is_taken_over:
            openings[-1] = openings[-1]._replace(opening_balance=to_units(self._take_over(value)))
            return
        openings[-1] = openings[-1]._replace(premium=to_units(self._receive(received, "premium")))
        self.book.explain("edge", value + received)
        if premium is not None and contract.observation.start >= self.market.day:
            self._query_premium(premium, abs(value))
        self._pay_contract_spread()
        is_free = is_free_entry(value + received, self._valuation, self.config.costs)
        if is_free and position.holds_contract:
            self.say_once("free_contract", FREE_CONTRACT)

    def _query_premium(self, premium: float, worth: float) -> None:
        points = abs(premium - worth) / self.position.contract.vega_notional
        if max(premium, worth) > _FAR_PREMIUM * min(premium, worth) and points > _FAR_POINTS:
            message = (
                f"The premium is {premium:,.2f}, and the option is worth {worth:,.0f}. A premium "
                "is money for the whole trade, not points. The difference is booked as `edge`."
            )
            self.book.notify("far_premium", message, points)

    def _exit(self, reason: str, agreed: float | None) -> None:
        value = self.position.mark.present_value
        received = value if agreed is None else agreed
        self.book.notify("unwound", f"The trade was unwound {self._unwinding(received)}: {reason}.")
        self.book.explain("edge", received - value)
        if agreed is None:
            self._pay_contract_spread()
        self._end("closed", received)

    def _unwinding(self, received: float) -> str:
        return f"for {received:,.2f}"

    def _resize(self, reason: str, size: float) -> None:
        position, before = self.position, self.position.mark
        scale = size / position.contract.vega_notional
        position.contract = replace(position.contract, vega_notional=size)
        if target := position.target:  # a static hedge is handed on from day to day
            scaled = (Holding(scale * quantity, what) for quantity, what in target.holdings)
            position.target = replace(target, holdings=tuple(scaled))
        self._value()
        money = self._receive(before.discount * (before.value - position.mark.value), "resize")
        self._pay_contract_spread(share=1 - 1 / scale)
        level = self._valuation.implied_vol if self._valuation else None
        message = (
            f"The vega notional is now {size:,.0f}, from {size / scale:,.0f}: {reason}. The change "
            f"was dealt at its mark{f', with implied volatility at {level:.2f}' if level else ''}, "
            f"and {abs(money):,.2f} was {'received' if money > 0 else 'paid'} before costs."
        )
        self.book.notify("resized", message, size)

    def _receive(self, money: float, memo: str) -> float:
        self.book.receive(CONTRACT, money, memo)
        return money

    def _take_over(self, value: float) -> float:
        self.book.bring_in(CONTRACT, value)
        return value

    def _pay_contract_spread(self, share: float = 1.0) -> None:
        assert self._valuation
        half_spread = self.config.costs.contract_half_spread
        self.book.pay_costs(half_spread * abs(share * self._valuation.vega), "contract spread")

    def _close_contract(self) -> ClosingMark:
        """On the day that a contract ends it has no valuation, and its mark is its final value."""
        position, valuation = self.position, self._valuation
        self.book.revalue(CONTRACT, position.mark.present_value)
        if valuation is None:
            delta = position.options_delta
            return ClosingMark(self._final_value, delta=delta, pnl_realised=self._pnl_realised)
        return ClosingMark(
            position.mark.present_value,
            valuation.implied_vol,
            position.vega,
            position.sign * position.mark.discount * valuation.delta + position.options_delta,
            self._pnl_realised,
        )
