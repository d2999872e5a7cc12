"""Reading runs that are more than one underlying's contracts: books, listed options, replicas."""

import math
import statistics

import numpy as np
import pandas as pd
import pytest
from pytest import approx

from backtester import open_database
from backtester.api.backtesting import backtest, summarise
from backtester.cli.options import Format
from backtester.cli.run_summary import print_backtest
from backtester.errors import StoreError
from backtester.reports.run_page import run_page
from backtester.strategies.programme_file import parse_programme
from tests.command import backtester
from tests.markets import session
from tests.reports.browser import browser, figure, opened, overflows, plotted, tab, total  # noqa: F401
from tests.reports.stored import (
    CRASH_DAY,
    MARKUP,
    SETTINGS,
    VEGA,
    chain_frame,
    crash_market,
    programme,
    store,
    trade,
)

MARKET = crash_market()
EURUSD = [1.5 + 0.01 * number for number in range(26)]
RATES = pd.Series(EURUSD, pd.to_datetime(MARKET.days))
LOTS = 1000
PUT = {"id": "put", "contract": "put", "side": "long", "strike": 97, "lots": LOTS}
PUT |= {"start": session(0), "expiry": session(10)}
SYNTHETIC = trade("replica", 0, 10, side="long", synthetic=True)
BOOK = {
    "name": "world",
    "underlying": "SIM",
    "market": {"rate": 0.0},
    "strategy": [
        {"name": "home", "trades": [trade("swap", 0, 25)]},
        {"name": "abroad", "underlying": "EU", "trades": [trade("euro", 0, 10)]},
        {"name": MARKUP, "underlying": "EU", "trades": [PUT]},
        {"name": "replica", "trades": [SYNTHETIC]},
    ],
}


def store_two_currencies(db, folder):
    store(db, MARKET, folder)
    (folder / "eu.toml").write_text(SETTINGS.replace("SIM", "EU") + 'currency = "EUR"\n')
    db.ingest(folder / "eu.toml")
    for symbol, closes in (("EU", MARKET.closes), ("EURUSD", EURUSD)):
        db.ingest(pd.DataFrame({"date": MARKET.days, "close": closes}), symbol=symbol)
    db.ingest(chain_frame(MARKET).assign(underlying="EU", root="EU"))
    db.run(BOOK)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    folder = tmp_path_factory.mktemp("books")
    with open_database(folder / "books.db") as db:
        store_two_currencies(db, folder)
    return folder / "books.db"


@pytest.fixture(scope="module")
def world(path):
    with open_database(path) as db:
        yield db


def in_dollars(rows, column):
    """At each day's rate."""
    return (rows[column] * rows["date"].map(RATES).where(rows["currency"] == "EUR", 1.0)).sum()


def dollar_total(pnl):
    """The euros made stay euros, so they are worth what the last rate says."""
    made = pnl.groupby("currency")["total"].sum()
    return made["USD"] + EURUSD[-1] * made["EUR"]


def summary_of(db, keys, capsys, style=Format.table, first=None):
    done = backtest(db._store, parse_programme(keys), first, None, replace=False)
    print_backtest(summarise(db._store, done), style)
    return capsys.readouterr().out


def table_of(db, run, name):
    blocks = (block for part in run_page(db._store, run).sections for block in part.blocks)
    return next(block for block in blocks if block.kind == "table" and block.name == name)


def check_figures(db):
    run = db["world"]
    pnl, causes, fills = run.view("pnl"), run.view("attribution"), run.view("fills")
    fills["value"] = (fills["quantity"] * fills["price"]).abs()
    expected = {
        "total": dollar_total(pnl),
        "fx_effect": dollar_total(pnl) - in_dollars(pnl, "total"),
        "contract": in_dollars(pnl, "contract"),
        "listed": in_dollars(pnl[pnl["trade"] == "put"], "options"),
        "costs": in_dollars(pnl, "costs"),
        "jump": in_dollars(causes[causes["cause"] == "jump"], "amount"),
        "option_premium": 100 * in_dollars(fills[fills["kind"] != "underlying"], "value"),
        "underlying_value": in_dollars(fills[fills["kind"] == "underlying"], "value"),
    }
    figures = run.figures()
    assert figures[list(expected)].to_dict() == approx(expected)
    parts = ["contract", "hedge", "listed", "synthetic", "costs", "interest", "fx_effect"]
    assert figures[parts].sum() == approx(figures["total"])
    assert figures[["total_points", "hedge_effectiveness"]].isna().all()
    assert db.runs().set_index("run").loc["world", "total"] == approx(expected["total"])


def test_a_books_figures_are_in_its_own_currency(world):
    check_figures(world)


def test_postgresql_converts_alike(postgres_url, tmp_path):
    with open_database(postgres_url) as db:
        store_two_currencies(db, tmp_path)
        check_figures(db)
        assert len(db["world"].view("pnl", by="year", strategy="home", points=True)) == 1


def test_sums_keep_currencies_apart_and_say_so(world, path):
    pnl = world["world"].view("pnl")
    words = "ledger", "pnl", "world", "--by", "year", "--db", path, "--format", "json"
    outcome = backtester(*words, "--columns", "total")
    assert {row["currency"]: row["total"] for row in outcome.rows} == approx(
        pnl.groupby("currency")["total"].sum().to_dict()
    )
    assert "Each currency is summed apart" in outcome.err
    for view in ("trades", "marks", "attribution", "positions", "fills", "journal"):
        assert set(world["world"].view(view, by="day")["currency"]) == {"EUR", "USD"}
    assert world["world"].view("book", by="year")["total"].item() == approx(dollar_total(pnl))


