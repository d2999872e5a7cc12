"""Run the example programmes with two checkouts, and report each view that differs.

    python scripts/compare_views.py OLD_CHECKOUT NEW_CHECKOUT --db MARKET.db [PROGRAMME ...]

Each checkout works on its own copy of the database, which both must be able to open. Money may
differ by a cent in a row, and so may a day's sum; any other number, by rounding alone. The exit
status is 1 if a view differs, or if nothing could be compared.
"""

import argparse
import math
import os
import sqlite3
import subprocess
import sys
from collections import Counter
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from tempfile import TemporaryDirectory

CENT = 0.01
VIEWS = ["trades", "realised_variance", "marks", "pnl", "attribution", "positions", "fills"]
VIEWS += ["crossings", "journal", "capital", "notices"]
MONEY = {"contract", "options", "swaps", "underlying", "costs", "interest", "total", "amount"}
MONEY |= {"value", "premium", "payoff", "cost", "debit", "credit", "equity", "pnl", "margin"}
UNCOMPARED = {"entry", "posted_at", "message", "size"}  # numbering, the clock and wording
RUN = "compared"

Figures = dict[tuple[str, ...], float]


def run(checkout: Path, programme: Path, db: Path) -> str | None:
    """The error, if it fails."""
    command = [sys.executable, "-m", "backtester", "run", str(programme), "--db", str(db)]
    done = subprocess.run(
        [*command, "--name", RUN, "--replace"],
        cwd=checkout,
        env=os.environ | {"PYTHONPATH": str(checkout)},
        capture_output=True,
        text=True,
    )
    return (done.stderr.strip() or "no message").splitlines()[-1] if done.returncode else None


def figures(db: sqlite3.Connection, view: str, columns: list[str]) -> Figures:
    """Each number under its column and its row's text, and money under its day as well."""
    sums: Counter[tuple[str, ...]] = Counter()
    for row in db.execute(f"SELECT {', '.join(columns)} FROM {view} WHERE run = ?", [RUN]):
        cells = dict(zip(columns, row, strict=True))
        labels = [cell for cell in row if isinstance(cell, str) and cell != RUN]
        for column, cell in cells.items():
            if isinstance(cell, int | float):
                sums[column, *labels] += cell
                if column in MONEY and "date" in cells:
                    sums[column, "in all on", cells["date"]] += cell
        if view == "notices":
            sums["count", *labels] += 1
    return dict(sums)


def differences(old: sqlite3.Connection, new: sqlite3.Connection) -> Iterator[str]:
    for view in VIEWS:
        described = old.execute(f"SELECT * FROM {view} LIMIT 0").description
        columns = [name for name, *_ in described if name not in UNCOMPARED]
        before, after = figures(old, view, columns), figures(new, view, columns)
        gaps = []
        for key in before | after:
            is_money = key[0] in MONEY
            absent = 0.0 if is_money else math.inf
            was, now = before.get(key, absent), after.get(key, absent)
            if not math.isclose(was, now, rel_tol=1e-9, abs_tol=CENT if is_money else 1e-6):
                gaps.append((abs(now - was), key))
        if gaps:
            _, key = max(gaps)
            yield (
                f"{view}: {len(gaps)} figures differ, most of all {' '.join(key)}, which was "
                f"{before.get(key, 'absent')} and is {after.get(key, 'absent')}"
            )


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("checkouts", type=Path, nargs=2)
    parser.add_argument("programmes", type=Path, nargs="*", help="by default, those in data/")
    parser.add_argument("--db", type=Path, required=True, help="a SQLite file of market data")
    options = parser.parse_intermixed_args()
    checkouts = [path.resolve() for path in options.checkouts]
    for checkout in checkouts:
        if not (checkout / "backtester" / "__main__.py").is_file():
            parser.error(f"{checkout} is not a checkout")
    if not options.db.is_file():
        parser.error(f"{options.db} does not exist")
    verdicts = []
    with TemporaryDirectory() as folder:
        copies = [Path(folder, "old.db"), Path(folder, "new.db")]
        for copy in copies:
            with closing(sqlite3.connect(options.db)) as db, closing(sqlite3.connect(copy)) as to:
                db.backup(to)
        for programme in options.programmes or sorted(checkouts[0].glob("data/*.toml")):
            errors = list(map(run, checkouts, [programme.resolve()] * 2, copies))
            if all(errors):
                print(f"{programme.name}: not compared, as neither runs it. {errors[1]}")
                continue
            if any(errors):
                found = [f"only one runs it. Old: {errors[0]} New: {errors[1]}"]
            else:
                with closing(sqlite3.connect(copies[0])) as old:  # noqa: SIM117
                    with closing(sqlite3.connect(copies[1])) as new:
                        found = list(differences(old, new))
            for line in found or ["the same"]:
                print(f"{programme.name}: {line}", flush=True)
            verdicts.append(not found)
    return 0 if verdicts and all(verdicts) else 1


if __name__ == "__main__":
    sys.exit(main())
