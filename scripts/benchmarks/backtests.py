"""Replays, as whole processes with the ledger written."""

import json
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from textwrap import indent

from scripts.benchmarks.bench import BACKTESTER, Bench, measure, show
from scripts.benchmarks.versions import PRESENT, Version


def help_page(bench: Bench) -> None:
    """The time to answer --help."""
    show("backtester --help", bench.race([*BACKTESTER, "--help"])[0].seconds, "s", most=0.4)


def real_roll(bench: Bench) -> None:
    """A 30-day variance roll through half a year, with spreads and whole lots."""
    _roll(bench, bench.half_year, speed_up=1.3, megabytes=400)


def one_year(bench: Bench) -> None:
    """The same roll through one generated year."""
    _roll(bench, partial(bench.generated, 1))


def ten_years(bench: Bench) -> None:
    """The same roll through ten generated years."""
    _roll(bench, partial(bench.generated, 10), speed_up=2, megabytes=300)


def queries(bench: Bench) -> None:
    """Questions of a ten-year run."""
    db = bench.fresh_copy(bench.generated(10))
    run = measure([*BACKTESTER, "run", bench.roll, "--db", db])
    show("the run", run.seconds, "s")
    for what, most, words in (
        ("causes by month", 1, ("ledger", "attribution", "roll", "--by", "month,cause")),
        ("P&L by year, in points", 1, ("ledger", "pnl", "roll", "--by", "year", "--points")),
        ("report", 5, ("report", "roll", "--out", bench.folder / "report.html")),
        ("check", run.seconds, ("check",)),
    ):
        show(what, bench.race([*BACKTESTER, *words, "--db", db])[0].seconds, "s", most)


def evening(bench: Bench) -> None:
    """One evening of the daily batch, after a month of history and after ten years."""
    print(
        indent(measure([sys.executable, "-m", "scripts.benchmarks.evening"]).output, "  "), end=""
    )


def _roll(
    bench: Bench, database: Callable[[Version], Path], speed_up: float = 0, megabytes: float = 0
) -> None:
    run = ["run", bench.roll]
    first, second = bench.against_release(run, [*run, "--name", "again"], database=database)
    first.show("first run after ingestion", least=speed_up)
    second.show("second run")
    count = ["sql", "SELECT COUNT(*) AS days FROM pnl WHERE run = 'roll'", "--format", "json"]
    [row] = json.loads(measure([*BACKTESTER, *count, "--db", bench.working_copy(PRESENT)]).output)
    show(f"for each of {row['days']:,} trade-days", 1000 * first.present.cpu / row["days"], "ms")
    show("peak memory", first.present.megabytes, "MB", most=megabytes)
