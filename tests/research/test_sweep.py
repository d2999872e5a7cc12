from datetime import date

import numpy as np
import pytest

from backtester.research.demo import PROGRAMME
from backtester.research.grid import parse_grid, variants_of
from backtester.research.sweep import run_sweep
from backtester.store.database import Database
from backtester.store.research.sweeps import checkpoints
from backtester.strategies.programme_file import read_toml
from tests.command import backtester, query
from tests.reports.browser import browser, figure, opened, overflows, plotted, tab  # noqa: F401

PLUGIN = """
from backtester.hedging.methods import register_hedge_method

@register_hedge_method("fails_in_february")
def fails_in_february(situation, valuation):
    return valuation.target if 1 / (situation.market.day.month - 2) else None

@register_hedge_method("reads_the_past")
def reads_the_past(situation, valuation):
    assert situation.market.past_fixings(3)[-1] == situation.market.fixing
    assert situation.market.series_value("SIMDEMO") == situation.market.fixing.level
    return valuation.target
"""
DAILY = "SELECT date, SUM(total) AS total FROM pnl WHERE run = '{}' GROUP BY date ORDER BY date"


def sweep(db, *options, programme=PROGRAMME):
    return backtester("sweep", programme, "--db", db, "--workers", 1, *options)


def test_a_variants_figures_are_those_of_its_own_run(db):
    rows = sweep(db, "--set", "hedge.ratio=0,1", "--rank", "volatility", "--format", "json").rows
    pnl = np.array([row["total"] for row in query(db, DAILY.format("demo"))])
    assert [row["hedge.ratio"] for row in rows] == [1, 0]
    wealth = np.append(0, pnl.cumsum())
    worst = min(later - earlier for i, earlier in enumerate(wealth) for later in wealth[i:])
    found = [
        rows[0][name] for name in ("trades", "total", "volatility", "sharpe_ratio", "drawdown")
    ]
    deviation = pnl.std(ddof=1) * 252**0.5
    assert found == pytest.approx([6, pnl.sum(), deviation, 252 * pnl.mean() / deviation, worst])


def test_what_was_not_sent_ahead_is_fetched_and_never_taken_as_missing(db, tmp_path):
    (tmp_path / "reader.py").write_text(PLUGIN)
    (tmp_path / "p.toml").write_text(
        'underlying = "SIMDEMO"\nplugins = ["reader.py"]\n[hedge]\nmethod = "reads_the_past"\n'
        '[[trades]]\ncontract = "variance_call"\nside = "long"\nvega_notional = 1e5\nstrike = 12\n'
        "start = 2023-01-10\nexpiry = 2023-02-21\npremium = 5e5\n"
    )
    options = "--from", "2023-01-20", "--format", "json"
    [run] = backtester("run", tmp_path / "p.toml", "--db", db, *options).rows
    grid = "--set", "hedge.swaps=synthetic,genuine"
    rows = sweep(db, *grid, *options, programme=tmp_path / "p.toml").rows
    totals = {row["hedge.swaps"]: row["total"] for row in rows}
    assert totals["synthetic"] == pytest.approx(run["total"], abs=1e-5)
    assert totals["genuine"] != totals["synthetic"]


def test_one_failed_variant_does_not_stop_the_others(db, tmp_path):
    (tmp_path / "failing.py").write_text(PLUGIN)
    (tmp_path / "p.toml").write_text('plugins = ["failing.py"]\n' + PROGRAMME.read_text())
    grid = "--set", "hedge.method=fails_in_february,none,nonsense"
    outcome = sweep(db, *grid, "--format", "csv", programme=tmp_path / "p.toml")
    rows = [line.split(",")[1:4] for line in outcome.out.splitlines()[1:]]
    assert rows == [
        ["none", "ok", "6"],
        ["fails_in_february", "failed", ""],
        ["nonsense", "failed", ""],
    ]
    assert outcome.status == 1
    assert "ZeroDivisionError on 2023-02-01" in outcome.err and "unknown method" in outcome.err


def test_an_interrupted_sweep_goes_on_from_where_it_stopped(db):
    variants = variants_of(read_toml(PROGRAMME), {"hedge.ratio": [1]})

    def interrupt(day):
        if day >= date(2023, 3, 6):
            raise KeyboardInterrupt

    with Database.open(db) as database:
        with pytest.raises(KeyboardInterrupt):
            run_sweep(database, variants, progress=interrupt)
        [saved] = checkpoints(database, "demo").values()
        reached = []
        resumed = run_sweep(database, variants, progress=reached.append)
    assert (saved.last_day, resumed.resumed) == (date(2023, 3, 6), 1)
    assert saved.last_day < min(reached) < max(reached) == resumed.results[0].days[-1].date
    expected = [row["total"] for row in query(db, DAILY.format("demo"))]
    assert [day.total for day in resumed.results[0].days] == pytest.approx(expected, abs=1e-6)


