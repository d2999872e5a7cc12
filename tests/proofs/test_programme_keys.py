"""Every programme key has a test that fails if the key is ignored.

Each proof here is run twice: as written, when it must pass, and with its key left out of the
programme, when it must fail. A new key needs a proof, or a test named in `ELSEWHERE`.
"""

import copy
import dataclasses
import math
from hashlib import sha1
from typing import get_args

import numpy as np
import pytest
from pydantic import BaseModel
from pytest import approx
from scipy import stats

import backtester as bt
from backtester.instruments.contract import CONTRACTS
from backtester.strategies.programme import Programme
from tests.proofs import exchange as sim
from tests.proofs.exchange import CLOSES, DAYS, LOT, RETURNS, SIZE, START, VEGA, VOL, volatility
from tests.proofs.register import Register

RULES, LIMITS = "engine/test_hedge_rules::test_", "engine/test_programme_rules::test_"
IMPERFECT = "engine/test_imperfect_markets::test_"
LOTS, CAPS = "engine/test_listed_delta::test_", "engine/test_participation::test_"
ELSEWHERE = {
    "risk/test_command::test_each_limit_is_held_against_its_own_figure": [
        *(f"limits.{key}" for key in ("delta", "gamma", "vega", "theta", "skew", "delta_with_vol")),
        *(f"limits.{key}" for key in ("value_at_risk", "expected_shortfall")),
        *(f"limits.{key}" for key in ("confidence", "history_sessions")),
    ],
    "risk/test_command::test_the_evening_has_the_totals_and_limits_can_be_amended": [
        "limits.vega_per_expiry"
    ],
    "pricing/test_model_range::test_a_run_is_struck_and_marked_by_its_model": ["hedge.model"],
    "books/test_books::test_a_trades_currency_must_be_its_underlyings": ["trades.currency"],
    "reconstruction/test_runs::test_a_strike_can_be_rounded_as_cboe_does": [
        "contract.round_strike"
    ],
    "reconstruction/test_runs::test_a_swap_is_struck_at_the_vix_and_pays_on_the_closes": [
        "market.chains"
    ],
    "reconstruction/test_runs::test_the_listing_can_be_set": [
        f"market.reconstruction.{key}"
        for key in ("expiries", "strike_step", "strike_range", "tick", "half_spread")
    ],
    "reconstruction/test_runs::test_the_index_and_the_dividend_yield_can_be_set": [
        "market.reconstruction.index",
        "market.reconstruction.dividend_yield",
    ],
    "reconstruction/test_runs::test_a_run_keeps_its_shape_and_needs_the_file_no_more": [
        "market.reconstruction.shape"
    ],
    f"{LOTS}whole_futures_earn_their_price_changes_less_ticks_and_commission": [
        "hedge.delta_in",
        "costs.underlying_ticks",
        "costs.underlying_commission",
    ],
    f"{LOTS}futures_are_rolled_before_they_expire": ["hedge.roll_sessions"],
    f"{CAPS}a_listed_trade_is_bought_over_days_with_its_delta_hedged": [
        "hedge.max_volume_share",
        "hedge.max_open_interest_share",
    ],
    "books/test_books::test_a_book_is_its_strategies_alone_less_what_netting_saves": ["strategy"],
    "books/test_books::test_totals_may_be_in_any_currency_and_cross_through_the_dollar": [
        "currency"
    ],
    "books/test_books::test_a_missing_rate_is_an_error_but_on_a_holiday_or_if_allowed": [
        "stale_fx_days"
    ],
    "books/test_books::test_a_seasoned_trades_past_can_be_an_opening_balance": [
        "trades.opening_balance",
        "trades.tags",
        "trades.counterparty",
    ],
    "books/test_listed_options::test_a_put_pays_its_payoff_less_the_ask_and_the_commission": [
        "contract.lots",
        "contract.moneyness",
    ],
    "books/test_listed_options::test_a_strike_by_delta_is_the_nearest_to_it": ["contract.delta"],
    "books/test_listed_options::test_a_spread_holds_each_leg_by_its_ratio": ["contract.legs"],
    "books/test_synthetic::test_a_long_synthetic_swap_is_the_hedge_of_the_short_swap": [
        "roll.synthetic"
    ],
    "books/test_synthetic::test_it_pays_no_premium_and_no_dealers_spread": ["trades.synthetic"],
    "books/test_sizing_and_exits::test_a_share_of_notional_covers_that_much_equity": [
        "roll.notional_share"
    ],
    "books/test_sizing_and_exits::test_a_budget_buys_the_whole_lots_that_it_can_with_their_costs": [
        "roll.premium_share"
    ],
    "books/test_sizing_and_exits::test_a_dated_trade_is_sized_as_a_roll_is": [
        "trades.vega_share",
        "trades.margin_share",
        "trades.notional_share",
        "trades.premium_share",
    ],
    "books/test_sizing_and_exits::test_a_vega_neutral_strategy_follows_the_other_each_day": [
        "trades.vega_neutral_to",
        "roll.vega_neutral_to",
    ],
    "books/test_resized_trades::test_common_expiries_keep_the_legs_together": [
        "roll.common_expiries"
    ],
    "books/test_sizing_and_exits::test_it_takes_a_ratio_and_a_band": [
        "trades.vega_ratio",
        "roll.vega_ratio",
        "trades.vega_band",
        "roll.vega_band",
    ],
    "books/test_sizing_and_exits::test_profit_is_taken_at_a_multiple_of_the_premium": [
        "exit.take_profit_multiple"
    ],
    "books/test_sizing_and_exits::test_a_part_is_taken_once_at_each_power_of_the_multiple": [
        "exit.take_share"
    ],
    "books/test_sizing_and_exits::test_what_is_sold_is_struck_again_below_the_new_price": [
        "exit.restrike"
    ],
    "books/test_sizing_and_exits::test_the_multiples_work_on_either_side": [
        "exit.stop_loss_multiple"
    ],
    "books/test_sizing_and_exits::test_equity_may_be_in_the_underlying_or_earn_interest": [
        "capital.invested_in",
        "capital.earns_interest",
    ],
    "books/test_python_strategies::test_its_table_sets_its_parameters_and_its_dates": [
        "python.name",
        "python.start",
        "python.end",
    ],
    "proofs/test_trade_files::test_a_sheet_runs_as_its_trades_would_and_is_not_needed_again": [
        "trades_file"
    ],
    "proofs/test_trade_files::test_all_rows_that_the_market_refuses_are_listed": ["trades.place"],
    "proofs/test_programme_keys::test_plugins_add_their_contract": ["plugins"],
    f"{RULES}a_band_holds_the_hedge_ratio_within_its_width_of_the_ideal": ["hedge.band"],
    f"{RULES}a_strip_is_extended_as_the_price_nears_its_edge": ["hedge.extend_within"],
    f"{RULES}the_minimum_variance_delta_steadies_a_partial_hedge": ["hedge.minimum_variance"],
    f"{RULES}the_delta_of_the_options_held_leaves_none_open": ["hedge.delta_of"],
    f"{RULES}delta_is_traded_only_to_the_edge_of_its_band": ["hedge.delta_band"],
    f"{RULES}limits_on_spread_and_open_interest_shape_any_strip": [
        "hedge.max_spread",
        "hedge.min_open_interest",
    ],
    f"{LIMITS}after_a_stop_the_roll_waits": ["exit.wait_days"],
    f"{IMPERFECT}a_missing_settlement_value_waits_unless_the_close_may_stand_in": [
        "market.missing_settlement"
    ],
    f"{IMPERFECT}a_missing_fixing_stops_the_day_unless_the_programme_calls_it_disrupted": [
        "market.missing_fixing"
    ],
    f"{IMPERFECT}settlement_prices_need_a_stated_spread_and_untraded_strikes_do_not_fill": [
        "costs.assumed_half_spread"
    ],
    "engine/test_thin_chains::test_an_entry_condition_limits_the_variance_beyond_the_strikes": [
        "entry.max_wing_share"
    ],
    "hedging/test_vix_options::test_a_call_is_priced_by_blacks_formula_on_the_displaced_future": [
        "contract.displacement"
    ],
}
proves = Register(ELSEWHERE)

