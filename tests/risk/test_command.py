"""`risk` on stored runs, and the evening's totals and limits."""

import json
import shutil
from datetime import date

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import backtester as bt
from backtester.api.risk import greeks, greeks_over_time, value_at_risk
from backtester.market.markets import Markets
from backtester.reports.held_book import held_book
from backtester.reports.risk_history import chart_dates
from backtester.risk.greeks import Greeks, greeks_by_expiry
from backtester.store.database import Database
from backtester.store.ledger.run_ledger import require_run, stored_state
from tests.books.conftest import WORLD, fx_rates, world_template  # noqa: F401
from tests.command import backtester, query
from tests.live.conftest import desk, empty_database  # noqa: F401
from tests.live.desk import DAYS, ROLL

GREEKS = ["delta", "gamma", "vega", "theta", "skew"]
SESSIONS = Markets().calendar("XNYS").sessions(date(2018, 11, 1), date(2019, 2, 8))
RETURNS = 0.008 * np.random.default_rng(2).normal(size=len(SESSIONS))
CRASH = SESSIONS.index(date(2019, 2, 5))
RETURNS[CRASH] = -0.06
BARE = {
    "name": "bare",
    "underlying": "SPX",
    "market": {"chains": "reconstructed", "rate": 0.0},
    "hedge": {"method": "none"},
    "roll": {"contract": "variance_swap", "side": "short", "vega_notional": 1e5, "tenor_days": 30},
}


@pytest.fixture(scope="module")
def history(tmp_path_factory):
    """Made-up closes, and a VIX that moves 5% against each 1%. `behind` stops a week short."""
    path = tmp_path_factory.mktemp("risk") / "history.db"
    with bt.open_database(path) as db:
        for symbol, first, beta in (("SPX", 2700, 1), ("VIX", 20, -5)):
            closes = first * np.exp(beta * RETURNS.cumsum())
            db.ingest(pd.DataFrame({"date": SESSIONS, "close": closes}), symbol=symbol)
        db.run(BARE, first="2019-01-22")
        db.run(
            BARE | {"limits": {"vega": 1.0}}, name="behind", first="2019-01-22", last="2019-02-01"
        )
    return path


@pytest.fixture(scope="module")
def world(world_template, tmp_path_factory):  # noqa: F811
    folder = tmp_path_factory.mktemp("world")
    (folder / "world.toml").write_text(WORLD)
    with bt.open_database(shutil.copy(world_template, folder / "world.db")) as db:
        db.run(folder / "world.toml")
    return folder / "world.db"


def risk(db, line):
    return backtester("risk", *line.split(), "--db", db, "--format", "json")


def test_every_grouping_has_the_same_total_in_any_currency(world):
    day = "world --date 2023-01-20"
    tables = {by: risk(world, f"{day} --by {by}").rows for by in ("underlying", "expiry", "trade")}
    tables["strategy"] = risk(world, day).rows
    total = tables["strategy"][-1]
    assert [row["strategy"] for row in tables["strategy"]] == ["spx", "nifty", "nikkei", "total"]
    for by, (*rows, last) in tables.items():
        assert list(last)[:6] == [by, *GREEKS] and last[by] == "total"
        for name in GREEKS:
            assert sum(row[name] for row in rows) == approx(last[name]) == total[name]
    yen = fx_rates().JPY["2023-01-20"]
    in_yen = risk(world, f"{day} --currency jpy").rows
    assert in_yen[-1]["vega"] == approx(total["vega"] * yen)
    marks = "SELECT vega FROM marks WHERE date = '2023-01-20' AND strategy = 'nikkei'"
    assert in_yen[2]["vega"] == approx(query(world, marks)[0]["vega"], rel=1e-6)


