"""Books of many variance swaps on the real chains of 2019, in CPU time."""

import random
import shutil
from datetime import date, timedelta
from pathlib import Path

from scripts.benchmarks.bench import BACKTESTER, Bench, remove_database, show
from scripts.benchmarks.versions import PRESENT, Version

EXPIRIES = date(2019, 3, 15), date(2019, 4, 18), date(2019, 6, 21)
_FIRST_DAY, _HOLIDAYS = date(2019, 1, 2), {date(2019, 1, 21), date(2019, 2, 18)}


def against_release(bench: Bench) -> None:
    """300 variance swaps on three expiries, struck over eight weeks and held to the end."""
    if not _has_real_chains(bench):
        return
    [run] = bench.against_release(("run", _written(bench, 300, 40)), database=bench.half_year)
    run.show("300 swaps", least=4)

    def megabytes(version: Version) -> float:
        grown = bench.working_copy(version).stat().st_size - bench.half_year(version).stat().st_size
        return grown / 1e6

    before, now = megabytes(bench.release), megabytes(PRESENT)
    show("the ledger: the release", before, "MB")
    show("the ledger: now", now, "MB")
    show("the ledger: share", now / before, "", most=0.25)


def ten_times_the_trades(bench: Bench) -> None:
    """1,000 and 10,000 such swaps, struck over two days and held for a week."""
    if not _has_real_chains(bench):
        return
    source = bench.half_year()
    copies = {count: bench.folder / f"book-of-{count}.db" for count in (1_000, 10_000)}

    def start_afresh() -> None:
        for copy in copies.values():
            remove_database(copy)
            shutil.copy(source, copy)

    small, large = runs = bench.race(
        *(
            [*BACKTESTER, "run", _written(bench, count, 2), "--to", "2019-01-08", "--db", copy]
            for count, copy in copies.items()
        ),
        before=start_afresh,
    )
    for count, run in zip(copies, runs, strict=True):
        show(f"{count:,} trades", run.cpu, "s CPU")
        show(f"{count:,} trades: peak memory", run.megabytes, "MB")
    show("ten times the trades: time", large.cpu / small.cpu, "times", most=10)
    show("ten times the trades: memory", large.megabytes / small.megabytes, "times", most=10)


def _has_real_chains(bench: Bench) -> bool:
    if not bench.real_data:
        print("  Skipped: its expiries are those of 2019, which need BACKTESTER_TEST_DATA.")
    return bool(bench.real_data)


def _written(bench: Bench, trades: int, sessions: int) -> Path:
    path = bench.folder / f"book-of-{trades}.toml"
    path.write_text(book_of(trades, sessions))
    return path


def book_of(trades: int, sessions: int) -> str:
    """A programme whose trades start on the first so many sessions, each with terms of its own."""
    draw = random.Random(trades)
    days = (_FIRST_DAY + timedelta(days=n) for n in range(2 * sessions + 7))
    starts = [day for day in days if day.weekday() < 5 and day not in _HOLIDAYS][:sessions]
    tables = [
        f"""
[[trades]]
id = "swap-{number}"
contract = "variance_swap"
side = "{draw.choice(("short", "short", "long"))}"
vega_notional = {draw.randrange(25_000, 500_000, 1_000)}
strike = {draw.uniform(16, 24):.2f}
start = {draw.choice(starts)}
expiry = {EXPIRIES[number % len(EXPIRIES)]}
"""
        for number in range(trades)
    ]
    return "".join(['underlying = "SPX"\nroot = "SPX"\n', *tables])
