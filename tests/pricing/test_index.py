import math
from datetime import date

import numpy as np
import pytest

from backtester.errors import BacktesterError
from backtester.pricing import stored
from backtester.pricing.worked_example import index_from_files
from backtester.quant.heston import Heston
from tests.pricing.markets import CLOSES, FLAT, START, TODAY, quotes
from tests.quant.markets import heston
from tests.store.rows import load, load_slice

FINE_STRIKES = np.arange(50.0, 150.0, 0.25)


def list_expiry(db, root, expiry, model):
    """Variance accrues in calendar time here. New York's clocks go forward before each expiry."""
    hours = 24 * (expiry - TODAY).days - 1 - 6.5 * (root == "SPX")
    rows = quotes(model, 100.0, hours / 8760, 1.0, FINE_STRIKES)
    load_slice(db, "SPX", str(TODAY), root, str(expiry), rows)


def test_the_columns_are_hestons_30_day_values(db):
    for expiry in (date(2021, 4, 1), date(2021, 4, 9)):
        list_expiry(db, "SPXW", expiry, heston())
    [row] = stored.index(db, "SPX")
    tenor = 30 / 365
    assert (row.vix, row.variance_swap) == pytest.approx((20, 20), abs=0.005)
    true = 100 * heston().volatility_swap(tenor) / tenor**0.5
    assert row.volatility_swap == pytest.approx(true, abs=0.005)
    at_the_money = 100 * (heston().smile(1.0, tenor).at_the_money_variance / tenor) ** 0.5
    assert row.atm == pytest.approx(at_the_money, abs=0.005)
    assert row.realised is None
    assert "no interest rates" in row.warning


def test_fridays_and_morning_series_are_preferred(db):
    wild = Heston.levy(0.35, 0.0, 0.0, 0.0)
    list_expiry(db, "SPXW", date(2021, 4, 9), FLAT)
    list_expiry(db, "SPXW", date(2021, 4, 12), wild)
    list_expiry(db, "SPXW", date(2021, 4, 16), wild)
    list_expiry(db, "SPX", date(2021, 4, 16), FLAT)
    assert stored.index(db, "SPX", 37)[0].vix == pytest.approx(20, abs=0.005)
    assert stored.index(db, "SPX", 37, root="spxw")[0].vix > 30


def test_a_tenor_beyond_the_listed_expiries_is_flagged(flat):
    assert "alone" in stored.index(flat, "SPX", 365)[0].warning


def test_an_unusable_chain_gives_no_number(db):
    load_slice(db, "SPX", str(TODAY), "SPXW", "2021-04-09", [(100.0, 0.0, 1.0, 0.0, 1.0)])
    [row] = stored.index(db, "SPX")
    assert row[1:6] == (None,) * 5
    assert "too few options" in row.warning


def test_realised_volatility_is_that_of_the_days_that_followed(flat):
    first, last = stored.index(flat, "SPX", 7)
    squares = (np.diff(np.log(list(CLOSES.values()))) ** 2).sum()
    assert (first.date, last.date) == (START, TODAY)
    assert first.realised == pytest.approx(100 * math.sqrt(squares * 365 / 7))
    assert last.realised is None


@pytest.mark.parametrize(
    ("choices", "message"),
    [
        ({"tenor_days": 0}, "from 1 to"),
        ({"root": "SPY"}, "unknown root"),
        ({"first": date(2022, 1, 1)}, "run from 2021-03-01 to 2021-03-08"),
    ],
)
def test_a_mistake_is_named(flat, choices, message):
    with pytest.raises(BacktesterError, match=message):
        stored.index(flat, "SPX", **choices)


def test_closes_alone_make_no_index(db):
    load(db, closes=[("SPX", str(TODAY), 100.0)])
    with pytest.raises(BacktesterError, match="No SPX option chains are stored"):
        stored.index(db, "SPX")


def table(path, separator=",", mark=".", encoding="utf-8"):
    lines = [["Days", "Strike", "Call Bid", "Call Ask", "Put Bid", "Put Ask"]]
    for days in (25, 32):
        rows = quotes(FLAT, 100.0, days / 365, 1.0, FINE_STRIKES)
        lines += [[f"{cell:.8f}".replace(".", mark) for cell in (days, *row)] for row in rows]
    path.write_text("".join(separator.join(line) + "\n" for line in lines), encoding)
    return path


@pytest.mark.parametrize("spelling", [(), (";", ",", "utf-8-sig"), ("\t", ".", "utf-16")])
def test_a_table_of_quotes_reads_in_any_spelling(tmp_path, spelling):
    example = index_from_files([table(tmp_path / "quotes.csv", *spelling)], [], [0.0])
    assert example == pytest.approx((20, 0.04, 0.04), rel=5e-4)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("strike,bid,ask\n100,1,2\n", "needs the columns"),
        ("100,1,2,1,2\n105,x,2,1,2\n", "line 2, 'x' is not a number"),
        ("100,1,2,1,2\n105,-1,2,1,2\n", "line 2 a price is negative"),
        ("100,1,2,1,2\n100,1,2,1,2\n", "strike 100 appears twice"),
        ("100,1,2,1,2\n105,1,2,1,2\n", "no option has a bid on one side"),
    ],
)
def test_a_bad_table_is_named(tmp_path, text, message):
    (path := tmp_path / "bad.csv").write_text(text)
    with pytest.raises(BacktesterError, match=f"bad.csv.*{message}"):
        index_from_files([path, path], [100, 200], [0.0])


def test_a_rate_in_percent_is_refused(tmp_path):
    with pytest.raises(BacktesterError, match="as a decimal"):
        index_from_files([table(tmp_path / "quotes.csv")], [], [0.38])
