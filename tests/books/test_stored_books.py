import io
import tomllib

import pandas as pd
import pytest
from pytest import approx

import backtester as bt
from tests.books.conftest import WORLD, fx_rates
from tests.command import backtester


def table(*arguments):
    done = backtester(*arguments, "--format", "csv")
    assert done.status == 0, done.err
    return pd.read_csv(io.StringIO(done.out))


def alone(db, name, **changes):
    keys = tomllib.loads(WORLD)
    [own] = [each for each in keys.pop("strategy") if each["name"] == name]
    return db.run(keys | own | {"roll": keys["roll"] | own["roll"]} | changes, last="2023-01-24")


def test_three_markets_give_one_total(world):
    with bt.open_database(world[0]) as db:
        db.run(world[1], last="2023-01-26")  # India is shut, so one strategy is a day behind
        run = db.run(world[1])
        pnl, book = run.view("pnl"), run.view("book")
        days = {name: set(rows.date.astype(str)) for name, rows in pnl.groupby("strategy")}
        assert "2023-01-16" in days["nifty"] - days["spx"]
        assert "2023-01-26" in days["spx"] - days["nifty"]
        local, rates = pnl.groupby("currency").total.sum(), fx_rates().loc[book.date.max()]
        in_dollars = local["USD"] + local["INR"] / rates["INR"] + local["JPY"] / rates["JPY"]
        assert book.total.sum() == approx(in_dollars, abs=1e-3)
        assert book.fx_effect.abs().sum() > 100
        assert run.view("capital").equity.iloc[-1] == approx(1e8 + in_dollars, abs=1e-3)
        causes = run.view("attribution").groupby(["date", "strategy"]).amount.sum()
        assert list(causes) == approx(list(pnl.groupby(["date", "strategy"]).total.sum()))
        tracking = run.view("tracking")
        assert set(tracking.strategy) == {"spx"}
        assert tracking.held.sum() == approx(local["USD"])
        whole = db.run(world[1], name="whole").view("book")
        assert whole.drop(columns="run").equals(book.drop(columns="run"))
    assert backtester("check", "--db", world[0]).status == 0


def test_a_corrected_fx_rate_or_foreign_close_shows_as_a_revision(world):
    with bt.open_database(world[0]) as db:
        before = list(db.run(world[1]).view("book").total)
        db.ingest(pd.DataFrame({"date": ["2023-01-20"], "close": [131.0]}), symbol="USDJPY")
        with pytest.warns(bt.BacktesterWarning, match="2023-01-20 has changed.*USDJPY"):
            db.run(world[1])
        assert backtester("restate", "world", "--db", world[0]).status == 0
        restated, fresh = db["world"].view("book"), db.run(world[1], name="fresh").view("book")
        assert list(restated.total) == list(fresh.total) != before
        close = db.sql("SELECT value FROM closes WHERE symbol = 'SIMNIFTY' AND date = '2023-01-18'")
        revised = pd.DataFrame({"date": ["2023-01-18"], "close": [close.value[0] + 0.02]})
        db.ingest(revised, symbol="SIMNIFTY")
        with pytest.warns(bt.BacktesterWarning, match=r"2023-01-18 has changed.*\[SIMNIFTY\]"):
            db.run(world[1])


def test_a_stress_adds_up_its_strategies_in_one_currency(world):
    with bt.open_database(world[0]) as db:
        with pytest.warns(bt.BacktesterWarning, match="all take the same shock"):
            [row] = db.run(world[1]).stress("2023-01-24", gap=-10, vol=5).to_dict("records")
        [spx], [nifty] = (alone(db, n).stress(gap=-10, vol=5).total for n in ("spx", "nifty"))
    assert row["strategy spx"] == approx(spx)
    assert row["strategy nifty"] == approx(nifty / fx_rates().INR["2023-01-24"])
    assert row["total"] == approx(sum(row[f"strategy {n}"] for n in ("spx", "nifty", "nikkei")))


def test_a_past_day_gives_each_strategy_its_own_underlyings_move(world):
    with bt.open_database(world[0]) as db:
        with pytest.warns(bt.BacktesterWarning, match="FX rates are not replayed"):
            [row] = db.run(world[1]).stress("2023-01-24", scenario="2023-01-19").to_dict("records")
        [spx], [nifty] = (
            alone(db, n).stress(scenario="2023-01-19").total for n in ("spx", "nifty")
        )
    assert row["strategy spx"] == approx(spx)
    assert row["strategy nifty"] == approx(nifty / fx_rates().INR["2023-01-24"])
    assert row["moves"].count("stored closes and option chains") == 3


def test_a_sweep_of_one_strategys_key_gives_what_its_runs_do(world):
    db, file = world
    key = "strategy.nifty.roll.moneyness"
    swept = table("sweep", file, "--set", f"{key}=0.98,1", "--workers", 1, "--db", db).set_index(
        key
    )
    for moneyness in (0.98, 1):
        file.write_text(WORLD.replace("0.98", str(moneyness)))
        with bt.open_database(db) as opened:
            run = opened.run(file, replace=True)
            days = run.view("pnl").merge(run.view("book"), on=["date", "strategy"])
            assert swept.total[moneyness] == approx(run.view("book").total.sum(), abs=1e-4)
            assert swept.costs[moneyness] == approx(days.costs @ days.fx_rate, abs=1e-4)
    done = backtester("sweep", file, "--set", "strategy.nifti.hedge.ratio=1", "--db", db)
    assert "Did you mean 'nifty'" in done.err


def test_a_simulated_book_has_a_total_for_each_path(tmp_path):
    file, db = tmp_path / "book.toml", tmp_path / "simulated.db"
    options = file, "--paths", 3, "--workers", 1, "--strikes", "70:130:2", "--db", db
    file.write_text(WORLD)
    assert "must share an underlying" in backtester("simulate", *options).err
    file.write_text(
        WORLD.replace("SIMNIFTY", "SIMSPX")
        .replace("SIMNK225", "SIMSPX")
        .replace("end =", "start = 2023-01-27\nend =")
    )
    means = table("simulate", *options).query("unit == 'money_a_path'").set_index("measure")["mean"]
    stored = table("sql", "SELECT trade, total FROM simulated_trades", "--db", db)
    assert means["book"] == approx(stored.total.sum() / 3)
    assert means["strategy nifty"] == approx(
        stored[stored.trade.str.startswith("nifty")].total.mean()
    )
    assert backtester("report", "world", "--out", tmp_path / "page.html", "--db", db).status == 0
    assert "A whole path after costs" in (tmp_path / "page.html").read_text()
