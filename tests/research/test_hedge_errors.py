import math

import numpy as np
import pytest
from scipy.stats import norm

from backtester.research.hedge_errors import distribution


def test_standard_errors_are_those_of_a_normal_sample():
    count = 40_000
    found = distribution(np.random.default_rng(0).normal(0, 2, count)).statistics
    expected = {
        "mean": (0, 2),
        "deviation": (2, 2 / math.sqrt(2)),
        "mean_absolute": (2 * math.sqrt(2 / math.pi), 2 * math.sqrt(1 - 2 / math.pi)),
        "p5": (2 * norm.ppf(0.05), 2 * math.sqrt(0.05 * 0.95) / norm.pdf(norm.ppf(0.05))),
    }
    for name, (value, spread) in expected.items():
        error = spread / math.sqrt(count)
        assert found[name].value == pytest.approx(value, abs=3 * error)
        assert found[name].standard_error == pytest.approx(error, rel=0.15)


def test_copies_of_a_trade_on_one_path_add_no_certainty():
    values = np.random.default_rng(0).normal(size=200)
    copied = distribution(np.repeat(values, 4), np.repeat(np.arange(200), 4)).statistics["mean"]
    assert copied == pytest.approx((values.mean(), values.std(ddof=1) / math.sqrt(200)))


def test_too_few_paths_give_no_standard_error_rather_than_zero():
    assert all(math.isnan(e.standard_error) for e in distribution(np.ones(1)).statistics.values())
    assert math.isnan(distribution(np.arange(50.0)).statistics["p1"].standard_error)
