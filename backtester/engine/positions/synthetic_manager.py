"""A synthetic trade: the hedge of the opposite contract, held without that contract."""

from backtester.engine.positions.closing_records import ClosingMark
from backtester.engine.positions.contract_manager import ContractManager


class SyntheticManager(ContractManager):
    """The opposite contract is marked and explained as usual, but never booked.

    So the causes come to the hedge's P&L less the ideal contract's, which is the tracking error.
    The ideal P&L itself is the position taken on purpose.
    """

    _unbooked_cash = 0.0

    def _receive(self, money: float, memo: str) -> float:
        self._unbooked_cash += money
        return 0.0

    def _take_over(self, value: float) -> float:
        self._unbooked_cash -= value
        return 0.0

    def _pay_contract_spread(self, share: float = 1.0) -> None:
        pass

    def _unwinding(self, received: float) -> str:
        return "at the quotes"

    def _close_contract(self) -> ClosingMark:
        position, overnight = self.position, self._overnight_mark
        ideal = overnight.present_value - position.mark.present_value - self._unbooked_cash
        self.book.explain("unhedged", ideal)
        valuation = self._valuation
        return ClosingMark(
            value=position.options_value if valuation else 0.0,
            implied_vol=valuation.implied_vol if valuation else None,
            vega=self._hedged_share * position.vega if valuation else 0.0,
            delta=position.options_delta,
            ideal=ideal,
        )
