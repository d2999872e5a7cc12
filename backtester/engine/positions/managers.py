"""Which kind of manager a position has."""

from datetime import date

from backtester.engine.positions.contract_manager import ContractManager
from backtester.engine.positions.listed_manager import ListedManager
from backtester.engine.positions.manager import PositionManager
from backtester.engine.positions.synthetic_manager import SyntheticManager
from backtester.engine.state import Position
from backtester.ledger.records import DayRecords
from backtester.market.day import MarketDay
from backtester.strategies.programme import StrategyConfig


def manager_of(
    position: Position,
    config: StrategyConfig,
    market: MarketDay,
    records: DayRecords,
    last_day: date | None = None,
) -> PositionManager:
    kind: type[PositionManager] = ContractManager
    if not position.holds_contract:
        kind = SyntheticManager if position.is_synthetic else ListedManager
    return kind(position, config, market, records, last_day)
