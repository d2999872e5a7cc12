"""A book's strips share their storage, and read as if each were stored whole."""

import sqlite3
from contextlib import closing
from datetime import date

import numpy as np
import pytest

from backtester.api.backtesting import summarise
from backtester.engine.state import State
from backtester.engine.state_codec import decode_state
from backtester.ledger.records import DayRecords, OptionPositions
from backtester.live.ticket import holdings
from backtester.runs import booking
from backtester.runs.backtest import run_backtest
from backtester.runs.pending_days import PendingDays
from backtester.runs.programme_loading import load_programme
from backtester.store.database import Database
from backtester.store.ledger import standing_strips as storage
from backtester.store.ledger.run_ledger import require_run
from tests.command import backtester, query
from tests.proofs import exchange as sim
from tests.store.format_cases import succeed

STRIPS = "SELECT COUNT(*) AS days, COUNT(strip) AS shared FROM ledger_option_positions"


@pytest.fixture(scope="module")
def template(tmp_path_factory):
    """The run `whole` shares nothing. `shared` is booked in two goes, through a split."""
    folder = tmp_path_factory.mktemp("standing")
    sim.write_files(folder)
    db, files = folder / "book.db", ["markets.toml", "share-chains.csv", "share-closes.csv"]
    succeed("ingest", *(folder / name for name in files), "--db", db)
    keys = sim.programme(hedge={"whole_lots": True}, underlying="SHARE")
    terms = [(900, "short", 0), (40_000, "long", 0), (100_000, "short", 0), (70_000, "short", 1)]
    keys["trades"] = [
        keys["trades"][0]
        | {"id": f"t{vega}", "vega_notional": vega, "side": side, "start": sim.DAYS[start]}
        for vega, side, start in terms
    ]
    (folder / "book.toml").write_text(sim.toml(keys))
    run = "run", folder / "book.toml", "--db", db, "--name"
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(storage, "_FEWEST_STRIPS", 99)
        succeed(*run, "whole")
    succeed(*run, "shared", "--to", sim.DAYS[3])
    succeed(*run, "shared")
    return db


@pytest.fixture
def path(template, tmp_path):
    succeed("backup", tmp_path / "book.db", "--db", template)
    return tmp_path / "book.db"


def positions(db, run):
    rows = query(db, f"SELECT * FROM positions WHERE run = '{run}' ORDER BY 2, 3, 4")
    return [row | {"run": None, "strategy": None} for row in rows]


def test_positions_read_the_same_and_pass_check(path, database_url):
    db = path
    if database_url.startswith("postgresql"):
        succeed("copy", "--db", path, "--to", db := database_url)
    assert query(db, f"{STRIPS} GROUP BY run_id ORDER BY run_id") == [
        {"days": 19, "shared": 0},
        {"days": 19, "shared": 15},
    ]
    assert positions(db, "shared") == positions(db, "whole")
    with Database.open(db) as store:
        one, other = (holdings(store, require_run(store, run), 4) for run in ("shared", "whole"))
    assert one == other
    succeed("check", "shared", "--db", db)
    succeed("delete", "shared", "--db", db)
    for table in ("ledger_strip_lots", "ledger_series_marks"):
        assert not query(db, f"SELECT * FROM {table}")


def test_a_resumed_runs_summary_agrees_with_the_views(template, path, database_url):
    url, programme = path, load_programme(template.with_name("book.toml"))
    if database_url.startswith("postgresql"):
        succeed("copy", "--db", path, "--to", url := database_url)
    with Database.open(url) as db:
        for last in sim.DAYS[0], sim.DAYS[2], sim.DAYS[2]:
            summary = summarise(db, run_backtest(db, programme, last=last))
            causes = "SELECT cause, SUM(amount) FROM attribution WHERE run = ? GROUP BY cause"
            assert summary.causes == pytest.approx(dict(db.fetch(causes, programme.name)), abs=1e-7)
            trades = "SELECT trade, expiry, status FROM trades WHERE run = ? ORDER BY start, trade"
            shown = [(row[0], row[3], row[4]) for row in summary.trades.rows]
            assert shown == db.fetch(trades, programme.name)


def test_lots_are_stored_once_until_they_change(path):
    """Three strips stand before the split, and four after it, in the new shares."""
    assert query(path, "SELECT COUNT(DISTINCT strip) AS n FROM ledger_strip_lots") == [{"n": 7}]


