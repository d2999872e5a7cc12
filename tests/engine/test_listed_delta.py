import math
from dataclasses import replace
from itertools import pairwise

import pytest
from pytest import approx

from backtester.engine.clock import replay
from backtester.engine.execution.desk_fills import THE_REST, DeskFill
from backtester.engine.execution.issued import MISSED
from backtester.engine.state_codec import decode_state, encode_state
from backtester.errors import AwaitedDataError, DataError, ProgrammeError
from backtester.instruments.instrument import Future
from backtester.market.day import MarketDay
from backtester.market.markets import Markets
from backtester.market.quotes import Fixing
from backtester.market.scenario import Scenario
from backtester.market.settings import parse_settings
from backtester.market.underlyings import FutureSpec, Underlying
from backtester.risk.stress import stress_state
from tests.books.books import black_scholes, programme, replayed
from tests.engine.exchange import FEBRUARY, JANUARY, exchange, held, sent
from tests.markets import Replayed, programme_for, run, session

IN_FUTURES = {"delta_in": "FUT", "whole_lots": True}
FRONT, NEXT = f"FUT future {JANUARY}", f"FUT future {FEBRUARY}"
EXPIRIES = {FRONT: JANUARY, NEXT: FEBRUARY}
PUT = {"contract": "put", "side": "long", "lots": 100, "strike": 99}
PUT |= {"start": session(0), "expiry": session(12)}


def earned(ledger, price, multiplier=50):
    """From the positions alone. `price` takes a day and an instrument's name."""
    return sum(
        lots * multiplier * (price(after.day, name) - price(before.day, name))
        for before, after in pairwise(ledger.days)
        for name, lots in held(before).items()
    )


def with_stored_prices(source):
    for number, day in enumerate(source.days):
        basis = 0.1 * (-1) ** number
        source.future_prices[day] = {e: source.by_carry(day, e) + basis for e in EXPIRIES.values()}
    return source


def test_whole_futures_earn_their_price_changes_less_ticks_and_commission():
    source = exchange()
    costs = {"underlying_ticks": 0.5, "underlying_commission": 2.0, "underlying_bp": 1.0}
    ledger = run(source, hedge=IN_FUTURES, costs=costs)
    fills = ledger.all("margined_fills")
    assert {(fill.kind, fill.multiplier) for fill in fills} == {("future", 50)}
    assert all(float(fill.quantity).is_integer() for fill in fills)
    expected = earned(ledger, lambda day, name: source.by_carry(day, EXPIRIES[name]))
    assert ledger.pnl("underlying") == approx(expected, abs=1e-4)
    paid = 0.0
    for records in ledger.days:
        for fill in records.margined_fills:
            mid = source.by_carry(records.day, EXPIRIES[fill.instrument])
            spread = 0.005 + mid / 10_000
            assert fill.price == approx(mid + math.copysign(spread, fill.quantity))
            paid += abs(fill.quantity) * (50 * spread + 2)
    assert (ledger.pnl("costs"), ledger.causes()["costs"]) == approx((-paid, -paid), abs=1e-4)
    assert ledger.notices().count("delta_by_carry") == 1
    assert not {"free_underlying", "coarse_delta"} & {*ledger.notices()}
    assert held(ledger.days[-1]) == {}


def test_lots_are_the_nearest_to_the_ideal_forwards_and_differ_by_sizing():
    source = exchange()
    ideal, ledger = run(source, hedge={"whole_lots": True}), run(source, hedge=IN_FUTURES)
    for forwards, futures in zip(ideal.days[1:-1], ledger.days[1:-1], strict=True):
        [units], [lots] = forwards.margined_positions, futures.margined_positions
        assert lots.quantity == round(units.quantity * units.price / (50 * lots.price))
        gap = futures.trade_days[0].net_delta - forwards.trade_days[0].net_delta
        assert gap * units.price == approx(
            lots.quantity * 50 * lots.price - units.quantity * units.price
        )
    changes = {name: money - ideal.causes()[name] for name, money in ledger.causes().items()}
    assert {name for name, money in changes.items() if abs(money) > 1} == {"sizing"}
    assert "free_underlying" in ledger.notices()


