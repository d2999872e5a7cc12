"""The model range in `risk` and in the report, and a stored run that Heston's model marks."""

import shutil
from datetime import date

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import backtester as bt
from backtester.errors import DataError
from backtester.market.markets import Markets
from backtester.models import daily_models
from backtester.reports.history import History
from backtester.reports.model_risk_section import model_risk_sections
from backtester.reports.page import Table
from backtester.store.database import Database
from tests.command import backtester, query

SESSIONS = Markets().calendar("XNYS").sessions(date(2019, 1, 2), date(2019, 1, 25))
START, LAST, EXPIRY, VEGA, STRIKE = SESSIONS[-3], SESSIONS[-1], date(2019, 2, 15), 1e5, 19.0
SWAP = {"contract": "volatility_swap", "start": START, "expiry": EXPIRY, "strike": STRIKE}
BOOK = {
    "name": "book",
    "underlying": "SPX",
    "market": {"chains": "reconstructed", "rate": 0.0},
    "hedge": {"model": "heston", "whole_lots": False},
    "strategy": [
        {"name": "sold", "trades": [SWAP | {"id": "s", "side": "short", "vega_notional": VEGA}]},
        {
            "name": "bought",
            "hedge": {"model": "carr_lee", "method": "none"},
            "trades": [SWAP | {"id": "b", "side": "long", "vega_notional": VEGA}],
        },
    ],
}


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    path = tmp_path_factory.mktemp("models") / "book.db"
    moves = 0.01 * np.random.default_rng(3).normal(size=len(SESSIONS)).cumsum()
    with bt.open_database(path) as db:
        for symbol, first, beta in (("SPX", 2700, 1), ("VIX", 20, -5)):
            closes = pd.DataFrame({"date": SESSIONS, "close": first * np.exp(beta * moves)})
            db.ingest(closes, symbol=symbol)
        db.run(BOOK)
        db.run(BOOK, name="resumed", last=START)
        daily_models._fitted.cache_clear()
        db.run(BOOK, name="resumed")
    return path


def table(*arguments):
    return backtester(*arguments, "--format", "json").rows


def prices(path, day):
    terms = "--symbol", "SPX", "--start", START, "--date", day, "--expiry", EXPIRY
    more = "--strike", STRIKE, "--chains", "reconstructed", "--db", path
    rows = table("price", "volatility_swap", *terms, *more)
    return {row["method"]: VEGA * (row["present_value"] or np.nan) for row in rows}


def test_each_strategy_has_its_own_model_and_the_run_resumes_and_passes_check(path):
    marks = "select trade, date, value, vega from marks where run = '{}' order by trade, date"
    whole, resumed = (query(path, marks.format(name)) for name in ("book", "resumed"))
    assert whole == resumed
    priced = prices(path, LAST)
    assert whole[2]["value"] == approx(priced["synthetic"], abs=0.01)
    assert whole[5]["value"] == approx(-priced["heston_daily"], abs=0.01)
    assert backtester("check", "book", "--db", path).status == 0


def test_risk_nets_the_trades_under_each_model(path):
    sold, bought, total = table("risk", "book", "--db", path)
    priced = prices(path, LAST)
    for column in ("model_low", "model_high", "prudent_low", "prudent_high"):
        assert bought[column] == approx(priced[column])
    width = priced["model_high"] - priced["model_low"]
    assert width > 0.01 * VEGA and sold["model_high"] - sold["model_low"] == approx(width)
    options = sold["value"] + priced["heston_daily"]
    assert [total["prudent_low"], total["prudent_high"]] == approx([options] * 2)
    assert abs(sold["vega"]) < 0.05 * abs(bought["vega"])


def test_risk_says_when_a_model_is_missing(path, monkeypatch):
    real = daily_models._fitted

    def fitted(family, *terms):
        if family == "bates":
            raise DataError("the search does not settle")
        return real(family, *terms)

    monkeypatch.setattr(daily_models, "_fitted", fitted)
    outcome = backtester("risk", "book", "--db", path)
    assert "model_low" in outcome.out and "lacks Bates, so may be too narrow" in outcome.err


def test_the_report_agrees_with_price_at_the_last_close_and_at_entry(path):
    with Database.open(path) as db:
        [section] = model_risk_sections(History(db, "book"))
    last, entry = (block for block in section.blocks if isinstance(block, Table))
    names = "synthetic", "carr_lee_daily", "heston_daily", "bates_daily", "prudent_low"
    for shown, day in ((last, LAST), (entry, START)):
        [row], priced = (row for row in shown.rows if row[0] == "b"), prices(path, day)
        expected = [priced[name] for name in names]
        assert [cell.value for cell in row[1:6]] == approx(expected, abs=0.01)
    assert last.total[-1].value == approx(0, abs=1e-6)


def test_check_says_that_it_cannot_test_the_formulas_of_a_swap_on_a_model(path, tmp_path):
    swap = SWAP | {"contract": "variance_swap", "side": "short", "vega_notional": VEGA}
    keys = {key: BOOK[key] for key in ("underlying", "market", "hedge")}
    with bt.open_database(shutil.copy(path, tmp_path)) as db:
        checks = db.run(keys | {"name": "swap", "trades": [swap]}).check().set_index("check")
    assert "swaps not tested" in checks.detail["variance swaps match their formulas"]