REALISED = volatility(RETURNS)
STRUCK = {"strike": VOL}
CALL = {"contract": "variance_call"} | STRUCK
# The seller's P&L to date in points, unhedged: each return's square against the one priced.
GAINS = SIZE * np.cumsum(VOL**2 / 100**2 / 252 - RETURNS**2) / VEGA


def both(*keys):
    return [f"{table}.{key}" for key in keys for table in ("trades", "roll")]


class Runner:
    """Runs `exchange.programme`, as a roll if the key is a roll's. Equal programmes share a run."""

    def __init__(self, db, key, ignores=False):
        self.db, self.ignores = db, ignores
        table, _, self.key = key.rpartition(".")
        self.table = "trades" if table == "contract" else table

    def __call__(self, terms=None, table=None, **tables):
        table = table or ("roll" if self.table == "roll" else "trades")
        keys = copy.deepcopy(sim.programme(terms, table, **tables))
        holder = keys[self.table] if self.table else keys
        if self.ignores:
            (holder[0] if isinstance(holder, list) else holder).pop(self.key, None)
        name = keys.pop("name", None) or sha1(repr(keys).encode()).hexdigest()
        try:
            return self.db[name]
        except bt.BacktesterError:
            return self.db.run(keys | {"name": name}, last=sim.EXPIRY)


