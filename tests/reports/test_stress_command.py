import math

import pandas as pd
import pytest

from backtester import BacktesterWarning, open_database
from tests.command import backtester
from tests.markets import session
from tests.reports.stored import CRASH, CRASH_DAY, trade

EVE = "2031-01-13"


def test_stressing_the_eve_by_the_crash_gives_its_jump_and_writes_nothing(db, tmp_path):
    path = tmp_path / "ledger.db"
    journal = db.sql("SELECT * FROM journal")
    gap = f"{100 * math.expm1(CRASH)}%"
    [row] = backtester(
        "stress", "book", "--date", EVE, "--gap", gap, "--db", path, "--format", "json"
    ).rows
    booked = db["book"].view("attribution", cause="jump", first=CRASH_DAY)
    assert row["jump"] == pytest.approx(booked["amount"].item(), abs=1e-4)
    assert db.sql("SELECT * FROM journal").equals(journal)


def test_options_that_hedge_nothing_are_told_apart_from_hedges(db, tmp_path):
    put = {"contract": "put", "side": "long", "lots": 10, "strike": 98}
    put |= {"start": session(0), "expiry": session(10)}
    strategies = [
        {"name": "puts", "trades": [put | {"id": "naked"}]},
        {"name": "hedged", "trades": [put | {"id": "hedged"}], "hedge": {"method": "delta"}},
        {"name": "synthetic", "trades": [trade("copy", 0, 10, synthetic=True)]},
        {"name": "swap", "trades": [trade("swap", 0, 10)]},
    ]
    keys = {"name": "mixed", "underlying": "SIM", "market": {"rate": 0.0}, "strategy": strategies}
    db.run(keys, last=session(1))
    words = "--gap", -10, "--db", tmp_path / "ledger.db"
    [row] = backtester("stress", "mixed", *words, "--format", "json").rows
    assert row["strategy puts"] > 5000 and row["strategy hedged"] != row["strategy puts"]
    assert row["outright"] == pytest.approx(2 * row["strategy puts"] + row["strategy synthetic"])
    assert row["contract"] + row["hedge"] + row["cash_interest"] == pytest.approx(row["total"])
    assert "`hedge` includes `outright`" in backtester("stress", "mixed", *words).out
    assert "outright" not in backtester("stress", "book", *words).out


def test_the_table_says_where_the_strip_runs_out(ledger):
    out = backtester("stress", "book", "--date", EVE, "--gap", "-5,-50", "--db", ledger).out
    within, beyond = (line for line in out.splitlines() if line.lstrip().startswith("-5"))
    assert "yes" in beyond
    assert "yes" not in within
    assert "Where the strip runs out" in out


@pytest.mark.parametrize(
    ("words", "status", "message"),
    [
        ("book --gap -20", 0, "the last book that was, on 2031-02-07"),
        (f"book --gap -0.2 --date {EVE}", 0, "-20, not -0.2"),
        ("book --date 2031-02-10", 1, "held nothing at the close of 2031-02-10. Try 2031-02-07"),
        ("book --gap big", 1, "not 'big'"),
        ("book --gap -120", 1, "per cent"),
        ("boko", 1, "Did you mean 'book'"),
    ],
)
def test_doubtful_input_is_named(ledger, words, status, message):
    outcome = backtester("stress", *words.split(), "--db", ledger)
    assert outcome.status == status
    assert message in outcome.err


def test_a_book_rebuilt_from_revised_data_is_flagged(db):
    days = pd.bdate_range("2031-01-06", "2031-02-10")
    db.ingest(pd.DataFrame({"date": days, "close": 99.0}), symbol="SIM", replace=True)
    kept = set(
        db.sql(
            "SELECT b.date FROM ledger_states NATURAL JOIN ledger_standing b", parse_dates=False
        )["date"]
    )
    day = next(day for day in days[1:] if f"{day:%Y-%m-%d}" not in kept)
    with pytest.warns(BacktesterWarning, match="revised"):
        db["book"].stress(day, gap=-10)


def test_the_real_fall_of_5_february_2018_from_the_close_of_the_2nd(spx_path):
    terms = {"contract": "variance_swap", "side": "short", "vega_notional": 100_000}
    terms |= {"start": "2018-02-01", "expiry": "2018-02-28"}
    with open_database(spx_path) as db:
        run = db.run({"name": "feb", "underlying": "SPX", "root": "SPXW", "trades": [terms]})
        day = {"first": "2018-02-05", "last": "2018-02-05"}
        fall = run.view("realised_variance", **day)["log_return"].item()
        booked = run.view("attribution", cause="jump", **day)["amount"].item()
        stressed = run.stress("2018-02-02", gap=100 * math.expm1(fall))
    assert booked < -10_000
    assert stressed["jump"].item() == pytest.approx(booked, abs=1e-4)


def test_the_default_ends_with_five_past_days_and_warns_of_volatility_held_still(ledger):
    outcome = backtester("stress", "book", "--date", EVE, "--db", ledger, "--format", "json")
    ladders, past = outcome.rows[:-5], outcome.rows[-5:]
    assert [row["scenario"][:4] for row in past] == ["1987", "2008", "2018", "2020", "2024"]
    assert list(past[0])[-4:] == ["scenario", "event", "vol_30d", "moves"]
    assert all(row["gap"] < 0 < row["vol"] for row in past)
    assert [row["scenario"] for row in ladders] == [None] * 16
    assert "holds implied volatility and VIX futures still" in outcome.err
    assert "SIM is taken to move as that did" in outcome.err
    paired = backtester(
        "stress", "book", "--date", EVE, "--gap", "-9", "--vol", "9", "--db", ledger
    )
    assert "still" not in paired.err


def test_scenarios_are_shown_with_their_sources_and_can_be_saved(ledger, tmp_path):
    asked = "stress", "book", "--date", EVE, "--scenario", CRASH_DAY, "--scenario", "march-2020"
    out = backtester(*asked, "--db", ledger).out
    assert "stored closes and option chains" in out
    assert "VIX from 57.83 to 82.69" in out
    assert "Wrote 2 rows" in backtester(*asked, "--db", ledger, "--out", tmp_path / "s.xlsx").err
    saved = pd.read_excel(tmp_path / "s.xlsx")
    assert list(saved["gap"]) == pytest.approx([100 * math.expm1(CRASH), -11.984], abs=1e-3)
