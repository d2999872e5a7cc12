"""Identities between contracts hold in the engine's marks at every close, and in what is paid."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.hedging.books import VEGA, heston, marks, play, strike
from tests.markets import session

few = settings(max_examples=4)
paths = st.integers(0, 1000)
strikes = st.floats(12, 30)
laws = st.sampled_from(["lognormal", "gamma", "gamma_volatility"])
swaps = st.sampled_from(["synthetic", "genuine", "hybrid"])
starts = st.sampled_from(["rolling", "fixed"])
CENT = {"abs": 0.01}


@few
@given(paths, strikes, laws, swaps, starts)
def test_put_call_parity(path, level, law, source, start):
    market, hedge = heston(4, path=path, rate=0.04), {"law": law, "swaps": source}
    # A volatility option knows the seasoned swap only if its own swaps are as old.
    for kind, swap_start in (("variance", start), ("volatility", "fixed")):
        call, put, swap = (
            marks(market, f"{kind}_{name}", hedge | {"swap_start": swap_start}, strike=level)
            for name in ("call", "put", "swap")
        )
        assert call - put == pytest.approx(swap, **CENT)
        assert min(call.min(), put.min()) >= 0


@few
@given(paths, strikes, st.floats(1.05, 2.5), laws, starts)
def test_a_capped_swap_is_the_swap_less_a_call(path, level, cap, law, start):
    market = heston(4, path=path, rate=0.04)
    for kind, calls, swap_start in (("variance", cap, start), ("volatility", 1, "fixed")):
        hedge = {"law": law, "swap_start": swap_start}
        swap = marks(market, f"{kind}_swap", hedge, strike=level)
        call = marks(market, f"{kind}_call", hedge, strike=cap * level)
        capped = marks(market, f"{kind}_swap", hedge, strike=level, cap=cap)
        assert capped == pytest.approx(swap - calls * call, **CENT)


@few
@given(paths, st.floats(96, 99.9), st.floats(100.1, 104), st.sampled_from(["previous", "current"]))
def test_corridors_sum_to_the_whole(path, low, high, range_test):
    market = heston(4, path=path, dividend_yield=0.03)
    ranges = {"upper": low}, {"lower": low, "upper": high}, {"lower": high}
    whole = marks(market, "variance_swap", strike=20)
    terms = {"strike": 20, "range_test": range_test}
    corridors = sum(marks(market, "corridor_variance_swap", **terms, **r) for r in ranges)
    assert corridors + 2 * (VEGA / 40) * 20**2 == pytest.approx(whole, **CENT)


@few
@given(paths, st.floats(98.5, 101.5), st.sampled_from(["previous", "current"]))
def test_up_and_down_conditionals_sum_to_the_swap(path, barrier, range_test):
    market, terms = heston(4, path=path, rate=0.04), {"strike": 20, "range_test": range_test}
    barrier += 1e-6  # a fixing on the barrier would count in both
    up = marks(market, "conditional_variance_swap", lower=barrier, **terms)
    down = marks(market, "conditional_variance_swap", upper=barrier, **terms)
    assert up + down == pytest.approx(marks(market, "variance_swap", strike=20), **CENT)


@few
@given(paths, strikes, st.integers(1, 4))
def test_a_forward_start_is_a_difference_of_swaps(path, level, start):
    market = heston(6, expiries=(start, 6), path=path)
    far = marks(market, "variance_swap", strike=level)
    near = marks(market, "variance_swap", strike=level, expiry=session(start))
    near = np.pad(near, (0, 6 - start), "edge")
    forward = marks(market, "variance_swap", strike=level, observation_start=session(start))
    assert forward == pytest.approx((6 * far - start * near) / (6 - start), **CENT)


@pytest.mark.parametrize(("power", "swap"), [(1, "variance_swap"), (0.5, "volatility_swap")])
def test_the_powers_one_and_a_half_are_marked_and_hedged_as_the_swaps(power, swap):
    market = heston(rate=0.04)
    claim, plain = play(market, "power_claim", power=power), play(market, swap)
    assert strike(claim) == pytest.approx(strike(plain), rel=1e-7)
    for column in ("contract", "options", "underlying"):
        assert claim.pnl(column) == pytest.approx(plain.pnl(column), abs=1)
    vegas = [[day.vega for day in run.all("trade_days")] for run in (claim, plain)]
    assert vegas[0] == pytest.approx(vegas[1], rel=1e-6)
