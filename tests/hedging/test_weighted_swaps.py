"""Gamma, corridor and conditional swaps, against closed forms and Monte Carlo."""

import math

import numpy as np
import pytest

from backtester.errors import DataError, ProgrammeError
from backtester.ledger.journal import UNITS_PER_CURRENCY
from tests.hedging.books import (
    RETURNS,
    VEGA,
    days_with_option_fills,
    flat,
    marks,
    opening,
    play,
    strike,
)
from tests.markets import FlatMarket, Replayed, programme_for, session

DAILY = 0.2 / math.sqrt(252)


def test_a_gamma_swaps_strike_grows_with_the_carry():
    market = flat([0.0] * 250, rate=0.08, strikes=np.arange(20.0, 400))
    years = (market.days[-1] - market.days[0]).days / 365
    mean_weight = math.expm1(0.08 * years) / (0.08 * years)
    fair = strike(opening(market, "gamma_swap"))
    assert fair == pytest.approx(20 * math.sqrt(mean_weight), abs=0.005)


def test_a_hedged_gamma_swap_misses_by_its_cubic_term():
    replayed, r = play(flat(), "gamma_swap", strike=20, side="short"), np.array(RETURNS)
    previous = np.exp(np.cumsum(r) - r)
    missed = previous * (2 * (r * np.exp(r) - np.expm1(r)) - np.exp(r) * r**2)
    causes, expected = replayed.causes(), VEGA / 40 * 252e4 / 8 * missed.sum()
    assert causes["jump"] + causes["sampling"] == pytest.approx(expected, abs=0.01)
    assert replayed.pnl() == pytest.approx(expected, abs=0.01 * VEGA)
    assert causes["model"] == 0


def test_a_gap_through_the_barrier_is_paid_in_full_and_hedged_in_part():
    replayed = play(flat([-0.1, 0, 0]), "corridor_variance_swap", lower=98, strike=20, side="short")
    end = 100 * math.exp(-0.1)
    captured = 2 * (end * (1 / 100 - 1 / 98) - math.log(98 / 100))
    expected = VEGA / 40 * 252e4 / 3 * (captured - 0.01)
    assert replayed.causes()["jump"] == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize("range_test", ["previous", "current", "both"])
@pytest.mark.parametrize("barriers", [{"lower": 95.0, "upper": 104.0}, {"upper": 98.0}], ids=str)
def test_fair_strikes_agree_with_monte_carlo(range_test, barriers):
    returns = np.random.default_rng(1).normal(-(DAILY**2) / 2, DAILY, (20_000, 60))
    prices = 100 * np.exp(np.pad(returns.cumsum(axis=1), ((0, 0), (1, 0))))
    inside = (prices >= barriers.get("lower", 0)) & (prices <= barriers["upper"])
    previous, current = inside[:, :-1], inside[:, 1:]
    counted = {"previous": previous, "current": current, "both": previous & current}[range_test]
    corridor = 100 * math.sqrt(252 * (counted * returns**2).mean())
    market, terms = flat([0.0] * 60), barriers | {"range_test": range_test}
    fair = strike(opening(market, "corridor_variance_swap", **terms))
    conditional = strike(opening(market, "conditional_variance_swap", **terms))
    # The strip samples continuously, so it counts half a day too much or too little.
    assert fair == pytest.approx(corridor, rel=0.015)
    assert (fair / conditional) ** 2 == pytest.approx(counted.mean(), abs=0.005)


@pytest.mark.parametrize(
    ("contract", "terms"),
    [
        ("gamma_swap", {}),
        ("corridor_variance_swap", {"lower": 98}),
        ("conditional_variance_swap", {"lower": 98, "upper": 106}),
        ("conditional_variance_swap", {"upper": 104, "range_test": "both"}),
    ],
)
def test_delta_and_vega_match_finite_differences(contract, terms):
    def second_close(price=100.0, vol=0.2):
        market = FlatMarket([100.0] + [price] * 20, vol=vol)
        replayed = play(market, contract, {"method": "none"}, last=session(1), strike=20, **terms)
        return replayed.all("trade_days")[-1]

    def slope(up, down, step):
        return (up.value - down.value) / UNITS_PER_CURRENCY / (2 * step)

    day = second_close()
    delta = slope(second_close(100.02), second_close(99.98), 0.02)
    assert day.delta == pytest.approx(delta, abs=0.001 * VEGA)
    vega = slope(second_close(vol=0.201), second_close(vol=0.199), 0.1)
    assert day.vega == pytest.approx(vega, abs=0.01 * VEGA)


def test_hedging_the_range_accrual_removes_most_of_its_risk():
    market = flat(np.random.default_rng(3).normal(0, DAILY, 30))
    replayed = play(market, "conditional_variance_swap", lower=97, strike=20)
    conditional = marks(market, "conditional_variance_swap", lower=97, strike=20)
    accrual = np.diff(conditional - marks(market, "corridor_variance_swap", lower=97, strike=20))
    left = [replayed.causes(day)["model"] for day in market.days[1:]]
    assert 0 < np.std(left) < 0.4 * np.std(accrual)


@pytest.mark.parametrize("contract", ["corridor_variance_swap", "conditional_variance_swap"])
def test_the_strip_lies_in_the_corridor_and_is_bought_once(contract):
    market = flat()
    replayed = play(market, contract, {"whole_lots": True}, lower=96, upper=103)
    strikes = replayed.all("option_positions")[0].rows[:, 0]
    assert (strikes.min(), strikes.max()) == (96, 103)
    assert days_with_option_fills(replayed) == [market.days[0]]


def test_a_conditionals_realised_volatility_counts_only_its_days_in_range():
    replayed = play(flat([0.01, 0.03, 0.02, 0.02]), "conditional_variance_swap", upper=102)
    expected = 100 * math.sqrt(252 * (0.01**2 + 0.03**2) / 2)
    assert replayed.all("endings")[0].realised_vol == pytest.approx(expected)


def test_a_roll_sets_its_barriers_from_each_trades_first_fixing():
    market = flat([0.03, 0.03, -0.03, 0.01], expiries=(2, 4))
    roll = {"contract": "corridor_variance_swap", "side": "long", "vega_notional": VEGA}
    roll |= {"tenor_days": 2, "lower_multiple": 0.99}
    endings = Replayed(market, programme_for(market, trades=[], roll=roll)).all("endings")
    variances = [ending.realised_vol**2 / 252e4 * 2 for ending in endings]
    assert variances == pytest.approx([2 * 0.03**2, 0.03**2])


def test_a_forward_start_counts_nothing_before_it():
    terms = {"lower": 50, "strike": 20, "observation_start": session(3)}
    market = flat(expiries=(3, 8))
    plain = marks(market, "variance_swap", strike=20, observation_start=session(3))
    for contract in ("corridor_variance_swap", "conditional_variance_swap"):
        assert marks(market, contract, **terms) == pytest.approx(plain, abs=0.01)
    with pytest.raises(ProgrammeError, match="give its barriers as prices"):
        play(market, "corridor_variance_swap", lower_multiple=0.9, observation_start=session(3))


@pytest.mark.parametrize("contract", ["corridor_variance_swap", "conditional_variance_swap"])
def test_a_corridor_out_of_reach_is_refused_rather_than_given_an_enormous_notional(contract):
    with pytest.raises(DataError, match="`lower` and `upper` are prices"):
        play(flat(), contract, lower=0.9, upper=1.1)
