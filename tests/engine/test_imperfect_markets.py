import math
from dataclasses import replace

import numpy as np
import pytest

from backtester.engine.clock import market_on
from backtester.engine.state import State
from backtester.engine.state_codec import encode_state
from backtester.engine.step import step
from backtester.errors import AwaitedDataError, DataError, ProgrammeError
from backtester.market.day import MarketDay
from backtester.market.quotes import Fixing, Series, SwapQuote
from tests.markets import FlatMarket, Replayed, prices_from, programme_for, run, session

RETURNS = [0.01, -0.012, 0.004, -0.02, 0.015, 0.023]


def edited(market, edit):
    """The market with `edit(day, quotes)` applied to every chain."""
    clean = market.quotes
    market.quotes = lambda day, series: (quotes := clean(day, series)) and edit(day, quotes)
    return market


def test_a_day_without_a_chain_has_model_marks_no_option_trades_and_no_spike():
    market = FlatMarket(prices_from(RETURNS))
    clean = run(market, {"contract": "volatility_swap"})
    gap = market.days[3]
    market.days_without_chain.add(gap)
    ledger = run(market, {"contract": "volatility_swap"})
    assert clean.on(gap).option_fills
    assert not ledger.on(gap).option_fills
    assert not ledger.on(gap).option_positions[0].rows[:, 4].any()
    assert ledger.notices().count("no_chain") == 1
    assert ledger.on(gap).trade_days[0].value == pytest.approx(
        clean.on(gap).trade_days[0].value, rel=0.01
    )


def test_a_strike_that_vanishes_for_a_day_is_marked_on_the_smile():
    def without_95(day, quotes):
        kept = (quotes.strikes != 95) | (day != session(2))
        sides = ("strikes", "call_bid", "call_ask", "put_bid", "put_ask")
        return replace(quotes, **{side: getattr(quotes, side)[kept] for side in sides})

    clean, ledger = (
        run(FlatMarket(prices_from(RETURNS))),
        run(edited(FlatMarket(prices_from(RETURNS)), without_95)),
    )
    rows = ledger.on(session(2)).option_positions[0].rows
    assert rows[rows[:, 4] == 0, 0].tolist().count(95) == 1
    assert "model_marks" in [notice.code for notice in ledger.on(session(2)).notices]
    assert not ledger.on(session(2)).option_fills
    assert ledger.on(session(2)).trade_days[0].options == pytest.approx(
        clean.on(session(2)).trade_days[0].options, abs=50e6
    )


def test_stub_quotes_move_neither_the_mark_nor_the_strip():
    def stubs(day, quotes):
        far = quotes.strikes < 85
        bid, ask = np.where(far, 0.01, quotes.put_bid), np.where(far, 0.9, quotes.put_ask)
        return replace(quotes, put_bid=bid, put_ask=ask)

    ledger = run(edited(FlatMarket(prices_from(RETURNS), half_spread=0.02), stubs))
    assert ledger.all("openings")[0].strike == pytest.approx(20, abs=0.3)
    assert ledger.all("option_fills")[0].rows[:, 0].min() == 85


def test_one_quote_below_intrinsic_costs_one_row():
    def spoil(day, quotes):
        wrong = quotes.strikes == 99
        return replace(
            quotes,
            call_bid=quotes.call_bid * ~wrong,
            call_ask=np.where(wrong, 0.01, quotes.call_ask),
        )

    [opening] = run(edited(FlatMarket(prices_from(RETURNS)), spoil)).all("openings")
    assert opening.strike == pytest.approx(20, abs=0.01)


def test_a_chain_of_out_of_the_money_options_alone_takes_its_forward_from_the_fixing():
    market = FlatMarket(prices_from(RETURNS))

    def one_sided(day, quotes):
        calls = quotes.strikes >= market.spots[day]
        return replace(
            quotes,
            call_ask=np.where(calls, quotes.call_ask, np.nan),
            put_ask=np.where(calls, np.nan, quotes.put_ask),
        )

    ledger = run(edited(market, one_sided))
    assert ledger.all("openings")[0].strike == pytest.approx(20, abs=0.01)
    assert "assumed_forward" in ledger.notices()


