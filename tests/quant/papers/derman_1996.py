import math

import numpy as np

from backtester.quant.payoffs import LogPayoff
from backtester.quant.strip import density_weights
from backtester.quant.volatility_forward import fair_volatility, option_weights
from tests.quant.papers.cases import option_values, reproduces


def _values(inputs, strikes, volatilities, is_call):
    years = inputs.get("T_options") or inputs["T"]
    return option_values(
        _forward(inputs, years), strikes, volatilities, years, inputs["r"], is_call
    )


def _forward(inputs, years):
    return inputs["S0"] * math.exp((inputs["r"] - inputs["dividend_yield"]) * years)


def _equation_7(inputs, present_value):
    years = inputs.get("T_eq7") or inputs["T"]
    discount, forward = math.exp(-inputs["r"] * years), _forward(inputs, years)
    return 100 * fair_volatility(present_value / discount, inputs["S0"], forward, years, discount)


def _strangles(inputs, strikes, volatilities, puts, calls):
    value = puts @ _values(inputs, strikes, volatilities, False)
    return value + calls @ _values(inputs, strikes, volatilities, True)


@reproduces(r"dkkz96_T(\d+)_(\w+)")
def tables_22_to_24(inputs, table, column):
    rows, is_call = np.array(inputs["strikes"]), np.arange(10) < 5
    strikes, places = np.unique(rows, return_inverse=True)
    puts, calls = option_weights(strikes, inputs["S0"], adjusted=table != "22")
    values = _values(inputs, rows, np.array(inputs["implied_vols"]), is_call)
    positions = np.where(is_call, calls[places], puts[places]) * values
    return {
        "values": values,
        "positions": 1e4 * positions,
        "total": 1e4 * positions.sum(),
        "vol": _equation_7(inputs, positions.sum()),
    }[column]


@reproduces(r"dkkz96_2pct_(flat|skew)")
def strikes_two_percent_apart(inputs, shape):
    strikes = np.arange(80.0, 121.0, 2.0)
    volatilities = 0.15 - (0.004 if shape == "skew" else 0.0) * (strikes - 100)
    weights = option_weights(strikes, inputs["S0"], adjusted=True)
    return _equation_7(inputs, _strangles(inputs, strikes, volatilities, *weights))


@reproduces("dkkz96_limit")
def dense_strikes(inputs):
    strikes, spot = np.arange(2000, 15000) / 50, inputs["S0"]
    weights = density_weights(LogPayoff(spot), strikes, spot)
    return _equation_7(inputs, _strangles(inputs, strikes, inputs["vol"], *weights) / 2)
