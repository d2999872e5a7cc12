"""Times a grouped query and the report on a long run, each as a whole process.

Usage: python -m scripts.benchmark_reports DATABASE RUN
"""

import argparse
import tempfile
from pathlib import Path
from statistics import median

from scripts.benchmarks.bench import BACKTESTER, measure, show


def time_reports(db: Path | str, run: str, repeats: int = 5) -> None:
    with tempfile.TemporaryDirectory() as folder:
        for what, most, words in (
            ("causes by month", 1, ("ledger", "attribution", run, "--by", "month,cause")),
            ("P&L by year, in points", 1, ("ledger", "pnl", run, "--by", "year", "--points")),
            ("report", 5, ("report", run, "--out", Path(folder, "report.html"))),
            ("stress", 0, ("stress", run)),
        ):
            times = [measure([*BACKTESTER, *words, "--db", db]).seconds for _ in range(repeats)]
            show(what, median(times), "s", most)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("database")
    parser.add_argument("run")
    parser.add_argument("--repeats", type=int, default=5)
    options = parser.parse_args()
    time_reports(options.database, options.run, options.repeats)
