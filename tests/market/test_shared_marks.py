"""A slice prices its strikes once, and each strip gets the marks that it would by itself."""

import numpy as np
import pytest

from backtester.market.day import MarketDay
from tests.markets import FlatMarket, prices_from, session

LISTED = np.arange(80.0, 121.0)


@pytest.mark.parametrize(
    "strikes",
    [LISTED, LISTED[3:-2], LISTED[20:23], np.append(LISTED[3:-2], 130.5)],
    ids=["all", "most", "few", "one unlisted"],
)
def test_a_strips_marks_are_those_of_its_options_one_by_one(strikes):
    source = FlatMarket(prices_from([0.01] * 10), strikes=LISTED, half_spread=0.01, rate=0.03)
    listed = MarketDay(source, session(0)).slice(source.series[0])
    singles = [listed.marks(np.array([strike])) for strike in strikes]
    marks = listed.marks(strikes)
    for whole, parts in zip(marks, zip(*singles, strict=True), strict=True):
        np.testing.assert_allclose(whole, np.concatenate(parts, axis=-1), rtol=0, atol=1e-12)
    assert listed.marks(strikes.copy()) is marks
