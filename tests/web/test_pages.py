"""What the pages say, held against the commands and the ledger's own views."""

import csv
import io
import json
from datetime import timedelta

import openpyxl
import pytest
from pytest import approx

import backtester as bt
from backtester.store.database import Database
from backtester.store.ledger.ledger_pages import Cursor, view_page
from backtester.store.ledger.ledger_queries import Query, query_view
from backtester.store.ledger.run_ledger import require_run
from backtester.web.app import PAGES
from tests.command import backtester, query
from tests.live.desk import CLOSES, DAYS, ON_PAPER, ROLL, Desk, chain, closes
from tests.markets import session
from tests.reconstruction.free_data import load_usual
from tests.reconstruction.test_runs import PROGRAMME, SAID
from tests.reports.stored import CRASH_DAY, MARKUP
from tests.web.site import ODD_RUN, ODD_TRADE, Site

OF_A_RUN = {f"/{name}" for name in PAGES} - {"/", "/data", "/files"}


def failures(pages):
    return {kind[0] for kind, page in pages.items() if page.status != 200}


def test_every_page_of_a_book_is_linked_and_keeps_names_as_text(site):
    pages = site.crawl("world")
    assert {kind[0] for kind in pages} == OF_A_RUN
    assert not failures(pages)
    assert MARKUP in pages["/run", None, False].text
    for page in pages.values():
        assert not [tag for tag, _ in page.tags if tag == "img"]


def test_awkward_names_stay_text_and_still_link(site):
    page = site.get(site.get("/").link(ODD_RUN))
    for text in "14 January 2031", ODD_TRADE, "Strip", "Fills", "Smile":
        page = site.get(page.link(text))
        assert ODD_RUN in page.text and ODD_TRADE in page.text
        assert all("src" in each or "type" in each for tag, each in page.tags if tag == "script")
    response = site.client.get(page.link("CSV"))
    assert "/" not in response.headers["Content-Disposition"]
    assert response.text.startswith("date,root,expiry,strike")


def test_a_run_with_no_trades_says_so(site):
    pages = site.crawl("idle")
    assert "No trade was made" in pages["/run", None, False].text
    assert failures(pages) == {"/stress"}
    assert "held nothing" in pages["/stress", None, False].text


def test_the_figures_are_the_ledgers(site, path):
    def total(view, where):
        sql = f"SELECT SUM(total) AS total FROM {view} WHERE run = 'world' AND {where}"
        return approx(query(path, sql)[0]["total"])

    [listed] = [row for row in site.get("/").tables["runs"] if row["Run"] == "world"]
    assert listed["Net P&L"] == total("book", "1 = 1")
    causes = site.get("/day", run="world", date=CRASH_DAY).tables["causes"]
    assert round(sum(row["Amount"] for row in causes), 1) == total("book", f"date = '{CRASH_DAY}'")
    euro = site.get("/trade", run="world", trade="euro", date=CRASH_DAY)
    assert euro.figures["so_far"] == total("pnl", f"trade = 'euro' AND date <= '{CRASH_DAY}'")
    assert "Net P&L, EUR" in euro.text
    sums = site.get("/ledger", run="world", view="pnl", by="year").tables["view"]
    assert {row["Currency"]: row["Total"] for row in sums} == {
        currency: total("pnl", f"currency = '{currency}'") for currency in ("EUR", "USD")
    }


def test_risk_and_stress_are_the_commands(site, path):
    words = "world", "--date", session(3), "--db", path, "--format", "json"
    page = site.get("/risk", run="world", date=session(3), by="trade")
    told = backtester("risk", *words, "--by", "trade").rows
    assert [row["Vega"] for row in page.tables["greeks"]] == [row["vega"] for row in told]
    assert page.figures["delta"] == told[-1]["delta"]
    page = site.get("/stress", run="world", date=session(3))
    shown = [row["Total"] for name in ("stress", "past") for row in page.tables[name]]
    assert sorted(shown) == sorted(row["total"] for row in backtester("stress", *words).rows)
    page = site.get("/stress", run="world", date=session(3), scenario="2018-02-05")
    [told] = backtester("stress", *words, "--scenario", "2018-02-05").rows
    assert [row["Total"] for row in page.tables["past"]] == [told["total"]]


def test_the_smile_is_the_one_behind_the_marks(site, path):
    page = site.get("/smile", run="world", trade="euro", date=session(3))
    own = f"run = 'world' AND trade = 'euro' AND date = '{session(3)}'"
    [mark] = query(path, f"SELECT implied_vol FROM marks WHERE {own}")
    assert page.figures["fair_strike"] == approx(mark["implied_vol"])
    held = query(path, f"SELECT SUM(quantity) AS lots FROM positions WHERE {own} AND strike > 0")
    assert sum(row["Lots held"] or 0 for row in page.tables["quotes"]) == approx(held[0]["lots"])
    assert f"EU {session(10)}" in page.text


@pytest.mark.parametrize(
    ("view", "asked", "size"),
    [
        ("positions", Query(trades=["euro"], first=session(2), last=session(5)), 17),
        ("attribution", Query(causes=["costs", "jump"]), 3),
        ("marks", Query(trades=["swap"]), 9),
        ("pnl", Query(by=["day"]), 13),
        ("pnl", Query(by=["trade", "day"]), 20),
        ("trades", Query(), 2),
    ],
)
def test_pages_hold_each_row_once_in_both_directions(path, view, asked, size):
    with Database.open(path, read_only=True) as db:
        run = require_run(db, "world")
        pages = [view_page(db, view, run, asked, Cursor(), size)]
        while pages[-1].next:
            pages.append(view_page(db, view, run, asked, pages[-1].next, size))
        rows = [row for page in pages for row in page.table.rows]
        assert rows == query_view(db, view, "world", asked).rows
        assert {len(page.table.rows) for page in pages[:-1]} == {size}
        page = pages.pop()
        while page.previous:
            page = view_page(db, view, run, asked, page.previous, size)
            assert page.table == pages.pop().table
        assert not pages


