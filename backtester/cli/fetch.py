from datetime import date
from pathlib import Path
from typing import Annotated

import typer

from backtester.cli.options import (
    DEFAULT_DATABASE,
    DatabaseOption,
    Format,
    FormatOption,
    date_option,
)
from backtester.cli.output import print_table, warn
from backtester.errors import DataError

WAITING_FOR_DATA = 75  # EX_TEMPFAIL

SourcesOption = Annotated[
    Path | None,
    typer.Option(
        "--sources",
        metavar="FILE",
        help="The TOML file of sources. Else BACKTESTER_SOURCES, else data/sources.toml.",
    ),
]


def command(
    session: Annotated[
        date | None, date_option("--date", "The session. By default, the last that has closed.")
    ] = None,
    sources_file: SourcesOption = None,
    again: Annotated[
        bool, typer.Option("--again", help="Download the session again, to pick up corrections.")
    ] = False,
    db: DatabaseOption = DEFAULT_DATABASE,
    style: FormatOption = Format.table,
) -> None:
    """Download a session from the configured sources, archive it and ingest it."""
    from backtester.api.fetching import FetchStatus, fetch

    outcomes = fetch(db, sources_file, session, again, warn)
    rows = [(each.source, each.session, each.status.value, each.message) for each in outcomes]
    print_table(["source", "session", "status", "message"], rows, style)
    troubled = [
        each for each in outcomes if each.status in (FetchStatus.REFUSED, FetchStatus.FAILED)
    ]
    if troubled:
        raise DataError(f"{troubled[0].source}: {troubled[0].message}")
    if any(each.status is FetchStatus.NOT_YET for each in outcomes):
        raise typer.Exit(WAITING_FOR_DATA)