@pytest.mark.parametrize("name", ["FUT", "fund"])
def test_in_fractions_and_by_carry_it_is_the_ideal_forward(name):
    source = exchange()
    ideal, ledger = run(source), run(source, hedge={"delta_in": name})
    assert abs(ideal.pnl("underlying")) > 100_000
    assert ledger.pnl("underlying") == approx(ideal.pnl("underlying"), rel=2e-4)


@pytest.mark.parametrize(("sessions", "rolled_on"), [(None, 4), (2, 7)])
def test_futures_are_rolled_before_they_expire(sessions, rolled_on):
    keys = IN_FUTURES | ({"roll_sessions": sessions} if sessions else {})
    ledger = run(exchange(), hedge=keys)
    before, rolled = ledger.days[rolled_on - 1 : rolled_on + 1]
    assert (held(before).keys(), held(rolled).keys()) == ({FRONT}, {NEXT})
    orders = {fill.instrument: fill.quantity for fill in sent(rolled)}
    assert orders == {FRONT: -held(before)[FRONT], NEXT: held(rolled)[NEXT]}
    assert ledger.notices().count("futures_rolled") == 1


@pytest.mark.parametrize(("name", "multiplier"), [("FUT", 50), ("MINI", 5), ("UNDATED", 50)])
def test_stored_prices_are_used_and_their_noise_is_basis(name, multiplier):
    source = with_stored_prices(exchange())
    ledger = run(source, hedge=IN_FUTURES | {"delta_in": name})
    by_carry = run(exchange(), hedge=IN_FUTURES)

    def price(day, instrument):
        return source.future_prices[day][EXPIRIES[instrument.replace(name, "FUT")]]

    assert ledger.pnl("underlying") == approx(earned(ledger, price, multiplier), abs=1e-4)
    assert not {"delta_by_carry", "delta_price_off"} & {*ledger.notices()}
    assert ledger.causes()["basis"] - by_carry.causes()["basis"] == approx(
        ledger.pnl() - by_carry.pnl(), rel=0.05
    )


def test_a_future_with_no_rule_and_no_prices_has_no_expiry():
    with pytest.raises(AwaitedDataError, match=r"later UNDATED future.*`expires`"):
        run(exchange(), hedge={"delta_in": "UNDATED"})


def test_a_missing_price_keeps_the_last_basis_and_a_wrong_one_is_queried():
    source = with_stored_prices(exchange())
    del source.future_prices[session(6)]
    source.future_prices[session(8)][FEBRUARY] *= 1.03
    ledger = run(source, hedge=IN_FUTURES)
    [future] = ledger.days[6].margined_positions
    assert future.price_source == "carry"
    assert future.price == approx(source.by_carry(session(6), FEBRUARY) - 0.1, abs=0.003)
    for number, code in (6, "delta_by_carry"), (8, "delta_price_off"):
        assert code in [notice.code for notice in ledger.days[number].notices]
    source.future_prices[session(8)][FEBRUARY] *= 10
    with pytest.raises(DataError, match=f"On {session(8)} the FUT future {FEBRUARY} is stored at"):
        run(source, hedge=IN_FUTURES)


def morning_market():
    source = exchange(9, "SIMAM")
    source.settlement_values[JANUARY] = source.closes[-1] - 0.4
    return source


def test_a_future_that_expires_with_the_options_settles_with_them_for_nothing():
    source = morning_market()
    ledger = run(source, root="SIMAM", hedge=IN_FUTURES, costs={"underlying_ticks": 1.0})
    lots, last = held(ledger.days[-2])[FRONT], ledger.days[-1]
    gain = source.settlement_values[JANUARY] - source.by_carry(session(8), JANUARY)
    assert last.trade_days[0].underlying / 1e6 == approx(50 * lots * gain)
    assert last.margined_fills == last.margined_positions == []
    assert not {"futures_rolled", "delta_after_settlement"} & {*ledger.notices()}


