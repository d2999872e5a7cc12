"""Gathers the commands. Each imports its machinery when it runs, so that `--help` is quick."""

import atexit
import gc
import io
import os
import sys
from functools import cache
from importlib import import_module
from typing import Annotated

import typer

from backtester import __version__
from backtester.cli.jobs import JOBS, example
from backtester.cli.output import warn
from backtester.cli.progress import showing_progress
from backtester.errors import BacktesterError

_RULINGS = "confirm", "discard"


@cache
def _app_for(first_word: str = "") -> typer.Typer:
    """With only the command that is named, since each takes time to import; or else with all."""
    app = typer.Typer(
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        epilog="New here? Start with: backtester demo. For an example: backtester COMMAND --help",
    )
    app.callback()(_options)
    commands = [(job, *each) for job, examples in JOBS.items() for each in examples.items()]
    for job, name, arguments in [each for each in commands if each[1] == first_word] or commands:
        module, function = ("rulings", name) if name in _RULINGS else (name, "command")
        command = getattr(import_module(f"backtester.cli.{module}"), function)
        epilog = f"Example:\n\n{example(name, arguments)}"
        app.command(name, rich_help_panel=job, epilog=epilog)(command)
    return app


def __getattr__(name: str) -> typer.Typer:
    """`app` has every command."""
    if name != "app":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return _app_for()


def _print_version(asked: bool) -> None:
    if asked:
        print(__version__)
        raise typer.Exit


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
    # Or pydantic searches every installed package for plugins of its own.
    os.environ.setdefault("PYDANTIC_DISABLE_PLUGINS", "1")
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


def _abandon_output() -> None:
    """Or Python would try the same write again as it exits, and print the failure."""
    try:
        sys.stdout.flush()
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