def test_settlement_prices_need_a_stated_spread_and_untraded_strikes_do_not_fill():
    def indicative(day, quotes):
        prices = {
            side: np.where(quotes.strikes == 97, np.nan, getattr(quotes, side))
            for side in ("call_bid", "call_ask", "put_bid", "put_ask")
        }
        return replace(quotes, indicative=True, **prices)

    market = edited(FlatMarket(prices_from(RETURNS)), indicative)
    with pytest.raises(ProgrammeError, match="assumed_half_spread"):
        run(market, costs={"spread": 1})
    ledger = run(market, costs={"spread": 1, "assumed_half_spread": 0.3})
    assert 97 not in ledger.all("option_fills")[0].rows[:, 0]
    # The strip has the swap's vega. Points are annual in calendar time: 8 days for 6 sessions.
    expected = 0.3 * 100_000 * math.sqrt((8 / 365) / (6 / 252))
    assert -ledger.pnl("costs") == pytest.approx(expected, rel=0.02)


def test_with_no_rates_it_runs_and_says_so_once():
    assert run(FlatMarket(prices_from(RETURNS), rate=None)).notices().count("no_rates") == 1


def test_the_carry_comes_from_two_forwards_and_not_from_the_fixing():
    market = FlatMarket(prices_from(RETURNS), rate=0.05, dividend_yield=0.02)
    market.series.append(Series("SIM", session(30)))
    market.spots[market.days[0]] *= 1.003
    ledger = run(market)
    [strip] = ledger.states[0].positions[0].strips.values()
    assert strip.carry == pytest.approx(0.03)
    assert "assumed_carry" not in ledger.notices()


def test_a_missing_fixing_stops_the_day_unless_the_programme_calls_it_disrupted():
    market = FlatMarket(prices_from(RETURNS), rate=0.03)
    del market.fixings[market.days[2]]
    with pytest.raises(AwaitedDataError, match="2031-01-08 cannot be booked without the SIM close"):
        run(market)
    ledger = run(market, market={"missing_fixing": "disrupted"})
    assert [r.log_return for r in ledger.all("returns")] == pytest.approx(
        [0.01, -0.008, -0.02, 0.015, 0.023]
    )
    assert ledger.all("openings")[0].expected_returns == 6


def test_settlement_waits_for_its_own_fixing():
    market = FlatMarket(prices_from(RETURNS))
    del market.fixings[market.days[-1]]
    with pytest.raises(AwaitedDataError):
        run(market, market={"missing_fixing": "disrupted"})


def test_a_missing_settlement_value_waits_unless_the_close_may_stand_in():
    market = FlatMarket(prices_from(RETURNS))
    market.underlying = replace(market.underlying, morning_roots=("SIM",), settlement_series="SET")
    market.settlement_values[market.days[-2]] = 100.0
    with pytest.raises(AwaitedDataError, match=r"settlement value \(SET\)"):
        run(market)
    ledger = run(market, market={"missing_settlement": "close"})
    assert ledger.all("returns")[-1].fixing == market.closes[-1]
    assert "settled_on_close" in ledger.notices()


def test_a_day_that_fails_leaves_the_state_as_it_was():
    market = FlatMarket(prices_from(RETURNS))
    market.underlying = replace(market.underlying, morning_roots=("SIM",))
    programme = programme_for(market)
    state = Replayed(market, programme, last=market.days[-2]).states[-1]
    before = encode_state(state)
    with pytest.raises(AwaitedDataError):
        step(state, market_on(market.days[-1], market, programme), programme)
    market.settlement_values[market.days[-1]] = 100.0
    step(state, market_on(market.days[-1], market, programme), programme)
    assert encode_state(state) == before


def test_options_expiring_on_a_day_with_no_chain_settle_once():
    market = FlatMarket(prices_from(RETURNS))
    market.days_without_chain.add(market.days[-1])
    ledger = run(market)
    assert [e.memo for e in ledger.all("entries")].count("option settlement") == 1
    assert ledger.pnl() == run(FlatMarket(prices_from(RETURNS))).pnl()


def test_an_expiry_that_is_not_listed_names_those_that_are():
    market = FlatMarket(prices_from(RETURNS))
    with pytest.raises(DataError, match=r"'t' cannot be opened.*listed are: 2031-01-14"):
        run(market, {"expiry": session(3)})
    with pytest.raises(ProgrammeError, match=r"Saturday 2031-01-11\) is not a trading day"):
        run(market, {"expiry": "2031-01-11"})


