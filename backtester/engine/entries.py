"""A new trade, from its quote to its entry in the books."""

from collections.abc import Callable

from backtester.engine import events
from backtester.engine.capital import opening_margin
from backtester.engine.conditions import unmet_condition
from backtester.engine.positions.inception import open_position
from backtester.engine.positions.listed_strip import order_for
from backtester.engine.positions.manager import PositionManager
from backtester.engine.positions.managers import manager_of
from backtester.engine.state import Position
from backtester.ledger.records import DayRecords, Notice
from backtester.market.day import MarketDay
from backtester.market.slices import MATERIAL_WING_SHARE, Slice
from backtester.models import pricers
from backtester.models.valuation import PricingContext
from backtester.strategies.programme import StrategyConfig
from backtester.strategies.programme_rules import Capital
from backtester.strategies.terms import Trade


class TrialTrade:
    """A strategy's `Quote`. Its records stay out of the day's unless it is entered."""

    def __init__(
        self,
        trade: Trade,
        config: StrategyConfig,
        market: MarketDay,
        capital: Capital | None,
        refusal: Callable[[str], str | None] = lambda _: None,
    ) -> None:
        assert market.fixing
        self._refusal = refusal
        self.trade, self._config, self._market = trade, config, market
        self._capital, self._records = capital, DayRecords(market.day)
        self._position = open_position(trade, config, market, market.fixing, self._records)
        price = trade.premium if trade.kind.has_premium else trade.strike
        self._is_degenerate = None if price is None else False
        self._scratch = DayRecords(market.day)

    def is_listed(self) -> bool:
        horizons = self._position.horizons
        return "expiry" not in horizons or horizons["expiry"].listed

    def unmet_condition(self) -> str | None:
        conditions = self._config.entry
        return unmet_condition(conditions, self._context(), self._slices()) if conditions else None

    def fallback(self) -> str | None:
        if self._is_degenerate is None:
            valuation = pricers.value(self._position.contract, self._context())
            self._is_degenerate = valuation.is_degenerate
        if not self._is_degenerate:
            return self._refusal(self.trade.id)
        if any(notice.code == "no_swap_quote" for notice in self._scratch.notices):
            return (
                f"no quote is stored that day for the swaps that price this {self.trade.contract}. "
                'Load some with `backtester ingest`, or set swaps = "synthetic" under [hedge]'
            )
        is_synthetic = self._config.hedge.swaps == "synthetic"
        source = "smile gives" if is_synthetic else "swap quotes give"
        return f"the {source} this {self.trade.contract} no credible price, only a fallback"

    def margin(self) -> float:
        assert self._capital
        position, records = self._on_paper()
        return opening_margin(position, self._config, self._capital, self._market, records)

    def vega(self) -> float:
        return self._entered_on_paper().vega

    def vega_notional(self) -> float:
        return self._position.contract.vega_notional

    def notional(self) -> float:
        [strip] = self._position.strips.values()
        return self._position.size * strip.listed_lot * self._position.fixing

    def premium(self) -> tuple[float, float]:
        if not self.trade.is_listed:
            position = self._entered_on_paper()
            assert position.unit_premium is not None
            spread = self._config.costs.contract_half_spread * abs(position.vega)
            paid = position.unit_premium * position.size + self.trade.sign * spread
            return paid, abs(paid)
        [strip], [listed] = self._position.strips.values(), self._slices()
        order = order_for(strip, listed, self._market.underlying, self._config.costs)
        premiums = order.quantity * order.mid * order.multiplier
        paid = premiums.sum() + abs(order.quantity) @ order.unit_cost
        return self.trade.sign * float(paid), float(abs(premiums).sum())

    def enter(self, records: DayRecords, notice: Notice | None) -> PositionManager:
        trade = self.trade
        records.openings += self._records.openings
        records.returns += self._records.returns
        for said in self._records.notices:
            records.add_notice(said)
        for listed in () if trade.is_listed else self._slices():
            if (share := listed.wing_share) > MATERIAL_WING_SHARE:
                records.notify(
                    trade.id,
                    "variance_beyond_strikes",
                    f"{share:.0%} of the variance of {listed.series} lies beyond its last bids. "
                    "That part is priced by extrapolation, and no listed option hedges it. "
                    "`max_wing_share` under [entry] sets a limit.",
                    share,
                )
            if hole := listed.hole:
                records.notify(
                    trade.id,
                    "hole_in_strikes",
                    f"{listed.series} has no option to trade between {hole[0]:g} and {hole[1]:g}, "
                    "where the price may well end. The smile there is interpolated, and a strip "
                    "spans it with a straight line.",
                    hole[1] / hole[0] - 1,
                )
        is_seasoned = trade.start < records.day
        if is_seasoned:
            message = f"The trade started on {trade.start}, and {_its_past(trade)}"
            records.notify(trade.id, "seasoned_entry", message)
        if notice:
            records.add_notice(notice)
        manager = manager_of(self._position, self._config, self._market, records)
        manager.handle(events.Entry(trade.premium, is_seasoned and trade.opening_balance))
        return manager

    def _on_paper(self) -> tuple[Position, DayRecords]:
        """Copies, on which it can be entered with no effect."""
        openings = list(self._records.openings)
        return self._position.copy(), DayRecords(self._market.day, openings=openings)

    def _entered_on_paper(self) -> Position:
        position, records = self._on_paper()
        manager_of(position, self._config, self._market, records).handle(events.Entry())
        return position

    def _context(self) -> PricingContext:
        return manager_of(self._position, self._config, self._market, self._scratch).context

    def _slices(self) -> list[Slice]:
        return [
            listed for series in self._position.strips if (listed := self._market.slice(series))
        ]


def _its_past(trade: Trade) -> str:
    if trade.is_listed or trade.synthetic:
        return "its options are traded today, at today's quotes."
    if trade.opening_balance:
        return "its hedge starts today. Its value is an opening balance, and no part of the P&L."
    if trade.kind.has_premium and trade.premium is None:
        return "its hedge starts today. With no `premium` given, it changes hands at today's value."
    return (
        "its hedge starts today. Its P&L so far is booked as `edge`: opening_balance = true would "
        "keep that out of the period's results."
    )
