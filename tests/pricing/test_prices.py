import math
from dataclasses import fields
from datetime import date
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from backtester.errors import BacktesterError
from backtester.instruments.contract import CONTRACTS
from backtester.models.alternatives import with_daily_sampling
from backtester.pricing import stored
from backtester.quant.transforms import model_prices
from backtester.quant.variance_options import vix_call
from tests.pricing.markets import (
    CLOSES,
    FAR,
    FLAT,
    MIDDLE,
    NEAR,
    OTC,
    START,
    TODAY,
    quotes,
    store,
    years,
)
from tests.quant.markets import heston, heston_paths
from tests.store.rows import load, load_slice

UNLISTED = date(2021, 6, 15)
YEARS = years(TODAY, FAR)
ACCRUED = sum(math.log(now / before) ** 2 for before, now in pairwise(CLOSES.values()))


def rows(db, contract, expiry=FAR, **terms):
    return {row.method: row for row in stored.price(db, contract, "SPX", TODAY, expiry, **terms)}


def value(db, contract, method, expiry=FAR, **terms):
    return rows(db, contract, expiry, method=method, **terms)[method].value


@pytest.mark.parametrize("expiry", [date(2021, 3, 9), NEAR, UNLISTED, FAR])
def test_a_flat_20_with_a_rate_and_a_yield_is_20_at_any_expiry(flat, expiry):
    assert value(flat, "variance_swap", "replication", expiry) == pytest.approx(20, abs=0.002)
    assert value(flat, "volatility_swap", "synthetic", expiry) == pytest.approx(20, abs=0.002)


@pytest.mark.parametrize("contract", ["variance_swap", "volatility_swap"])
def test_every_method_finds_a_flat_smile(flat, contract):
    for row in rows(flat, contract, NEAR).values():
        if row.method not in with_daily_sampling.METHODS:  # which test_model_range.py has
            assert row.value == pytest.approx(20, abs=0.15), row


def test_exact_methods_find_hestons_prices_when_volatility_is_independent(symmetric):
    swap = 100 * heston().volatility_swap(YEARS) / math.sqrt(YEARS)
    swaps = rows(symmetric, "volatility_swap")
    for method in ("synthetic", "basic", "listed_strip", "friz_gatheral", "heston"):
        assert swaps[method].value == pytest.approx(swap, abs=0.02), method
        assert swaps[method].warning == ""
    ascending = [swaps[m].value for m in ("atm_premium", "atm", "synthetic", "upper_bound")]
    assert ascending == sorted(ascending)

    level = heston().variance_transform(np.array(-10 / YEARS), YEARS)
    claims = rows(symmetric, "exponential_claim", exponent=-10)
    for method in ("immune", "basic", "friz_gatheral", "heston"):
        assert claims[method].present_value == pytest.approx(level, abs=1e-3)
        assert claims[method].value == pytest.approx(math.sqrt(-1e3 * math.log(level)), abs=0.04)


@pytest.mark.parametrize("kind", ["variance", "volatility"])
@pytest.mark.parametrize("side", ["call", "put"])
def test_options_are_near_hestons_price(symmetric, kind, side):
    scale = (1e4 / YEARS) ** (1 if kind == "variance" else 0.5)
    true = scale * getattr(model_prices(heston(), kind, 0.2 * YEARS**0.5, YEARS), side)
    priced = rows(symmetric, f"{kind}_{side}", strike=20)
    for method in ("lognormal", "gamma", "heston", "projection", "friz_gatheral"):
        assert priced[method].value == pytest.approx(true, rel=0.05), method
    if kind == "variance":
        assert priced["lower_bound"].value < true < priced["upper_bound"].value


def test_a_skew_brings_warnings_to_the_methods_that_it_breaks(skewed):
    priced = rows(skewed, "variance_put")
    assert "residual" in priced["friz_gatheral"].warning
    assert "correlation" in priced["projection"].warning
    assert priced["transform"].value is None
    assert "does not converge" in priced["transform"].warning
    assert priced["lognormal"].warning == priced["heston"].warning == ""
    assert priced["lognormal"].strike == pytest.approx(20, abs=0.02)
    assert "rho=-0.6" in priced["heston"].detail


def test_a_claim_priced_by_the_unquoted_tail_is_refused_unless_it_is_the_mark(skewed):
    priced = rows(skewed, "exponential_claim", exponent=30)
    assert priced["basic"].value is None
    assert "no bid" in priced["basic"].warning
    assert "no bid" in priced["immune"].warning


def test_narrow_strikes_are_flagged(db):
    store(db, FLAT, strikes=np.arange(90.0, 111.0))
    priced = rows(db, "variance_swap")
    assert priced["replication"].value == pytest.approx(20, abs=0.05)
    assert "beyond its last bids" in priced["replication"].warning
    assert "too few or too narrow" in priced["listed_strip"].warning