def test_any_other_future_leaves_at_the_close_and_the_day_is_basis():
    source = morning_market()
    ledger = run(source, root="SIMAM", hedge={"delta_in": "QUARTERLY"})
    ideal = run(source, root="SIMAM")
    [forwards], [future] = (each.days[-2].margined_positions for each in (ideal, ledger))
    [fill] = ledger.days[-1].margined_fills
    assert fill.quantity == -future.quantity
    assert fill.price == approx(source.by_carry(JANUARY, JANUARY.replace(month=3, day=21)))
    extra = ledger.causes(JANUARY)["basis"] - ideal.causes(JANUARY)["basis"]
    [notice] = (n for n in ledger.all("notices") if n.code == "delta_after_settlement")
    assert (extra, notice.size) == approx((0.4 * forwards.quantity, abs(extra)), rel=1e-3)
    assert "use options that settle on the close" in notice.message


def test_a_morning_future_is_rolled_for_options_that_settle_that_afternoon():
    assert held(run(exchange(9), hedge=IN_FUTURES).days[8]).keys() == {NEXT}


def test_a_funds_shares_earn_its_closes_dividends_and_splits_less_financing():
    source = exchange()
    for number, day in enumerate(source.days):
        level = source.spots[day] / (10 if number < 8 else 20) * (1 if number < 5 else 0.995)
        terms = {5: {"dividend": 0.05}, 8: {"split": 2.0}}.get(number, {})
        source.share_closes[day] = Fixing(level, **terms)
    ledger = run(source, hedge={"delta_in": "OTHER", "whole_lots": True})
    expected = 0.0
    for before, after in pairwise(ledger.days):
        was, now = (source.share_closes[each.day] for each in (before, after))
        financed = was.level * math.exp(0.05 * (after.day - before.day).days / 365)
        expected += held(before).get("OTHER", 0) * (
            (now.level + now.dividend) * now.split - financed
        )
    assert ledger.pnl("underlying") == approx(expected, abs=1e-4)
    assert {(fill.kind, fill.quantity % 100) for fill in ledger.all("margined_fills")} == {
        ("share", 0)
    }
    assert ledger.notices().count("no_share_dividends") == 1
    assert not {"delta_by_carry", "delta_price_off"} & {*ledger.notices()}
    with pytest.raises(AwaitedDataError, match="without the close of OTHER"):
        run(exchange(), hedge={"delta_in": "OTHER"})


def test_a_stocks_delta_can_be_in_the_stock():
    source = exchange(underlying=Underlying("SIM", american=True), rate=0.0, dividend_yield=0.0)
    ideal = run(source, hedge={"whole_lots": True})
    ledger = run(source, hedge={"delta_in": "SIM", "whole_lots": True})
    for forwards, shares in zip(ideal.days[1:-1], ledger.days[1:-1], strict=True):
        assert held(shares) == {"SIM": round(sum(held(forwards).values()))}
    assert ledger.pnl("underlying") == approx(earned(ledger, lambda d, _: source.spots[d], 1))


def test_listed_options_hold_their_delta_in_lots_and_the_rounding_is_sizing():
    source = exchange(rate=0.0, dividend_yield=0.0)
    keys = {"trades": [PUT], "market": {"carry": 0.0}}
    ledger = replayed(source, hedge={"method": "delta", "delta_in": "QUARTERLY"}, **keys)
    ideal = replayed(source, hedge={"method": "delta"}, **keys)
    for number, records in enumerate(ledger.days[:-1]):
        delta = black_scholes(source.closes[number], 99, 12 - number)[1]
        assert sum(held(records).values()) == approx(-delta * 10_000 / 50, abs=0.55)
    assert ledger.causes()["unhedged"] == approx(ideal.causes()["unhedged"], abs=0.01)
    assert ledger.causes()["sizing"] == approx(ledger.pnl() - ideal.pnl(), abs=0.01)
    assert abs(ledger.causes()["sizing"]) > 1


