"""Databases written by each released format keep opening, whole, and their runs go on.

Run this module to add the present format. Never write an old one again.
"""

import gzip
import json
import sqlite3
import tempfile
from contextlib import closing
from pathlib import Path

import pytest

from backtester.store.migrating import head
from tests.command import backtester, query

FORMATS = Path(__file__).with_name("formats")
START, STOP, EXPIRY = "2031-01-06", "2031-01-08", "2031-01-13"
TERMS = f'side = "short"\nvega_notional = 100_000\nstart = {START}\nexpiry = {EXPIRY}'


def programme(contracts, rest=""):
    trades = "".join(f"[[trades]]\ncontract = {contract}\n{TERMS}\n" for contract in contracts)
    return f'underlying = "SIM"\n{trades}{rest}'


PROGRAMMES = {
    "swaps": programme(
        [
            '"variance_swap"',
            '"volatility_swap"\ncap = 2.5',
            '"gamma_swap"',
            '"conditional_variance_swap"\nlower_multiple = 0.98',
            '"power_claim"\npower = 0.75',
        ],
        "[capital]\namount = 1e8",
    ),
    "genuine": programme(['"variance_put"'], '[hedge]\nswaps = "genuine"'),
    "bounded": programme(['"variance_call"'], '[hedge]\nmethod = "upper_bound"'),
    "optimised": programme(['"variance_call"'], "[hedge]\nmax_legs = 6\nday_late = true"),
}


def contents(path):
    with closing(sqlite3.connect(path)) as connection:
        names = connection.execute("SELECT name FROM sqlite_master WHERE type = 'view'").fetchall()
        return {
            name: connection.execute(f"SELECT COUNT(*) FROM {name}").fetchone()[0]
            for name in ("slice_quotes", "closes", *(name for (name,) in names))
        }


def totals(db):
    rows = query(db, "SELECT run, SUM(total) AS total FROM pnl GROUP BY run")
    return {row["run"]: row["total"] for row in rows}


def run_all(folder, db, *options):
    for name, text in PROGRAMMES.items():
        (folder / f"{name}.toml").write_text(text)
        outcome = backtester("run", folder / f"{name}.toml", "--db", db, *options)
        assert outcome.status == 0, outcome.err


@pytest.mark.parametrize("stored", sorted(FORMATS.glob("*.db.gz")), ids=lambda path: path.name[:4])
def test_a_released_format_opens_whole_and_its_runs_resume(stored, tmp_path):
    db = tmp_path / "old.db"
    db.write_bytes(gzip.decompress(stored.read_bytes()))
    expected = json.loads(stored.with_name(f"{stored.name[:4]}.json").read_text())
    assert totals(db) == pytest.approx(expected["totals"])
    assert contents(db).items() >= expected["rows"].items()
    run_all(tmp_path, db)
    assert query(db, "SELECT DISTINCT status FROM trades") == [{"status": "settled"}]
    assert backtester("check", "--db", db).status == 0


def test_the_present_format_is_kept():
    assert (FORMATS / f"{head()}.db.gz").exists()


def keep_present_format(folder):
    db, market = folder / "new.db", folder / "market"
    (folder / "one.toml").write_text(PROGRAMMES["genuine"])
    backtester("simulate", folder / "one.toml", "--strikes", "88:110:1", "--write", market)
    assert backtester("ingest", market, "--db", db).status == 0
    run_all(folder, db, "--to", STOP)
    expected = {"totals": totals(db), "rows": contents(db)}
    with closing(sqlite3.connect(db)) as connection:
        connection.execute("UPDATE loads SET file_name = 'simulated'")
        connection.execute("UPDATE market_settings SET file_name = 'simulated'")
        connection.commit()
        connection.execute("VACUUM")
    with (FORMATS / f"{head()}.db.gz").open("xb") as file:
        file.write(gzip.compress(db.read_bytes(), mtime=0))
    (FORMATS / f"{head()}.json").write_text(json.dumps(expected, indent=1) + "\n")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        keep_present_format(Path(scratch))
