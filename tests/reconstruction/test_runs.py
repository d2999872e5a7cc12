import math
import shutil
from datetime import date

import numpy as np
import pandas as pd
import pytest
from pytest import approx

from backtester.reconstruction.shape import BUILT_IN
from backtester.runs.sources import open_source
from backtester.store.database import Database
from backtester.strategies.market_settings import MarketSettings
from tests.command import backtester, query
from tests.reconstruction.free_data import CLOSES, RATE, VIX, load, load_usual
from tests.reconstruction.test_source import DAY, DECEMBER

START, EXPIRY = date(2018, 9, 19), date(2018, 10, 19)  # 30 days
PROGRAMME = f"""
underlying = "SPX"
[market]
chains = "reconstructed"
[roll]
contract = "variance_swap"
side = "short"
vega_notional = 100_000
tenor_days = 30
start = {START}
end = {START}
"""
SAID = "The SPX chains are reconstructed from its closes and VIX"
STEEP = BUILT_IN.read_text().replace('index = "VIX"', 'index = "TWICE"').replace('"SPX"', '"^gspc"')


@pytest.fixture(scope="module")
def booked_folder(template, tmp_path_factory):
    folder = tmp_path_factory.mktemp("booked")
    shutil.copy(template, folder / "free.db")
    (folder / "swap.toml").write_text(PROGRAMME)
    outcome = backtester("run", folder / "swap.toml", "--db", folder / "free.db")
    assert outcome.err.startswith("What could change the result:\nNotice reconstructed_chains")
    return folder


@pytest.fixture
def booked(booked_folder, tmp_path, monkeypatch):
    """A folder with swap.toml, and a database in which it has been run."""
    monkeypatch.chdir(shutil.copytree(booked_folder, tmp_path / "work"))
    monkeypatch.setenv("BACKTESTER_DB", "free.db")
    return tmp_path / "work"


def reload(folder, **series):
    with Database.open("free.db") as db:
        load(db, folder / "series", **series)


def source_with(db, **keys):
    return open_source(db, "^GSPC", MarketSettings(chains="reconstructed", reconstruction=keys))


def test_a_swap_is_struck_at_the_vix_and_pays_on_the_closes(booked):
    [trade] = query("free.db", "SELECT * FROM trades")
    returns = np.log(CLOSES[START:EXPIRY]).diff().dropna()
    assert trade["realised_vol"] == approx(100 * math.sqrt(252 * (returns**2).mean()))
    # The same total variance, on a year of 252 sessions in place of 365 days.
    assert trade["strike"] ** 2 * len(returns) / 252 == approx(VIX[START] ** 2 * 30 / 365)
    [pnl] = query("free.db", "SELECT SUM(contract) c, SUM(total - costs) hedged FROM pnl")
    assert abs(pnl["hedged"]) < 0.1 * abs(pnl["c"])


def test_nothing_made_up_is_stored_as_market_data(booked):
    for table in ("slices", "fitted_smiles", "chain_spots"):
        assert query("free.db", f"SELECT * FROM {table}") == []


@pytest.mark.parametrize(
    "command",
    [
        "run swap.toml",
        "ledger pnl swap --date 2018-10-10",
        "ledger explain swap",
        "ledger runs",
        "stress swap --gap -10 --date 2018-10-10",
        "sweep swap.toml --set hedge.ratio=0.5,1 --workers 1 --to 2018-09-21",
        "frontier swap.toml --max-legs 5 --risk-aversion 1",
    ],
)
def test_every_summary_says_that_the_chains_are_reconstructed(booked, command):
    outcome = backtester(*command.split())
    assert outcome.status == 0 and SAID in outcome.err, outcome.err
    assert all(grade in outcome.err for grade in ("Exact: ", "Close: ", "Indicative: "))


def test_pages_and_exports_say_so_too(booked):
    assert backtester("run", "swap.toml", "--name", "brief", "--to", "2018-09-21").status == 0
    for command in ("report swap", "compare swap brief"):
        assert backtester(*command.split(), "--out", "page.html").status == 0
        assert SAID in (booked / "page.html").read_text("utf-8")
    readers = {"csv": pd.read_csv, "json": pd.read_json, "parquet": pd.read_parquet}
    for suffix, read in (readers | {"xlsx": pd.read_excel}).items():
        backtester("ledger", "pnl", "swap", "--from", "2018-10-10", "--out", f"pnl.{suffix}")
        table = read(f"pnl.{suffix}")
        assert set(table["chains"]) == {"reconstructed"} and SAID in table["chains_notice"][0]


