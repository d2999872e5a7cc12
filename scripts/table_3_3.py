"""Table 3.3 of Carr and Lee (2007) through the engine, and what lies beyond it.

    python scripts/table_3_3.py                                  the paper's six hedges
    python scripts/table_3_3.py laws --paths 1000 --seed 1       the laws that beat the lognormal
    python scripts/table_3_3.py laws --scenario rho=0 jumps      the same in other markets
    python scripts/table_3_3.py repairs                          strikes from 50% to 150%
    python scripts/table_3_3.py costs                            a half-spread of 0.25 points

It prints Markdown. Errors are in percent of the option's true price, with one standard error.
"""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import argparse
import math
import sys
import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.integrate import simpson

from backtester.errors import BacktesterError, unknown
from backtester.ledger.trade_results import PathResult
from backtester.quant.heston import Heston
from backtester.research.hedge_errors import Distribution, distribution
from backtester.research.monte_carlo import simulate
from backtester.research.workers import Workers, open_workers
from backtester.simulation.listing import Listing
from backtester.simulation.scenario import SimulatedWorld, StrikeGrid
from backtester.strategies.programme import Programme
from backtester.strategies.programme_file import parse_programme

YEAR = Listing.one_expiry(252)
STRIKE, VEGA_NOTIONAL = 20.0, 100_000
MONEY_PER_VARIANCE = VEGA_NOTIONAL / (2 * STRIKE) * 100**2


def _heston(model: str = "heston", **pricing: float) -> SimulatedWorld:
    return SimulatedWorld.of(model, pricing, {"theta": 0.18**2, "drift": 0.06})


PAPER = _heston()
SCENARIOS = {
    "paper": PAPER,
    **{f"rho={rho:g}": _heston(rho=rho) for rho in (0.0, -0.3, -0.9)},
    "vol_of_vol=0.2": _heston(vol_of_vol=0.2),
    "kappa=3,vol_of_vol=0.8": _heston(kappa=3.0, vol_of_vol=0.8),
    "jumps": _heston("heston-jumps"),
    **{
        f"strikes={step:g}": replace(PAPER, strikes=StrikeGrid(50, 150, step))
        for step in (5, 2.5, 1)
    },
    "spread": replace(PAPER, strikes=StrikeGrid(10, 250, 2.5), half_spread=0.25),
}


class Hedge(NamedTuple):
    """`published` is the paper's mean absolute error, from 400 paths."""

    settings: Mapping[str, Any]
    published: float | None = None


SIX = {
    "fixed genuine": Hedge({"swap_start": "fixed", "swaps": "genuine"}, 4.7),
    "fixed hybrid": Hedge({"swap_start": "fixed", "swaps": "hybrid"}, 6.7),
    "fixed synthetic": Hedge({"swap_start": "fixed"}, 8.1),
    "rolling genuine": Hedge({"swaps": "genuine"}, 3.5),
    "rolling hybrid": Hedge({"swaps": "hybrid"}, 5.5),
    "rolling synthetic": Hedge({}, 6.2),
}
# Each table's hedges, and its usual scenarios.
TABLES: dict[str, tuple[dict[str, Hedge], list[str]]] = {
    "paper": (SIX, ["paper"]),
    "laws": (
        {law: Hedge({"law": law}) for law in ("lognormal", "gamma", "gamma_volatility")},
        ["paper"],
    ),
    "repairs": (
        {
            "lognormal": Hedge({}),
            "lognormal, repaired": Hedge({"repair_tails": True}),
            "gamma, repaired": Hedge({"repair_tails": True, "law": "gamma"}),
        },
        ["strikes=5", "strikes=2.5", "strikes=1"],
    ),
    "costs": (
        {name: Hedge(SIX[name].settings) for name in ("fixed synthetic", "rolling synthetic")}
        | {"none": Hedge({"method": "none"})},
        ["spread"],
    ),
}


def true_price(model: Heston) -> float:
    """The call on a year's continuously sampled variance, in decimal variance.

    It is the mean, less E min(variance, K), whose Laplace transform in K is inverted directly.
    """
    strike = (STRIKE / 100) ** 2
    z = (1 + 1j * np.linspace(0, 2000, 100_001)) / strike
    put = simpson((np.exp(z * strike) * model.variance_transform(-z, 1.0) / z**2).real, x=z.imag)
    return float(put) / math.pi + model.fair_variance(1.0) - strike


