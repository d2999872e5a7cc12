"""Machine code gives what the same routines give as written. One test compiles, as that is slow."""

import sys
from inspect import isfunction

import numpy as np
import pytest
from numba.core import caching
from pytest import approx
from scipy import optimize

from backtester.quant import black, compiler, kernels, least_squares, smile_fit
from backtester.quant.arrays import Array, median
from backtester.quant.heston import Heston
from backtester.quant.kernels import SOURCES, compiled
from backtester.quant.smile_fit import fit_smile
from backtester.quant.volatility_swap import SyntheticVolatilitySwap
from backtester.research import monte_carlo
from backtester.simulation.scenario import SimulatedWorld
from backtester.strategies.programme_file import parse_programme

MODELS = (
    Heston(0.04, 1.15, 0.04, 0.39, -0.64),
    Heston(0.0004, 3.0, 0.09, 1.5, -0.95),
    Heston(0.6, 2.0, 0.5, 2.0, 0.3, 2.0, -0.1, 0.1),
)
WIDE = np.arange(10.0, 251)


def quote_sets():
    """Exact and ticked, in full and cut short, with a wild quote, and with one or two bids."""
    for model in MODELS:
        for years in 1 / 252, 0.1, 2.0:
            prices = model.otm_prices(100.3, WIDE, years)
            exact = np.where(prices > 1e-6, prices, 0.0), np.maximum(prices, 1e-6)
            yield WIDE, *exact
            bid, ask = np.floor(prices * 98) / 100, np.ceil(prices * 102 + 1e-9) / 100
            for kept in slice(None), slice(84, 97), slice(60, 140, 10), slice(90, 92):
                if bid[kept].any():
                    yield WIDE[kept], bid[kept], ask[kept]
            wild = np.where(WIDE == 97, 1.5, 1.0)
            yield WIDE, bid * wild, ask * wild


def figures():
    found = {}
    for number, quotes in enumerate(quote_sets()):
        smile = fit_smile(100.3, *quotes)
        found["variance", number] = smile.fair_variance
        found["marks", number] = np.concatenate(smile.quick_values_and_deltas(WIDE))
        found["wings", number] = smile.wing_values(np.array([1.0, 20, 90, 101, 300]))
        for accrued in 0.0, 0.03, 4.0:
            swap = SyntheticVolatilitySwap(100.0, accrued)
            found["swap", number, accrued] = np.array(smile.expect_with_delta(swap))
    found["payoff"] = SyntheticVolatilitySwap(100.0).value(np.geomspace(1e-3, 1e7, 41))
    return found


def call_on_paths():
    trade = {"id": "call", "contract": "variance_call", "side": "short", "vega_notional": 1e5}
    trade |= {"strike": 20, "start": "2019-01-02", "expiry": "2019-02-01"}
    keys = {"name": "p", "underlying": "SPX", "trades": [trade], "hedge": {"whole_lots": False}}
    heston = SimulatedWorld.of("heston-jumps")
    world = SimulatedWorld(heston.pricing, heston.real_world, half_spread=0.25)
    [paths] = monte_carlo.simulate([parse_programme(keys)], world, 3)
    return [path.trades[0] for path in paths]


@pytest.mark.filterwarnings("error")  # a kernel that fails to compile only warns
def test_machine_code_agrees_with_the_routines_as_written(monkeypatch):
    written, short = figures(), call_on_paths()
    ran, real = set(), compiler.machine_code

    def spy(kernel):
        def run(*arguments):
            result = real(kernel)(*arguments)
            ran.add(kernel)
            return result

        return run

    monkeypatch.setattr(compiler, "machine_code", spy)
    with compiled():
        for name, figure in figures().items():
            assert figure == approx(written[name], rel=1e-8, abs=1e-9), name
        strikes, variances = np.meshgrid(np.geomspace(30, 300, 21), [0.002, 0.04, 1.0, 36.0])
        prices = black.price(100.0, strikes, variances, strikes >= 100)
        implied = black.implied_variance(100.0, strikes, prices, strikes >= 100)
        assert implied == approx(variances, rel=1e-10)
        smile = fit_smile(100.3, *next(quote_sets()))
        as_integers = smile.wing_values(np.array([95, 105]))
        assert as_integers == approx(smile.time_values(np.array([95.0, 105.0])))

    ran.clear()
    monkeypatch.setattr(monte_carlo, "_FEWEST_STEPS_TO_COMPILE", 0)
    for long, alone in zip(call_on_paths(), short, strict=True):
        assert long.total == approx(alone.total, abs=0.01)
        assert long.causes == approx(alone.causes, abs=0.01)
    assert ran == {each for each in SOURCES if isfunction(each) and hasattr(each, "__wrapped__")}


