import math
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from backtester.ledger.journal import UNITS_PER_CURRENCY
from backtester.market.calendar import Calendar
from backtester.market.quotes import Series
from tests.markets import FlatMarket, prices_from, run, session

RETURNS = [0.01, -0.012, 0.004, -0.02, 0.015, 0.0, -0.007, 0.009, 0.011, -0.003]
VEGA = 100_000


def realised(returns, count=None, annualisation=252):
    return 100 * math.sqrt(annualisation * sum(r**2 for r in returns) / (count or len(returns)))


def test_a_flat_smile_has_that_fair_strike_whatever_the_rate_and_yield():
    market = FlatMarket(prices_from(RETURNS), rate=0.05, dividend_yield=0.02)
    assert run(market).all("openings")[0].strike == pytest.approx(20, abs=0.005)


@pytest.mark.parametrize(("side", "sign"), [("long", 1), ("short", -1)])
def test_the_payoff_is_the_term_sheets(side, sign):
    [ending] = run(FlatMarket(prices_from(RETURNS)), {"side": side, "strike": 25}).all("endings")
    assert ending.realised_vol == pytest.approx(realised(RETURNS))
    assert ending.payoff / UNITS_PER_CURRENCY == pytest.approx(
        sign * VEGA / 50 * (realised(RETURNS) ** 2 - 625)
    )


@pytest.mark.parametrize(
    ("terms", "expected"),
    [
        ({"returns": "simple"}, realised(np.expm1(RETURNS))),
        ({"annualisation": 260}, realised(RETURNS, annualisation=260)),
        ({"expected_returns": 12}, realised(RETURNS, count=12)),
        ({"mean": "sample"}, 100 * math.sqrt(252) * np.std(RETURNS, ddof=1)),
    ],
)
def test_each_convention_gives_its_own_realised_volatility(terms, expected):
    [ending] = run(FlatMarket(prices_from(RETURNS)), terms).all("endings")
    assert ending.realised_vol == pytest.approx(expected)


def test_a_seasoned_mark_blends_realised_and_implied_variance():
    market = FlatMarket(prices_from(RETURNS), rate=0.04)
    [day] = run(market, {"side": "long", "strike": 18}).on(market.days[4]).trade_days
    variance = (4 * realised(RETURNS[:4]) ** 2 + 6 * 400) / 10
    discount = math.exp(-0.04 * (market.days[-1] - market.days[4]).days / 365)
    expected = discount * VEGA / 36 * (variance - 18**2)
    assert day.value / UNITS_PER_CURRENCY == pytest.approx(expected, rel=2e-3)
    assert day.implied_vol == pytest.approx(20, abs=0.01)
    assert day.vega == pytest.approx(discount * VEGA / 36 * 0.6 * 2 * 20, rel=2e-3)


def test_the_last_mark_is_the_payoff():
    ledger = run(FlatMarket(prices_from(RETURNS), rate=0.03))
    assert ledger.all("trade_days")[-1].value == ledger.all("endings")[0].payoff


def test_a_strike_away_from_fair_is_an_edge_on_the_first_day():
    market = FlatMarket(prices_from(RETURNS))
    first_day = run(market, {"strike": 21}).causes(market.days[0])
    assert first_day["edge"] == pytest.approx(VEGA / 42 * (441 - 400), rel=5e-3)


@pytest.mark.parametrize("weights", ["chords", "density"])
def test_a_fine_strip_and_daily_delta_leave_only_the_cubic_term(weights):
    market = FlatMarket(prices_from(RETURNS), strikes=np.arange(60, 150, 0.05))
    ledger = run(market, {"strike": 20}, hedge={"weights": weights})
    cubic = VEGA / 40 * 10_000 * 252 / 10 * sum(r**3 / 3 + r**4 / 12 for r in RETURNS)
    assert ledger.causes()["sampling"] == pytest.approx(cubic, rel=1e-3)
    assert ledger.pnl() == pytest.approx(cubic, abs=30)
    assert abs(ledger.pnl("contract")) > 200_000


