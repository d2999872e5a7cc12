"""Greeks against closed forms on a flat smile, and against the ledger's own next day."""

import math

import numpy as np
import pytest
from pytest import approx
from scipy.stats import norm

from backtester.market.past_moves import past_moves
from backtester.market.quotes import Fixing, Series, SwapQuote
from backtester.market.underlyings import FutureSpec, Underlying
from backtester.risk.greeks import Greeks, greeks_by_expiry
from backtester.risk.vol_betas import VolBetas
from tests.markets import Replayed, prices_from, programme_for, session
from tests.risk.books import UNHEDGED, VEGA, WithIndex, held, still

PUT = {"contract": "put", "side": "long", "vega_notional": None, "lots": 50, "strike": 97.0}


def by_expiry(market, trade=None, day=2, betas=None, **tables):
    return greeks_by_expiry(held(market, trade, day, **tables), betas)


def total(*arguments, **keys):
    return Greeks.total(by_expiry(*arguments, **keys).values())


def black_put(spot, sessions, days, rate, strike=97.0, vol=0.2):
    forward, deviation = spot * math.exp(rate * days / 365), vol * math.sqrt(sessions / 252)
    d1 = math.log(forward / strike) / deviation + deviation / 2
    price = strike * norm.cdf(deviation - d1) - forward * norm.cdf(-d1)
    return math.exp(-rate * days / 365) * price, d1, deviation


def test_a_put_has_black_scholes_greeks():
    greeks, shares = total(still(rate=0.05), PUT), 5000
    price, d1, deviation = black_put(100, 18, 26, 0.05)
    vega = shares * 100 * norm.pdf(d1) * math.sqrt(18 / 252) / 100
    assert greeks.delta == approx(-shares * norm.cdf(-d1), rel=2e-3)
    assert greeks.gamma == approx(shares * 100 * norm.pdf(d1) / deviation / 100**2, rel=3e-3)
    assert greeks.vega == approx(vega, rel=2e-3)
    assert greeks.theta == approx(shares * (black_put(100, 17, 25, 0.05)[0] - price), rel=3e-3)
    # Demeterfi et al. (1999), section IV: the shift is linear in the call's delta.
    assert greeks.skew == approx(vega * (2 * norm.cdf(d1) - 1), rel=0.02)
    assert math.isnan(greeks.delta_with_vol)


def test_on_its_last_session_an_option_loses_all_its_time_value():
    greeks = total(still(3), PUT | {"strike": 100.0})
    assert greeks.theta == approx(-5000 * black_put(100, 1, 1, 0.0, strike=100)[0], rel=2e-3)


@pytest.mark.parametrize("returns", ["log", "simple"])
def test_a_variance_swap_observes_the_bump_as_a_return(returns):
    greeks = total(still(), {"strike": 20.0, "returns": returns}, hedge=UNHEDGED)
    size = -VEGA / 40 * 100**2 * 252 / 20
    assert greeks.delta == approx(0, abs=1e-4 * VEGA)
    assert greeks.gamma == approx(2 * size * 0.01**2, rel=1e-3)
    assert greeks.vega == approx(-VEGA * 18 / 20, rel=1e-3)
    assert greeks.theta == approx(-size * 0.2**2 / 252, rel=1e-3)


def test_a_volatility_swap_has_the_greeks_of_a_square_root():
    market = still(returns=[0.02, -0.02])
    greeks = total(market, {"contract": "volatility_swap"}, hedge=UNHEDGED)

    def value(move=0.0, vol=0.2, left=18):
        return -VEGA * 100 * math.sqrt((8e-4 + move**2 + vol**2 * left / 252) * 252 / 20)

    assert greeks.gamma == approx(2 * (value(0.01) - value()), rel=0.01)
    assert greeks.vega == approx(value(vol=0.205) - value(vol=0.195), rel=0.01)
    assert greeks.theta == approx(value(left=17) - value(), rel=0.01)


@pytest.mark.parametrize("contract", ["variance_swap", "volatility_swap", "gamma_swap"])
def test_a_hedge_leaves_next_to_nothing(contract):
    market, trade = still(returns=[0.01, -0.01]), {"contract": contract}
    bare, hedged = total(market, trade, hedge=UNHEDGED), total(market, trade)
    for name in ("gamma", "vega", "theta"):
        assert abs(getattr(hedged, name)) < 0.01 * abs(getattr(bare, name))
    assert abs(hedged.delta) < 0.01 * VEGA


def test_a_synthetic_swap_has_the_greeks_of_the_swap():
    swap, synthetic = total(still(), hedge=UNHEDGED), total(still(), {"synthetic": True})
    assert synthetic[1:4] == approx(swap[1:4], rel=0.01)


def two_expiries():
    return still(series=[Series("SIM", session(10)), Series("SIM", session(20))])


