"""Prints the measured results of docs/explanation/results.md.

Usage: python scripts/risk_results.py DATABASE [explain|50etf|reconstructed]

`explain` needs the SPX chains of 2019 H1, `50etf` the 50ETF's, and `reconstructed` the closes of
SPX and VIX. Each backtest is stored under a name that begins `risk/`, and is booked only once.
"""

import math
import sys
import time
from datetime import date
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import backtester
from backtester.instruments.listed_options import ListedOptions
from backtester.market.day import MarketDay
from backtester.market.quotes import Series
from backtester.market.scenario import fair_strike
from backtester.quant.smile import Smile
from backtester.reports.held_book import held_book
from backtester.reports.risk_history import count_exceptions
from backtester.reports.risk_table import risk_table
from backtester.risk.next_session import HeldTrade
from backtester.store.database import Database
from backtester.store.market.stored_market import StoredMarket
from backtester.strategies.programme_file import read_toml

DATA = Path(__file__).parents[1] / "data"
SWAP = {"contract": "variance_swap", "side": "short", "vega_notional": 100_000, "tenor_days": 30}
PUT = {"contract": "put", "side": "long", "moneyness": 0.95, "lots": 100, "tenor_days": 30}
UNHEDGED: dict[str, dict[str, Any]] = {
    "unhedged swap": {"roll": SWAP, "hedge": {"method": "none"}},
    "long put": {"roll": PUT, "hedge": {}},
}


def volatility(trade: HeldTrade, smile: Smile, returns: int) -> float:
    """The one that the trade's delta holds still: an option's own, or else the fair strike."""
    if not isinstance(trade.now.context.contract, ListedOptions):
        return fair_strike(smile, returns, 252)
    [[strike]] = (strip.strikes.tolist() for strip in trade.now.strips)
    return 100 * smile.implied_deviation(strike) * math.sqrt(252 / returns)


def explained(path: str, name: str) -> dict[str, float]:
    """Shares of the variance of the next session's P&L, before costs, with nothing fitted."""
    with backtester.open_database(path) as ledger:
        pnl = ledger[name].view("pnl")
    results = (pnl.total - pnl.costs).groupby([pnl.date.dt.date, pnl.trade]).sum()
    rows, days = [], sorted({day for day, _ in results.index})
    with Database.open(path) as db:
        for day, following in pairwise(days):
            book = held_book(db, name, day)
            [trade], total = book.trades, risk_table(book).total
            [(expiry, before)] = trade.now.surface.items()
            close = MarketDay(StoredMarket(db, trade.symbol), following)
            assert close.fixing
            after, level = close.slice(Series("SPX", expiry)), close.fixing.level
            shift = 0.0
            if after:
                shift = volatility(trade, after.smile, close.returns_left(expiry))
                shift -= volatility(trade, before.smile, before.returns_left)
            else:
                level = close.settlement_value or level
            move = 100 * (level / before.fixing - 1)
            without_vega = total["theta"] + total["gamma"] * move**2 / 2
            rows.append(
                {
                    "pnl": results[following, trade.trade],
                    "delta, gamma, theta, vega": without_vega
                    + total["delta"] * move
                    + total["vega"] * shift,
                    "delta, gamma, theta": without_vega + total["delta"] * move,
                    "delta_with_vol, gamma, theta": without_vega + total["delta_with_vol"] * move,
                }
            )
    table = pd.DataFrame(rows)
    actual = table.pop("pnl")
    shares = {terms: 1 - np.mean((actual - table[terms]) ** 2) / actual.var() for terms in table}
    return {"sessions": len(table), **shares}


def explain(path: str) -> None:
    for label, keys in UNHEDGED.items():
        programme, name = {"underlying": "SPX", "root": "SPX"} | keys, f"risk/2019 {label}"
        with backtester.open_database(path) as db:
            db.run(programme, name=name, first="2019-01-02", last="2019-06-28")
        print(label, {terms: round(float(x), 4) for terms, x in explained(path, name).items()})


def count(path: str, file: str, last: date | None = None) -> None:
    """The programme as it is, and its market with each unhedged roll."""
    hedged = read_toml(DATA / f"{file}.toml")
    for label, keys in ({"hedged swap": {}} | UNHEDGED).items():
        name = f"risk/{file} {label}"
        with backtester.open_database(path) as ledger:
            ledger.run(hedged | keys, name=name, last=last)
        began = time.process_time()
        with Database.open(path) as db:
            columns, rows = count_exceptions(db, name).counts
        print(f"\n{file}, {label}: counted in {time.process_time() - began:.0f} CPU-seconds")
        print(pd.DataFrame(rows, columns=columns).round(4).to_string(index=False), flush=True)


def main(path: str, *parts: str) -> None:
    jobs = {
        "explain": lambda: explain(path),
        "50etf": lambda: count(path, "50etf-swaps"),
        "reconstructed": lambda: count(path, "variance-since-1990", date(2026, 2, 20)),
    }
    for part in parts or jobs:
        jobs[part]()


if __name__ == "__main__":
    main(*sys.argv[1:])
