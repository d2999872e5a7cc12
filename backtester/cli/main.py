"""Gathers the commands. Each imports its machinery when it runs, so that `--help` is quick."""

import gc
import os
import sys
from importlib import import_module
from typing import Annotated

import typer

from backtester import __version__
from backtester.cli.output import warn
from backtester.errors import BacktesterError

# Command name -> the function `command` in that module of this package, in the order of the help.
COMMANDS = (
    "demo", "ingest", "data", "run", "ledger", "sql", "check", "report", "compare", "stress",
    "price", "index", "simulate", "sweep", "frontier", "daily", "schedule", "fetch", "restate",
    "fills", "reconcile", "backup", "copy",
)  # fmt: skip

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
for name in COMMANDS:
    try:
        app.command(name)(import_module(f"backtester.cli.{name}").command)
    except ModuleNotFoundError:
        continue


def _print_version(asked: bool) -> None:
    if asked:
        print(__version__)
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Backtest hedged volatility contracts on real option chains, and run them every evening."""


def main() -> None:
    # The matrices are tiny: a BLAS thread pool only adds start-up time and contention.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Start-up makes many objects and no garbage; the default threshold rescans them all often.
    gc.set_threshold(50_000)
    try:
        app(prog_name="backtester")
    except BacktesterError as error:
        warn(f"Error: {error}")
        sys.exit(1)
