"""One monthly put roll through one year, here and in two other backtesters, with equal P&L."""

import json
import sys
from pathlib import Path
from statistics import median

from scripts.benchmarks.bench import (
    BACKTESTER,
    GENERATE,
    PEER_PYTHON,
    Bench,
    Command,
    measure,
    remove_database,
    show,
)
from scripts.benchmarks.ingestion import year_as_csv
from scripts.benchmarks.versions import PRESENT

# put_roll_peers.py states the same rule for the others.
PROGRAMME = """
underlying = "SPX"
root = "SPX"
[market]
rate = 0.0
[roll]
contract = "put"
side = "short"
moneyness = 1.0
lots = 1
tenor_days = 30
days_before_expiry = 1
start = 2013-01-17
end = 2013-12-01
"""
_PEERS = "optopsy", "opstrat"
_THEIRS = PEER_PYTHON, Path(__file__).with_name("put_roll_peers.py")
_LIBRARIES = "import numpy, sqlalchemy, typer; from pydantic import BaseModel"
_CENT = 0.005

Profits = dict[str, float]
"""Each trade's, by the day of its entry."""


def against_peers(bench: Bench) -> None:
    """Sell a month's put at the money, at the bid, and buy it back at the ask on its eve."""
    programme = bench.folder / "puts.toml"
    programme.write_text(PROGRAMME)
    source, csv, feather = bench.generated(1), year_as_csv(bench), _year_as_feather(bench)
    db, from_csv = bench.fresh_copy(source), bench.folder / "from-csv.db"

    def start_afresh() -> None:
        remove_database(from_csv)
        bench.fresh_copy(source)

    def run(place: Path) -> Command:
        return [*BACKTESTER, "run", programme, "--db", place, "--format", "json"]

    loading, ours_csv, ours_stored, libraries, *theirs = bench.race(
        [*BACKTESTER, "ingest", csv, "--db", from_csv],
        run(from_csv),
        run(db),
        [sys.executable, "-c", _LIBRARIES],
        *([*_THEIRS, peer, file] for file in (csv, feather) for peer in _PEERS),
        before=start_afresh,
    )
    expected = _our_profits(ours_stored.output)
    for profits in (_our_profits(ours_csv.output), *(json.loads(t.output) for t in theirs)):
        _require_equal(expected, profits)
    print(f"  all {len(expected)} trades make the same P&L in each: {sum(expected.values()):,.2f}")

    _show("from the CSV", loading.cpu + ours_csv.cpu, [each.cpu for each in theirs[:2]])
    _show("from its store", ours_stored.cpu, [each.cpu for each in theirs[2:]], least=3)
    show("our floor: importing four libraries, and no more", libraries.cpu, "s CPU")
    show("optopsy's time over that floor", theirs[2].cpu / libraries.cpu, "times")

    warm = [[*PRESENT.python, "-m", "scripts.benchmarks.put_roll", programme, db]]
    warm += [[*_THEIRS, peer, feather, "warm"] for peer in _PEERS]
    rounds = []
    for _ in range(bench.repeats):
        start_afresh()
        rounds.append([float(measure(command).output) for command in warm])
    ours, *peers = map(median, zip(*rounds, strict=True))
    _show("in a warm process", ours, peers, least=3)


def _show(where: str, ours: float, theirs: list[float], least: float = 0) -> None:
    show(f"{where}: backtester", ours, "s CPU")
    for peer, seconds in zip(_PEERS, theirs, strict=True):
        show(f"{where}: {peer}", seconds, "s CPU")
        target = least if peer == "optopsy" else 0
        show(f"{where}: {peer}'s time over ours", seconds / ours, "times", least=target)


def _our_profits(output: str) -> Profits:
    return {trade["trade"].removeprefix("roll-"): trade["total"] for trade in json.loads(output)}


def _require_equal(ours: Profits, other: Profits) -> None:
    if (
        not ours
        or ours.keys() != other.keys()
        or any(abs(ours[d] - other[d]) > _CENT for d in ours)
    ):
        sys.exit(f"The trades differ, so the times cannot be compared:\n{ours}\n{other}")


def _year_as_feather(bench: Bench) -> Path:
    path = bench.folder / "year.feather"
    if not path.exists():
        measure([*GENERATE, "feather", bench.generated_files(1), path.with_suffix(".part")])
        path.with_suffix(".part").rename(path)
    return path


def _our_warm_time(programme: str, database: str) -> float:
    """A week's run on another rate warms the process, and leaves no smile that the year can use."""
    import time
    import tomllib

    import backtester

    keys = tomllib.loads(Path(programme).read_text())
    with backtester.open_database(database) as db:
        db.run(keys | {"name": "warming", "market": {"rate": 0.01}}, last="2013-01-24")
    began = time.process_time()
    with backtester.open_database(database) as db:
        db.run(keys | {"name": "timed"})
    return time.process_time() - began


if __name__ == "__main__":
    print(_our_warm_time(*sys.argv[1:]))
