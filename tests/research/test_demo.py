import math
import re
import sqlite3
from contextlib import closing

import pytest

from backtester.research.demo import PROGRAMME, _under_a_free_name
from backtester.store.database import Database
from tests.command import backtester, query


def test_the_demo_says_that_it_is_simulated_and_its_books_balance(demo, db):
    outcome = demo.outcome
    assert outcome.status == 0
    assert re.findall(r"Notice (\w+)", outcome.err) == ["free_contract", "free_underlying"]
    assert outcome.out.startswith("SIMULATED MARKET")
    assert "backtester ledger attribution demo\n" in outcome.out
    assert backtester("check", "--db", db).status == 0
    assert query(db, "SELECT DISTINCT status FROM trades") == [{"status": "settled"}]


def test_the_crash_costs_the_hedged_seller_a_third_of_its_cube(db):
    on_the_day = "cause = 'jump' AND date = '2023-04-11'"
    [row] = query(db, f"SELECT * FROM attribution JOIN trades USING (trade) WHERE {on_the_day}")
    size = row["vega_notional"] / (2 * row["strike"]) * 10_000 * 252 / row["expected_returns"]
    assert row["amount"] == pytest.approx(size * (2 * (math.expm1(-0.1) + 0.1) - 0.01), rel=0.01)


def test_it_runs_again_and_leaves_a_users_run_of_the_same_name_alone(short_demo, tmp_path):
    db = tmp_path / "demo.db"
    assert f"backtester ledger attribution demo --db {db}" in backtester("demo", "--db", db).out
    totals = "SELECT run, SUM(total) AS total FROM pnl GROUP BY run ORDER BY run"
    [first] = query(db, totals)
    (tmp_path / "mine.toml").write_text(PROGRAMME.read_text().replace("short", "long"))
    assert backtester("run", tmp_path / "mine.toml", "--replace", "--db", db).status == 0
    [mine] = query(db, totals)
    for _ in range(2):
        assert "ledger attribution demo-2" in backtester("demo", "--db", db).out
    assert query(db, totals) == [mine, first | {"run": "demo-2"}]
    assert query(db, "SELECT * FROM rates") == []


def test_it_takes_the_place_of_an_earlier_versions_demo(db):
    with closing(sqlite3.connect(db)) as raw, raw:
        fewer_keys = "json_remove(programme, '$.stale_fx_days', '$.market.chains')"
        assert raw.execute(f"UPDATE ledger_runs SET programme = {fewer_keys}").rowcount == 1
    with Database.open(db) as database:
        assert _under_a_free_name(database).name == "demo"