def test_a_redated_expiry_takes_the_options_and_the_swap_with_it():
    market = FlatMarket(prices_from(RETURNS), series=[Series("SIM", session(4))])
    market.moved = {session(2): {market.series[0]: session(6)}}
    ledger = run(market, {"expiry": session(4)})
    assert ledger.all("endings")[0].expiry == session(6)
    assert ledger.all("openings")[0].expected_returns == 4
    assert len(ledger.all("returns")) == 6
    assert len(ledger.all("option_fills")) == 1
    assert abs(ledger.pnl()) < 0.05 * abs(ledger.pnl("contract"))


def test_a_split_changes_the_holdings_names_and_not_the_money():
    plain = FlatMarket(prices_from(RETURNS))
    market = FlatMarket(prices_from(RETURNS))
    for day in market.days[3:]:
        market.fixings[day] = Fixing(market.spots[day] / 4, split=4 if day == session(3) else 1)

    def quartered(day, quotes):
        sides = ("strikes", "call_bid", "call_ask", "put_bid", "put_ask")
        ratio = 4 if day >= session(3) else 1
        return replace(quotes, **{side: getattr(quotes, side) / ratio for side in sides})

    terms = {"contract": "volatility_swap"}
    whole, split = run(plain, terms), run(edited(market, quartered), terms)
    assert split.pnl() == pytest.approx(whole.pnl(), abs=1)
    before, after = (ledger.on(session(4)).option_positions[0].rows for ledger in (whole, split))
    assert after[:, 2].sum() == pytest.approx(4 * before[:, 2].sum())
    assert after[:, 0].max() == pytest.approx(before[:, 0].max() / 4, abs=0.01)


def test_a_dividend_is_no_return_and_no_loss_to_the_share_hedge():
    market = FlatMarket([100, 105, 103, 103], strikes=np.arange(70, 140, 0.25), vol=0.5)
    market.underlying = replace(market.underlying, american=True)
    market.fixings[market.days[2]] = Fixing(103, dividend=2.0)
    ledger = run(market)
    assert ledger.all("returns")[1].log_return == 0
    assert ledger.on(market.days[2]).trade_days[0].underlying == 0
    unadjusted = run(market, {"adjust_for_dividends": False})
    assert unadjusted.all("returns")[1].log_return == pytest.approx(math.log(103 / 105))


def test_a_trade_waits_for_a_chain_and_then_starts_seasoned():
    market = FlatMarket(prices_from(RETURNS), days_without_chain={session(0), session(1)})
    ledger = run(market, {"strike": 20})
    assert {"entry_delayed", "seasoned_entry"} <= set(ledger.notices())
    assert [r.log_return for r in ledger.all("returns")] == pytest.approx(RETURNS)
    assert ledger.all("endings") == run(FlatMarket(prices_from(RETURNS)), {"strike": 20}).all(
        "endings"
    )


def test_an_unwind_on_a_day_with_no_chain_sells_the_options_on_the_next():
    market = FlatMarket(prices_from(RETURNS), days_without_chain={session(2)})
    market.strikes = np.arange(80.0, 120.0)  # further out, prices come to be zero: no quote
    ledger = run(market, {"unwind": session(2), "unwind_value": 1234.0})
    [ending] = ledger.on(session(2)).endings
    assert (ending.status, ending.payoff) == ("closed", 1234_000_000)
    assert not ledger.on(session(2)).option_fills
    assert ledger.on(session(3)).option_fills
    assert ledger.days[-1].day == session(3)
    assert ledger.states[-1].positions == ()


def test_a_roll_that_cannot_trade_says_why_and_tries_again():
    market = FlatMarket(prices_from(RETURNS), days_without_chain={session(0)})
    market.series = [Series("SIM", session(n)) for n in (3, 6, 30)]
    roll = {"contract": "variance_swap", "side": "short", "vega_notional": 1e4, "tenor_days": 3}
    ledger = run(market, trades=[], roll=roll)
    assert [notice.code for notice in ledger.days[0].notices] == ["entry_skipped"]
    assert [(o.start, o.expiry) for o in ledger.all("openings")] == [
        (session(1), session(3)), (session(3), session(6)), (session(6), session(30)),
    ]  # fmt: skip


def test_a_manager_cannot_ask_for_tomorrows_fixing():
    market = FlatMarket(prices_from(RETURNS))
    with pytest.raises(ValueError, match="not known"):
        MarketDay(market, session(1)).fixing_on(session(2))


