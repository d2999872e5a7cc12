"""Prints the tables of docs/explanation/results.md from a database that holds the real SPX data.

Each backtest is stored under a name that begins `results/`, replacing any of that name.
"""

import argparse
import os
import tomllib
from itertools import product
from pathlib import Path
from typing import Any

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import pandas as pd

import backtester

EXAMPLES = Path(__file__).parents[1] / "data"
OTHER_HEDGES = [
    {"swap_start": "fixed"},
    {"law": "gamma"},
    {"law": "gamma_volatility"},
    {"delta": "fixing"},
    {"method": "l2_projection"},
    {"method": "variance_swaps"},
    {"method": "lower_bound"},
    {"method": "upper_bound"},
]
DELTAS = {
    "at the parity forward": ({"delta": "forward"}, {}),
    "at the close": ({"delta": "fixing"}, {}),
    "in E-minis": ({"delta_in": "ES"}, {"underlying_ticks": 0.5}),
}

Keys = dict[str, Any]


def example(name: str) -> Keys:
    return {"name": name} | tomllib.loads((EXAMPLES / f"{name}.toml").read_text())


def outcomes(db: backtester.Database, keys: Keys, **hedge: str) -> pd.DataFrame:
    """A row for each trade, with money in points of its vega notional."""

    def run(spread: float, hedge: Keys) -> backtester.Run:
        name = "/".join(["results", keys["name"], *hedge.values(), f"spread {spread:g}"])
        changes = {"hedge": keys["hedge"] | hedge, "costs": {"spread": spread}}
        return db.run(keys | changes, name=name, replace=True)

    runs = {
        "hedged": run(0.0, hedge),
        "with spreads": run(1.0, hedge),
        "unhedged": run(0.0, {"method": "none"}),
    }
    trades = runs["hedged"].view("trades").set_index("trade")
    vega, table = trades["vega_notional"], trades[["expiry", "strike", "realised_vol"]].copy()
    table["premium"] = trades["premium"] / vega
    daily = {label: run.view("pnl").groupby("trade")["total"] for label, run in runs.items()}
    for label, pnl in daily.items():
        table[label] = pnl.sum() / vega
    table["daily risk left"] = daily["hedged"].std() / daily["unhedged"].std()
    causes = runs["hedged"].view("attribution").groupby(["cause", "trade"])["amount"].sum()
    for cause in ("jump", "sampling", "model"):
        table[cause] = causes.get(cause, 0.0) / vega
    return table


def one_at_a_time(db: backtester.Database, keys: Keys, trades: list[Keys], **hedge: str) -> Any:
    """So that no trade's orders cross with another's for free."""
    alone = (keys | {"name": f"{keys['name']}/{t['id']}", "trades": [t]} for t in trades)
    return pd.concat(outcomes(db, programme, **hedge) for programme in alone)


def ways_to_hold_delta(db: backtester.Database, keys: Keys) -> pd.DataFrame:
    """Of one trade, in points. `delta costs` are in `hedged`, which pays no options' spread."""
    [trade], rows = keys["trades"], {}
    for whole_lots, (way, (hedge, costs)) in product((False, True), DELTAS.items()):
        causes = []
        for spread in (0.0, 1.0):
            name = f"results/{keys['name']}/{way}/whole lots {whole_lots}/spread {spread:g}"
            tables = {
                "hedge": hedge | {"whole_lots": whole_lots},
                "costs": costs | {"spread": spread},
            }
            amounts = db.run(keys | tables, name=name, replace=True).view("attribution")
            causes.append(amounts.groupby("cause")["amount"].sum() / trade["vega_notional"])
        at_mids, with_spreads = causes
        rows["whole" if whole_lots else "fractional", way] = {
            "hedged": at_mids.sum(),
            "with spreads": with_spreads.sum(),
            "basis": at_mids["basis"],
            "sizing": at_mids["sizing"],
            "delta costs": at_mids.get("costs", 0.0),
        }
    return pd.DataFrame(rows).T


def share_of_premium(table: pd.DataFrame) -> pd.Series:
    errors = 100 * table[["hedged", "with spreads"]].div(table["premium"], axis=0)
    summary = errors.abs().mean().add_suffix(" %")
    summary["most daily risk left"] = table["daily risk left"].max()
    return summary


def show(title: str, table: pd.DataFrame | pd.Series) -> None:
    print(f"\n{title}\n{table.to_string(float_format='{:.2f}'.format)}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--db")
    with backtester.open_database(parser.parse_args().db) as db:
        for name in ("variance-swaps-2019", "february-2018"):
            show(name, outcomes(db, example(name)))
        for name in ("variance-calls-2019", "volatility-swaps-2019", "vix-calls-2019"):
            table = outcomes(db, example(name))
            show(name, table)
            show("Mean absolute", table[["hedged", "with spreads", "unhedged"]].abs().mean())
        show("At the fixing", outcomes(db, example("volatility-swaps-2019"), delta="fixing"))
        hedges = {}
        for hedge in ({}, *OTHER_HEDGES):
            table = outcomes(db, example("variance-calls-2019"), **hedge)
            hedges[str(hedge)] = share_of_premium(table)
        show("variance-calls-2019: mean absolute error, of the premium", pd.DataFrame(hedges).T)
        for name in ("contracts-2019", "contracts-2018"):
            keys = example(name)
            show(name, one_at_a_time(db, keys, keys["trades"]))
        for method in ("lower_bound", "upper_bound"):
            show(method, one_at_a_time(db, keys, keys["trades"][:1], method=method))
        swap = [trade for trade in keys["trades"] if trade["id"] == "volatility-swap"]
        show("The delta in E-mini futures", ways_to_hold_delta(db, keys | {"trades": swap}))
        keys = example("variance-swaps-2019")
        keys["hedge"]["delta_in"] = "ES"
        notices = db.run(keys, name="results/morning settlements", replace=True).view("notices")
        print("", *notices.query("code == 'delta_after_settlement'")["message"], sep="\n")


if __name__ == "__main__":
    main()
