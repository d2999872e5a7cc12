"""The paper's values are present values; the product's are forward ones."""

import math
from functools import cache

import numpy as np

from backtester.quant import strip, variance_options
from backtester.quant.payoffs import LogPayoff
from backtester.quant.transforms import model_prices
from backtester.quant.volatility_swap import SyntheticVolatilitySwap, approximations, discrete_swap
from tests.quant.papers.cases import correlations, heston, option_values, reproduces


@reproduces(r"cl07_B1_(\w+)")
def table_b1(inputs, entry):
    years, rate, strikes = inputs["T"], inputs["r"], np.array(inputs["strikes"])
    discount, points = math.exp(-rate * years), 100 / math.sqrt(years)
    forward, volatilities = inputs["S0"] / discount, 0.2 - 0.002 * (strikes - 100)
    swap = discrete_swap(forward, strikes, volatilities * math.sqrt(years))

    log = LogPayoff(inputs["kappa"])
    puts, calls = (points**2 * held for held in strip.density_weights(log, strikes, log.boundary))
    options = puts @ option_values(forward, strikes, volatilities, years, rate, False)
    options += calls @ option_values(forward, strikes, volatilities, years, rate, True)
    cash_and_shares = -discount * points**2 * log.value(np.array(forward))
    return {
        "c": points * swap.quantities,
        "d": np.insert(puts + calls, np.searchsorted(strikes, forward), 0.0),
        "e": discount * swap.premiums,
        "f": swap.deltas,
        "vol_options": discount * points * (swap.value - swap.cash),
        "vol_cash": discount * points * swap.cash,
        "vol_swap": discount * points * swap.value,
        "var_options": options,
        "var_cash_shares": cash_and_shares,
        "var_swap": options + cash_and_shares,
        "delta_hedge": -points * swap.delta,
    }[entry]


def _call(inputs, abbreviation):
    growth = math.exp(inputs["r"] * inputs.get("T_minus_t", inputs.get("T")))
    value = variance_options.call(
        {"var": "variance", "vol": "volatility"}[abbreviation],
        inputs["K_vol"],
        growth * inputs["A"],
        growth * inputs["B"],
        inputs["R_0t"] ** 2,
        inputs["R_taut"] ** 2,
    )
    return value._replace(price=value.price / growth)


@reproduces(r"cl07_B3_(var|vol)_call(?:_(var|vol)_swaps)?")
def section_b3(inputs, kind, swap):
    notionals = {"var": inputs["variance_notional"], "vol": inputs["volatility_notional"]}
    value = _call(inputs, kind)
    if swap is None:
        return notionals[kind] * value.price
    ratio = value.variance_ratio if swap == "var" else value.volatility_ratio
    return notionals[kind] * ratio / notionals[swap]


@reproduces(r"cl07_dln_(var|vol)_(price|hedge)?\w+")
def displaced_lognormal(inputs, kind, part):
    value = _call(inputs, kind)
    return {None: value[:3], "price": value.price, "hedge": value[1:3]}[part]


@cache
def synthetic_swap(model, years):
    """Unannualised."""
    return model.smile(1.0, years).expect(SyntheticVolatilitySwap(1.0))


@reproduces(r"cl07_(heston_levels|bp_svs|bp_atm_iv)_T.*")
def section_2_3(inputs, figure):
    model, years = heston(inputs, inputs["rho"]), inputs["T"]
    at_the_money = approximations(model.smile(1.0, years)).at_the_money_volatility
    levels = np.array([model.volatility_swap(years), synthetic_swap(model, years), at_the_money])
    levels /= math.sqrt(years)
    errors = 1e4 * (levels - levels[0])
    return {"heston_levels": levels, "bp_svs": errors[1], "bp_atm_iv": errors[2]}[figure]


@reproduces(r"cl07_atm_(var_call|var_call_LN_genuine|max_error)")
def section_3_1_1(inputs, figure):
    model, years = heston(inputs), inputs["T"]
    strike, points = inputs["K_vol"] / 100 * math.sqrt(years), 1e4 / years
    true = points * model_prices(model, "variance", strike, years).call

    def lognormal(volatility_swap):
        swaps = model.fair_variance(years), volatility_swap
        return points * variance_options.call("variance", strike, *swaps, 0.0, 0.0).price

    if figure == "var_call":
        return true
    if figure == "var_call_LN_genuine":
        return lognormal(model.volatility_swap(years))
    swaps = [synthetic_swap(heston(inputs, rho), years) for rho in correlations()]
    return max(abs(lognormal(swap) - true) for swap in swaps)
