from datetime import date

import pytest

from backtester.ingest.fetch.session import fetch_session
from backtester.ingest.fetch.settings import load_sources
from backtester.market.markets import Markets
from tests.mock_vendor import vendor  # noqa: F401


@pytest.fixture
def sources_file(tmp_path, vendor):  # noqa: F811
    """Writes the settings, in which MOCK stands for the mock server's address."""

    def write(text):
        path = tmp_path / "sources.toml"
        path.write_text(text.replace("MOCK", vendor.url))
        return path

    return write


@pytest.fixture
def pauses():
    return []


@pytest.fixture
def fetch(sources_file, pauses):
    def run(text, session="2019-01-18", **options):
        sources, day = load_sources(sources_file(text)), date.fromisoformat(session)
        return fetch_session(sources, Markets(), day, pause=pauses.append, **options)

    return run


@pytest.fixture
def archived(tmp_path):
    """Lists the replies in the archive."""
    return lambda: [path for path in (tmp_path / "archive").rglob("[!.]*") if path.is_file()]