def test_what_is_not_known_is_blank_or_refused(world):
    outcome = risk(world, "world --date 2023-01-20")
    assert outcome.rows[-1]["delta_with_vol"] is None
    assert "`delta_with_vol` is blank for SIMSPX" in outcome.err
    for line, said in (
        ("--currency EUR", "without the FX rate USDEUR or EURUSD"),
        ("--var", "at 99% takes 100"),
        ("--confidence 0.99", "in per cent"),
        ("--from 2023-01-20", "--from goes with --exceptions"),
        ("--date 2023-01-21", "was not a session"),
    ):
        refused = risk(world, f"world {line}")
        assert refused.status == 1 and said in refused.err


def test_a_market_that_is_shut_is_as_last_marked(world):
    outcome = risk(world, "world --date 2023-01-26 --by underlying")  # Republic Day
    before = risk(world, "world --date 2023-01-25 --by underlying --currency INR").rows[0]
    assert "SIMNIFTY has no close on 2023-01-26" in outcome.err
    assert before["underlying"] == "SIMNIFTY"
    assert outcome.rows[0]["vega"] == approx(before["vega"] / fx_rates().INR["2023-01-26"])


def test_a_finished_run_shows_its_last_book_unless_a_date_is_given(world):
    assert "the last book that was" in risk(world, "world").err
    [(last,)] = [row.values() for row in query(world, "SELECT last_day FROM runs")]
    outcome = risk(world, f"world --date {last}")
    assert [row["vega"] for row in outcome.rows] == [0] and "held nothing" in outcome.err


def test_runs_are_added_on_a_day_that_all_have_reached(history):
    both = risk(history, "bare behind")
    bare, behind, total = both.rows
    assert (bare["run"], behind["run"], total["date"]) == ("bare", "behind", "2019-02-01")
    assert total["vega"] == approx(2 * bare["vega"]) and total["chains"] == "reconstructed"
    assert "Booked further: 'bare' to 2019-02-08" in both.err
    assert both.err.count("Alert limit_breached: The vega of 'behind'") == 1
    refused = risk(history, "bare behind --date 2019-02-04")
    assert refused.status == 1 and "'behind' is booked only to 2019-02-01" in refused.err


def test_a_short_swap_gains_on_a_rise_through_volatility(history):
    [*_, total] = risk(history, "bare --date 2019-01-22").rows
    [mark] = query(history, "SELECT implied_vol FROM marks WHERE run = 'bare' LIMIT 1")
    assert total["delta"] == approx(0, abs=1)
    assert total["delta_with_vol"] == approx(100_000 * mark["implied_vol"] * 0.05, rel=0.12)


def test_value_at_risk_takes_its_terms_and_is_written_out(history, tmp_path):
    line = "bare --date 2019-02-05 --var --confidence 95 --history 20"
    assert risk(history, f"{line} --out {tmp_path / 'risk.csv'}").status == 0
    total = pd.read_csv(tmp_path / "risk.csv").iloc[-1]
    with Database.open(history) as db:
        found = value_at_risk(db, "bare", date(2019, 2, 5), confidence=95, sessions=20)
    (worst_day, worst), (_, second) = found.worst.rows[:2]
    assert (found.scenarios, worst_day) == (20, date(2019, 2, 5))
    assert total.expected_shortfall == approx(-worst)
    assert total.value_at_risk == approx(-0.95 * worst - 0.05 * second)
    assert "over one session, at 95%" in backtester("risk", *line.split(), "--db", history).out


def test_an_exception_is_a_loss_beyond_the_close_befores_value_at_risk(history, tmp_path):
    terms = "--confidence 95 --history 40"
    line = f"bare --exceptions --from 2019-02-04 --date 2019-02-06 {terms}"
    held, _ = risk(history, f"{line} --out {tmp_path / 'days.json'}").rows
    days = json.loads((tmp_path / "days.json").read_text())
    assert [(x["date"], x["exception"]) for x in days] == [
        ("2019-02-04", False),
        ("2019-02-05", True),
        ("2019-02-06", False),
    ]
    assert (held["sessions"], held["exceptions"], held["expected"]) == (3, 1, approx(0.15))
    before = risk(history, f"bare --date 2019-02-04 {terms}").rows[-1]
    [booked] = query(history, "SELECT total FROM pnl WHERE run = 'bare' AND date = '2019-02-05'")
    assert (days[1]["value_at_risk"], days[1]["pnl"]) == approx(
        (before["value_at_risk"], booked["total"])
    )
    assert "2019-02-05" in backtester("risk", *line.split(), "--db", history).out


