"""VIX options: section 4 of Carr and Lee (2007)."""

import math

import numpy as np
import pytest
from scipy.stats import norm

from backtester.errors import AwaitedDataError, DataError, ProgrammeError
from backtester.ledger.journal import UNITS_PER_CURRENCY
from backtester.market.quotes import Series
from backtester.models.valuation import Target
from backtester.models.vix_pricer import VixFuture
from tests.hedging.books import VEGA, VixMarket, marks, opening, play, premium, strike
from tests.markets import FlatMarket, Replayed, programme_for, session

EXPIRY = session(3)
# The 22 sessions after the future's expiry span 32 days.
SQUARED_VIX = 400 * (22 / 252) / (32 / 365)


def market(vix=(19.0, 18.5, 19.5, 23.0), expiries=(3, 25), vol=0.2):
    series = [Series("SIM", session(number)) for number in expiries]
    return VixMarket([100.0, 101.0, 99.0, 98.0], vol=vol, series=series, vix=list(vix))


@pytest.mark.parametrize("displacement", [0.0, 9.0])
def test_a_call_is_priced_by_blacks_formula_on_the_displaced_future(displacement):
    replayed = opening(market(), "vix_call", expiry=EXPIRY, displacement=displacement)
    mean = 19 - displacement
    deviation = math.sqrt(math.log1p((SQUARED_VIX - 19**2) / mean**2))
    assert strike(replayed) == 19
    assert premium(replayed) == pytest.approx(VEGA * mean * (2 * norm.cdf(deviation / 2) - 1), 2e-3)


def test_a_call_less_a_put_is_the_future_and_both_settle_on_its_last_price():
    call, put = (marks(market(), name, strike=20) for name in ("vix_call", "vix_put"))
    assert (call - put) / VEGA == pytest.approx([-1, -1.5, -0.5, 3])
    assert (call[-1], put[-1]) == (3 * VEGA, 0)
    assert play(market(), "vix_put").all("endings")[0].realised_vol == 23


@pytest.mark.parametrize("contract", ["vix_call", "vix_put"])
def test_hedge_ratios_match_finite_differences(contract):
    def position(future=19.0, vol=0.2):
        spoilt = market((future, 19, 19, 19), vol=vol)
        return opening(spoilt, contract, strike=20, displacement=5).states[0].positions[0]

    def forward_variance(held):
        return (
            held.expiry_slices["far"].smile.fair_variance
            - held.expiry_slices["near"].smile.fair_variance
        )

    far, near, futures = (holding.quantity for holding in position().target.holdings)
    change = position(19.001).mark.value - position(18.999).mark.value
    assert futures == pytest.approx(change / 0.002, rel=1e-4)
    up, down = position(vol=0.2001), position(vol=0.1999)
    ratio = (up.mark.value - down.mark.value) / (forward_variance(up) - forward_variance(down))
    assert far == -near == pytest.approx(ratio, rel=1e-3)


def test_futures_trade_in_whole_lots():
    replayed = play(market(), "vix_call", {"whole_lots": True})
    lots = [held.quantity for held in replayed.all("margined_positions") if held.kind == "future"]
    assert len(lots) == 3
    assert all(count and count == round(count) for count in lots)
    assert replayed.pnl("swaps") == pytest.approx(1000 * (lots @ np.diff(market().vix)))


@pytest.mark.parametrize(
    ("future", "displacement"), [(25.0, 0.0), (math.sqrt(SQUARED_VIX) - 0.005, 0.0), (9.0, 10.0)]
)
@pytest.mark.parametrize("method", ["replicate", "none"])
def test_a_future_at_odds_with_forward_variance_gives_intrinsic_value(future, displacement, method):
    spoilt = market((19.0, future, 19.0, 19.0))
    replayed = play(spoilt, "vix_call", {"method": method}, strike=19.5, displacement=displacement)
    assert "degenerate_quotes" in [notice.code for notice in replayed.days[1].notices]
    value = replayed.all("trade_days")[1].value / UNITS_PER_CURRENCY
    assert value == pytest.approx(VEGA * max(future - 19.5, 0))
    target = replayed.states[1].positions[0].target or Target()
    assert all(type(holding.instrument) is VixFuture for holding in target.holdings)


def test_a_series_that_expires_just_before_the_option_still_gives_the_vixs_own_period():
    listed = market(expiries=(2, 25, 45))
    replayed = play(listed, "vix_call")
    horizons = replayed.states[0].positions[0].horizons
    assert (horizons["near"].day, horizons["far"].day) == (EXPIRY, session(25))
    assert premium(replayed) == pytest.approx(premium(play(market(), "vix_call")), rel=5e-3)
    roll = {"contract": "vix_call", "side": "long", "vega_notional": VEGA, "tenor_days": 30}
    rolled = Replayed(listed, programme_for(listed, trades=[], roll=roll))
    assert rolled.pnl() == replayed.pnl()


@pytest.mark.parametrize(
    ("spoilt", "terms", "error", "message"),
    [
        ({}, {"displacement": 19}, DataError, "must be below the future"),
        ({}, {"expiry": session(2)}, DataError, f"expiries stored for that day: {EXPIRY}"),
        ({}, {"observation_start": session(1)}, ProgrammeError, "remove `observation_start`"),
        ({"expiries": (3,)}, {}, DataError, "lists none after"),
        ({"vix": (19, None, 19, 19)}, {}, AwaitedDataError, "settlement of the VIX future"),
        ({"vix": (19, 19, 19, None)}, {}, AwaitedDataError, "settlement of the VIX future"),
    ],
)
def test_what_is_missing_or_impossible_is_named(spoilt, terms, error, message):
    with pytest.raises(error, match=message):
        play(market(**spoilt), "vix_call", **terms)


def test_a_roll_with_no_futures_says_that_they_are_missing():
    bare = FlatMarket([100.0, 101.0, 99.0])
    roll = {"contract": "vix_call", "side": "long", "vega_notional": VEGA, "tenor_days": 30}
    first = Replayed(bare, programme_for(bare, trades=[], roll=roll)).all("notices")[0]
    assert "no later VIX future has a stored price" in first.message


@pytest.mark.parametrize("contract", ["vix_call", "vix_put"])
def test_a_jump_in_the_implied_vol_of_vol_is_told_with_its_money(contract):
    def jumps(second):
        ledger = play(market((17.0, second, second, 17.0)), contract, strike=second)
        found = [day.notices for day in ledger.days[:2]]
        return [notice for each in found for notice in each if notice.code == "vol_of_vol_jump"]

    def at_the_money(log_variance):
        return VEGA * 19.8 * (2 * norm.cdf(math.sqrt(log_variance) / 2) - 1)

    assert not jumps(17.5)
    [notice] = jumps(19.8)
    steady, implied = math.log(SQUARED_VIX / 17**2) * 2 / 3, math.log(SQUARED_VIX / 19.8**2)
    assert notice.size == pytest.approx(at_the_money(steady) - at_the_money(implied), rel=5e-3)


def test_moneyness_is_refused_with_the_key_that_takes_its_place():
    with pytest.raises(ProgrammeError, match=r"for listed options.*strike_multiple = 1\.25"):
        play(market(), "vix_call", moneyness=1.25)
