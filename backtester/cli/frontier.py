import sys
from collections.abc import Callable
from datetime import date
from pathlib import Path
from typing import Annotated, TypeVar

import typer

from backtester.cli.options import (
    DEFAULT_DATABASE,
    DatabaseOption,
    Format,
    FormatOption,
    date_option,
)
from backtester.cli.output import print_table, warn
from backtester.errors import ProgrammeError

_Value = TypeVar("_Value")
_FEW_TRADES = 30


def command(
    programme: Annotated[Path, typer.Argument(help="The programme, a TOML file.")],
    max_legs: Annotated[
        str, typer.Option(metavar="N,...", help="The limits on legs to try; `any` for none.")
    ] = "5,10,20,any",
    risk_aversion: Annotated[
        str, typer.Option(metavar="X,...", help="The risk aversions to try.")
    ] = "1,10,100",
    first: Annotated[date | None, date_option("--from", "The first day to replay.")] = None,
    last: Annotated[date | None, date_option("--to", "The last day to replay.")] = None,
    db: DatabaseOption = DEFAULT_DATABASE,
    style: FormatOption = Format.table,
) -> None:
    """Set a programme's hedging costs against its hedge errors, from no hedge to the full strip."""
    from backtester.api.frontier import frontier_table, trace

    legs = _listed(max_legs, "--max-legs", "10,20,any", lambda x: None if x == "any" else int(x))
    aversions = _listed(risk_aversion, "--risk-aversion", "0.5,10", float)
    terms, frontier = trace(db, programme, legs, aversions, first, last)
    columns, rows = frontier_table(terms, frontier)
    if style is Format.table:
        print(f"{terms.name}: cost against hedge error on {terms.underlying}")
        print(f"{frontier.first_day} to {frontier.last_day}. Volatility points, a trade.\n")
        shown = [[*map(_shown, columns, row)] for row in rows]
        print_table(columns, shown, style, [3] * len(columns))
    else:
        print_table(columns, rows, style)
    sys.stdout.flush()
    for warning in frontier.warnings:
        warn(f"Warning: {warning}")
    if (trades := max(point.trades for point in frontier.points)) < _FEW_TRADES:
        warn(f"Trades ended: {trades}. With so few, small differences in error are luck.")


def _shown(column: str, cell: object) -> object:
    if isinstance(cell, bool):
        return "yes" if cell else ""
    return f"{cell:g}" if cell and column == "risk_aversion" else cell


def _listed(text: str, flag: str, example: str, read: Callable[[str], _Value]) -> list[_Value]:
    try:
        return [read(item.strip().lower()) for item in text.split(",")]
    except ValueError:
        raise ProgrammeError(f"{flag} takes a list such as {example}, not {text!r}.") from None
