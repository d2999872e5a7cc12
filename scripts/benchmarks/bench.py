"""Timing whole processes, and the databases that they share.

This process stays small, because a child's peak memory starts from its parent's.
"""

import os
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from queue import SimpleQueue
from statistics import median
from typing import NamedTuple

from scripts.benchmarks.versions import PRESENT, Version, release_in

Command = Sequence[str | Path]

BACKTESTER = PRESENT.backtester
PEER_PYTHON = Path(os.environ.get("BACKTESTER_PEERS") or Path(sys.prefix, "peers"), "bin/python")
PEERS = (PEER_PYTHON, Path(__file__).with_name("peers.py"))
GENERATE = (sys.executable, "-m", "scripts.benchmarks.market")
ROLL = """
underlying = "SPX"
root = "SPX"
[roll]
contract = "variance_swap"
side = "short"
vega_notional = 100_000
tenor_days = 30
"""


class Measured(NamedTuple):
    seconds: float
    megabytes: float
    output: str
    cpu: float  # in seconds, with that of the processes that it waited for


class Compared(NamedTuple):
    release: Measured
    present: Measured

    @property
    def speed_up(self) -> float:
        return self.release.cpu / self.present.cpu

    def show(self, what: str, least: float = 0) -> None:
        show(f"{what}: the release", self.release.cpu, "s CPU")
        show(f"{what}: now", self.present.cpu, "s CPU")
        show(f"{what}: speed-up", self.speed_up, "times", least=least)


def measure(
    command: Command,
    interruption: Callable[[], None] | None = None,
    started: Callable[[int], None] = lambda pid: None,
) -> Measured:
    """`interruption` is called five seconds in."""
    with tempfile.TemporaryFile("w+") as out, tempfile.TemporaryFile("w+") as err:
        began = time.perf_counter()
        process = subprocess.Popen(command, stdout=out, stderr=err)
        started(process.pid)
        if interruption:
            time.sleep(5)
            interruption()
        _, status, usage = os.wait4(process.pid, 0)
        seconds, process.returncode = time.perf_counter() - began, status
        out.seek(0), err.seek(0)
        if status:
            sys.exit(f"{' '.join(map(str, command))} failed:\n{err.read()}")
        unit = 1 if sys.platform == "darwin" else 1024
        cpu = usage.ru_utime + usage.ru_stime
        return Measured(seconds, usage.ru_maxrss * unit / 1e6, out.read(), cpu)


def measure_in_slices(commands: Sequence[Command], seconds: Sequence[float]) -> list[Measured]:
    """Each runs for its `seconds` while the others are stopped, so all meet the same machine, whose
    speed drifts within a minute. Only their CPU time means anything."""
    pids: list[int] = []
    with ThreadPoolExecutor(len(commands)) as pool:
        results = []
        for command in commands:
            started = SimpleQueue[int]()
            results.append(pool.submit(measure, command, started=started.put))
            pids.append(started.get())
            os.kill(pids[-1], signal.SIGSTOP)
        try:
            while not all(result.done() for result in results):
                for pid, length, result in zip(pids, seconds, results, strict=True):
                    _signal(pid, result, signal.SIGCONT)
                    wait([result], length)
                    _signal(pid, result, signal.SIGSTOP)
        finally:
            for pid, result in zip(pids, results, strict=True):
                _signal(pid, result, signal.SIGKILL)
        return [result.result() for result in results]


def _signal(pid: int, result: Future[Measured], number: int) -> None:
    if not result.done():
        with suppress(ProcessLookupError):
            os.kill(pid, number)


def show(what: str, value: float, unit: str, most: float = 0, least: float = 0) -> None:
    verdict = ""
    if most or least:
        met = value <= most if most else value >= least
        verdict = (
            f"{'at most' if most else 'at least'} {most or least:g}: {'met' if met else 'MISSED'}"
        )
    print(f"  {what:<52}{value:>10.2f} {unit:<6}{verdict}", flush=True)


