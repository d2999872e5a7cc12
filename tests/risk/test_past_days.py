import csv
import math
from dataclasses import replace
from datetime import date

import pytest
from pytest import approx

import backtester as bt
from backtester.errors import BacktesterError, DataError
from backtester.market.crashes import CRASHES
from backtester.market.day import MarketDay
from backtester.market.quotes import Series
from backtester.market.underlyings import Underlying
from backtester.risk.past_days import PastDay, past_day, replay_of
from backtester.risk.stress import stress_state
from tests.engine.test_drivers import RisingVolatility
from tests.hedging.books import VEGA, VixMarket
from tests.market.test_past_moves import WithHistory
from tests.markets import FlatMarket, Replayed, programme_for, session

FEBRUARY = PastDay(date(2018, 2, 5), is_named=True)
MONTH = 30 / 365


def named(symbol, closes, **fields):
    kind = {"volatility_index": True} if symbol == "VIX" else {"moves_against": "VOL"}
    return WithHistory(closes, underlying=Underlying(symbol, **kind), **fields)


def stressed(market, trade, scenario, **tables):
    programme = programme_for(market, trade, **tables)
    [state] = Replayed(market, programme, session(0), session(0)).states
    [result] = stress_state(state, MarketDay(market, session(0)), programme, [scenario])
    return result


@pytest.mark.parametrize("name", ["february-2018", "Feb 2018", "2018-02", "VOLMAGEDDON"])
def test_a_built_in_day_goes_by_its_month_or_its_nickname(name):
    assert past_day(name) == FEBRUARY


@pytest.mark.parametrize("name", ["february", "2018-02-30", "05/02/2018", "", "0001-01-01"])
def test_anything_else_must_be_a_date(name):
    with pytest.raises(BacktesterError, match="cenario"):
        past_day(name)


def test_a_built_in_day_needs_no_history_and_adds_its_points_to_any_level():
    for past in (FEBRUARY, past_day("2018-02-05")):
        moves = replay_of(past, [named("SIM", [100, 100]), named("VIX", [12, 12])]).moves
        scenario = moves["SIM"].scenario
        assert scenario.gap == approx(-4.098, abs=1e-3)
        assert [scenario.shifted(level, MONTH) for level in (10, 60)] == approx([30.01, 80.01])
        assert scenario.shifted(10, 184 / 365) == approx(10 + 24.55 - 17.49)
        assert moves["SIM"].is_assumed and "taken to move as SPX" in moves["SIM"].source
        assert moves["VIX"].scenario.gap == approx(100 * (37.32 / 17.31 - 1))
        assert moves["VIX"].scenario.shifted(100, MONTH) == approx(100 + 177.34 - 125.51)


def test_a_fall_in_volatility_is_replayed_in_proportion():
    source = named("SIM", [100, 110], values={"VOL": [80, 60]})
    scenario = replay_of(PastDay(session(1)), [source]).moves["SIM"].scenario
    assert scenario.shifted(12, MONTH) == approx(9)


def test_each_underlying_takes_its_own_move_and_what_it_lacks_is_said():
    whole = named("A", [100, 90], values={"VOL": [20, 35]})
    sources = [named("B", [50, 49]), whole, named("C", [7]), named("VIX", [20])]
    moves = replay_of(PastDay(session(1)), sources).moves
    assert [move.scenario.gap for move in moves.values()] == approx([-2, -10, -10, 75])
    assert [moves[symbol].vol_30d for symbol in "ABC"] == approx([15] * 3)
    assert [move.is_assumed for move in moves.values()] == [True, False, True, True]
    assert "volatility taken to move as A's" in moves["B"].source
    [alone] = replay_of(PastDay(session(1)), sources[:1]).moves.values()
    assert alone.is_assumed and "held still" in alone.source and alone.vol_30d is None


@pytest.mark.parametrize(
    ("day", "message"), [(session(5), "missing or disputed"), (date(2031, 1, 11), "not a session")]
)
def test_a_day_with_no_move_is_refused(day, message):
    with pytest.raises(DataError, match=message):
        replay_of(PastDay(day), [named("SIM", [100, 90])])


