import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from backtester.quant import black
from backtester.quant.payoffs import LogPayoff
from backtester.quant.smile import Smile
from backtester.quant.smile_fit import fit_smile
from backtester.quant.weighted_variance import GammaPayoff
from tests.quant.markets import derivative, heston

STRIKES = np.arange(60.0, 126.0)
YEARS = 0.25
TRUE_PRICES = heston(-0.64).otm_prices(100.3, STRIKES, YEARS)


def listed(prices):
    """Quotes a few percent wide, on a tick of 0.002."""
    bid = np.maximum(np.floor((0.98 * prices - 0.001) / 0.002) * 0.002, 0)
    return bid, np.ceil((1.02 * prices + 0.001) / 0.002) * 0.002


def fair_strike(smile, years=YEARS):
    return 100 * math.sqrt(smile.fair_variance / years)


def flat_fit(forward, strikes, variance):
    prices = black.price(forward, strikes, variance, strikes >= forward)
    return fit_smile(forward, strikes, prices, prices)


@given(st.floats(50, 200), st.floats(0.01, 2), st.booleans())
def test_implied_variance_inverts_the_price(strike, variance, is_call):
    premium = black.price(100.0, strike, variance, is_call)
    assert black.implied_variance(100.0, strike, premium, is_call) == pytest.approx(variance, 1e-4)


def test_an_impossible_price_has_no_implied_variance():
    variances = black.implied_variance(100.0, 90.0, np.array([9.0, 12.0, 101.0]), True)
    assert np.isnan(variances).tolist() == [True, False, True]


def test_put_deltas_are_finite_differences():
    smile = heston(-0.64).smile(100.3, YEARS)
    expected = derivative(lambda f: smile.moved_to(f).prices(STRIKES, False), 100.3, 1e-3)
    assert smile.time_values_and_deltas(STRIKES)[1] == pytest.approx(expected, abs=1e-7)


def test_probabilities_are_the_slope_of_put_prices():
    smile = heston(-0.64).smile(100.3, YEARS)
    expected = derivative(lambda strikes: smile.prices(strikes, False), STRIKES, 1e-3)
    assert smile.probability_below(STRIKES) == pytest.approx(expected, abs=1e-7)


def test_scaling_keeps_the_forward_and_stretches_the_variance():
    scaled = heston(-0.64).smile(100.0, YEARS).scaled(0.5)
    assert scaled.weights @ scaled.means == pytest.approx(1)
    assert scaled.fair_variance == pytest.approx(0.005, rel=0.02)


def test_a_flat_20_with_a_rate_and_a_yield_has_a_fair_strike_of_20():
    smile = flat_fit(100 * math.exp(0.05 - 0.02), np.arange(40.0, 250.0, 5.0), 0.04)
    assert fair_strike(smile, 1.0) == pytest.approx(20, abs=0.002)
    gamma_swap = smile.expect(GammaPayoff(smile.forward, smile.forward))
    assert 100 * math.sqrt(gamma_swap) == pytest.approx(20, abs=0.002)


@pytest.mark.parametrize(("volatility", "years"), [(20, 1.0), (60, 1 / 12), (20, 1 / 252)])
def test_the_wings_are_extended_beyond_80_and_120_percent(volatility, years):
    smile = flat_fit(100.0, np.arange(80.0, 120.1, 0.5), (volatility / 100) ** 2 * years)
    assert fair_strike(smile, years) == pytest.approx(volatility, abs=0.02)


def test_the_fit_lands_inside_the_quotes_and_finds_the_fair_strike():
    bid, ask = listed(TRUE_PRICES)
    smile = fit_smile(100.3, STRIKES, bid, ask)
    assert np.all((bid <= smile.time_values(STRIKES)) & (smile.time_values(STRIKES) <= ask))
    assert fair_strike(smile) == pytest.approx(20, abs=0.03)
    assert smile.expect(LogPayoff(100.3)) == pytest.approx(smile.fair_variance)


def test_a_skewed_wing_is_mostly_recovered_from_few_strikes():
    kept = slice(25, 51, 5)
    bid, ask = listed(TRUE_PRICES)
    assert fair_strike(fit_smile(100.3, STRIKES[kept], bid[kept], ask[kept])) == pytest.approx(
        20, abs=0.3
    )


@given(st.integers(0, 1000), st.floats(0, 0.5))
def test_the_fit_is_free_of_arbitrage_whatever_the_quotes(seed, noise):
    shaken = TRUE_PRICES * np.exp(noise * np.random.default_rng(seed).standard_normal(66))
    smile, strikes = fit_smile(100.3, STRIKES, *listed(shaken)), np.linspace(1e-6, 300, 400)
    calls = smile.prices(strikes, True)
    slopes = np.diff(calls) / np.diff(strikes)
    assert calls[0] == pytest.approx(100.3)
    assert np.all((slopes >= -1 - 1e-9) & (slopes <= 1e-9))
    assert np.all(np.diff(slopes) >= -1e-9)


def test_stub_quotes_do_not_move_the_fair_strike():
    bid, ask = listed(TRUE_PRICES)
    bid[:15], ask[:15] = 0.0, 0.4
    bid[2] = 0.002
    assert fair_strike(fit_smile(100.3, STRIKES, bid, ask)) == pytest.approx(20, abs=0.1)


@pytest.mark.parametrize("row", [15, 30, 40, 50])
@pytest.mark.parametrize("error", [0.1, 0.5, 5.0])
def test_one_wrong_quote_costs_one_row(row, error):
    wrong = TRUE_PRICES.copy()
    wrong[row] *= error
    assert fair_strike(fit_smile(100.3, STRIKES, *listed(wrong))) == pytest.approx(20, abs=0.1)


def test_a_known_price_has_no_time_value():
    assert Smile.flat(100.0, 0.0).prices(np.array([90.0, 100.0, 110.0]), True).tolist() == [
        10,
        0,
        0,
    ]


def test_quick_values_are_within_their_stated_error():
    smile = fit_smile(100.3, STRIKES, 0.98 * TRUE_PRICES, 1.02 * TRUE_PRICES)
    strikes = np.geomspace(5, 2000, 500)
    values, deltas = smile.quick_values_and_deltas(strikes)
    exact_values, exact_deltas = smile.time_values_and_deltas(strikes)
    assert values == pytest.approx(exact_values, rel=0, abs=1e-8 * smile.forward)
    assert deltas == pytest.approx(exact_deltas, rel=0, abs=1e-8)


def test_wing_values_are_the_time_values_whatever_else_is_asked():
    means, weights = np.array([0.7, 1.0, 1.1]), np.array([0.1, 0.6, 0.3])
    smile = Smile(3000.0, weights, means, np.array([0.09, 0.0, 0.0004]))
    strikes = 3000 * np.exp(np.linspace(-6, 6, 121))
    values = smile.wing_values(strikes)
    assert values == pytest.approx(smile.time_values(strikes), rel=1e-10, abs=1e-15)
    assert values.tolist() == [smile.wing_values(strike[None])[0] for strike in strikes]
