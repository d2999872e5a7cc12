from dataclasses import astuple

import numpy as np
import pytest

from backtester.errors import DataError
from backtester.quant import black
from backtester.quant.skew_rules import DeltaSkew, StrikeSkew, fit_skew, log_contract_greeks
from backtester.quant.smile import Smile
from backtester.quant.smile_fit import fit_smile
from backtester.quant.volatility_forward import fair_volatility, smile_volatility
from tests.quant.markets import derivative, lognormal_mean


@pytest.mark.parametrize(
    ("rule", "skew"),
    [
        ("strike", StrikeSkew(0.3, 0.2)),
        ("delta", DeltaSkew(0.3, 0.1, 0.1)),
        ("two_slopes", DeltaSkew(0.3, 0.12, 0.05)),
    ],
)
def test_a_rule_recovers_the_skew_that_made_the_quotes(rule, skew):
    strikes = np.arange(60.0, 150.0)
    variances = skew.volatilities(100.0, strikes, 0.25) ** 2 * 0.25
    prices = black.price(100.0, strikes, variances, strikes >= 100)
    fit = fit_skew(fit_smile(100.0, strikes, prices, prices), 0.25, rule)
    assert astuple(fit.skew) == pytest.approx(astuple(skew), abs=1e-3)
    assert fit.volatility_error < 2e-4


def test_the_log_contracts_greeks_are_finite_differences():
    def value(price=104.0, variance=0.09, years=0.2):
        return lognormal_mean(lambda s: -2 / 0.5 * np.log(s / 100), price, variance * years)

    expected = (
        value(),
        derivative(value, 104.0, 0.01),
        derivative(lambda s: derivative(value, s, 0.01), 104.0, 0.01),
        derivative(lambda v: value(variance=v), 0.09, 1e-3),
        -derivative(lambda t: value(years=t), 0.2, 1e-3),
    )
    assert log_contract_greeks(104.0, 100.0, 0.3, 0.2, 0.5) == pytest.approx(expected, rel=1e-5)


def test_the_1996_weights_price_the_log_payoffs_first_two_terms():
    smile, strikes = Smile.flat(100.0, 0.09 / 4), np.arange(3000, 25001) / 100
    for adjusted in (False, True):
        terms = lognormal_mean(
            lambda s, cubic=adjusted: (s - 1) ** 2 - cubic * 2 / 3 * (s - 1) ** 3, 1.0, 0.09 / 4
        )
        volatility = smile_volatility(smile, strikes, 100.0, 0.25, adjusted)
        assert volatility == pytest.approx((4 * terms) ** 0.5, rel=1e-6)


def test_worthless_options_are_refused():
    with pytest.raises(DataError, match="no time value"):
        fit_skew(Smile.flat(100.0, 0.0), 0.1, "delta")
    with pytest.raises(DataError, match="no fair volatility"):
        fair_volatility(0.0, 100.0, 110.0, 1.0)
