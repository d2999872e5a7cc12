from datetime import date
from typing import TYPE_CHECKING, Annotated

import typer

from backtester.cli.options import (
    DEFAULT_DATABASE,
    DatabaseOption,
    Format,
    FormatOption,
    date_option,
)
from backtester.cli.output import print_table, warn

if TYPE_CHECKING:
    from backtester.runs.restatement import Restatement

DryRunOption = Annotated[
    bool, typer.Option("--dry-run", help="Show what would change, and change nothing.")
]

DropOrdersOption = Annotated[
    bool,
    typer.Option(
        "--discard-desk-records",
        help="Drop from the books any issued order whose trade no longer exists.",
    ),
]


def command(
    target: Annotated[
        str,
        typer.Argument(metavar="RUN", help="A run's name; or its programme's file, as amended."),
    ],
    since: Annotated[date | None, date_option("--from", "Leave earlier days as booked.")] = None,
    dry_run: DryRunOption = False,
    may_drop_orders: DropOrdersOption = False,
    db: DatabaseOption = DEFAULT_DATABASE,
    style: FormatOption = Format.table,
) -> None:
    """Reverse the booked days that corrected data or terms would change, and book them anew."""
    from backtester.api.corrections import restate

    restatement = restate(db, target, since, dry_run, warn, may_drop_orders)
    print_changes(restatement, style)
    for warning in restatement.warnings:
        warn(f"Warning: {warning}")
    warn(describe(restatement, dry_run))
    if restatement.has_further_orders:
        warn(
            f"Further orders {'would' if dry_run else 'will'} follow, since the programme now "
            "wants other holdings than were ordered. `backtester daily` writes them tonight as "
            "restated-N.csv; after the next close, or once tonight's fills are imported, they "
            "join the next ticket."
        )


def print_changes(restatement: "Restatement", style: Format) -> None:
    if restatement.changes or style is not Format.table:
        columns = ("date", "trade", "booked", "restated", "change", "currency")
        print_table(columns, restatement.changes, style, [None, None, 2, 2, 2, None])


def describe(restatement: "Restatement", dry_run: bool) -> str:
    run, first_day, reason = restatement.run, restatement.first_day, restatement.reason
    if first_day is None:
        return f"{run.name}: every booked day stands, so nothing was restated."
    total = " and ".join(f"{x:+z,.2f} {currency}" for currency, x in restatement.totals.items())
    if dry_run:
        return f"{run.name} would be restated from {first_day}, by {total}: {reason}."
    return f"{run.name} was restated from {first_day}, by {total}: {reason}."