def test_revised_data_or_an_earlier_end_starts_a_variant_again(db, tmp_path):
    def result(last):
        outcome = sweep(db, "--set", "hedge.ratio=0", "--to", last, "--format", "json")
        return outcome.rows[0]["total"], "earlier sweep" in outcome.err

    january, _ = result("2023-01-31")
    assert result("2023-02-10")[1]
    assert result("2023-01-31") == (january, False)
    (tmp_path / "fix.csv").write_text("date,underlying,close\n2023-01-17,SIMDEMO,3900\n")
    assert backtester("ingest", tmp_path / "fix.csv", "--replace", "--db", db).status == 0
    assert backtester("confirm", "SIMDEMO", "2023-01-17", "--db", db).status == 0
    revised, is_resumed = result("2023-01-31")
    assert revised != january and not is_resumed


def test_walk_forward_chooses_on_the_past_alone_and_so_walks_into_the_crash(db):
    grid = "--set", "hedge.method=none", "--set", "roll.side=long,short", "--rank", "total"
    first, second, joined, hindsight = sweep(
        db, *grid, "--walk-forward", 2, "--format", "json"
    ).rows
    assert [row["roll.side"] for row in (first, second, hindsight)] == ["short", "long", "long"]
    days = query(
        db,
        "SELECT date, total FROM sweep_days JOIN sweep_variants USING (sweep, variant) "
        "WHERE settings LIKE '%short%'",
    )
    before = sum(day["total"] for day in days if day["date"] < first["from"])
    during = sum(day["total"] for day in days if first["from"] <= day["date"] <= first["to"])
    assert before > 0 > during
    assert (first["in_sample"], first["total"]) == pytest.approx((before, during))
    assert joined["total"] == pytest.approx(first["total"] + second["total"])


def test_the_heat_map_shows_each_variant_in_its_cell(db, tmp_path, tab):  # noqa: F811
    grid = "--set", "hedge.ratio=0,0.5,1", "--set", "roll.tenor_days=7,14", "--to", "2023-01-20"
    path, name = tmp_path / "map.html", "<script>alert(1)</script>"
    rows = sweep(db, *grid, "--heat-map", path, "--name", name, "--format", "json").rows
    ratios = {(row["roll.tenor_days"], row["hedge.ratio"]): row["sharpe_ratio"] for row in rows}
    walk = sweep(db, *grid, "--walk-forward", 2, "--name", name, "--format", "json").rows
    [out_of_sample] = [row for row in walk if row["period"] == "all"]
    with opened(tab, path, width=400) as page:
        assert page.locator(".heatmap-label").count() == 6
        [trace] = plotted(page, "map-0")
        assert trace["z"] == [[ratios[tenor, ratio] for ratio in (0, 0.5, 1)] for tenor in (7, 14)]
        assert figure(page, "total") == out_of_sample["total"] != rows[0]["total"]
        assert page.locator(".lead").text_content().startswith("Out of sample")
        assert page.locator("h1").text_content() == name and not overflows(page)


def test_values_are_tomls_but_text_needs_no_quotes():
    assert parse_grid(["a.b = .5, 1,1", "c=true,none", 'd="x,y",[1, 2]', "e=2019-01-02"]) == {
        "a.b": [0.5, 1],
        "c": [True, "none"],
        "d": ["x,y", [1, 2]],
        "e": [date(2019, 1, 2)],
    }


@pytest.mark.parametrize(
    ("options", "said"),
    [
        (["--set", "hedge.ratio"], "such as hedge.ratio=0.5,1"),
        (["--set", "hedge.ration=1"], "Did you mean 'ratio'"),
        (["--set", "trades.strike=20"], "has no `trades`"),
        (["--set", "roll.side.x=1"], "names nothing"),
        (["--set", "underlying=SPX"], "cannot vary"),
        (["--set", "hedge.ratio=1", "--set", "hedge.ratio=0"], "twice"),
        (["--set", "hedge.ratio=1", "--rank", "sharpe"], "sharpe_ratio"),
        (["--set", "hedge.ratio=1", "--from", "2030-01-01"], "nothing to replay"),
        (["--set", "hedge.ratio=0", "--to", "2023-01-20", "--walk-forward", 9], "at most 2"),
    ],
)
def test_a_mistake_gets_one_message(db, options, said):
    outcome = sweep(db, *options)
    assert (outcome.status, outcome.out) == (1, "") and said in outcome.err