def trade(run):
    trades = run.view("trades")
    assert len(trades) == 1
    return trades.iloc[0]


def days_of(dates):
    return sorted({DAYS.index(day.date()) for day in dates})


def options(run, view="positions"):
    """Those of the first day."""
    return run.view(view, last=START).query("kind in ('put', 'call')")


def strip(run):
    """Options by strike, in units of the underlying."""
    return options(run).groupby("strike").quantity.sum() * LOT


def underlying(run, view="positions"):
    return run.view(view).query("kind == 'underlying'")


def costs(run):
    return -run.view("pnl").costs.sum()


def variance_payoff(variance):
    return VEGA / (2 * VOL) * (variance - VOL**2)


def contract_pnl(run):
    """The buyer's."""
    return -run.view("pnl").contract.sum()


@proves("name")
def name(run):
    assert run(name="mine").name == "mine"


@proves("underlying")
def another_underlying(run):
    fixings = run(underlying="SHARE").view("realised_variance").fixing
    assert fixings.iloc[0] == approx(CLOSES[1])
    assert trade(run(underlying="SHARE")).root == "SHARE"


@proves("root")
def root(run):
    assert trade(run(root="SIMW")).strike == approx(sim.SECOND_ROOT_VOL, abs=0.02)


PLUGIN = """
from dataclasses import dataclass
import backtester as bt

@bt.register_contract("doubled_swap")
@dataclass(frozen=True, kw_only=True)
class DoubledSwap(bt.Contract):
    def payoff(self, variance):
        return 2 * self.variance_notional * (variance - self.strike**2)
"""


def test_plugins_add_their_contract(db, tmp_path):
    keys = sim.programme({"contract": "doubled_swap"} | STRUCK, name="doubled")
    with pytest.raises(bt.BacktesterError, match="doubled_swap"):
        db.run(keys)
    (plugin := tmp_path / "doubled.py").write_text(PLUGIN)
    try:
        run = db.run(keys | {"plugins": [str(plugin)]})
        assert contract_pnl(run) == approx(2 * variance_payoff(REALISED**2))
    finally:
        CONTRACTS.pop("doubled_swap", None)


# The terms of a trade, dated or rolled.


@proves(*both("contract", "side", "vega_notional"))
def contract_side_and_size(run):
    ledger = run({"contract": "volatility_swap", "side": "long", "vega_notional": 7000})
    assert ledger.view("pnl").total.sum() == approx(7000 * (REALISED - trade(ledger).strike))


@proves(*both("strike_multiple"))
def strike_multiple(run):
    ledger = run({"strike_multiple": 1.1})
    fair, struck = trade(ledger)[["fair_strike", "strike"]]
    assert (fair, struck) == (approx(VOL, abs=0.02), approx(1.1 * fair))
    assert contract_pnl(ledger) == approx(VEGA / (2 * struck) * (REALISED**2 - struck**2))


