import math
from datetime import date

import numpy as np
import pytest

from backtester.errors import BacktesterError
from backtester.pricing import hedges, stored
from tests.pricing.markets import FAR, MIDDLE, NEAR, START, TODAY, years
from tests.quant.markets import heston

YEARS = years(TODAY, FAR)


def greeks(db, contract, method=None, **terms):
    pricer = stored.pricer(db, contract, "SPX", TODAY, FAR, terms)
    return {row.greek: row.value for row in hedges.greeks(pricer, method)}


def portfolio(db, contract, expiry=FAR, method=None, **terms):
    return hedges.portfolio(stored.pricer(db, contract, "SPX", TODAY, expiry, terms), method)


def paid(positions, final):
    payoffs = {"put": lambda x: max(-x, 0), "call": lambda x: max(x, 0), "forward": lambda x: x}
    return sum(row.quantity * payoffs[row.instrument](final - row.strike) for row in positions)


def test_a_seasoned_variance_swaps_greeks_are_the_textbook_ones(flat):
    discount, life = math.exp(-0.05 * (FAR - TODAY).days / 365), years(START, FAR)
    found = greeks(flat, "variance_swap", start=START)
    assert found["delta"] == pytest.approx(0, abs=1e-9)
    assert found["gamma"] == pytest.approx(discount * 2 / life)
    assert found["vega"] == pytest.approx(discount * 40 * YEARS / life, rel=1e-3)
    assert found["theta"] == pytest.approx(-discount * 400 / 252 / life, rel=1e-3)
    assert found["log_variance_vega"] == pytest.approx(YEARS / life)
    assert discount * found["log_theta"] == pytest.approx(found["theta"], rel=1e-3)


def test_a_forward_start_has_vega_alone(symmetric):
    found = greeks(symmetric, "variance_swap", start=NEAR)
    assert found == pytest.approx({"delta": 0, "gamma": 0, "vega": 40, "theta": 0}, abs=0.05)


def test_a_gamma_swap_gains_one_percent_on_a_one_percent_rise(symmetric):
    assert greeks(symmetric, "gamma_swap")["delta"] == pytest.approx(4, rel=0.01)


def test_an_options_hedge_ratios_account_for_its_vega(symmetric):
    call = greeks(symmetric, "variance_call")
    hedge = call["variance_swaps"] * greeks(symmetric, "variance_swap")["vega"]
    hedge += call["volatility_swaps"] * greeks(symmetric, "volatility_swap")["vega"]
    assert call["vega"] == pytest.approx(hedge, rel=1e-3)


def test_a_variance_swaps_portfolio_pays_the_log_contract(flat):
    positions = portfolio(flat, "variance_swap")
    forward = positions[-1].strike
    for final in (70.0, 100.0, 135.0):
        log_payoff = 2e4 / YEARS * (final / forward - 1 - math.log(final / forward))
        assert paid(positions, final) == pytest.approx(log_payoff, abs=0.5)


@pytest.mark.parametrize(
    ("contract", "terms"),
    [("volatility_swap", {}), ("gamma_swap", {}), ("corridor_variance_swap", {"upper": 105})],
)
def test_a_swaps_portfolio_costs_its_floating_leg(symmetric, contract, terms):
    strike = stored.price(symmetric, contract, "SPX", TODAY, FAR, **terms)[0].value
    cost = sum(row.value for row in portfolio(symmetric, contract, **terms))
    assert cost == pytest.approx(strike if contract == "volatility_swap" else strike**2, rel=0.005)


@pytest.mark.parametrize("contract", ["volatility_swap", "variance_call", "variance_swap"])
def test_a_portfolio_is_delta_neutral(skewed, contract):
    positions = portfolio(skewed, contract)
    smile = heston(-0.64).smile(100.0, YEARS)
    deltas = smile.time_values_and_deltas(np.array([row.strike for row in positions]))[1]
    deltas = [
        row.quantity * {"put": delta, "call": delta + 1, "forward": 1}[row.instrument]
        for row, delta in zip(positions, deltas, strict=True)
    ]
    assert abs(sum(deltas)) < 0.005 * np.abs(deltas).sum()


def test_a_forward_start_sells_the_near_strip_and_buys_the_far(symmetric):
    options = [row for row in portfolio(symmetric, "variance_swap", start=MIDDLE) if row.price]
    assert {(row.expiry, row.quantity > 0) for row in options} == {(MIDDLE, False), (FAR, True)}
    assert sum(row.value for row in options) == pytest.approx(400, rel=0.005)


def test_what_has_no_portfolio_or_greeks_says_so(skewed):
    with pytest.raises(BacktesterError, match="no portfolio"):
        portfolio(skewed, "variance_call", method="heston")
    with pytest.raises(BacktesterError, match="2021-05-07 or 2021-09-10"):
        portfolio(skewed, "variance_call", date(2021, 6, 15))
    with pytest.raises(BacktesterError, match="no greeks"):
        greeks(skewed, "variance_call", method="heston")