def test_a_strategy_can_be_chosen(world, path):
    def ask(view, *words):
        return backtester("ledger", view, "world", *words, "--db", path, "--format", "json")

    rows = ask("trades", "--strategy", "home", "--strategy", MARKUP).rows
    assert [row["trade"] for row in rows] == ["put", "swap"]
    assert "Did you mean 'home'" in ask("pnl", "--strategy", "hom").err
    assert "has no strategies" in ask("capital", "--strategy", "home").err
    told = ask("explain", "--date", CRASH_DAY, "--strategy", "abroad").rows
    assert {row["subject"] for row in told if row["section"] == "pnl"} == {"euro"}


def test_listed_options_have_no_points(world):
    with pytest.raises(StoreError, match="'put' is in listed options"):
        world["world"].view("pnl", points=True)
    euros = world["world"].view("pnl", strategy="abroad")["total"].sum()
    points = world["world"].view("pnl", by="year", strategy="abroad", points=True)
    assert points["total"].item() == approx(euros / VEGA)


def test_points_are_not_summed_across_strategies(world):
    calendar = [{"name": name, "trades": [trade(name, 0, 10)]} for name in ("near", "far")]
    world.run(BOOK | {"name": "pair", "strategy": calendar, "hedge": {"method": "none"}})
    trades = table_of(world, "pair", "trades")
    assert trades.rows[0][-1].value == approx(trades.total[-2].value / 2 / VEGA)
    assert trades.total[-1] is None


def test_a_days_story_is_converted_and_its_causes_make_its_total(world):
    pnl = world["world"].view("pnl", last=CRASH_DAY)
    today = pnl[pnl["date"] == str(CRASH_DAY)]
    earlier = pnl[(pnl["date"] < str(CRASH_DAY)) & (pnl["currency"] == "EUR")]["total"].sum()
    made = in_dollars(today, "total") + 0.01 * earlier
    facts = world["world"].explain(CRASH_DAY)
    assert f"{abs(made):,.0f} USD" in facts["text"][0]
    causes = facts[(facts["section"] == "causes") & (facts["item"] == "amount")]
    assert causes["value"].sum() == approx(made)
    assert causes.set_index("subject").loc["currency", "value"] == approx(0.01 * earlier)
    assert "pnl_implied" not in set(facts.loc[facts["subject"] == "put", "item"])


def test_a_books_page_adds_up_on_a_phone(world, tab, tmp_path):  # noqa: F811
    net = approx(dollar_total(world["world"].view("pnl")))
    tracking = world["world"].view("tracking")
    with opened(tab, world["world"].report(tmp_path / "p.html"), 360) as page:
        assert figure(page, "total") == net
        assert total(page, "causes", 0) == net
        assert total(page, "strategies", -1) == net
        *strategies, whole = (trace["y"][-1] for trace in plotted(page, "cumulative"))
        assert (len(strategies), sum(strategies), whole) == (4, net, net)
        assert figure(page, "difference") == approx(tracking["difference"].sum())
        error = statistics.stdev(tracking["difference"]) * math.sqrt(252)
        assert figure(page, "tracking_error") == approx(error)
        assert "cannot be shown" not in page.locator("main").text_content()
        assert page.locator("img, a, b").count() == 0
        assert not overflows(page)


@pytest.mark.parametrize("ratio", [1.0, 0.5])
def test_the_causes_of_tracking_error_sum_to_it(world, ratio):
    run = world.run(programme(f"replica {ratio}", SYNTHETIC, hedge={"ratio": ratio}))
    tracking = run.view("tracking")
    causes = {row[0]: row[1].value for row in table_of(world, run.name, "tracking").rows}
    assert sum(causes.values()) == approx(tracking["difference"].sum())
    assert causes.get("Unhedged", 0) == approx((ratio - 1) * tracking["ideal"].sum(), rel=1e-6)
    assert run.figures()[["contract", "hedge", "total_points", "hedge_effectiveness"]].isna().all()
    cubic, days = run.charts()["gaps"].data
    crash = np.argmin(days.x)
    assert np.interp(days.x[crash], cubic.x, cubic.y) == approx(days.y[crash], rel=1e-3)


def test_a_listed_trade_shows_its_strikes_lots_premium_and_payoff(world, capsys):
    legs = [{"type": "put", "strike": 99}, {"type": "put", "strike": 90, "ratio": -1}]
    spread = {key: PUT[key] for key in PUT if key != "strike"} | {"contract": "spread"}
    keys = programme("spread", spread | {"legs": legs})
    text = summary_of(world, keys, capsys)
    payoff = 100 * LOTS * (99 - MARKET.closes[10])
    assert "90 / 99  1,000" in text
    assert f"{payoff:,.0f}" in text
    assert not {"points", "Realised", "Contract"} & set(text.split())
    charts = {"cumulative", "waterfall", "drivers", "drawdown", "delta", "gamma", "vega", "theta"}
    assert set(world["spread"].charts()) == charts
    assert '"total_points": null' in summary_of(world, keys, capsys, Format.json)


def test_an_opening_balance_is_shown_and_is_no_profit(world, capsys):
    seasoned = trade("old", 0, 25, strike=20.0, opening_balance=True)
    keys = programme("seasoned", seasoned, underlying="EU", currency="USD")
    text = summary_of(world, keys, capsys, first=session(8))
    run = world["seasoned"]
    euros, figures = run.view("trades")["opening_balance"].item(), run.figures()
    assert euros < -VEGA
    assert figures["opening_balance"] == approx(EURUSD[8] * euros)
    assert figures["worst_day"] > euros / 10
    assert f"taken over at {EURUSD[8] * euros:,.0f} USD" in text
    assert "taken over" in " ".join(run.explain(session(8))["subject"].dropna())
