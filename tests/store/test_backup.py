import threading

import pytest

from backtester.errors import StoreError
from backtester.store.backup import back_up
from backtester.store.database import Database
from tests.command import backtester
from tests.store.rows import load

CLOSE = ("SPX", "2019-01-02", 2510.0)


def test_a_backup_holds_what_was_committed_and_nothing_else(sqlite, tmp_path):
    load(sqlite, closes=[CLOSE])  # still only in the write-ahead log
    copy = tmp_path / "backups" / "monday.db"
    with sqlite.transaction() as writer:
        writer.exec_driver_sql("DELETE FROM closes")
        result = backtester("backup", str(copy), "--db", str(sqlite.location))
    assert result.status == 0
    assert list(copy.parent.iterdir()) == [copy]
    with Database.open(copy, create=False) as restored:
        assert restored.fetch("SELECT value FROM closes") == [(2510.0,)]


def test_backups_taken_beside_a_busy_writer_hold_whole_transactions(sqlite, tmp_path):
    stop, wrote = threading.Event(), threading.Event()

    def keep_writing():
        while not stop.is_set():
            load(sqlite, closes=[CLOSE], chain_spots=[CLOSE])
            wrote.set()

    writer = threading.Thread(target=keep_writing)
    writer.start()
    try:
        for n in range(5):
            wrote.clear()
            assert wrote.wait(30)
            back_up(sqlite, tmp_path / f"{n}.db")
    finally:
        stop.set()
        writer.join()
    for n in range(5):
        with Database.open(tmp_path / f"{n}.db") as copy:
            tables = ("loads", "closes", "chain_spots")
            [count] = {copy.fetch(f"SELECT count(*) FROM {table}")[0][0] for table in tables}
        assert count > n


def test_a_backup_never_replaces_a_file(sqlite, tmp_path):
    taken = tmp_path / "taken.db"
    taken.write_text("precious")
    for destination in (taken, sqlite.location.path):
        with pytest.raises(StoreError, match="already exists"):
            back_up(sqlite, destination)
    assert taken.read_text() == "precious"


def test_a_damaged_database_makes_no_backup(sqlite, tmp_path):
    load(sqlite, closes=[CLOSE])
    [(page,)] = sqlite.fetch("SELECT rootpage FROM sqlite_master WHERE name = 'closes'")
    [(size,)] = sqlite.fetch("PRAGMA page_size")
    sqlite.close()
    with sqlite.location.path.open("r+b") as file:
        file.seek((page - 1) * size)
        file.write(b"\xff" * size)
    with pytest.raises(StoreError, match=r"file\.db is damaged"):
        back_up(sqlite, tmp_path / "backups" / "copy.db")
    assert list((tmp_path / "backups").iterdir()) == []


def test_postgresql_is_referred_to_its_own_tool(postgres_url, tmp_path):
    with Database.open(postgres_url) as db, pytest.raises(StoreError, match="pg_dump"):
        back_up(db, tmp_path / "copy.db")
