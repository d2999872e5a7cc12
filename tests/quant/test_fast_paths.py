"""Each quick method against the general one that it stands in for."""

import numpy as np
from pytest import approx

from backtester.quant import black
from backtester.quant.smile import Smile
from backtester.quant.volatility_swap import swap_values_and_slopes


def test_the_volatility_swaps_series_agrees_with_its_quadrature():
    grid = np.meshgrid(np.linspace(-3.5, 3.5, 29), [0, 1e-8, 1e-4, 0.04, 1, 3.5])
    moves, variances = (each.ravel() for each in grid)
    by_series = swap_values_and_slopes(moves, variances)
    # One move beyond the series' reach sends them all to the quadrature.
    by_quadrature = swap_values_and_slopes(np.append(moves, 4.0), np.append(variances, 0.0))
    for quick, general in zip(by_series, by_quadrature, strict=True):
        assert quick == approx(general[:-1], rel=1e-13, abs=1e-15)


def test_chains_solved_together_get_to_the_bit_what_each_gets_alone():
    strikes, variances = np.linspace(60, 160, 41), [0.004, 0.04, 0.5]
    prices = [black.price(100.0, strikes, each, strikes >= 100) for each in variances]
    alone = [black.implied_variance(100.0, strikes, each, strikes >= 100) for each in prices]
    every = np.tile(strikes, 3)
    together = black.implied_variance(100.0, every, np.concatenate(prices), every >= 100)
    assert together.tolist() == np.concatenate(alone).tolist()
    assert together == approx(np.repeat(variances, 41), rel=1e-10)


def test_one_strikes_deviation_is_that_of_the_array_solver_far_into_the_wings():
    smile = Smile(100.0, np.array([0.8, 0.2]), np.array([1.02, 0.92]), np.array([1e-3, 6e-3]))
    strikes = np.array([1, 8, 30, 70, 99, 100, 104, 150, 400, 1200, 5000.0])
    expected = np.sqrt(smile.implied_variances(strikes))
    assert np.isnan(expected[-1]) and np.isfinite(expected[1:-1]).all()
    found = [smile.implied_deviation(strike) for strike in strikes]
    assert found == approx(expected, rel=1e-9, nan_ok=True)
