"""A portfolio with and without its programme, and runs of years."""

import math
import statistics
import subprocess
import sys
from datetime import date

import numpy as np
import pandas as pd
import pytest
from pytest import approx

from backtester import open_database
from backtester.market.quotes import Series
from backtester.reports import plots, protection
from backtester.reports.crises import CRISES
from backtester.reports.history import History
from backtester.reports.run_page import run_page
from backtester.store.database import Database as Store
from tests.command import backtester, query
from tests.markets import FlatMarket, prices_from, session
from tests.reports.stored import VEGA, chain_frame, programme, store, trade

pytestmark = pytest.mark.filterwarnings("ignore:The run is shorter than a year")

AMOUNT, LOTS = 1e8, 1000
# Calm to the first expiry; then a high on day 6, a low on day 8, and a rally to the second.
RETURNS = [0.002] * 6 + [-0.08, -0.07, 0.03, 0.04]
MARKET = FlatMarket(
    prices_from(RETURNS),
    strikes=np.arange(60.0, 131.0),
    half_spread=0.01,
    series=[Series("SIM", session(5)), Series("SIM", session(10))],
)
CAPITAL = {"amount": AMOUNT, "invested_in": "SIM"}
PUT = {"contract": "put", "side": "long", "strike": 99, "lots": LOTS}
PUTS = [
    PUT | {"id": "calm", "start": session(0), "expiry": session(5)},
    PUT | {"id": "crash", "start": session(5), "expiry": session(10)},
]


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    folder = tmp_path_factory.mktemp("protection")
    with open_database(folder / "p.db") as db:
        store(db, MARKET, folder)
        db.run(programme("puts", *PUTS, capital=CAPITAL, costs={"spread": 0}))
        for name, terms in {
            "swap": {"side": "long"},
            "sold": {},
            "replica": {"side": "long", "contract": "variance_call", "synthetic": True},
        }.items():
            hedge = {"method": "replicate" if name == "replica" else "none"}
            swap = trade("t", 0, 10, strike=20.0, **terms)
            db.run(programme(name, swap, capital=CAPITAL, hedge=hedge))
    return folder / "p.db"


@pytest.fixture(scope="module")
def funds(path):
    with open_database(path) as db:
        yield db


def test_the_portfolios_figures_follow_from_the_closes_and_the_puts(funds, monkeypatch):
    assert funds["puts"].figures()["carry_a_year"] is None
    monkeypatch.setattr(protection, "_FEWEST_CALM_SESSIONS", 5)
    run, closes = funds["puts"], np.array(MARKET.closes)
    pnl = run.view("pnl", by="day")["total"].to_numpy()
    calm, crash = -run.view("trades")["premium"]
    growth, equity = closes[1:] / closes[:-1], [AMOUNT + pnl[0]]
    for factor, made in zip(growth, pnl[1:], strict=True):
        equity.append(equity[-1] * factor + made)
    expected = {
        "benchmark_return": closes[-1] / closes[0] - 1,
        "benchmark_drawdown": math.expm1(-0.15),
        "benchmark_volatility": statistics.stdev(growth) * math.sqrt(252),
        "portfolio_return": equity[-1] / AMOUNT - 1,
        "portfolio_drawdown": equity[8] / equity[6] - 1,
        "portfolio_volatility": statistics.stdev(np.diff(equity) / equity[:-1]) * math.sqrt(252),
        "premium_a_year": (calm / equity[0] + crash / equity[5]) * 365 / 14,
        "crashes": 1,
        "crash_payoff": (pnl[7] + pnl[8]) / crash,
        "crash_payoff_kept": 100 * LOTS * (99 - closes[10]) / crash - 1,
    }
    figures = run.figures()
    assert figures[list(expected)].to_dict() == approx(expected)
    # The first put's premium in a week, and nothing of what the second gave back in the rally.
    assert figures["carry_a_year"] == approx(-calm / AMOUNT * 252 / 5, rel=0.01)
    assert figures["portfolio_annual_return"] is None


def test_a_fall_that_is_no_crash_counts_in_the_carry(funds, monkeypatch):
    monkeypatch.setattr(protection, "_FEWEST_CALM_SESSIONS", 5)
    monkeypatch.setattr(protection, "CRASH", 0.2)
    days = funds["puts"].view("capital")
    shares = days.pnl / days.equity.shift(fill_value=AMOUNT)
    assert funds["puts"].figures()["carry_a_year"] == approx(shares.sum() * 252 / 10)


