"""Real crashes are not errors."""

import shutil
from datetime import date

import pytest

from backtester.market.disputes import Effect, Subject
from backtester.store.database import Database
from backtester.store.market.dispute_survey import Survey
from tests.command import query

SERIES = "series/SPX_History.csv", "series/SET_History.csv"


def stops(disputes):
    return [(one.day, one.subject) for one in disputes if one.effect is Effect.stops]


def roll(desk, symbol, *options):
    path = desk.folder / "roll.toml"
    path.write_text(
        f'underlying = "{symbol}"\n[roll]\ncontract = "variance_swap"\nside = "short"\n'
        "vega_notional = 1_000_000\ntenor_days = 30\n[costs]\nassumed_half_spread = 0.25\n"
        '[market]\nmissing_settlement = "close"\nmissing_fixing = "disrupted"\n'
    )
    return desk("run", path, "--format", "json", *options)


def test_spx_raises_no_dispute_since_1987_and_keeps_its_quotes(spx_path):
    with Database.open(spx_path) as db:
        survey = Survey(db)
        found = survey.of("SPX", date(1987, 1, 1))
        assert survey.of("USD") == []
    assert [one for one in found if one.subject is not Subject.quote] == []
    [stored] = query(spx_path, "SELECT SUM(calls + puts) AS quotes FROM slices")
    assert len(found) < 0.001 * stored["quotes"]


@pytest.mark.parametrize(
    ("symbol", "names"),
    [("SPX", ["spx-2008-nov", *SERIES]), ("NK225", ["nikkei-2025"])],
)
def test_a_real_set_has_nothing_that_would_stop_a_run(desk, real_data, symbol, names):
    assert desk("ingest", *(real_data / name for name in names), "--symbol", symbol).status == 0
    with Database.open(desk.db) as db:
        assert stops(Survey(db).of(symbol, date(1987, 1, 1))) == []
    assert roll(desk, symbol).rows


def test_a_real_split_is_the_one_dispute_and_the_roll_goes_on_once_it_is_loaded(desk, real_data):
    files = desk.folder / "files"
    for path in (real_data / "nse-2026q1").glob("2026-01-*/KOTAKBANK*"):
        (files / path.parent.name).mkdir(parents=True)
        shutil.copy(path, files / path.parent.name)
    desk("ingest", files)
    assert "2026-01-14: the fixing went from" in roll(desk, "KOTAKBANK.NS").err
    (desk.folder / "splits.csv").write_text("date,split\n2026-01-14,5\n")
    desk("ingest", desk.folder / "splits.csv", "--symbol", "KOTAKBANK.NS")
    assert roll(desk, "KOTAKBANK.NS").rows[0]["realised_vol"] == pytest.approx(20.28, abs=0.005)
    assert query(desk.db, "SELECT MAX(ABS(total)) AS most FROM pnl")[0]["most"] < 3_000_000
