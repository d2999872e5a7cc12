"""A contract that outlasts every listed series."""

from dataclasses import dataclass, field

import numpy as np
import pytest
from pytest import approx

from backtester.engine.clock import replay
from backtester.engine.state_codec import decode_state, encode_state
from backtester.errors import DataError
from backtester.market.quotes import Series
from backtester.models.expiry_slice import ExpirySlice, extrapolate
from backtester.quant.smile import Smile
from tests.markets import FlatMarket, Replayed, prices_from, programme_for, run, session

RETURNS = [0.011, -0.014, -0.009, 0.016, -0.02, 0.013, -0.01, -0.006, 0.004, -0.012]
SIZE = 100_000 / (2 * 20) * 252 / len(RETURNS)


@dataclass
class GrowingListing(FlatMarket):
    """`listed_from` has, for each expiry's session, the one on which it is first quoted."""

    listed_from: dict = field(default_factory=dict)

    def listed(self, day):
        quoted = (last for last, first in self.listed_from.items() if session(first) <= day)
        return [Series("SIM", session(last)) for last in quoted if session(last) >= day]


def held(ledger, number):
    return {
        each.series.expiry
        for each in ledger.states[number].positions[0].strips.values()
        if each.ideal.any()
    }


@pytest.mark.parametrize(
    ("listed_from", "hedges", "notices", "covered_to"),
    [
        ({4: 0, 7: 2, 10: 6}, {1: [4], 2: [7], 6: [10]}, 2, 10),
        ({4: 0, 7: 4, 13: 7}, {3: [4], 4: [7], 7: [13]}, 2, 7),
        ({2: 0, 4: 0, 16: 3}, {0: [4], 3: [4, 16]}, 1, 4),
    ],
)
def test_it_is_marked_at_the_last_volatility_and_hedged_with_the_longest_series(
    listed_from, hedges, notices, covered_to
):
    market = GrowingListing(prices_from(RETURNS), listed_from=listed_from)
    programme = programme_for(market, {"strike": 20.0})
    ledger = Replayed(market, programme)
    # Every series is at 20, so the seller's mark is each day's variance less its squared return.
    earned = SIZE * np.cumsum([0, *(20**2 / 252 - (100 * np.array(RETURNS)) ** 2)])
    assert [day.value / 1e6 for day in ledger.all("trade_days")][:11] == approx(earned, abs=150)
    for number, expiries in hedges.items():
        assert held(ledger, number) == set(map(session, expiries))
    assert ledger.notices().count("beyond_expiries") == notices
    assert not {"anchor_changed", "weak_anchor"} & set(ledger.notices())
    # With volatility still, strip after strip pays what the swap does. A date midway
    # between two expiries holds half of each, so half is open once the nearer has expired.
    assert ledger.pnl() == approx((earned[-1] - earned[covered_to]) / 2, abs=2000)
    for number, state in enumerate(ledger.states, 1):
        rest = replay(decode_state(encode_state(state)), market, programme, market.days[-1])
        assert [day.entries for _, day in rest] == [day.entries for day in ledger.days[number:]]


def test_the_variance_that_no_option_covers_is_left_open():
    class Rising(GrowingListing):
        def quotes(self, day, series):
            self.vol = 0.2 if day == session(0) else 0.25
            return super().quotes(day, series)

    market = Rising(prices_from(RETURNS), listed_from={4: 0, 10: 4})
    six_sessions = SIZE * 6 * (25**2 - 20**2) / 252
    assert run(market).causes(session(1))["expiry_mismatch"] == approx(-six_sessions, rel=2e-3)


@pytest.mark.parametrize("contract", ["volatility_swap", "variance_call", "gamma_swap"])
def test_other_contracts_are_marked_as_if_their_expiry_were_listed(contract):
    ledgers = (
        run(GrowingListing(prices_from(RETURNS), listed_from=listing), {"contract": contract})
        for listing in ({4: 0, 10: 4}, {10: 0})
    )
    beyond, listed = ([day.value / 1e6 for day in each.all("trade_days")] for each in ledgers)
    assert beyond == approx(listed, abs=1000)


def test_a_skewed_smile_is_stretched_to_the_variance_of_many_times_its_life():
    weights, means = np.array([0.1, 0.9]), np.array([0.91, 1.01])
    last = ExpirySlice(
        Smile(100.0, weights, means, np.array([0.004, 0.0005])), 1.0, 99.0, 100.0, 10
    )
    far = extrapolate(last, 500, 0.9, 1.05)
    assert far.smile.fair_variance == approx(50 * last.smile.fair_variance, rel=1e-6)
    assert far.forward == approx(105)


def test_with_no_series_left_it_names_the_trade():
    with pytest.raises(DataError, match=r"'t' runs to .* no later SIM series is quoted"):
        run(GrowingListing(prices_from(RETURNS), listed_from={4: 0}))


@dataclass
class ThinLongEnd(GrowingListing):
    """The series of session 7 is at 30, and has only five strikes before session `sound_from`."""

    sound_from: int = 99

    def quotes(self, day, series):
        if series not in self.listed(day):
            return None
        is_long = series.expiry == session(7)
        is_thin = is_long and day < session(self.sound_from)
        strikes = np.arange(96.0, 105.0, 2) if is_thin else self.strikes
        market = FlatMarket(self.closes, 0.3 if is_long else 0.2, strikes, series=[series])
        return market.quotes(day, series)


def said(ledger, code):
    return [notice for notice in ledger.all("notices") if notice.code == code]


def test_a_thin_series_is_passed_over_until_it_is_sound_and_the_jump_is_then_told():
    market = ThinLongEnd(prices_from(RETURNS), listed_from={4: 0, 7: 0, 10: 6}, sound_from=1)
    ledger = run(market, {"strike": 20.0})
    assert ledger.all("trade_days")[0].implied_vol == approx(20, abs=0.05)
    assert [held(ledger, number) for number in (1, 2)] == [{session(4)}, {session(7)}]
    assert "only 5 strikes have a bid" in said(ledger, "beyond_expiries")[0].message
    up, down = said(ledger, "anchor_changed")
    assert up.size == approx(SIZE * 8 * (30**2 - 20**2) / 252, rel=5e-3)
    assert down.size == approx(SIZE * 4 * (30**2 - 20**2) / 252, rel=5e-3)


def test_with_no_sound_series_every_day_says_so():
    ledger = run(ThinLongEnd(prices_from(RETURNS), listed_from={7: 0, 10: 3}))
    assert "No series is soundly quoted" in said(ledger, "beyond_expiries")[0].message
    assert len(said(ledger, "weak_anchor")) == 2
