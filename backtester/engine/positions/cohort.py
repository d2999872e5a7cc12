"""Variance swaps that are marked, explained and hedged together, as one trade made of columns.

Most days of most books are routine: a strip stands, and only its delta trades. Trades that have
such a day on one slice form a cohort. Its manager is the ordinary one, with a `Column` wherever
the trades differ, so each formula is written once, and gives each trade the bits that it would
get alone. On any other day a trade is left to its own manager.

A cohort leaves each position a `Vintage`. If the same trades meet at the next close, they carry on
from the stacked position, and need not be stacked again.
"""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from datetime import date
from itertools import compress
from typing import Any, cast

from backtester.engine.execution.hedge_orders import note_reach, underlying_order
from backtester.engine.positions.closing_records import ClosingMark, trade_day
from backtester.engine.positions.columns import (
    Column,
    stacked,
    stacked_record,
    unstacked,
    unstacked_records,
)
from backtester.engine.positions.contract_manager import ContractManager
from backtester.engine.positions.corporate_actions import is_untouched
from backtester.engine.positions.manager import PositionManager
from backtester.engine.positions.pnl_explain import note_model_marks
from backtester.engine.positions.stacked_book import StackedBook
from backtester.engine.positions.stacked_strip import StackedStrip
from backtester.engine.positions.strip_hedge import StripHedge
from backtester.engine.positions.trade_market import TradeMarket
from backtester.engine.rebalancing import replication
from backtester.engine.state import Position
from backtester.hedging.settings import HedgeSettings
from backtester.instruments.instrument import forward_name
from backtester.instruments.swaps import VarianceSwap
from backtester.ledger.journal import CASH
from backtester.ledger.records import DayRecords, MarginedPosition, OptionPositions
from backtester.ledger.trade_book import TradeBook
from backtester.market.day import MarketDay
from backtester.market.quotes import Fixing, Series
from backtester.market.splits import adjusted
from backtester.models.claims import VarianceClaim
from backtester.models.valuation import Holding, Target

FEWEST_TRADES = 6  # fewer are quicker one by one

_DEFAULT_MODELS = HedgeSettings().for_models


@dataclass(frozen=True, eq=False)
class Vintage:
    """Trades whose strips were bought together, so that a day is routine for all or for none.
    They closed in a cohort of `size`, under `hedge`. `position` is that whole cohort's."""

    position: Position
    size: int
    hedge: HedgeSettings


Candidate = tuple[PositionManager, Vintage | None]


def cohorts_of(trades: Sequence[Candidate], last_day: date | None) -> list["Cohort"]:
    """Of one strategy's overnight trades, none of which will be unwound or resized today."""
    if len(trades) < FEWEST_TRADES or not _is_plain(hedge := trades[0][0].config.hedge):
        return []
    alike: defaultdict[Hashable, list[Candidate]] = defaultdict(list)
    groups: dict[Vintage | None, list[Candidate]] = {}
    for trade in trades:
        manager, vintage = trade
        if not vintage or vintage not in groups:
            position = manager.position
            stands = (vintage and vintage.hedge is hedge) or _has_standing_strip(position, hedge)
            is_routine = stands and _has_routine_day(position, manager.market)
            groups[vintage] = alike[_common_terms(position)] if is_routine else []
        groups[vintage].append(trade)
    return [Cohort(group, last_day) for group in alike.values() if len(group) >= FEWEST_TRADES]


def _is_plain(hedge: HedgeSettings) -> bool:
    has_extras = hedge.has_rules or hedge.delta_in or hedge.for_models != _DEFAULT_MODELS
    return hedge.method == "replicate" and hedge.ratio > 0 and not has_extras


def _has_standing_strip(position: Position, hedge: HedgeSettings) -> bool:
    """A started swap on a listed expiry, whose whole strip is held. A cohort leaves it so."""
    contract, target = position.contract, position.target
    is_swap = type(contract) is VarianceSwap and contract.is_linear and not position.is_synthetic
    if not (is_swap and position.is_open and target and target.exact):
        return False
    if position.quoted or position.expired_forwards or position.delta_holdings:
        return False
    if not len(position.horizons) == len(position.strips) == len(target.holdings) == 1:
        return False
    [(series, strip)], horizon = position.strips.items(), position.horizons["expiry"]
    if not horizon.listed or series.expiry != contract.observation.expiry:
        return False
    if strip.late or strip.former:
        return False
    [(size, claim)] = target.holdings
    return (
        size == position.swap_size
        and type(claim) is VarianceClaim
        and claim.boundary == position.initial_spot
        and strip.claims == ((-position.sign * hedge.ratio * size, claim),)
        and replication.is_complete(strip)
    )


