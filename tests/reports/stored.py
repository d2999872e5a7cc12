"""Closed-form markets in a database, with a few runs to ask questions of."""

import numpy as np
import pandas as pd

from backtester.market.quotes import Series
from tests.markets import FlatMarket, prices_from, session

VEGA = 100_000
CRASH, CRASH_DAY = -0.08, session(6)
MARKUP = "</script><img src=x onerror=alert(1)><b>'%{y}\" &amp;"
FORMULA = '=1+1";<a href="x">t</a>'
SETTINGS = """[underlyings.SIM]
calendar = "weekdays"
american = false
dividend_yield = 0.0
"""


def crash_market():
    """From 6 January to 10 February 2031, with a fall on 14 January."""
    returns = 0.008 * np.sin(2.4 * np.arange(1, 26))
    returns[5] = CRASH
    series = [Series("SIM", session(10)), Series("SIM", session(25))]
    strikes = np.arange(60.0, 131.0)
    return FlatMarket(prices_from(returns), strikes=strikes, half_spread=0.01, series=series)


def chain_frame(market):
    parts = []
    for day in market.days:
        for series in market.listed(day):
            quotes = market.quotes(day, series)
            names = {"date": day, "underlying": "SIM", "root": "SIM", "expiry": series.expiry}
            for kind, bid, ask in (
                ("C", quotes.call_bid, quotes.call_ask),
                ("P", quotes.put_bid, quotes.put_ask),
            ):
                prices = {"strike": quotes.strikes, "bid": bid.round(8), "ask": ask.round(8) + 1e-6}
                parts.append(pd.DataFrame(names | {"type": kind} | prices))
    return pd.concat(parts, ignore_index=True)


def store(db, market, folder):
    (folder / "market.toml").write_text(SETTINGS)
    db.ingest(folder / "market.toml")
    db.ingest(pd.DataFrame({"date": market.days, "close": market.closes}), symbol="SIM")
    db.ingest(chain_frame(market))


def trade(name, first, last, **terms):
    common = {"contract": "variance_swap", "side": "short", "vega_notional": VEGA}
    return common | {"id": name, "start": session(first), "expiry": session(last)} | terms


def programme(name, *trades, **tables):
    """By default two trades in turn, the second of half the size."""
    trades = trades or (trade("first", 0, 10), trade("second", 10, 25, vega_notional=VEGA / 2))
    keys = {"name": name, "underlying": "SIM", "trades": list(trades), "market": {"rate": 0.0}}
    return keys | {"hedge": {"whole_lots": False}} | tables


def fill(db, folder):
    store(db, crash_market(), folder)
    db.run(programme("book"))
    db.run(programme("naked", hedge={"method": "none"}))
    db.run(programme(MARKUP, trade(FORMULA, 0, 10)))
