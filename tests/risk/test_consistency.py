"""Scenarios and greeks agree with one another, and with what the ledger books."""

import math
from dataclasses import dataclass, field, replace
from datetime import date

import numpy as np
import pytest
from pytest import approx
from scipy.optimize import brentq

from backtester.market.crashes import CRASHES
from backtester.market.forward_moves import Curve
from backtester.market.past_moves import past_moves
from backtester.market.quotes import Series
from backtester.market.scenario import Scenario
from backtester.market.underlyings import Underlying
from backtester.quant.smile import Smile
from backtester.reports.past_losses import past_losses
from backtester.reports.stress_table import _past_columns
from backtester.risk.greeks import Greeks, greeks_by_expiry
from backtester.risk.past_days import BUILT_IN, PastDay, replay_of
from backtester.risk.past_pnl import past_pnl
from backtester.risk.stress import stress_book
from tests.markets import Replayed, programme_for, session
from tests.risk.books import UNHEDGED, VEGA, WithIndex, book, held, still
from tests.risk.test_greeks import PUT, black_put
from tests.risk.test_past_days import named

NEAR, FAR = session(30), session(51)
FORWARD = {"side": "long", "observation_start": NEAR, "expiry": FAR, "strike": 20.0}
VIX_CALL = {"contract": "vix_call", "side": "long", "expiry": NEAR}


@dataclass
class WithCurve(WithIndex):
    vols: dict = field(default_factory=dict)

    def quotes(self, day, series):
        self.vol = self.vols[series.expiry]
        return super().quotes(day, series)


def curved(near=0.2, far=0.2, future=19.0):
    vols, strikes = {NEAR: near, FAR: far}, np.arange(40.0, 200)
    series = [Series("SIM", day) for day in vols]
    return WithCurve([100.0] * 10, series=series, strikes=strikes, vols=vols, future={NEAR: future})


def total(trade):
    return Greeks.total(greeks_by_expiry(trade).values())


def test_no_move_leaves_a_negative_forward_variance():
    random, years = np.random.default_rng(1), np.array([2, 9, 10, 30, 33, 90, 400]) / 365
    for in_points in (False, True):
        totals = np.cumsum(random.uniform(2, 80, 7) ** 2 * np.diff(years, prepend=0))
        curve, after = Curve(years, np.sqrt(totals / years)), random.uniform(5, 150, (200, 7))
        ratios = curve.ratios(np.full(7, 20.0), after, in_points)
        assert (np.diff(ratios**2 * totals) > 0).all()


def test_a_built_in_day_takes_its_own_eve_to_the_published_indices():
    for past, crash in zip(BUILT_IN, CRASHES, strict=True):
        ratios = replay_of(past, [still()]).moves["SIM"].scenario.vol_ratios
        before, after = np.transpose([*crash.indices.values()])
        moved = ratios.on(Curve(np.array([*crash.indices]) / 365, before), 0.0)
        assert before * moved.ratios == approx(after)


@pytest.mark.parametrize(("near", "far"), [(0.2, 0.2), (0.23, 0.218)])
def test_in_a_crash_a_vix_future_rises_with_its_forward_volatility(near, far):
    market = curved(near, far)
    replays = [replay_of(past, [market]) for past in BUILT_IN]
    swaps = stress_book(*book(market, FORWARD, hedge=UNHEDGED), replays)
    calls = stress_book(*book(market, VIX_CALL, hedge=UNHEDGED), replays)
    before = 100**2 * (far**2 * 49 - near**2 * 28) / 21
    for past, swap, call in zip(BUILT_IN, swaps, calls, strict=True):
        rise = math.sqrt(before + swap.total / (VEGA / 40)) - math.sqrt(before)
        assert rise > 3 and call.total > 0 and not swap.notices
        if past.crash.futures:  # it expires between the two futures that were squeezed
            assert 27.975 - 14.975 < call.vol < 33.225 - 15.625
        else:
            assert call.vol == approx(rise, rel=0.05)


