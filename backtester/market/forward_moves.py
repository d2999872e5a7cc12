"""A past day's move in volatility, as that of the forward volatility between maturities.

Moving each expiry's own volatility can leave less variance to a later date than to an earlier
one. Moving the forward volatility between each expiry and the next, and adding up, cannot.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from backtester.quant.arrays import Array

INDEX_DAYS = 30

_LEAST_RATIO = 0.25  # a floor, for a past day whose figures imply no forward volatility
_SESSION_DAYS = 365 / 252


class Curve(NamedTuple):
    """Fair variance strikes in points, at rising maturities in years."""

    years: Array
    vols: Array

    @classmethod
    def of(cls, vols: dict[float, float]) -> "Curve":
        years = sorted(each for each in vols if each > 0)
        return cls(np.array(years), np.array([vols[each] for each in years]))

    def ratios(self, before: Array, after: Array, rises_in_points: bool = False) -> Array:
        """What each of its volatilities is multiplied by, if its forward volatilities move as
        those of a past day did, whose own at these maturities were `before` and `after`.

        `after` may have a row for each of many days.
        """
        lengths = np.diff(self.years, prepend=0.0)

        def forward(vols: Array) -> Array:
            return np.asarray(np.diff(vols**2 * self.years, prepend=0.0) / lengths)

        variances = forward(self.vols)
        was = np.sqrt(np.maximum(forward(before), (_LEAST_RATIO * before) ** 2))
        became = np.sqrt(np.maximum(forward(after), (_LEAST_RATIO * was) ** 2))
        today = np.sqrt(np.maximum(variances, 0.0))
        moved = today * became / was
        if rises_in_points:
            moved = np.where(became > was, today + became - was, moved)
        # A negative forward variance in today's own quotes is left as it is.
        totals = np.cumsum((moved**2 + np.minimum(variances, 0.0)) * lengths, axis=-1)
        return np.asarray(np.sqrt(np.maximum(totals, 0.0) / self.years) / self.vols)


def vols_under_futures(vols_at: Callable[[Array], Array], days: Array) -> Array:
    """The forward volatility over the 30 days that follow each of a future's `days` to expiry,
    one session on. `vols_at` gives the volatility to any maturities in days."""
    starts = np.maximum(days - _SESSION_DAYS, 0.0)
    near, far = vols_at(np.maximum(days, 1.0)), vols_at(days + INDEX_DAYS)
    variances = (far**2 * (starts + INDEX_DAYS) - near**2 * starts) / INDEX_DAYS
    return np.asarray(np.sqrt(np.maximum(variances, 0.0)))


def ratios_under_futures(ratios_at: Callable[[Array], Array], days: Array) -> Array:
    """The same for a move that is known only in proportion."""
    return np.asarray(np.maximum(vols_under_futures(ratios_at, days), _LEAST_RATIO))
