"""Nine years of 50ETF options: few strikes, one price each, and a price that often leaves them."""

import math
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from backtester.market.disputes import Effect
from backtester.store.database import Database
from backtester.store.market.dispute_survey import Survey
from tests.command import backtester, query
from tests.runs.integration import fair_variance

EXAMPLE = Path(__file__).parents[2] / "data" / "50etf-swaps.toml"
TICK = 0.0001


@pytest.fixture(scope="module")
def folder(real_data):
    return real_data / "50etf-2015-2024"


@pytest.fixture(scope="module")
def db(folder, made_once):
    files = [folder / name for name in ("markets.toml", "closes.csv", "chains")]

    def book(place):
        for arguments in (("ingest", *files, "--symbol", "510050"), ("run", EXAMPLE), ("check",)):
            outcome = backtester(*arguments, "--db", place / "market.db")
            assert outcome.status == 0, outcome.err

    return made_once("shanghai", book) / "market.db"


def strike_gaps(db, folder):
    """Each roll's strike less the independent one, by start date."""
    names = ["date", "kind", "expiry", "strike", "price"]
    rows = pd.read_csv(folder / "chains/option_data.csv.gz", header=0, names=names)
    rows = rows[rows.price > 0].drop_duplicates().drop_duplicates(names[:-1], keep=False)
    chains, gaps = rows.groupby(["date", "expiry"]), {}
    for trade in query(db, "SELECT * FROM trades"):
        chain = chains.get_group((trade["start"], trade["expiry"]))
        prices = chain.pivot_table("price", "strike", "kind")
        calls, puts = prices["看涨"].to_numpy(), prices["看跌"].to_numpy()
        variance = fair_variance(prices.index.to_numpy(), calls, puts, TICK)
        independent = 100 * math.sqrt(variance * 244 / trade["expected_returns"])
        gaps[trade["start"]] = trade["strike"] - independent
    return pd.Series(gaps)


def test_no_roll_is_struck_a_point_above_an_independent_integration(db, folder):
    gaps = strike_gaps(db, folder)
    assert len(gaps) > 105
    assert np.isfinite(gaps).all()
    assert gaps.max() < 1
    assert gaps.abs().mean() < 0.3


def test_nothing_in_the_nine_years_would_stop_a_run(db):
    with Database.open(db) as store:
        found = Survey(store).of("510050")
    assert [one for one in found if one.effect is Effect.stops] == []


def test_a_roll_whose_calls_stop_near_the_money_is_struck_among_its_quotes_and_says_so(db):
    [trade] = query(db, "SELECT * FROM trades WHERE start = '2015-04-22'")
    assert 45.1 < trade["strike"] < 46.0
    assert query(
        db, "SELECT * FROM notices WHERE date = '2015-04-22' AND code = 'variance_beyond_strikes'"
    )


def test_the_gap_of_february_2020_is_marked_although_it_passed_the_last_strike(db):
    [mark] = query(db, "SELECT implied_vol FROM marks WHERE date = '2020-02-03'")
    assert mark["implied_vol"] == pytest.approx(31, abs=1)


def test_the_index_tracks_the_exchanges_own(db, real_data):
    official = pd.read_csv(real_data / "indices/iVX.csv", index_col="date")["iVX"]
    arguments = "--symbol", "510050", "--to", official.index[-1], "--format", "json"
    index = pd.DataFrame(backtester("index", *arguments, "--db", db).rows).set_index("date")
    gaps = (index.vix - official).dropna()
    assert len(gaps) > 700
    # From the index's launch. Its trial values stand three points higher.
    assert gaps["2016-11-28":].abs().mean() < 0.3