@proves(*both("allow_unusual"))
def allow_unusual(run):
    assert trade(run({"strike_multiple": 11, "allow_unusual": True})).strike == approx(
        11 * VOL, 1e-3
    )


@proves(*both("returns", "mean", "annualisation"))
def realised_conventions(run):
    ledger = run({"returns": "simple", "mean": "sample", "annualisation": 260})
    assert trade(ledger).realised_vol == approx(
        100 * math.sqrt(260) * np.expm1(RETURNS).std(ddof=1)
    )


def with_dividend(added=0.0, deducted=0.0):
    returns, day = RETURNS.copy(), sim.DIVIDEND_DAY
    before, after = CLOSES[[day - 1, day]] / sim.SPLIT
    returns[day - 1] = math.log((after + added) / (before - deducted))
    return approx(volatility(returns), rel=1e-8)


@proves(*both("adjust_for_dividends"))
def adjust_for_dividends(run):
    ledger = run({"adjust_for_dividends": True}, underlying="SHARE")
    assert trade(ledger).realised_vol == with_dividend(added=sim.DIVIDEND)


@proves(*both("dividend_convention"))
def dividend_convention(run):
    terms = {"adjust_for_dividends": True, "dividend_convention": "deducted"}
    assert trade(run(terms, underlying="SHARE")).realised_vol == with_dividend(
        deducted=sim.DIVIDEND
    )


@proves(*both("keep_dates"))
def keep_dates(run):
    assert trade(run({"keep_dates": True}, underlying="MOVED")).realised_vol == approx(REALISED)


@proves("trades.id")
def trade_id(run):
    assert trade(run({"id": "mine"})).trade == "mine"


@proves("trades.start", "trades.expiry", "trades.strike", "trades.expected_returns")
def dated_terms(run):
    ledger = run({"start": DAYS[1], "expiry": DAYS[3], "expected_returns": 4} | STRUCK)
    variance = 100**2 * 252 / 4 * np.square(RETURNS[1:3]).sum()
    assert contract_pnl(ledger) == approx(variance_payoff(variance), abs=0.01)


@proves("trades.premium")
def premium(run):
    ledger = run(CALL | {"premium": 123_456}, hedge={"method": "none", "swaps": "genuine"})
    assert contract_pnl(ledger) == approx(variance_payoff(REALISED**2) - 123_456)


@proves("trades.observation_start")
def observation_start(run):
    assert trade(run({"observation_start": DAYS[3]})).realised_vol == approx(
        volatility(RETURNS[3:])
    )


@proves("trades.unwind", "trades.unwind_value")
def unwind(run):
    ledger = run({"unwind": DAYS[2], "unwind_value": 4321.0})
    assert days_of([trade(ledger).ended]) == [2]
    assert ledger.view("pnl").total.sum() == approx(4321)


@proves("roll.start", "roll.end", "roll.every_days")
def ladder(run):
    ledger = run({"start": DAYS[1], "end": DAYS[2], "every_days": 1})
    assert days_of(ledger.view("trades").start) == [1, 2]


@proves("roll.tenor_days")
def tenor_days(run):
    assert days_of([trade(run({"tenor_days": 3})).expiry]) == [3]


@proves("roll.days_before_expiry")
def days_before_expiry(run):
    assert days_of([trade(run({"days_before_expiry": 4})).ended]) == [3]  # Monday less four


@proves("roll.vega_share", "capital.amount")
def vega_share(run):
    ledger = run({"vega_notional": None, "vega_share": 0.002}, "roll", capital={"amount": 5e7})
    assert trade(ledger).vega_notional == 0.002 * 5e7


@proves("roll.margin_share", "capital.least_margin")
def margin_share(run):
    capital = {"amount": 5e7, "gaps": [], "vol_shifts": [], "least_margin": 4}
    ledger = run({"vega_notional": None, "margin_share": 0.1}, "roll", capital=capital)
    assert trade(ledger).vega_notional == 0.1 * 5e7 / 4


# The keys of particular contracts.


