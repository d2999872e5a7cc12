"""The batch is killed, or runs out of disk, and is then run again.

BACKTESTER_TEST_KILLS sets how many times it is killed.
"""

import multiprocessing
import os
import random
import shutil
import subprocess
import time
from collections import Counter

import pytest

from backtester.store.database import Database
from tests.command import backtester
from tests.live.desk import DAYS, ROLL, Desk, ledger

KILLS = int(os.environ.get("BACKTESTER_TEST_KILLS", 4))
SESSIONS = 6


@pytest.fixture(scope="module")
def processes():
    """They start with everything imported, so that a kill finds them at work."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(
        ["backtester.cli.main", "backtester.live.evening", "alembic.command", "pytest"]
    )
    return context


@pytest.fixture(scope="module")
def model(real_data, tmp_path_factory):
    """A desk whose batch was never disturbed, and whose ledger is the backtest's."""
    desk = Desk(tmp_path_factory.mktemp("model"), programme=ROLL.replace("= 7", "= 5"))
    for day in DAYS[:SESSIONS]:
        desk.drop(f"{day}.csv.gz", (real_data / "spx-2019h1" / f"{day}.csv.gz").read_bytes())
    header, *rows = (real_data / "series" / "spx-yahoo.csv").read_text().splitlines(keepends=True)
    desk.drop("SPX.csv", header + "".join(row for row in rows if row.startswith("2019-01")))
    assert desk.run("ingest", desk.inbox).status == 0
    shutil.copy(desk.db, desk.folder / "ingested.db")
    assert desk.daily(DAYS[SESSIONS - 1]).status == 0
    desk.assert_is_the_backtest()
    desk.ledger = ledger(desk.db)
    return desk


def like(model, folder, is_ingested):
    desk = Desk(folder, programme=model.programme.read_text())
    desk.inbox = model.inbox
    if is_ingested:
        shutil.copy(model.folder / "ingested.db", desk.db)
    return desk


def start(processes, desk):
    places = "--inbox", desk.inbox, "--out", desk.out, "--db", desk.db
    arguments = "daily", desk.programme, "--as-of", DAYS[SESSIONS - 1], *places
    (process := processes.Process(target=backtester, args=arguments)).start()
    return process


def assert_recovers(desk, model):
    def orders(each):
        return {p.relative_to(each.out): p.read_text() for p in each.out.rglob("*.csv")}

    assert orders(desk).items() <= orders(model).items()  # none is ever half there
    result = desk.daily(DAYS[SESSIONS - 1])
    assert result.status == 0, result.err
    assert ledger(desk.db) == model.ledger
    assert orders(desk) == orders(model)
    desk.assert_checks()


def stage(desk):
    if not desk.db.exists():
        return "opening"
    with Database.open(shutil.copytree(desk.folder, f"{desk.folder}-copy") + "/desk.db") as db:
        [(loads, days, told)] = db.fetch(
            "SELECT (SELECT COUNT(*) FROM loads), (SELECT COUNT(*) FROM ledger_bookings),"
            " (SELECT COUNT(*) FROM batch_told)"
        )
    shutil.rmtree(f"{desk.folder}-copy")
    if loads <= SESSIONS:
        return "ingesting" if loads else "opening"
    return "booking" if days < SESSIONS else "closing" if told else "publishing"


def test_killed_at_any_moment_it_recovers_the_same_ledger_and_tickets(model, processes, tmp_path):
    start(processes, like(model, tmp_path / "warm", True)).join()
    seconds = []
    for is_ingested in (False, True):
        desk, began = like(model, tmp_path / f"timed-{is_ingested}", is_ingested), time.monotonic()
        start(processes, desk).join()
        seconds.append(time.monotonic() - began)
    chance, stages = random.Random(5), Counter()
    while stages.total() < KILLS:
        # Loading takes most of the time, so every other batch finds it done.
        is_ingested = stages.total() % 2
        desk = like(model, tmp_path / "killed", is_ingested)
        process = start(processes, desk)
        process.join(chance.uniform(0, seconds[is_ingested]))
        process.kill()
        process.join()
        if process.exitcode:
            stages[stage(desk)] += 1
            assert_recovers(desk, model)
        shutil.rmtree(desk.folder)
    print(f"Killed while: {dict(stages)}")


def test_queries_and_backups_see_whole_days_while_it_writes(model, processes, tmp_path):
    desk = like(model, tmp_path, True)
    unbalanced = (
        "SELECT (SELECT COUNT(DISTINCT date) FROM pnl) - (SELECT COUNT(*) FROM ledger_bookings),"
        " (SELECT COALESCE(SUM(units), 0) FROM ledger_journal_lines)"
    )
    process, queries = start(processes, desk), 0
    while process.is_alive():
        assert desk.sql(unbalanced) == [(0, 0)]
        queries += 1
        if desk.booked_to() and not (tmp_path / "backup.db").exists():
            assert desk.run("backup", tmp_path / "backup.db").status == 0
            assert backtester("check", "--db", tmp_path / "backup.db").status == 0
    assert queries
    assert ledger(desk.db) == model.ledger


@pytest.fixture
def small_disk(tmp_path):
    (disk := tmp_path / "disk").mkdir()
    mount = ["mount", "-t", "tmpfs", "-o", "size=32m", "tmpfs", disk]
    if not shutil.which("mount") or subprocess.run(mount, capture_output=True).returncode:
        pytest.skip("needs the right to mount a small tmpfs")
    yield disk
    subprocess.run(["umount", "--lazy", disk], check=True)


def test_on_a_full_disk_it_fails_plainly_and_then_recovers(model, small_disk):
    """The room that is left grows until the batch gets through."""
    stages, step = Counter(), 1.15 if KILLS >= 100 else 8
    for is_ingested in (False, True):
        room = 0
        while True:
            desk = like(model, small_disk / "desk", is_ingested)
            with (filler := small_disk / "filler").open("wb") as file:
                os.posix_fallocate(file.fileno(), 0, shutil.disk_usage(small_disk).free - room)
            result = desk.daily(DAYS[SESSIONS - 1])
            filler.unlink()
            if result.status:
                assert result.status == 1
                assert "full" in result.err or "No space left" in result.err, result.err
                stages[stage(desk)] += 1
                assert_recovers(desk, model)
            shutil.rmtree(desk.folder)
            if not result.status:
                break
            room = round(room * step) + 40_000
    assert stages.total() >= 4
    print(f"Out of room while: {dict(stages)}")
