import math

import numpy as np
import pytest
from pytest import approx
from scipy import stats

from backtester.market.past_moves import FUTURE_TENORS, TENORS, PastMoves, past_moves
from backtester.market.quotes import Series
from backtester.quant.smile import Smile
from backtester.reports.past_losses import ShortHistoryError, past_losses
from backtester.risk.greeks import Greeks, greeks_by_expiry
from backtester.risk.next_session import held_trades
from backtester.risk.past_pnl import _outcomes, past_pnl
from backtester.risk.stress import stress_book
from backtester.risk.value_at_risk import History, Tail, kupiec_p_value
from tests.markets import WEEKDAYS, prices_from, session
from tests.risk.books import UNHEDGED, VEGA, WithIndex, book, held, still

SLOPED = np.exp(np.outer([0.5, -0.15, 0.02], (30 / np.maximum(TENORS, 5)) ** 0.3))
MOVES = PastMoves(
    [session(n) for n in range(3)],
    np.array([-9.0, 2.5, -0.3]),
    SLOPED,
    np.outer([1.3, 0.9, 1.0], np.ones(len(FUTURE_TENORS))),
    ["VOL"] * 3,
)
PUT = {"contract": "put", "side": "long", "vega_notional": None, "lots": 500, "strike": 99.0}
VIX_CALL = {"contract": "vix_call", "expiry": session(10), "strike": 19.0}
TRADES = {
    "a swap": ({}, UNHEDGED, 2),
    "a swap on simple returns": ({"returns": "simple"}, UNHEDGED, 2),
    "a hedged swap": ({}, {}, 2),
    "a swap on its last day": ({"expiry": session(10)}, {"ratio": 0.5}, 9),
    "a swap between expiries": ({"expiry": session(13)}, {}, 2),
    "the same, once the first has gone": ({"expiry": session(13)}, UNHEDGED, 9),
    "a swap beyond them": ({"expiry": session(30)}, {}, 2),
    "a forward start": ({"observation_start": session(10)}, UNHEDGED, 2),
    "one about to start": ({"observation_start": session(10)}, UNHEDGED, 9),
    "a capped swap between expiries": ({"expiry": session(13), "cap": 1.5}, UNHEDGED, 2),
    "a volatility swap": ({"contract": "volatility_swap"}, {}, 2),
    "a call on its last day": ({"contract": "variance_call", "expiry": session(10)}, UNHEDGED, 9),
    "a corridor about to start": (
        {"contract": "corridor_variance_swap", "lower": 95.0, "observation_start": session(10)},
        UNHEDGED,
        9,
    ),
    "a conditional swap": ({"contract": "conditional_variance_swap", "lower": 95.0}, UNHEDGED, 2),
    "a put": (PUT, {"method": "delta"}, 2),
    "a put on its last day": (PUT | {"expiry": session(10)}, {}, 9),
    "a VIX call": (VIX_CALL, UNHEDGED, 2),
    "a VIX call on its last day": (VIX_CALL, UNHEDGED, 9),
}


def market():
    series = [Series("SIM", session(10)), Series("SIM", session(20))]
    strikes, future = np.arange(60.0, 141), {session(10): 19.0}
    return still(returns=[0.01, -0.012], rate=0.03, series=series, strikes=strikes, future=future)


@pytest.mark.parametrize("name", TRADES)
def test_each_scenario_is_what_the_engine_would_book(name):
    trade, hedge, day = TRADES[name]
    close = book(market(), trade, day, hedge=hedge)
    booked = [x.total for x in stress_book(*close, list(MOVES.scenarios(sessions=1).values()))]
    [trade] = held_trades(*close)
    assert past_pnl(trade, MOVES) == approx(booked, rel=1e-3, abs=0.003 * VEGA)


def test_a_vix_call_has_its_future_among_its_vega_and_no_delta():
    found = greeks_by_expiry(held(market(), VIX_CALL | {"strike": 1.0}, hedge=UNHEDGED))
    total = Greeks.total(found.values())
    assert total.vega == approx(-VEGA * math.exp(-0.03 * 12 / 365), rel=1e-3)
    assert total.delta == approx(0, abs=1e-6)


def test_the_grid_prices_a_steep_smile_as_the_smile_does():
    weights, means = np.array([0.002, 0.2, 0.798]), np.array([0.6, 0.95, 1.02])
    smile = Smile(1.0, weights, means / (weights @ means), np.array([0.04, 0.003, 0.0005]))
    variances, strikes = smile.fair_variance * np.array([0.3, 1, 6]), np.array([0.7, 0.9, 1, 1.05])
    outcomes, probabilities = _outcomes(smile, variances)
    for row, variance in zip(outcomes, variances, strict=True):
        puts = np.maximum(strikes[:, None] - row, 0) @ probabilities
        assert puts == approx(smile.with_variance(variance).prices(strikes, False), rel=5e-3)


def test_the_tail_is_an_order_statistic_and_the_mean_beyond_it():
    assert Tail.of(-np.arange(1.0, 500), 99).value_at_risk == approx(495)
    assert Tail.of(-np.arange(1.0, 251), 99).expected_shortfall == approx((250 + 249 + 124) / 2.5)
    normal = stats.norm.ppf((np.arange(100_000) + 0.5) / 100_000)
    assert Tail.of(normal, 99) == approx((2.3263, 2.6652), rel=1e-3)


@pytest.mark.parametrize("exceptions", [0, 3, 7, 255])
def test_kupiecs_test_is_the_likelihood_ratio(exceptions):
    best, claimed = (stats.binom.logpmf(exceptions, 255, p) for p in (exceptions / 255, 0.01))
    assert kupiec_p_value(exceptions, 255, 99) == approx(stats.chi2.sf(2 * (best - claimed), 1))


def test_only_moves_up_to_the_date_count_and_too_few_are_refused():
    returns = [*np.linspace(-0.03, 0.02, 19), -0.2, 0.0, 0.0]
    source = WithIndex(prices_from(returns), index=[20.0] * 23, strikes=np.arange(40.0, 141))
    trade = held(source, {"start": session(19), "strike": 20.0}, 19, hedge=UNHEDGED)
    losses = past_losses([trade], session(19), 90, 50)
    size = VEGA / 40 * 100**2 * 252 / 3
    assert losses.days == source.days[1:20]
    assert losses.tail().value_at_risk == approx(size * (returns[1] ** 2 - 0.04 / 252), rel=2e-3)
    assert "rests on one or two days" in losses.warnings[0]
    with pytest.raises(ShortHistoryError, match=r"Only 19 of the 500 .* takes 100"):
        past_losses([trade], session(19), 99, 500)


def test_underlyings_move_together_only_on_the_days_that_all_have():
    shut = WEEKDAYS.with_closures({session(2): session(0)})
    sources = {
        "A": WithIndex([100.0] * 7, index=[20, 20, 20, 20, 20, 20, None]),
        "B": WithIndex([100.0] * 6, index=[20] * 6, calendar=shut),
    }
    history = History({s: past_moves(x, session(6), 9) for s, x in sources.items()}, sources)
    both = history.up_to(session(6), 9, ["A", "B"])
    assert both["A"].days == both["B"].days == [session(n) for n in (1, 3, 4, 5)]
    assert history.up_to(session(4), 3, ["A"])["A"].days == [session(n) for n in (2, 3, 4)]
