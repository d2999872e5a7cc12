"""Variance swaps that are marked, explained and hedged together, as one trade made of columns.

Most days of most books are routine: a strip stands, and only its delta trades. Trades that have
such a day on one slice form a cohort. Its manager is the ordinary one, with a `Column` wherever
the trades differ, so each formula is written once, and gives each trade the bits that it would
get alone. On any other day a trade is left to its own manager.
"""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import replace
from datetime import date
from typing import Any, cast

from backtester.engine.execution.hedge_orders import note_reach, underlying_order
from backtester.engine.positions.closing_records import ClosingMark, trade_day, write_holdings
from backtester.engine.positions.columns import (
    stacked,
    stacked_record,
    unstacked,
    unstacked_records,
)
from backtester.engine.positions.contract_manager import ContractManager
from backtester.engine.positions.corporate_actions import is_untouched
from backtester.engine.positions.manager import PositionManager
from backtester.engine.positions.pnl_explain import note_model_marks
from backtester.engine.positions.stacked import StackedBook, StackedStrip
from backtester.engine.positions.strip_hedge import StripHedge
from backtester.engine.positions.trade_market import TradeMarket
from backtester.engine.rebalancing import replication
from backtester.engine.state import Position
from backtester.hedging.settings import HedgeSettings
from backtester.instruments.swaps import VarianceSwap
from backtester.ledger.journal import CASH
from backtester.ledger.records import DayRecords
from backtester.ledger.trade_book import TradeBook
from backtester.market.day import MarketDay
from backtester.market.quotes import Fixing, Series
from backtester.market.splits import adjusted
from backtester.models.claims import VarianceClaim
from backtester.models.expiry_slice import ExpirySlice
from backtester.models.valuation import Holding, Target

FEWEST_TRADES = 6  # fewer are quicker one by one

_DEFAULT_MODELS = HedgeSettings().for_models


def cohorts_of(managers: Sequence[PositionManager], last_day: date | None) -> list["Cohort"]:
    """Of one strategy's overnight trades, none of which will be unwound or resized today."""
    if len(managers) < FEWEST_TRADES or not _is_plain(managers[0].config.hedge):
        return []
    alike: defaultdict[Hashable, list[PositionManager]] = defaultdict(list)
    for manager in managers:
        if _has_routine_day(manager.position, manager.market, manager.config.hedge):
            alike[_common_terms(manager.position)].append(manager)
    return [Cohort(each, last_day) for each in alike.values() if len(each) >= FEWEST_TRADES]


def _is_plain(hedge: HedgeSettings) -> bool:
    has_extras = hedge.has_rules or hedge.delta_in or hedge.for_models != _DEFAULT_MODELS
    return hedge.method == "replicate" and hedge.ratio > 0 and not has_extras


def _has_routine_day(position: Position, market: MarketDay, hedge: HedgeSettings) -> bool:
    """A started swap, with its own listed expiry still ahead, whose whole strip is held."""
    contract, target = position.contract, position.target
    is_swap = type(contract) is VarianceSwap and contract.is_linear and not position.is_synthetic
    if not (is_swap and position.is_open and target and target.exact):
        return False
    if position.quoted or position.expired_forwards or position.delta_holdings:
        return False
    if not len(position.horizons) == len(position.strips) == len(target.holdings) == 1:
        return False
    [(series, strip)], horizon = position.strips.items(), position.horizons["expiry"]
    if not (horizon.listed and market.day < series.expiry == contract.observation.expiry):
        return False
    if strip.late or strip.former or series in market.moved_expiries:
        return False
    [(size, claim)] = target.holdings
    return (
        size == position.swap_size
        and type(claim) is VarianceClaim
        and claim.boundary == position.initial_spot
        and strip.claims == ((-position.sign * hedge.ratio * size, claim),)
        and replication.is_complete(strip)
        and is_untouched(position, strip, market)
    )


def _common_terms(position: Position) -> Hashable:
    """All on which the manager's formulas branch, or which they take to be one number."""
    observation, mark = position.contract.observation, position.mark
    marked_on = position.expiry_slices["expiry"]
    return (
        position.horizons["expiry"],
        observation.annualisation,
        observation.returns,
        observation.adjust_for_dividends,
        observation.dividend_convention,
        position.fixing,
        position.cash_rate,
        mark.jump_size,
        mark.squared_vol_of_vol,
        mark.remaining_slope is None,
        marked_on.smile.forward,
        marked_on.smile.fair_variance,
        marked_on.fixing,
        marked_on.returns_left,
    )


