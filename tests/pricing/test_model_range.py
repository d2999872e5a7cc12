"""The model range in `price`, and runs that are marked by one of its models."""

import math
from datetime import date

import numpy as np
import pytest
from pytest import approx
from scipy import stats

from backtester.errors import DataError, ProgrammeError
from backtester.ledger.journal import UNITS_PER_CURRENCY
from backtester.models import daily_models, pricers
from backtester.models.shocked import context_under, instant
from backtester.pricing.quote import Pricer
from backtester.quant.heston import Heston
from backtester.simulation.listing import Listing
from backtester.simulation.market import SimulatedMarket
from backtester.simulation.scenario import SimulatedWorld
from backtester.store.market.stored_market import StoredMarket
from tests.hedging.books import VEGA, heston, play, strike
from tests.markets import session
from tests.pricing.markets import CALENDAR, CLOSES, MIDDLE, START, TODAY

MODELS = "carr_lee_daily", "heston_daily", "bates_daily"
ENDS = "prudent_low", "model_low", "model_high", "prudent_high"
MARKET = heston(3)


def rows(db, contract, names, day: date = TODAY, **terms):
    pricer = Pricer(StoredMarket(db, "SPX"), contract, day, MIDDLE, terms)
    return {name: pricer.rows(name)[0] for name in names}


@pytest.fixture
def no_bates(monkeypatch):
    real = daily_models._fitted

    def fitted(family, *terms):
        if family == "bates":
            raise DataError("the search does not settle")
        return real(family, *terms)

    monkeypatch.setattr(daily_models, "_fitted", fitted)


@pytest.mark.parametrize("start", [TODAY, START])
def test_on_a_flat_smile_every_model_gives_the_chi_squared_price(flat, start):
    left, all_returns = (CALENDAR.expected_returns(day, MIDDLE) for day in (TODAY, start))
    closes = [close for day, close in CLOSES.items() if day >= start]
    accrued = np.sum(np.diff(np.log(closes)) ** 2)
    law = stats.chi2(left, loc=accrued, scale=0.04 / 252)
    fair = 100 * math.sqrt(252 / all_returns) * law.expect(np.sqrt, ub=1, points=[law.mean()])
    found = rows(flat, "volatility_swap", (*MODELS, "synthetic"), start=start)
    assert found["carr_lee_daily"].value == approx(fair, abs=0.002)
    # Their priors keep a little volatility of volatility, as docs/explanation/model-risk.md says.
    assert all(fair - 0.05 < found[name].value < fair for name in MODELS[1:])
    continuous = 100 * math.sqrt(252 / all_returns * law.mean())
    assert found["synthetic"].value == approx(continuous, abs=0.001)


@pytest.mark.parametrize(
    ("contract", "terms"),
    [("volatility_swap", {}), ("variance_swap", {"cap": 1.5}), ("volatility_put", {"strike": 20})],
)
def test_the_ends_are_the_models_extremes_and_the_prudent_ones_lie_outside(skewed, contract, terms):
    found = {
        name: row.value for name, row in rows(skewed, contract, MODELS + ENDS, **terms).items()
    }
    values, ends = [found[name] for name in MODELS], [found[name] for name in ENDS]
    assert ends[1:3] == approx([min(values), max(values)])
    assert (np.diff(ends) > 0.005).all()


def test_a_call_less_a_put_is_the_models_own_swap(skewed):
    for name in MODELS:
        call, put, swap = (
            rows(skewed, contract, [name], start=START, strike=24.0)[name].present_value
            for contract in ("variance_call", "variance_put", "variance_swap")
        )
        assert call - put == approx(swap, abs=0.01), name


def test_a_failed_fit_never_narrows_the_range_in_silence(skewed, no_bates):
    found = rows(skewed, "volatility_swap", ("bates_daily", *ENDS))
    assert found["bates_daily"].value is None
    assert all("lacks Bates, so may be too narrow" in found[end].warning for end in ENDS)


