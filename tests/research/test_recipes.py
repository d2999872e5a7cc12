import re
import shlex
import shutil
import tomllib
from pathlib import Path

import numpy as np
import pytest

from backtester.recipes import RECIPES, programme_text
from backtester.research import demo as demo_module
from backtester.runs.programme_loading import load_programme
from backtester.simulation.basket import OWN_VOLATILITY, index_and_members
from tests.command import backtester, query

BEFORE_THE_CRASH, AFTER_IT = "2023-04-05", "2023-04-12"


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.delenv("BACKTESTER_DB", raising=False)
    (tmp_path / "work").mkdir()
    monkeypatch.chdir(tmp_path / "work")


@pytest.fixture(scope="module")
def with_stocks(demo, tmp_path_factory):
    """As `new` leaves the demo's database."""
    folder = tmp_path_factory.mktemp("stocks")
    db = shutil.copy(demo.path, folder / "demo.db")
    said = backtester("new", "dispersion", "--out", folder / "a.toml", "--db", db).out
    assert "Loaded the simulated index" in said
    return db


def next_commands(outcome):
    return [shlex.split(line)[1:] for line in outcome.out.partition("Next:\n")[2].splitlines()]


def files():
    return {path.name: path.read_bytes() for path in Path().iterdir()}


@pytest.mark.parametrize(
    ("recipe", "sign_of_the_crash"),
    [
        ("variance-seller", -1),
        ("tail-protection", 1),
        ("synthetic-swap", 1),
        ("term-structure", -1),
        ("dispersion", -1),
        ("dealer-book", None),
    ],
)
def test_a_recipe_runs_on_the_demos_market(recipe, sign_of_the_crash, with_stocks):
    db, written = with_stocks, backtester("new", recipe, "--db", with_stocks)
    assert "Loaded" not in written.out
    run, look, report, check = next_commands(written)
    assert report[:2] == ["report", recipe]
    week = ["--from", BEFORE_THE_CRASH, "--to", AFTER_IT] if sign_of_the_crash else []
    ran = backtester(*run, *week)
    assert ran.status == 0, ran.err
    assert set(re.findall(r"Notice (\w+)", ran.err)) <= {"resized", "seasoned_entry"}
    assert backtester(*look).status == 0
    assert {row["result"] for row in backtester(*check, "--format", "json").rows} == {"ok"}
    if sign_of_the_crash:
        crash = f"SELECT SUM(total) AS pnl FROM pnl WHERE run = '{recipe}' AND date = '2023-04-11'"
        assert query(db, crash)[0]["pnl"] * sign_of_the_crash > 50_000
    else:
        seasoned = f"SELECT underlying FROM trades WHERE run = '{recipe}' AND opening_balance != 0"
        assert {row["underlying"] for row in query(db, seasoned)} == {"SIMINDEX", "SIMA"}


def test_the_stocks_leave_the_demos_run_as_it_was_booked(with_stocks):
    checks = backtester("check", "demo", "--db", with_stocks, "--format", "json").rows
    assert {row["result"] for row in checks} == {"ok"}


def test_with_no_demo_it_makes_no_database_and_says_what_to_load():
    assert next_commands(backtester("new", "variance-seller"))[0] == ["demo"]
    assert next_commands(backtester("new", "dispersion"))[0] == ["demo", "--stocks"]
    assert not Path("data").exists()


def test_the_demo_loads_the_stocks_when_asked(short_demo):
    assert backtester("demo", "--stocks", "--db", "short.db").status == 0
    assert len(query("short.db", "SELECT DISTINCT underlying FROM quotes")) == 6


def test_the_index_is_the_geometric_mean_of_its_stocks():
    market = demo_module.demo_market()
    markets = index_and_members(market, "I", "ABCD", market.days[0], seed=1)
    demo, index, *stocks = (
        np.diff(np.log([each.fixing(day).level for day in market.days]))
        for each in (market, *markets)
    )
    assert index == pytest.approx(demo, abs=1e-12)
    assert np.mean(stocks, axis=0) == pytest.approx(index, abs=1e-12)
    assert np.std(stocks - index) * 252**0.5 == pytest.approx(OWN_VOLATILITY, rel=0.1)