def test_the_greeks_over_time_are_each_days_and_a_months_first_state_is_kept(history):
    with Database.open(history) as db:
        chart = greeks_over_time(db, "bare", most=4)
        days = [row[0] for row in chart.table.rows]
        assert days == [date(2019, *day) for day in ((1, 22), (1, 28), (2, 4), (2, 8))]
        assert chart.table.rows[2][1:] == approx(greeks(db, "bare", days[2]).table.rows[-1][1:6])
        assert "2019-02-01" in stored_state(db, require_run(db, "bare"), date(2019, 2, 1))
    decades = list(pd.bdate_range("1990-01-01", "2026-02-20").date)
    *firsts, last = chart_dates(decades)
    assert len(firsts) == 145 and all(day.day <= 3 for day in firsts) and last == decades[-1]


def summary_of(desk, day):  # noqa: F811
    return json.loads((desk.out / "live" / str(day) / "summary.json").read_text())


def test_the_evening_has_the_totals_and_limits_can_be_amended(desk):  # noqa: F811
    desk.write("live.toml", bare := ROLL + '[hedge]\nmethod = "none"\n')
    assert "total, USD" in desk.book(DAYS[0]).out
    totals = summary_of(desk, DAYS[0])["greeks"]
    assert totals["vega"] == approx(-100_000, rel=1e-6) and list(totals) == [*GREEKS, "notes"]
    assert "limit_breached" not in desk.alerts(DAYS[0])

    limits = dict.fromkeys([*GREEKS, "vega_per_expiry", "delta_with_vol", "value_at_risk"], 1000)
    limits["theta"] = 1e6
    desk.write(
        "live.toml", bare + "[limits]\n" + "".join(f"{k} = {x}\n" for k, x in limits.items())
    )
    assert "Alert limit_breached: The vega of 'live' is -100,000 USD" in desk.daily(DAYS[0]).out
    desk.book(DAYS[1])
    alerts = summary_of(desk, DAYS[1])["alerts"]

    def said(code):
        return [x["message"].split(" of ")[0] for x in alerts if x["code"] == code]

    breached = ["gamma", "vega", "skew", "vega in 2019-01-11"]
    assert said("limit_breached") == [f"The {name}" for name in breached]
    assert said("limit_unchecked") == ["The delta_with_vol", "The limits"]
    assert desk.run("risk", "live").err.count("Alert limit_") == 6


def test_an_evening_is_published_though_its_risk_fails(desk, monkeypatch):  # noqa: F811
    def refuse(*_):
        raise bt.BacktesterError("No smile.")

    monkeypatch.setattr("backtester.live.summary.held_book", refuse)
    desk.book(DAYS[0])
    assert desk.alerts(DAYS[0])["no_risk"].endswith("No smile.") and desk.ticket(DAYS[0])


def test_what_is_left_out_is_said(history, tmp_path):
    capital = {"amount": 1e8, "invested_in": "SPX"}
    with bt.open_database(path := shutil.copy(history, tmp_path / "hedged.db")) as db:
        keys = BARE | {"name": "hedged", "hedge": {}, "capital": capital}
        keys["market"] = keys["market"] | {
            "carry": -0.4
        }  # far below the options', so `basis` loses
        equity = db.run(keys, first="2019-02-06").view("capital").equity.iloc[-1]
    said = risk(path, "hedged --confidence 80 --history 20").err
    assert f"holding of SPX in 'hedged', which gains {equity / 100:,.0f} USD" in said
    assert "understates the risk of 'hedged'" in said
    assert "understates" not in risk(path, "bare --confidence 80 --history 20").err


