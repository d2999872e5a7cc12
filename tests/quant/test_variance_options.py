import math
from functools import partial

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from backtester.errors import DataError, ProgrammeError
from backtester.quant.variance_laws import LAWS
from backtester.quant.variance_options import call, call_payoff, expectation, put, vix_call
from tests.quant.markets import derivative

KINDS = ["variance", "volatility"]
# Variance swap, volatility swap, the option's accrual and the swaps': the swaps start with the
# option, today, after it and before it.
SEASONS = [(400, 19.3, 0, 0), (400, 19.5, 144, 144), (250, 15.2, 144, 0), (320, 17.4, 144, 64),
           (480, 21.45, 144, 225)]  # fmt: skip


@pytest.mark.parametrize("law", LAWS)
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("option", [call, put])
def test_hedge_ratios_are_finite_differences(option, kind, law):
    for a, b, *accruals in SEASONS:
        for strike in (10, 16, 20, 27):
            value = partial(option, kind, strike, law=law)

            def price(a, b, value=value, accruals=accruals):
                return value(a, b, *accruals).price

            by_variance = derivative(partial(price, b=b), a, 1e-3)
            by_volatility = derivative(partial(price, a), b, 2e-5)
            ratios = value(a, b, *accruals)[1:3]
            assert ratios == pytest.approx((by_variance, by_volatility), rel=1e-5, abs=1e-6)


@pytest.mark.parametrize("law", LAWS)
def test_each_law_reprices_both_swaps(law):
    assert expectation(lambda q: q, 400, 19.5, 144, 144, law)[:3] == pytest.approx(
        (400, 1, 0), abs=2e-3
    )
    assert expectation(np.sqrt, 400, 19.5, 144, 144, law)[:3] == pytest.approx(
        (19.5, 0, 1), abs=1e-4
    )


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("season", SEASONS)
def test_the_general_payoff_agrees_with_the_call(kind, season):
    general = expectation(partial(call_payoff, kind, 20.0), *season)
    assert general[:3] == pytest.approx(call(kind, 20.0, *season)[:3], rel=1e-4)


@given(st.floats(1, 45), st.floats(0.8, 0.995), st.sampled_from(sorted(LAWS)))
def test_a_call_less_a_put_is_a_swap(strike, ratio, law):
    swaps = 400.0, 20 * ratio, 0.0, 0.0, law
    for kind, swap in (("variance", 400 - strike**2), ("volatility", 20 * ratio - strike)):
        difference = call(kind, strike, *swaps).price - put(kind, strike, *swaps).price
        assert difference == pytest.approx(swap, abs=1e-6)


@pytest.mark.parametrize("law", LAWS)
@pytest.mark.parametrize("volatility_swap", [20.0, 20 - 1e-9, 21.0, 0.0, -1.0, math.nan])
def test_degenerate_quotes_give_the_intrinsic_value_and_say_so(volatility_swap, law):
    assert call("variance", 18, 400, volatility_swap, 0, 0, law) == (76, 1, 0, True)
    assert put("volatility", 22, 400, volatility_swap, 0, 0, law) == (2, -1 / 40, 0, True)


def test_at_expiry_the_price_is_the_payoff():
    assert call("variance", 18, 0.0, 0.0, 400, 0).price == 76
    assert call("volatility", 18, 0.0, 0.0, 400, 0).price == 2
    assert put("volatility", 18, 0.0, 0.0, 400, 0).price == 0


def test_a_vix_call_is_blacks_formula_on_the_displaced_future():
    future, square, floor, strike = 20.0, 440.0, 9.0, 22.0
    spread = math.sqrt(math.log(1 + (square - future**2) / (future - floor) ** 2))
    d1 = math.log((future - floor) / (strike - floor)) / spread + spread / 2
    n1, n2 = (0.5 * math.erfc(-d / math.sqrt(2)) for d in (d1, d1 - spread))
    expected = (future - floor) * n1 - (strike - floor) * n2
    assert vix_call(strike, square, future, floor).price == pytest.approx(expected)


def test_bad_inputs_are_named():
    with pytest.raises(ProgrammeError, match="Did you mean 'gamma'"):
        call("variance", 20, 400, 19, 0, 0, "gama")
    with pytest.raises(DataError, match="variance swap of nan"):
        call("variance", 20, math.nan, 19, 0, 0)