def test_a_long_table_of_trades_is_printed_by_its_ends(tmp_path):
    puts = [PUTS[0] | {"id": f"put-{number:02}"} for number in range(25)]
    with open_database(tmp_path / "p.db") as db:
        store(db, MARKET, tmp_path)
    lines = ['underlying = "SIM"', '[hedge]\nmethod = "none"']
    for put in puts:
        terms = (f"{k} = {v!r}" if isinstance(v, str) else f"{k} = {v}" for k, v in put.items())
        lines += ["[[trades]]", *terms]
    (path := tmp_path / "many.toml").write_text("\n".join(lines))
    out = backtester("run", path, "--to", session(0), "--db", tmp_path / "p.db").out
    assert [n for n in range(25) if f"put-{n:02}" in out] == [0, 1, 2, 22, 23, 24]
    assert "backtester ledger trades many" in out


def test_a_swaps_premium_is_its_fixed_leg_and_a_seller_has_no_ratio(funds):
    kept = funds.compare("swap", "sold", "replica")["crash_payoff_kept"]
    realised = 100**2 * 252 * np.mean(np.square(RETURNS))
    assert kept["swap"] == approx(realised / 20**2 - 1)
    assert kept[["sold", "replica"]].isna().all()


def test_the_summary_of_a_run_waits_for_neither_pandas_nor_templates(path):
    script = """import sys
from backtester.reports.summary import book_summary
from backtester.store.database import Database
from backtester.store.ledger.ledger_views import trade_summary
with Database.open(sys.argv[1]) as db:
    books = [book_summary(db, run, trade_summary(db, run))[0] for run in ("puts", "replica")]
print(*(table.name for book in books for table in book.tables))
print({"pandas", "jinja2"} & set(sys.modules))"""
    tables, slow = subprocess.check_output([sys.executable, "-c", script, path]).splitlines()
    assert {b"trades", b"causes", b"tracking", b"protection"} <= set(tables.split())
    assert slow == b"set()"


def test_invested_capital_has_no_return_on_margin(funds):
    days = funds["swap"].view("capital")
    portfolio, *later = run_page(funds._store, "swap").sections
    [capital] = [section for section in later if section.title == "Capital"]
    figures = {figure.name: figure.number.value for figure in capital.blocks[0].figures}
    assert "on_margin" not in figures
    assert figures["capital"] == approx(100 * (days.equity.iloc[-1] / AMOUNT - 1))
    assert f"{VEGA * 20 // 2:,}" in map(str, portfolio.blocks[3].rows[0])


def test_programmes_are_compared_as_protection(funds, path, tmp_path):
    outcome = backtester("compare", "puts", "swap", "--db", path, "--out", tmp_path / "c.html")
    falls = funds.compare("puts", "swap")["portfolio_drawdown"]
    line = next(line for line in outcome.out.splitlines() if line.startswith(str(session(6))))
    assert line.split()[1:] == [str(session(8)), "-13.93%", *(f"{fall:.2%}" for fall in falls)]
    assert f"fell least with {falls.idxmax()}" in (tmp_path / "c.html").read_text()
    funds.run(programme("late", PUTS[1], capital=CAPITAL))
    outcome = backtester("compare", "puts", "late", "--db", path)
    assert "portfolios differ" in outcome.out + outcome.err
    assert "Return, alone" in outcome.out


