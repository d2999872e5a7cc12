"""Fresh PostgreSQL databases. Import the fixtures into the test module that needs them."""

import os
import uuid
from contextlib import contextmanager

import pytest
from sqlalchemy import make_url

from backtester.store.database import Database

_ABOUT_MIGRATING = "test_migrating", "test_formats", "test_database", "test_copying"


def is_about_migrating(request):
    """These tests migrate every database. The others copy a schema that was migrated once."""
    return request.path.stem in _ABOUT_MIGRATING


@contextmanager
def _new_database(server, template="template1"):
    import psycopg

    name = f"test_{uuid.uuid4().hex}"
    with psycopg.connect(server, autocommit=True) as connection:
        connection.execute(f"CREATE DATABASE {name} TEMPLATE {template}")
        yield make_url(server).set(database=name).render_as_string(hide_password=False)
        connection.execute(f"DROP DATABASE {name} WITH (FORCE)")


@pytest.fixture(scope="session")
def postgres_template():
    with _new_database(os.environ["BACKTESTER_TEST_POSTGRES"]) as url:
        Database.open(url).close()
        yield make_url(url).database


@pytest.fixture
def postgres_url(request):
    """The URL of a new database with no data, dropped after the test."""
    server = os.environ.get("BACKTESTER_TEST_POSTGRES")
    if not server:
        reason = "needs PostgreSQL: set BACKTESTER_TEST_POSTGRES to `scripts/postgres start`'s URL"
        if os.environ.get("CI"):
            pytest.fail(reason)
        pytest.skip(reason)
    template = [] if is_about_migrating(request) else [request.getfixturevalue("postgres_template")]
    with _new_database(server, *template) as url:
        yield url


@pytest.fixture(params=["sqlite", "postgresql"])
def database_url(request, tmp_path):
    """Runs the test once on each kind of database."""
    if request.param == "sqlite":
        return str(tmp_path / "test.db")
    return request.getfixturevalue("postgres_url")
