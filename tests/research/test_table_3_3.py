"""Table 3.3 of Carr and Lee (2007). The script's full size is in docs/explanation/results.md.

The engine is too slow for the paper's 400 paths here. So a separate calculation reproduces the
table on the product's paths, and the engine must agree with it path by path.
"""

import math
from itertools import combinations

import numpy as np
import pytest

from backtester.research.monte_carlo import simulate
from backtester.simulation.listing import Listing
from backtester.simulation.paths import draw_path
from scripts import table_3_3
from tests.research.ideal_hedges import hedge_errors

TRUE_PRICE = 0.011486
# Mean absolute errors in per cent of the true price, from 400 paths.
PUBLISHED = {
    "fixed genuine": 4.7,
    "fixed hybrid": 6.7,
    "fixed synthetic": 8.1,
    "rolling genuine": 3.5,
    "rolling hybrid": 5.5,
    "rolling synthetic": 6.2,
}
PUBLISHED_PATHS, PATHS, ENGINE_PATHS, SEED = 400, 200, 2, 0
# In per cent of the price. The engine has only listed strikes, and a smile fitted to them.
STRIKES_ERROR = 0.5


@pytest.fixture(scope="module")
def ideal():
    """Each hedge's errors on the first paths of the seed, in per cent of the true price."""
    world = table_3_3.PAPER.real_world, table_3_3.PAPER.drift
    randoms = (np.random.default_rng([SEED, path]) for path in range(PATHS))
    paths = [draw_path(*world, 252, 1 / 252, random, None) for random in randoms]
    errors = hedge_errors(
        np.column_stack([path.log_returns for path in paths]),
        np.column_stack([path.variances for path in paths]),
    )
    return {hedge: 100 * error / TRUE_PRICE for hedge, error in errors.items()}


def standard_error(sample):
    return sample.std(ddof=1) / math.sqrt(len(sample))


def test_the_true_price_is_hestons():
    assert table_3_3.true_price(table_3_3.PAPER.pricing) == pytest.approx(TRUE_PRICE, abs=5e-7)


@pytest.mark.parametrize("hedge", PUBLISHED)
def test_an_ideal_hedges_error_is_the_published_one(ideal, hedge):
    """Within three standard errors of the two samples, which is less than a quarter of it."""
    misses = np.abs(ideal[hedge])
    band = 3 * standard_error(misses) * math.sqrt(1 + PATHS / PUBLISHED_PATHS)
    assert abs(misses.mean() - PUBLISHED[hedge]) < band < PUBLISHED[hedge] / 4


@pytest.mark.parametrize(
    ("better", "worse"),
    [(f"rolling {swaps}", f"fixed {swaps}") for swaps in ("genuine", "hybrid", "synthetic")]
    + [
        (f"{start} genuine", f"{start} {swaps}")
        for start in ("fixed", "rolling")
        for swaps in ("hybrid", "synthetic")
    ],
)
def test_on_common_paths_the_hedges_rank_as_published(ideal, better, worse):
    lead = np.abs(ideal[worse]) - np.abs(ideal[better])
    assert lead.mean() > 3 * standard_error(lead)


@pytest.mark.parametrize("start", ["fixed", "rolling"])
def test_the_synthetic_hedge_gains_on_the_hybrid_by_selling_dearer(ideal, start):
    """Their absolute errors are too close to rank. A synthetic volatility swap is too low, which
    overstates the volatility of volatility and so the call's price."""
    lead = ideal[f"{start} synthetic"] - ideal[f"{start} hybrid"]
    assert lead.mean() > 3 * standard_error(lead)


def test_the_engine_makes_each_ideal_hedges_error_and_no_others(ideal, monkeypatch):
    results = []

    def recording(*arguments):
        results.extend(simulate(*arguments))
        return results

    monkeypatch.setattr(table_3_3, "simulate", recording)
    _, _, *lines = table_3_3.table_lines("paper", ["paper"], ENGINE_PATHS, SEED)
    printed = {
        hedge: float(cell.split()[0]) for _, hedge, cell, *_ in (x.split(" | ") for x in lines)
    }
    expected = {hedge: errors[:ENGINE_PATHS] for hedge, errors in ideal.items()}
    assert list(printed) == list(PUBLISHED)
    one_percent = TRUE_PRICE * table_3_3.MONEY_PER_VARIANCE / 100
    for hedge, paths in zip(printed, results, strict=True):
        errors = [path.trades[0].total / one_percent for path in paths]
        assert errors == pytest.approx(expected[hedge], abs=STRIKES_ERROR), hedge
        assert printed[hedge] == pytest.approx(np.abs(errors).mean(), abs=0.01), hedge
    for one, other in combinations(expected.values(), 2):
        assert np.abs(one - other).max() > 2 * STRIKES_ERROR


def test_a_hybrid_hedge_sells_at_the_genuine_price():
    """Section 3.3: genuine quotes give the price and the ratios, and synthetic swaps are traded."""
    week = Listing.one_expiry(5)
    names = "rolling genuine", "rolling hybrid", "rolling synthetic"
    programmes = [table_3_3.programme(name, table_3_3.SIX[name], week) for name in names]
    results = simulate(programmes, table_3_3.PAPER, 1, listing=week)
    genuine, hybrid, synthetic = (paths[0].trades[0].premium for paths in results)
    assert hybrid == genuine != synthetic
