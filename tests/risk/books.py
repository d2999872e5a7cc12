"""Trades held at a close of a flat market."""

from dataclasses import dataclass, field

from backtester.engine.clock import market_on
from backtester.market.quotes import Fixing
from backtester.market.underlyings import Underlying
from backtester.risk.next_session import held_trades
from tests.markets import FlatMarket, Replayed, prices_from, programme_for, session

VEGA = 100_000
UNHEDGED = {"method": "none"}


@dataclass
class WithIndex(FlatMarket):
    """`index` has a volatility index's level by session, and `future` a VIX future's one price."""

    underlying: Underlying = field(
        default_factory=lambda: Underlying("SIM", dividend_yield=0.0, moves_against="VOL")
    )
    index: list = field(default_factory=list)
    future: dict = field(default_factory=dict)

    def series_value(self, day, symbol):
        return dict(zip(self.days, self.index, strict=False)).get(day) if symbol == "VOL" else None

    def share_close(self, day, symbol):
        return Fixing(self.series_value(day, symbol))

    def futures(self, day, symbol):
        return self.future if symbol == "VIX" else {}


def still(sessions=20, returns=(), **fields):
    return WithIndex(prices_from([*returns] + [0.0] * (sessions - len(returns))), **fields)


def book(market, trade=None, day=2, **tables):
    programme = programme_for(market, trade, **tables)
    state = Replayed(market, programme, last=session(day)).states[-1]
    return state, market_on(state.day, market, programme), programme


def held(*arguments, **tables):
    [trade] = held_trades(*book(*arguments, **tables))
    return trade
