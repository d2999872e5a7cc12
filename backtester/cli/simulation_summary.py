"""What `simulate` prints."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from backtester.api.simulating import (
    MODELS,
    STATISTICS,
    Distribution,
    SampleStatistic,
    Simulation,
    error_table,
    hedge_errors,
    path_totals,
)
from backtester.cli.notice_lines import between_notices
from backtester.cli.options import Format
from backtester.cli.output import print_table
from backtester.ledger.trade_results import failure_caution

_Errors = Mapping[tuple[str, str], Distribution]

_DECIMALS = {"money": 0, "points": 3, "percent_of_premium": 2}
_WHOLE = {"before_costs": "Before costs", "after_costs": "After costs"}


def print_simulation(simulation: Simulation, style: Format) -> None:
    material, informative = simulation.notices
    caution = failure_caution(simulation.paths)
    with between_notices([f"Warning: {caution}", *material] if caution else material, informative):
        _print_errors(simulation, style)


def _print_errors(simulation: Simulation, style: Format) -> None:
    if style is not Format.table:
        print_table(*error_table(simulation), style)
        return
    _print_heading(simulation)
    if totals := path_totals(simulation.paths, simulation.programme):
        print()
        _print_estimates(
            f"A whole path after costs, in {simulation.currency}",
            [name.replace("_", " ") for name in STATISTICS],
            {name: (list(each.statistics.values()), "money") for name, each in totals.items()},
        )
    _print_for_reading(hedge_errors(simulation.paths), simulation.currency)


def _print_heading(simulation: Simulation) -> None:
    scenario, paths = simulation.scenario, simulation.paths
    trades = [trade for result in paths for trade in result.trades]
    held = ", ".join(sorted({f"{trade.side} {trade.contract}" for trade in trades}))
    pricing, real = (_parameters(scenario, side) for side in ("pricing", "real_world"))
    differences = [item for item in real if item not in pricing] + [f"drift {scenario['drift']:g}"]
    lowest, highest, step = scenario["strikes"]
    print(f"{simulation.name}: {held.replace('_', ' ')} on a SIMULATED {simulation.underlying}")
    model, seed = scenario["model"], simulation.seed
    print(f"{len(trades):,} trades on {len(paths):,} {model} paths, seed {seed}.")
    print(f"Pricing: {', '.join(pricing)}. Real world: {', '.join(differences)}.")
    print(
        f"Strikes from {lowest:g}% to {highest:g}%, {step:g}% apart. "
        f"Half-spread {scenario['half_spread']:g} points."
    )
    opening = "But for a whole path's, each" if "strategy" in simulation.programme else "Each"
    print(
        f"{opening} figure is of one trade's hedge error, with its standard error. "
        "A gain is positive."
    )


def _parameters(scenario: Mapping[str, Any], side: str) -> list[str]:
    values = scenario[side] | {"volatility": 100 * math.sqrt(scenario[side]["v0"])}
    return [f"{name} {values[name]:g}" for name in MODELS[scenario["model"]]]


def _print_for_reading(errors: _Errors, currency: str) -> None:
    units = list(dict.fromkeys(unit for _, unit in errors))
    headings = {"money": currency, "points": "points", "percent_of_premium": "% of premium"}
    for measure, title in _WHOLE.items():
        columns = {headings[unit]: (errors[measure, unit].statistics, unit) for unit in units}
        print()
        _print_estimates(
            title,
            [name.replace("_", " ") for name in STATISTICS],
            {name: (list(found.values()), unit) for name, (found, unit) in columns.items()},
        )
    causes = [measure for measure, unit in errors if unit == "points" and measure not in _WHOLE]
    by_cause = [errors[cause, "points"].statistics for cause in causes]
    print()
    _print_estimates(
        "By cause, in points",
        causes,
        {n.replace("_", " "): ([found[n] for found in by_cause], "points") for n in STATISTICS[:3]},
    )


def _print_estimates(
    title: str, labels: Sequence[str], columns: Mapping[str, tuple[Sequence[SampleStatistic], str]]
) -> None:
    headings, decimals = [title], [0]
    cells: list[Sequence[Any]] = [labels]
    for heading, (estimates, unit) in columns.items():
        headings += [heading, "+/-"]
        decimals += [_DECIMALS[unit]] * 2
        cells += zip(*estimates, strict=True)
    print_table(headings, zip(*cells, strict=True), Format.table, decimals)
