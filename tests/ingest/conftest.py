import shutil

import pytest

from backtester.store.database import Database
from tests.ingest.desk import Desk


@pytest.fixture(scope="session")
def new_desk(tmp_path_factory):
    """Makes desks with an empty database each, copied since migrating is slow."""
    empty = tmp_path_factory.mktemp("empty") / "empty.db"
    Database.open(empty).close()
    desks = []

    def make():
        folder = tmp_path_factory.mktemp("desk")
        desks.append(Desk(Database.open(shutil.copy(empty, folder / "test.db")), folder / "files"))
        return desks[-1]

    yield make
    for made in desks:
        made.db.close()


@pytest.fixture
def desk(new_desk):
    made = new_desk()
    with made.db:
        yield made
