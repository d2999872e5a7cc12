"""The day's market as plain numbers and tables, for a Python strategy to decide on.

Volatilities are in points, and annualised by sessions as a contract's are.
"""

import math
from datetime import date, timedelta
from typing import TYPE_CHECKING

import numpy as np

from backtester.market.day import MarketDay
from backtester.market.quotes import Series
from backtester.market.slices import Slice
from backtester.quant import black
from backtester.quant.arrays import Array
from backtester.quant.scipy_routines import ndtr

if TYPE_CHECKING:
    import pandas as pd

_QUOTES = ["put_bid", "put_ask", "call_bid", "call_ask"]


def closes(market: MarketDay, count: int) -> Array:
    """In today's shares, so that a split is no return."""
    fixings = market.past_fixings(count)
    splits = np.cumprod([fixing.split for fixing in fixings])
    return np.array([fixing.level for fixing in fixings]) * splits / splits[-1]


def implied_vol(market: MarketDay, root: str, tenor_days: int, moneyness: float | None) -> float:
    """Total variance is linear in sessions, from today through each expiry. NaN beyond the last."""
    day = market.day + timedelta(days=tenor_days)
    listed = [series for series in market.listed if series.root == root]
    if not (far := market.first_slice(s for s in listed if s.expiry >= day)):
        return math.nan
    earlier = (s for s in reversed(listed) if s.expiry < day < far.series.expiry)
    near = market.first_slice(earlier)
    sessions, variances = [0], [0.0]
    for each in filter(None, (near, far)):
        sessions.append(market.returns_left(each.series.expiry))
        variances.append(_total_variance(market, each, moneyness))
    wanted = max(market.returns_left(day), 1)
    return float(_points(market, np.interp(wanted, sessions, variances), wanted))


def term_structure(market: MarketDay, root: str) -> "pd.DataFrame":
    import pandas as pd

    rows = []
    for series in market.listed:
        if series.root == root and (listed := market.slice(series)):
            variances = np.array([listed.smile.at_the_money_variance, listed.smile.fair_variance])
            vols = _points(market, variances, market.returns_left(series.expiry))
            rows.append((series.expiry, (series.expiry - market.day).days, listed.forward, *vols))
    return pd.DataFrame(rows, columns=["expiry", "days", "forward", "atm", "variance_swap"])


def chain(market: MarketDay, series: Series) -> "pd.DataFrame":
    import pandas as pd

    listed = market.slice(series)
    if not (listed and (quotes := listed.quotes)):
        columns = ["strike", *_QUOTES, "implied_vol", "put_delta", "call_delta"]
        return pd.DataFrame(columns=columns, dtype=float)
    with np.errstate(all="ignore"):  # a strike far enough out has no time value, and so no smile
        variances = listed.smile.implied_variances(quotes.strikes)
        variances = np.where(variances > 0, variances, np.nan)
        call_delta = ndtr(black.d1(listed.forward, quotes.strikes, variances))
    table = {"strike": quotes.strikes} | {name: getattr(quotes, name) for name in _QUOTES}
    table["implied_vol"] = _points(market, variances, market.returns_left(series.expiry))
    return pd.DataFrame(table | {"put_delta": call_delta - 1, "call_delta": call_delta}, copy=True)


def expiries(market: MarketDay, root: str) -> list[date]:
    return [series.expiry for series in market.listed if series.root == root]


def _total_variance(market: MarketDay, listed: Slice, moneyness: float | None) -> float:
    if moneyness is None:
        return listed.smile.fair_variance
    assert market.fixing
    with np.errstate(all="ignore"):
        [variance] = listed.smile.implied_variances(np.array([moneyness * market.fixing.level]))
    return float(variance) if variance > 0 else math.nan


def _points(market: MarketDay, variance: Array | np.float64, sessions: int) -> Array:
    return np.asarray(100 * np.sqrt(market.underlying.annualisation * variance / max(sessions, 1)))