class Cohort(ContractManager):
    """It takes the day's events for its `members`, which still book their own fills."""

    book: StackedBook

    def __init__(self, members: Sequence[PositionManager], last_day: date | None) -> None:
        first, self.members = members[0], members
        self._positions = [member.position for member in members]
        [self._series] = first.position.strips
        position = _stacked_position(self._positions)
        super().__init__(position, first.config, first.market, first.book.records, last_day)
        self.book = StackedBook([member.book for member in members])

    @property
    def _strip(self) -> StackedStrip:
        return cast(StackedStrip, self.position.strips[self._series])

    def _follow_market(self, fixing: Fixing) -> None:
        """Nothing has been moved or split. The view depends only on the carry of each strip."""
        market, contract, close = self.market, self.position.contract, adjusted(fixing, 1.0)
        self._prices = TradeMarket(market, close, self.config, contract, self.book)
        scratch = TradeBook("", {}, DayRecords(market.day))
        prices = TradeMarket(market, close, self.config, contract, scratch)
        views, notices, own_slices = {}, {}, []
        for member, strip in zip(self.members, self._strip.strips, strict=True):
            if strip.carry not in views:
                views[strip.carry] = prices.view(strip)
                notices[strip.carry] = tuple(scratch.records.notices)
                if scratch.records.notices:
                    scratch.records = DayRecords(market.day)
            listed, expiry_slice = member.views[self._series] = views[strip.carry]
            own_slices.append(expiry_slice)
            for notice in notices[strip.carry]:
                member.book.notify(notice.code, notice.message, notice.size)
        self._strip.todays_slices = own_slices
        self.views = {self._series: (listed, stacked_record(own_slices))}

    def _revalue(self, series: Series) -> None:
        self._explain.revalue_strip(series, *self.views[series])
        for member, strip in zip(self.members, self._strip.strips, strict=True):
            note_model_marks(strip, member.book)

    def _mark(self) -> None:
        """The strategies may look at each trade's marks."""
        super()._mark()
        marked, count = self.position, len(self.members)
        for position, strip, accrual, mark, vega in zip(
            self._positions,
            self._strip.strips,
            unstacked_records(marked.accrual, count),
            unstacked_records(marked.mark, count),
            unstacked(marked.vega, count),
            strict=True,
        ):
            position.fixing, position.accrual = marked.fixing, accrual
            position.mark, position.vega = mark, vega
            position.strips[self._series] = strip
            position.expiry_slices = {"expiry": strip.expiry_slice}

    def _rebalance(self, vol_slope: float | None) -> None:
        series, underlying, costs = self._series, self.market.underlying, self.config.costs
        self.position.strips[series] = replication.delta_hedged(self.position.strips[series])
        for member, strip in zip(self.members, self._strip.strips, strict=True):
            position = member.position
            before, position.strips[series] = position.strips[series], strip
            note_reach(strip, before, member.book)
            if units := strip.futures - before.futures:
                member.orders.append(underlying_order(position, strip, underlying, units, costs))

    def _write_records(self, mark: ClosingMark, hedge_price_source: str | None) -> None:
        for member in self.members:
            member.position.cash_rate = self.position.cash_rate
            write_holdings(member.position, member.book.records, self.market, hedge_price_source)
        self.book.records.trade_days.append(trade_day(self.position, mark, self.book))
        self.book.hand_out()

    def say_once(self, code: str, message: str) -> None:
        for member in self.members:
            member.say_once(code, message)


def _stacked_position(positions: Sequence[Position]) -> Position:
    def each(values: Iterable[Any]) -> Any:
        return stacked(list(values))

    first = positions[0]
    [series] = first.strips
    strips = [position.strips[series] for position in positions]
    contracts = [position.contract for position in positions]
    # They have all started, which is all that the formulas ask of the start.
    observation = stacked_record(
        [contract.observation for contract in contracts], start=first.contract.observation.start
    )
    initial_spot = each(position.initial_spot for position in positions)
    claim = VarianceClaim(boundary=initial_spot)
    expiry_slice: ExpirySlice = stacked_record(
        [strip.expiry_slice for strip in strips], smile=strips[0].expiry_slice.smile
    )
    strip = StackedStrip(strips, expiry_slice, ((each(s.claims[0][0] for s in strips), claim),))
    position = replace(
        first,
        trade=each(position.trade for position in positions),
        sign=each(position.sign for position in positions),
        contract=stacked_record(contracts, observation=observation),
        initial_spot=initial_spot,
        accrual=stacked_record([position.accrual for position in positions]),
        strips={series: cast(StripHedge, strip)},
        expiry_slices={"expiry": expiry_slice},
        mark=stacked_record([position.mark for position in positions]),
        balances={CASH: each(position.balances.get(CASH, 0) for position in positions)},
    )
    position.target = Target((Holding(position.swap_size, claim),), exact=True)
    return position