def test_a_forward_start_is_long_one_expiry_and_short_another():
    trade = {"observation_start": session(10), "strike": 20.0}
    near, far = by_expiry(two_expiries(), trade, hedge=UNHEDGED).values()
    assert (near.vega, far.vega) == approx((VEGA * 8 / 10, -VEGA * 18 / 10), rel=1e-3)
    assert near.gamma == approx(-far.gamma) and near.gamma > 0
    for hedged in by_expiry(two_expiries(), trade).values():
        assert abs(hedged.vega) < 0.01 * VEGA and abs(hedged.gamma) < 0.01 * near.gamma


def test_a_swap_between_expiries_has_its_vega_in_both():
    trade = {"expiry": session(13), "strike": 20.0}
    found = by_expiry(two_expiries(), trade, hedge=UNHEDGED)
    expected = {session(10): -VEGA * 0.7 * 8 / 13, session(20): -VEGA * 0.3 * 18 / 13}
    assert {day: greeks.vega for day, greeks in found.items()} == approx(expected, rel=1e-3)
    assert all(abs(x.vega) < 0.01 * VEGA for x in by_expiry(two_expiries(), trade).values())


def test_beyond_the_listed_expiries_the_swap_and_its_hedge_are_in_different_ones():
    found = by_expiry(still(), {"expiry": session(40), "strike": 20.0})
    expected = {session(20): VEGA * 18 / 40, session(40): -VEGA * 38 / 40}
    assert {day: greeks.vega for day, greeks in found.items()} == approx(expected, rel=0.01)


def test_a_corridor_at_its_barrier_shows_the_step_no_larger_than_it_is():
    trade = {"contract": "corridor_variance_swap", "lower": 100.0, "strike": 20.0}
    at, near = (total(still(), trade | {"lower": x}, hedge=UNHEDGED) for x in (100.0, 99.9))
    assert at.delta == approx(near.delta, rel=0.05)


def test_a_split_changes_nothing():
    class Splitting(WithIndex):
        def quotes(self, day, series):
            self.strikes = np.arange(40.0, 180.5, 0.5) / (4 if day >= session(2) else 1)
            return super().quotes(day, series)

    market = Splitting([100.0, 100.0] + [25.0] * 19)
    market.fixings[session(2)] = Fixing(25.0, split=4.0)
    for trade, tables in ((PUT, {}), (None, {"hedge": {"ratio": 0.5}})):
        plain = total(still(), trade, day=3, **tables)
        assert total(market, trade, day=3, **tables)[:5] == approx(plain[:5], rel=0.01, abs=100)


def test_futures_count_at_the_lots_really_held():
    future = FutureSpec(multiplier=400.0, tick=0.01, expires="third friday", months=(3,))
    market = still(underlying=Underlying("SIM", dividend_yield=0.0, futures={"F": future}))
    hedge = {"method": "delta", "delta_in": "F", "whole_lots": True}
    bare = total(market, PUT).delta
    assert total(market, PUT, hedge=hedge).delta == approx(bare + 400 * round(-bare / 400), abs=1)


def test_a_swap_marked_on_dealers_quotes_has_its_vega_from_them():
    quotes = {(session(n), session(n), session(20)): SwapQuote(25.0, 24.0) for n in range(3)}
    hedge = UNHEDGED | {"swaps": "genuine"}
    greeks = total(still(swap_quotes=quotes), {"strike": 20.0}, hedge=hedge)
    assert greeks.vega == approx(-VEGA * 18 / 20 * 25 / 20, rel=1e-6)


@pytest.mark.parametrize("trade", [PUT, {"contract": "volatility_swap"}])
def test_the_greeks_foretell_the_ledgers_next_day(trade):
    class Rising(WithIndex):
        def quotes(self, day, series):
            self.vol = 0.202 if day >= session(3) else 0.2
            return super().quotes(day, series)

    market = Rising(prices_from([0.01, -0.01, math.log(0.995)] + [0.0] * 17), rate=0.02)
    greeks = total(market, trade, hedge=UNHEDGED)
    ledger = Replayed(market, programme_for(market, trade, hedge=UNHEDGED), last=session(3))
    [booked] = ledger.on(session(3)).trade_days
    terms = -0.5 * greeks.delta, greeks.gamma * 0.5**2 / 2, 0.2 * greeks.vega, greeks.theta
    assert sum(terms) == approx((booked.contract + booked.options) / 1e6, rel=0.04)


def test_the_second_delta_lets_volatility_move_as_it_has():
    gaps = np.random.default_rng(1).normal(size=40)
    index = 20 * np.exp(np.cumsum([0, *(-0.05 * gaps)]))
    history = WithIndex(list(100 * np.cumprod([1, *(1 + gaps / 100)])), index=list(index))
    assert VolBetas.of(past_moves(history, session(19), 250)) is None
    betas = VolBetas.of(past_moves(history, session(20), 250))
    greeks = total(still(23), {"strike": 20.0}, betas=betas, hedge=UNHEDGED)
    assert greeks.delta_with_vol == approx(greeks.vega * 20 * -0.05, rel=0.01)  # 21 sessions left
