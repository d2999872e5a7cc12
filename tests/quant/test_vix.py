import numpy as np
import pytest

from backtester.errors import DataError
from backtester.quant.vix import BidAsk, Term, constant_maturity, term_variance

STRIKES = np.arange(70.0, 111.0, 5.0)
CALLS = np.array([31, 26, 21, 16, 11.5, 7, 4, 2, 1])
PUTS = np.array([0.1, 0.2, 0.3, 0.4, 0.5, 1, 3, 6, 10])


def variance(put_bids=PUTS):
    return term_variance(STRIKES, BidAsk(CALLS, CALLS), BidAsk(np.array(put_bids), PUTS), 1.0)


def by_hand(*widths):
    mids = [0.1, 0.2, 0.3, 0.4, 0.5, 1, 3.5, 2, 1]
    return 2 * sum(w * m / k**2 for w, m, k in zip(widths, mids, STRIKES, strict=True)) - 0.01**2


def test_the_strip_is_centred_on_the_strike_below_the_parity_forward():
    assert variance() == pytest.approx(by_hand(*[5] * 9))


def test_one_zero_bid_is_skipped_and_two_end_the_wing():
    assert variance([0.1, 0, 0, 0.4, 0, *PUTS[5:]]) == pytest.approx(
        by_hand(0, 0, 0, 10, 0, 7.5, 5, 5, 5)
    )


@pytest.mark.parametrize("bid", [np.nan, 9.0])
def test_missing_and_crossed_quotes_do_not_end_the_wing(bid):
    assert variance([0.1, bid, bid, *PUTS[3:]]) == pytest.approx(by_hand(15, 0, 0, 10, *[5] * 5))


def test_an_empty_wing_gives_no_index():
    with pytest.raises(DataError, match="one side"):
        variance([*PUTS[:4], 0, 0, *PUTS[6:]])


def test_total_variance_is_interpolated():
    assert constant_maturity(Term(0.1, 0.001), Term(0.3, 0.015), 0.2) == pytest.approx(20)