def _has_routine_day(position: Position, market: MarketDay) -> bool:
    [(series, strip)] = position.strips.items()
    is_ahead = market.day < series.expiry and series not in market.moved_expiries
    return is_ahead and is_untouched(position, strip, market)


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

    def __init__(self, trades: Sequence[Candidate], last_day: date | None) -> None:
        self.members = members = [manager for manager, _ in trades]
        first, vintages = members[0], [vintage for _, vintage in trades]
        self._positions = [member.position for member in members]
        [self._series] = first.position.strips
        book = StackedBook([member.book for member in members])
        position = _carried_on(vintages) or _stacked_position(self._positions)
        position.balances = {CASH: book.balance(CASH)}
        super().__init__(position, first.config, first.market, first.book.records, last_day)
        self.book = book

    @property
    def _strip(self) -> StackedStrip:
        return cast(StackedStrip, self.position.strips[self._series])

    def _follow_market(self, fixing: Fixing) -> None:
        """Nothing has been moved or split. The view depends only on the carry of each strip."""
        market, contract, close = self.market, self.position.contract, adjusted(fixing, 1.0)
        self._prices = TradeMarket(market, close, self.config, contract, self.book)
        scratch = TradeBook("", {}, DayRecords(market.day))
        prices = TradeMarket(market, close, self.config, contract, scratch)
        quantities, views, notices = self._strip.quantities, {}, {}
        for strip in quantities.examples:
            if strip.carry not in views:
                views[strip.carry] = {self._series: prices.view(strip)}
                if scratch.records.notices:
                    notices[strip.carry] = scratch.records.notices
                    scratch.records = DayRecords(market.day)
        carries = quantities.by_strip([strip.carry for strip in quantities.examples])
        for member, carry in zip(self.members, carries, strict=True):
            member.views = views[carry]
            for notice in notices.get(carry, ()):
                member.book.notify(notice.code, notice.message, notice.size)
        by_vintage = [views[strip.carry][self._series] for strip in quantities.examples]
        self._own_slices = quantities.by_strip([expiry_slice for _, expiry_slice in by_vintage])
        self.views = {self._series: (by_vintage[0][0], stacked_record(self._own_slices))}

    def _revalue(self, series: Series) -> None:
        self._explain.revalue_strip(series, *self.views[series])

    def _mark(self) -> None:
        """The strategies may look at each trade's marks. They cannot change its delta, so that is
        worked out now, and each strip is made anew only once."""
        super()._mark()
        marked, series, count = self.position, self._series, len(self.members)
        self._overnight_futures = self._strip.futures
        marked.strips[series] = replication.delta_hedged(marked.strips[series])
        overnight = [position.strips[series] for position in self._positions]
        self._own_strips = list(self._strip.unstacked(overnight, self._own_slices))
        for position, strip, accrual, mark, vega in zip(
            self._positions,
            self._own_strips,
            unstacked_records(marked.accrual, count),
            unstacked_records(marked.mark, count),
            unstacked(marked.vega, count),
            strict=True,
        ):
            position.fixing, position.accrual = marked.fixing, accrual
            position.mark, position.vega = mark, vega
            position.strips[series] = strip
            position.expiry_slices = {"expiry": strip.expiry_slice}
        if not self._strip.quoted.all():
            for member, strip in zip(self.members, self._own_strips, strict=True):
                note_model_marks(strip, member.book)

    def _rebalance(self, vol_slope: float | None) -> None:
        strip, underlying = self.position.strips[self._series], self.market.underlying
        if not self._strip.quantities.reach(strip.expiry_slice.forward):
            for member, own in zip(self.members, self._own_strips, strict=True):
                note_reach(own, own, member.book)
        units = strip.futures - self._overnight_futures
        orders = underlying_order(self.position, strip, underlying, units, self.config.costs)
        for member, order in zip(
            self.members, unstacked_records(orders, len(self.members)), strict=True
        ):
            if order.quantity:
                member.orders.append(order)

    def _write_records(self, mark: ClosingMark, hedge_price_source: str | None) -> None:
        if not self.members[0].book.records.is_brief:
            self._write_holdings(cast(str, hedge_price_source))
        self.book.records.trade_days.append(trade_day(self.position, mark, self.book))
        self.book.hand_out()
        quantities, count, hedge = self._strip.quantities, len(self.members), self.config.hedge
        vintages = [Vintage(self.position, count, hedge) for _ in quantities.examples]
        for position, vintage in zip(self._positions, quantities.by_strip(vintages), strict=True):
            position.cash_rate, position.vintage = self.position.cash_rate, vintage

    def _write_holdings(self, price_source: str) -> None:
        """As `write_holdings`, for trades that hold one strip and its forward."""
        records, count = self.members[0].book.records, len(self.members)
        trade, strip, (root, expiry) = self.position.trade, self._strip, self._series
        rows, lot = strip.ledger_rows(), self._own_strips[0].listed_lot
        options = OptionPositions(trade, root, expiry, lot, cast(Any, Column(rows)))
        records.option_positions += compress(unstacked_records(options, count), map(len, rows))
        name = forward_name(self.market.underlying.symbol, expiry)
        price = strip.expiry_slice.hedge_price
        forwards = MarginedPosition(trade, name, "underlying", strip.futures, price, price_source)
        is_held = unstacked(strip.futures, count)
        records.margined_positions += compress(unstacked_records(forwards, count), is_held)

    def say_once(self, code: str, message: str) -> None:
        for member in self.members:
            member.say_once(code, message)


def _carried_on(vintages: Sequence[Vintage | None]) -> Position | None:
    """The last close's stacked position, if it was of just these trades."""
    first = vintages[0]
    if not first or first.size != len(vintages):
        return None
    is_same = all(each and each.position is first.position for each in set(vintages))
    return first.position.copy() if is_same else None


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
    strip = StackedStrip.of(strips, claim)
    position = replace(
        first,
        trade=each(position.trade for position in positions),
        sign=each(position.sign for position in positions),
        contract=stacked_record(contracts, observation=observation),
        initial_spot=initial_spot,
        accrual=stacked_record([position.accrual for position in positions]),
        strips={series: cast(StripHedge, strip)},
        expiry_slices={"expiry": strip.expiry_slice},
        mark=stacked_record([position.mark for position in positions]),
    )
    position.target = Target((Holding(position.swap_size, claim),), exact=True)
    return position
