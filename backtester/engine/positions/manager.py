"""The position manager: takes one trade and its hedge through one day's events."""

import math
from abc import ABC, abstractmethod
from dataclasses import replace
from datetime import date

from backtester.engine import events
from backtester.engine.execution.free_trading import (
    FREE_LOTS,
    FREE_UNDERLYING,
    is_free_delta,
)
from backtester.engine.execution.hedge_orders import book_fill, hedge_orders, underlying_order
from backtester.engine.execution.orders import Order
from backtester.engine.positions.closing_records import ClosingMark, trade_day, write_holdings
from backtester.engine.positions.corporate_actions import follow_corporate_actions, restruck
from backtester.engine.positions.drivers import MarkedContract, contract_drivers, remaining_slope
from backtester.engine.positions.expired_forwards import close_expired_forwards
from backtester.engine.positions.listed_delta import ListedDelta
from backtester.engine.positions.pnl_explain import PnlExplain, follow_new_listing, note_model_marks
from backtester.engine.positions.redating import cover_horizons, follow_moved_expiries
from backtester.engine.positions.strip_hedge import LateOrder, StripHedge
from backtester.engine.positions.trade_market import (
    TradeMarket,
    hedge_price_source,
    slice_in_old_shares,
)
from backtester.engine.positions.vix_marks import note_vol_of_vol_jump
from backtester.engine.rebalancing.hedge_rules import HedgeRules
from backtester.engine.state import ContractMark, Position
from backtester.hedging.methods import METHODS
from backtester.instruments.observation import Accrual
from backtester.instruments.vix_options import VixOption
from backtester.ledger.journal import CASH, OPTIONS, UNITS_PER_CURRENCY, to_units
from backtester.ledger.records import DayRecords, Ending, ObservedReturn
from backtester.ledger.trade_book import TradeBook
from backtester.market.day import MarketDay
from backtester.market.quotes import Fixing, Series
from backtester.market.rates_notice import lack_of_rates
from backtester.market.slices import Slice
from backtester.market.splits import adjusted
from backtester.models import pricers
from backtester.models.expiry_slice import ExpirySlice
from backtester.models.valuation import Holding, PricingContext, Valuation
from backtester.quant.arrays import Array
from backtester.strategies.programme import StrategyConfig
from backtester.turns import end_turn

_NEGLIGIBLE_UNITS = 1e-9


