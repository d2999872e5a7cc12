"""A small seeded run of the script. Its full size is in docs/simulation.md."""

import math

import pytest

from backtester.research.monte_carlo import simulate
from backtester.simulation.listing import Listing
from scripts import table_3_3

PATHS = 4
# The mean absolute error and the deviation, from 20,000 paths of an independent simulation.
EXPECTED = {
    "fixed genuine": (4.75, 5.8),
    "fixed hybrid": (6.88, 8.0),
    "fixed synthetic": (7.74, 8.4),
    "rolling genuine": (3.44, 4.1),
    "rolling hybrid": (5.65, 6.7),
    "rolling synthetic": (6.06, 6.1),
}


def test_the_true_price_is_hestons():
    assert table_3_3.true_price(table_3_3.PAPER.pricing) == pytest.approx(0.011486, abs=5e-7)


def test_the_six_errors_are_within_sampling_error_of_the_table():
    """Too few paths to rank the hedges; but a wrong delta or sampling gives errors of 18 to 66."""
    _, _, *lines = table_3_3.table_lines("paper", ["paper"], PATHS, seed=0)
    cells = [line.split(" | ") for line in lines]
    found = {hedge: float(error.split()[0]) for _, hedge, error, *_ in cells}
    assert found.keys() == EXPECTED.keys()
    for hedge, (mean_absolute, deviation) in EXPECTED.items():
        assert found[hedge] == pytest.approx(mean_absolute, abs=2 * deviation / math.sqrt(PATHS))
    assert len(set(found.values())) == 6


def test_a_hybrid_hedge_sells_at_the_genuine_price():
    """Section 3.3: genuine quotes give the price and the ratios, and synthetic swaps are traded."""
    week = Listing.one_expiry(5)
    names = "rolling genuine", "rolling hybrid", "rolling synthetic"
    programmes = [table_3_3.programme(name, table_3_3.SIX[name], week) for name in names]
    results = simulate(programmes, table_3_3.PAPER, 1, listing=week)
    genuine, hybrid, synthetic = (paths[0].trades[0].premium for paths in results)
    assert hybrid == genuine != synthetic
