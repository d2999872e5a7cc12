import math

import numpy as np
import pytest

from backtester.quant.heston import Heston
from backtester.simulation.paths import Crash, draw_path

HESTON = Heston(0.09, 1.15, 0.04, 0.6, -0.64)
JUMPY = Heston(0.04, 1.15, 0.04, 0.39, -0.64, 2.0, -0.08, 0.05)
CONSTANT = Heston.levy(0.2, 0.0, 0.0, 0.0)


def draws(model, drift=0.0, count=8000):
    generator = np.random.default_rng(1)
    return [draw_path(model, drift, 2, 0.25, generator) for _ in range(count)]


def assert_mean(samples, expected):
    assert abs(np.mean(samples) - expected) < 3.5 * np.std(samples) / math.sqrt(len(samples))


@pytest.mark.parametrize("model", [HESTON, JUMPY, CONSTANT])
def test_paths_reprice_the_models_options_and_grow_at_the_drift(model):
    prices = np.exp([path.log_returns.sum() - 0.3 * 0.5 for path in draws(model, drift=0.3)])
    put, call = model.otm_prices(1.0, np.array([0.8, 1.15]), 0.5)
    assert_mean(prices, 1.0)
    assert_mean(np.maximum(0.8 - prices, 0), put)
    assert_mean(np.maximum(prices - 1.15, 0), call)


def test_variance_has_the_square_root_processs_moments_and_stays_positive():
    final = np.array([path.variances[-1] for path in draws(HESTON)])
    kept = math.exp(-1.15 * 0.5)
    mean = 0.04 + 0.05 * kept
    assert final.min() > 0
    assert_mean(final, mean)
    spread = 0.36 / 1.15 * (0.09 * kept * (1 - kept) + 0.04 / 2 * (1 - kept) ** 2)
    assert_mean((final - mean) ** 2, spread)


def test_a_longer_path_begins_with_the_shorter_one():
    short, long = (draw_path(JUMPY, 0, n, 1 / 252, np.random.default_rng(3)) for n in (10, 30))
    assert list(long.log_returns[:10]) == list(short.log_returns)


def test_a_crash_sets_that_sessions_return_and_variance():
    path = draw_path(HESTON, 0.06, 5, 1 / 252, np.random.default_rng(0), Crash(3, -0.1, 0.25))
    assert (path.log_returns[2], path.variances[3]) == pytest.approx((-0.1, 0.25))
