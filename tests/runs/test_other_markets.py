"""The example rolls on markets other than SPX, from the vendors' own files."""

import math
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.command import backtester, query

EXAMPLES = Path(__file__).parents[2] / "data"


def roll(folder, name, *files):
    db = folder / "market.db"
    for arguments in (("ingest", *files), ("run", EXAMPLES / f"{name}-roll.toml"), ("check",)):
        outcome = backtester(*arguments, "--db", db)
        assert outcome.status == 0, outcome.err
    return db


def settled(db):
    """With the hedged result before costs, in points."""
    result = "SELECT SUM(total - costs) / t.vega_notional FROM pnl WHERE trade = t.trade"
    return query(
        db, f"SELECT *, ({result}) AS miss FROM trades t WHERE status = 'settled' ORDER BY start"
    )


def notices(db):
    return {row["code"] for row in query(db, "SELECT code FROM notices")}


def yahoo_closes(path):
    return pd.read_csv(path, skiprows=3, header=None, index_col=0)[1]


@pytest.fixture(scope="module")
def nifty(real_data, tmp_path_factory):
    files = real_data / "nifty-2025", real_data / "series/nifty-yahoo.csv"
    return roll(tmp_path_factory.mktemp("nifty"), "nifty", *files)


def test_nifty_trades_realise_the_volatility_of_the_published_closes(nifty, real_data):
    closes, trades = yahoo_closes(real_data / "series/nifty-yahoo.csv"), settled(nifty)
    assert (len(trades), trades[0]["start"]) == (4, "2024-11-01")  # Diwali's session
    for trade in trades:
        returns = np.diff(np.log(closes[trade["start"] : trade["expiry"]]))
        expected = 100 * math.sqrt(252 * np.mean(returns**2))
        assert trade["realised_vol"] == pytest.approx(expected, abs=0.001)


def test_niftys_fair_volatility_tracks_india_vix(nifty, real_data):
    rows = backtester("index", "--symbol", "NIFTY", "--db", nifty, "--format", "json").rows
    index = pd.DataFrame(rows).set_index("date")
    gaps = (index.variance_swap - yahoo_closes(real_data / "series/india-vix-yahoo.csv")).dropna()
    straddled = gaps[~index.warning.str.contains("straddle")[gaps.index]]
    assert len(gaps) > 130
    assert len(straddled) > 70
    assert gaps.abs().mean() < 1
    assert straddled.abs().mean() < 0.5


def test_the_nikkei_hedge_holds_through_the_crash_of_april_2025(real_data, tmp_path):
    db = roll(tmp_path, "nikkei", real_data / "nikkei-2025")
    [trade] = settled(db)
    assert trade["realised_vol"] > trade["strike"] + 15
    assert abs(trade["miss"]) < 1
    [jump] = query(db, "SELECT * FROM attribution WHERE cause = 'jump' AND date = '2025-04-07'")
    fall = math.log(31_136.58 / 33_780.58)
    size = trade["vega_notional"] / (2 * trade["strike"]) * 10_000 * 252 / trade["expected_returns"]
    assert jump["amount"] == pytest.approx(size * fall**3 / 3, rel=0.03)
    assert "settled_on_close" in notices(db)


def test_bitcoin_variance_accrues_on_every_day_of_the_week(real_data, tmp_path):
    trades = settled(roll(tmp_path, "btc", real_data / "btc-2026"))
    assert len(trades) == 3
    for trade in trades:
        days = (pd.Timestamp(trade["expiry"]) - pd.Timestamp(trade["start"])).days
        assert trade["expected_returns"] == days
        assert abs(trade["miss"]) < 0.1 * trade["strike"]


def test_a_stock_rolls_weekly_across_a_day_that_the_vendor_missed(real_data, tmp_path):
    db = roll(tmp_path, "aapl", real_data / "layouts/optionsdx")
    trades = settled(db)
    assert [trade["expiry"][-2:] for trade in trades] == ["08", "15", "22", "29"]
    assert query(db, "SELECT * FROM notices WHERE date = '2016-04-18'")
    assert all(abs(trade["miss"]) < 0.1 * trade["strike"] for trade in trades)
