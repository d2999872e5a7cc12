import shutil

import pytest

from tests.command import backtester


@pytest.fixture(scope="session")
def demo(tmp_path_factory):
    """The demo's database, and what the demo printed."""
    db = tmp_path_factory.mktemp("demo") / "demo.db"
    return db, backtester("demo", "--db", db)


@pytest.fixture
def db(demo, tmp_path):
    return shutil.copy(demo[0], tmp_path / "copy.db")
