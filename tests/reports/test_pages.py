import re
import shutil

import pytest

from backtester import BacktesterWarning, open_database
from backtester.reports import plots
from backtester.reports.page import Chart, Page, Section, write_page
from tests.command import backtester, query
from tests.markets import session
from tests.reports.browser import browser, figure, opened, overflows, plotted, tab, total  # noqa: F401
from tests.reports.stored import FORMULA, MARKUP, programme

CHARTS = {
    "cumulative", "waterfall", "strikes", "accrual", "errors", "gaps", "strip", "smile", "drawdown",
}  # fmt: skip


@pytest.fixture(scope="module")
def look(tab, tmp_path_factory):  # noqa: F811
    def write_and_open(*words, width=1200):
        path = tmp_path_factory.mktemp("page") / "page.html"
        outcome = backtester(*words, "--out", path)
        assert outcome.status == 0, outcome.err
        return opened(tab, path, width)

    return write_and_open


def assert_totals_are_the_ledgers(page, db, run):
    [sums] = query(
        db,
        "SELECT SUM(total) AS net, SUM(contract) AS contract, SUM(costs) AS costs,"
        f" SUM(options + swaps + underlying) AS hedge FROM pnl WHERE run = '{run}'",
    )
    jumps = query(db, f"SELECT amount FROM attribution WHERE run = '{run}' AND cause = 'jump'")
    net = pytest.approx(sums["net"], abs=0.005)
    assert {chart.get_attribute("id") for chart in page.locator(".chart").all()} >= {
        f"chart-{name}" for name in CHARTS
    }
    assert figure(page, "total") == net
    assert total(page, "causes", 0) == net
    assert total(page, "trades", -2) == net
    assert figure(page, "jump") == pytest.approx(sum(row["amount"] for row in jumps), abs=0.005)
    assert figure(page, "costs") == pytest.approx(sums["costs"], abs=0.005)
    ends = {trace["name"].lower(): trace["y"][-1] for trace in plotted(page, "cumulative")}
    assert ends == pytest.approx({name: sums[name] for name in ends}, abs=0.005)
    *steps, last = plotted(page, "waterfall")[0]["x"]
    assert (sum(steps), last) == (pytest.approx(sums["net"], abs=2), net)
    years = page.locator("#table-months tbody td:last-child").all()
    assert sum(float(year.get_attribute("data-value")) for year in years) == net


def test_the_demos_report_agrees_with_its_ledger_on_a_phone_and_fits_on_paper(look, demo, tmp_path):
    db = shutil.copy(demo.path, tmp_path)
    with look("report", "demo", "--db", db, width=360) as page:
        assert_totals_are_the_ledgers(page, db, "demo")
        assert "simulated" in page.locator(".caution").text_content()
        assert not overflows(page)
        page.set_viewport_size({"width": 1200, "height": 900})
        page.evaluate("dispatchEvent(new Event('beforeprint'))")
        widths = "[...document.querySelectorAll('.chart .main-svg')].map(svg => svg.clientWidth)"
        assert set(page.evaluate(widths)) == {680}


@pytest.mark.parametrize("contract", ["variance_swap", "variance_call"])
def test_february_2018s_report_agrees_with_its_ledger(look, spx_path, contract):
    terms = {"contract": contract, "side": "short", "vega_notional": 100_000}
    terms |= {"start": "2018-02-01", "expiry": "2018-02-28"}
    with open_database(spx_path) as db:
        db.run({"name": "feb", "underlying": "SPX", "root": "SPXW", "trades": [terms]})
    with look("report", "feb", "--db", spx_path) as page:
        assert_totals_are_the_ledgers(page, spx_path, "feb")


def test_names_with_markup_stay_text_in_the_page_and_its_charts(look, ledger):
    with look("report", MARKUP, "--db", ledger, width=360) as page:
        assert page.locator("h1").text_content() == MARKUP
        assert page.locator("#table-trades tbody td").first.text_content() == FORMULA
        assert page.locator("#chart-strikes .ytick").all_text_contents() == [FORMULA]
        assert FORMULA in page.locator("#chart-accrual .legendtext").all_text_contents()
        assert page.locator("img, a, b").count() == 0
        assert not overflows(page)


