"""A user's own vendor, from an address template."""

import re
from collections.abc import Mapping
from datetime import date
from functools import partial

from backtester.ingest.fetch.outcomes import NotYetError
from backtester.ingest.fetch.source import Source, Visit

DATE = re.compile(r"(?<!\$)\{date(?::([^{}]+))?\}")
_EXTENSION = re.compile(r"(\.(csv|txt|dat|json|parquet|xlsx|gz|zip))+$", re.IGNORECASE)


def sources(
    name: str,
    url: str,
    headers: Mapping[str, str] | None = None,
    symbol: str | None = None,
    layout: str | None = None,
    calendar: str | None = None,
) -> list[Source]:
    fetch = partial(_fetch, url, headers)
    return [Source(name, name, fetch, symbol, layout, calendar, snapshot=not DATE.search(url))]


def dated(template: str, session: date) -> str:
    return DATE.sub(lambda found: session.strftime(found[1] or "%Y-%m-%d"), template)


def _fetch(template: str, headers: Mapping[str, str] | None, visit: Visit) -> str:
    # A file with no date inside is dated by its name, which is safe only if the date was asked for.
    by_date = DATE.search(template)
    extension = _EXTENSION.search(template.partition("?")[0])
    name = f"{visit.session if by_date else 'latest'}{extension[0] if extension else ''}"
    with visit.get(dated(template, visit.session), headers) as reply:
        if earlier := visit.shelf.earlier_session_with(reply):
            raise NotYetError(f"The reply repeats that of {earlier}.")
        visit.keep(reply, name)
    visit.provisional = not by_date
    return f"{visit.files[0].stat().st_size:,} bytes."
