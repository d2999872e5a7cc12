"""Timing whole processes, and the databases that they share.

This process stays small, because a child's peak memory starts from its parent's.
"""

import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from statistics import median
from typing import NamedTuple

Command = Sequence[str | Path]

BACKTESTER = (sys.executable, "-m", "backtester")
PEERS = (Path(sys.prefix, "peers/bin/python"), Path(__file__).with_name("peers.py"))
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


def measure(command: Command, interruption: Callable[[], None] | None = None) -> Measured:
    """`interruption` is called five seconds in."""
    with tempfile.TemporaryFile("w+") as out, tempfile.TemporaryFile("w+") as err:
        began = time.perf_counter()
        process = subprocess.Popen(command, stdout=out, stderr=err)
        if interruption:
            time.sleep(5)
            interruption()
        _, status, usage = os.wait4(process.pid, 0)
        seconds, process.returncode = time.perf_counter() - began, status
        out.seek(0), err.seek(0)
        if status:
            sys.exit(f"{' '.join(map(str, command))} failed:\n{err.read()}")
        unit = 1 if sys.platform == "darwin" else 1024
        return Measured(seconds, usage.ru_maxrss * unit / 1e6, out.read())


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
                median(r.seconds for r in runs), max(r.megabytes for r in runs), runs[0].output
            )
            for runs in zip(*rounds, strict=True)
        ]

    def generated_files(self, years: int) -> Path:
        files = self.folder / f"market-{years}"
        if not files.exists():
            partial = files.with_suffix(".part")
            shutil.rmtree(partial, ignore_errors=True)
            measure([*GENERATE, "years", partial, str(years)])
            partial.rename(files)
        return files

    def generated(self, years: int) -> Path:
        """A database of that many years, with chains of SPX's size."""
        return self._database(f"generated-{years}.db", [self.generated_files(years)])

    def half_year(self) -> Path:
        """The real first half of 2019; without that, a generated year."""
        if not self.real_data:
            print("  (on a generated year: BACKTESTER_TEST_DATA is not set)")
            return self.generated(1)
        series = ("SPX_History", "SET_History", "DGS1MO", "DGS3MO", "DGS6MO", "DGS1")
        files = [self.real_data / f"series/{name}.csv" for name in series]
        return self._database("2019.db", [self.real_data / "spx-2019h1", *files])

    def fresh_copy(self, db: Path) -> Path:
        """With no runs and no fitted smiles."""
        copy = self.folder / f"copy-of-{db.name}"
        remove_database(copy)
        shutil.copy(db, copy)
        os.sync()
        return copy

    def _database(self, name: str, files: list[Path]) -> Path:
        path, partial = self.folder / name, self.folder / "loading.db"
        if not path.exists():
            remove_database(partial)
            measure([*BACKTESTER, "ingest", *files, "--db", partial])
            partial.rename(path)
        return path
