from typing import Annotated

import typer

from backtester.cli.options import DEFAULT_DATABASE, DatabaseOption, Format, FormatOption
from backtester.cli.output import print_table


def command(
    view: Annotated[str, typer.Argument(help="The view to read.")],
    run: Annotated[str, typer.Argument(help="The run's name.")],
    db: DatabaseOption = DEFAULT_DATABASE,
    style: FormatOption = Format.table,
) -> None:
    """Read a view of the ledger."""
    from backtester.store.database import Database
    from backtester.store.ledger_views import read_view

    with Database.open(db, create=False) as database:
        print_table(*read_view(database, view, run), style)
