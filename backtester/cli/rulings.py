"""`confirm` and `discard`: the user's word on a disputed value."""

from datetime import date
from typing import TYPE_CHECKING, Annotated

import typer

from backtester.cli.options import DEFAULT_DATABASE, DatabaseOption, date_argument, date_option
from backtester.cli.output import warn

if TYPE_CHECKING:
    from backtester.store.market.rulings import Ruling

Symbol = Annotated[str, typer.Argument(help="The underlying, or the currency of a rate.")]
Day = Annotated[date, date_argument("The day of the disputed value.")]
LastDay = Annotated[date | None, date_option("--to", "Every day from DATE to this one.")]


def confirm(
    symbol: Symbol, day: Day, last: LastDay = None, db: DatabaseOption = DEFAULT_DATABASE
) -> None:
    """Confirm that a disputed value is right, so that runs use it."""
    _rule("confirmed", symbol, day, last, db)


def discard(
    symbol: Symbol,
    day: Day,
    last: LastDay = None,
    chain: Annotated[
        bool, typer.Option("--chain", help="Withdraw that day's chain, and keep the value.")
    ] = False,
    db: DatabaseOption = DEFAULT_DATABASE,
) -> None:
    """Withdraw a disputed value, so that runs do without it. Its revision is kept."""
    _rule("discarded", symbol, day, last, db, chain)


def _rule(
    ruling: "Ruling", symbol: str, first: date, last: date | None, db: str, chain: bool = False
) -> None:
    from backtester.api.storage import rule_on

    ruled, left = rule_on(db, ruling, symbol, first, last, chain)
    for values in ruled:
        print(f"{ruling.capitalize()}{' the chain behind' if chain else ''}: {values}.")
    for values in left:
        warn(f"Still disputed: {values}.")
