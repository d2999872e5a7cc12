"""Tomorrow's market as a stress imagines it: today's, a day older, with a gap and a new smile."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import date

import numpy as np
from scipy.special import ndtr

from backtester.errors import ProgrammeError
from backtester.hedging.shocks import LEAST_VOL
from backtester.market.day import MarketDay
from backtester.market.quotes import Fixing, Quotes, Series, SwapQuote
from backtester.market.rates import RateCurve
from backtester.market.slices import Slice
from backtester.quant import black
from backtester.quant.arrays import Array
from backtester.quant.smile import Smile
from backtester.quant.smile_fit import fit_smile

_LIMITS = {"gap": (-95.0, 500.0), "vol": (-200.0, 500.0), "skew": (-25.0, 25.0)}
_DEVIATIONS = np.linspace(-9, 5, 113)  # where a reshaped smile is fitted, in standard deviations
_TOLERANCE = 0.002  # of each price there


@dataclass(frozen=True)
class Shock:
    """`gap` is the price's change in per cent. `vol` adds points to each expiry's fair variance
    strike. `skew` adds points to the 25-delta put's volatility less the 25-delta call's.
    """

    gap: float = 0.0
    vol: float = 0.0
    skew: float = 0.0

    def __post_init__(self) -> None:
        for name, (least, most) in _LIMITS.items():
            if not least <= getattr(self, name) <= most:
                unit = "per cent" if name == "gap" else "volatility points"
                raise ProgrammeError(
                    f"A {name} shock is in {unit}, from {least:g} to {most:g}, not "
                    f"{getattr(self, name):g}."
                )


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


class ShockedDay(MarketDay):
    """The session `day`, in which the given smiles are all that is known of the options."""

    def __init__(
        self,
        close: MarketDay,
        day: date,
        fixing: float,
        vol: float,
        smiles: Mapping[Series, tuple[Smile, float]],
    ) -> None:
        """`smiles` holds each series' shocked smile and its multiplier."""
        super().__init__(_Tomorrow(close, day, fixing, vol), day)
        self._smiles = smiles

    def slice(self, series: Series) -> Slice | None:
        if series not in self._smiles:
            return None
        years, discount = self.years_to(series.expiry), self.discount(series.expiry)
        return Slice.unquoted(series, years, discount, *self._smiles[series])


class _Tomorrow:
    """A market source that knows nothing after one close but the shock.

    Prices that are themselves volatilities, of futures and of new swaps, move by `vol`.
    """

    def __init__(self, close: MarketDay, day: date, fixing: float, vol: float) -> None:
        self.underlying, self.calendar = close.underlying, close.calendar
        self._close, self._day, self._fixing, self._vol = close, day, Fixing(fixing), vol

    def chain_span(self) -> tuple[date, date] | None:
        return None

    def last_fixing_day(self) -> date | None:
        return self._day

    def fixing(self, day: date) -> Fixing | None:
        if day > self._close.day:
            return self._fixing if day == self._day else None
        return self._close.fixing_on(day)

    def past_fixings(self, day: date, count: int) -> Sequence[Fixing]:
        return [*self._close.past_fixings(count), self._fixing][-count:]

    def settlement_value(self, day: date) -> float | None:
        return self._fixing.level

    def listed(self, day: date) -> Sequence[Series]:
        return self._close.listed

    def quotes(self, day: date, series: Series) -> Quotes | None:
        return None

    def open_interest(self, day: date, series: Series) -> tuple[Array, Array] | None:
        return None

    def rates(self, day: date) -> RateCurve | None:
        return self._close.rates

    def moved_expiries(self, day: date) -> Mapping[Series, date]:
        return {}

    def swap_quote(self, day: date, start: date, expiry: date) -> SwapQuote | None:
        """Only new swaps are quoted: the engine values seasoned ones from those."""
        quote = self._close.swap_quote(self._close.day, expiry) if start == self._day else None
        return quote and SwapQuote(
            self._shifted(quote.variance_swap), self._shifted(quote.volatility_swap)
        )

    def futures(self, day: date, symbol: str) -> Mapping[date, float]:
        close = self._close
        shifted = {e: self._shifted(close.future(symbol, e)) for e in close.future_expiries(symbol)}
        return {expiry: price for expiry, price in shifted.items() if price is not None}

    def series_value(self, day: date, symbol: str) -> float | None:
        return self._close.series_value(symbol)

    def _shifted(self, volatility: float | None) -> float | None:
        return None if volatility is None else max(volatility + self._vol, LEAST_VOL)