def test_each_limit_is_held_against_its_own_figure(history, tmp_path):
    terms = {"confidence": 95, "history_sessions": 30}
    put = {"contract": "put", "side": "short", "moneyness": 0.97, "lots": 100, "tenor_days": 30}
    names = [*GREEKS, "delta_with_vol", "value_at_risk", "expected_shortfall"]
    with bt.open_database(path := shutil.copy(history, tmp_path / "limits.db")) as db:

        def alerts(limits):
            keys = BARE | {"name": "put", "roll": put, "limits": limits | terms}
            db.run(keys, first="2019-02-08")
            return risk(path, "put --var")

        total = alerts({}).rows[-1]
        asked = risk(path, "put --confidence 95 --history 30").rows[-1]
        assert total["value_at_risk"] == asked["value_at_risk"] < total["expected_shortfall"]
        for share, count in ((1.001, 0), (0.999, len(names))):
            outcome = alerts({name: share * abs(total[name]) for name in names})
            assert outcome.err.count("Alert limit_breached") == count
        with pytest.raises(bt.BacktesterError, match="history of 20 to"):
            db.run(BARE | {"limits": terms | {"history_sessions": 19}})


def test_real_greeks_are_the_differences_of_the_engines_own_marks(spx_path):
    """`stress` lets a session pass, so it is held against the greeks of the trades as aged."""
    roll = BARE["roll"] | {"end": "2019-05-01"}
    put = {"contract": "put", "side": "long", "moneyness": 0.95, "lots": 100, "tenor_days": 30}
    strategies = [
        {"name": "bare", "roll": roll, "hedge": {"method": "none"}},
        {"name": "hedged", "roll": roll},
        {"name": "put", "roll": put},
        {"name": "call", "roll": roll | {"contract": "variance_call"}, "hedge": {"method": "none"}},
    ]
    keys = {"name": "real", "underlying": "SPX", "root": "SPX", "strategy": strategies}
    with bt.open_database(spx_path) as db:
        run = db.run(keys, first="2019-02-19", last="2019-02-21")
        stressed = run.stress(gap=[-1, -0.1, 0, 0.1, 1], vol=[-0.1, 0, 0.1], skew=[-1, 0, 1])
    stressed = stressed.set_index(["gap", "vol", "skew"])
    found = {row["strategy"]: row for row in risk(spx_path, "real").rows}
    assert abs(found["hedged"]["vega"]) < 0.05 * 100_000
    with Database.open(spx_path) as db:
        trades = held_book(db, "real").trades
    for trade in trades:
        pnl, near = stressed[f"strategy {trade.strategy}"], {"rel": 0.02, "abs": 100}
        later = Greeks.total(greeks_by_expiry(trade._replace(now=trade.aged)).values())
        slope = (pnl[0.1, 0, 0] - pnl[-0.1, 0, 0]) / 0.2
        if trade.strategy == "put":  # a gap slides the smile, and lifts the strike's volatility
            assert later.delta < slope < 0
        else:
            assert later.delta == approx(slope, **near)
            assert later.gamma == approx(pnl[1, 0, 0] - 2 * pnl[0, 0, 0] + pnl[-1, 0, 0], **near)
        assert later.vega == approx((pnl[0, 0.1, 0] - pnl[0, -0.1, 0]) / 0.2, **near)
        assert later.skew == approx((pnl[0, 0, 1] - pnl[0, 0, -1]) / 2, **near)
        assert found[trade.strategy]["theta"] + trade.interest == approx(pnl[0, 0, 0], abs=1e-3)


def test_it_names_the_material_notices_of_that_close_alone(history):
    def said(day):
        return risk(history, f"bare --date {day}").err.partition("at this close: ")[2]

    assert "free_contract (roll-2019-01-22)" in said("2019-01-22")
    assert "free_contract" not in said("2019-01-23")
