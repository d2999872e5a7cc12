import math
from dataclasses import dataclass

import numpy as np
import pytest
from pytest import approx

from backtester.engine.clock import replay
from backtester.instruments.contract import CONTRACTS, Contract
from backtester.ledger.drivers import DRIVERS
from backtester.market.quotes import Series
from tests.books.books import PUT, SWAP, black_scholes, market, replayed
from tests.command import backtester, query
from tests.hedging.books import RETURNS, VEGA, VixMarket, flat, heston, play
from tests.hedging.test_every_contract import TERMS
from tests.markets import FlatMarket, prices_from, programme_for, session
from tests.runs.test_real_backtests import run
from tests.store import format_cases
from tests.store.test_formats import FIRST_PROGRAMMES, unpacked

UNHEDGED = {"method": "none"}


def drivers(ledger):
    """Each driver's money, by day."""
    days = ledger.all("trade_days")
    return {name: np.array([getattr(day, name) for day in days]) / 1e6 for name in DRIVERS}


def column(ledger, name):
    return np.array([getattr(day, name) for day in ledger.all("trade_days")]) / 1e6


@dataclass
class RisingVolatility(FlatMarket):
    """From 20 to 30 at the third close."""

    def quotes(self, day, series):
        self.vol = 0.2 if day < session(2) else 0.3
        return super().quotes(day, series)


def test_a_variance_swaps_drivers_are_their_closed_forms():
    returns = np.array([0.01, -0.08, 0.005, 0.02])
    found = drivers(play(RisingVolatility(prices_from(returns)), hedge=UNHEDGED, strike=21))
    notional = VEGA / (2 * 21)
    realised = notional * 10_000 * 252 / 4 * returns**2
    expected = {
        "carry": -notional * np.array([0, 400, 400, 900, 900]) / 4,
        "realised": [0, realised[0], 0, *realised[2:]],
        "jumps": [0, 0, realised[1], 0, 0],
        "implied": [0, 0, notional * (900 - 400) * 2 / 4, 0, 0],
        "direction": [0] * 5,
        "other": [notional * (400 - 441), 0, 0, 0, 0],  # it was struck above its value
    }
    for name, money in expected.items():
        assert found[name] == approx(money, rel=2e-3, abs=300), name


def test_a_puts_drivers_are_black_scholes_a_step_at_a_time():
    source = RisingVolatility([100.0, 99.0, 92.0, *[93.0] * 8])
    found = drivers(replayed(source, roll=PUT | {"lots": 10}))
    price, delta, _ = black_scholes(99, 95, 9)
    still, moved = black_scholes(99, 95, 8)[0], black_scholes(92, 95, 8)[0]
    final = black_scholes(92, 95, 8 * 1.5**2)[0]
    steps = [still - price, 0, moved - still + 7 * delta, final - moved, -7 * delta, 0]
    assert [found[name][2] / 1000 for name in DRIVERS] == approx(steps, abs=2e-3)
    assert np.abs(found["other"]).max() < 1


@pytest.mark.parametrize("contract", TERMS)
def test_every_contracts_drivers_sum_to_its_pnl_and_leave_little_over(contract):
    ledger = play(heston(6, rate=0.04), contract, UNHEDGED, **TERMS[contract])
    found, pnl = drivers(ledger), column(ledger, "contract")
    assert sum(found.values()) == approx(pnl, abs=1e-6)
    most = 0.5 if "conditional" in contract or "corridor" in contract else 0.1
    assert np.abs(found["other"]).sum() < most * np.abs(pnl).sum()


def test_a_plugins_payoff_is_explained_by_that_payoff(monkeypatch):
    class Squared(Contract):
        name = "squared"
        has_premium = True

        def payoff(self, variance):
            return self.vega_notional * (variance / 400) ** 2

    monkeypatch.setitem(CONTRACTS, "squared", Squared)
    found = drivers(play(flat(), "squared", UNHEDGED, strike=20, premium=VEGA))
    variance = 10_000 * 252 / 8 * RETURNS[0] ** 2 + 350  # volatility is certain on a flat smile
    assert found["carry"][1] == approx(VEGA * ((350 / 400) ** 2 - 1), rel=5e-3)
    assert found["realised"][1] == approx(VEGA * (variance**2 - 350**2) / 400**2, rel=5e-3)


def test_a_forward_start_has_no_carry_until_it_starts():
    found = drivers(play(flat(expiries=(2, 8)), hedge=UNHEDGED, observation_start=session(2)))
    assert not found["carry"][:3].any() and not found["realised"][:3].any()
    assert found["carry"][3] == approx(-VEGA / 40 * 400 / 6, rel=2e-3)
    assert np.abs(found["other"]).max() < 0.01