def test_with_no_name_it_lists_the_recipes():
    assert re.findall(r"^(\S+)  ", backtester("new").out, re.M) == list(RECIPES)
    assert files() == {}


@pytest.mark.parametrize("recipe", [name for name in RECIPES if name != "dealer-book"])
def test_a_recipe_is_pointed_at_real_data(recipe):
    symbols = ['A"\\{{ é', "B", "C"] if recipe == "dispersion" else ['A"\\{{ é']
    backtester("new", recipe, "--underlying", ",".join(symbols), "--out", "in/mine.toml")
    text, programme = Path("in/mine.toml").read_text("utf-8"), load_programme("in/mine.toml")
    assert programme.name == "mine"
    assert {each.underlying for each in programme.strategies} == set(symbols)
    assert {each.market.rate for each in programme.strategies} == {None}
    assert "SIM" not in text
    assert Path("in", text.splitlines()[0].removeprefix("#:schema ")).is_file()
    if recipe == "dispersion":
        assert tomllib.loads(text)["roll"]["vega_ratio"] == 0.5


def test_symbols_are_checked_against_a_database_if_there_is_one(db):
    def warned(recipe, symbols, *flags, db=db):
        out = f"{len(files())}.toml"
        outcome = backtester(
            "new", recipe, "--underlying", symbols, "--out", out, *flags, "--db", db
        )
        assert outcome.status == 0 and Path(out).exists()
        return outcome.err

    assert warned("variance-seller", "simdemo") == ""
    [said] = warned("dispersion", "SIMDEMO,SIMDEMP").splitlines()
    assert "SIMDEMP cannot be run yet" in said and "Did you mean 'SIMDEMO'" in said
    assert "SIMDEMO cannot be run yet" in warned("variance-seller", "SIMDEMO", "--reconstructed")
    assert warned("variance-seller", "SPX", db="none.db") == "" and not Path("none.db").exists()
    Path("notes.db").write_text("These are not a database's first bytes.")
    assert "not checked" in warned("variance-seller", "SPX", db="notes.db")


def test_a_recipe_is_pointed_at_reconstructed_chains():
    backtester("new", "term-structure", "--underlying", "SPX", "--reconstructed")
    strategies = load_programme("term-structure.toml").strategies
    assert [each.market.chains for each in strategies] == ["reconstructed"] * 2


@pytest.mark.parametrize("taken", ["dealer-book.toml", "dealer-book.csv"])
def test_it_overwrites_nothing(taken):
    Path(taken).write_text("mine")
    assert f"{taken} exists already" in backtester("new", "dealer-book").err
    assert files() == {taken: b"mine"}


def test_another_schema_is_kept_and_named():
    Path("programme.schema.json").write_text("{}")
    assert "backtester schema --out" in backtester("new", "synthetic-swap").err
    assert files()["programme.schema.json"] == b"{}"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("dispersal", "Did you mean 'dispersion'"),
        ("dispersion --underlying SPX", "the index and then its stocks"),
        ("dispersion --underlying SPX,spx", "twice"),
        ("dispersion --underlying SPX,", "symbols such as SPX"),
        ("synthetic-swap --underlying SPX --underlying NDX", "one underlying"),
        ("dealer-book --underlying SPX", "from its spreadsheet"),
        ("tail-protection --reconstructed", "needs a real index"),
        ("dealer-book --out book.csv", "ends in .toml"),
    ],
)
def test_a_slip_writes_nothing(arguments, message):
    assert message in backtester("new", *arguments.split()).err
    assert files() == {}


@pytest.mark.parametrize("recipe", RECIPES)
def test_a_recipe_has_the_lines_that_real_data_may_need(recipe):
    text = programme_text(recipe, [], "schema.json", "book.csv")
    keys = tomllib.loads(re.sub("(?m)^# (?=missing_fixing|assumed_half_spread)", "", text))
    assert keys["market"]["missing_fixing"] == "disrupted"
    assert keys["costs"]["assumed_half_spread"] == 0.25
