"""Powers of realised variance from vanilla options: Carr and Lee (2009), sections 7.1 and 7.2."""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np

from backtester.errors import ProgrammeError
from backtester.quant.arrays import Array, Numbers
from backtester.quant.payoffs import Payoff
from backtester.quant.quadrature import ComplexArray, gauss_legendre, scaled_bessel
from backtester.quant.scipy_routines import hyp1f1, rgamma

_GREATEST_POWER = 10


@dataclass(frozen=True)
class PowerClaim(Payoff):
    """The claim worth (accrued + remaining variance)^power, with `centre` at today's forward.

    Propositions 7.1 to 7.3, whose epsilon is part of `accrued`. If not `immune` to correlation,
    it mixes the basic exponential claims instead, as g- of equation 6.6 does.

    All three propositions are one formula. For a Brownian log price without drift the claim is
    w(y) = q^power 1F1(-power; 1/2; -y^2/2q), and a Bessel kernel restores the drift.
    """

    centre: float
    accrued: float
    power: float
    immune: bool = True

    def __post_init__(self) -> None:
        if not 0 < abs(self.power) <= _GREATEST_POWER:
            raise ProgrammeError(
                f"the power of variance must be non-zero and at most {_GREATEST_POWER} in size, "
                f"not {self.power}"
            )
        if self.power < 0 and not self.accrued > 0:
            raise ProgrammeError(
                "a negative power of variance is unbounded: add a positive shift to the variance"
            )

    def value(self, price: Array, variance: Numbers = 0.0) -> Array:
        move, total = np.broadcast_arrays(np.log(price / self.centre), self.accrued + variance)
        even, odd = self._even_and_odd(move, total)
        skew = odd / 2 if self.immune else self._real_power_part(move, total)[0]
        return np.exp(move / 2) * (even - skew)

    def slope(self, price: Array, variance: Numbers = 0.0) -> Array:
        move, total = np.broadcast_arrays(np.log(price / self.centre), self.accrued + variance)
        nodes, weights, squared_radii = _nodes(move, total)
        kernel = weights * nodes * scaled_bessel(1, squared_radii) / 8
        slope = self._driftless_slope(move, total)
        slope += (kernel * self._driftless_slope(nodes, total[..., None])).sum(axis=-1)
        if not self.immune:
            even, odd = self._even_and_odd(move, total)
            skew, skew_slope = self._real_power_part(move, total)
            slope += odd / 4 + (even - skew) / 2 - skew_slope
        return np.exp(move / 2) * slope / price

    def _even_and_odd(self, move: Array, total: Array) -> tuple[Array, Array]:
        """The mixtures of cosh(nu x) and sinh(nu x)/nu, where the powers are 1/2 +- nu."""
        nodes, weights, squared_radii = _nodes(move, total)
        weighted = weights * self._driftless(nodes, total[..., None])
        even = move / 8 * (weighted * scaled_bessel(1, squared_radii)).sum(axis=-1)
        odd = (weighted * scaled_bessel(0, squared_radii)).sum(axis=-1)
        return self._driftless(move, total) + even, odd

    def _real_power_part(self, move: Array, total: Array) -> tuple[Array, Array]:
        """The mixture of sinh(nu x) over real nu, and its derivative in x."""
        roots, weights = _real_power_rule(self.power)
        sizes = weights * np.exp((roots**2 / 2 - 0.125) * total[..., None])
        angles = roots * move[..., None]
        return (sizes * np.sinh(angles)).real.sum(axis=-1), ((sizes * np.cosh(angles)) @ roots).real

    def _driftless(self, move: Array, total: Array) -> Array:
        return _kummer(self.power, 0.5, move, total)

    def _driftless_slope(self, move: Array, total: Array) -> Array:
        return 2 * self.power * move * _kummer(self.power - 1, 1.5, move, total)


def _kummer(power: float, order: float, move: Array, total: Array) -> Array:
    """q^power 1F1(-power; order; -y^2/2q), with its limit as q vanishes; zero if y does too."""
    half_square = move**2 / 2
    is_near = half_square < 1e14 * total
    safe_total = np.where(is_near, total, 1.0)
    near = safe_total**power * hyp1f1(-power, order, -half_square * is_near / safe_total)
    far = np.where(half_square > 0, half_square, 1.0) ** power * (half_square > 0)
    return np.where(is_near, near, far * math.gamma(order) * rgamma(order + power))


def _nodes(move: Array, total: Array) -> tuple[Array, Array, Array]:
    """Nodes y from 0 to x, crowded within sqrt(q) of zero; their weights; and x^2 - y^2."""
    scale = np.maximum(np.sqrt(total), 1e-6 * np.abs(move) + 1e-100)[..., None]
    span = np.arcsinh(move[..., None] / scale)
    unit_nodes, unit_weights = gauss_legendre(40)
    nodes = scale * np.sinh(span * unit_nodes)
    return nodes, span * unit_weights * np.hypot(scale, nodes), move[..., None] ** 2 - nodes**2


@cache
def _real_power_rule(power: float) -> tuple[ComplexArray, ComplexArray]:
    """Nodes nu and weights for the finite part of the integral of z^(-power-1)/Gamma(-power)
    over 0 < z < 1/8, where nu = sqrt(1/4 - 2z) is real.

    With s = 1 - 2 nu, the rest of the integrand is a power series in s, whose coefficients are
    read off the unit circle and integrated term by term.
    """
    degrees = np.arange(96)
    circle = np.exp(2j * np.pi * degrees / len(degrees))
    if power in degrees:
        integrals = (degrees == power) * (-1) ** degrees * math.gamma(power + 1)
    else:
        integrals = rgamma(-power) / (degrees - power)
    jacobian = ((2 - circle) / 8) ** (-power - 1) * (1 - circle) / 4
    return (1 - circle) / 2, np.fft.fft(integrals) / len(degrees) * jacobian
