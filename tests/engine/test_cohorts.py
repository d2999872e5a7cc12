"""Trades that are marked together book what they would one by one, to the last bit."""

from dataclasses import replace

import numpy as np
import pytest

from backtester.engine import strategy_day
from backtester.engine.clock import replay
from backtester.engine.positions import cohort
from backtester.engine.positions.columns import Column
from backtester.engine.state_codec import decode_state, encode_state
from backtester.market.quotes import Series
from backtester.strategies.programme_file import parse_programme
from tests.engine.desk import RETURNS, market
from tests.markets import Replayed, session

COSTS = {"commission": 1.0, "underlying_bp": 0.5, "contract_half_spread": 0.1}


def swaps(count=7, **terms):
    return [
        {
            "id": f"swap{number}",
            "contract": "variance_swap",
            "side": "short" if number % 3 else "long",
            "vega_notional": 31_000 + 17_000 * number,
            "strike": 17.3 + number / 3,
            "start": session(number % 2),
            "expiry": session(6),
        }
        | terms
        for number in range(count)
    ]


def programme(trades, **tables):
    keys = {"name": "t", "underlying": "SIM", "trades": trades, "costs": COSTS}
    return parse_programme(keys | tables)


def usual(returns=RETURNS[:6], **fields):
    fields = {"rate": 0.04, "dividend_yield": 0.015, "expiries": (4, 6, 20)} | fields
    return market(returns, **fields)


def with_fixing(**terms):
    source = usual()
    source.fixings[session(3)] = replace(source.fixings[session(3)], **terms)
    return source


def with_a_crash():
    return usual([0.01, 0.0, -0.12, 0.02, 0, 0], strikes=np.arange(92.0, 109.0))


def with_fewer_quotes():
    source = usual()
    quotes = source.quotes

    def without_low_puts(day, series):
        found = quotes(day, series)
        if not found or day < session(3):
            return found
        return replace(found, put_ask=np.where(found.strikes < 95, np.nan, found.put_ask))

    source.quotes = without_low_puts
    return source


OTHERS = [
    *swaps(1, id="capped", cap=2.5),
    *swaps(1, id="synthetic", synthetic=True),
    *swaps(1, id="simple", returns="simple"),
    *swaps(1, id="sample mean", mean="sample"),
    *swaps(1, id="unwound", unwind=session(3)),
    *swaps(1, id="forward", observation_start=session(4)),
    *swaps(1, id="between", expiry=session(5)),
    *swaps(1, id="volatility", contract="volatility_swap"),
]
MOVE = {session(3): {Series("SIM", session(6)): session(7)}}

# The market, the programme, the trade-days that are a cohort's, and a notice that they must give.
CASES = {
    "plain": (usual(), programme(swaps()), 28, None),
    "among others": (usual(), programme(swaps() + OTHERS), 30, None),
    "half hedged": (
        usual(),
        programme(swaps(), hedge={"ratio": 0.5, "delta": "forward"}),
        28,
        None,
    ),
    "with capital": (usual(), programme(swaps(), capital={"amount": 1e8}), 28, None),
    "all alike": (usual(), programme([swaps(1)[0] | {"id": n} for n in "abcdef"]), 30, None),
    "one leaves and one joins": (
        usual(),
        programme(
            swaps() + swaps(1, id="left", unwind=session(4)) + swaps(1, id="new", start=session(3))
        ),
        32,
        "unwound",
    ),
    "one under a lot": (
        usual(),
        programme(swaps() + swaps(1, id="small", vega_notional=0.01)),
        32,
        "under_one_lot",
    ),
    "a crash": (with_a_crash(), programme(swaps()), 28, "outside_strip"),
    "no rates": (usual(rate=None), programme(swaps(), costs={}), 28, "no_rates"),
    "lost quotes": (with_fewer_quotes(), programme(swaps()), 28, "model_marks"),
    "a late close": (with_fixing(level=99.0), programme(swaps()), 28, "forward_off_fixing"),
    "no close": (with_fixing(source="chain"), programme(swaps()), 28, "fixing_from_chain"),
    "a dividend": (with_fixing(dividend=0.2), programme(swaps()), 21, None),
    "no chain": (usual(days_without_chain={session(3)}), programme(swaps()), 14, None),
    "re-dated": (usual(moved=MOVE), programme(swaps()), 28, "expiry_moved"),
    "an exit rule": (usual(), programme(swaps(), exit={"stop_loss": 1}), 0, "unwound"),
    "a band": (usual(), programme(swaps(), hedge={"delta_band": 0.01}), 0, None),
}