@pytest.mark.parametrize("fall", [0.15, 0.10, -0.10])
def test_one_jump_gives_equation_40_with_simple_returns_and_the_other_sign_with_log(fall):
    """Demeterfi et al. (1999), Table 5: three months, one unit of variance notional."""
    closes = [100.0] * 30 + [100 * (1 - fall)] * 34
    market = FlatMarket(closes, strikes=np.arange(30, 250, 0.25))
    terms = {"strike": 20, "vega_notional": 40}
    equation_40 = 10_000 * (2 / 0.25 * (-fall - math.log(1 - fall)) - fall**2 / 0.25)

    simple = run(market, terms | {"returns": "simple"})
    assert simple.causes()["jump"] == pytest.approx(equation_40, rel=1e-6)
    assert simple.pnl() == pytest.approx(equation_40, abs=0.2)
    assert [r.date for r in simple.all("returns") if r.is_jump] == [market.days[30]]

    log = run(market, terms)
    squared_gap = fall**2 - math.log(1 - fall) ** 2
    assert log.causes()["jump"] == pytest.approx(equation_40 + 10_000 * squared_gap / 0.25)
    assert log.causes()["jump"] * equation_40 < 0
    assert log.pnl() == pytest.approx(log.causes()["jump"], abs=0.2)


def test_the_programme_sets_how_large_a_jump_is():
    market = FlatMarket(prices_from(RETURNS))  # a daily deviation is 1.26%
    jumps = [
        r.log_return for r in run(market, market={"jump_multiple": 1}).all("returns") if r.is_jump
    ]
    assert jumps == pytest.approx([-0.02, 0.015])
    assert not any(r.is_jump for r in run(market).all("returns"))


def test_a_fall_through_a_narrow_strip_is_charged_to_the_range():
    market = FlatMarket([100, 100, 80, 80], strikes=np.arange(90, 110.1, 0.1))
    ledger = run(market, {"strike": 20})
    size = VEGA / 40 * 10_000 * 252 / 3
    missed = size * 2 * (80 / 90 - 1 - math.log(80 / 90))
    assert ledger.causes()["strike_range"] == pytest.approx(-missed, rel=1e-4)
    assert "outside_strip" in ledger.notices()


def test_coarse_strikes_are_charged_to_the_spacing():
    """Ending on a strike, the strip pays the log payoff, having cost h^2/12 of curvature more."""
    market = FlatMarket([100.0] * 41, strikes=np.arange(40, 200, 4.0))
    size = VEGA / 40 * 10_000 * 252 / 40
    spacing = run(market, {"strike": 20}).causes()["strike_spacing"]
    assert spacing == pytest.approx(-size * 2 / 100**2 * 4**2 / 12, rel=0.03)


def test_quotes_snapped_at_another_time_wash_out_only_with_the_delta_at_the_fixing():
    market = FlatMarket(prices_from(RETURNS))
    for day, slip in zip(market.days[1:-1], [1, -1, 1, -1, 1, -1, -1, 1, 1], strict=True):
        market.spots[day] *= 1 + 0.002 * slip
    at_fixing, at_forward = (run(market, hedge={"delta": d}) for d in ("fixing", "forward"))
    assert abs(at_fixing.causes(market.days[3])["basis"]) > 1000
    assert at_fixing.causes()["basis"] == pytest.approx(0, abs=1)
    assert abs(at_forward.causes()["basis"]) > 10_000


def test_the_share_left_open_is_unhedged():
    market = FlatMarket(prices_from(RETURNS))
    for hedge, share in (({"method": "none"}, 1.0), ({"ratio": 0.75}, 0.25)):
        ledger = run(market, hedge=hedge)
        assert ledger.causes()["unhedged"] == pytest.approx(share * ledger.pnl("contract"))
    assert not run(market, hedge={"method": "none"}).all("option_fills")


