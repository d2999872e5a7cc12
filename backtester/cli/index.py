from datetime import date
from pathlib import Path
from typing import Annotated, Any

import typer

from backtester.cli.options import (
    DEFAULT_DATABASE,
    DatabaseOption,
    Format,
    FormatOption,
    date_option,
)
from backtester.cli.output import print_table
from backtester.errors import ProgrammeError


def _by_hand(name: str, help_text: str) -> Any:
    return typer.Option(name, help=help_text, rich_help_panel="One calculation, with no database")


def command(
    symbol: Annotated[str | None, typer.Option(help="The underlying.")] = None,
    tenor_days: Annotated[int, typer.Option(help="The horizon, in calendar days.")] = 30,
    first: Annotated[date | None, date_option("--from", "The first day.")] = None,
    last: Annotated[date | None, date_option("--to", "The last day.")] = None,
    root: Annotated[str | None, typer.Option(help="Use only this root's options.")] = None,
    quotes: Annotated[
        list[Path] | None,
        _by_hand("--quotes", "A table of strike, call bid, call ask, put bid and put ask."),
    ] = None,
    minutes: Annotated[
        list[float] | None, _by_hand("--minutes", "The minutes to expiry of each --quotes table.")
    ] = None,
    rates: Annotated[
        list[float] | None,
        _by_hand("--rate", "The continuous rate of each --quotes table, as a decimal."),
    ] = None,
    db: DatabaseOption = DEFAULT_DATABASE,
    style: FormatOption = Format.table,
) -> None:
    """List daily implied volatility indices, and the volatility that was then realised."""
    if quotes and not (symbol or first or last or root):
        from backtester.pricing.worked_example import index_from_files

        example = index_from_files(quotes, minutes or (), rates or (), tenor_days)
        print_table(example._fields, [example], style)
        return
    if not symbol or quotes or minutes or rates:
        raise ProgrammeError(
            "Give either --symbol, for stored chains, or --quotes with --minutes and --rate."
        )
    from backtester.pricing import stored
    from backtester.store.database import Database

    with Database.open(db, create=False) as database:
        rows = stored.index(database, symbol, tenor_days, first, last, root)
    print_table(rows[0]._fields, rows, style)