def test_a_small_trade_is_told_that_the_lot_is_too_large():
    assert "coarse_delta" in run(exchange(), {"vega_notional": 10}, hedge=IN_FUTURES).notices()


def test_strategies_net_and_only_whole_lots_reach_the_market():
    swap = {"contract": "variance_swap", "start": session(0), "expiry": session(12)}
    terms = [("short", 70_000, False), ("long", 40_000, True), ("long", 33_000, False)]
    strategies = [
        {"name": f"s{n}", "trades": [swap | {"side": side, "vega_notional": v, "synthetic": s}]}
        for n, (side, v, s) in enumerate(terms)
    ]
    ledger = replayed(
        exchange(), strategy=strategies, hedge=IN_FUTURES, costs={"underlying_commission": 1.0}
    )
    for before, after in pairwise(ledger.days):
        for name in EXPIRIES:
            lots = [fill.quantity for fill in sent(after) if fill.instrument == name]
            change = held(after).get(name, 0) - held(before).get(name, 0)
            assert all(float(each).is_integer() for each in lots)
            assert (sum(lots), sum(map(abs, lots))) == (change, abs(change))
    fills = ledger.all("margined_fills")
    assert any(fill.crossed for fill in fills)
    assert all(fill.cost == (0 if fill.crossed else -abs(fill.quantity)) for fill in fills)


def test_a_delta_that_is_not_due_is_left_alone():
    ledger = run(exchange(), hedge={"delta_in": "QUARTERLY", "delta_every_sessions": 3})
    assert [n for n, records in enumerate(ledger.days) if n and sent(records)] == [3, 6, 9, 12]


def test_margin_and_stress_revalue_the_lots_held():
    source = exchange(rate=0.0, dividend_yield=0.0)
    keys = {"trades": [PUT | {"lots": 3}], "market": {"carry": 0.0}}
    keys["capital"] = {"amount": 1e6, "gaps": [-10], "vol_shifts": [0], "least_margin": 0}
    hedged = programme(hedge={"method": "delta", "delta_in": "FUT"}, **keys)
    totals = []
    for each in hedged, programme(**keys):
        ledger = Replayed(source, each, session(0), session(2))
        close, crash = MarketDay(source, session(2)), Scenario(-10.0, sessions=1)
        [stressed] = stress_state(ledger.states[-1], close, each, [crash])
        totals.append(stressed.total)
        assert stressed.causes["unexplained"] == approx(0, abs=1e-4)
    keys["trades"] = [PUT | {"lots": 3, "side": "short"}]
    margins = [
        Replayed(source, programme(**keys, **hedge), session(0), session(2)).days[-1].capital.margin
        for hedge in ({}, {"hedge": {"method": "delta", "delta_in": "FUT"}})
    ]
    lots = round(-black_scholes(source.closes[2], 99, 10)[1] * 300 / 50)
    move = lots * 50 * 0.1 * source.closes[2]
    assert (totals[1] - totals[0], (margins[0] - margins[1]) / 1e6) == approx((move, move))


def test_a_stored_state_resumes():
    source = exchange()
    terms = programme_for(source, hedge=IN_FUTURES)
    whole = Replayed(source, terms)
    state = decode_state(encode_state(whole.states[3]))
    rest = [records.trade_days for _, records in replay(state, source, terms, session(12))]
    assert rest == [records.trade_days for records in whole.days[4:]]