class PositionManager(ABC):
    """Lives for one day, and changes the position that it is given. A subclass deals the trade."""

    def __init__(
        self,
        position: Position,
        config: StrategyConfig,
        market: MarketDay,
        records: DayRecords,
        last_day: date | None = None,
    ) -> None:
        self.position = position
        self.book = TradeBook(position.trade, position.balances, records)
        self.orders: list[Order] = []
        self.config = config
        self.market = market
        self._last_day = last_day or market.day
        self._overnight_mark = position.mark
        self._overnight_cash = position.balances.get(CASH, 0) / UNITS_PER_CURRENCY
        self.is_ordered_later = False
        self.last_traded = position.options_traded, position.delta_traded
        self.views: dict[Series, tuple[Slice, ExpirySlice]] = {}
        self._valuation: Valuation | None = None
        self._final_value = self._pnl_realised = 0.0
        self._hedged_share = 0.0 if config.hedge.method == "none" else config.hedge.ratio
        self.listed_delta = ListedDelta.of(position, config, market, self.book)

    def handle(self, event: events.Event) -> None:
        match event:
            case events.FixingPublished(fixing):
                self._observe(fixing)
            case events.SettlementDue():
                self._settle_options()
            case events.MarksDue():
                self._mark()
            case events.Entry(premium, is_taken_over):
                self._enter(premium, is_taken_over)
            case events.Exit(reason, value):
                self._exit(reason, value)
            case events.NewSize(reason, size):
                self._resize(reason, size)
            case events.RebalanceDue(vol_slope):
                self._rebalance(vol_slope)
            case events.Filled(execution):
                book_fill(execution, self.book)
                if is_free_delta(execution):
                    message = FREE_LOTS if self.listed_delta else FREE_UNDERLYING
                    self.say_once("free_underlying", message)
            case events.EndOfDay():
                self._close_books()

    def market_orders(self) -> list[Order]:
        """Its `orders` as they go out, with any delta in listed futures or shares. Call it once."""
        return self.listed_delta.in_lots(self.orders) if self.listed_delta else self.orders

    def carry_over(self, series: Series, unfilled: Array) -> None:
        """Leaves two rows of today's options for later days, and hedges their delta meanwhile."""
        position, strip = self.position, self.position.strips[series]
        futures = strip.futures + self._delta_hedged_by(strip, unfilled)
        if lot := self.config.hedge.underlying_lot:
            futures = round(futures * position.split / lot) * lot / position.split
        late = self._late_order(strip, unfilled, futures)
        position.strips[series] = replace(
            strip, held=strip.held - unfilled, futures=futures, late=late
        )
        underlying, costs = self.market.underlying, self.config.costs
        more = underlying_order(position, strip, underlying, futures - strip.futures, costs)
        same = [order for order in self.orders if order.instrument == more.instrument]
        self.orders = [order for order in self.orders if order.instrument != more.instrument]
        quantity = more.quantity + sum(order.quantity for order in same)
        if abs(quantity) > _NEGLIGIBLE_UNITS:
            self.orders.append(more._replace(quantity=quantity))

    def _delta_hedged_by(self, strip: StripHedge, options: Array) -> float:
        return strip.expiry_slice.discount * strip.delta_of(options)

    def _late_order(self, strip: StripHedge, unfilled: Array, futures: float) -> LateOrder | None:
        """Rules might never ask for the rest again. With none, each rebalance does."""
        if not (self.position.is_open and self.config.hedge.has_rules):
            return None
        if strip.late:
            return strip.late.with_purchases(strip.strikes, unfilled)
        return LateOrder(strip.strikes, unfilled, futures)

    @property
    def slices(self) -> dict[Series, Slice]:
        return {series: listed for series, (listed, _) in self.views.items()}

    @property
    def context(self) -> PricingContext:
        hedge = self.config.hedge
        return self.position.context(self.market, hedge, self.slices, self.book.notify)

    def _follow_market(self, fixing: Fixing) -> None:
        """Its re-dated expiries and corporate actions, and then each strip's slice."""
        position, market = self.position, self.market
        follow_moved_expiries(position, market, self.book)
        close = adjusted(fixing, position.split)
        position.split = close.split
        cut = follow_corporate_actions(position, market, fixing, self._last_day, self.book)
        self._strike_cut = cut
        self._prices = prices = TradeMarket(
            market, close, self.config, position.contract, self.book, cut
        )
        cover_horizons(position, market, prices, self.book)
        self.views = {series: prices.view(strip) for series, strip in position.strips.items()}

    def _observe(self, fixing: Fixing) -> None:
        self._follow_market(fixing)
        end_turn()
        position, market, prices = self.position, self.market, self._prices
        contract, observation = position.contract, position.contract.observation
        final = follow_new_listing(position, market) if position.strips else None
        level = prices.fixing_for(final) if final else prices.close
        move = observation.move(position.fixing, level, prices.dividend)
        self._explain = PnlExplain(
            position, self.book, move, prices.dividend, holds_forwards=not self.listed_delta
        )
        self._overnight = MarkedContract(position.mark, position.accrual, position.expiry_slices)
        if self.listed_delta:
            self.listed_delta.revalue(prices, self.views, self._last_day)
        position.fixing = level
        if not position.is_open:
            return
        if "start" in position.horizons:
            position.accrual = Accrual(level)
            return
        weight = contract.weight(move, position.accrual)
        position.accrual = position.accrual.after(move, weight)
        mark = position.mark
        surprise = weight * (move.observed**2 - mark.daily_variance)
        self._pnl_realised = mark.discount * mark.variance_slope * surprise
        self.book.records.returns.append(
            ObservedReturn(
                position.trade,
                market.day,
                move.previous / position.split,
                level / position.split,
                move.log_return,
                observation.scale * observation.accrued(position.accrual),
                self._explain.is_jump,
            )
        )

    def _settle_options(self) -> None:
        position, book = self.position, self.book
        days = (self.market.day - self._last_day).days
        interest = self._overnight_cash * math.expm1(position.cash_rate * days / 365)
        book.earn("interest", interest, "interest on cash")
        book.explain("interest", interest)
        if position.expired_forwards:
            dividend, costs = self._prices.dividend, self.config.costs
            self.orders += close_expired_forwards(position, self.market, dividend, costs, book)
        for series in self.views:
            if series.expiry <= self.market.day:
                self._settle(series)

    def _settle(self, series: Series) -> StripHedge:
        self._revalue(series)
        strip = self.position.strips.pop(series)
        self.book.receive(OPTIONS, strip.options_value, "option settlement")
        if strip.futures:
            underlying, costs = self.market.underlying, self.config.costs
            order = underlying_order(self.position, strip, underlying, -strip.futures, costs)
            self.orders.append(order)
        return strip

    def _revalue(self, series: Series) -> None:
        position, (listed, expiry_slice) = self.position, self.views[series]
        self._explain.revalue_strip(series, listed, expiry_slice)
        marked = position.strips[series]
        strip = restruck(marked, listed, self._strike_cut, position.split, self.config.hedge)
        if strip is not marked:
            position.strips[series] = strip
            self.book.explain("basis", strip.options_value - marked.options_value)
        if listed.quotes:
            note_model_marks(strip, self.book)

    def _mark(self) -> None:
        position, market, explain = self.position, self.market, self._explain
        for series in list(position.strips):
            self._revalue(series)
        if not position.is_open:
            return
        by_series = {series: expiry_slice for series, (_, expiry_slice) in self.views.items()}
        position.expiry_slices = {
            role: self._prices.horizon_slice(horizon, by_series)
            for role, horizon in position.horizons.items()
        }
        if position.quoted:
            explain.revalue_quoted(self.context)
        if position.contract.observation.expiry <= market.day:
            payment = position.sign * position.contract.final_payment(position.accrual, market)
            explain.revalue_contract(ContractMark(payment), self._hedged_share)
            self._note_drivers(ContractMark(payment))
            self._end("settled", payment)
            return
        self._value()
        explain.revalue_contract(position.mark, self._hedged_share)
        self._note_drivers(position.mark)
        if isinstance(position.contract, VixOption):
            nights = (market.day - self._last_day).days
            note_vol_of_vol_jump(position, self._overnight, self.context, nights, self.book)
        if "start" in position.horizons and position.horizons["start"].day <= market.day:
            position.horizons = {"expiry": position.horizons["expiry"]}
            position.expiry_slices = {"expiry": position.expiry_slices["expiry"]}

    def _note_drivers(self, mark: ContractMark) -> None:
        if self.book.records.is_brief:
            return
        position = self.position
        self.book.drivers = contract_drivers(
            position,
            self._overnight,
            MarkedContract(mark, position.accrual, position.expiry_slices),
            is_final=position.contract.observation.expiry <= self.market.day,
            is_jump=self._explain.is_jump,
            has_new_swaps=self.config.hedge.swap_start == "rolling",
        )

    def _value(self) -> None:
        position, market = self.position, self.market
        context = self.context
        self._valuation = valuation = pricers.value(position.contract, context)
        end_turn()
        expiry_slice = next(iter(position.expiry_slices.values()))
        returns_left = max(expiry_slice.returns_left, 1)
        deviation = math.sqrt(expiry_slice.smile.at_the_money_variance / returns_left)
        position.mark = ContractMark(
            position.sign * valuation.value,
            market.discount(position.contract.observation.expiry),
            position.sign * valuation.variance_slope,
            expiry_slice.smile.fair_variance / returns_left,
            self.config.market.jump_multiple * deviation,
            valuation.squared_vol_of_vol or position.mark.squared_vol_of_vol,
            not valuation.is_degenerate and all(self.views[s][0].quotes for s in position.strips),
            position.sign * remaining_slope(valuation, context),
            position.sign * valuation.delta,
            valuation.implied_vol,
        )
        position.vega = position.side * position.mark.discount * valuation.vega

    def _view_new_strips(self) -> None:
        for series, strip in self.position.strips.items():
            listed = slice_in_old_shares(self.market, series, self.position.split)
            self.views[series] = listed, strip.expiry_slice

    @abstractmethod
    def _enter(self, premium: float | None, is_taken_over: bool) -> None: ...

    @abstractmethod
    def _exit(self, reason: str, agreed: float | None) -> None: ...

    @abstractmethod
    def _resize(self, reason: str, size: float) -> None: ...

    @abstractmethod
    def _receive(self, money: float, memo: str) -> float:
        """Cash for the contract. Returns what the ledger shows as paid."""

    @abstractmethod
    def _close_contract(self) -> ClosingMark: ...

    def _end(self, status: str, payment: float) -> None:
        position = self.position
        observation, accrual = position.contract.observation, position.accrual
        returns = accrual.count if status == "closed" else observation.expected_returns
        realised = position.contract.realised(accrual, returns, self.market)
        payment = self._receive(payment, "settlement" if status == "settled" else "unwind")
        self.book.records.endings.append(
            Ending(position.trade, status, observation.expiry, realised, to_units(payment))
        )
        position.is_open, position.target = False, None
        position.mark = ContractMark(jump_size=position.mark.jump_size)
        self._valuation, self._final_value = None, payment

    def _rebalance(self, vol_slope: float | None) -> None:
        position, context = self.position, self.context
        holdings, rules = [], None
        if self._valuation and self._hedged_share:
            position.target = METHODS[self.config.hedge.method].target(context, self._valuation)
            size = -position.sign * self._hedged_share
            holdings = [Holding(size * count, what) for count, what in position.target.holdings]
            if self.config.hedge.has_rules:
                rules = HedgeRules(position, context, self._valuation, self.config, vol_slope)
        self.orders += hedge_orders(
            position, holdings, self.slices, context, self.config, self.book, rules
        )

    def _close_books(self) -> None:
        position, market, book = self.position, self.market, self.book
        if self.listed_delta:
            self.listed_delta.restate_strips()
        if not position.is_open:
            strips = position.strips
            position.strips = {s: x for s, x in strips.items() if x.held.any() or x.futures}
            if self.is_ordered_later and not position.is_held:
                position.strips = strips
        position.cash_rate = market.rate(1 / 365)
        if market.rates is None:
            self.say_once("no_rates", lack_of_rates(market))
        if market.fixing and market.fixing.source == "chain":
            self.say_once(
                "fixing_from_chain", "No official close is stored: the chain's spot is the fixing."
            )
        mark = self._close_contract()
        book.revalue(OPTIONS, position.options_value)
        book.close()
        source = hedge_price_source(self.config, position.contract, market.underlying)
        self._write_records(mark, None if self.listed_delta else source)

    def _write_records(self, mark: ClosingMark, hedge_price_source: str | None) -> None:
        write_holdings(self.position, self.book.records, self.market, hedge_price_source)
        self.book.records.trade_days.append(trade_day(self.position, mark, self.book))

    def say_once(self, code: str, message: str) -> None:
        if self.position.is_first_time(code):
            self.book.notify(code, message)
