import shlex
from typing import Annotated

import typer

from backtester.cli.options import (
    DEFAULT_DATABASE,
    DatabaseOption,
    Format,
    FormatOption,
    database_flag,
)
from backtester.cli.output import warn
from backtester.errors import BacktesterError


def command(
    stocks: Annotated[
        bool,
        typer.Option(
            "--stocks", help="Also load a simulated index with longer expiries, and four stocks."
        ),
    ] = False,
    db: DatabaseOption = DEFAULT_DATABASE,
    style: FormatOption = Format.table,
) -> None:
    """Simulate a market with a crash, and backtest a hedged variance swap on it."""
    from backtester.api.demo import demonstrate, editable_programme
    from backtester.cli.run_summary import print_backtest

    say = print if style is Format.table else warn
    summary, location = demonstrate(db, say, stocks)
    print_backtest(summary, style)
    where = database_flag(db, location)
    run = summary.backtest.booked.run.name
    hints = [f"ledger attribution {run}", f"report {run}", "check"]
    try:
        programme = editable_programme(location)
    except BacktesterError as error:
        warn(f"Warning: there is no programme to edit. {error}")
    else:
        say(f"\nThe programme is yours to edit, in {programme}.")
        quoted = shlex.quote(str(programme))
        hints += [
            f"run {quoted} --replace",
            f"sweep {quoted} --set hedge.ratio=0,0.5,1",
            f"simulate {quoted} --model heston-jumps --paths 20",
        ]
    hints.append("new")
    say("\nNext:")
    for arguments in hints:
        say(f"  backtester {arguments}{where}")