def content(records):
    """A cohort's records come after the others'."""
    with np.printoptions(floatmode="unique", threshold=10_000):
        lists = {k: sorted(map(repr, v)) for k, v in vars(records).items() if isinstance(v, list)}
    return lists, records.inputs, records.capital


@pytest.mark.parametrize("case", CASES)
def test_a_cohort_books_exactly_what_its_trades_own_managers_do(case, monkeypatch):
    source, terms, trade_days, notice = CASES[case]
    sizes = []

    def counted(*arguments):
        found = cohort.cohorts_of(*arguments)
        sizes.extend(len(each.members) for each in found)
        return found

    monkeypatch.setattr(strategy_day, "cohorts_of", counted)
    together = Replayed(source, terms)
    monkeypatch.setattr(cohort, "FEWEST_TRADES", 99)
    apart = Replayed(source, terms)
    assert sum(sizes) == trade_days
    assert notice is None or notice in together.notices()
    assert list(map(content, together.days)) == list(map(content, apart.days))
    assert list(map(encode_state, together.states)) == list(map(encode_state, apart.states))


def test_a_trade_in_a_book_makes_what_it_does_alone_before_costs():
    trades = swaps() + swaps(1, id="volatility", contract="volatility_swap")
    free = {"costs": {"spread": 0.0}}
    book = Replayed(usual(), programme(trades, **free))
    for trade in trades[-3:]:
        alone = Replayed(usual(), programme([trade], **free))
        for kind in ("trade_days", "causes", "returns", "margined_positions"):
            own = [record for record in book.all(kind) if record.trade == trade["id"]]
            assert sorted(own) == sorted(alone.all(kind))


def test_a_book_resumes_from_its_stored_state_and_leaves_that_as_it_was():
    source, terms = usual(), programme(swaps())
    whole = Replayed(source, terms)
    state = decode_state(stored := encode_state(whole.states[2]))
    rest = [content(records) for _, records in replay(state, source, terms, session(6))]
    assert rest == list(map(content, whole.days[3:]))
    assert encode_state(state) == stored


def test_an_amended_hedge_is_heeded_by_trades_that_closed_in_a_cohort():
    source, halved = usual(), programme(swaps(), hedge={"ratio": 0.5})
    state = Replayed(source, programme(swaps())).states[2]
    assert all(position.vintage for position in state.positions)
    in_memory, stored = (
        [content(records) for _, records in replay(start, source, halved, session(4))]
        for start in (state, decode_state(encode_state(state)))
    )
    assert in_memory == stored
    assert len(in_memory[0][0]["option_fills"]) >= len(state.positions)


def test_a_formula_cannot_branch_on_what_the_trades_differ_in():
    for decide in (bool, lambda column: column > 0, lambda column: max(column, 0), float):
        with pytest.raises(TypeError):
            decide(Column([1.0, -1.0]))


def test_a_column_keeps_pythons_whole_numbers_and_its_rounding():
    assert (Column([2**62 + 1, 3]) * 4 - Column([1, 1])).values == [2**64 + 3, 11]
    assert (Column([1, 3]) * 0.5).values == [0.5, 1.5]
    assert round(Column([0.5, 1.5, -2.5])).values == [0, 2, -2]
    assert round(Column([1e19, 1.0])).values == [10**19, 1]
    with pytest.raises(ValueError, match="NaN"):
        round(Column([1.0, float("nan")]) * 2)
