"""Options that several commands share."""

import shlex
from datetime import date
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer

from backtester.api import DEFAULT_DATABASE as DEFAULT_DATABASE
from backtester.errors import require_era


class Format(StrEnum):
    table = "table"
    csv = "csv"
    json = "json"


def _iso_date(text: str) -> date:
    try:
        return date.fromisoformat(text)
    except ValueError:
        raise typer.BadParameter(f"{text!r} is not a date. Write it as 2019-01-31.") from None


def date_option(name: str, help_text: str) -> Any:
    def read(text: str) -> date | None:
        is_limit = name in ("--from", "--to", "--as-of")  # for which a far date means no limit
        return _iso_date(text) if is_limit else require_era(_iso_date(text), name)

    return typer.Option(name, parser=read, metavar="DATE", help=help_text)


def date_argument(help_text: str) -> Any:
    return typer.Argument(parser=_iso_date, metavar="DATE", help=help_text)


def database_flag(db: str, location: object) -> str:
    """The end of a suggested command. As printed, a location's URL has no password."""
    return "" if db == DEFAULT_DATABASE else f" --db {shlex.quote(str(location))}"


DatabaseOption = Annotated[
    str,
    typer.Option(
        "--db", envvar="BACKTESTER_DB", metavar="PATH_OR_URL", help="SQLite file or database URL."
    ),
]
FormatOption = Annotated[Format, typer.Option("--format", help="How to print the table.")]
OutOption = Annotated[
    Path | None, typer.Option(metavar="FILE", help="Write a .csv, .json, .parquet or .xlsx.")
]
