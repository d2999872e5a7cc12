"""The register that says which of the product's code reproduces each reference case."""

import re

import numpy as np

from backtester.quant import black
from backtester.quant.heston import Heston

CALCULATIONS = {}


def reproduces(pattern):
    """Registers a function of (inputs, the pattern's groups) for the case ids that match."""

    def register(calculation):
        CALCULATIONS[pattern] = calculation
        return calculation

    return register


def patterns_for(case_id):
    return [pattern for pattern in CALCULATIONS if re.fullmatch(pattern, case_id)]


def compute(case):
    (pattern,) = patterns_for(case["id"])
    groups = re.fullmatch(pattern, case["id"]).groups()
    return np.asarray(CALCULATIONS[pattern](case["inputs"], *groups), float)


def heston(inputs, rho=0.0):
    return Heston(inputs["V0"], inputs["kappa"], inputs["theta"], inputs["vol_of_vol"], rho)


def correlations():
    return np.linspace(-1, 1, 101).tolist()


def option_values(forward, strikes, volatilities, years, rate, is_call):
    variances = np.square(volatilities) * years
    return np.exp(-rate * years) * black.price(forward, strikes, variances, is_call)
