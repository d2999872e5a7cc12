import numpy as np
import pytest

from backtester.errors import ProgrammeError
from backtester.quant.bounds import lower_bound, upper_bound
from backtester.quant.smile import Smile
from backtester.quant.transforms import model_prices
from tests.quant.markets import heston, heston_paths

MODEL = heston(-0.64)


def surpluses(steps, already_accrued=0.0):
    """What the call pays above the lower hedge, and the upper hedge above the call, by path."""
    smile, strike = MODEL.smile(100.0, 1.0), 0.04 + already_accrued
    below = lower_bound(smile, strike, already_accrued)
    above = upper_bound(smile, strike, already_accrued)
    prices, accrued = heston_paths(MODEL, 1.0, steps, 100, seed=7)
    accrued += already_accrued
    moves, payoff = np.diff(prices, axis=0), np.maximum(accrued[-1] - strike, 0)

    gains = (below.shares(prices[:-1], accrued[:-1]) * moves).sum(axis=0)
    lower_hedge = below.claim.value(prices[-1]) + below.cash + gains
    has_exited = np.logical_or.accumulate(above.is_outside(prices), axis=0)
    upper_hedge = above.claim.value(prices[-1]) + above.cash
    for i in range(steps):
        upper_hedge += above.shares(prices[i], accrued[i], has_exited[i]) * moves[i]
    return payoff - lower_hedge, upper_hedge - payoff


def test_both_hedges_hold_their_inequalities_as_the_sampling_gets_fine():
    coarse, fine = surpluses(250), surpluses(8000)
    for rough, surplus in zip(coarse, fine, strict=True):
        # The call is worth 0.0115: the violation is under 1% of that, and shrinks with the step.
        assert surplus.min() > -1e-4
        assert surplus.min() > rough.min() / 4
        assert surplus.mean() > 0.002


def test_a_seasoned_hedge_is_a_new_one_at_the_remaining_strike():
    assert np.array(surpluses(100, 0.03)) == pytest.approx(np.array(surpluses(100)), abs=1e-9)


@pytest.mark.parametrize("rho", [-0.9, 0.0, 0.5])
@pytest.mark.parametrize(("years", "strike"), [(0.02, 0.2), (0.25, 0.05), (0.25, 0.5), (3, 0.2)])
def test_the_true_price_lies_between_the_bounds(rho, years, strike):
    smile, total = heston(rho).smile(100.0, years), strike**2 * years
    true = model_prices(heston(rho), "variance", total**0.5, years).call
    assert lower_bound(smile, total).value - 1e-8 <= true <= upper_bound(smile, total).value + 1e-8


def test_on_a_flat_smile_the_lower_bound_is_the_intrinsic_value():
    assert lower_bound(Smile.flat(100.0, 0.04), 0.03).value == pytest.approx(0.01)
    assert lower_bound(Smile.flat(100.0, 0.04), 0.05).value == 0


@pytest.mark.parametrize("bound", [lower_bound, upper_bound])
def test_a_call_sure_to_pay_is_a_swap(bound):
    assert bound(MODEL.smile(100.0, 1.0), 0.04, 0.05).value == pytest.approx(0.05, abs=1e-7)


@pytest.mark.parametrize("bound", [lower_bound, upper_bound])
@pytest.mark.parametrize(("accrued", "payoff"), [(0.03, 0.0), (0.05, 0.01)])
def test_at_expiry_a_bound_is_the_payoff(bound, accrued, payoff):
    assert bound(Smile.flat(100.0, 0.0), 0.04, accrued).value == pytest.approx(payoff)


def test_barriers_must_straddle_the_forward():
    with pytest.raises(ProgrammeError, match="either side of the forward"):
        upper_bound(Smile.flat(100.0, 0.04), 0.04, barriers=(105.0, 120.0))
