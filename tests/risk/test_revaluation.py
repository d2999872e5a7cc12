import math

import pytest

from backtester.engine.capital import exposure_of
from backtester.engine.positions.managers import manager_of
from backtester.ledger.records import DayRecords
from backtester.market.market import Market
from backtester.market.scenario import Scenario
from backtester.market.underlyings import Underlying
from backtester.risk.margin import margin_of
from backtester.risk.revaluation import revalue
from backtester.risk.stress import stress_state
from backtester.strategies.programme_rules import Capital
from tests.risk.test_stress import calm_market, held


def exposure(state, close, programme):
    [position] = state.positions
    manager = manager_of(position, programme, close, DayRecords(close.day))
    return exposure_of(position, manager.context)


@pytest.mark.parametrize("contract", ["variance_swap", "volatility_swap", "gamma_swap"])
@pytest.mark.parametrize("method", ["replicate", "none"])
def test_margins_revaluation_is_a_stress_in_which_no_time_passes(contract, method):
    book = held(calm_market(rate=0.03), {"contract": contract}, hedge={"method": method})
    scenarios = [Scenario(), Scenario(-20), Scenario(10, 15), Scenario(-5, -5, 2)]
    stressed = [result.total for result in stress_state(*book, scenarios)]
    values = [revalue([exposure(*book)], Market.of([book[1]]), each) for each in scenarios]
    for total, value in zip(stressed[1:], values[1:], strict=True):
        assert abs(value - values[0]) > 100
        # The engine marks options from a table, which is good to 1e-8 of the forward.
        assert total - stressed[0] == pytest.approx(value - values[0], abs=0.5)


def test_revaluation_refuses_to_let_time_pass():
    book = held(calm_market())
    with pytest.raises(ValueError, match="later session"):
        revalue([exposure(*book)], Market.of([book[1]]), Scenario(sessions=1))


def test_margin_nets_underlyings_in_the_first_ones_currency():
    dollars, euros = calm_market(), calm_market(underlying=Underlying("EU", currency="EUR"))
    dollars.series_value = lambda day, symbol: {"EURUSD": 1.25}.get(symbol)
    book = [
        exposure(*held(market, {"strike": 20.0} | terms, hedge={"method": "none"}))
        for market, terms in ((dollars, {"side": "long"}), (euros, {}))
    ]
    capital = Capital(amount=1e9, gaps=[-20], vol_shifts=[], least_margin=0)
    jump = 100_000 / 40 * 10_000 * 252 / 20 * math.log(0.8) ** 2
    assert margin_of(book, capital) == pytest.approx((0.25 * jump, -20, 0))
    floored = capital.model_copy(update={"least_margin": 100})
    assert margin_of(book, floored).amount == 100 * 225_000
