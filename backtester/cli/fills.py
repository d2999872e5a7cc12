from datetime import date
from enum import StrEnum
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
from backtester.cli.restate import DropOrdersOption, DryRunOption, describe, print_changes


class Action(StrEnum):
    import_ = "import"


def command(
    _action: Annotated[Action, typer.Argument(metavar="import", help="The only action.")],
    run: Annotated[str, typer.Argument(help="The run's name, or its programme's file.")],
    files: Annotated[
        list[Path],
        typer.Argument(metavar="FILE...", help="The desk's fills, or a broker's statements."),
    ],
    day: Annotated[
        date | None, date_option("--date", "The ticket's session, whatever the file says.")
    ] = None,
    complete: Annotated[
        bool, typer.Option("--complete", help="Orders that the files do not name went unfilled.")
    ] = False,
    next_day: Annotated[
        bool,
        typer.Option("--next-day", help="The desk trades each ticket in the session after it."),
    ] = False,
    dry_run: DryRunOption = False,
    may_drop_orders: DropOrdersOption = False,
    db: DatabaseOption = DEFAULT_DATABASE,
    style: FormatOption = Format.table,
) -> None:
    """Import the desk's actual fills in place of the paper ones. The difference is slippage."""
    from backtester.api.corrections import take_fills

    imported = take_fills(db, run, files, day, complete, dry_run, warn, next_day, may_drop_orders)
    if dry_run and imported.restatement:
        print_changes(imported.restatement, style)
    else:
        print_table(imported.days[0]._fields, imported.days, style, [None, None, None, 2])
    for warning in imported.warnings:
        warn(f"Warning: {warning}")
    if imported.restatement is None:
        warn("These fills have been imported before, so nothing changed.")
    elif imported.restatement.first_day:
        warn(describe(imported.restatement, dry_run))
    if unbooked := [each.date for each in imported.days if each.slippage is None]:
        warn(f"The fills from {unbooked[0]} are kept, and are checked when their day is booked.")