def remove_database(path: Path) -> None:
    for file in path.parent.glob(f"{path.name}*"):
        file.unlink()


@dataclass
class Bench:
    folder: Path
    real_data: Path | None
    repeats: int

    def __post_init__(self) -> None:
        self.folder.mkdir(parents=True, exist_ok=True)
        self.roll = self.folder / "roll.toml"
        self.roll.write_text(ROLL)
        PRESENT.compiled()

    @cached_property
    def release(self) -> Version:
        return release_in(self.folder).compiled()

    def race(
        self, *commands: Command, before: Callable[[], object] = lambda: None
    ) -> list[Measured]:
        """The commands take turns, so that a busy spell slows them alike."""
        rounds = []
        for _ in range(self.repeats):
            before()
            rounds.append([measure(command) for command in commands])
        return [
            Measured(
                median(r.seconds for r in runs),
                max(r.megabytes for r in runs),
                runs[0].output,
                median(r.cpu for r in runs),
            )
            for runs in zip(*rounds, strict=True)
        ]

    def against_release(
        self, *commands: Command, database: Callable[[Version], Path] | None = None
    ) -> list[Compared]:
        """Each command's words, run by the release and by this checkout in turn.

        Each round starts from a fresh copy of the `database` that the version ingested itself, or
        else from none, and a later command finds what an earlier one left there. `working_copy`
        is that database after the last round.
        """
        versions = (self.release, PRESENT)

        def start_afresh() -> None:
            for version in versions:
                remove_database(self.working_copy(version))
                if database:
                    shutil.copy(database(version), self.working_copy(version))
            os.sync()

        turns = [
            [*version.backtester, *words, "--db", self.working_copy(version)]
            for words in commands
            for version in versions
        ]
        times = self.race(*turns, before=start_afresh)
        return [Compared(*pair) for pair in zip(times[::2], times[1::2], strict=True)]

    def working_copy(self, version: Version) -> Path:
        return self.folder / f"working-{version.name}.db"

    def generated_files(self, years: int) -> Path:
        files = self.folder / f"market-{years}"
        if not files.exists():
            partial = files.with_suffix(".part")
            shutil.rmtree(partial, ignore_errors=True)
            measure([*GENERATE, "years", partial, str(years)])
            partial.rename(files)
        return files

    def generated(self, years: int, version: Version = PRESENT) -> Path:
        """A database of that many years, with chains of SPX's size."""
        return self.ingested(f"generated-{years}", [self.generated_files(years)], version)

    def half_year(self, version: Version = PRESENT) -> Path:
        """The real first half of 2019; without that, a generated year."""
        if not self.real_data:
            return self.generated(1, version)
        series = ("SPX_History", "SET_History", "DGS1MO", "DGS3MO", "DGS6MO", "DGS1")
        files = [self.real_data / f"series/{name}.csv" for name in series]
        return self.ingested("2019", [self.real_data / "spx-2019h1", *files], version)

    def fresh_copy(self, db: Path) -> Path:
        """With no runs and no fitted smiles."""
        copy = self.folder / f"copy-of-{db.name}"
        remove_database(copy)
        shutil.copy(db, copy)
        os.sync()
        return copy

    def ingested(self, name: str, files: Sequence[Path], version: Version = PRESENT) -> Path:
        """The files as that version ingests them. It is kept, until `forget_databases`."""
        path, partial = self.folder / f"{version.name}-{name}.db", self.folder / "loading.db"
        if not path.exists():
            remove_database(partial)
            loading = measure([*version.backtester, "ingest", *files, "--db", partial])
            show(f"(ingesting {name}: {version.name})", loading.cpu, "s CPU")
            partial.rename(path)
        return path

    def forget_databases(self) -> None:
        """Those of this checkout, whose ingestion may have changed."""
        remove_database(self.folder / f"{PRESENT.name}-")
