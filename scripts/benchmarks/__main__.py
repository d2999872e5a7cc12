"""Prints each measurement beside its target. docs/explanation/performance.md explains them."""

import argparse
import os
import platform
from pathlib import Path

from scripts.benchmarks import (
    backtests,
    books,
    browsing,
    ingestion,
    parallel,
    pricing,
    put_roll,
    research,
)
from scripts.benchmarks.bench import Bench

PARTS = {
    "help": backtests.help_page,
    "ingest": ingestion.against_pandas,
    "roll": backtests.real_roll,
    "year": backtests.one_year,
    "replay": backtests.ten_years,
    "book": books.against_release,
    "trades": books.ten_times_the_trades,
    "peers": put_roll.against_peers,
    "scaling": ingestion.ten_times_the_data,
    "strike": pricing.against_quantlib,
    "queries": backtests.queries,
    "serve": browsing.pages,
    "evening": backtests.evening,
    "sweep": parallel.sweep,
    "paths": research.paths,
    "decades": research.decades,
    "dask": parallel.dask_workers,
}

parser = argparse.ArgumentParser(prog="scripts/benchmark", description=__doc__)
parser.add_argument("parts", nargs="*", metavar="PART", help=f"Of {', '.join(PARTS)}; or all.")
parser.add_argument(
    "--folder", type=Path, default=Path("data/benchmark"), help="Keeps 5 GB of markets."
)
parser.add_argument("--repeats", type=int, default=5, help="Each time is the median of so many.")
parser.add_argument("--reingest", action="store_true", help="Drop this checkout's kept databases.")
options = parser.parse_args()
if strangers := set(options.parts) - set(PARTS):
    parser.error(f"unknown part {strangers.pop()!r}; choose from {', '.join(PARTS)}")

os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # or every process would compile its source
os.environ["OPENBLAS_NUM_THREADS"] = "1"  # as `backtester` has it, so that no peer pays for more
real_data = os.environ.get("BACKTESTER_TEST_DATA")
bench = Bench(options.folder.resolve(), Path(real_data) if real_data else None, options.repeats)
print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}")
if not real_data:
    print("BACKTESTER_TEST_DATA is not set, so a generated year stands for the real half-year.")
if options.reingest:
    bench.forget_databases()
for name in options.parts or PARTS:
    print(f"\n{name}: {PARTS[name].__doc__}", flush=True)
    PARTS[name](bench)