def test_a_comparison_shows_each_runs_total_and_how_the_programmes_differ(look, ledger):
    runs = "book", "naked", MARKUP
    totals = {
        row["run"]: row["t"]
        for row in query(ledger, "SELECT run, SUM(total) AS t FROM pnl GROUP BY run")
    }
    with look("compare", *runs, "--db", ledger) as page:
        shown = [total(page, "causes", column) for column in range(3)]
        assert shown == pytest.approx([totals[run] for run in runs], abs=0.005)
        assert page.locator("#table-figures th").all_text_contents() == ["", *runs]
        assert (
            page.locator("#chart-drawdown .legendtext").last.text_content().endswith(MARKUP[-11:])
        )
        assert re.search(
            "method.*replicate.*none", page.locator("#table-differences").text_content()
        )
        assert "different periods" in page.locator(".caution").text_content()
        assert page.locator("img, a, b").count() == 0


def test_a_simulations_report_agrees_with_its_stored_trades(look, db, tmp_path):
    path, programme = tmp_path / "ledger.db", tmp_path / "book.toml"
    programme.write_text(
        'underlying = "SPX"\n[[trades]]\ncontract = "variance_swap"\nside = "short"\n'
        "vega_notional = 100_000\nstart = 2023-01-09\nexpiry = 2023-01-13\n"
    )
    outcome = backtester("simulate", programme, "--paths", 6, "--workers", 1, "--db", path)
    assert outcome.status == 0, outcome.err
    assert (
        "--simulation"
        in backtester("report", "book", "--db", path, "--out", tmp_path / "r.html").err
    )
    totals = db.sql("SELECT total FROM simulated_trades")["total"]
    with look("report", "book", "--simulation", "--db", path, width=360) as page:
        assert figure(page, "mean") == pytest.approx(totals.mean())
        assert figure(page, "worst") == totals.min()
        assert sum(plotted(page, "distribution")[0]["y"]) == len(totals) == 6
        assert "simulated" in page.locator(".caution").text_content()
        assert not overflows(page)


def test_a_programme_with_capital_shows_its_return_and_margin(look, spx_path):
    terms = {"contract": "variance_swap", "side": "short", "vega_notional": 100_000}
    trade = terms | {"start": "2018-02-01", "expiry": "2018-02-28"}
    with open_database(spx_path) as db:
        db.run({"name": "c", "underlying": "SPX", "trades": [trade], "capital": {"amount": 5e7}})
    [row] = query(spx_path, "SELECT MAX(margin) AS peak FROM capital")
    with look("report", "c", "--db", spx_path) as page:
        assert figure(page, "capital") == pytest.approx(100 * figure(page, "total") / 5e7)
        assert figure(page, "margin") == pytest.approx(row["peak"])
        assert max(plotted(page, "capital")[1]["y"]) == pytest.approx(row["peak"])


def test_a_long_pages_charts_wait_to_be_scrolled_to_or_printed(tab, tmp_path):  # noqa: F811
    line = plots.line("path", range(3), range(3), plots.BLUE) | {"meta": "x" * 50_000}
    plot = plots.plot([line], plots.axis(), plots.axis(), height=800)
    charts = [Chart(f"c{n}", "", "", plot | {"data": [line, line]}) for n in range(6)]
    write_page(Page("", "long", "", "", [], [Section("", charts)]), tmp_path / "long.html")
    with tab.showing(tmp_path / "long.html") as page:
        for name in ("c0", "c2"):
            page.locator(f"#chart-{name}").scroll_into_view_if_needed()
            page.wait_for_selector(f"#chart-{name} .trace", state="attached")
        assert plotted(page, "c5") is None
        undrawn = "document.querySelectorAll('.chart:not(:has(.trace))').length"
        assert page.evaluate(f"dispatchEvent(new Event('beforeprint')), {undrawn}") == 0


def test_a_report_shows_its_positions_stress_and_greeks_as_the_commands_do(look, db, tmp_path):
    run = db.run(programme("open", hedge={"method": "none"}), last=session(4))
    with pytest.warns(BacktesterWarning):
        risk, stress, before = run.risk().iloc[-1], run.stress(), run.risk(session(2)).iloc[-1]
    with look("report", "open", "--db", tmp_path / "ledger.db", width=360) as page:
        assert page.get_by_role("heading", name="Open positions").count() == 1
        assert total(page, "positions", -3) == pytest.approx(risk.vega)
        assert plotted(page, "vega")[0]["y"][2::2] == pytest.approx([before.vega, risk.vega])
        nets = page.locator("#table-crashes-replayed tbody td:nth-child(2)").all()
        expected = stress.dropna(subset="scenario").total
        assert [float(net.get_attribute("data-value")) for net in nets] == list(expected)
        assert not overflows(page)
