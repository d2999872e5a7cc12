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
from backtester.cli.output import print_table, warn
from backtester.errors import ProgrammeError


def _for_fit(help_text: str, metavar: str) -> Any:
    return typer.Option(help=help_text, metavar=metavar, rich_help_panel="To fit a shape")


def command(
    symbol: Annotated[str, typer.Option(help="The underlying, whose chains are stored.")],
    index: Annotated[
        str | None, typer.Option(help="The underlying's 30-day volatility index.")
    ] = None,
    first: Annotated[date | None, date_option("--from", "The first day.")] = None,
    last: Annotated[date | None, date_option("--to", "The last day.")] = None,
    test: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The shape to test. By default, SPX's.")
    ] = None,
    out: Annotated[Path | None, _for_fit("Fit a shape, and write it here.", "FILE")] = None,
    tenor_index: Annotated[
        list[str] | None, _for_fit("The volatility index of another tenor.", "DAYS=SERIES")
    ] = None,
    skew_index: Annotated[str | None, _for_fit("An index like Cboe's SKEW.", "SERIES")] = None,
    total_return: Annotated[
        str | None, _for_fit("The total return index, which shows the dividends.", "SERIES")
    ] = None,
    db: DatabaseOption = DEFAULT_DATABASE,
    style: FormatOption = Format.table,
) -> None:
    """Fit the shape of reconstructed chains to stored ones, or test a shape on them."""
    if out and test:
        raise ProgrammeError("Give --out, to fit a shape, or --test, but not both.")
    if not out and (tenor_index or skew_index or total_return):
        raise ProgrammeError("--tenor-index, --skew-index and --total-return need --out.")
    by_tenor = dict(map(_tenor_and_series, tenor_index or ()))
    from backtester.api import shaping

    if out:
        series = shaping.Companions(index, skew_index, total_return, by_tenor)
        _, errors, account = shaping.fit_to_file(db, symbol, series, first, last, out)
        warn(f"{account}\nWrote {out}. These errors are in sample.")
    else:
        errors = shaping.errors_of_file(db, symbol, index, first, last, test)
    warn("Reconstructed less real, in volatility points:")
    columns = shaping.COLUMNS
    print_table(columns, errors, style, [2] * len(columns))


def _tenor_and_series(text: str) -> tuple[int, str]:
    days, _, series = (part.strip() for part in text.partition("="))
    if not (days.isdecimal() and len(days) < 5 and series):
        raise ProgrammeError(f"--tenor-index is days and a series, as in 93=VIX3M, not {text!r}.")
    return int(days), series