def test_a_flat_smile_makes_an_option_degenerate_and_says_so(flat):
    row = rows(flat, "variance_call", strike=15, method="lognormal")["lognormal"]
    assert row.value == pytest.approx(175 * math.exp(-0.05 * (FAR - TODAY).days / 365), abs=0.1)
    assert "no credible volatility" in row.warning


def test_the_first_power_and_the_root_are_the_two_swaps(symmetric):
    assert value(symmetric, "power_claim", "immune", power=1) == pytest.approx(20, abs=0.005)
    assert value(symmetric, "power_claim", "immune", power=0.5) == pytest.approx(
        value(symmetric, "volatility_swap", "synthetic")
    )


def test_a_seasoned_trade_counts_what_has_been_realised(flat):
    variance = 1e4 * (ACCRUED + 0.04 * YEARS) / years(START, FAR)
    discount = math.exp(-0.05 * (FAR - TODAY).days / 365)
    swap = rows(flat, "variance_swap", start=START, strike=19)["replication"]
    assert swap.value == pytest.approx(variance**0.5, abs=0.002)
    assert swap.present_value == pytest.approx(discount * (variance - 361), abs=0.05)
    volatility = rows(flat, "volatility_swap", start=START)
    assert volatility["synthetic"].value == pytest.approx(variance**0.5, abs=0.002)
    assert "atm" not in volatility
    claim = rows(flat, "power_claim", start=START, power=-1, shift=50)["immune"]
    assert claim.value == pytest.approx(variance**0.5, abs=0.002)
    assert claim.present_value == pytest.approx(discount / (variance + 50), rel=1e-4)


def test_a_seasoned_option_takes_the_strike_of_its_start_date(flat):
    row = rows(flat, "variance_call", start=START, method="lognormal")["lognormal"]
    assert row.strike == pytest.approx(20, abs=0.002)


@pytest.mark.parametrize("start", [TODAY, START])
def test_weighted_swaps_agree_with_simulation(skewed, start):
    prices, _ = heston_paths(heston(-0.64), YEARS, round(252 * YEARS), 20_000, seed=5)
    past = [close for day, close in CLOSES.items() if start <= day < TODAY]
    prices = np.vstack([np.outer(past, np.ones(20_000)), prices])
    squares = 1e4 / years(start, FAR) * np.diff(np.log(prices), axis=0) ** 2
    inside = (prices[:-1] >= 96) & (prices[:-1] <= 112)
    corridor, barriers = (squares * inside).sum(axis=0).mean(), {"lower": 96, "upper": 112}
    for contract, terms, variance in [
        ("gamma_swap", {}, (squares * prices[1:] / prices[0]).sum(axis=0).mean()),
        ("corridor_variance_swap", barriers, corridor),
        ("conditional_variance_swap", barriers, corridor / inside.mean()),
    ]:
        strike = value(skewed, contract, "replication", start=start, **terms)
        assert strike == pytest.approx(variance**0.5, rel=0.015), contract


few = settings(max_examples=6)


@few
@given(strike=st.floats(8, 35), start=st.sampled_from([START, TODAY]))
def test_a_call_less_a_put_is_a_swap(skewed, strike, start):
    terms = {"strike": strike, "start": start}
    swap = rows(skewed, "variance_swap", method="replication", **terms)["replication"]
    calls, puts = (rows(skewed, f"variance_{side}", **terms) for side in ("call", "put"))
    for method in ("lognormal", "gamma", "lower_bound", "upper_bound"):
        assert calls[method].value - puts[method].value == pytest.approx(
            swap.present_value, abs=1e-3
        )


@few
@given(cap=st.floats(1.1, 3), kind=st.sampled_from(["variance", "volatility"]))
def test_a_capped_swap_is_a_swap_less_a_call(skewed, cap, kind):
    fair = value(skewed, f"{kind}_swap", "gamma", cap=cap)
    swap = next(iter(rows(skewed, f"{kind}_swap", strike=fair).values()))
    call = value(skewed, f"{kind}_call", "gamma", strike=cap * fair)
    assert swap.present_value == pytest.approx(call, abs=1e-5)


@few
@given(barrier=st.floats(80, 120), start=st.sampled_from([START, TODAY, NEAR]))
def test_corridors_sum_to_the_whole(skewed, barrier, start):
    barrier += math.pi / 100  # a fixing exactly on the barrier would count on both sides
    parts = [
        value(skewed, "corridor_variance_swap", "replication", start=start, **{side: barrier})
        for side in ("lower", "upper")
    ]
    assert math.hypot(*parts) == pytest.approx(
        value(skewed, "variance_swap", "replication", start=start)
    )


