from typing import Annotated

import typer

from backtester.cli.options import DEFAULT_DATABASE, DatabaseOption, Format, FormatOption
from backtester.cli.output import print_table, warn


def command(
    to: Annotated[str, typer.Option("--to", metavar="URL", help="An empty PostgreSQL database.")],
    db: DatabaseOption = DEFAULT_DATABASE,
    style: FormatOption = Format.table,
) -> None:
    """Copy the SQLite database into PostgreSQL."""
    from backtester.store.copying import copy_database, require_copyable
    from backtester.store.database import Database
    from backtester.store.location import Location

    require_copyable(Location.parse(db), Location.parse(to))
    with Database.open(db, create=False) as source, Database.open(to) as target:
        counts = copy_database(source, target, lambda table: warn(f"Copying {table}"))
    print_table(["table", "rows"], counts.items(), style)
