"""Sweeps, on local cores and on a Dask cluster on loopback."""

import socket
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from scripts.benchmarks.bench import BACKTESTER, Bench, Command, measure, show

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
    """A simulation and a sweep, as whole processes, on one Dask worker process and on two."""
    source, runs = bench.half_year(), []
    for count, kill in ((1, False), (2, False), (2, True)):
        db = bench.fresh_copy(source)
        with _cluster(count) as (address, workers):
            paths = [*BACKTESTER, "simulate", "data/variance-call.toml", "--db", db]
            paths += ["--format", "csv", "--scheduler", address]
            grid = [*_sweep(bench, db), "--set", "roll.contract=volatility_swap"]
            grid += ["--scheduler", address]
            # Workers import the engine at their first task, which a standing cluster has done.
            measure([*paths, "--paths", "4"])
            simulated = None if kill else measure([*paths, "--paths", "80"])
            runs.append((simulated, measure(grid, workers[0].kill if kill else None)))
    for job, what in enumerate(("80 paths of a variance call", "100 volatility swap rolls")):
        one, two = runs[0][job], runs[1][job]
        show(f"{what}, on one worker", one.seconds, "s")
        show("speed-up on two", one.seconds / two.seconds, "times", least=1.6)
        same = len({run[job].output for run in runs if run[job]}) == 1
        killed = ", and with one of two killed" if job else ""
        print(f"  the same table on either{killed}: {'yes' if same else 'NO'}")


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
