import shutil

import pytest

import backtester
from tests.postgres import postgres_url  # noqa: F401
from tests.reports.stored import fill


@pytest.fixture(scope="session")
def ledger(tmp_path_factory):
    """The path of a database with the runs of `stored.fill`. Never write to it."""
    folder = tmp_path_factory.mktemp("ledger")
    with backtester.open_database(folder / "ledger.db") as db:
        fill(db, folder)
    return folder / "ledger.db"


@pytest.fixture
def db(ledger, tmp_path):
    """A test's own copy of `ledger`, open, at `tmp_path / "ledger.db"`."""
    with backtester.open_database(shutil.copy(ledger, tmp_path)) as opened:
        yield opened
