"""Generates years of chains of SPX's size: about 14,000 quotes a day, in ticks, with a skew.

The smile is a mixture of three lognormals that follows a mean-reverting volatility. That is far
quicker to price than the simulator's models, and a benchmark needs only the size and shape.
"""

import sys
from collections.abc import Iterator
from datetime import date, timedelta
from pathlib import Path

import numpy as np
import pandas as pd

from backtester.market.calendar import Calendar
from backtester.quant.smile import Smile

FIRST_YEAR, RATE, DIVIDEND_YIELD = 2013, 0.02, 0.018
CALENDAR = Calendar.from_library("XNYS")


def write_years(folder: Path, years: int) -> None:
    folder.mkdir()
    generator = np.random.default_rng(1)
    spot, log_vol, closes = 2700.0, np.log(0.16), {}
    for year in range(FIRST_YEAR, FIRST_YEAR + years):
        chains = []
        for day in CALENDAR.sessions(date(year, 1, 1), date(year, 12, 31)):
            shock, other = generator.standard_normal(2)
            # The pull towards 2700 keeps every year's chains alike in size.
            spot *= np.exp(np.exp(log_vol) * shock / 252**0.5) * (2700 / spot) ** 0.004
            log_vol += 0.03 * (np.log(0.16) - log_vol) + 0.06 * (0.6 * other - 0.8 * shock)
            closes[day] = spot = round(float(spot), 2)
            chains.append(pd.concat(_chain(day, spot, float(np.exp(log_vol)))))
        pd.concat(chains).to_parquet(folder / f"chains-{year}.parquet", index=False)
    series = pd.Series(closes)
    series.rename("close").rename_axis("date").to_csv(folder / "SPX.csv")
    series.rename("SET").rename_axis("DATE").to_csv(folder / "SET_History.csv")
    yields = pd.Series(100 * RATE, series.index, name="DGS1MO").rename_axis("observation_date")
    yields.to_csv(folder / "DGS1MO.csv")


def _expiries(day: date) -> Iterator[tuple[str, date]]:
    for ahead in range(1, 366):
        later = day + timedelta(days=ahead)
        expiry = CALENDAR.session_on_or_before(later)
        if later.weekday() == 4 and 15 <= later.day <= 21 and expiry > day:
            yield "SPX", expiry
        if later == expiry and later.weekday() in (0, 2, 4) and ahead <= 30:
            yield "SPXW", expiry


def _chain(day: date, spot: float, vol: float) -> Iterator[pd.DataFrame]:
    centre = 25 * round(spot / 25)
    strikes = np.union1d(np.arange(1000, 3800, 25.0), np.arange(centre - 750, centre + 350, 5.0))
    for root, expiry in _expiries(day):
        years = (expiry - day).days / 365
        deviation, weights = vol * years**0.5, np.array([0.74, 0.24, 0.02])
        means = np.exp(deviation * np.array([0.25, -0.5, -3.0]))
        variances = (deviation * np.array([0.55, 1.0, 2.6])) ** 2
        forward = spot * np.exp((RATE - DIVIDEND_YIELD) * years)
        smile = Smile(forward, weights, means / (weights @ means), variances)
        prices = np.exp(-RATE * years) * np.concatenate(
            [smile.prices(strikes, c) for c in (True, False)]
        )
        half_spread = np.minimum(0.02 + 0.015 * prices, 3.0)
        yield pd.DataFrame(
            {
                "date": day,
                "underlying": "SPX",
                "root": root,
                "expiry": expiry,
                "type": np.repeat(["call", "put"], len(strikes)),
                "strike": np.tile(strikes, 2),
                "bid": np.maximum(np.floor((prices - half_spread) * 20), 0) / 20,
                "ask": np.ceil((prices + half_spread) * 20) / 20,
                "underlying_price": spot,
            }
        )


def first_year(files: Path) -> pd.DataFrame:
    return pd.read_parquet(files / f"chains-{FIRST_YEAR}.parquet")


def write_feather(files: Path, target: Path) -> None:
    """Uncompressed and typed, which pandas reads more quickly than Parquet."""
    types = dict.fromkeys(("underlying", "root", "type"), "category")
    types |= dict.fromkeys(("date", "expiry"), "datetime64[us]")
    first_year(files).astype(types).to_feather(target, compression="uncompressed")


if __name__ == "__main__":
    job, place, argument = sys.argv[1:]
    if job == "years":
        write_years(Path(place), int(argument))
    elif job == "feather":
        write_feather(Path(place), Path(argument))
    else:
        first_year(Path(place)).to_csv(argument, index=False)