def test_a_vix_call_pays_its_time_value_as_carry_and_gains_by_implied_volatility():
    series = [Series("SIM", session(number)) for number in (3, 25)]
    source = VixMarket([100.0] * 4, series=series, vix=[19.0, 19.0, 19.0, 23.0])
    ledger = play(source, "vix_call", UNHEDGED)
    found, values = drivers(ledger), column(ledger, "value")
    assert found["carry"][1] == approx(values[0] * (math.sqrt(2 / 3) - 1), rel=0.01)
    assert (found["carry"][3], found["implied"][3]) == approx((-values[2], 4 * VEGA))


def test_a_synthetic_trade_has_its_contracts_drivers_and_a_sellers_are_the_opposite():
    bought = drivers(play(flat()))
    synthetic, sold = drivers(play(flat(), synthetic=True)), drivers(play(flat(), side="short"))
    assert bought["carry"].sum() < -VEGA
    for name in DRIVERS:
        assert synthetic[name] == approx(bought[name], abs=1e-4)
        assert sold[name] == approx(-bought[name], abs=1e-4)


def test_the_day_of_an_unwind_is_driven_as_if_held_and_an_agreed_price_is_other():
    held = play(flat(), hedge=UNHEDGED)
    price = column(held, "value")[3] + 5000
    closed = drivers(play(flat(), hedge=UNHEDGED, unwind=session(3), unwind_value=price))
    for name, money in drivers(held).items():
        assert closed[name][3] == approx(money[3] + (5000 if name == "other" else 0), abs=1e-4)


def test_a_mark_stored_by_the_release_gives_the_same_drivers():
    source = flat()
    programme, whole = programme_for(source, {"side": "long"}), play(source)
    state = whole.states[2]
    [position] = state.positions
    position.mark = position.mark._replace(remaining_slope=None, implied_vol=None)
    [(_, records)] = replay(state, source, programme, session(3))
    assert records.trade_days[0][-6:] == approx(whole.days[3].trade_days[0][-6:], abs=2)


def test_a_released_run_says_which_days_have_no_drivers_and_resumes_with_them(tmp_path):
    db, _ = unpacked("0006", tmp_path)
    before = backtester("ledger", "drivers", "swaps", "--by", "driver", "--db", db)
    assert "have no drivers" in before.err and "--replace" in before.err
    assert "No rows match" in before.err
    assert "have no drivers" in " ".join(
        backtester("ledger", "explain", "swaps", "--db", db).out.split()
    )
    [stopped] = query(db, "SELECT last_day FROM runs WHERE run = 'swaps'")
    (path := tmp_path / "swaps.toml").write_text(FIRST_PROGRAMMES["swaps"])
    format_cases.succeed("run", path, "--db", db)
    [later] = query(db, f"SELECT SUM(contract) AS s FROM pnl WHERE date > '{stopped['last_day']}'")
    assert query(db, "SELECT SUM(amount) AS s FROM drivers") == [approx(later)]
    format_cases.succeed("run", path, "--db", db, "--replace")
    assert not backtester("ledger", "drivers", "swaps", "--db", db).err


@pytest.mark.parametrize(
    "terms", ['"variance_swap"\nvega_notional = 100_000', '"put"\nmoneyness = 0.95\nlots = 100']
)
def test_real_drivers_explain_the_fifth_of_february_and_leave_under_a_tenth(spx_path, terms):
    text = f"""underlying = "SPX"\nroot = "SPXW"\nhedge.method = "none"
        [roll]\nside = "long"\ntenor_days = 30\nstart = 2018-02-01\ncontract = {terms}"""
    assert run(spx_path, text, "--to", "2018-02-28").status == 0
    sums = "SELECT SUM(ABS({})) AS s FROM {}"
    [other] = query(spx_path, sums.format("amount", "drivers WHERE driver = 'other'"))
    [pnl] = query(spx_path, sums.format("contract + options", "pnl"))
    assert other["s"] < 0.1 * pnl["s"]
    told = backtester("ledger", "explain", "p", "--date", "2018-02-05", "--db", spx_path).out
    assert "implied volatility made" in (told := " ".join(told.split()))
    assert "the jump made" in told


@pytest.mark.parametrize(("roll", "own"), [(PUT | {"lots": 10}, "options"), (SWAP, "contract")])
def test_a_resize_changes_the_drivers_from_the_next_day(roll, own):
    source, roll = market(), roll | {"side": "long"}
    rules = {"take_profit_multiple": 1.05, "take_share": 0.5}
    held, halved = (replayed(source, roll=roll, **extra) for extra in ({}, {"exit": rules}))
    day = next(
        n for n, each in enumerate(halved.days) if "resized" in [x.code for x in each.notices]
    )
    found = drivers(halved)
    assert sum(found.values()) == approx(column(halved, own), abs=1e-6)
    for name, money in drivers(held).items():
        assert found[name][day : day + 2] == approx(money[day : day + 2] * [1, 0.5], abs=0.01)
