import math
from dataclasses import astuple, replace

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.stats import poisson

from backtester.errors import DataError, ProgrammeError
from backtester.quant import black
from backtester.quant.calibration import ExpiryPrices, calibrate_heston, calibrate_levy
from backtester.quant.heston import Heston
from tests.quant.markets import heston

STRIKES = np.linspace(60, 150, 37)


def test_a_call_matches_fang_and_oosterlee():
    # The benchmark of Fang and Oosterlee (2008), at one and ten years.
    model = Heston(0.0175, 1.5768, 0.0398, 0.5751, -0.5711)
    prices = [model.otm_prices(100.0, np.array([100.0]), years)[0] for years in (1, 10)]
    assert prices == pytest.approx([5.785155450, 22.318945791], abs=1e-6)


def test_jumps_give_mertons_series():
    counts = np.arange(30)[:, None]
    forwards = 100 * np.exp(counts * (-0.1 + 0.005) - 0.5 * math.expm1(-0.095))
    prices = black.price(forwards, STRIKES, 0.02 + 0.01 * counts, STRIKES >= 100)
    expected = poisson.pmf(counts[:, 0], 0.5) @ prices
    model = Heston.levy(0.2, 1.0, -0.1, 0.1)
    assert model.otm_prices(100.0, STRIKES, 0.5) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("years", [1 / 525_600, 1 / 252, 1.0, 10.0])
@pytest.mark.parametrize("jump_rate", [0.0, 0.5])
def test_the_models_smile_reprices_its_options(years, jump_rate):
    model = replace(heston(-0.64), jump_rate=jump_rate, jump_mean=-0.1, jump_sd=0.05)
    expected = model.otm_prices(100.0, STRIKES, years)
    assert model.smile(100.0, years).time_values(STRIKES) == pytest.approx(expected, abs=1e-5)


def test_a_seasoned_volatility_swap_is_lees_integral():
    def integrand(s):
        transform = heston().variance_transform(np.array(-(s**2)), 1.0)
        return (1 - math.exp(-0.02 * s**2) * transform) / s**2

    expected = quad(integrand, 0, np.inf)[0] / math.sqrt(math.pi)
    assert heston().volatility_swap(1.0, 0.02) == pytest.approx(expected, abs=1e-7)


def quoted(model, *tenors):
    return [ExpiryPrices(100.0, t, STRIKES, model.otm_prices(100.0, STRIKES, t)) for t in tenors]


def test_calibration_recovers_heston_from_three_expiries():
    fit = calibrate_heston(quoted(heston(-0.64), 0.25, 1.0, 2.0))
    assert astuple(fit.model) == pytest.approx(astuple(heston(-0.64)), rel=0.03)
    assert fit.volatility_error < 1e-4


def test_calibration_recovers_jumps():
    model = Heston.levy(0.15, 0.8, -0.12, 0.08)
    assert astuple(calibrate_levy(quoted(model, 0.25)).model) == pytest.approx(
        astuple(model), rel=0.05
    )


def test_calibration_reports_a_model_that_does_not_fit():
    assert calibrate_levy(quoted(heston(-0.9), 0.05, 0.25, 2.0)).volatility_error > 0.003


def test_bad_inputs_are_named():
    with pytest.raises(DataError, match="found 0"):
        calibrate_heston(quoted(heston(), 0.0))
    with pytest.raises(ProgrammeError, match="rho between"):
        heston(-1.5)
