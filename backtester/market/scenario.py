"""A shock to a market, and what it does to a price, a volatility and a smile."""

import math
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from backtester.market.forward_moves import Curve
from backtester.quant import black
from backtester.quant.scipy_routines import ndtr
from backtester.quant.smile import Smile
from backtester.quant.smile_fit import fit_smile

LEAST_VOL = 1.0
"""No shift takes a volatility below this many points."""

_DEVIATIONS = np.linspace(-9, 5, 113)  # where a reshaped smile is fitted, in standard deviations
_TOLERANCE = 0.002  # of each price there


class TermRatios(NamedTuple):
    """What a volatility is multiplied by, at some maturities in years. It is flat beyond them.

    With the `levels` from which it once rose so, a rise is that many points from any level. A fall
    stays in proportion, since the points might be more than there are.
    """

    years: tuple[float, ...]
    ratios: tuple[float, ...]
    levels: tuple[float, ...] | None = None

    def at(self, years: float) -> float:
        return float(np.interp(years, self.years, self.ratios))

    def points(self, years: float) -> float:
        """The change from its `levels`."""
        assert self.levels
        changes = np.multiply(self.levels, np.subtract(self.ratios, 1))
        return float(np.interp(years, self.years, changes))

    def moved(self, level: float, years: float) -> float:
        if self.levels and (points := self.points(years)) > 0:
            return level + points
        return level * self.at(years)

    def on(self, curve: Curve, passed: float) -> "TermRatios":
        """Of that curve's own maturities, when its forward volatilities move as these did.

        The curve is that of `passed` years on, and ratios are by the maturity before them.
        """
        years = curve.years + passed
        before = np.interp(years, self.years, self.levels) if self.levels else np.ones(len(years))
        after = before * np.interp(years, self.years, self.ratios)
        ratios = curve.ratios(before, after, rises_in_points=bool(self.levels))
        return TermRatios(tuple(years.tolist()), tuple(ratios.tolist()))


@dataclass(frozen=True)
class Scenario:
    """The market `sessions` on. With none, the gap is one more return and no time passes.

    `gap` is the price's change in per cent. `vol` adds points to each expiry's fair variance
    strike, and to prices that are volatilities. `skew` adds points to the 25-delta put's
    volatility less the 25-delta call's. `stretch` multiplies the variance of the log returns.
    Without `swap_quotes`, genuine swaps are valued on the smile. A skewed smile is brought to its
    new fair strike by iteration, in so many `passes`.

    A past day's move has `vol_ratios`, which multiply each expiry's volatility, and
    `future_ratios`, which multiply each volatility future. Both apply before `vol`. Only once they
    are put `on` a close's curve are the `vol_ratios` sure to leave no negative forward variance.
    """

    gap: float = 0.0
    vol: float = 0.0
    skew: float = 0.0
    sessions: int = 0
    stretch: float = 1.0
    swap_quotes: bool = True
    passes: int = 8
    vol_ratios: TermRatios | None = None
    future_ratios: TermRatios | None = None

    @property
    def growth(self) -> float:
        return 1 + self.gap / 100

    @property
    def moves_volatility(self) -> bool:
        return bool(self.vol or self.vol_ratios)

    def shifted(self, volatility: float, years: float) -> float:
        """An implied volatility of that maturity, in points."""
        return self._moved(volatility, self.vol_ratios, years)

    def shifted_future(self, level: float, years: float) -> float:
        """A volatility future that expires in so many `years`."""
        return self._moved(level, self.future_ratios, years)

    def _moved(self, level: float, ratios: TermRatios | None, years: float) -> float:
        moved = ratios.moved(level, years) if ratios else level
        return max(moved + self.vol, min(level, LEAST_VOL))

    def for_future(self, level: float, years: float) -> "Scenario":
        """For options on a volatility future at that `level`. It takes the shift in volatility,
        as every price that is a volatility does, and its smile goes with it."""
        gap = 100 * (self.shifted_future(level, years) / level - 1)
        return replace(self, gap=gap, vol=0.0, skew=0.0)

    def for_forward_volatility(self, level: float, years: float, decay: float = 1.0) -> "Scenario":
        """For a contract on a volatility future at that `level`. Its value rests on the small
        excess of forward variance over the future's square, so the two move in one proportion,
        but for the `decay` of forward volatility as time passes."""
        ratio = self.future_ratios.moved(level, years) / level if self.future_ratios else 1.0
        return replace(self, vol_ratios=TermRatios((years,), (ratio * decay,)))

    def smile(self, smile: Smile, annualisation: float, returns: int, returns_after: int) -> Smile:
        """It keeps its shape about the forward, and its volatility as the returns left run down."""
        forward = smile.forward * self.growth
        is_reshaped = self.moves_volatility or self.skew or self.sessions
        if returns and smile.fair_variance and is_reshaped:
            vol = self.shifted(fair_strike(smile, returns, annualisation), returns / annualisation)
            point = math.sqrt(returns_after / annualisation) / 100
            smile = _reshaped(smile, vol, self.skew, point, self.passes)
        if self.stretch != 1:
            smile = smile.scaled(self.stretch)
        return smile.moved_to(forward)


def fair_strike(smile: Smile, returns: int, annualisation: float) -> float:
    """Of a variance swap over the smile's `returns`, in points."""
    return 100 * math.sqrt(smile.fair_variance * annualisation / returns)


@lru_cache(maxsize=256)  # a grid of scenarios asks for each shape once for every gap
def _reshaped(smile: Smile, vol: float, skew: float, point: float, passes: int) -> Smile:
    for _ in range(passes):
        smile = smile.scaled((vol * point) ** 2 / smile.fair_variance)
    return with_skew(smile, skew, point) if skew else smile


def with_skew(smile: Smile, skew: float, point: float) -> Smile:
    """Adds a skew linear in delta, as in section IV of Demeterfi et al. (1999).

    `point` is one volatility point as a total deviation. The shifted prices are fitted afresh,
    which keeps them free of arbitrage and so may deliver less than a very large shift asks.
    """
    strikes = smile.forward * np.exp(math.sqrt(smile.fair_variance) * _DEVIATIONS)
    strikes = strikes[smile.time_values(strikes) > 1e-8 * smile.forward]
    variances = smile.implied_variances(strikes)
    call_deltas = ndtr(black.d1(smile.forward, strikes, variances))
    deviations = np.sqrt(variances) + skew * point * (2 * call_deltas - 1)
    variances = np.maximum(deviations, LEAST_VOL * point) ** 2
    prices = black.price(smile.forward, strikes, variances, strikes >= smile.forward)
    width = _TOLERANCE * prices + 1e-8 * smile.forward
    return fit_smile(smile.forward, strikes, np.maximum(prices - width, 0), prices + width)