def test_value_at_risk_lifts_the_forward_volatility_of_an_inverted_curve():
    past = past_moves(WithIndex([100.0, 96.0], index=[17.0, 37.0]), session(1), 1)
    trade = held(curved(0.3, 0.25), FORWARD, 9, hedge=UNHEDGED)
    forward = 100**2 * (0.25**2 * 41 - 0.3**2 * 20) / 21
    [pnl] = past_pnl(trade, past) - trade.theta
    ratio = math.sqrt(1 + pnl / (VEGA / 40) / forward)
    assert 1 < ratio == approx(past.scenario(0).shifted_future(1.0, 30 / 365), rel=0.03)


def test_a_shift_that_leaves_a_negative_forward_variance_says_so():
    shocks = [Scenario(vol=vol, sessions=1) for vol in (-1, -10)]
    small, large = stress_book(*book(curved(0.3, 0.235), FORWARD, hedge=UNHEDGED), shocks)
    assert not small.notices and "negative forward variance" in large.notices[0]


@pytest.mark.parametrize("curve", [(0.2, 0.2), (0.23, 0.218)])
def test_a_vix_calls_theta_is_the_next_sessions_carry(curve):
    market = curved(*curve)
    programme = programme_for(market, VIX_CALL, hedge=UNHEDGED)
    [booked] = Replayed(market, programme, last=session(3)).on(session(3)).trade_days
    theta = total(held(market, VIX_CALL, hedge=UNHEDGED)).theta
    assert theta < 0 and theta == approx(booked.carry / 1e6, rel=0.02)
    assert abs(total(held(market, VIX_CALL)).theta) < 0.1 * -theta


def test_a_listed_put_on_a_skew_has_blacks_delta_and_its_hedge_leaves_none():
    weights, means = np.array([0.2, 0.8]), np.array([0.94, 1.015])
    smile = Smile(100.0, weights, means, np.array([0.008, 0.001]))

    class Skewed(WithIndex):
        def quotes(self, day, series):
            quotes = super().quotes(day, series)
            put, call = (smile.prices(quotes.strikes, is_call) for is_call in (False, True))
            return replace(quotes, put_bid=put, put_ask=put, call_bid=call, call_ask=call)

    market, [price] = Skewed([100.0] * 21), smile.prices(np.array([97.0]), False)
    vol = brentq(lambda vol: black_put(100, 18, 26, 0, vol=vol)[0] - price, 0.05, 1)
    down, same, up = (5000 * black_put(x, 18, 26, 0, vol=vol)[0] for x in (99.9, 100, 100.1))
    greeks = total(held(market, PUT))
    assert greeks[:2] == approx(((up - down) / 0.2, (up - 2 * same + down) / 0.01), rel=0.01)
    assert total(held(market, PUT, hedge={"method": "delta"})).delta == approx(0, abs=0.01)


def test_listed_vix_options_need_no_history_of_their_own_chains():
    closes = [20.0, 22.0] * 10 + [20.0] * 10
    market = named("VIX", closes, values={"VIX": closes}, vol=1.0, strikes=np.arange(5.0, 60))
    call = PUT | {"contract": "call", "strike": 20.0, "start": session(20)}
    losses = past_losses([held(market, call, 20)], session(20), 90, 20)
    assert "VIX options still on 20 of its 20 past moves" in losses.warnings[-1]
    assert losses.pnl[0, 0] > 0 > losses.pnl[0, 1]


def test_the_gap_shown_is_of_one_underlying_on_every_day():
    vix = named("VIX", [20, 30], values={"VIX": [20, 30]})
    days = PastDay(session(1)), PastDay(date(2018, 2, 5))
    price = replace(named("SPX", [100, 97]), underlying=Underlying("SPX"))
    for sources, gaps in ([vix], [50, 115.6]), ([vix, price], [-3, -4.1]):
        shown = [_past_columns(replay_of(day, sources))["gap"] for day in days]
        assert shown == approx(gaps, abs=0.01)
