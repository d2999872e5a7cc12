"""How often the model range of `price` holds the true price, on simulated markets.

    python scripts/model_coverage.py [--seed 1] [--markets 12] [--paths 50000]
    python scripts/model_coverage.py --db DB    (the range's width on stored SPX chains of 2019)

The priors and the allowance were chosen on seed 0, with no rough Bergomi market. Prices are in
points of vega notional. The capped swap is a variance swap capped at 2.5 times its strike, and
the call is on variance; both are struck at the true variance swap.
"""

import argparse
import math
from collections.abc import Iterator
from datetime import date
from typing import NamedTuple

import numpy as np
import pandas as pd
from model_markets import FAMILIES, YEAR, Outcome, simulate
from scipy.interpolate import CubicSpline

from backtester.api.opening import opened
from backtester.market.quotes import Quotes, Series
from backtester.market.source import MarketSource
from backtester.models.model_range import PLAIN, PRUDENT, contract_range
from backtester.pricing.quote import Pricer
from backtester.quant import black
from backtester.quant.heston import Heston
from backtester.simulation.listing import Listing
from backtester.simulation.market import SimulatedMarket
from backtester.simulation.scenario import SimulatedWorld
from backtester.store.market.stored_market import StoredMarket

SPOT, TICK, CAP = 3000.0, 0.05, 2.5
HALF_SPREAD = 0.002  # of implied volatility, before prices are rounded outwards to the tick
RANGES = {"model": PLAIN, "prudent": PRUDENT}
FITTED = "heston_daily", "bates_daily"


class Trial(NamedTuple):
    """One expiry of one market, with the true prices of the three contracts."""

    family: str
    sessions: int
    quotes: Quotes
    strike: float
    prices: dict[str, float]


class OneChain(SimulatedMarket):
    """Only the calendar and the spot are the product's: the quotes are the trial's."""

    def __init__(self, trial: Trial) -> None:
        unused = Heston(0.04, 1.0, 0.04, 0.0, 0.0)
        super().__init__(
            SimulatedWorld(unused, unused, spot=SPOT), Listing.one_expiry(trial.sessions)
        )
        self._quotes = trial.quotes

    def quotes(self, day: date, series: Series) -> Quotes:
        return self._quotes


def trials(family: str, seed: int, markets: int, paths: int) -> Iterator[Trial]:
    for market in range(markets):
        random = np.random.default_rng([seed, list(FAMILIES).index(family), market])
        for sessions, outcome in simulate(FAMILIES[family](random), random, paths).items():
            variance = 1e4 * YEAR / sessions * outcome.realised
            strike = math.sqrt(variance.mean())
            payoffs = {
                "volatility swap": np.sqrt(variance) - strike,
                "capped swap": (np.minimum(variance, (CAP * strike) ** 2) - strike**2) / strike / 2,
                "variance call": np.maximum(variance - strike**2, 0.0) / strike / 2,
            }
            prices = {name: float(paid.mean()) for name, paid in payoffs.items()}
            yield Trial(family, sessions, chain(outcome, sessions / YEAR), strike, prices)


def chain(outcome: Outcome, years: float) -> Quotes:
    """Like SPX's: strikes 25 or 50 apart, from at most 70% under the spot to 50% over."""
    deviation = math.sqrt(outcome.realised.mean())
    knots = np.clip(np.exp(deviation * np.sinh(np.linspace(-3.2, 2.2, 36))), 0.3, 1.5)
    prices = outcome.otm_prices(knots := np.unique(knots))
    knots, prices = knots[prices > 1e-9], prices[prices > 1e-9]
    curve = CubicSpline(np.log(knots), black.implied_variance(1.0, knots, prices, knots >= 1))
    step = 25.0 if years < 0.3 else 50.0
    strikes = step * np.arange(math.ceil(SPOT * knots[0] / step), SPOT * knots[-1] // step + 1)
    variances = curve(np.log(strikes / SPOT))
    half = HALF_SPREAD * math.sqrt(years) * black.vega(SPOT, strikes, variances)
    sides = []
    for is_call in (True, False):
        mid = black.price(SPOT, strikes, variances, is_call)
        sides += [
            TICK * np.floor(np.maximum(mid - half, 0) / TICK),
            TICK * np.ceil((mid + half) / TICK),
        ]
    return Quotes(strikes, sides[0], sides[1], sides[2], sides[3], 100.0)


def spans(
    source: MarketSource, day: date, expiry: date, strike: float
) -> Iterator[tuple[str, dict[str, tuple[float, float]], bool]]:
    """For each contract: the ends of each range, in points, and whether a fit is poor."""
    for name, contract, cap, points in (
        ("volatility swap", "volatility_swap", None, 1.0),
        ("capped swap", "variance_swap", CAP, 2 * strike),
        ("variance call", "variance_call", None, 2 * strike),
    ):
        pricer = Pricer(source, contract, day, expiry, {"strike": strike, "cap": cap})
        found, unit = contract_range(pricer.context), pricer.notional(pricer.context) * points
        assert len(found.values) == len(PRUDENT), found.warnings
        ends = {kind: found.span(cases) for kind, cases in RANGES.items()}
        is_poor = any(pricer.estimate(row, pricer.context).warning for row in FITTED)
        yield name, {kind: (low / unit, high / unit) for kind, (low, high) in ends.items()}, is_poor


def results(trial: Trial) -> Iterator[dict[str, object]]:
    source = OneChain(trial)
    for name, ends, _ in spans(source, source.days[0], source.days[-1], trial.strike):
        row: dict[str, object] = {"market": trial.family, "contract": name}
        for kind, (low, high) in ends.items():
            miss = max(low - trial.prices[name], trial.prices[name] - high, 0.0)
            row |= {f"{kind} holds": miss == 0, f"{kind} width": high - low, f"{kind} miss": miss}
        yield row


def real_results(path: str) -> Iterator[dict[str, object]]:
    """Every tenth session, on the monthly expiry nearest each tenor."""
    with opened(path) as db:
        source = StoredMarket(db, "SPX")
        for day in source.calendar.sessions(date(2019, 1, 2), date(2019, 6, 28))[::10]:
            listed = [s.expiry for s in source.listed(day) if s.root == "SPX" and s.expiry > day]
            for tenor in (30, 91, 365):
                _, expiry = min((abs((each - day).days - tenor), each) for each in listed)
                strike = Pricer(source, "variance_swap", day, expiry, {}).context.contract.strike
                for name, ends, is_poor in spans(source, day, expiry, strike):
                    widths = {f"{kind} width": high - low for kind, (low, high) in ends.items()}
                    yield {"market": f"{tenor} days", "contract": name, **widths, "poor": is_poor}


def summary(rows: list[dict[str, object]]) -> str:
    """Shares held, mean widths, and the worst miss."""
    table = pd.DataFrame(rows)
    how = {key: "max" if key.endswith("miss") else "mean" for key in table.columns[2:]}
    both = pd.concat([table, table.assign(market="All")])
    return both.groupby(["market", "contract"], sort=False).agg(how).round(2).to_string()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--markets", type=int, default=12, help="of each family")
    parser.add_argument("--paths", type=int, default=50_000)
    parser.add_argument("--db")
    given = parser.parse_args()
    if given.db:
        print(summary([*real_results(given.db)]))
        return
    made = (
        t for family in FAMILIES for t in trials(family, given.seed, given.markets, given.paths)
    )
    print(summary([row for trial in made for row in results(trial)]))


if __name__ == "__main__":
    main()
