"""Prints the table of variance swaps on every real market, for docs/explanation/results.md.

Usage: python scripts/market_results.py DATABASE

Each backtest is stored under a name that begins `markets/`, replacing any of that name.
"""

import sys
from typing import Any

import pandas as pd

import backtester

NSE_STOCKS = (
    "AXISBANK BAJAJ-AUTO HDFCBANK ICICIBANK INDUSINDBK INFY ITC KOTAKBANK RELIANCE SBIN TCS"
)
# What each set lacks is made up for as docs/reference/markets.md describes.
SETS: list[tuple[str, list[str], str, str, dict[str, Any]]] = [
    ("SPX, November 2008", ["SPX"], "2008-11-03", "2008-11-28", {"tenor_days": 18}),
    ("SPX, February 2018", ["SPX"], "2018-02-01", "2018-02-28", {"root": "SPXW"}),
    ("SPX, 2019 H1", ["SPX"], "2019-01-02", "2019-06-28", {}),
    ("AAPL, April 2016, weekly", ["AAPL"], "2016-04-01", "2016-04-29", {"tenor_days": 7}),
    ("50ETF, 2015", ["510050"], "2015-02-09", "2016-01-27", {}),
    ("50ETF, 2016 to 2024", ["510050"], "2016-01-27", "2024-05-21", {}),
    ("NIFTY, 2024 to 2025", ["NIFTY"], "2024-11-01", "2025-04-30", {"rate": 0.065}),
    ("Nikkei, April 2025", ["NK225"], "2025-04-01", "2025-05-09", {}),
    ("Bitcoin, 2026 Q1", ["BTC"], "2025-12-30", "2026-03-31", {}),
    ("NSE indices, 2026 Q1", ["NIFTY", "BANKNIFTY"], "2026-01-01", "2026-03-27", {"rate": 0.055}),
    (
        "NSE stocks, 2026 Q1",
        [f"{name}.NS" for name in NSE_STOCKS.split()],
        "2026-01-01",
        "2026-03-27",
        {"rate": 0.055},
    ),
]


def settled_trades(
    db: backtester.Database, symbol: str, first: str, last: str, keys: dict[str, Any]
) -> pd.DataFrame:
    """A row for each, in points of vega notional."""
    roll = {"contract": "variance_swap", "side": "short", "vega_notional": 100_000}
    market = {"missing_settlement": "close", "missing_fixing": "disrupted"}
    programme = {
        "underlying": symbol,
        "root": keys.get("root"),
        "roll": roll | {"tenor_days": keys.get("tenor_days", 30)},
        "hedge": {"whole_lots": False},
        "costs": {"assumed_half_spread": 0.25},
        "market": market | {"rate": keys.get("rate")},
    }
    run = db.run(programme, name=f"markets/{symbol} {first}", first=first, last=last, replace=True)
    trades = run.view("trades").set_index("trade").query("status == 'settled'")
    pnl = run.view("pnl").groupby("trade")[["contract", "costs", "total"]].sum().loc[trades.index]
    return pnl.div(trades["vega_notional"], axis=0)


def main(path: str) -> None:
    print("| Market | Trades | Unhedged | Hedged | Worst hedged | Spreads |")
    print("|---|--:|--:|--:|--:|--:|")
    with backtester.open_database(path) as db:
        for name, symbols, *terms in SETS:
            pnl = pd.concat([settled_trades(db, symbol, *terms) for symbol in symbols])
            miss = (pnl["total"] - pnl["costs"]).to_numpy()
            figures = pnl["contract"].abs().mean(), abs(miss).mean(), miss[abs(miss).argmax()]
            cells = [f"{figure:.2f}" for figure in (*figures, -pnl["costs"].mean())]
            print(f"| {name} | {len(pnl)} | {' | '.join(cells)} |")


if __name__ == "__main__":
    main(*sys.argv[1:])