def test_the_books_check_and_a_corrected_vix_shows_as_changed_data(booked):
    outcome = backtester("check")
    assert outcome.status == 0 and "has changed" not in outcome.err
    day = date(2018, 10, 3)
    reload(booked, VIX=VIX.where(VIX.index != day, 19.5))
    changed = f"The data for {day} has changed since it was booked: VIX value was {VIX[day]} and"
    assert changed in backtester("check").err
    assert changed in backtester("run", "swap.toml").err
    assert backtester("restate", "swap.toml").status == 0
    assert "has changed" not in backtester("check").err


def test_a_series_that_arrives_later_shows_as_changed_data(booked):
    reload(booked, SKEW=pd.Series(135.0 + np.arange(len(VIX)) % 3, VIX.index))
    assert f"The data for {START} has changed" in backtester("check").err


def test_a_vix_that_comes_to_be_disputed_is_said_of_the_run(booked):
    reload(booked, VIX=VIX.where(VIX.index != date(2018, 10, 3), 195.0))
    assert "backtester confirm VIX 2018-10-03" in backtester("ledger", "trades", "swap").err
    assert backtester("run", "swap.toml", "--replace").status == 1
    assert backtester("confirm", "VIX", "2018-10-03").status == 0
    assert backtester("run", "swap.toml", "--replace").status == 0


def test_a_hole_and_the_start_of_the_vix_are_named(booked):
    hole = date(2018, 9, 25)
    with Database.open("late.db") as db:
        load_usual(db, booked / "late", VIX=VIX[START:].drop(hole))
    (booked / "early.toml").write_text(PROGRAMME.replace(f"start = {START}", "start = 1985-01-01"))
    said = backtester("run", "early.toml", "--to", "2018-09-26", "--db", "late.db").err
    assert f"both stored from {START}" in said and f"There is no VIX for {hole}" in said
    said = backtester("run", "early.toml", "--to", "2018-09-10", "--replace", "--db", "late.db").err
    assert f"chains from {START} to 2019-01-31, on the days with both its close and VIX" in said


def test_the_evening_batch_and_the_desk_are_refused(booked):
    outcome = backtester("daily", "swap.toml", "--as-of", "2018-10-10", "--out", "out")
    assert outcome.status == 1 and "cannot be run each evening" in outcome.out + outcome.err
    (booked / "swap.toml").write_text(PROGRAMME.replace("reconstructed", "listed"))
    backtester("daily", "swap.toml", "--as-of", "2018-10-10", "--out", "out")
    assert not list(booked.glob("out/**/*.csv"))
    (booked / "fills.csv").write_text(f"date,symbol,side,lots,price\n{START},SPX,buy,2,2800\n")
    assert "cannot take a desk's fills" in backtester("fills", "import", "swap", "fills.csv").err


@pytest.mark.parametrize(
    "command",
    [
        "sweep swap.toml --set hedge.ratio=0,1,nonsense --workers 1 --to 2018-09-21",
        "sweep swap.toml --set hedge.method=none --workers 1 --walk-forward 1",
        "frontier swap.toml --max-legs 5 --risk-aversion 1",
    ],
)
def test_a_file_of_variants_names_its_chains_last(booked, command):
    header, *rows = backtester(*command.split(), "--format", "csv").out.splitlines()
    assert header.endswith(",chains") and len(rows) == 3
    assert all(row.endswith(",reconstructed") for row in rows)


def test_a_sweep_reconstructs_each_variants_own_chains(booked):
    grid = "--set", "market.reconstruction.half_spread=0.2,0.8", "--set", "market.rate=0,0.08"
    flags = "--workers", 1, "--to", "2018-09-24", "--format", "json"
    rows = backtester("sweep", "swap.toml", *grid, *flags).rows
    assert len({row["total"] for row in rows}) == 4
    settings = "rate = 0.08\nreconstruction = { half_spread = 0.8 }\n[roll]"
    (booked / "wide.toml").write_text(PROGRAMME.replace("[roll]", settings))
    [alone] = backtester("run", "wide.toml", *flags[2:]).rows
    totals = {(r["market.reconstruction.half_spread"], r["market.rate"]): r["total"] for r in rows}
    assert totals[0.8, 0.08] == approx(alone["total"], abs=0.01)


