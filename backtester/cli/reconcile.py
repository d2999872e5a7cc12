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


def command(
    runs: Annotated[
        list[str],
        typer.Argument(metavar="RUN...", help="The account's runs, or their programmes' files."),
    ],
    file: Annotated[Path, typer.Argument(help="The broker's positions.")],
    day: Annotated[
        date | None, date_option("--date", "The close to compare. By default, the last booked.")
    ] = None,
    db: DatabaseOption = DEFAULT_DATABASE,
    style: FormatOption = Format.table,
) -> None:
    """List the positions on which the book and a broker's file differ. Exits 1 if any do."""
    from backtester.api.corrections import reconcile

    day, agreed, breaks = reconcile(db, runs, file, day)
    if breaks.rows or style is not Format.table:
        print_table(*breaks, style)
    warn(f"Positions at the close of {day}: {agreed} agree, and {len(breaks.rows)} differ.")
    if breaks.rows:
        raise typer.Exit(1)
