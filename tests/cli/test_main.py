"""What any command does when its output has nowhere to go."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from backtester.store.database import Database
from tests.command import backtester


@pytest.fixture
def db(tmp_path):
    with Database.open(tmp_path / "empty.db"):
        return tmp_path / "empty.db"


def select_euro(db, stdout, **environment):
    command = [sys.executable, "-m", "backtester", "sql", "SELECT '€' AS sign", "--db", db]
    environment = os.environ | {"PYTHONUNBUFFERED": ""} | environment
    return subprocess.run(command, stdout=stdout, stderr=subprocess.PIPE, env=environment)


def test_a_closed_pipe_ends_it_in_silence(db):
    reader, writer = os.pipe()
    os.close(reader)
    with os.fdopen(writer, "wb") as pipe:
        done = select_euro(db, pipe)
    assert (done.returncode, done.stderr) == (1, b"")


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs a device that is always full")
def test_a_full_disk_gets_one_message(db):
    with Path("/dev/full").open("wb") as full:
        done = select_euro(db, full)
    assert (done.returncode, done.stderr) == (1, b"Error: No space left on device.\n")


def test_a_character_that_the_console_lacks_is_escaped(db):
    assert b"\\u20ac" in select_euro(db, subprocess.PIPE, PYTHONIOENCODING="ascii").stdout


def test_a_file_in_place_of_a_folder_is_named_as_the_cause(db):
    for arguments in (
        ("ledger", "runs", "--out", db / "runs.csv", "--db", db),
        ("backup", db / "copy.db", "--db", db),
        ("demo", "--db", db / "demo.db"),
    ):
        assert "a file, not a folder" in backtester(*arguments).err


def test_market_settings_saved_in_a_windows_code_page_load(db):
    settings = db.with_name("markets.toml")
    settings.write_text("# In €\n[underlyings.NIFTY]\nmultiplier = 50\n", "cp1252")
    assert backtester("ingest", settings, "--db", db).status == 0


def imported_by(*arguments):
    command = [sys.executable, "-X", "importtime", "-m", "backtester", *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    return {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}


def test_a_command_imports_only_what_its_job_needs(db):
    assert not imported_by("--help") & {"numpy", "sqlalchemy", "pandas"}
    listing = imported_by("ledger", "runs", "--db", db)
    assert "backtester.api.querying" in listing
    assert not listing & {"pandas", "scipy", "backtester.validation", "flask", "backtester.web"}
