"""Downloading a session from the configured sources, and loading it."""

from datetime import date
from pathlib import Path

from backtester.api import Say
from backtester.api.opening import opened
from backtester.errors import DataError
from backtester.ingest.fetch.loading import ingest_fetched
from backtester.ingest.fetch.outcomes import FetchOutcome
from backtester.ingest.fetch.outcomes import FetchStatus as FetchStatus
from backtester.ingest.fetch.session import fetch_session
from backtester.ingest.fetch.settings import load_sources
from backtester.store.market.market_settings import load_markets


def fetch(
    db: str, sources_file: Path | None, session: date | None, again: bool, warn: Say
) -> list[FetchOutcome]:
    sources = load_sources(sources_file)
    if sources is None or not sources.sources:
        raise DataError(
            "No source is configured. Name them in data/sources.toml or a file given to --sources: "
            "the line [treasury] is enough for US yields. docs/reference/sources.md has the rest."
        )
    for notice in sources.notices:
        warn(f"Notice: {notice}")
    with opened(db, create=True) as database:
        fetched = fetch_session(sources, load_markets(database), session, again=again)
        return ingest_fetched(database, sources, fetched)