def test_a_restated_book_reads_as_one_run_afresh(template, path, tmp_path):
    text = template.with_name("book.toml").read_text().replace("40000,", "45000,")
    (amended := tmp_path / "shared.toml").write_text(text)
    succeed("restate", amended, "--db", path)
    succeed("run", amended, "--name", "afresh", "--db", path)
    assert positions(path, "shared") == positions(path, "afresh") != positions(path, "whole")
    succeed("check", "shared", "--db", path)


@pytest.mark.parametrize(
    ("table", "edit"),
    [
        ("ledger_strip_lots", "UPDATE {} SET lots = lots + 1 WHERE option_key = 2000001"),
        ("ledger_strip_lots", "DELETE FROM {}"),
        ("ledger_series_marks", "UPDATE {} SET options = json_remove(options, '$[40]')"),
        ("ledger_series_marks", "UPDATE {} SET options = json_set(options, '$[40][3]', 9)"),
        ("ledger_series_marks", "DELETE FROM {} WHERE booking = 4"),
    ],
)
def test_an_edit_is_refused_and_if_forced_fails_check(path, table, edit):
    with closing(sqlite3.connect(path, isolation_level=None)) as db:
        with pytest.raises(sqlite3.IntegrityError, match="never edited"):
            db.execute(edit.format(table))
        db.executescript(f"DROP TRIGGER {table}_no_update; DROP TRIGGER {table}_no_delete")
        assert db.execute(edit.format(table)).rowcount
    outcome = backtester("check", "shared", "--db", path)
    assert (outcome.status, "FAILED" in outcome.out) == (1, True)


def test_a_strip_that_the_shared_marks_would_misstate_is_left_whole():
    day, strikes = date(2031, 1, 6), np.arange(90.0, 102.0)
    usual = np.column_stack((strikes, strikes > 95, strikes / 7, strikes / 50, strikes > 0))
    strips = {name: usual.copy() for name in ("own mark", "twice", "near", "usual")}
    strips["fewer"] = usual[1:-1] * [1, 1, -3, 1, 1]
    strips["own mark"][3, 3] += 1e-12
    strips["twice"][5] = usual[4]
    strips["near"][2, 0] += 1e-6
    held = [OptionPositions(name, "SIM", day, 100.0, rows) for name, rows in strips.items()]
    [found] = storage.standing_strips(DayRecords(day, option_positions=held))
    assert list(found.lots) == ["usual", "fewer"]
    assert found.marks[:, [0, 1, 3, 4]].tolist() == usual[:, [0, 1, 3, 4]].tolist()
    assert found.lots["fewer"][:, 1].tolist() == strips["fewer"][:, 2].tolist()


@pytest.mark.parametrize("column", range(5), ids=["strike", "call", "lots", "mark", "quoted"])
def test_an_earlier_day_saves_work_and_changes_nothing(column):
    day, strikes = date(2031, 1, 6), np.arange(90.0, 102.0)
    usual = np.column_stack((strikes, strikes > 95, strikes / 7, strikes / 50, strikes < 95))

    def parted(strips, *earlier):
        held = [OptionPositions(name, "SIM", day, 100.0, rows) for name, rows in strips.items()]
        [found] = storage.standing_strips(DayRecords(day, option_positions=held), earlier)
        return found

    def content(found):
        return found.marks.tolist(), found.ids, {k: v.tolist() for k, v in found.lots.items()}

    before = parted({"a": usual, "b": usual[1:], "c": usual[:-1]})
    dearer = usual * [1, 1, 1, 2, 1]
    today = {"a": dearer.copy(), "b": dearer[1:], "c": dearer[:-1]}
    assert parted(today, before).lots is before.lots
    assert content(parted(today, before)) == content(parted(today))
    today["a"][5, column] += 1
    assert content(parted(today, before)) == content(parted(today))


@pytest.mark.parametrize("seconds", [0, 1e9], ids=["slow machine", "quick machine"])
def test_states_are_kept_on_the_same_days_whatever_the_speed(template, path, monkeypatch, seconds):
    monkeypatch.setattr(booking, "_BATCH_SECONDS", seconds)
    succeed("run", template.with_name("book.toml"), "--db", path)
    kept = query(path, "SELECT booking FROM ledger_states WHERE run_id = 3 ORDER BY 1")
    assert kept == [{"booking": 1}, {"booking": 6}]


def test_each_months_first_day_keeps_its_state_and_so_does_the_last_of_a_write():
    days = [date(2031, 1, 30), date(2031, 1, 31), *(date(2031, 2, day) for day in (3, 4, 5))]
    pending = PendingDays()
    for day in days:
        pending.add(DayRecords(day), State(days[0], day))
    kept = [decode_state(rows.state).day for rows in pending.take() if rows.state]
    assert kept == [days[0], days[2], days[4]]