@proves("contract.cap")
def cap(run):
    assert contract_pnl(run({"cap": 1.05} | STRUCK)) == approx(variance_payoff(21**2))


def corridor(run, in_range, **barriers):
    ledger = run({"contract": "corridor_variance_swap"} | STRUCK | barriers)
    variance = 100**2 * 252 / len(RETURNS) * np.square(RETURNS[in_range]).sum()
    assert contract_pnl(ledger) == approx(variance_payoff(variance))


@proves("contract.lower", "contract.upper")
def barriers(run):
    corridor(run, (CLOSES[:-1] >= 99) & (CLOSES[:-1] <= 101), lower=99.0, upper=101.0)


@proves("contract.lower_multiple", "contract.upper_multiple", "contract.range_test")
def relative_barriers(run):
    in_range = (CLOSES[1:] >= 99) & (CLOSES[1:] <= 101)
    corridor(run, in_range, lower_multiple=0.99, upper_multiple=1.01, range_test="current")


@proves("contract.power", "contract.shift")
def power(run):
    ledger = run({"contract": "power_claim", "power": 2.0, "shift": 50.0} | STRUCK)
    struck, realised = VOL**2 + 50, REALISED**2 + 50
    assert contract_pnl(ledger) == approx(
        VEGA / (2 * VOL) * (realised**2 - struck**2) / (2 * struck)
    )


@proves("contract.exponent")
def exponent(run):
    ledger = run({"contract": "exponential_claim", "exponent": -5.0} | STRUCK)
    rate = -5 / 100**2
    expected = VEGA / (2 * VOL) * math.expm1(rate * (REALISED**2 - VOL**2)) / rate
    assert contract_pnl(ledger) == approx(expected)


# The hedge. A log strip holds 2 dK / K^2 options for each unit of SIZE.

STEP = 0.5
NARROW = {"lowest_strike": 0.969, "highest_strike": 1.031}


@proves("hedge.method")
def method(run):
    assert run(STRUCK).view("fills").empty


@proves("hedge.weights", "hedge.ratio", "hedge.whole_lots")
def density_weights(run):
    held = strip(run(STRUCK, hedge={"weights": "density", "ratio": 0.5})).loc[95:99]
    assert held.to_numpy() == approx(SIZE * STEP / np.arange(95, 99.1, STEP) ** 2, rel=1e-9)


@proves("hedge.lowest_strike", "hedge.highest_strike")
def strike_limits(run):
    assert list(strip(run(STRUCK, hedge=NARROW)).index) == list(np.arange(97, 103.1, STEP))


@proves("hedge.repair_tails")
def repair_tails(run):
    """Each end gains options worth the integral of 2 / K^2 options beyond it."""
    added = strip(run(STRUCK, hedge=NARROW | {"repair_tails": True}))
    added -= strip(run(STRUCK, hedge=NARROW))
    assert added.loc[97.5:102.5].to_numpy() == approx(0, abs=1e-6)
    for end, far, is_call in (97.0, 70.0, False), (103.0, 130.0, True):
        wing = np.linspace(end, far, 2001)
        worth = abs(np.trapezoid(2 / wing**2 * sim.black(100, wing, 5, is_call), wing))
        assert added[end] * sim.black(100, end, 5, is_call) == approx(SIZE * worth, rel=0.02)


@proves("hedge.delta")
def delta(run):
    assert set(underlying(run(STRUCK, hedge={"delta": "forward"})).price_source) == {"forward"}


def log_contract_delta(days):
    return 2 * SIZE * (1 / CLOSES[days] - 1 / CLOSES[0])


def holds_the_delta_of(ledger, days):
    held = underlying(ledger).set_index("date").quantity
    held = held.reindex(ledger.view("pnl").date[:5], fill_value=0).to_numpy()
    assert held - held[0] == approx(log_contract_delta(days), abs=1)


@proves("hedge.every_sessions")
def every_sessions(run):
    holds_the_delta_of(run(STRUCK, hedge={"every_sessions": 3}), [0, 0, 0, 3, 3])


