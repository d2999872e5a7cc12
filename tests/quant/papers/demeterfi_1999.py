import math
import re

import numpy as np

from backtester.quant.jumps import jump_error
from backtester.quant.payoffs import LogPayoff
from backtester.quant.skew_rules import DeltaSkew, StrikeSkew, strip_variance
from backtester.quant.strip import chord_weights
from backtester.quant.volatility_swap import static_variance_hedge
from tests.quant.papers.cases import option_values, reproduces

DENSE_STRIKES = 100 * np.exp(np.arange(-4000, 3001) / 1000)


def _forward(inputs):
    return inputs["S0"] * math.exp(inputs["r"] * inputs["T"])


def _strip_volatility(inputs, skew):
    low, high = map(float, re.match(r"(\d+)\.\.(\d+) step 1,", inputs["strikes"]).groups())
    strikes = np.arange(low, high + 1)
    variance = strip_variance(skew, _forward(inputs), strikes, inputs["S_star"], inputs["T"])
    return 100 * math.sqrt(variance)


def _table_1_skew(forward):
    """0.20 - 0.002 (K - 100), restated about the forward."""
    return StrikeSkew(0.2 - 0.002 * (forward - 100), 0.002 * forward)


@reproduces(r"ddkz99_T1_(\w+)")
def table_1(inputs, column):
    strikes, boundary, years = np.unique(inputs["strikes"]), inputs["S_star"], inputs["T"]
    forward = _forward(inputs)
    puts, calls = chord_weights(LogPayoff(boundary), strikes, boundary)
    weights = 1e4 / years * np.append(puts[strikes <= boundary], calls[strikes >= boundary])
    rows = np.array(inputs["strikes"])
    volatilities, is_call = 0.2 - 0.002 * (rows - 100), np.arange(19) >= 11
    values = option_values(forward, rows, volatilities, years, inputs["r"], is_call)
    variance = strip_variance(_table_1_skew(forward), forward, strikes, boundary, years)
    return {
        "weights": weights,
        "values": values,
        "contributions": weights * values,
        "total": weights @ values,
        "fair_vol": 100 * math.sqrt(variance),
    }[column]


@reproduces("ddkz99_fig5")
def figure_5(inputs):
    forward = _forward(inputs)
    return 1e4 * strip_variance(_table_1_skew(forward), forward, DENSE_STRIKES, 100.0, inputs["T"])


@reproduces(r"ddkz99_T([23])_(analytic|exact)_T.*")
def tables_2_and_3(inputs, table, column):
    level = inputs["Sigma0"]
    skews = [StrikeSkew(level, b) if table == "2" else DeltaSkew(level, b, b) for b in inputs["b"]]
    if column == "exact":
        return [_strip_volatility(inputs, skew) for skew in skews]
    return [100 * math.sqrt(skew.fair_variance(inputs["T"])) for skew in skews]


@reproduces(r"ddkz99_(?:T23_flat|T4_wide|T4_narrow)_T.*")
def flat_strips(inputs):
    return _strip_volatility(inputs, StrikeSkew(inputs.get("vol") or inputs["Sigma0"], 0.0))


@reproduces(r"ddkz99_T5_.*")
def table_5(inputs):
    return 1e4 / inputs["T"] * jump_error(np.log1p(-np.array(inputs["J"])), simple_returns=True)


@reproduces(r"ddkz99_C9_.*")
def two_slopes(inputs):
    skew, years = DeltaSkew(inputs["Sigma0"], inputs["b_p"], inputs["b_c"]), inputs["T"]
    exact = strip_variance(skew, 100.0, DENSE_STRIKES, 100.0, years)
    return 100 * np.sqrt([skew.fair_variance(years), exact])


@reproduces("ddkz99_D6_D7")
def appendix_d(inputs):
    return static_variance_hedge(inputs["mean"], inputs["sd"])
