"""Listed VIX options on a simulated chain, from a vendor's files to the ledger."""

import math
from datetime import date

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy.optimize import brentq
from scipy.stats import norm

import backtester as bt
from backtester.market.markets import Markets
from backtester.market.past_moves import past_moves
from backtester.reports.held_book import held_book
from backtester.risk.past_pnl import past_pnl
from backtester.risk.stress import stress_book
from backtester.store.database import Database
from tests.books.vix_files import STRIKES, chain_text, future, quotes
from tests.command import backtester

WEEKLY, FEBRUARY, MARCH = date(2018, 2, 7), date(2018, 2, 14), date(2018, 3, 21)
DAYS = Markets().calendar("XNYS").sessions(date(2018, 1, 31), FEBRUARY)
CLOSES = dict(
    zip(DAYS, [12.1, 12.4, 16.3, 36.2, 28.9, 26.4, 32.6, 28.1, 24.3, 23.8, 18.1], strict=True)
)
SPOTS = CLOSES | {DAYS[3]: 30.4, DAYS[4]: 30.1}  # the vendor's, some minutes from the close
VRO = {WEEKLY: 30.85, FEBRUARY: 20.9}
FUTURES = {
    day: {e: VRO[e] if e == day else future(close, day, e) for e in (*VRO, MARCH) if e >= day}
    for day, close in CLOSES.items()
}
CALL = {"contract": "call", "side": "long", "start": DAYS[0], "expiry": FEBRUARY}
HEDGED = {"hedge": {"method": "delta"}, "costs": {"underlying_ticks": 0.5}}


def load(folder, futures):
    rows = [f"{d},{e},{price}\n" for d in DAYS for e, price in futures[d].items() if e != WEEKLY]
    files = {
        "UnderlyingOptionsEODQuotes.csv": chain_text(SPOTS, FUTURES, {WEEKLY: "VIXW"}),
        "VIX_History.csv": "DATE,CLOSE\n" + "".join(f"{d},{x}\n" for d, x in CLOSES.items()),
        "VRO_History.csv": "DATE,VRO\n" + "".join(f"{d},{x}\n" for d, x in VRO.items()),
        "vx.csv": "date,expiry,settle\n" + "".join(rows),
    }
    for name, text in files.items():
        (folder / name).write_text(text)
    return backtester("ingest", *(folder / name for name in files), "--db", folder / "vix.db")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    loaded = load(folder := tmp_path_factory.mktemp("vix"), FUTURES)
    assert (loaded.status, loaded.err) == (0, "4 files: 4 loaded.\n")
    return folder


@pytest.fixture
def run(folder):
    def run(trade, **tables):
        keys = {"name": "vix", "underlying": "VIX", "market": {"rate": 0.0}, "trades": [trade]}
        return db.run(keys | tables, replace=True)

    with bt.open_database(folder / "vix.db") as db:
        yield run


def quote(strike, is_call=True, day=DAYS[0], expiry=FEBRUARY):
    sides = quotes(FUTURES[day][expiry], day, expiry, is_call)
    return [side[strike == STRIKES].item() for side in sides]


def codes(result):
    return set(result.view("notices").code)


def test_a_call_is_struck_and_sized_on_the_index_and_settles_on_vro(run):
    trade = CALL | {"moneyness": 1.3, "notional_share": 0.0121}
    result = run(trade, capital={"amount": 1e7})
    [fill] = result.view("fills").itertuples()
    assert (fill.strike, fill.quantity) == (15.5, 100)  # 1.3 x 12.1; and 121,000 over 1,210
    assert result.view("pnl").total.sum() == approx(10_000 * (20.9 - 15.5 - quote(15.5)[1]))
    assert result.view("trades").fair_strike[0] == approx(FUTURES[DAYS[0]][FEBRUARY], abs=0.03)
    assert codes(result) == set()


def test_a_spread_of_puts_pays_on_vro_and_not_on_the_close(run):
    legs = [{"type": "put", "strike": 24}, {"type": "put", "strike": 19, "ratio": -1}]
    result = run(CALL | {"contract": "spread", "legs": legs, "lots": 10})
    paid = quote(24, False)[1] - quote(19, False)[0]
    assert result.view("pnl").total.sum() == approx(1000 * (24 - 20.9 - paid))
    assert codes(result) == set()