@pytest.mark.parametrize(("start", "expiry"), [(NEAR, FAR), (MIDDLE, UNLISTED), (UNLISTED, FAR)])
def test_a_forward_start_is_a_difference_of_swaps(skewed, start, expiry):
    def total(first, last):
        strike = value(skewed, "variance_swap", "listed_strip", last, start=first)
        return strike**2 * years(first, last)

    assert total(start, expiry) == pytest.approx(total(TODAY, expiry) - total(TODAY, start))


def test_a_vix_option_comes_from_the_future_and_forward_variance(db):
    store(db, FLAT)
    expiry = date(2021, 4, 7)
    load(db, futures=[("VIX", str(TODAY), str(expiry), 19.0), ("VIX", str(TODAY), str(NEAR), 23.0)])
    square = 400 * years(NEAR, MIDDLE) * 365 / (MIDDLE - NEAR).days
    call = value(db, "vix_call", "lognormal", expiry, strike=22, displacement=8)
    assert call == pytest.approx(vix_call(22, square, 19, 8).price, rel=1e-3)
    assert value(db, "vix_put", "lognormal", expiry, strike=22, displacement=8) == pytest.approx(
        call + 3
    )
    rich = rows(db, "vix_call", NEAR, strike=22)["lognormal"]
    assert rich.value == 1
    assert "intrinsic" in rich.warning


def test_missing_fixings_and_rates_are_owned_up_to(db):
    load_slice(db, "SPX", str(TODAY), "SPXW", str(FAR), quotes(FLAT, 100.0, YEARS, 1.0))
    assert "no interest rates" in rows(db, "gamma_swap")["replication"].warning
    with pytest.raises(BacktesterError, match="fixing of 2021-03-08"):
        rows(db, "gamma_swap", start=START)
    load(db, closes=[("SPX", str(START), 90.0), ("SPX", str(TODAY), 100.0)])
    assert "4 of 5 fixings" in rows(db, "gamma_swap", start=START)["replication"].warning
    with pytest.raises(BacktesterError, match="Give --strike"):
        rows(db, "variance_call", start=START)


@pytest.mark.parametrize("contract", [name for name in OTC if not name.startswith("vix")])
@pytest.mark.parametrize("expiry", [date(2021, 3, 9), UNLISTED])
def test_no_price_is_missing_or_negative_without_a_warning(skewed, contract, expiry):
    own = {field.name for field in fields(CONTRACTS[contract])}
    extras = {"lower": 95, "power": 1.5, "exponent": -5}
    terms = {name: number for name, number in extras.items() if name in own}
    priced = rows(skewed, contract, expiry, start=START, **terms)
    assert next(iter(priced.values())).value >= 0
    for row in priced.values():
        assert row.warning.startswith("no price") if row.value is None else row.value >= 0


@pytest.mark.parametrize(
    ("contract", "terms", "message"),
    [
        ("variance_swop", {}, "Did you mean 'variance_swap'"),
        ("variance_swap", {"method": "replicaton"}, "Did you mean 'replication'"),
        ("variance_swap", {"root": "SPY"}, "unknown root 'SPY'"),
        ("variance_swap", {"strike": 0.2}, "in points"),
        ("variance_swap", {"strike": math.nan}, "a finite number"),
        ("variance_swap", {"cap": 1}, "must exceed 1"),
        ("variance_swap", {"power": 2}, "unknown key 'power'"),
        ("variance_swap", {"expiry": TODAY}, "must come after"),
        ("variance_swap", {"expiry": date(2021, 3, 13), "start": date(2021, 3, 12)}, "come after"),
        ("variance_swap", {"expiry": date(2022, 1, 7)}, "listed are: .*2021-09-10"),
        ("variance_swap", {"start": date(2021, 3, 6)}, "not a trading day"),
        ("volatility_swap", {"start": NEAR}, "can start forward"),
        ("corridor_variance_swap", {}, "needs a barrier"),
        ("corridor_variance_swap", {"lower": 110, "upper": 90}, "must be below"),
        ("power_claim", {}, "needs 'power'"),
        ("power_claim", {"power": -1}, "give `shift`"),
        ("variance_swap", {"side": "short"}, "not a term"),
        ("vix_call", {}, "no VIX future"),
    ],
)
def test_a_mistake_is_named(flat, contract, terms, message):
    with pytest.raises(BacktesterError, match=message):
        rows(flat, contract, **terms)


@pytest.mark.parametrize(
    ("day", "message"), [(date(2021, 3, 6), "is 2021-03-05"), (date(2021, 3, 3), "no usable SPX")]
)
def test_a_day_with_no_chain_is_named(flat, day, message):
    with pytest.raises(BacktesterError, match=message):
        stored.price(flat, "variance_swap", "SPX", day, FAR)
