import math

import numpy as np

from backtester.quant.bounds import BarrierClaim, lower_bound, upper_bound
from backtester.quant.friz_gatheral import infer_law
from backtester.quant.heston import Heston
from backtester.quant.transforms import model_prices
from tests.quant.papers.cases import heston, reproduces


@reproduces("lee09_friz_gatheral_rho0")
def equation_2_5(inputs):
    model, years, strikes = heston(inputs), inputs["T"], np.linspace(0.5, 2, 31)
    prices = model.otm_prices(1.0, strikes, years)
    law = infer_law(1.0, strikes, prices, math.sqrt(model.fair_variance(years)))
    return [law.expect(lambda q, k=k: np.maximum(q - k**2, 0)) for k in inputs["K_vol"]]


@reproduces("lee09_heston_laplace")
def equation_1_2(inputs):
    z = np.array([complex(*parts) for parts in inputs["z_re_im"]])
    transform = heston(inputs).variance_transform(z, inputs["T"])
    return np.column_stack([transform.real, transform.imag])


@reproduces("lee09_levy")
def equation_1_4(inputs):
    model = Heston.levy(*(inputs[key] for key in ("sigma", "jump_rate", "jump_mean", "jump_sd")))
    return model.variance_transform(np.array(float(inputs["z"])), inputs["T"])


@reproduces("lee09_vol_swap")
def equation_0_5(inputs):
    return heston(inputs).volatility_swap(inputs["T"])


@reproduces(r"lee09_true_K.*")
def equation_0_1(inputs):
    variance, volatility = (
        model_prices(heston(inputs), kind, inputs["K_vol"], inputs["T"])
        for kind in ("variance", "volatility")
    )
    return variance.call, variance.put, volatility.call, volatility.put


@reproduces("lee09_BP")
def equation_4_6(inputs):
    claim = BarrierClaim(inputs["b_d"], inputs["b_u"], inputs["Q"])
    return claim.exit_call(np.array(inputs["y"]), inputs["Q"] - inputs["q"])[0]


@reproduces(r"lee09_(lower|upper|upper_fixed)_rho.*")
def section_4(inputs, bound):
    smile = heston(inputs, inputs["rho"]).smile(inputs["Y0"], inputs["T"])
    strike = inputs["K_vol"] ** 2
    if bound == "lower":
        return lower_bound(smile, strike).value
    barriers = (inputs["b_d"], inputs["b_u"]) if bound == "upper_fixed" else None
    return upper_bound(smile, strike, barriers=barriers).value
