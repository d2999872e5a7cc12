"""What the reports compute, without a browser."""

import math
import statistics

import numpy as np
import pytest

from backtester.quant.daily_risk import drawdowns
from backtester.reports.performance import expected_shortfall
from backtester.reports.run_page import run_page
from tests.command import backtester
from tests.markets import session
from tests.reports.stored import CRASH, CRASH_DAY, programme, trade


def test_a_drawdown_counts_from_zero_and_from_each_new_peak():
    assert drawdowns(np.array([-2.0, 5, -1, -3, 6])).tolist() == [-2, 0, -1, -4, 0]


def test_shortfall_takes_part_of_the_day_at_the_edge_of_the_tail():
    pnl = np.array([-10.0, -6, -4] + [1] * 97)
    assert expected_shortfall(pnl) == pytest.approx((-10 - 6 - 0.5 * 4) / 2.5)
    assert expected_shortfall(pnl[:10]) == -10


def test_figures_follow_from_the_daily_pnl_and_the_fills(db):
    days = db.sql("SELECT SUM(total) t, SUM(contract) c FROM pnl WHERE run = 'book' GROUP BY date")
    fills = db["book"].view("fills")
    options, shares = fills[fills.kind != "underlying"], fills[fills.kind == "underlying"]
    expected = {
        "total": days.t.sum(),
        "worst_day": days.t.min(),
        "sharpe_ratio": statistics.mean(days.t) / statistics.stdev(days.t) * math.sqrt(252),
        "hedge_effectiveness": 1 - statistics.variance(days.t) / statistics.variance(days.c),
        "option_lots": options.quantity.abs().sum(),
        "option_premium": 100 * (options.quantity * options.price).abs().sum(),
        "underlying_value": (shares.quantity * shares.price).abs().sum(),
    }
    assert db["book"].figures()[list(expected)].to_dict() == pytest.approx(expected)
    assert db.compare("book", db["naked"]).loc["naked", "hedge_effectiveness"] == 0


@pytest.mark.parametrize("terms", [{}, {"returns": "simple"}, {"side": "long"}])
def test_the_cubic_passes_through_the_crash(db, terms):
    cubic, days = db.run(programme("p", trade("t", 0, 10, **terms))).charts()["gaps"].data
    crash = np.argmin(days.x)
    assert days.x[crash] == pytest.approx(100 * CRASH)
    assert np.interp(days.x[crash], cubic.x, cubic.y) == pytest.approx(days.y[crash], rel=1e-3)


def test_the_strip_meets_its_target_at_the_strikes_and_the_smile_is_the_markets(db):
    charts = db["book"].charts()
    held, target = charts["strip"].data
    span = charts["strip"].layout.shapes[0]
    prices, gap = np.array(held.x), np.array(target.y) - np.array(held.y)
    on_a_strike = (prices == prices.round()) & (prices >= span.x0) & (prices <= span.x1)
    assert on_a_strike.sum() > 10
    assert np.abs(gap[on_a_strike]).max() < 1e-6 * max(held.y)
    assert min(gap[0], gap[-1]) > 1e-3 * max(held.y)
    bid, ask, fitted = charts["smile"].data
    middle = len(bid.y) // 2
    assert bid.y[middle] < 20 < ask.y[middle]
    assert fitted.y[len(fitted.y) // 2] == pytest.approx(20, abs=0.05)


def test_the_strip_shown_is_the_one_that_the_worst_days_loser_held_overnight(db):
    run = db.run(programme("p", trade("old", 0, 10), trade("new", 6, 25, vega_notional=100)))
    assert "Trade old in SIM 2031-01-20 at the close of 13 January" in next(
        chart.caption for chart in run_page(db._store, run.name).charts if chart.name == "strip"
    )


def test_accrual_ends_at_realised_over_strike_variance(db):
    first = db["book"].view("trades").iloc[0]
    path = next(trace for trace in db["book"].charts()["accrual"].data if trace.name == "first")
    assert (path.x[-2], path.y[-2]) == pytest.approx(
        (100, 100 * (first.realised_vol / first.strike) ** 2)
    )


@pytest.mark.parametrize(
    ("keys", "days", "words"),
    [
        (programme("p"), {"last": session(0)}, "still open"),
        (programme("p"), {"last": CRASH_DAY}, "1 jump day"),
        (programme("p", hedge={"method": "none"}), {}, "no replication to judge"),
        (programme("p", trade("t", 0, 10)), {"first": session(3)}, "No trade was made"),
        (programme("p", trade("t", 0, 10, strike=20.0)), {"first": session(3)}, "one trade"),
        (programme("p", trade("t", 0, 25, observation_start=session(10))), {}, "one trade"),
        (programme("p", trade("t", 0, 18, unwind=session(1))), {}, "one trade"),
    ],
)
def test_unusual_runs_have_a_report_with_no_hole_in_it(db, tmp_path, keys, days, words):
    run = db.run(keys, **days)
    page = run.report(tmp_path / "p.html").read_text().partition("<script>")[0]
    assert words in page
    assert "NaN" not in page
    assert "cannot be shown" not in page
    assert len(db.compare(run, out=tmp_path / "c.html")) == 1


def test_a_report_is_named_for_its_run_and_never_replaces_another_kind_of_file(
    ledger, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    assert backtester("report", "book", "--db", ledger).out == "book.html\n"
    assert "end it with .html" in backtester("report", "book", "--db", ledger, "--out", "b.db").err
    assert "Did you mean 'book'" in backtester("report", "bok", "--db", ledger).err
    assert [path.name for path in tmp_path.iterdir()] == ["book.html"]
