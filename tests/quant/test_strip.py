import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from backtester.errors import DataError
from backtester.quant import strip
from backtester.quant.jumps import jump_error
from backtester.quant.payoffs import LogPayoff
from backtester.quant.smile import Smile
from backtester.quant.volatility_swap import SyntheticVolatilitySwap, discrete_swap

UNEVEN = np.array([50, 60, 70, 80, 85, 90, 92, 95, 97, 99, 100, 101, 103, 105, 110, 120, 140.0])


@pytest.mark.parametrize("payoff", [LogPayoff(97.0), SyntheticVolatilitySwap(100.4, 0.001)])
def test_a_strip_pays_the_payoff_at_each_uneven_strike(payoff):
    puts, calls = strip.chord_weights(payoff, UNEVEN, 100.0)
    gaps, boundary = UNEVEN[:, None] - UNEVEN, np.array(100.0)
    paid = np.maximum(-gaps, 0) @ puts + np.maximum(gaps, 0) @ calls
    tangent = payoff.value(boundary) + payoff.slope(boundary) * (UNEVEN - 100)
    assert paid + tangent == pytest.approx(payoff.value(UNEVEN))


def test_the_wings_make_up_what_a_narrow_strip_lacks():
    smile, log, strikes = Smile.flat(100.0, 0.04), LogPayoff(100.0), np.linspace(80, 120, 401)
    held = sum(strip.chord_weights(log, strikes, 100.0)) @ smile.time_values(strikes)
    wings, quantities = strip.wing_weights(log, 79.95, 120.05, 0.2)
    assert 100 * held**0.5 < 18.6
    assert 100 * (held + quantities @ smile.time_values(wings)) ** 0.5 == pytest.approx(
        20, abs=0.02
    )


@given(st.lists(st.floats(-3, 3), min_size=6, max_size=30), st.integers(0, 5))
def test_whole_lots_keep_running_totals_within_half_a_lot(lots, start):
    rounded = strip.round_to_lots(np.array(lots), start)
    misses = rounded - lots
    assert np.all(rounded == np.round(rounded))
    assert np.all(np.abs(np.cumsum(misses[start:])) <= 0.5 + 1e-9)
    assert np.all(np.abs(np.cumsum(misses[:start][::-1])) <= 0.5 + 1e-9)


def test_a_fall_costs_the_hedged_seller_only_with_log_returns():
    assert jump_error(-0.01) == pytest.approx(-(0.01**3) / 3, rel=0.01)
    assert jump_error(-0.01, simple_returns=True) == pytest.approx(2 * 0.01**3 / 3, rel=0.01)


@pytest.mark.parametrize("forward", [100.0, 100.2, 100.5, 100.9])
def test_the_discrete_volatility_swap_converges_on_uneven_strikes(forward):
    def error(splits):
        strikes = np.interp(np.arange(16 * splits + 1) / splits, np.arange(17), UNEVEN)
        return abs(discrete_swap(forward, strikes, np.full_like(strikes, 0.1)).value - 0.1)

    assert error(8) < error(1) / 20


def test_the_discrete_volatility_swap_needs_both_wings():
    with pytest.raises(DataError, match="both sides"):
        discrete_swap(150.0, UNEVEN, np.full(17, 0.1))
