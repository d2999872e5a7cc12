"""One day is one step. A backtest, the evening batch and a simulated path all call it."""

from collections.abc import Sequence

from backtester.engine import events
from backtester.engine.book import Book
from backtester.engine.execution.desk_fills import DeskFill, fills_digest, with_desk_fills
from backtester.engine.execution.issued import Issued, TicketRule, orders_to_reach
from backtester.engine.execution.orders import execute
from backtester.engine.execution.participation import cap_orders
from backtester.engine.state import State
from backtester.engine.strategy_day import StrategyDay
from backtester.ledger.records import DayRecords
from backtester.market.market import Market
from backtester.strategies.programme import Programme
from backtester.turns import end_turn


def step(
    state: State,
    market: Market,
    programme: Programme,
    desk_fills: Sequence[DeskFill] = (),
    issued: Issued | None = None,
    is_brief: bool = False,
) -> tuple[State, DayRecords]:
    """The state after this close, and what the day adds to the ledger.

    `state` is left as it was, so a day that raises can be tried again. `issued` is what the
    desk was told, if the day is a live run's and its evening has passed. Records that are
    brief will do for totals and causes, but not for a ledger.
    """
    if issued and issued.are_holdings:
        issued = orders_to_reach(issued, step(state, market, programme)[1])
    rule = TicketRule(issued, market.day)
    days = [
        StrategyDay(config, state.of(config.key), market[config.underlying], is_brief)
        for config in programme.trading_order
    ]
    book = Book(state, market, programme, days)

    # Mark what was held overnight.
    end_turn()
    for each in days:
        each.mark(is_on_paper=issued is None and not desk_fills)
    end_turn()
    trading = [each for each in days if each.is_trading]

    # Close, resize and open trades, as the strategies say, and hedge them.
    for each in trading:
        each.trade(book, rule)
    end_turn()
    for each in trading:
        each.rebalance()

    # Net the whole book's orders, and fill them.
    end_turn()
    managers = {manager.position.trade: manager for each in trading for manager in each.managers}
    cap_orders(managers)
    executions = execute([order for each in managers.values() for order in each.market_orders()])
    executions = rule.executions(executions, managers)
    if desk_fills and trading:
        executions = with_desk_fills(executions, desk_fills, managers, market.day)
    for execution in executions:
        managers[execution.order.trade].handle(events.Filled(execution))

    # Close the books.
    end_turn()
    for each in trading:
        each.close()
    state, records = book.close()
    records.inputs = market.inputs
    rule.record(records)
    if desk_fills:
        records.inputs["desk fills"] = fills_digest(desk_fills)
    return state, records
