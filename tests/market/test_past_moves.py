import math
from dataclasses import dataclass, field, replace

import numpy as np
import pytest

from backtester.market.day import MarketDay
from backtester.market.disputes import Dispute, Effect, Subject
from backtester.market.past_moves import TENORS, past_moves
from backtester.market.quotes import Fixing, Series
from backtester.market.underlyings import Underlying
from tests.markets import FlatMarket, session


@dataclass
class WithHistory(FlatMarket):
    """`values` has each series' levels by session, and `vols` each expiry's."""

    underlying: Underlying = field(default_factory=lambda: Underlying("SIM", moves_against="VOL"))
    values: dict = field(default_factory=dict)
    vols: dict = field(default_factory=dict)
    future_prices: dict = field(default_factory=dict)

    def series_value(self, day, symbol):
        return dict(zip(self.days, self.values.get(symbol, ()), strict=False)).get(day)

    def share_close(self, day, symbol):
        return Fixing(self.series_value(day, symbol))

    def futures(self, day, symbol):
        return {expiry: by[self.days.index(day)] for expiry, by in self.future_prices.items()}

    def atm_deviations(self, first, last):
        return {
            day: {
                Series("SIM", session(end)): vols[n] * math.sqrt((end - n) / 252)
                for end, vols in self.vols.items()
                if vols[n]
            }
            for n, day in enumerate(self.days)
        }


def at(days, ratios):
    return ratios[list(TENORS).index(days)]


def test_a_split_and_a_dividend_are_no_move_and_a_hole_or_a_dispute_leaves_two_missing():
    market = WithHistory([100, 49, 50, 50, 50, 500, 50, 55], values={"VOL": [20] * 8})
    market.fixings[session(1)] = Fixing(49.0, dividend=1.0, split=2.0)
    del market.fixings[session(3)]
    dispute = Dispute("SIM", session(5), Subject.close, Effect.stops, 500, "f", "it is wrong")
    market.fixings[session(5)] = Fixing(500.0, disputes=(dispute,))
    moves = past_moves(market, session(7), 7)
    assert moves.gaps == pytest.approx([0, 100 / 49, *[math.nan] * 4, 10], nan_ok=True)
    assert list(moves.scenarios()) == [session(1), session(2), session(7)]


def test_an_index_moves_the_short_end_more_and_each_stored_index_moves_its_own_maturity():
    market = WithHistory([100] * 4, values={"VOL": [10, 20, 30], "VOL3M": [None, 20, 22]})
    moves = past_moves(market, session(3), 3)
    doubled, with_three_months, missing = moves.vol_ratios
    assert at(30, doubled) == pytest.approx(2)
    assert math.log2(at(93, doubled)) == pytest.approx(0.60, abs=0.01)
    assert math.log2(at(9, doubled)) == pytest.approx(1.50, abs=0.01)
    assert [at(days, with_three_months) for days in (30, 93)] == pytest.approx([1.5, 1.1])
    assert np.isnan(missing).all()
    assert moves.vol_sources == ["VOL", "VOL", None]
    assert moves.scenario(2) is None


def test_chains_come_before_the_index_and_compare_each_series_with_itself():
    vols = {22: [0.2, 0.3, None], 67: [0.25, 0.3, None]}
    moves = past_moves(
        WithHistory([100] * 3, values={"VOL": [10, 20, 22]}, vols=vols), session(2), 2
    )
    assert [at(days, moves.vol_ratios[0]) for days in (30, 93)] == pytest.approx([1.5, 1.2])
    assert moves.vol_sources == ["chains", "VOL"]


def test_a_past_move_multiplies_each_expirys_volatility_and_each_future():
    prices = {session(22): [16.0, 20.0], session(67): [20.0, 22.0]}
    market = WithHistory(
        [100, 95], vols={22: [0.1, 0.2], 67: [0.1, 0.15]}, future_prices=prices, values={}
    )
    scenario = past_moves(market, session(1), 1).scenario(0)
    near, far = Series("SIM", session(21)), Series("SIM", session(64))
    shocked = MarketDay(replace(market, series=[near, far]), session(0)).under(scenario)
    assert shocked.fixing.level == pytest.approx(95)
    for series, returns, vol in ((near, 21, 0.4), (far, 64, 0.3)):
        variance = shocked.slice(series).smile.fair_variance
        assert math.sqrt(variance * 252 / returns) == pytest.approx(vol, rel=5e-3)
    assert [shocked.future("VOL", expiry) for expiry in prices] == pytest.approx([20, 22])
