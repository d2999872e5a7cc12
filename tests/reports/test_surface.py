import math

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import brentq
from scipy.stats import norm

import backtester
from backtester.api.surface import smile, term_structure
from backtester.errors import DataError
from backtester.store.database import Database
from backtester.strategies.market_settings import MarketSettings
from tests.markets import START, session
from tests.reports.stored import SETTINGS

EXPIRY, YEARS, RATE, FORWARD = session(65), 91 / 365, 0.04, 101.0
# Two lognormals, each as (probability, mean over the forward, volatility).
LAW = (0.8, 1.02, 0.15), (0.2, 0.92, 0.35)


def black_call(forward, strike, vol):
    deviation = vol * math.sqrt(YEARS)
    upper = np.log(forward / strike) / deviation + deviation / 2
    return forward * norm.cdf(upper) - strike * norm.cdf(upper - deviation)


def call(strike):
    return sum(weight * black_call(FORWARD * mean, strike, vol) for weight, mean, vol in LAW)


def true_vol(strike):
    return brentq(lambda vol: black_call(FORWARD, strike, vol) - call(strike), 0.01, 2)


def call_delta(strike):
    deviation = true_vol(strike) * math.sqrt(YEARS)
    return norm.cdf(math.log(FORWARD / strike) / deviation + deviation / 2)


@pytest.fixture(scope="module")
def skewed(tmp_path_factory):
    folder, strikes = tmp_path_factory.mktemp("surface"), np.arange(50.0, 151.0)
    (folder / "market.toml").write_text(SETTINGS)
    names = {"date": START, "underlying": "SIM", "root": "SIM", "expiry": EXPIRY, "strike": strikes}
    calls = math.exp(-RATE * YEARS) * call(strikes)
    puts = calls - math.exp(-RATE * YEARS) * (FORWARD - strikes)
    half = 0.005 * np.minimum(calls, puts)
    sides = [
        pd.DataFrame(names | {"type": kind, "bid": mid - half, "ask": mid + half})
        for kind, mid in (("C", calls), ("P", puts))
    ]
    with backtester.open_database(folder / "skewed.db") as db:
        db.ingest(folder / "market.toml")
        db.ingest(pd.concat(sides))
    with Database.open(folder / "skewed.db") as db:
        yield db


def records(table):
    return [dict(zip(table.columns, row, strict=True)) for row in table.rows]


def test_the_term_structure_is_the_markets_own(skewed):
    [row] = records(term_structure(skewed, "sim", market=MarketSettings(rate=RATE)))
    variance = sum(w * (vol**2 - 2 * math.log(mean) / YEARS) for w, mean, vol in LAW)
    put, call = (
        100 * true_vol(brentq(lambda k, delta: call_delta(k) - delta, 80, 120, args=delta))
        for delta in (0.75, 0.25)
    )
    assert (row["date"], row["expiry"], row["days"], row["warning"]) == (START, EXPIRY, 91, "")
    assert row["forward"] == pytest.approx(FORWARD, abs=1e-3)
    assert row["atm"] == pytest.approx(100 * true_vol(FORWARD), abs=0.03)
    assert row["variance_swap"] == pytest.approx(100 * math.sqrt(variance), abs=0.03)
    strike = 100 * math.sqrt(variance * YEARS * 252 / 65)
    assert row["fair_strike"] == pytest.approx(strike, abs=0.03)
    assert [row["put_25"], row["call_25"], row["skew_25"]] == pytest.approx(
        [put, call, put - call], abs=0.03
    )
    assert "zero is assumed" in records(term_structure(skewed, "SIM"))[0]["warning"]


def test_the_smile_sets_the_fit_between_the_quotes(skewed):
    rows = records(smile(skewed, "SIM", START, EXPIRY, market=MarketSettings(rate=RATE)))
    for row in rows[25:75:7]:
        strike, vol = row["strike"], 100 * true_vol(row["strike"])
        assert row["bid_vol"] < vol < row["ask_vol"]
        assert row["fitted_vol"] == pytest.approx(vol, abs=0.05)
        assert row["type"] == ("put" if strike < FORWARD else "call")
        assert row["delta"] == pytest.approx(call_delta(strike) - (strike < FORWARD), abs=1e-3)


def test_what_is_not_listed_is_refused_with_what_is(skewed):
    with pytest.raises(DataError, match=f"chains run from {START} to {START}"):
        term_structure(skewed, "SIM", session(1))
    with pytest.raises(DataError, match=f"The nearest are SIM {EXPIRY}"):
        smile(skewed, "SIM", START, session(60))
    with pytest.raises(DataError, match="unknown root 'SPXW'"):
        term_structure(skewed, "SIM", root="spxw")