@proves("hedge.delta_every_sessions")
def delta_every_sessions(run):
    holds_the_delta_of(run(STRUCK, hedge={"delta_every_sessions": 2}), [0, 0, 2, 2, 4])


@proves("hedge.day_late")
def day_late(run):
    holds_the_delta_of(run(STRUCK, hedge={"day_late": True}), [0, 0, 1, 2, 3])


@proves("hedge.underlying_lot")
def underlying_lot(run):
    exact = underlying(run(STRUCK, hedge={})).quantity.iloc[-4:].to_numpy()
    held = underlying(run(STRUCK, hedge={"underlying_lot": 7000})).quantity.iloc[-4:].to_numpy()
    assert held == approx(7000 * np.round(exact / 7000))


def call_premium(law):
    """On the dealers' two quotes, for a law of volatility with their mean and mean square."""
    return VEGA / (2 * VOL) * law.expect(lambda vol: vol**2 - VOL**2, lb=VOL, ub=200)


RELATIVE_VARIANCE = (sim.VARIANCE_QUOTE / sim.VOLATILITY_QUOTE) ** 2 - 1


@proves("hedge.swaps")
def genuine_swaps(run):
    median = sim.VOLATILITY_QUOTE / math.sqrt(1 + RELATIVE_VARIANCE)
    law = stats.lognorm(math.sqrt(math.log1p(RELATIVE_VARIANCE)), scale=median)
    assert abs(trade(run(CALL, hedge={"swaps": "genuine"})).premium) == approx(call_premium(law))


@proves("hedge.law")
def gamma_law(run):
    law = stats.gamma(1 / RELATIVE_VARIANCE, scale=sim.VOLATILITY_QUOTE * RELATIVE_VARIANCE)
    ledger = run(CALL, hedge={"swaps": "genuine", "law": "gamma_volatility"})
    assert abs(trade(ledger).premium) == approx(call_premium(law), rel=1e-4)


@proves("hedge.swap_start")
def swap_start(run):
    held = run(CALL, hedge={"swaps": "genuine", "swap_start": "fixed"}).view("positions")
    assert held.query("kind == 'swap'").instrument.nunique() == 2


@proves("hedge.max_legs")
def max_legs(run):
    assert len(options(run(STRUCK, hedge={"method": "optimised", "max_legs": 3}))) == 3


@proves("hedge.risk_aversion")
def risk_aversion(run):
    """To a desk that does not mind risk, no option is worth its spread."""
    assert options(run(STRUCK, hedge={"method": "optimised", "risk_aversion": 1e-6})).empty


@proves("hedge.target")
def target(run):
    """The tangent at a strike of 40 holds half the variance that today's vega would."""
    hedge = {"method": "optimised", "target": "static_tangent", "risk_aversion": 1e6}
    held = options(run({"contract": "volatility_swap", "strike": 2 * VOL}, hedge=hedge))
    assert held.value.sum() == approx(VEGA / (4 * VOL) * VOL**2, rel=0.03)


# Costs and the market.


@proves("costs.spread", "costs.commission", "costs.underlying_bp")
def trading_costs(run):
    ledger = run(STRUCK, hedge={}, costs={"spread": 0.5, "commission": 1.25, "underlying_bp": 2})
    bought, traded = options(ledger, "fills"), underlying(ledger, "fills")
    time_values = np.minimum(*(sim.black(100, bought.strike, 5, kind) for kind in (True, False)))
    each = 0.5 * sim.HALF_SPREAD * time_values * LOT + 1.25
    expected = bought.quantity.abs() @ each + 2e-4 * traded.quantity.abs() @ traded.price
    assert costs(ledger) == approx(expected)


@proves("costs.swap_half_spread")
def swap_half_spread(run):
    ledger = run(hedge={"swaps": "genuine"}, costs={"swap_half_spread": 0.3})
    assert -ledger.view("pnl").costs[0] == approx(0.3 * VEGA)


@proves("costs.contract_half_spread")
def contract_half_spread(run):
    """It is paid on the vega that changes hands: all of it, and then three days' of five."""
    paid = -run({"unwind": DAYS[2]}, costs={"contract_half_spread": 0.4}).view("pnl").costs
    assert list(paid) == approx([0.4 * VEGA, 0, 0.4 * VEGA * 3 / 5], rel=2e-3)