def test_the_delta_is_in_the_future_of_the_same_expiry(run, folder):
    result = run(CALL | {"strike": 15, "lots": 1000}, **HEDGED)
    held = result.view("positions").query("kind != 'call'")
    assert set(held.instrument) == {f"VIX future {FEBRUARY}"}
    prices = [FUTURES[day][FEBRUARY] for day in DAYS]
    assert list(held.price) == prices[:-1]

    def call(deviation):
        d1 = math.log(prices[0] / 15) / deviation + deviation / 2
        return prices[0] * norm.cdf(d1) - 15 * norm.cdf(d1 - deviation), norm.cdf(d1)

    implied = brentq(lambda deviation: call(deviation)[0] - np.mean(quote(15)), 0.01, 2)
    assert held.quantity.iloc[0] == approx(-100 * call(implied)[1], abs=1)
    pnl = result.view("pnl")
    assert pnl.underlying.sum() == approx(1000 * held.quantity @ np.diff(prices))
    assert pnl.costs.iloc[-1] == 0  # the future settles with the options
    assert codes(result) == set()
    assert backtester("check", "vix", "--db", folder / "vix.db").status == 0


def test_a_weekly_with_no_stored_future_is_hedged_at_its_parity_forward(run):
    result = run(CALL | {"expiry": WEEKLY, "delta": 0.5, "lots": 100}, root="VIXW", **HEDGED)
    held = result.view("positions").query("kind == 'future'")
    assert list(held.price) == approx([FUTURES[day][WEEKLY] for day in DAYS[:5]], abs=0.05)
    assert "delta_by_carry" in codes(result)


def test_stress_and_margin_move_the_future_by_the_shift_in_volatility(run, folder):
    trade = CALL | {"side": "short", "strike": 9, "lots": 10}
    capital = {"amount": 1e7, "gaps": [-20, 20], "vol_shifts": [-3, 10], "least_margin": 0}
    first = run(trade, capital=capital).view("capital").iloc[0]
    assert (first.margin, first.worst_vol_shift) == (approx(10_000, rel=0.01), 10)
    shocks = "--gap", "-20", "--vol", "0", "--vol", "10", "--format", "json"
    rows = backtester("stress", "vix", "--date", DAYS[0], *shocks, "--db", folder / "vix.db").rows
    assert [row["total"] for row in rows] == approx([0, -10_000], abs=100)


def test_a_past_day_moves_the_future_and_a_long_call_gains(run):
    result = run(CALL | {"strike": 15, "lots": 10})
    stored, built_in = result.stress(DAYS[2], scenario=[DAYS[3], "february-2018"]).itertuples()
    booked = result.view("pnl", first=DAYS[3], last=DAYS[3]).total.item()
    assert stored.vol == approx(FUTURES[DAYS[3]][FEBRUARY] - FUTURES[DAYS[2]][FEBRUARY])
    assert stored.total == approx(booked, rel=0.02)
    assert built_in.total > 0 and built_in.gap == approx(100 * (37.32 / 17.31 - 1))
    assert built_in.scenario == pd.Timestamp("2018-02-05")
    drivers = result.view("drivers", first=DAYS[3], last=DAYS[3]).set_index("driver").amount
    assert drivers["implied"] == approx(booked, rel=0.02)


def test_a_wrong_close_and_a_wrong_future_still_have_witnesses(tmp_path):
    load(tmp_path, FUTURES | {DAYS[1]: {FEBRUARY: 1.1 * FUTURES[DAYS[1]][FEBRUARY]}})
    keys = {"name": "vix", "underlying": "VIX", "trades": [CALL | {"strike": 15, "lots": 1}]}
    with bt.open_database(tmp_path / "vix.db") as db:
        assert "forward_off_future" in codes(db.run(keys))
    (wrong := tmp_path / "VIX.csv").write_text(f"date,close\n{DAYS[1]},21.4\n")
    loaded = backtester("ingest", wrong, "--replace", "--db", tmp_path / "vix.db")
    assert "Disputed: VIX, 2018-02-01: the close is 21.4" in loaded.err


def test_its_future_is_its_vega_and_value_at_risk_moves_that(run, folder):
    run(CALL | {"strike": 9, "lots": 10})
    total = backtester(
        "risk", "vix", "--date", DAYS[0], "--format", "json", "--db", folder / "vix.db"
    )
    assert (total.rows[-1]["delta"], total.rows[-1]["vega"]) == (0, approx(1000, rel=0.01))
    assert total.rows[-1]["delta_with_vol"] is None

    run(CALL | {"strike": 19, "lots": 100}, **HEDGED)
    with Database.open(folder / "vix.db") as db:
        [(_, close, [trade])] = held_book(db, "vix", DAYS[4]).runs
        moves = past_moves(trade.source, DAYS[4], 3)
        booked = stress_book(*close[:3], list(moves.scenarios(sessions=1).values()))
        assert past_pnl(trade, moves) == approx([each.total for each in booked], rel=2e-3, abs=10)
