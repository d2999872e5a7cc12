"""Simulated paths, and backtests and sweeps over 36 years of reconstructed chains, in CPU time."""

import csv
import io
import sqlite3
from contextlib import closing
from pathlib import Path

from scripts.benchmarks.bench import (
    BACKTESTER,
    Bench,
    Command,
    Compared,
    measure,
    measure_in_slices,
    remove_database,
    show,
)
from scripts.benchmarks.versions import PRESENT, Version

_PATHS = 100  # as many as the command takes by default
_LAST_DAY = "2026-02-20"
_PUTS = {
    "roll.moneyness": "0.85,0.9,0.95,0.975,1.0",
    "roll.tenor_days": "30,60,90,180",
    "roll.premium_share": "0.005,0.01,0.02,0.03,0.04",
}
PUT_SWEEP = [*BACKTESTER, "sweep", "data/protect-puts.toml"]
PUT_SWEEP += [word for key, values in _PUTS.items() for word in ("--set", f"{key}={values}")]
# The greatest gap on any day between the run and the variant that has the programme's own settings.
_GAP = """
SELECT MAX(ABS(swept.total - COALESCE(booked.total, 0))), COUNT(*)
FROM sweep_days AS swept JOIN sweep_variants USING (sweep, variant)
LEFT JOIN (SELECT date, SUM(total) AS total FROM pnl GROUP BY date) AS booked USING (date)
WHERE settings ->> '$."roll.moneyness"' = 0.95 AND settings ->> '$."roll.tenor_days"' = 30
AND settings ->> '$."roll.premium_share"' = 0.02
"""


def paths(bench: Bench) -> None:
    """The one-year variance call on one worker, against the release; whole processes."""

    def simulate(version: Version, count: int = _PATHS) -> Command:
        remove_database(db := bench.working_copy(version))
        words = ["simulate", "data/variance-call.toml", "--workers", "1", "--format", "csv"]
        return [*version.backtester, *words, "--paths", str(count), "--db", db]

    def one_round() -> Compared:
        """The slices are such that both end at about the same time."""
        commands = simulate(bench.release), simulate(PRESENT)
        return Compared(*measure_in_slices(commands, seconds=(0.6, 0.2)))

    measure(simulate(PRESENT, 20))  # the first long simulation compiles
    rounds = sorted((one_round() for _ in range(bench.repeats)), key=lambda each: each.speed_up)
    compared = rounds[(len(rounds) - 1) // 2]
    compared.show(f"{_PATHS} paths", least=3)
    release, present = (next(csv.DictReader(io.StringIO(each.output))) for each in compared)
    gap = abs(float(present["mean_absolute"]) - float(release["mean_absolute"]))
    in_errors = gap / float(release["mean_absolute_se"])
    show("change in the mean absolute error, in standard errors", in_errors, "", most=1)


def decades(bench: Bench) -> None:
    """The README's variance roll from 1990; and 100 put programmes, against one of them."""
    if not (source := free_data(bench)):
        print("  It needs the closes, the VIX and rates under BACKTESTER_TEST_DATA.")
        return
    db = bench.fresh_copy(source)
    until = ["--to", _LAST_DAY, "--db", str(db)]
    variance, puts = bench.race(
        [*BACKTESTER, "run", "data/variance-since-1990.toml", *until, "--name", "variance"],
        [*BACKTESTER, "run", "data/protect-puts.toml", *until],
        before=lambda: bench.fresh_copy(source),
    )
    show("the variance roll", variance.cpu, "s CPU")
    show("the put programme", puts.cpu, "s CPU")

    bench.fresh_copy(source)
    swept = measure([*PUT_SWEEP, *until, "--workers", "1"])
    show("100 variants of it, on one worker, once", swept.cpu, "s CPU")
    show("in single runs", swept.cpu / puts.cpu, "", most=15)
    measure([*BACKTESTER, "run", "data/protect-puts.toml", *until])
    with closing(sqlite3.connect(db)) as connection:
        gap, days = connection.execute(_GAP).fetchone()
    show(f"a variant's greatest gap from its run, in {days:,} days", gap, "USD", most=0.01)


def free_data(bench: Bench) -> Path | None:
    if not bench.real_data:
        return None
    names = "SPX_History", "VIX_History", "DGS3MO"
    return bench.ingested("free", [bench.real_data / f"series/{name}.csv" for name in names])
