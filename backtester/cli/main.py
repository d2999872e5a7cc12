"""Gathers the commands. Each imports its machinery when it runs, so that `--help` is quick."""

import atexit
import gc
import io
import os
import sys
from copy import copy
from functools import cache
from importlib import import_module
from typing import Annotated, Any

import typer

from backtester import __version__
from backtester.cli import rulings
from backtester.cli.jobs import JOBS, example
from backtester.cli.output import warn
from backtester.cli.progress import showing_progress
from backtester.errors import BacktesterError

_RULINGS: dict[str, Any] = {"confirm": rulings.confirm, "discard": rulings.discard}

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    epilog="New here? Start with: backtester demo. For an example: backtester COMMAND --help",
)
for job, examples in JOBS.items():
    for name, arguments in examples.items():
        function = _RULINGS.get(name) or import_module(f"backtester.cli.{name}").command
        epilog = f"Example:\n\n{example(name, arguments)}"
        app.command(name, rich_help_panel=job, epilog=epilog)(function)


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
    gc.set_threshold(300_000)
    atexit.register(gc.freeze)  # or the interpreter would search them all again as it exits
    if isinstance(sys.stdout, io.TextIOWrapper):  # a name may be outside the console's code page
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        try:
            with showing_progress():
                _app_for(*sys.argv[1:2])(prog_name="backtester")
        finally:
            sys.stdout.flush()  # at exit, a failure could no longer be caught
    except BacktesterError as error:
        warn(f"Error: {error}")
        sys.exit(1)
    except OSError as error:
        if not isinstance(error, BrokenPipeError):  # as when `head` has read enough
            place = f"{error.filename}: " if error.filename else ""
            warn(f"Error: {place}{error.strerror or error}.")
        _abandon_output()
        sys.exit(1)


@cache
def _app_for(first_word: str = "") -> typer.Typer:
    """With only the command that is named, since typer takes a millisecond to build each."""
    named = [command for command in app.registered_commands if command.name == first_word]
    if not named:
        return app
    narrowed = copy(app)
    narrowed.registered_commands = named
    return narrowed


def _abandon_output() -> None:
    """Or Python would try the same write again as it exits, and print the failure."""
    try:
        sys.stdout.flush()
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