def test_a_download_has_every_row_that_the_filters_keep(site, path):
    page = site.get("/ledger", run="world", view="positions", trade="swap", to=session(4))
    later = site.get(page.link("Next page"))
    assert len(page.tables["view"]) == 100
    assert site.get(later.link("Previous page")).tables == page.tables
    words = "ledger", "positions", "world", "--trade", "swap", "--to", session(4), "--db", path
    rows = backtester(*words, "--format", "json").rows
    assert json.loads(site.client.get(later.link("JSON")).text) == rows
    book = openpyxl.load_workbook(io.BytesIO(site.client.get(page.link("Excel")).data))
    assert book.worksheets[0].max_row == len(rows) + 1


@pytest.mark.parametrize(
    ("address", "status", "said"),
    [
        ("/nowhere", 404, "no such page"),
        ("/static/..%2Fapp.py", 404, "no such page"),
        ("/run", 400, "must name a run"),
        ("/run?run=wordl", 404, "Did you mean 'world'?"),
        ("/batch?run=wordl", 404, "Did you mean 'world'?"),
        ("/run?run=%00", 400, "no name can"),
        ("/day?run=world&date=14/1/2031", 400, "is not a date"),
        ("/day?run=world&date=0001-01-01", 400, "1801 to 2199"),
        ("/day?run=world&date=2031-01-11", 404, "Try 2031-01-10 or 2031-01-13"),
        ("/trade?run=world&trade=eur", 404, "Did you mean 'euro'?"),
        ("/ledger?run=world&view=slices", 400, "unknown view"),
        ("/ledger?run=world&view=pnl&by=colour", 400, "Unknown grouping"),
        ("/ledger?run=world&view=pnl&from=2031-02-01&to=2031-01-01", 400, "is after the last"),
        ("/ledger?run=world&view=pnl&skip=-1", 400, "rows to skip"),
        ("/ledger?run=world&download=exe", 400, "no such download"),
        ("/surface?symbol=SIM&date=2031-01-11", 404, "no SIM chain on 2031-01-11"),
        ("/surface?symbol=NONE", 404, "No data for this underlying"),
        ("/smile?symbol=SIM&date=2031-01-10&expiry=2031-01-21", 404, "The nearest are"),
        ("/data?symbol=NONE", 404, "Nothing is stored"),
    ],
)
def test_what_cannot_be_shown_is_refused_in_words(site, address, status, said):
    assert said in site.get(address, status).text


def test_a_reconstructed_run_says_so_on_every_page_and_shows_its_model_range(tmp_path):
    with Database.open(tmp_path / "free.db") as db:
        load_usual(db, tmp_path)
    (tmp_path / "swap.toml").write_text(PROGRAMME.replace("variance_swap", "volatility_swap"))
    with bt.open_database(tmp_path / "free.db") as db:
        db.run(tmp_path / "swap.toml", last="2018-09-21")
    site = Site(tmp_path / "free.db")
    pages = site.crawl("swap")
    assert {kind[0] for kind in pages} == OF_A_RUN and not failures(pages)
    assert all(SAID in page.text for page in pages.values())
    *_, told = backtester("risk", "swap", "--db", tmp_path / "free.db", "--format", "json").rows
    risk = site.get("/risk", run="swap")
    *_, total = site.get(risk.link("Value the book under three models")).tables["models"]
    assert total["Model low"] == told["model_low"] < told["model_high"] == total["Model high"]
    assert "reconstructed chains" in site.get("/").text
    for name in "/risk", "/day", "/surface", "/strip":
        saved = site.client.get(pages[name, None, False].link("CSV")).text
        assert {row["chains"] for row in csv.DictReader(io.StringIO(saved))} == {"reconstructed"}


def test_a_live_run_on_postgres_shows_its_batch_and_its_restatement(postgres_url, tmp_path):
    desk = Desk(tmp_path, postgres_url, ROLL + "[limits]\ntheta = 0.01\n")
    site, crash = Site(postgres_url), DAYS[8]
    desk.flags = ON_PAPER
    desk.book(*DAYS[6:9])
    [listed] = site.get("/").tables["batch"]
    assert listed["Outcome"] == "done"
    alerts = desk.alerts(crash)
    [breach] = [message for code, message in alerts.items() if "limit" in code]
    assert all(alert in listed["Message and alerts"] for alert in (alerts["jump"], breach))

    desk.drop("fixed.csv", closes([crash], **{str(crash): CLOSES[crash] + 5}))
    desk.drop("chain-fixed.csv", chain(crash, CLOSES[crash] + 5))
    desk.daily(crash + timedelta(days=1))
    assert site.get("/").tables["batch"][0]["Outcome"] == "waiting"
    smile = {"run": "live", "date": crash, "expiry": "2019-01-18"}
    assert "Since this day was booked" in site.get("/smile", **smile).text
    assert desk.run("restate", "live").status == 0
    assert "Since this day was booked" not in site.get("/smile", **smile).text

    pages = site.crawl("live")
    assert {kind[0] for kind in pages} == OF_A_RUN and not failures(pages)
    assert len(pages["/batch", "restatements", False].tables["records"]) == 1
    assert "reversal of entry" in pages["/ledger", "journal", False].text
    [(total,)] = desk.sql("SELECT SUM(total) FROM pnl")
    assert pages["/run", None, False].figures["total"] == approx(total)
    assert {row["Kind"] for row in site.get("/data").tables["faults"]} >= {"revised"}
    assert "fixed.csv" in site.get("/files").text
