"""The law of daily-sampled variance, and the fits that feed it."""

import math

import numpy as np
import pytest
from pytest import approx
from scipy import stats

from backtester.errors import DataError
from backtester.quant.daily_variance import daily_variance, mean_root_of_noise
from backtester.quant.heston import Heston
from backtester.quant.smile import Smile
from backtester.quant.smile_models import fit_to_smile, log_contract


@pytest.mark.parametrize("returns", [1, 5, 21, 504])
@pytest.mark.parametrize("accrued", [0.0, 0.5])
def test_with_constant_volatility_it_is_chi_squared(returns, accrued):
    law = daily_variance(Heston.levy(0.2, 0, 0, 0), returns / 252, returns)
    exact = stats.chi2(returns, scale=1 / returns)
    assert law.mean == approx(0.04 * returns / 252)
    for strike in (0.0, 1.1):
        ends = {"lb": max(strike**2 - accrued, exact.ppf(1e-12)), "ub": exact.isf(1e-12)}
        variance = exact.expect(lambda x, k=strike: accrued + x - k**2, **ends)
        volatility = exact.expect(lambda x, k=strike: math.sqrt(accrued + x) - k, **ends)
        assert law.call("variance", strike, accrued, 1.0) == approx(variance, abs=1e-4)
        assert law.call("volatility", strike, accrued, 1.0) == approx(volatility, abs=1e-4)
    assert mean_root_of_noise(returns) == approx(stats.chi(returns).mean() / returns**0.5)


@pytest.mark.parametrize("simple_returns", [False, True])
def test_it_agrees_with_simulated_days_of_bates(simple_returns):
    model, days, paths = Heston(0.03, 2.0, 0.04, 0.6, -0.7, 2.0, -0.1, 0.05), 21, 60_000
    random, step = np.random.default_rng(0), 1 / 252 / 3
    variance, realised = np.full(paths, model.v0), np.zeros(paths)
    for _ in range(days):
        move = (random.random(paths) < 2 / 252) * random.normal(-0.1, 0.05, paths)
        for own, shared in random.standard_normal((3, 2, paths)):
            size = np.sqrt(np.maximum(variance, 0) * step)
            move += size * (-0.7 * shared + 0.51**0.5 * own - size / 2)
            variance += 2 * (0.04 * step - size**2) + 0.6 * size * shared
        realised += (np.expm1(move) if simple_returns else move) ** 2
    law = daily_variance(model, days / 252, days, simple_returns)
    strike = law.mean**0.5
    for kind, at, paid in (
        ("variance", 0.0, realised),
        ("volatility", 0.0, np.sqrt(realised)),
        ("variance", strike, np.maximum(realised - strike**2, 0)),
    ):
        assert law.call(kind, at, 0.0, law.mean) == approx(paid.mean(), abs=3 * stats.sem(paid))


def test_over_one_return_a_volatility_swap_is_a_straddle():
    model = Heston(0.3, 3.0, 0.3, 10.0, -0.4)
    law = daily_variance(model, 1 / 252, 1)
    straddle = 2 * model.otm_prices(1.0, np.ones(1), 1 / 252)[0]
    assert law.call("volatility", 0.0, 0.0, law.mean) == approx(straddle, rel=0.02)


def test_dispersion_keeps_the_mean_and_raises_the_law_to_a_power():
    law = daily_variance(Heston.levy(0.2, 0, 0, 0), 10 / 252, 10).dispersed(1.15)
    exact = stats.chi2(10)
    root = exact.expect(lambda x: x**0.575) / exact.expect(lambda x: x**1.15) ** 0.5
    assert law.call("variance", 0.0, 0.0, 1.0) == approx(1.0)
    assert law.call("volatility", 0.0, 0.0, 1.0) == approx(root, abs=1e-5)


@pytest.mark.parametrize("jumps", [(), (0.2, -0.15, 0.12)])
def test_a_fit_recovers_the_model_behind_a_smile(jumps):
    model = Heston(0.03, 3.0, 0.03, 0.6, -0.7, *jumps)
    smile = model.smile(1.0, 0.25)
    assert log_contract(model, 0.25) == approx(smile.fair_variance, rel=1e-6)
    fits = fit_to_smile(smile, 0.25, with_jumps=bool(jumps))
    best = max(fits, key=lambda fit: fit.weight)
    assert sum(fit.weight for fit in fits) == approx(1)
    assert best.miss < 0.002
    assert vars(best.model) == approx(vars(model), rel=0.2 if jumps else 0.01)


def test_a_smile_with_no_prices_is_refused():
    with pytest.raises(DataError, match="no prices"):
        fit_to_smile(Smile.flat(1.0, 0.0), 0.25, with_jumps=False)
