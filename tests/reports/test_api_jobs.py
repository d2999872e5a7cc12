"""Python gives what the commands print."""

import numpy as np
import pandas as pd
import pytest

import backtester as bt
from tests.command import backtester
from tests.markets import session
from tests.reports.stored import CRASH_DAY, VEGA, programme, trade

PROGRAMME = f"""
underlying = "SIM"
market.rate = 0.0
[[trades]]
contract = "variance_swap"
side = "short"
vega_notional = 100_000
start = {session(0)}
expiry = {session(25)}
"""
pytestmark = pytest.mark.filterwarnings("ignore::backtester.BacktesterWarning")


@pytest.fixture
def command(tmp_path, db):
    (tmp_path / "swap.toml").write_text(PROGRAMME)

    def run(name, *flags):
        words = name, tmp_path / "swap.toml", *flags, "--workers", 1, "--format", "json"
        return pd.DataFrame(backtester(*words, "--db", tmp_path / "ledger.db").rows)

    return run


def test_a_sweep_ranks_as_the_command_does_and_as_its_own_runs(db, command, tmp_path):
    printed = command("sweep", "--set", "hedge.ratio=0,1", "--rank", "total")
    ranked = db.sweep(
        tmp_path / "swap.toml", {"hedge.ratio": np.arange(2)}, rank="total", name="mine"
    )
    pd.testing.assert_frame_equal(ranked, printed)
    total = db.run(tmp_path / "swap.toml").figures()["total"]
    assert ranked.set_index("hedge.ratio").total[1] == pytest.approx(total, abs=0.01)


def test_a_walk_forward_gives_its_periods(db, tmp_path):
    keys, page = programme("mine", trade("t", 0, 25)), tmp_path / "sweep.html"
    walk = db.sweep(keys, {"hedge.ratio": [0.5, 1]}, walk_forward=1, out=page)
    assert list(walk.period) == ["1", "all", "hindsight"]
    assert list(walk["to"]) == [pd.Timestamp(session(25))] * 3
    assert page.exists()


def test_a_simulation_is_the_commands(db, command, tmp_path):
    flags = "--paths", 2, "--seed", 5, "--pricing", "rho=-0.3", "--strikes", "50:150:5"
    printed = command("simulate", *flags)
    given = db.simulate(
        tmp_path / "swap.toml", paths=2, seed=5, pricing={"rho": -0.3}, strikes=(50, 150, 5)
    )
    columns = ["measure", "unit", "trades", "mean", "deviation"]
    pd.testing.assert_frame_equal(given[columns], printed[columns])


def test_check_is_the_commands_and_warns_of_what_does_not_pass(db, tmp_path):
    printed = backtester("check", "book", "--db", tmp_path / "ledger.db", "--format", "json").rows
    assert db["book"].check().to_dict("records") == printed
    assert set(db.check().run) == set(db.runs().run)
    close = db.sql(f"SELECT value FROM closes WHERE date = '{session(2)}'").value[0]
    revised = pd.DataFrame({"date": [session(2)], "close": [close + 0.01]})
    db.ingest(revised, symbol="SIM", replace=True)
    with pytest.warns(bt.BacktesterWarning, match="book: data is as booked"):
        db.check("book")


def test_dates_are_of_one_type_throughout(db):
    run = db["book"]
    loaded = db.ingest(pd.DataFrame({"date": [session(0)], "close": [5.0]}), symbol="OTHER")
    columns = [
        run.view("pnl").date,
        db.sql("SELECT date FROM pnl").date,
        db.sql("SELECT MAX(date) AS latest FROM pnl").latest,
        db.runs().last_day,
        db.compare("book", "naked").first_day,
        db.index("SIM", tenor_days=14, last=session(0)).date,
        loaded["first"],
    ]
    assert {str(column.dtype) for column in columns} == {"datetime64[s]"}
    assert run.figures()["first_day"] == run.view("pnl").date[0]
    assert db.sql("SELECT date FROM pnl", parse_dates=False).date[0] == str(session(0))
    days = CRASH_DAY, str(CRASH_DAY), pd.Timestamp(CRASH_DAY), np.datetime64(CRASH_DAY, "s")
    assert len({run.view("pnl", first=day, last=day).total.sum() for day in days}) == 1


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda db, keys: db.sweep(keys, {"hedge.ratio": 1}), "a list of its values"),
        (lambda db, keys: db.sweep(keys, {}), "settings to try"),
        (lambda db, keys: db.sweep(keys, {"hedge.ratio": [1]}, workers=0), "`workers` must"),
        (lambda db, keys: db.simulate(keys, paths=0), "`paths` must"),
        (lambda db, keys: db.simulate(keys, strikes=(50, 150)), "`strikes` is"),
        (lambda db, keys: db.simulate(keys, years=float("nan")), "must be a number"),
        (lambda db, keys: db["book"].view("pnl", first=pd.NaT), "NaT is not a date"),
    ],
)
def test_a_wrong_argument_is_named(db, call, message):
    with pytest.raises(bt.BacktesterError, match=message):
        call(db, programme("mine"))


def test_risk_is_the_commands(db, tmp_path):
    words = "risk", "book", "naked", "--date", session(3), "--by", "trade", "--format", "json"
    printed = pd.DataFrame(backtester(*words, "--db", tmp_path / "ledger.db").rows)
    given = db.risk("book", db["naked"], date=session(3), by="trade")
    greeks = ["trade", "delta", "gamma", "vega", "theta", "skew"]
    pd.testing.assert_frame_equal(given[greeks], printed[greeks])
    assert list(given) == list(printed)
    expiry, total = db["naked"].risk(session(3), by="expiry").expiry
    assert isinstance(expiry, pd.Timestamp) and total is pd.NaT
    # Seven of the short swap's ten returns are still to come.
    assert db["naked"].risk(session(3)).vega.iloc[-1] == pytest.approx(-0.7 * VEGA, rel=0.15)
    with pytest.raises(bt.BacktesterError, match="sessions"):
        db["naked"].exceptions()


def test_a_flat_market_has_a_flat_smile_and_term_structure(db):
    terms = db.term_structure("SIM", session(0))
    smile = db.smile("SIM", session(25), date=session(0)).query("0.95 < moneyness < 1.05")
    # The market's 20% is for a year of 252 sessions, and these are for 365 days.
    expected = 20 * np.sqrt(25 / 252 * 365 / (session(25) - session(0)).days)
    assert terms.set_index("expiry").atm[str(session(25))] == pytest.approx(expected, abs=0.05)
    assert list(smile.fitted_vol) == pytest.approx([expected] * 9, abs=0.05)