def test_what_the_desk_leaves_unfilled_is_held_and_ordered_again():
    source = exchange()
    terms = programme_for(source, hedge=IN_FUTURES, costs={"underlying_commission": 2.0})
    paper = Replayed(source, terms)
    [order] = sent(paper.days[2])
    part = DeskFill(Future("FUT", "USD", JANUARY), order.quantity // 2, order.price + 0.02)
    fills = {session(2): [part], session(12): [DeskFill(THE_REST, 0.0, 0.0)]}
    source.days.append(session(13))
    source.fixings[session(13)] = Fixing(source.closes[-1] + 1)
    ledger = Replayed(source, terms, desk_fills=fills)
    assert held(ledger.days[2])[FRONT] == held(paper.days[1])[FRONT] + part.quantity
    assert ledger.causes(session(2))["slippage"] == approx(-part.quantity * 50 * 0.02)
    assert held(ledger.days[3]) == held(paper.days[3])
    left = held(ledger.days[12])[NEXT]
    assert left == held(paper.days[11])[NEXT]
    assert ledger.days[12].trade_days[0].net_delta == approx(50 * left, rel=0.01)
    assert [fill.quantity for fill in sent(ledger.days[13])] == [-left]
    assert ledger.causes(session(13))["sizing"] == approx(50 * left, rel=0.02)
    assert ledger.states[-1].positions == ()


def test_a_roll_that_is_missed_is_settled_in_cash_and_the_delta_bought_again():
    source = exchange()
    source.settlement_values[JANUARY] = source.closes[9] + 0.3
    terms = programme_for(source, hedge=IN_FUTURES)
    paper = Replayed(source, terms)
    ledger = Replayed(source, terms, issued={session(n): MISSED for n in range(4, 10)})
    lots = held(paper.days[3])[FRONT]
    assert [held(records) for records in ledger.days[4:10]] == [{FRONT: lots}] * 5 + [{}]
    gain = source.settlement_values[JANUARY] - source.by_carry(session(8), JANUARY)
    assert ledger.days[9].trade_days[0].underlying / 1e6 == approx(50 * lots * gain)
    assert held(ledger.days[10]) == held(paper.days[10])
    assert "futures_rolled" not in ledger.notices()


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"hedge": {"delta_in": "FUTT"}}, "'FUTT'. Did you mean 'FUT'.*market settings"),
        ({"hedge": {"delta_in": "SIM"}}, "on SIM: unknown future or share 'SIM'"),
        ({"hedge": {"delta_in": "FUT", "underlying_lot": 50}}, "leave out underlying_lot"),
        ({"hedge": {"roll_sessions": 3}}, "roll_sessions is for futures"),
        ({"costs": {"underlying_ticks": 0.5}}, "are for futures or shares"),
    ],
)
def test_keys_that_cannot_work_are_refused(tables, message):
    with pytest.raises(ProgrammeError, match=message):
        run(exchange(), **tables)


def test_strategies_that_share_a_future_share_its_carry():
    strategies = [{"name": "a"}, {"name": "b", "market": {"carry": 0.01}}]
    with pytest.raises(ProgrammeError, match="the same `carry`"):
        programme(strategy=strategies, trades=[PUT], hedge=IN_FUTURES)


def test_market_settings_add_futures_to_the_presets():
    text = '[underlyings.spx.futures.sp]\nmultiplier = 250\ntick = 0.1\nexpires = "Last Thursday"'
    futures = Markets([parse_settings(text, "mine.toml")]).underlying("SPX").futures
    assert futures["SP"] == FutureSpec(250.0, 0.1, "last thursday")
    assert futures["MES"] == replace(futures["ES"], multiplier=5.0, priced_as="ES")
    source = exchange(underlying=Underlying("SIM", futures=futures))
    assert held(run(source, hedge={"delta_in": "SP"}).days[1]).keys() == {"SP future 2031-01-30"}
    for wrong, message in ("Last Thursday", "third friday"), ("tick = 0.1", "tick"):
        with pytest.raises(DataError, match=f"mine.toml.*{message}"):
            parse_settings(text.replace(wrong, ""), "mine.toml")
