import pytest

import backtester
from tests.postgres import postgres_url  # noqa: F401
from tests.web.site import Site, fill


@pytest.fixture(scope="package")
def path(tmp_path_factory):
    """A database with the runs of `site.fill`. Never write to it."""
    folder = tmp_path_factory.mktemp("web")
    with backtester.open_database(folder / "web.db") as db:
        fill(db, folder)
    return folder / "web.db"


@pytest.fixture(scope="package")
def site(path):
    return Site(path)
