"""Fresh PostgreSQL databases. Import the fixtures into the test module that needs them."""

import os
import uuid

import pytest
from sqlalchemy import make_url


@pytest.fixture
def postgres_url():
    """The URL of a new, empty database, dropped after the test."""
    server = os.environ.get("BACKTESTER_TEST_POSTGRES")
    if not server:
        reason = "needs PostgreSQL: set BACKTESTER_TEST_POSTGRES to `scripts/postgres start`'s URL"
        if os.environ.get("CI"):
            pytest.fail(reason)
        pytest.skip(reason)
    import psycopg

    name = f"test_{uuid.uuid4().hex}"
    with psycopg.connect(server, autocommit=True) as connection:
        connection.execute(f"CREATE DATABASE {name}")
        yield make_url(server).set(database=name).render_as_string(hide_password=False)
        connection.execute(f"DROP DATABASE {name} WITH (FORCE)")


@pytest.fixture(params=["sqlite", "postgresql"])
def database_url(request, tmp_path):
    """Runs the test once on each kind of database."""
    if request.param == "sqlite":
        return str(tmp_path / "test.db")
    return request.getfixturevalue("postgres_url")