def test_a_run_of_years_has_its_years_its_crises_and_its_worst_jumps(tmp_path):
    """Two short trades, at the ends of two years in which the price seldom moves."""
    days = pd.bdate_range("2018-02-01", "2020-02-07")
    moves = pd.Series(0.001 * np.sin(np.arange(len(days))), days)
    moves["2018-02-05"], moves["2020-02-05"] = -0.05, -0.07
    closes = 100 * np.exp(moves.cumsum())
    with open_database(tmp_path / "long.db") as db:
        store(db, MARKET, tmp_path)
        db.ingest(pd.DataFrame({"date": days.date, "close": closes.to_numpy()}), symbol="SIM")
        terms = []
        for held in (days[:6], days[-6:]):
            market = FlatMarket(closes[held].tolist(), series=[Series("SIM", session(5))])
            dates = dict(zip(market.days, held.date, strict=True))
            chain = chain_frame(market)
            db.ingest(chain.assign(date=chain["date"].map(dates), expiry=held.date[-1]))
            terms.append(trade(str(held[0].year), 0, 5) | {"start": held.date[0]})
            terms[-1]["expiry"] = held.date[-1]
        run = db.run(programme("long", *terms))
        [years] = (s for s in run_page(db._store, "long").sections if s.title == "Over the years")
        tables = {block.name: block for block in years.blocks if block.kind == "table"}
        first, second = run.view("pnl", by="trade")["total"]
        jumps = run.view("attribution", cause="jump")["amount"]
        rolling = run.charts()["rolling_pnl"].data[0].y
    assert [row[1].value for row in tables["years"].rows] == approx([first, 0, second])
    assert [(row[0], row[1].value) for row in tables["crises"].rows] == [("Late 2018", 0)]
    assert [(row[0], row[2].value, row[3].value) for row in tables["jumps"].rows[:2]] == [
        ("2020-02-05", approx(100 * math.expm1(-0.07)), approx(jumps[1])),
        ("2018-02-05", approx(100 * math.expm1(-0.05)), approx(jumps[0])),
    ]
    assert (rolling[len(rolling) // 2], rolling[-1]) == approx((0, second), abs=0.01)


def test_thinning_a_cloud_of_dots_keeps_those_that_stand_apart():
    x, y = np.random.default_rng(1).normal(size=(2, 9000))
    x[[10, 20]], y[[10, 20]] = (-20, 15), (-50, 30)
    is_drawn = plots.distinct(x, y)
    assert is_drawn[[10, 20]].all()
    assert is_drawn.sum() < 1000


def test_each_crisis_ends_at_its_low_and_starts_at_its_high_or_its_event(spx_path):
    rows = query(spx_path, "SELECT date, value FROM closes WHERE symbol = 'SPX'")
    closes = pd.Series({date.fromisoformat(row["date"]): row["value"] for row in rows}).sort_index()
    events = {"11 September", "Lehman's failure", "China's devaluation"}
    for name, peak, trough in CRISES:
        fall = closes[peak:trough]
        assert (fall.index[0], fall.idxmin()) == (peak, trough)
        assert name in events or fall.idxmax() == peak
        assert fall[trough] < 0.92 * fall[peak]


ROLL = {
    "contract": "put",
    "side": "long",
    "moneyness": 0.98,
    "tenor_days": 7,
    "premium_share": 0.01,
}
IN_FRACTIONS = {"underlying": "SIM", "capital": CAPITAL, "hedge": {"whole_lots": False}}


def test_what_is_struck_again_adds_no_premium(funds):
    rules = {"take_profit_multiple": 3.0, "restrike": True}
    held = funds.run({"name": "held", "roll": ROLL} | IN_FRACTIONS)
    restruck = funds.run({"name": "restruck", "roll": ROLL, "exit": rules} | IN_FRACTIONS)
    assert (restruck.view("trades")["tags"] == "restruck").any()
    assert restruck.figures()["premium_a_year"] == approx(held.figures()["premium_a_year"])
    premium = -held.view("trades")["premium"].iloc[1]
    gain = restruck.view("pnl", first=session(7), last=session(8))["total"].sum()
    assert restruck.figures()["crash_payoff"] == approx(gain / premium)


def test_each_strategy_of_a_book_is_shown_as_it_would_do_alone(funds, path):
    rolls = {"near": ROLL, "far": ROLL | {"moneyness": 0.95}}
    strategies = [{"name": name, "roll": roll} for name, roll in rolls.items()]
    funds.run({"name": "both", "strategy": strategies} | IN_FRACTIONS)
    with Store.open(path) as store_:
        parts = protection.Protection(History(store_, "both")).by_strategy
        for name, roll in rolls.items():
            alone = funds.run({"name": name, "roll": roll} | IN_FRACTIONS).figures()
            for key in ("premium_a_year", "crash_payoff", "crash_payoff_kept"):
                assert getattr(parts[name].figures, key) == approx(alone[key], rel=1e-3)
            assert parts[name].figures.portfolio_return == approx(
                alone["portfolio_return"], abs=2e-3
            )


def test_a_sum_by_date_is_that_by_day(path):
    day, dated = (
        backtester("ledger", "pnl", "puts", "--by", by, "--db", path) for by in ("day", "date")
    )
    assert dated.status == 0 and dated.out == day.out