@proves("market.rate")
def rate(run):
    ledger = run({"strike": 25.0}, market={"rate": 0.2})
    mark = ledger.view("marks").iloc[0]
    forward_value = VEGA / 50 * (25**2 - mark.implied_vol**2)
    assert mark.value == approx(forward_value * math.exp(-0.2 * 7 / 365))


@proves("market.carry")
def carry(run):
    held = underlying(run(STRUCK, hedge={}, market={"carry": 0.1})).iloc[-1]
    assert held.price == approx(CLOSES[4] * math.exp(0.1 * 3 / 365))


@proves("market.jump_multiple")
def jump_multiple(run):
    jumps = run(market={"jump_multiple": 1.1}).view("realised_variance").is_jump
    assert list(jumps) == list(abs(RETURNS) > 1.1 * VOL / 100 / math.sqrt(252))


# Conditions, stops and margin.


def entry_days(run, **conditions):
    daily = {"every_days": 1, "end": DAYS[2]}
    return days_of(run(daily, "roll", entry=conditions).view("trades").start)


@proves("entry.min_implied")
def min_implied(run):
    assert entry_days(run, min_implied=VOL + 0.1) == []
    assert entry_days(run, min_implied=VOL - 0.1) == [0, 1, 2]


@proves("entry.max_implied")
def max_implied(run):
    assert entry_days(run, max_implied=VOL - 0.1) == []
    assert entry_days(run, max_implied=VOL + 0.1) == [0, 1, 2]


@proves(
    "entry.min_implied_less_realised", "entry.max_implied_less_realised", "entry.realised_sessions"
)
def implied_less_realised(run):
    premium = VOL - volatility([sim.EARLIER_RETURNS[-1], RETURNS[0]])
    limits = {
        "min_implied_less_realised": premium - 0.1,
        "max_implied_less_realised": premium + 0.1,
    }
    assert entry_days(run, realised_sessions=2, **limits) == [1]


@proves("entry.series", "entry.min_series", "entry.max_series")
def series(run):
    assert entry_days(run, series="SIGNAL", min_series=4, max_series=6) == [0]


@proves("exit.stop_loss")
def stop_loss(run):
    assert GAINS[0] > -2 > GAINS[1]
    assert days_of([trade(run(STRUCK, exit={"stop_loss": 2})).ended]) == [2]


@proves("exit.take_profit")
def take_profit(run):
    assert days_of([trade(run(STRUCK | {"side": "long"}, exit={"take_profit": 2})).ended]) == [2]


@proves("capital.gaps", "capital.vol_shifts")
def margin(run):
    capital = {"amount": 5e7, "gaps": [-7], "vol_shifts": [3]}
    expected = SIZE * math.log(0.93) ** 2 + variance_payoff((VOL + 3) ** 2)
    assert run(STRUCK, capital=capital).view("capital").margin[0] == approx(expected, rel=1e-3)


def keys_of(model, prefix=""):
    for name, field in model.model_fields.items():
        kinds = (field.annotation, *get_args(field.annotation))
        tables = [kind for kind in kinds if isinstance(kind, type) and issubclass(kind, BaseModel)]
        yield from keys_of(tables[0], f"{prefix}{name}.") if tables else [prefix + name]


def test_every_key_has_an_entry_and_every_entry_a_key():
    built_in = [kind for kind in CONTRACTS.values() if kind.__module__.startswith("backtester.")]
    own = {field.name for kind in built_in for field in dataclasses.fields(kind)}
    own -= {field.name for field in dataclasses.fields(bt.Contract)}
    assert proves.names() == {*keys_of(Programme), *(f"contract.{name}" for name in own)}
    assert proves.missing_tests() == []


@pytest.mark.parametrize("key", proves.proofs)
def test_a_key_has_its_effect_and_cannot_be_ignored(db, key):
    proves.proofs[key](Runner(db, key))
    with pytest.raises((AssertionError, bt.BacktesterError)):
        proves.proofs[key](Runner(db, key, ignores=True))
