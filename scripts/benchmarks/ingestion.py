"""Loading files, and how loading and replaying grow with the data."""

from pathlib import Path

from scripts.benchmarks.bench import (
    BACKTESTER,
    GENERATE,
    PEERS,
    Bench,
    measure,
    remove_database,
    show,
)


def against_pandas(bench: Bench) -> None:
    """Half a year of chains, against read_csv, to_sql and an index."""
    if bench.real_data:
        files = sorted((bench.real_data / "spx-2019h1").glob("*.gz"))
    else:
        files = [year_as_csv(bench)]
    our_db, their_db = bench.folder / "ours.db", bench.folder / "pandas.db"

    def clear() -> None:
        remove_database(our_db)
        remove_database(their_db)

    ours, theirs = bench.race(
        [*BACKTESTER, "ingest", *files, "--db", our_db],
        [*PEERS, "pandas_ingest", their_db, *files],
        before=clear,
    )
    our_size, their_size = our_db.stat().st_size / 1e6, their_db.stat().st_size / 1e6
    show("backtester ingest", ours.seconds, "s")
    show("pandas", theirs.seconds, "s")
    show("our time over theirs", ours.seconds / theirs.seconds, "", most=0.5)
    show("our database", our_size, "MB")
    show("our size over theirs", our_size / their_size, "", most=0.4)
    clear()


def ten_times_the_data(bench: Bench) -> None:
    """Ten generated years against one."""
    db, loads, runs = bench.folder / "scaling.db", [], []
    for years in (1, 10):
        remove_database(db)
        loads.append(measure([*BACKTESTER, "ingest", bench.generated_files(years), "--db", db]))
        runs.append(measure([*BACKTESTER, "run", bench.roll, "--db", db]))
    show("ingest of ten years", loads[1].seconds, "s")
    show("its peak memory", loads[1].megabytes, "MB")
    show("its database, with one run", db.stat().st_size / 1e6, "MB")
    for name, (small, large) in (("ingest", loads), ("run", runs)):
        show(f"{name}: growth in time", large.seconds / small.seconds, "times", most=11)
        show(f"{name}: growth in memory", large.megabytes / small.megabytes, "times", most=1.5)
    remove_database(db)


def year_as_csv(bench: Bench) -> Path:
    path = bench.folder / "chains.csv"
    if not path.exists():
        measure([*GENERATE, "csv", bench.generated_files(1), path.with_suffix(".part")])
        path.with_suffix(".part").rename(path)
    return path
