"""The programme's `[python]`: a user's function, called once at each close."""

import inspect
import traceback
from collections.abc import Iterable
from datetime import date
from typing import Any

from backtester.errors import AwaitedDataError, BacktesterError, ProgrammeError
from backtester.strategies.instructions import Open
from backtester.strategies.memory import frozen, thawed
from backtester.strategies.programme import StrategyConfig
from backtester.strategies.python_orders import PythonOrders
from backtester.strategies.strategy import Strategy, TradingContext
from backtester.strategies.today import Today, serving


class PythonStrategy(Strategy):
    """After its `end` it opens nothing, but is called while it has a trade to look after."""

    saved_as = "memory"
    memory: dict[Any, Any] | None = None

    def __init__(self, config: StrategyConfig) -> None:
        assert config.python
        self.config, self._table, self.name = config, config.python, str(config.python.name)

    def is_due(self, day: date) -> bool:
        return (self._table.start or day) <= day <= (self._table.end or day)

    def is_finished(self, day: date) -> bool:
        return bool(self._table.end and self._table.end <= day)

    def rebalance(self, today: TradingContext) -> tuple[()]:
        if not self.is_due(today.day) and any(map(self.owns, today.held_ids())):
            self._call(today)
        return ()

    def entries(self, today: TradingContext) -> Iterable[Open]:
        """Its orders have been carried out by the time that it returns."""
        self._call(today)
        return ()

    def _call(self, context: TradingContext) -> None:
        market, function = context.market, self._table.function.call
        assert market.fixing
        memory = thawed(self.memory or {})
        today = Today(market.day, market.underlying.symbol, market.fixing.level, memory)
        try:
            with serving(today, context, PythonOrders(self, context)):
                returned: object = function(today, **self._table.arguments())
            if inspect.isawaitable(returned) or isinstance(returned, dict | list | tuple):
                raise ProgrammeError("what it returns is not traded: call today.open(...)")
            self.memory = frozen(memory) or None
        except AwaitedDataError:
            raise
        except (Exception, SystemExit) as error:
            raise ProgrammeError(self._failure(error, market.day)) from error

    def _failure(self, error: BaseException, day: date) -> str:
        file = inspect.unwrap(self._table.function.call).__code__.co_filename
        own = [f for f in traceback.extract_tb(error.__traceback__) if f.filename == file]
        place = f", at {file} line {own[-1].lineno}" if own else ""
        code = f" (`{own[-1].line}`)" if own and own[-1].line else ""
        kind = "" if isinstance(error, BacktesterError) else f"{type(error).__name__}: "
        owner = f" of {self.config.key!r}" if self.config.key else ""
        cause = f"{kind}{error}".rstrip(".: ")
        stop = "" if cause.endswith("?") else "."
        return f"The strategy {self.name!r}{owner} failed on {day}{place}{code}: {cause}{stop}"
