from typing import Annotated

import typer

from backtester.cli.options import DEFAULT_DATABASE, DatabaseOption
from backtester.cli.output import warn

DiscardDeskRecordsOption = Annotated[
    bool,
    typer.Option(
        "--discard-desk-records",
        help="Delete the run's imported fills, issued tickets and restatements too.",
    ),
]


def command(
    run: Annotated[str, typer.Argument(help="The run's name.")],
    discard_desk_records: DiscardDeskRecordsOption = False,
    db: DatabaseOption = DEFAULT_DATABASE,
) -> None:
    """Delete a run and its ledger. Market data and the tickets that it wrote stay."""
    from backtester.api.deleting import delete_at

    delete_at(db, run, discard_desk_records, warn)
    warn(f"The run {run!r} is deleted.")
