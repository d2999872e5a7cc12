import pytest

from backtester.store.database import Database
from tests.postgres import database_url, postgres_url  # noqa: F401


@pytest.fixture
def db(database_url):  # noqa: F811
    """A new database of each kind."""
    with Database.open(database_url) as database:
        yield database


@pytest.fixture
def sqlite(tmp_path):
    with Database.open(tmp_path / "file.db") as database:
        yield database