def test_whole_lots_are_held_and_their_rounding_is_sizing():
    market = FlatMarket(prices_from(RETURNS))
    whole, fractional = (run(market, hedge={"whole_lots": flag}) for flag in (True, False))
    lots = whole.all("option_positions")[0].rows[:, 2]
    assert (lots == lots.round()).all()
    assert whole.causes()["sizing"] == pytest.approx(whole.pnl() - fractional.pnl(), abs=0.01)
    assert whole.causes()["sizing"] != 0


def test_costs_are_the_share_of_the_spread_and_the_commission():
    market = FlatMarket(prices_from(RETURNS), half_spread=0.04)
    ledger = run(market, costs={"spread": 0.5, "commission": 1.25, "underlying_bp": 2})
    [fills] = ledger.all("option_fills")
    _, _, lots, price, cost, bid, ask = fills.rows.T
    assert price == pytest.approx((bid + ask) / 2 + 0.5 * (ask - bid) / 2)
    options = lots @ (0.5 * (ask - bid) / 2) * 100 + 1.25 * lots.sum()
    shares = sum(abs(f.quantity) * f.price * 2e-4 for f in ledger.all("margined_fills"))
    assert sum(fill.quantity for fill in ledger.all("margined_fills")) == pytest.approx(0, abs=1e-6)
    assert -cost.sum() == pytest.approx(options)
    assert ledger.pnl("costs") == pytest.approx(-options - shares)


def test_cash_bears_interest_and_a_hedged_trade_earns_none_overall():
    market = FlatMarket([100.0] * 21, rate=0.05, dividend_yield=0.05)
    ledger = run(market, market={"carry": 0.0})
    borrowed = -ledger.states[0].positions[0].balances["cash"] / UNITS_PER_CURRENCY
    assert ledger.pnl("interest") == pytest.approx(
        -borrowed * math.expm1(0.05 * 28 / 365), rel=1e-3
    )
    assert abs(ledger.causes()["interest"]) < 0.01 * abs(ledger.pnl("interest"))


@given(
    returns=st.lists(st.floats(-0.12, 0.12), min_size=2, max_size=6),
    side=st.sampled_from(["long", "short"]),
    strike=st.floats(10, 40),
    whole_lots=st.booleans(),
)
def test_lifetime_pnl_is_the_cash_that_moved(returns, side, strike, whole_lots):
    market = FlatMarket(prices_from(returns), 0.4, np.arange(30.0, 220, 2), 0.02, rate=0.03)
    ledger = run(
        market,
        {"side": side, "strike": strike},
        hedge={"whole_lots": whole_lots},
        costs={"spread": 1, "commission": 1, "underlying_bp": 1},
    )
    cash = sum(
        e.units * ((e.debit == "cash") - (e.credit == "cash")) for e in ledger.all("entries")
    )
    assert cash / UNITS_PER_CURRENCY == ledger.pnl()
    assert ledger.states[-1].positions == ()


def test_a_surprise_closure_stays_in_the_expected_returns():
    calendar = Calendar.weekdays().with_closures({session(2): session(1)})
    market = FlatMarket(prices_from([0.01, 0.007, -0.01]), calendar=calendar)
    ledger = run(market)
    assert ledger.all("openings")[0].expected_returns == 4
    assert ledger.all("endings")[0].realised_vol == pytest.approx(realised([0.01, 0.007, -0.01], 4))
    assert "disrupted_day" in ledger.notices()


def test_morning_options_and_their_swap_pay_on_the_settlement_value():
    market = FlatMarket([100, 101, 99], strikes=np.arange(80, 120, 0.05))
    market.underlying = replace(market.underlying, roots=("SIMW",), morning_roots=("SIM",))
    market.series = [Series(root, market.days[-1]) for root in ("SIM", "SIMW")]
    market.settlement_values[market.days[-1]] = 103.0
    for root, final in (("SIM", 103), ("SIMW", 99)):
        ledger = run(market, root=root)
        assert ledger.all("returns")[-1].fixing == final
        cubic = ledger.causes()["jump"] + ledger.causes()["sampling"]
        assert ledger.pnl() == pytest.approx(cubic, abs=0.002 * VEGA)