def programme(name: str, hedge: Hedge, life: Listing = YEAR) -> Programme:
    trade = {"id": "call", "contract": "variance_call", "side": "short", "strike": STRIKE}
    trade |= {"vega_notional": VEGA_NOTIONAL, "start": life.first_day, "expiry": life.last_day}
    settings = {"whole_lots": False, **hedge.settings}
    return parse_programme(
        {"name": name, "underlying": "SIM", "trades": [trade], "hedge": settings}
    )


class Errors(NamedTuple):
    before_costs: Distribution
    costs: Distribution
    after_costs: Distribution


def measure(
    hedges: Mapping[str, Hedge],
    scenario: SimulatedWorld,
    paths: int,
    seed: int,
    workers: Workers | None = None,
) -> dict[str, Errors]:
    """Every hedge on the same paths."""
    programmes = [programme(name, hedge) for name, hedge in hedges.items()]
    results = simulate(programmes, scenario, paths, seed, YEAR, workers, _progress)
    one_percent = true_price(scenario.pricing) * MONEY_PER_VARIANCE / 100
    return {name: _errors(own, one_percent) for name, own in zip(hedges, results, strict=True)}


def _errors(results: Sequence[PathResult], one_percent: float) -> Errors:
    for result in results:
        if result.error:
            raise BacktesterError(f"Path {result.path} failed: {result.error}")
    amounts = [(result.trades[0].total, result.trades[0].costs) for result in results]
    total, costs = np.array(amounts).T / one_percent
    return Errors(distribution(total - costs), distribution(-costs), distribution(total))


def _progress(done: float) -> None:
    if sys.stderr.isatty():
        print(f"{done:.0f} paths\r", end="", file=sys.stderr)


def _cells(hedge: Hedge, errors: Errors, has_spread: bool) -> dict[str, str]:
    def figure(of: Distribution, statistic: str) -> str:
        value, error = of.statistics[statistic]
        return f"{value:z.2f} ± {error:.2f}"

    cells = {
        "Mean absolute error": figure(errors.before_costs, "mean_absolute"),
        "Mean": figure(errors.before_costs, "mean"),
        "Deviation": figure(errors.before_costs, "deviation"),
    }
    if hedge.published:
        cells["The paper"] = f"{hedge.published}"
    if has_spread:
        cells["Mean cost"] = figure(errors.costs, "mean")
        cells["Mean absolute error after costs"] = figure(errors.after_costs, "mean_absolute")
    return cells


def table_lines(
    table: str,
    scenarios: Sequence[str],
    paths: int,
    seed: int,
    workers: Workers | None = None,
    only: Sequence[str] = (),
) -> Iterator[str]:
    hedges, is_first = TABLES[table][0], True
    if strangers := set(only) - set(hedges):
        raise BacktesterError(unknown("hedge", strangers.pop(), hedges))
    hedges = {name: hedge for name, hedge in hedges.items() if name in only or not only}
    has_spread = any(SCENARIOS[name].half_spread for name in scenarios)
    for scenario in scenarios:
        for name, errors in measure(hedges, SCENARIOS[scenario], paths, seed, workers).items():
            cells = {"Market": scenario, "Hedge": name} | _cells(hedges[name], errors, has_spread)
            if is_first:
                yield f"| {' | '.join(cells)} |"
                yield "|---" * len(cells) + "|"
                is_first = False
            yield f"| {' | '.join(cells.values())} |"


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("table", nargs="?", choices=TABLES, default="paper")
    parser.add_argument("--scenario", nargs="+", choices=SCENARIOS, metavar="NAME",
                        help=f"any of: {' '.join(SCENARIOS)}")  # fmt: skip
    parser.add_argument("--hedge", nargs="+", default=(), help="only these rows of the table")
    parser.add_argument("--paths", type=int, default=400)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--workers", type=int, help="local processes; by default one a core")
    parser.add_argument("--scheduler", help="a Dask scheduler's address")
    options = parser.parse_args()
    if options.paths < 2 or options.seed < 0:
        parser.error("give at least 2 paths, and a seed that is not negative")
    began, scenarios = time.monotonic(), options.scenario or TABLES[options.table][1]
    try:
        with open_workers(options.workers, options.scheduler) as workers:
            sample = options.paths, options.seed
            for line in table_lines(options.table, scenarios, *sample, workers, options.hedge):
                print(line, flush=True)
            took = f"{time.monotonic() - began:.0f} s on {workers.count} processes"
    except BacktesterError as error:
        sys.exit(f"Error: {error}")
    print(f"\n{options.paths:,} paths, seed {options.seed}: {took}.")


if __name__ == "__main__":
    main()
