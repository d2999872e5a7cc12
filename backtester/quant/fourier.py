"""Option prices and a smile from the moments E[(S/F)^p] of a model's final price."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from backtester.quant.arrays import Array
from backtester.quant.kernels import compiled_as, kernel
from backtester.quant.quadrature import ComplexArray
from backtester.sharing import cached_property

_TOLERANCE = 1e-10  # of the forward
_MOST_TERMS = 2**16
_FREQUENCIES = 1.3 ** np.arange(64.0)
_LEAST_FELT = np.log(_TOLERANCE * _FREQUENCIES)
_OFFSETS = 0.6 * 1.35 ** np.arange(40.0)
TAIL_POWERS = 0.5 + np.concatenate([-_OFFSETS, _OFFSETS])


@dataclass(frozen=True, eq=False)
class PriceLaw:
    """A price of mean one, known by log E[S^p].

    `finite_powers` are those of TAIL_POWERS whose moments exist. They bound the tails.
    `at_probes` is the real part of the log moment at `probing_powers`, if that is known already.
    """

    log_moment: Callable[[ComplexArray], ComplexArray]
    finite_powers: Array
    at_probes: Array | None = None

    def time_values(self, log_strikes: Array) -> Array:
        """Out-of-the-money prices, by the trapezoid rule on the integral of Lewis (2001).

        The rule sums copies of the answer one period apart. The copies' intrinsic values are a
        geometric series, so the period need only span the strikes that have any time value.
        """
        low, high, frequencies = self._grid
        log_moments = self.log_moment(_on_the_line(frequencies))
        return _by_trapezoids(log_moments, frequencies, low, high, log_strikes)

    def lognormal_mixture(self) -> tuple[Array, Array, Array]:
        """Weights, means and variances of evenly spaced lognormals that add up to this law.

        The weights are the density with one component's blur taken out beforehand.
        """
        low, high, for_prices = self._grid
        # A density needs more frequencies than prices do, or it rings below zero.
        frequencies = for_prices[1] * np.arange(2 * len(for_prices))
        count = 2 * len(frequencies)
        spacing = (high - low) / count
        powers = _on_the_line(frequencies)
        blur = spacing**2 * powers * (powers - 1) / 2
        tilted = np.exp(self.log_moment(powers) - blur - 1j * frequencies * low)
        log_means = low + spacing * np.arange(count)
        weights = np.fft.irfft(tilted.conj(), count) * np.exp(-log_means / 2)
        kept = weights > 1e-16
        weights, means = weights[kept] / weights[kept].sum(), np.exp(log_means[kept])
        return weights, means / (weights @ means), np.full(len(means), spacing**2)

    @cached_property
    def _grid(self) -> tuple[float, float, Array]:
        """The log strikes outside which options are worthless, and the frequencies needed."""
        if (logs := self.at_probes) is None:
            with np.errstate(all="ignore"):
                logs = self.log_moment(probing_powers(self.finite_powers)).real
        return _grid_from(self.finite_powers - 0.5, logs)


@kernel
def _grid_from(offsets: Array, logs: Array) -> tuple[float, float, Array]:
    # Chernoff's bound; the powers 0 and 1 give the widest.
    edges = (logs[: len(offsets)] - np.log(_TOLERANCE * (np.abs(offsets) + 0.5))) / offsets
    widest = -2 * math.log(_TOLERANCE)
    lows, highs = edges[(offsets < 0) & (edges > -widest)], edges[(offsets > 0) & (edges < widest)]
    low, high = lows.max() if len(lows) else -widest, highs.min() if len(highs) else widest
    felt = _FREQUENCIES[logs[len(offsets) :] > _LEAST_FELT]
    step = 2 * np.pi / (high - low)
    count = int(1.3 * (felt[-1] if len(felt) else 1.0) / step) + 2
    return low, high, step * np.arange(min(count, _MOST_TERMS), dtype=np.float64)


def probing_powers(finite_powers: Array) -> ComplexArray:
    """Those whose moments show how far the tails reach, and how many frequencies matter."""
    return 0.5 + np.concatenate([finite_powers - 0.5, 1j * _FREQUENCIES])


def _on_the_line(frequencies: Array) -> ComplexArray:
    """Powers of real part one half, whose moments every price has."""
    return np.asarray(0.5 + 1j * frequencies, np.complex128)


@kernel
def _by_trapezoids(
    log_moments: ComplexArray, frequencies: Array, low: float, high: float, log_strikes: Array
) -> Array:
    period, step = high - low, frequencies[1]
    terms = np.exp(log_moments)
    terms /= frequencies**2 + 0.25
    terms[0] /= 2
    [live] = ((log_strikes > low) & (log_strikes < high)).nonzero()
    strikes = log_strikes[live]
    covered = step / np.pi * _real_power_series(terms, np.exp(-1j * step * strikes))
    distance = np.abs(strikes)
    intrinsic = np.exp(-distance / 2) + np.exp((distance - period) / 2)
    values = np.zeros(len(log_strikes))
    values[live] = np.exp(strikes / 2) * (intrinsic / -math.expm1(-period / 2) - covered)
    return np.maximum(values, 0.0)


def _by_horner(coefficients: ComplexArray, z: ComplexArray) -> Array:
    """With real and imaginary parts apart, so that the processor takes several points at once."""
    x, y, real, imaginary = z.real.copy(), z.imag.copy(), np.zeros(len(z)), np.zeros(len(z))
    for coefficient in coefficients[::-1]:
        for at in range(len(z)):
            a, b = real[at], imaginary[at]
            real[at] = a * x[at] - b * y[at] + coefficient.real
            imaginary[at] = a * y[at] + b * x[at] + coefficient.imag
    return real


@compiled_as(_by_horner)
def _real_power_series(coefficients: ComplexArray, z: ComplexArray) -> Array:
    """Re sum(c[n] z^n), in square blocks, so that most of the work is one matrix product."""
    side = math.isqrt(len(coefficients)) + 1
    blocks = np.zeros(side * side, complex)
    blocks[: len(coefficients)] = coefficients
    low = np.vander(z, side, increasing=True)
    high = np.vander(low[:, -1] * z, side, increasing=True)
    return np.einsum("ij,ij->i", high @ blocks.reshape(side, side), low).real
