import math

import pytest

from backtester import open_database
from tests.command import backtester, query
from tests.engine.desk import market
from tests.markets import session
from tests.reports.browser import browser, opened, tab  # noqa: F401
from tests.reports.stored import store

PROGRAMME = f"""
name = "desk"
underlying = "SIM"
[roll]
contract = "variance_swap"
side = "short"
vega_share = 0.01
tenor_days = 7
end = {session(5)}
[hedge]
max_legs = 10
[capital]
amount = 10_000_000
[market]
rate = 0.0
"""


@pytest.fixture(scope="module")
def desk(tmp_path_factory):
    """The programme's file, the database, and what `run` printed."""
    folder = tmp_path_factory.mktemp("desk")
    with open_database(folder / "desk.db") as db:
        store(db, market(expiries=(5, 10)), folder)
    (path := folder / "desk.toml").write_text(PROGRAMME)
    return path, folder / "desk.db", backtester("run", path, "--db", folder / "desk.db").out


def frontier(desk, *flags):
    return backtester("frontier", desk[0], "--db", desk[1], "--format", "json", *flags)


def test_the_programmes_own_point_is_its_ledgers(desk):
    points = frontier(desk, "--max-legs", "4, any", "--risk-aversion", "10").rows
    trades = query(
        desk[1],
        "SELECT SUM(costs) / MAX(vega_notional) AS cost, SUM(total - costs) / MAX(vega_notional)"
        " AS error FROM pnl JOIN trades USING (run, trade) GROUP BY trade",
    )
    [own] = [point for point in points if point["as_written"]]
    assert (len(points), own["trades"], own["legs"]) == (5, 2, 10)
    assert own["cost"] == pytest.approx(-sum(trade["cost"] for trade in trades) / 2)
    assert own["rms_error"] == pytest.approx(math.hypot(*(t["error"] for t in trades)) / 2**0.5)
    assert (points[0]["method"], points[0]["cost"]) == ("none", 0)
    errors = [point["rms_error"] for point in points]
    assert [p["efficient"] for p in points] == [
        e == min(errors[: n + 1]) for n, e in enumerate(errors)
    ]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (("--max-legs", "ten"), "--max-legs takes a list such as"),
        (("--max-legs", "0"), "max_legs should be greater than 0"),
        (("--risk-aversion", "nan"), "risk_aversion should be"),
        (("--to", session(1)), "No trade ends"),
        (("--from", "2040-01-02"), "No trade ends"),
    ],
)
def test_a_mistake_gets_one_message(desk, flags, message):
    status, out, err = frontier(desk, *flags)
    assert (status, out) == (1, "")
    assert message in err


def test_returns_on_capital_are_in_the_view_and_the_summary(desk):
    days = backtester("ledger", "capital", "desk", "--db", desk[1], "--format", "json").rows
    [total] = query(desk[1], "SELECT SUM(total) AS pnl FROM pnl")
    assert days[-1]["total_return"] == pytest.approx(total["pnl"] / 1e7)
    assert math.prod(1 + day["daily_return"] for day in days) == pytest.approx(
        1 + total["pnl"] / 1e7
    )
    assert f"a return of {total['pnl'] / 1e7:.2%}" in desk[2]
    assert f"peaked at {max(day['margin'] for day in days):,.0f}" in desk[2]


def test_the_report_draws_the_frontier(desk, tab, tmp_path):  # noqa: F811
    path = tmp_path / "desk.html"
    assert backtester("report", "desk", "--frontier", "--out", path, "--db", desk[1]).status == 0
    with opened(tab, path) as page:
        assert page.get_by_text("optimised: 10 legs, aversion 10", exact=True).is_visible()
        assert page.get_by_text("This run", exact=True).is_visible()
