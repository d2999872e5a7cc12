"""The put roll in optopsy and opstrat_backtester. It runs in their environment.

On the eve of each monthly expiry, the put held is bought back at the ask, and the next month's
is sold at the bid, at the strike nearest the close. Each peer is handed only the monthly puts,
picked out in the quickest way found.
"""

import json
import sys
import time
from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import pandas as pd
from pyarrow import DictionaryArray, Table, csv, ipc, memory_map

FIRST_DAY, LAST_DAY = pd.Timestamp("2013-01-17"), pd.Timestamp("2013-12-19")
MULTIPLIER, LONGEST_DAYS = 100, 40
DAY = pd.Timedelta(days=1)


def monthly_puts(file: str) -> pd.DataFrame:
    if file.endswith(".csv"):
        table = csv.read_csv(file, convert_options=csv.ConvertOptions(auto_dict_encode=True))
    else:
        table = ipc.open_file(memory_map(file)).read_all()
    kept = []
    for batch in table.to_batches():
        is_monthly, is_put = _equals(batch["root"], "SPX"), _equals(batch["type"], "put")
        days_left = batch["expiry"].to_numpy(False) - batch["date"].to_numpy(False)
        kept.append(batch.filter(is_monthly & is_put & (days_left <= LONGEST_DAYS * DAY)))
    rows = Table.from_batches(kept).to_pandas(date_as_object=False)
    types = dict.fromkeys(("date", "expiry"), "datetime64[us]")
    return rows.astype(types | dict.fromkeys(("underlying", "type"), "str"))


def _equals(column: DictionaryArray, word: str) -> Any:
    return (column.dictionary.to_numpy(False) == word)[column.indices.to_numpy()]


def entry_days(puts: pd.DataFrame) -> dict[pd.Timestamp, pd.Timestamp]:
    """By the expiry that is sold."""
    expiries = sorted(e for e in puts["expiry"].unique() if FIRST_DAY < e <= LAST_DAY + DAY)
    return {expiry: before - DAY for before, expiry in pairwise(expiries)}


def nearest(rows: pd.DataFrame, spot: str) -> pd.Series:
    """Of two strikes as near, the lower."""
    rows = rows.sort_values("strike")
    return rows.iloc[(rows["strike"] - rows[spot]).abs().argmin()]


def optopsy(puts: pd.DataFrame) -> dict[str, float]:
    import optopsy

    names = {"underlying": "underlying_symbol", "type": "option_type"}
    names |= {"expiry": "expiration", "date": "quote_date"}
    trades = optopsy.short_puts(
        puts.rename(columns=names),
        max_entry_dte=LONGEST_DAYS,
        exit_dte=1,
        max_otm_pct=0.2,
        slippage="spread",
        raw=True,
    )
    profits = {}
    for expiry, day in entry_days(puts).items():
        on_day = (trades["expiration"] == expiry) & (trades["dte_entry"] == (expiry - day).days)
        trade = nearest(trades[on_day], "underlying_price_entry")
        profits[str(day.date())] = MULTIPLIER * (trade["entry"] - trade["exit"])
    return profits


def opstrat(puts: pd.DataFrame) -> dict[str, float]:
    """It fills each order a session late, selling at the `low` and buying at the `high`.

    So each order is given a session early, for the put that the next close will pick.
    """
    from opstrat_backtester import Backtester, Strategy
    from opstrat_backtester.data.datasource import DataSource

    rows = puts.assign(
        time=puts["date"].dt.tz_localize("UTC"),
        symbol=puts["expiry"].astype("int64") + puts["strike"].astype("int64"),
        expiry_date=puts["expiry"],
        low=puts["bid"],
        high=puts["ask"],
        close=(puts["bid"] + puts["ask"]) / 2,
    )
    closes = rows.groupby("time")["underlying_price"].first()
    session_before = {day.date(): before for before, day in pairwise(closes.index)}
    orders: dict[pd.Timestamp, list[dict[str, int]]] = {}
    entered = {}
    for expiry, day in entry_days(puts).items():
        put = nearest(rows[(rows["date"] == day) & (rows["expiry"] == expiry)], "underlying_price")
        entered[put["symbol"]] = str(day.date())
        for when, quantity in ((day, -MULTIPLIER), (expiry - DAY, MULTIPLIER)):
            order = {"ticker": put["symbol"], "quantity": quantity}
            orders.setdefault(session_before[when.date()], []).append(order)

    class Source(DataSource):
        def stream_options_data(self, **_: object) -> Iterator[pd.DataFrame]:
            yield from (month for _, month in rows.groupby(rows["date"].dt.month))

        def stream_stock_data(self, **_: object) -> Iterator[pd.DataFrame]:
            yield closes.rename("close").rename_axis("date").reset_index()

    class Roll(Strategy):
        def generate_signals(self, date: pd.Timestamp, **_: object) -> tuple[Any, Any]:
            return orders.get(date, []), {}

    backtest = Backtester("SPX", Roll(), str(FIRST_DAY), str(LAST_DAY))
    backtest.set_data_source(Source())
    _, fills = backtest.run()
    return {entered[put]: -cost for put, cost in fills.groupby("ticker")["cost"].sum().items()}


if __name__ == "__main__":
    peer, file, *is_warm = sys.argv[1:]
    roll = {"optopsy": optopsy, "opstrat": opstrat}[peer]
    result = roll(monthly_puts(file))
    if is_warm:
        began = time.process_time()
        roll(monthly_puts(file))
        print(time.process_time() - began)
    else:
        print(json.dumps(result))
