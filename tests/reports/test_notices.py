"""Notices are shown by their worst day, and those that matter come first."""

import contextlib
import io
import json
import sys
from datetime import date
from unittest.mock import patch

import pytest

from backtester import open_database
from backtester.cli.main import main
from backtester.ledger.notices import Occurrence, of_many, of_run
from backtester.live.summary import Alert, Summary
from backtester.store.database import Database
from backtester.store.research.sweeps import checkpoints
from tests.command import backtester, query
from tests.markets import session
from tests.reports.browser import browser, opened, overflows, tab  # noqa: F401
from tests.reports.stored import CRASH_DAY, MARKUP

# Every session has an unknown notice with a size, a known one without, and an informative one.
PLUGIN = f"""
from backtester.hedging.methods import register_hedge_method

@register_hedge_method("noisy")
def noisy(situation, valuation):
    day = situation.market.day
    situation.notify("inside_band", "Nothing to see.")
    situation.notify("model_marks", f"Marked on {{day}}.")
    situation.notify("mine", f"Sized on {{day}}." + {MARKUP!r}, -abs(day.day - 9))
    return valuation.target
"""
PROGRAMME = f"""
underlying = "SIM"
plugins = ["noisy.py"]
market.rate = 0.0
hedge = {{ method = "noisy", ratio = 0.1 }}
[[trades]]
contract = "variance_swap"
side = "short"
vega_notional = 100_000
start = {session(0)}
expiry = {session(10)}
"""
LARGEST = "worst on 2031-01-09: Sized on 2031-01-09."
COSTLIEST = f"worst on {CRASH_DAY}: Marked on {CRASH_DAY}."


@pytest.fixture(scope="module")
def programme(tmp_path_factory):
    folder = tmp_path_factory.mktemp("noisy")
    (folder / "noisy.py").write_text(PLUGIN)
    (folder / "noisy.toml").write_text(PROGRAMME)
    return folder / "noisy.toml"


@pytest.fixture
def path(db, tmp_path):
    return tmp_path / "ledger.db"


def on_a_terminal(*arguments):
    """Both streams, in the order in which they were written."""
    both = io.StringIO()
    with (
        patch.object(sys, "argv", ["backtester", *map(str, arguments)]),
        contextlib.redirect_stdout(both),
        contextlib.redirect_stderr(both),
        contextlib.suppress(SystemExit),
    ):
        main()
    return both.getvalue()


def assert_in_order(text, *parts):
    places = [text.index(part) for part in parts]
    assert places == sorted(places)


def test_a_run_leads_with_the_worst_day_of_what_matters(programme, path):
    text = on_a_terminal("run", programme, "--db", path)
    assert text.startswith("What could change the result:\nNotice mine, ")
    assert_in_order(text, LARGEST, COSTLIEST, "noisy: short", "unexplained", "Notice inside_band")
    [stored] = query(path, "SELECT * FROM notices WHERE code = 'mine' AND date = '2031-01-07'")
    assert list(stored.items())[5] == ("size", -2)
    assert len(backtester("run", programme, "--db", path, "--format", "json").rows) == 1


def test_a_comparison_leads_with_each_runs_notices(programme, path):
    for name in "ab":
        assert backtester("run", programme, "--name", name, "--db", path).status == 0
    text = on_a_terminal("compare", "a", "b", "--db", path)
    assert_in_order(text, "Notice mine, in a and b, ", COSTLIEST, "Net P&L", "Notice inside_band")


def test_a_report_leads_with_what_matters_as_plain_text(tab, programme, path):  # noqa: F811
    backtester("run", programme, "--db", path)
    page_path = path.with_name("page.html")
    assert backtester("report", "noisy", "--db", path, "--out", page_path).status == 0
    with opened(tab, page_path, width=360) as page:
        leading, others = page.locator("#material-notices"), page.locator("#other-notices")
        assert leading.locator(".said").first.text_content() == f"Sized on 2031-01-09.{MARKUP}"
        assert f"worst on {CRASH_DAY}" in leading.text_content()
        assert leading.bounding_box()["y"] < page.locator(".lead").bounding_box()["y"]
        assert others.locator("code").all_text_contents() == ["inside_band"]
        assert page.locator("img, a, b").count() == 0
        assert not overflows(page)


def test_a_sweep_keeps_the_worst_day_when_it_is_resumed(programme, path):
    sweep = "sweep", programme, "--set", "hedge.ratio=0.1,0.2", "--workers", 1, "--db", path
    assert backtester(*sweep, "--to", session(4)).status == 0
    text = on_a_terminal(*sweep)
    leading = f"Notice mine, in 2 of 2 variants, {LARGEST}"
    assert_in_order(text, leading, COSTLIEST, "2 variants on", "inside_band", "went on from")


def test_a_sweep_that_kept_only_messages_still_reads(programme, path):
    backtester("sweep", programme, "--set", "hedge.ratio=0.1", "--workers", 1, "--db", path)
    with Database.open(path) as db:
        with db.transaction() as connection:
            old = json.dumps({"no_chain": "Said."})
            connection.exec_driver_sql("UPDATE sweep_variants SET notices = ?", (old,))
        [kept] = checkpoints(db, "noisy").values()
    [group] = of_many([kept.notices], "variants").material
    assert str(group) == "Notice no_chain, in 1 of 1 variants: Said."


def test_a_simulation_leads_with_the_worst_day_of_any_path(programme, path):
    text = on_a_terminal("simulate", programme, "--paths", 2, "--workers", 1, "--db", path)
    assert_in_order(text, f"mine, in 2 of 2 paths, {LARGEST}", "SIMULATED", "Notice inside_band")
    with open_database(path) as db:
        sizes = db.sql("SELECT size FROM simulated_notices WHERE code = 'mine'")["size"]
    assert list(sizes) == [0, 0]


@pytest.mark.parametrize(
    ("sizes", "pnls", "worst"),
    [
        ([1, 3, 2], [9, 0, 9], 1),
        ([None, None, None], [5, -7, 6], 1),
        ([None, None, None], [None, 0, None], 0),
        ([None, None, 0], [9, 9, 0], 2),
    ],
)
def test_the_worst_is_the_largest_or_the_costliest_or_the_first(sizes, pnls, worst):
    said = [Occurrence(str(n), session(n), sizes[n], pnls[n]) for n in range(3)]
    [group] = of_run(("no_chain", each) for each in said).material
    assert group.when == f"3 times from {session(0)}, worst on {session(worst)}"
    assert group.message == str(worst)


def test_the_evening_summary_leads_with_what_matters_and_its_record_keeps_its_order():
    alerts = [Alert(code, "Said.") for code in ("expiry", "model_marks", "mine")]
    summary = Summary("book", date(2031, 1, 6), "USD", 100.0, 5.0, {"jump": 5.0}, [], 0, alerts)
    assert_in_order(str(summary), "Alert mine", "Alert model_marks", "P&L", "jump", "Alert expiry")
    assert [a["code"] for a in summary.as_record()["alerts"]] == [a.code for a in alerts]


@pytest.mark.parametrize("code", ["entry_skipped", "entry_delayed"])
def test_a_trade_that_was_not_made_is_told_by_its_first_day(code):
    days = [Occurrence(f"why {n}", date(2024, 1, n), day_pnl=100.0 * n) for n in (2, 3, 4)]
    [group] = of_run((code, one) for one in days).material
    assert group == (code, "3 times to 2024-01-04, first on 2024-01-02", "why 2")
