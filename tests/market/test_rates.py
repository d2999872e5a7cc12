import math
from datetime import date

import pytest

from backtester.errors import DataError
from backtester.market.rates import RateCurve, continuous_rate

DAY = date(2019, 1, 2)


def test_a_bond_equivalent_yield_compounds_twice_a_year():
    curve = RateCurve.flat(DAY, continuous_rate(5.0))
    assert curve.discount(1.0) == pytest.approx(1.025**-2)


def test_forward_rates_are_constant_between_tenors_and_the_ends_are_flat():
    curve = RateCurve(DAY, (1.0, 2.0), (0.02, 0.03))
    assert curve.discount(1.25) == pytest.approx(math.exp(-0.02 - 0.25 * 0.04))
    assert (curve.rate(0.0), curve.rate(30.0)) == (0.02, 0.03)


def test_a_rate_that_is_probably_a_percentage_is_refused():
    assert RateCurve.flat(DAY, -0.006).discount(1.0) > 1
    with pytest.raises(DataError, match="probably a percentage"):
        RateCurve.flat(DAY, -0.62)
