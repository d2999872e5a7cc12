import gc
import json
import os
import shutil
from functools import cache, partial
from pathlib import Path

import pytest
import typer.main
from filelock import FileLock
from hypothesis import settings

from backtester.store import database, migrating
from tests.demo import demo, short_demo  # noqa: F401
from tests.postgres import is_about_migrating, postgres_template  # noqa: F401

_SCHEMA = []

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ["BACKTESTER_PROGRESS"] = "off"  # or a slow machine would add lines to what is compared
settings.register_profile("quick", derandomize=True, max_examples=25, deadline=None, database=None)
settings.load_profile("quick")


@pytest.fixture(scope="session", autouse=True)
def _own_settings_folder(tmp_path_factory):
    """Consent to plugins is noted there, and must stay out of the real home folder."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_CONFIG_HOME", str(tmp_path_factory.mktemp("settings")))
        yield


def pytest_collection_finish():
    gc.freeze()  # or each collection would walk all the tests and the modules again


@pytest.fixture(scope="session", autouse=True)
def _commands_built_once():
    """Typer reads every command's signature at each call."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(typer.main, "get_command", cache(typer.main.get_command))
        yield


class _Statements(dict):
    """SQLAlchemy's key begins with one engine's own dialect. Here any of that kind will do."""

    def get(self, key):
        return super().get((type(key[0]), *key[1:]))

    def __setitem__(self, key, compiled):
        super().__setitem__((type(key[0]), *key[1:]), compiled)


@pytest.fixture(scope="session", autouse=True)
def _statements_compiled_once():
    """Each command opens its own engine, which would compile all its SQL again."""
    create = partial(database.create_engine, execution_options={"compiled_cache": _Statements()})
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(database, "create_engine", create)
        yield


@pytest.fixture(autouse=True)
def _migrations_replayed(request, monkeypatch):
    """An empty SQLite database gets the schema that the migrations made of the first one.

    That saves most of a short test's time.
    """
    migrate = migrating.upgrade

    def upgrade(connection):
        run = connection.exec_driver_sql
        if connection.dialect.name != "sqlite" or run("SELECT 1 FROM sqlite_master").first():
            migrate(connection)
        elif _SCHEMA:
            for statement in _SCHEMA:
                run(statement)
        else:
            migrate(connection)
            ours = "SELECT sql FROM sqlite_master WHERE name NOT LIKE 'sqlite%' ORDER BY rowid"
            _SCHEMA.extend(run(ours).scalars())
            _SCHEMA.append(f"INSERT INTO alembic_version VALUES ('{migrating.head()}')")

    if not is_about_migrating(request):
        monkeypatch.setattr(migrating, "upgrade", upgrade)


@pytest.fixture(scope="session")
def real_data():
    """The folder of real market data, which the project may not redistribute."""
    folder = os.environ.get("BACKTESTER_TEST_DATA")
    if not folder:
        reason = "needs real market data: set BACKTESTER_TEST_DATA to its folder"
        if os.environ.get("CI"):
            pytest.fail(reason)
        pytest.skip(reason)
    return Path(folder)


@pytest.fixture(scope="session")
def reference(real_data):
    """The papers' recomputed cases, by id. They are kept beside the market data."""
    cases = json.loads((real_data.parent / "papers" / "reference_values.json").read_text())
    return {case["id"]: case for case in cases}


@pytest.fixture(scope="session")
def made_once(tmp_path_factory, worker_id):
    """Gives the folder of that name, which the first worker to ask for it fills with `make`."""
    base = tmp_path_factory.getbasetemp()

    def folder_of(name, make):
        folder = (base if worker_id == "master" else base.parent) / f"shared-{name}"
        with FileLock(folder.with_suffix(".lock")):
            if not folder.exists():
                make(draft := tmp_path_factory.mktemp(name))
                draft.rename(folder)
        return folder

    return folder_of


@pytest.fixture(scope="session")
def spx_template(real_data, made_once):
    """2019 H1 and February 2018 with their closes, yields and VIX futures. Never write to it."""
    from backtester.ingest.load import ingest_paths
    from backtester.store.database import Database

    names = ["spx-2019h1", "spx-2018-feb", "vix-futures/vx-2019h1.csv"]
    names += [f"series/{name}_History.csv" for name in ("SPX", "SET", "VIX")]
    names += [f"series/DGS{tenor}.csv" for tenor in ("1MO", "3MO", "6MO", "1")]

    def ingest(folder):
        with Database.open(folder / "spx.db") as db:
            ingest_paths(db, [real_data / name for name in names])

    return made_once("spx", ingest) / "spx.db"


@pytest.fixture
def spx_path(spx_template, tmp_path):
    """A test's own copy of `spx_template`."""
    return Path(shutil.copy(spx_template, tmp_path / "spx.db"))
