import ast
import json
import math
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import backtester as bt
from tests.markets import session
from tests.reports.stored import CRASH_DAY, VEGA, programme, trade

PLUGIN = """
from dataclasses import dataclass

import numpy as np

import backtester as bt


@bt.register_contract("floored_swap")
@dataclass(frozen=True, kw_only=True)
class FlooredSwap(bt.Contract):
    floor: float = 10.0

    def payoff(self, variance):
        return self.vega_notional * (np.maximum(np.sqrt(variance), self.floor) - self.strike)


@bt.register_hedge_method("half_vega", FlooredSwap)
def half_vega(situation, valuation):
    swap = bt.variance_swap(situation).instrument
    return bt.Target((bt.Holding(valuation.variance_slope / 2, swap),))
"""
PLUGGED_IN = f"""
underlying = "SIM"
plugins = ["mine.py"]
market.rate = 0.0
hedge.method = "half_vega"
[[trades]]
contract = "floored_swap"
floor = 15.0
strike = 20.0
side = "long"
vega_notional = {VEGA}
start = {session(10)}
expiry = {session(25)}
"""
# One new interpreter for several commands, so that the plugin is loaded afresh.
COMMANDS = """
import json, sys
from tests.command import backtester
print(json.dumps([backtester(*words) for words in json.loads(sys.argv[1])]))
"""


def in_a_new_process(db, *commands):
    words = json.dumps([[*map(str, command), "--db", str(db)] for command in commands])
    root = Path(__file__).parents[2]
    return json.loads(subprocess.check_output([sys.executable, "-c", COMMANDS, words], cwd=root))


def test_importing_the_package_loads_nothing_heavy():
    code = "import sys, backtester; print({'numpy', 'pandas', 'sqlalchemy'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"


def test_every_public_name_is_typed_and_documented():
    stub = ast.parse(Path(bt.__file__).with_suffix(".pyi").read_text())
    typed = {n.names[0].asname for n in stub.body if isinstance(n, ast.ImportFrom)}
    assert typed == set(bt.__all__)
    pages = ("python", "strategies", "pricing")
    folder = Path(__file__).parents[2] / "docs/reference"
    manual = "".join((folder / f"{page}.md").read_text("utf-8") for page in pages)
    methods = [name for kind in (bt.Database, bt.Run) for name in vars(kind) if name[0] != "_"]
    assert [name for name in (*bt.__all__, *methods) if name not in manual] == []
    assert all(getattr(bt, name) for name in bt.__all__)
    assert not hasattr(bt, "nothing")


def test_views_are_frames_with_real_dates(db):
    pnl = db["book"].view("pnl", first=pd.Timestamp(CRASH_DAY), last=str(CRASH_DAY))
    assert pnl["date"].dt.date.tolist() == [CRASH_DAY]
    assert db["book"].view("pnl", first="2040-01-01").columns.equals(pnl.columns)
    assert db["book"].explain(CRASH_DAY)["text"][0].startswith("book lost")
    assert db.runs().set_index("run").loc["book", "last_day"] == pd.Timestamp(session(25))


def test_a_dict_resumes_to_the_same_ledger_as_one_run(db):
    db.run(programme("book"), name="again", last=CRASH_DAY)
    again = db.run(programme("book"), name="again").view("attribution")
    names = ["run", "strategy"]
    assert again.drop(columns=names).equals(db["book"].view("attribution").drop(columns=names))


def test_a_flat_smile_prices_at_its_volatility(db):
    prices = db.price("variance_swap", "SIM", session(25), date=session(0))
    assert prices["value"].iloc[0] == pytest.approx(20, abs=0.05)
    assert len(db.index("SIM", first=session(0), last=session(1))) == 2


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda db: db["bok"], "Did you mean 'book'"),
        (lambda db: db["book"].view("pnl", first="1/2/31"), "not a date"),
        (lambda db: db["book"].stress(gap="a lot"), "list of numbers"),
        (lambda db: db.sql("DELETE FROM ledger_runs"), "may not change anything"),
        (lambda db: db.ingest("no-such-file.csv"), "no-such-file"),
        (lambda db: db.run(programme("p", trade("t", 0, 10, strke=9))), "Did you mean 'strike'"),
        (lambda db: db.price("variance_call", "SIM", session(25), strke=9), "mean 'strike'"),
        (lambda db: db.compare(), "Name the runs"),
    ],
)
def test_mistakes_raise_the_one_error(db, call, message):
    with pytest.raises(bt.BacktesterError, match=message):
        call(db)


def test_a_users_contract_and_hedge_run_resume_and_report_from_their_own_file(db, tmp_path):
    plugin, path, place = tmp_path / "mine.py", tmp_path / "mine.toml", tmp_path / "ledger.db"
    plugin.write_text(PLUGIN)
    path.write_text(PLUGGED_IN)
    outcomes = in_a_new_process(
        place, ("run", path, "--to", session(15)), ("run", path, "--name", "whole")
    )
    outcomes += in_a_new_process(
        place, ("stress", "mine", "--gap", "-10"), ("run", path), ("check",)
    )
    assert [status for status, *_ in outcomes] == [0] * 5, outcomes
    resumed, whole = (
        db[name].view("pnl").drop(columns=["run", "strategy"]) for name in ("mine", "whole")
    )
    assert resumed.equals(whole)
    assert resumed["options"].any()
    returns = db["mine"].view("realised_variance")["log_return"]
    assert 100 * math.sqrt(252 * (returns**2).mean()) < 15
    assert db["mine"].view("trades")["payoff"].item() == VEGA * (15 - 20)

    plugin.unlink()
    assert "cannot be shown" in db["mine"].report(tmp_path / "r.html").read_text()