def test_the_listing_can_be_set(db):
    keys = {"strike_step": 10, "strike_range": [2, 1], "tick": 0.25, "half_spread": 3}
    source = source_with(db, expiries="weekly", **keys)
    assert min(source.listed(DAY)).expiry == date(2018, 11, 23)
    usual, quotes = (each.quotes(DAY, DECEMBER) for each in (source_with(db), source))
    assert np.diff(quotes.strikes).min() == 10 and quotes.strikes[0] > 1.5 * usual.strikes[0]
    assert not (quotes.put_ask % 0.25).any()
    at_the_money = quotes.strikes.searchsorted(CLOSES[DAY])
    assert (quotes.call_ask - quotes.call_bid)[at_the_money] > 15  # a point is worth 3


def test_the_index_and_the_dividend_yield_can_be_set(db, tmp_path):
    load(db, tmp_path, TWICE=2 * VIX)
    usual = source_with(db).quotes(DAY, DECEMBER).smile
    smile = source_with(db, index="twice", dividend_yield=0.06).quotes(DAY, DECEMBER).smile
    assert smile.fair_variance == approx(4 * usual.fair_variance, rel=0.02)
    assert smile.forward == approx(CLOSES[DAY] * math.exp((RATE - 0.06) * 31 / 365))


def test_a_run_keeps_its_shape_and_needs_the_file_no_more(booked):
    reload(booked, TWICE=2 * VIX)
    (booked / "own").mkdir()
    (booked / "own/shape.toml").write_text(STEEP)
    keys = '[market.reconstruction]\nshape = "shape.toml"\n[roll]'
    (booked / "own/own.toml").write_text(PROGRAMME.replace("[roll]", keys))
    [own] = backtester("run", "own/own.toml", "--to", "2018-09-21", "--format", "json").rows
    [usual] = query("free.db", "SELECT strike FROM trades WHERE run = 'swap'")
    assert own["strike"] == approx(2 * usual["strike"])
    (booked / "own/shape.toml").write_text(STEEP.replace("tick = 0.05", "tick = 0.1"))
    assert "with a different programme" in backtester("run", "own/own.toml").err
    (booked / "own/shape.toml").unlink()
    assert "shape.toml cannot be read" in backtester("run", "own/own.toml").err
    assert backtester("stress", "own", "--gap", "-5").status == 0


def test_strategies_on_one_underlying_need_the_same_chains(booked):
    second = '[[strategy]]\nname = "b"\nunderlying = "^GSPC"\nmarket = { chains = "listed" }\n'
    (booked / "book.toml").write_text(f'{PROGRAMME}[[strategy]]\nname = "a"\n{second}')
    assert "need the same chains" in backtester("run", "book.toml").err


@pytest.mark.parametrize(("side", "rounded"), [("up", math.ceil), ("down", math.floor)])
def test_a_strike_can_be_rounded_as_cboe_does(booked, side, rounded):
    terms = f'"put"\nmoneyness = 0.95\nround_strike = "{side}"'
    text = PROGRAMME.replace('"variance_swap"', terms).replace("vega_notional", "lots")
    (booked / "put.toml").write_text(text)
    [trade] = backtester("run", "put.toml", "--to", START, "--format", "json").rows
    assert trade["strike"] == 5 * rounded(0.95 * CLOSES[START] / 5)


def test_a_price_needs_no_chain(booked):
    def price(*flags):
        days = "--date", START, "--expiry", EXPIRY, "--method", "replication", "--format", "json"
        return backtester("price", "variance_swap", "--symbol", "SPX", *days, *flags)

    [trade] = query("free.db", "SELECT strike FROM trades")
    [row] = price("--chains", "reconstructed").rows
    assert row["value"] == approx(trade["strike"]) and "reconstructed from VIX" in row["warning"]
    reload(booked, TWICE=2 * VIX)
    (booked / "shape.toml").write_text(STEEP)
    assert price("--shape", "shape.toml").rows[0]["value"] == approx(2 * trade["strike"])
    assert "'listed' or 'reconstructed'" in price("--chains", "rebuilt").err
    assert "reconstructed" in price().err
