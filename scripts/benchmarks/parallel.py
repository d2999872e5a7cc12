"""Sweeps, on local cores and on a Dask cluster on loopback."""

import socket
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from scripts.benchmarks.bench import BACKTESTER, Bench, Command, measure, show
from scripts.benchmarks.research import PUT_SWEEP, free_data

_GRID = (
    "--set", "hedge.ratio=" + ",".join(f"{step / 20:g}" for step in range(1, 21)),
    "--set", "roll.tenor_days=21,30,45,60,90",
)  # fmt: skip


def sweep(bench: Bench) -> None:
    """100 variants of the roll through half a year, against one run; whole processes."""
    source = bench.half_year()
    db = bench.fresh_copy(source)
    one, hundred, on_one_core = bench.race(
        [*BACKTESTER, "run", bench.roll, "--db", db],
        _sweep(bench, db),
        [*_sweep(bench, db), "--workers", "1", "--name", "alone"],
        before=lambda: bench.fresh_copy(source),
    )
    show("one run", one.seconds, "s")
    show("the sweep", hundred.seconds, "s")
    show("in single runs", hundred.seconds / one.seconds, "", most=40)
    show("in single runs, on one core", on_one_core.seconds / one.seconds, "", most=40)


def dask_workers(bench: Bench) -> None:
    """A simulation and sweeps, as whole processes, on one Dask worker process and on two."""
    paths = [*BACKTESTER, "simulate", "data/variance-call.toml", "--paths"]
    volatility_swaps = [*BACKTESTER, "sweep", bench.roll, *_GRID]
    volatility_swaps += ["--set", "roll.contract=volatility_swap"]
    jobs = {
        "100 paths of a variance call": ([*paths, "100"], bench.half_year()),
        "100 volatility swap rolls": (volatility_swaps, bench.half_year()),
    }
    if free := free_data(bench):
        four_years = [*PUT_SWEEP, "--from", "2007-01-19", "--to", "2010-12-31"]
        jobs["100 put programmes over four years"] = four_years, free

    def on(address: str, command: Command, source: Path) -> Command:
        db = bench.fresh_copy(source)
        return [*command, "--db", db, "--format", "csv", "--scheduler", address]

    runs = []
    for count in 1, 2:
        with _cluster(count) as (address, workers):
            # Workers load the engine at their first task, which a standing cluster has done.
            measure(on(address, [*paths, "20"], bench.half_year()))
            runs.append({what: measure(on(address, *job)) for what, job in jobs.items()})
            if count == 2:
                killed = measure(on(address, volatility_swaps, bench.half_year()), workers[0].kill)
    for what in jobs:
        one, two = (run[what] for run in runs)
        show(f"{what}, on one worker", one.seconds, "s")
        show("speed-up on two", one.seconds / two.seconds, "times", least=1.6)
        print(f"  the same table on either: {'yes' if one.output == two.output else 'NO'}")
    same = killed.output == runs[0]["100 volatility swap rolls"].output
    print(f"  the same rolls with one of two workers killed: {'yes' if same else 'NO'}")


def _sweep(bench: Bench, db: Path) -> Command:
    return [*BACKTESTER, "sweep", bench.roll, *_GRID, "--db", db, "--format", "csv"]


@contextmanager
def _cluster(count: int) -> Iterator[tuple[str, list[subprocess.Popen[bytes]]]]:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    address = f"tcp://127.0.0.1:{port}"
    private = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    with ExitStack() as stack:

        def start(*words: str) -> subprocess.Popen[bytes]:
            command = [sys.executable, "-m", "dask", *words, *private]
            process = stack.enter_context(subprocess.Popen(command, stderr=subprocess.DEVNULL))
            stack.callback(process.kill)
            return process

        start("scheduler", "--port", str(port))
        workers = [start("worker", address, "--nthreads", "1", "--no-nanny") for _ in range(count)]
        time.sleep(6)
        yield address, workers