class WithChains(RisingVolatility):
    def atm_deviations(self, first, last):
        return {first: dict.fromkeys(self.series, math.nan)}  # a replay fits the smiles


@pytest.mark.parametrize("contract", ["variance_swap", "volatility_swap", "gamma_swap"])
def test_replaying_a_day_from_its_eve_gives_what_the_ledger_booked(contract):
    market = WithChains([100.0, 100.0, *[93.0] * 21])
    programme = programme_for(market, {"contract": contract}, hedge={"method": "none"})
    ledger = Replayed(market, programme, session(0), session(2))
    scenario = replay_of(PastDay(session(2)), [market]).moves["SIM"].scenario
    [result] = stress_state(ledger.states[1], MarketDay(market, session(1)), programme, [scenario])
    assert result.total == approx(ledger.days[2].trade_days[0].contract / 1e6, rel=1e-3)
    assert result.vol == approx(10, abs=0.02)


def test_a_long_vix_call_gains_in_february_2018_and_keeps_its_time_value():
    series = [Series("SIM", session(number)) for number in (21, 43)]
    market = VixMarket([100.0] * 22, series=series, vix=[19.0] * 22)
    scenario = replay_of(FEBRUARY, [market]).moves["SIM"].scenario
    call = {"contract": "vix_call", "side": "long", "expiry": session(21)}
    result = stressed(market, call, scenario, hedge={"method": "none"})
    # The futures with 12 and 47 days to run rose by 17.6 and 13.0, and this one has 30.
    assert result.vol == approx(17.6 - 4.6 * 18 / 35, abs=0.6)
    assert 0.5 * result.vol * VEGA < result.total < result.vol * VEGA
    assert not result.notices
    still = replace(scenario, vol_ratios=None, future_ratios=None)
    assert stressed(market, call, still, hedge={"method": "none"}).total < 0


def test_a_longer_swap_moves_by_fewer_points():
    scenario = replay_of(FEBRUARY, [named("SIM", [100])]).moves["SIM"].scenario
    points = [stressed(FlatMarket([100.0] * n), {}, scenario).vol for n in (7, 22, 65)]
    assert points == approx([59.34 - 18.86, 37.32 - 17.31, 28.13 - 17.03], abs=0.3)


def test_the_built_in_figures_are_the_published_closes(real_data):
    def closes(name, day):
        folder = "series" if name in ("SPX", "VIX") else "indices"
        with (real_data / folder / f"{name}_History.csv").open() as file:
            rows = list(csv.reader(file))
        at = [row[0] for row in rows].index(f"{day:%m/%d/%Y}")
        return approx((float(rows[at - 1][-1]), float(rows[at][-1])), abs=0.005)

    names = {9: "VIX9D", 30: "VIX", 93: "VIX3M", 184: "VIX6M"}
    for crash in CRASHES:
        assert crash.spx == closes("SPX", crash.day)
        if crash.index_name == "VIX":
            assert crash.vvix == closes("VVIX", crash.day)
            for days, pair in crash.indices.items():
                assert pair == closes(names[days], crash.day)


def test_the_real_fifth_of_february_is_replayed_to_within_a_tenth_unhedged(spx_path):
    dates = {"side": "long", "start": "2018-02-01", "expiry": "2018-02-28"}
    swap = {"contract": "variance_swap", "vega_notional": 100_000}
    put = {"contract": "put", "moneyness": 0.95, "lots": 100}
    keys = {"underlying": "SPX", "root": "SPXW", "hedge": {"method": "none"}}
    with bt.open_database(spx_path) as db:
        for terms in (swap, put):
            run = db.run(keys | {"name": terms["contract"], "trades": [terms | dates]})
            booked = run.view("pnl", first="2018-02-05", last="2018-02-05")["total"].item()
            replayed = run.stress("2018-02-02", scenario=date(2018, 2, 5))["total"].item()
            assert replayed == approx(booked, rel=0.1)
