"""The desk's actual fills, in place of the paper ones for the instruments that they name."""

from collections.abc import Sequence
from dataclasses import fields, replace
from hashlib import blake2b
from typing import NamedTuple

import numpy as np

from backtester.engine.dealing import forward_name, underlying_order
from backtester.engine.manager import PositionManager
from backtester.engine.orders import (
    Execution,
    MarginedExecution,
    OptionExecution,
    OptionOrder,
    option_order,
)
from backtester.engine.programme import Costs
from backtester.errors import DataError
from backtester.market.day import MarketDay
from backtester.market.quotes import Series


class ListedOption(NamedTuple):
    series: Series
    strike: float
    is_call: bool

    def __str__(self) -> str:
        return f"{self.series} {self.strike:.10g} {'call' if self.is_call else 'put'}"


class DeskFill(NamedTuple):
    """A day's net purchase of one instrument, at its average price; zero if it was not filled.

    Anything but an option goes by its name in the `fills` view. `fees`, if given, replace the
    programme's commission.
    """

    instrument: ListedOption | str
    quantity: float
    price: float
    fees: float | None = None


def fills_digest(fills: Sequence[DeskFill]) -> str:
    lines = sorted(f"{f.instrument} {f.quantity!r} {f.price!r} {f.fees!r}" for f in fills)
    return blake2b("\n".join(lines).encode(), digest_size=8).hexdigest()


def with_desk_fills(
    paper: Sequence[Execution],
    fills: Sequence[DeskFill],
    managers: Sequence[PositionManager],
    market: MarketDay,
    costs: Costs,
) -> list[Execution]:
    """Trades share a fill as they shared its order; one that nobody ordered goes to the oldest
    trade that can hold it. Positions change to what was really bought."""
    desk = _Desk(list(paper), {m.position.trade: m for m in managers}, market, costs)
    for fill in fills:
        if isinstance(fill.instrument, ListedOption):
            desk.fill_option(fill.instrument, fill)
        else:
            desk.fill_margined(fill.instrument, fill)
    return desk.executions