def test_a_poor_fit_is_said_and_still_counts():
    model = Heston.levy(0.12, 2.0, -0.06, 0.05)
    market = SimulatedMarket(SimulatedWorld(model, model), Listing.one_expiry(3, session(0)))
    pricer = Pricer(market, "volatility_swap", session(0), session(3), {})
    [poor], [good], [end] = map(pricer.rows, ("heston_daily", "bates_daily", "model_low"))
    assert "poor fit" in poor.warning and "poor fit" in end.warning
    assert "poor fit" not in good.warning and end.value <= poor.value
    replayed = play(market, "volatility_swap", {"model": "heston"}, last=session(0))
    assert "poor_fit" in {notice.code for notice in replayed.all("notices")}
    assert strike(replayed) == approx(poor.value)


@pytest.mark.parametrize("model", ["heston", "bates"])
@pytest.mark.parametrize(
    ("contract", "terms"),
    [
        ("volatility_swap", {}),
        ("variance_swap", {}),
        ("variance_swap", {"cap": 1.5}),
        ("variance_call", {}),
    ],
)
def test_a_run_is_struck_and_marked_by_its_model(model, contract, terms):
    held, method = play(MARKET, contract, {"model": model}, **terms), f"{model}_daily"
    [new] = Pricer(MARKET, contract, session(0), session(3), terms).rows(method)
    assert (new.strike or new.value) == approx(strike(held), rel=1e-8)
    terms = terms | {"start": session(0), "strike": strike(held)}
    notional = VEGA / (2 * strike(held)) if "variance" in contract else VEGA
    for records in held.days[:-1]:
        [row] = Pricer(MARKET, contract, records.day, session(3), terms).rows(method)
        [booked] = records.trade_days
        assert booked.value / UNITS_PER_CURRENCY == approx(notional * row.present_value, abs=0.01)
    unexplained = [cause.units for cause in held.all("causes") if cause.cause == "unexplained"]
    assert abs(sum(unexplained)) / UNITS_PER_CURRENCY < 0.01


@pytest.mark.parametrize("contract", ["volatility_swap", "variance_call"])
def test_the_hedge_has_the_vega_of_the_models_mark_on_a_shocked_smile(skewed, contract):
    terms = {"start": START, "strike": 22.0}
    context = Pricer(StoredMarket(skewed, "SPX"), contract, TODAY, MIDDLE, terms).context
    valuation = daily_models.calibrated("bates", context.contract, context)
    marks, hedges = [], []
    for points in (0.01, -0.01):
        shocked = context_under(context, instant(vol=points))
        marks.append(daily_models.calibrated("bates", context.contract, shocked).value)
        smile = shocked.expiry_slice.smile
        held = valuation.target.holdings
        hedges.append(sum(n * smile.expect(what.payoff(context.expiry_slice)) for n, what in held))
    assert np.diff(marks) == approx(np.diff(hedges), rel=0.01)
    assert -np.diff(marks) / 0.02 == approx(valuation.vega, rel=0.01)
    assert valuation.value != approx(pricers.value(context.contract, context).value, abs=0.01)


def test_a_run_says_when_it_falls_back_and_deals_nothing_new_there(no_bates):
    hedge, terms = {"model": "bates"}, {"start": session(0), "strike": 20.0}
    held = play(MARKET, "volatility_swap", hedge, session(1), session(1), **terms)
    [row] = Pricer(MARKET, "volatility_swap", session(1), session(3), terms).rows("carr_lee_daily")
    [booked] = held.all("trade_days")
    assert booked.value / UNITS_PER_CURRENCY == approx(VEGA * row.present_value, abs=0.01)
    assert "model_fallback" in {notice.code for notice in held.all("notices")}
    refused = play(MARKET, "volatility_swap", hedge, last=session(0))
    assert not refused.all("openings") and refused.all("notices")


def test_a_model_and_dealers_quotes_cannot_both_mark():
    with pytest.raises(ProgrammeError, match="leave out one"):
        play(MARKET, "variance_call", {"model": "heston", "swaps": "genuine"})