def test_an_idle_day_reads_nothing():
    market = FlatMarket(prices_from(RETURNS))
    programme = programme_for(market, {"start": session(2)})
    assert (
        step(State(session(0)), market_on(session(0), market, programme), programme)[1].inputs == {}
    )


def test_a_trade_past_the_last_known_holiday_is_told_so():
    market = FlatMarket(prices_from(RETURNS))
    assert "incomplete_calendar" not in run(market).notices()
    market.calendar = replace(market.calendar, complete_through=session(2))
    assert "incomplete_calendar" in run(market).notices()


def test_a_degenerate_day_keeps_an_options_time_value_and_no_stop_deals_on_it():
    market = FlatMarket([100.0] * 41)
    for day in market.days:
        volatility_swap = 21.0 if day == session(1) else 18.5
        market.swap_quotes[day, day, market.days[-1]] = SwapQuote(20.0, volatility_swap)
    hedge = {"swaps": "genuine", "method": "none"}
    ledger = run(market, {"contract": "variance_call"}, hedge=hedge, exit={"take_profit": 0.05})
    first, second, third = (day.value for day in ledger.all("trade_days"))
    assert first < second < third < 0
    assert second == pytest.approx((first + third) / 2, rel=0.01)
    assert {n.code for n in ledger.on(session(1)).notices} == {"degenerate_quotes", "exit_delayed"}
    assert ledger.on(session(2)).endings[0].status == "closed"


def test_an_unwind_at_the_mark_waits_for_a_chain():
    market = FlatMarket(prices_from(RETURNS), days_without_chain={session(2)})
    ledger = run(market, {"unwind": session(2)})
    assert "exit_delayed" in ledger.notices()
    assert ledger.on(session(3)).endings[0].status == "closed"


def test_an_expiry_listed_after_the_trade_still_sets_its_final_fixing():
    market = FlatMarket(prices_from(RETURNS), series=[Series("SIM", session(n)) for n in (2, 4, 6)])
    market.strikes = np.arange(80.0, 120.0)
    market.underlying = replace(market.underlying, morning_roots=("SIM",))
    market.settlement_values = {session(2): 100.0, session(4): 97.5}
    every = market.listed
    market.listed = lambda day: [
        s for s in every(day) if day > session(0) or s.expiry != session(4)
    ]
    ledger = run(market, {"expiry": session(4)})
    assert "between_expiries" in ledger.notices()
    assert ledger.all("returns")[-1].fixing == 97.5


def test_with_no_root_named_a_trade_takes_the_one_that_lists_its_expiry():
    market = FlatMarket(prices_from(RETURNS))
    market.series = [
        Series("SIM", session(2)),
        Series("SIMW", session(6)),
        Series("SIM", session(9)),
    ]
    ledger = run(market)
    assert ledger.all("openings")[0].root == "SIMW"
    assert "other_root" in ledger.notices()


def test_a_roll_says_when_no_expiry_is_near_its_tenor():
    roll = {"contract": "variance_swap", "side": "short", "vega_notional": 1e4, "tenor_days": 90}
    assert "other_expiry" in run(FlatMarket(prices_from(RETURNS)), trades=[], roll=roll).notices()


def test_options_quoted_far_from_the_fixing_are_flagged():
    market = FlatMarket(prices_from(RETURNS))
    assert "forward_off_fixing" not in run(market).notices()
    market.spots[session(2)] *= 1.006
    assert run(market).notices().count("forward_off_fixing") == 1


def test_a_hedge_that_trades_options_daily_trades_its_delta_with_them():
    market = FlatMarket(prices_from(RETURNS))
    for contract, source in (("variance_swap", "fixing"), ("volatility_swap", "forward")):
        held = run(market, {"contract": contract}).all("margined_positions")
        assert {position.price_source for position in held} == {source}


def test_a_seasoned_trade_is_told_of_disruption_only_where_that_would_help():
    for missing, helps in ((0, False), (1, True)):
        market = FlatMarket(prices_from(RETURNS))
        del market.fixings[session(missing)]
        with pytest.raises(DataError, match=f"fixing of {session(missing)}") as error:
            Replayed(market, programme_for(market, {"strike": 20}), session(3))
        assert ('missing_fixing = "disrupted"' in str(error.value)) == helps
