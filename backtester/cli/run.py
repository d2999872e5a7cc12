from datetime import date
from pathlib import Path
from typing import Annotated

import typer

from backtester.cli.delete import DiscardDeskRecordsOption
from backtester.cli.options import (
    DEFAULT_DATABASE,
    DatabaseOption,
    Format,
    FormatOption,
    date_option,
)


def command(
    programme: Annotated[Path, typer.Argument(help="The programme, a TOML file.")],
    name: Annotated[
        str | None, typer.Option(help="The run's name, if not the programme's.")
    ] = None,
    first: Annotated[date | None, date_option("--from", "The first day to replay.")] = None,
    last: Annotated[date | None, date_option("--to", "The last day to replay.")] = None,
    replace: Annotated[
        bool, typer.Option("--replace", help="Discard the run of that name and start again.")
    ] = False,
    discard_desk_records: DiscardDeskRecordsOption = False,
    db: DatabaseOption = DEFAULT_DATABASE,
    style: FormatOption = Format.table,
) -> None:
    """Backtest a programme on the stored data. The same programme again resumes."""
    from backtester.api.backtesting import run_file
    from backtester.cli.run_summary import print_backtest

    summary = run_file(db, programme, name, first, last, replace, discard_desk_records)
    print_backtest(summary, style)
