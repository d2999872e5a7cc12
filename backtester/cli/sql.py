from typing import Annotated

import typer

from backtester.api import QUERY_SECONDS
from backtester.cli.options import DEFAULT_DATABASE, DatabaseOption, Format, FormatOption, OutOption
from backtester.cli.output import print_table, warn

_MOST_ROWS_IN_MEMORY = 1_000_000  # CSV is printed as it is read


def command(
    query: Annotated[str, typer.Argument(help="One SELECT, over the ledger's views or any table.")],
    max_rows: Annotated[
        int | None,
        typer.Option(
            metavar="N",
            help="Fail beyond this many rows. By default a million, unless CSV is printed.",
        ),
    ] = None,
    timeout: Annotated[
        float, typer.Option(metavar="SECONDS", help="Fail if the query gives no row for this long.")
    ] = QUERY_SECONDS,
    out: OutOption = None,
    db: DatabaseOption = DEFAULT_DATABASE,
    style: FormatOption = Format.table,
) -> None:
    """Run a read-only SQL query."""
    from backtester.api.storage import export_sql, sql

    if max_rows is None and (out or style is not Format.csv):
        max_rows = _MOST_ROWS_IN_MEMORY
    if out:
        warn(f"Wrote {export_sql(db, query, out, max_rows, timeout):,} rows to {out}.")
    else:
        sql(db, query, lambda columns, rows: print_table(columns, rows, style), max_rows, timeout)
