"""The peers' side of each comparison. It runs in their environment, without backtester."""

import json
import math
import sqlite3
import sys
import time
from pathlib import Path

# What backtester stores of an OptionMetrics row, so that pandas reads no more than we keep.
KEPT = ["date", "symbol", "exdate", "cp_flag", "strike_price", "best_bid", "best_offer"]
KEPT += ["volume", "open_interest"]


def pandas_ingest(database: str, *files: str) -> None:
    import pandas as pd

    is_optionmetrics = "best_bid" in pd.read_csv(files[0], nrows=0)
    with sqlite3.connect(database) as connection:
        for file in files:
            quotes = pd.read_csv(file, usecols=KEPT if is_optionmetrics else None)
            quotes.to_sql("quotes", connection, if_exists="append", index=False)
        expiry = "exdate" if is_optionmetrics else "expiry"
        connection.execute(f"CREATE INDEX quotes_by_slice ON quotes (date, {expiry})")


def quantlib_strikes(file: str) -> None:
    """It is handed the forward and the out-of-the-money mids, which we find for ourselves."""
    import QuantLib as ql

    slices = json.loads(Path(file).read_text())
    today = ql.Settings.instance().evaluationDate = ql.Date(2, 1, 2019)
    basis = ql.Actual365Fixed()
    no_rate = ql.YieldTermStructureHandle(ql.FlatForward(today, 0.0, basis))
    fair, began = [], time.process_time()
    for days, forward, strikes, mids in slices:
        vols = [
            ql.blackFormulaImpliedStdDev(
                ql.Option.Put if k < forward else ql.Option.Call, k, forward, mid
            )
            / math.sqrt(days / 365)
            for k, mid in zip(strikes, mids, strict=True)
        ]
        surface = ql.BlackVarianceSurface(
            today, ql.NullCalendar(), [today + days], strikes, ql.Matrix([[v] for v in vols]), basis
        )
        surface.enableExtrapolation()
        process = ql.BlackScholesMertonProcess(
            ql.QuoteHandle(ql.SimpleQuote(forward)),
            no_rate,
            no_rate,
            ql.BlackVolTermStructureHandle(surface),
        )
        boundary = min(strikes, key=lambda k: abs(k - forward))
        calls, puts = [k for k in strikes if k >= boundary], [k for k in strikes if k <= boundary]
        swap = ql.VarianceSwap(ql.Position.Long, 0.04, 1.0, today, today + days)
        swap.setPricingEngine(ql.ReplicatingVarianceSwapEngine(process, 5.0, calls, puts))
        fair.append(100 * math.sqrt(swap.variance()))
    print(json.dumps({"seconds": time.process_time() - began, "strikes": fair}))


if __name__ == "__main__":
    jobs = {job.__name__: job for job in (pandas_ingest, quantlib_strikes)}
    jobs[sys.argv[1]](*sys.argv[2:])
