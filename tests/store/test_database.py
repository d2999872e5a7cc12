import sqlite3
import subprocess
import sys
from contextlib import closing

import pytest

from backtester.errors import StoreError
from backtester.store import database
from backtester.store.database import Database
from backtester.store.location import Location
from tests.store.rows import load

CLOSE = ("SPX", "2019-01-02", 2510.0)


def test_a_failed_transaction_leaves_nothing(db):
    with pytest.raises(StoreError):
        load(db, closes=[CLOSE], splits=[("SPX", "2019-01-02", None)])
    assert db.fetch("SELECT count(*) FROM closes") == [(0,)]


def test_a_reader_keeps_its_snapshot_while_another_writes(db):
    with db.reading() as reader:
        assert reader.exec_driver_sql("SELECT count(*) FROM closes").scalar() == 0
        load(db, closes=[CLOSE])
        assert reader.exec_driver_sql("SELECT count(*) FROM closes").scalar() == 0
    assert db.fetch("SELECT count(*) FROM closes") == [(1,)]


def test_a_second_writer_is_told_that_the_database_is_locked(db, database_url, monkeypatch):
    monkeypatch.setattr(database, "BUSY_SECONDS", 0.05)
    with (
        db.transaction(),
        Database.open(database_url) as other,
        pytest.raises(StoreError, match="locked by another writer"),
    ):
        load(other, closes=[CLOSE])


def test_nan_is_stored_as_missing_in_both(db):
    load(db, swap_quotes=[("SPX", "2019-01-02", "2019-01-02", "2019-03-15", 21.0, float("nan"))])
    assert db.fetch("SELECT variance_swap, volatility_swap FROM swap_quotes") == [(21.0, None)]


def test_sqlite_uses_wal_and_enforces_foreign_keys(sqlite):
    assert sqlite.fetch("PRAGMA journal_mode") == [("wal",)]
    with pytest.raises(StoreError, match="FOREIGN KEY"), sqlite.transaction() as connection:
        connection.exec_driver_sql("INSERT INTO closes VALUES ('SPX', '2019-01-02', 1, 99, NULL)")


def test_a_full_disk_is_named_and_loses_nothing(sqlite):
    load(sqlite, closes=[CLOSE])
    with pytest.raises(StoreError, match="disk is full"), sqlite.transaction() as connection:
        connection.exec_driver_sql("PRAGMA max_page_count = 1")
        connection.exec_driver_sql("UPDATE closes SET symbol = hex(zeroblob(100000))")
    assert sqlite.fetch("SELECT symbol FROM closes") == [("SPX",)]


@pytest.mark.parametrize("content", [b"x", b"date,close\n2019-01-02,2510\n" * 9])
def test_a_file_that_is_no_database_is_left_alone(tmp_path, content):
    path = tmp_path / "closes.csv"
    path.write_bytes(content)
    with pytest.raises(StoreError, match="not a SQLite file"):
        Database.open(path)
    assert path.read_bytes() == content


def test_another_applications_database_is_left_alone(tmp_path):
    path = tmp_path / "theirs.db"
    with closing(sqlite3.connect(path)) as connection:
        connection.execute("CREATE TABLE customers (name)")
    before = path.read_bytes()
    with pytest.raises(StoreError, match=r"belongs to something else.*customers"):
        Database.open(path)
    assert path.read_bytes() == before


def test_a_reading_command_does_not_create_a_database(tmp_path):
    with pytest.raises(StoreError, match="There is no database at"):
        Database.open(tmp_path / "new" / "typo.db", create=False)
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("mysql://me:secret@host/name", "not supported"),
        ("postgresql://me:secret@x@host/name", "%40"),
        ("host=localhost password=secret", "cannot be read"),
        (":memory:", "a place to live"),
    ],
)
def test_a_wrong_location_is_explained_without_its_password(text, message):
    with pytest.raises(StoreError, match=message) as refusal:
        Location.parse(text)
    assert "secret" not in str(refusal.value)


def test_a_wrong_password_is_not_shown(postgres_url):
    url = Location.parse(postgres_url).url.set(password="not-the-password")
    with pytest.raises(StoreError, match="authentication failed") as refusal:
        Database.open(url.render_as_string(hide_password=False))
    assert "not-the-password" not in str(refusal.value)


def test_two_processes_can_create_one_database_at_once(database_url):
    script = """import sys, alembic.command
from backtester.store.database import Database
print(flush=True); input()
print(Database.open(sys.argv[1]).fetch("SELECT count(*) FROM alembic_version"))"""
    command, pipe = [sys.executable, "-c", script, database_url], subprocess.PIPE
    openers = [subprocess.Popen(command, stdin=pipe, stdout=pipe, text=True) for _ in range(2)]
    for opener in openers:
        opener.stdout.readline()
    for opener in openers:
        print(file=opener.stdin, flush=True)
    assert [opener.communicate()[0].strip() for opener in openers] == ["[(1,)]"] * 2
