import signal
from datetime import timedelta
from pathlib import Path
from typing import Annotated

import typer

from backtester.cli.daily import InboxOption, OutOption, WebhookOption, print_evening
from backtester.cli.fetch import SourcesOption
from backtester.cli.options import DEFAULT_DATABASE, DatabaseOption, Format
from backtester.cli.output import warn

_DAY_MINUTES = 24 * 60


class _Stop(BaseException):
    """Not an `Exception`, so that nothing takes it for one programme's failure."""


def _minutes(value: float) -> float:
    if not 0 <= value <= _DAY_MINUTES:
        raise typer.BadParameter(f"give minutes from 0 to {_DAY_MINUTES}.")
    return value


def command(
    programmes: Annotated[list[Path], typer.Argument(metavar="PROGRAMME...", help="TOML files.")],
    inbox: InboxOption = None,
    delay: Annotated[
        float, typer.Option(callback=_minutes, metavar="MINUTES", help="The wait after a close.")
    ] = 30,
    retry: Annotated[
        float,
        typer.Option(
            callback=_minutes, min=0.001, metavar="MINUTES", help="The wait between attempts."
        ),
    ] = 15,
    sources: SourcesOption = None,
    out: OutOption = None,
    webhook: WebhookOption = None,
    db: DatabaseOption = DEFAULT_DATABASE,
) -> None:
    """Run `daily` now and after each close, retrying while data is late, until it is stopped."""

    def stop(*_: object) -> None:
        raise _Stop

    try:
        for number in (signal.SIGTERM, signal.SIGINT):
            signal.signal(number, stop)
        from backtester.live.evening import Batch
        from backtester.live.schedule import serve

        serve(
            db,
            Batch(programmes, inbox, sources, out, webhook),
            timedelta(minutes=delay),
            timedelta(minutes=retry),
            lambda evening: print_evening(evening, Format.table),
            warn,
        )
    except _Stop:
        warn("Stopped.")
