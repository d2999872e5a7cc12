"""Heston's model, with optional normal jumps in the log price. Prices are undiscounted."""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from backtester.errors import ProgrammeError
from backtester.quant.arrays import Array
from backtester.quant.fourier import TAIL_POWERS, PriceLaw, probing_powers
from backtester.quant.quadrature import ComplexArray, square_root_rule
from backtester.quant.scipy_routines import log1p
from backtester.quant.smile import Smile

_Scalar = TypeVar("_Scalar", np.float64, np.complex128)
_Terms = tuple[NDArray[Any], NDArray[Any], NDArray[Any], NDArray[Any]]
_NEGLIGIBLE_VARIANCE = 1e-16


@dataclass(frozen=True)
class Heston:
    """dV = kappa (theta - V) dt + vol_of_vol sqrt(V) dW, with V = v0 today.

    Variances that the methods take and return are total, not annual.
    """

    v0: float
    kappa: float
    theta: float
    vol_of_vol: float
    rho: float
    jump_rate: float = 0.0
    jump_mean: float = 0.0
    jump_sd: float = 0.0

    def __post_init__(self) -> None:
        sizes = self.v0, self.theta, self.vol_of_vol, self.jump_rate, self.jump_sd
        if not (all(size >= 0 for size in sizes) and self.kappa > 0 and abs(self.rho) <= 1):
            raise ProgrammeError(
                f"impossible parameters in {self}: kappa must be positive, rho between -1 and 1, "
                "and only rho and jump_mean may be negative"
            )

    @classmethod
    def levy(
        cls, volatility: float, jump_rate: float, jump_mean: float, jump_sd: float
    ) -> "Heston":
        """Constant volatility with normal jumps: section 1.2 of Lee (2009)."""
        return cls(volatility**2, 1.0, volatility**2, 0.0, 0.0, jump_rate, jump_mean, jump_sd)

    def moments(self, powers: ComplexArray, years: float) -> ComplexArray:
        """E (S/F)^p, continued analytically where the moment itself is infinite."""
        jumps = np.expm1(self._jump_exponent(powers)) - powers * self._mean_jump_return
        return np.exp(self._diffusion_exponent(powers, years) + self.jump_rate * years * jumps)

    def variance_transform(self, z: NDArray[_Scalar], years: float) -> NDArray[_Scalar]:
        """E exp(z [X]) of the quadratic variation, for Re z <= 0.

        Equations 1.2 to 1.4 of Lee (2009). The Gaussian term of 1.4 is linear in z, not as printed.
        """
        return np.exp(self._variance_exponent(z, years))

    def fair_variance(self, years: float) -> float:
        """Expected quadratic variation. With jumps, the log contract is worth something else."""
        jumps = self.jump_rate * years * (self.jump_mean**2 + self.jump_sd**2)
        return self._diffusion_variance(years) + jumps

    def volatility_swap(self, years: float, accrued: float = 0.0) -> float:
        """E sqrt(accrued + quadratic variation): equation 0.5 of Lee (2009)."""
        mean = self.fair_variance(years)
        if mean <= 0:
            return math.sqrt(accrued)
        rates, weights = square_root_rule(mean, accrued)
        excess = np.expm1(self._variance_exponent(-rates, years)) - np.expm1(-rates * mean)
        return math.sqrt(accrued + mean) - float(weights @ excess)

    def otm_prices(self, forward: float, strikes: Array, years: float) -> Array:
        """Puts below the forward and calls from it up, to about 1e-9 of the forward."""
        moneyness = strikes / forward
        prices = np.zeros(moneyness.shape)
        for probabilities, mean, law in self._regimes(years):
            if mean != 1:
                side = np.where(moneyness >= 1, 1.0, -1.0)
                prices += probabilities * np.maximum(side * (mean - moneyness), 0.0)
            if law:
                prices += probabilities * mean * law.time_values(np.log(moneyness / mean))
        return forward * prices

    def smile(self, forward: float, years: float) -> Smile:
        """The model's law as a few hundred lognormals; more with jumps, or as |rho| nears one."""
        parts = []
        for probabilities, mean, law in self._regimes(years):
            certain = np.ones(1), np.ones(1), np.zeros(1)
            weights, means, variances = law.lognormal_mixture() if law else certain
            parts.append((probabilities * weights, mean * means, variances))
        return Smile(forward, *map(np.concatenate, zip(*parts, strict=True)))

    def _regimes(self, years: float) -> list[tuple[float, float, PriceLaw | None]]:
        """The odds, mean and law of the price with no jump, and with some.

        Near expiry the two differ so much in width that one Fourier grid would be enormous.
        """
        powers, probed = _probe(self.kappa, self.theta, self.vol_of_vol, self.rho, years)
        calm = None
        if self._diffusion_variance(years) > _NEGLIGIBLE_VARIANCE:
            with np.errstate(all="ignore"):
                at_probes = self._with_v0(probed).real
            calm = PriceLaw(lambda p: self._diffusion_exponent(p, years), powers, at_probes)
        count = self.jump_rate * years
        if count <= 0 or not (self.jump_mean or self.jump_sd):
            return [(1.0, 1.0, calm)]

        def log_jump_moment(p: ComplexArray) -> ComplexArray:
            return np.log(np.expm1(count * np.exp(self._jump_exponent(p))) + 1e-300)

        log_odds, log_size = log_jump_moment(np.array([0j, 1 + 0j])).real
        log_mean = log_size - log_odds
        jumped = PriceLaw(
            lambda p: (
                self._diffusion_exponent(p, years) + log_jump_moment(p) - log_odds - p * log_mean
            ),
            powers,
        )
        drift = math.exp(-count * self._mean_jump_return)
        return [
            (math.exp(-count), drift, calm),
            (-math.expm1(-count), drift * math.exp(log_mean), jumped),
        ]

    def _finite_powers(self, years: float) -> Array:
        """The tail powers whose Riccati equation has not blown up by expiry."""
        reversion = self.kappa - self.rho * self.vol_of_vol * TAIL_POWERS
        square = reversion**2 - self.vol_of_vol**2 * TAIL_POWERS * (TAIL_POWERS - 1)
        rate = np.sqrt(np.abs(square))
        oscillating = rate * years / 2 < np.arctan2(rate, -reversion)
        monotone = rate + reversion * np.tanh(rate * years / 2) > 0
        return TAIL_POWERS[np.where(square < 0, oscillating, monotone)]

    def _diffusion_variance(self, years: float) -> float:
        memory = -math.expm1(-self.kappa * years) / self.kappa
        return self.theta * (years - memory) + self.v0 * memory

    @property
    def _mean_jump_return(self) -> float:
        return math.expm1(self.jump_mean + self.jump_sd**2 / 2)

    def _jump_exponent(self, powers: ComplexArray) -> ComplexArray:
        return powers * (self.jump_mean + powers * (self.jump_sd**2 / 2))

    def _diffusion_exponent(self, powers: ComplexArray, years: float) -> ComplexArray:
        return self._with_v0(self._diffusion_terms(powers, years))

    def _diffusion_terms(self, powers: ComplexArray, years: float) -> _Terms:
        reversion = self.kappa - self.rho * self.vol_of_vol * powers
        return self._riccati(powers * (powers - 1) / 2, reversion, years)

    def _variance_exponent(self, z: NDArray[_Scalar], years: float) -> NDArray[_Scalar]:
        exponent = self._with_v0(self._riccati(z, self.kappa, years))
        if self.jump_rate:
            widening = -2 * self.jump_sd**2 * z
            one_jump = z * self.jump_mean**2 / (1 + widening) - log1p(widening) / 2
            exponent += self.jump_rate * years * np.expm1(one_jump)
        return exponent

    def _riccati(
        self, z: NDArray[_Scalar], reversion: NDArray[_Scalar] | float, years: float
    ) -> _Terms:
        """A and B of Lee's equation 1.3, arranged never to overflow, cross a branch cut, or
        divide by the volatility of variance."""
        rate = np.sqrt(reversion**2 - 2 * self.vol_of_vol**2 * z + 1e-200)
        level = 2 * z / (reversion + rate + 1e-200)
        memory = -np.expm1(-rate * years) / rate
        bend = self.vol_of_vol**2 / 2 * level * memory + 1e-100
        drift = self.kappa * self.theta * level * (years - memory * log1p(bend) / bend)
        return drift, z, memory, 1 + bend

    def _with_v0(self, terms: _Terms) -> NDArray[Any]:
        """A + B v0."""
        drift, z, memory, divisor = terms
        return drift + self.v0 * z * memory / divisor


@lru_cache(maxsize=1024)  # every simulated path meets the same times to expiry
def _probe(
    kappa: float, theta: float, vol_of_vol: float, rho: float, years: float
) -> tuple[Array, _Terms]:
    """The finite tail powers, and the terms at `probing_powers`. Neither depends on v0."""
    model = Heston(0.0, kappa, theta, vol_of_vol, rho)
    powers = model._finite_powers(years)
    with np.errstate(all="ignore"):
        return powers, model._diffusion_terms(probing_powers(powers), years)
