import shutil
from functools import cache

import pytest
import typer.main

from backtester.store.database import Database
from tests.live.desk import Desk
from tests.mock_vendor import vendor  # noqa: F401
from tests.postgres import database_url, postgres_url  # noqa: F401

_built_once = cache(typer.main.get_command)


@pytest.fixture(autouse=True, scope="module")
def no_settings_from_outside(tmp_path_factory):
    """Or a developer's own sources would be fetched."""
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(tmp_path_factory.mktemp("here"))
        for name in ("BACKTESTER_SOURCES", "BACKTESTER_WEBHOOK", "BACKTESTER_DB"):
            patch.delenv(name, raising=False)
        patch.setattr(typer.main, "get_command", _built_once)  # these tests run many commands
        yield


@pytest.fixture(scope="session")
def empty_database(tmp_path_factory):
    Database.open(path := tmp_path_factory.mktemp("empty") / "empty.db").close()
    return path


@pytest.fixture
def desk(tmp_path, empty_database):
    return Desk(tmp_path, shutil.copy(empty_database, tmp_path / "desk.db"))


@pytest.fixture
def any_desk(tmp_path, database_url):  # noqa: F811
    """On each kind of database."""
    return Desk(tmp_path, database_url)


@pytest.fixture(scope="session")
def real_data(real_data, pytestconfig):
    """These tests leave the folder to which its path may be relative."""
    return pytestconfig.invocation_params.dir / real_data