def test_rounding_in_the_quotes_stays_rounding_in_the_smile():
    for strikes, bid, ask in quote_sets():
        nudged = fit_smile(100.3, strikes, bid * (1 + 1e-15), ask * (1 + 1e-15))
        assert nudged.fair_variance == approx(
            fit_smile(100.3, strikes, bid, ask).fair_variance, 1e-9
        )


def test_the_fit_finds_the_minimum_that_is_found_without_normal_equations(monkeypatch):
    def directly(prices, mid, noise, means, scale, deviation):
        tie = 10 * np.linalg.norm(1 / noise)
        rows = np.vstack([tie * deviation * scale, tie * (means - 1) * scale])
        rows = np.vstack([rows, prices.T * scale / noise[:, None]])
        ridge = np.diag(np.sqrt(0.3 + 1e-13 * (rows**2).sum(axis=0)))
        goal = np.r_[tie * deviation, 0, mid / noise, 0 * scale]
        return optimize.nnls(np.vstack([rows, ridge]), goal, maxiter=5000)[0] * scale

    found = [fit_smile(100.3, *quotes).fair_variance for quotes in quote_sets()]
    monkeypatch.setattr(smile_fit, "_solve", directly)
    expected = [fit_smile(100.3, *quotes).fair_variance for quotes in quote_sets()]
    assert found == approx(expected, rel=1e-9)


def test_the_loops_solve_non_negative_least_squares_as_scipy_does():
    generator = np.random.default_rng(1)
    for count in [1, 2, 3, 5, 8, 12] * 15:
        matrix = generator.normal(size=(count + 2, count)) + generator.normal(size=(count + 2, 1))
        goal = generator.normal(size=count + 2)
        found = SOURCES[least_squares.solve_non_negative](matrix, goal)
        assert found == approx(optimize.nnls(matrix, goal)[0], abs=1e-10)


@pytest.mark.parametrize("values", [[3.0], [2.0, 1.0], [5.0, 1.0, 1.0], [4.0, 2.0, 2.0, 9.0, 7, 7]])
def test_either_median_is_numpys(values):
    assert median(values) == SOURCES[median](values) == np.median(values)


@pytest.fixture
def total(monkeypatch):
    """A small kernel, and the only one."""

    def total(values: Array) -> float:
        return values[0] * len(values)

    monkeypatch.setattr(kernels, "SOURCES", {})
    monkeypatch.setattr(compiler, "SOURCES", kernels.SOURCES)
    return kernels.kernel(total)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("files", ["*.nbc", "*.nbi"])
def test_machine_code_that_was_cut_short_is_made_again(total, monkeypatch, tmp_path, files):
    monkeypatch.setattr(compiler.numba.config, "CACHE_DIR", str(tmp_path))
    compiler._compiled(total)
    [damaged] = tmp_path.rglob(files)
    damaged.write_bytes(damaged.read_bytes()[:100])
    assert compiler._compiled(total)(np.ones(3)) == 3
    assert compiler._compiled(total).stats.cache_hits.total() == 1


def test_a_kernel_is_compiled_with_a_warning_if_it_cannot_be_kept(total, monkeypatch):
    monkeypatch.setattr(caching.CacheImpl, "_locator_classes", [])
    with pytest.warns(UserWarning, match="Set NUMBA_CACHE_DIR"):
        assert compiler._compiled(total)(np.ones(3)) == 3


def test_a_kernel_runs_as_written_if_numba_is_missing_or_refuses_it(total, monkeypatch):
    monkeypatch.setattr(compiler.numba, "njit", None)
    with pytest.warns(UserWarning, match="total could not be compiled"), compiled():
        assert total(np.ones(3)) == 3
    monkeypatch.setitem(sys.modules, "backtester.quant.compiler", None)
    with compiled():
        assert total(np.ones(4)) == 4