class _Desk:
    def __init__(
        self,
        executions: list[Execution],
        managers: dict[str, PositionManager],
        market: MarketDay,
        costs: Costs,
    ) -> None:
        self.executions = executions
        self._managers = managers
        self._market = market
        self._costs = costs

    def fill_option(self, option: ListedOption, fill: DeskFill) -> None:
        orders = [
            (number, execution, int(row))
            for number, execution in enumerate(self.executions)
            if isinstance(execution, OptionExecution) and execution.order.series == option.series
            for row in np.flatnonzero(_is_for(execution.order, option) * execution.market_lots)
        ]
        ordered = sum(execution.market_lots[row] for _, execution, row in orders)
        if not orders and fill.quantity:
            orders = [self._unordered_option(option)]
        for number, (order, market_lots, price, cost, slippage), row in orders:
            share = market_lots[row] / ordered if ordered else 1.0
            actual, extra = share * fill.quantity, share * fill.quantity - market_lots[row]
            manager = self._managers[order.trade]
            listed, legs = manager.slices[option.series], manager.position.legs
            strike = option.strike * manager.position.split
            strike = min(
                [*listed.strikes, *legs[option.series].strikes], key=lambda k: abs(k - strike)
            )
            legs[option.series] = legs[option.series].with_purchase(
                strike, int(option.is_call), extra * listed.multiplier, listed
            )
            paid = self._costs.spread * order.half_spread[row] * order.multiplier
            commission = abs(actual) * self._costs.commission
            fees = commission if fill.fees is None else share * fill.fees
            slippage = slippage + np.zeros_like(cost)
            order.lots[row] += extra
            market_lots = market_lots.copy()
            market_lots[row], price[row] = actual, fill.price
            cost[row] = abs(actual) * paid + commission
            slippage[row] = (
                actual * (fill.price - order.mid[row]) * order.multiplier + fees - cost[row]
            )
            self.executions[number] = OptionExecution(order, market_lots, price, cost, slippage)

    def fill_margined(self, name: str, fill: DeskFill) -> None:
        orders = [
            (number, execution)
            for number, execution in enumerate(self.executions)
            if isinstance(execution, MarginedExecution) and execution.order.instrument == name
        ]
        ordered = sum(execution.market_quantity for _, execution in orders)
        if not ordered and fill.quantity:
            orders = orders[:1] or [self._unordered_underlying(name)]
        for number, (order, market_quantity, *_) in orders:
            share = market_quantity / ordered if ordered else 1.0
            actual, extra = share * fill.quantity, share * fill.quantity - market_quantity
            position = self._managers[order.trade].position
            for series, leg in position.legs.items():
                if forward_name(self._market.underlying.symbol, series) == name:
                    position.legs[series] = replace(
                        leg, futures=leg.futures + extra / position.split
                    )
            position.quoted = tuple(
                held._replace(quantity=held.quantity + extra * order.multiplier)
                if held.name == name
                else held
                for held in position.quoted
            )
            is_kept = order.kind == "underlying" or name in (held.name for held in position.quoted)
            if abs(extra) > 1e-6 * abs(order.quantity) and not is_kept:
                raise DataError(
                    f"The {name} is being closed on {self._market.day}, so its fill must be for "
                    f"the whole order of {ordered:g}, not {fill.quantity:g}."
                )
            cost = abs(actual) * order.unit_cost
            slippage = actual * (fill.price - order.price) * order.multiplier - cost
            self.executions[number] = MarginedExecution(
                replace(order, quantity=order.quantity + extra),
                actual,
                fill.price,
                cost,
                slippage + share * (fill.fees or 0.0),
            )

    def _unordered_option(self, option: ListedOption) -> tuple[int, OptionExecution, int]:
        for trade, manager in self._managers.items():
            listed = (
                manager.slices[option.series] if option.series in manager.position.legs else None
            )
            if listed and listed.screen and option.strike in listed.screen.strikes:
                strike = listed.strikes[listed.screen.strikes == option.strike]
                one = np.array([[not option.is_call], [option.is_call]], float)
                new = option_order(
                    trade, listed, strike, one, listed.marks(strike).marks, self._costs
                )
                return self._add_row(replace(new, lots=np.zeros(1)))
        raise self._nobody_holds(option)

    def _add_row(self, new: OptionOrder) -> tuple[int, OptionExecution, int]:
        """A trade has one execution a series, so the option joins any that there is."""
        added = OptionExecution(new, np.zeros(1), new.mid.copy(), np.zeros(1), np.zeros(1))
        for number, old in enumerate(self.executions):
            if not isinstance(old, OptionExecution):
                continue
            if (old.order.trade, old.order.series) == (new.trade, new.series):
                joined = {
                    field.name: np.append(getattr(old.order, field.name), column)
                    for field in fields(new)
                    if isinstance(column := getattr(new, field.name), np.ndarray)
                }
                old = old._replace(slippage=old.slippage + np.zeros_like(old.cost))
                columns = map(np.append, old[1:], added[1:])
                self.executions[number] = added = OptionExecution(replace(new, **joined), *columns)  # type: ignore[arg-type]
                return number, added, len(added.cost) - 1
        self.executions.append(added)
        return len(self.executions) - 1, added, 0

    def _unordered_underlying(self, name: str) -> tuple[int, MarginedExecution]:
        symbol = self._market.underlying.symbol
        for manager in self._managers.values():
            for series, leg in manager.position.legs.items():
                if forward_name(symbol, series) == name:
                    order = underlying_order(manager.position, leg, symbol, 0.0, self._costs)
                    self.executions.append(added := MarginedExecution(order, 0.0, order.price, 0.0))
                    return len(self.executions) - 1, added
        raise self._nobody_holds(name)

    def _nobody_holds(self, instrument: ListedOption | str) -> DataError:
        return DataError(
            f"The desk's fill of {instrument} on {self._market.day} belongs to no trade: none was "
            "hedged with that expiry, or the day's chain does not list it."
        )


def _is_for(order: OptionOrder, option: ListedOption) -> np.ndarray:
    return (order.is_call == option.is_call) & np.isclose(order.strikes, option.strike, 0, 0.006)
