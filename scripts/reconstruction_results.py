"""Fits the built-in shape, and prints the tables of docs/explanation/results.md.

It reads the folder of real market data that the tests use, and keeps its databases in --work.
All the studies together take about ten minutes.
"""

import argparse
import os
import time
import tomllib
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import date
from itertools import groupby
from pathlib import Path
from typing import Any

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
import pandas as pd

import backtester
from backtester.api import shaping
from backtester.api.opening import opened
from backtester.api.shaping import Companions
from backtester.ledger.causes import CUBIC_CAUSES
from backtester.pricing.index import index
from backtester.reconstruction import real_chains
from backtester.reconstruction.shape import BUILT_IN
from backtester.runs.sources import open_source
from backtester.strategies.market_settings import MarketSettings

Keys = dict[str, Any]

EXAMPLES = Path(__file__).parents[1] / "data"
FREE = [
    "indices/DTB3.csv",
    *(f"series/DGS{tenor}.csv" for tenor in ("1MO", "3MO", "6MO", "1")),
    *(f"series/{name}_History.csv" for name in ("SPX", "VIX")),
    *(f"indices/{name}_History.csv" for name in ("VIX9D", "VIX3M", "VIX6M", "SKEW")),
    "indices/SPTR.csv",
]
SPX_CHAINS = [
    "series/SET_History.csv",
    *(f"spx-{name}" for name in ("2008-nov", "2018-feb", "2019h1", "2023-inbox")),
    *(f"layouts/{name}" for name in ("cboe-download", "ivolatility")),
    "layouts/cboe-datashop/UnderlyingOptionsEODQuotes_2004-01-02.csv",
]
# Each database's files, by the symbol that they need to be given.
DATABASES: dict[str, dict[str | None, list[str]]] = {
    "free": {None: FREE},
    "readme": {None: [f"series/{name}.csv" for name in ("SPX_History", "VIX_History", "DGS3MO")]},
    "vix-only": {None: [name for name in FREE if "indices/VIX" not in name and "SKEW" not in name]},
    "spx": {None: FREE + SPX_CHAINS},
    "nifty": {None: ["nifty-2025", "series/nifty-yahoo.csv", "series/india-vix-yahoo.csv"]},
    "50etf": {
        "510050": [f"50etf-2015-2024/{name}" for name in ("markets.toml", "closes.csv", "chains")],
        "IVX": ["indices/iVX.csv"],
    },
}
# A root, a start and an expiry. March 2020 has one day's chain, which shows only prices.
PERIODS = {
    "Nov 2008": ("SPX", "2008-11-03", "2008-11-21"),
    "Feb 2018": ("SPXW", "2018-02-01", "2018-02-28"),
    "May 2019": ("SPXW", "2019-04-18", "2019-05-17"),
    "Mar 2020": ("SPXW", "2020-03-20", "2020-04-17"),
    "Feb 2023": ("SPXW", "2023-02-23", "2023-03-06"),
}
OTC, LISTED = {"vega_notional": 100_000}, {"lots": 100}
CONTRACTS = {
    "variance swap": OTC | {"contract": "variance_swap"},
    "capped at 2.5": OTC | {"contract": "variance_swap", "cap": 2.5},
    "gamma swap": OTC | {"contract": "gamma_swap"},
    "corridor over 95%": OTC | {"contract": "corridor_variance_swap", "lower_multiple": 0.95},
    "conditional": OTC | {"contract": "conditional_variance_swap", "lower_multiple": 0.95},
    "volatility swap": OTC | {"contract": "volatility_swap"},
    "power 0.75": OTC | {"contract": "power_claim", "power": 0.75},
    "exponential": OTC | {"contract": "exponential_claim", "exponent": -10},
    "variance call": OTC | {"contract": "variance_call"},
    "volatility call": OTC | {"contract": "volatility_call"},
    "95% put": LISTED | {"contract": "put", "moneyness": 0.95},
    "100% call": LISTED | {"contract": "call", "moneyness": 1.0},
}
PROTECTIONS = "puts", "put-spreads", "variance", "variance-calls"
CRISES = {
    "1998": ("1998-07-17", "1998-08-31"),
    "2000-02": ("2000-03-24", "2002-10-09"),
    "2007-09": ("2007-10-09", "2009-03-09"),
    "Feb 2018": ("2018-01-26", "2018-02-08"),
    "2020": ("2020-02-19", "2020-03-23"),
    "2022": ("2022-01-03", "2022-10-12"),
}
LAST_DAY = "2026-02-20"  # of the rates


class Studies:
    def __init__(self, data: Path, work: Path) -> None:
        self.data, self.work = data, work

    def path(self, name: str) -> str:
        path = self.work / f"{name}.db"
        if not path.exists():
            with backtester.open_database(path.with_suffix(".part")) as db:
                for symbol, files in DATABASES[name].items():
                    for file in files:  # in turn, so that a later rate outranks an earlier
                        db.ingest(self.data / file, symbol=symbol)
            path.with_suffix(".part").rename(path)
        return str(path)

    @contextmanager
    def database(self, name: str) -> Iterator[backtester.Database]:
        with backtester.open_database(self.path(name)) as db:
            yield db

    def shape_of_2019(self) -> Path:
        out, year = self.work / "2019.toml", (date(2019, 1, 1), date(2019, 6, 30))
        shaping.fit_to_file(self.path("spx"), "SPX", Companions(), *year, out)
        return out

    def shape(self) -> None:
        """Rewrites the built-in shape, but for its eras, and measures those."""
        shaping.fit_to_file(self.path("spx"), "SPX", Companions(), None, None, BUILT_IN)
        with opened(self.path("spx")) as db:
            made = open_source(db, "SPX", MarketSettings(chains="reconstructed"))
            real = open_source(db, "SPX", MarketSettings())
            days = real_chains.real_days(real, made.history, date.min, date.max)
        years = groupby(days, lambda real: real.day.year)
        eras = {year: real_chains.measured_era([*same]).model_dump() for year, same in years}
        show("How the real chains are listed", pd.DataFrame(eras).T.drop(columns="since"))

    def volatility(self) -> None:
        for label, shape in (("2019", self.shape_of_2019()), ("all", None)):
            errors = shaping.errors_of_file(self.path("spx"), "SPX", None, None, None, shape)
            show(f"Fitted on {label}", pd.DataFrame(errors).set_index(["tenor_days", "year"]))
        vix_only = tomllib.loads(BUILT_IN.read_text())
        keys = {"skew_index": None, "tenors": [t | {"index": None} for t in vix_only["tenors"]]}
        with opened(self.path("spx")) as db:
            errors = shaping.errors(db, shaping.Shape(**vix_only | keys), date.min, date.max)
        table = pd.DataFrame(errors).set_index(["tenor_days", "year"])
        show("Fitted on all, from the VIX alone", table)

    def contracts(self) -> None:
        shapes = {"real": None, "2019": {"shape": str(self.shape_of_2019())}, "all": {}}
        rows = {}
        with self.database("spx") as db:
            for period, (root, start, expiry) in PERIODS.items():
                for name, terms in CONTRACTS.items():
                    trade = terms | {"side": "short", "start": start, "expiry": expiry}
                    for label, shape in shapes.items():
                        market = {} if shape is None else reconstructed(expiries="daily", **shape)
                        last = start if period == "Mar 2020" else expiry
                        rows[name, period, label] = outcome(db, root, trade, market, last)
        for measure, column in pd.DataFrame(rows).T.items():
            table = column.unstack([1, 2], sort=False).loc[[*CONTRACTS]]
            show(measure, table.dropna(axis=1, how="all"))

    def indices(self) -> None:
        """The chains' own VIX against the real one, and their variance swap against Citi's."""
        citi = pd.read_csv(self.data / "indices/citi-variance-swaps.csv").query("name == 'SPX'")
        days = pd.to_datetime(citi["date"].astype(str)).dt.date
        marks = 100 * citi["value"].groupby(days).last()
        with opened(self.path("free")) as db:
            source = open_source(db, "SPX", MarketSettings(chains="reconstructed"))
            sample = [
                row for day in source.history.days[::7] for row in index(source, 30, day, day)
            ]
            own = pd.Series({r.date: r.vix - source.series_value(r.date, "VIX") for r in sample})
            rows = index(source, 30, min(marks.index), max(marks.index))
        swaps = pd.Series({row.date: row.variance_swap for row in rows})
        gaps = {"Cboe's method, less the VIX": own, "Variance swap, less Citi's": swaps - marks}
        show("Points", pd.DataFrame({name: summary(gap.dropna()) for name, gap in gaps.items()}).T)

    def cboe(self) -> None:
        published = pd.read_csv(
            self.data / "indices/cboe-strategies-1990-2003.csv", index_col=0, parse_dates=True
        )
        rows = {}
        for database, spread in (("free", 0.0), ("free", 1.0), ("vix-only", 0.0)):
            with self.database(database) as db:
                for name in ("PPUT", "BXM", "PUT"):
                    keys = example(f"cboe-{name.lower()}") | {"costs": {"spread": spread}}
                    capital = daily(db.run(keys, last="2003-12-31", replace=True).view("capital"))
                    rows[database, spread, name] = against_index(capital, published[name])
        show("Against Cboe's indices, 1990 to 2003", pd.DataFrame(rows).T, 3)

    def others(self) -> None:
        for name, symbol, index_name, split in (
            ("nifty", "NIFTY", "INDIAVIX", date(2025, 3, 1)),
            ("50etf", "510050", "IVX", date(2016, 9, 1)),
        ):
            out, path = self.work / f"{name}.toml", self.path(name)
            shaping.fit_to_file(path, symbol, Companions(index_name), None, split, out)
            errors = shaping.errors_of_file(path, symbol, None, split, None, out)
            show(f"{symbol} from {split}, fitted before", pd.DataFrame(errors))
            roll = OTC | {"contract": "variance_swap", "side": "short", "tenor_days": 30}
            keys = {"name": name, "underlying": symbol, "costs": {"spread": 0.0}}
            keys["hedge"] = {"whole_lots": False}
            with self.database(name) as db:
                real = settled(db.run(keys | {"roll": roll}, first=split, replace=True))
                if name == "50etf":
                    real = real[real["expiry"] <= "2018-02-14"]  # iVX ends
                dates = real[["start", "expiry"]].astype(str).to_dict("records")
                roll.pop("tenor_days")
                keys |= {"trades": [roll | each for each in dates]}
                keys["market"] = reconstructed(shape=str(out))
                made = settled(db.run(keys, replace=True))
            measures = "strike", "contract", "hedged"
            gaps = {m: summary(made[m] - real[m].to_numpy()) for m in measures}
            show("Variance swaps, reconstructed less real", pd.DataFrame(gaps).T)
            show("Real hedged results", summary(real["hedged"]))

    def jumps(self) -> None:
        with self.database("readme") as db:
            run = db.run(example("variance-since-1990"), last=LAST_DAY, replace=True)
            causes = run.view("attribution", by=["year", "cause"], points=True)
            days = run.view("attribution", by="day", cause=CUBIC_CAUSES, points=True)
        table = causes.pivot(index="year", columns="cause", values="amount")
        show("Points", table.assign(both=table[[*CUBIC_CAUSES]].sum(axis=1)))
        show("In all", table.sum())
        show("The worst days", days.nsmallest(5, "amount"))

    def protection(self) -> None:
        rows = {}
        with self.database("free") as db:
            for name in PROTECTIONS:
                run = db.run(example(f"protect-{name}"), last=LAST_DAY, replace=True)
                capital = daily(run.view("capital"))
                rows["none"] = as_protection(capital["benchmark"])
                rows[name] = as_protection(capital["equity"])
        show("Per cent", pd.DataFrame(rows).T)

    def speed(self) -> None:
        keys, rows = example("variance-since-1990"), {}
        for label, database, chains, first, last in (
            ("warm-up", "spx", "reconstructed", "2019-01-02", "2019-01-31"),
            ("listed, 2019", "spx", "listed", "2019-01-02", "2019-06-28"),
            ("listed again, smiles stored", "spx", "listed", "2019-01-02", "2019-06-28"),
            ("reconstructed, 2019", "spx", "reconstructed", "2019-01-02", "2019-06-28"),
            ("reconstructed, 36 years", "free", "reconstructed", None, LAST_DAY),
        ):
            with self.database(database) as db:
                began = time.process_time()
                programme = keys | {"market": {"chains": chains}}
                run = db.run(programme, first=first, last=last, replace=True)
                seconds = time.process_time() - began
                rows[label] = 1000 * seconds / len(run.view("marks"))
        show("CPU milliseconds a trade-day", pd.Series(rows).drop("warm-up"))


def example(name: str) -> Keys:
    return tomllib.loads((EXAMPLES / f"{name}.toml").read_text())


def reconstructed(**keys: Any) -> Keys:
    return {"chains": "reconstructed", "reconstruction": keys}


def outcome(db: backtester.Database, root: str, trade: Keys, market: Keys, last: str) -> Keys:
    """A swap's strike or an option's premium, and the hedged result at mids, in points of vega.

    A listed option's premium is in tenths of a per cent of its strike.
    """
    is_listed = "lots" in trade
    keys = {"name": "contract", "underlying": "SPX", "root": root, "trades": [trade]}
    hedge = {"whole_lots": False} | ({"method": "delta"} if is_listed else {})
    keys |= {"market": market, "hedge": hedge, "costs": {"spread": 0.0}}
    run = db.run(keys, last=last, replace=True)
    booked = run.view("trades").iloc[0]
    if is_listed:
        price = booked["premium"] / (100 * trade["lots"] * booked["strike"]) * 1000
    else:
        price = booked["premium"] / booked["vega_notional"] or booked["strike"]
    hedged = run.view("pnl")["total"].sum() / booked["vega_notional"]
    return {"price": price, "hedged result": hedged if booked["status"] == "settled" else np.nan}


def settled(run: backtester.Run) -> pd.DataFrame:
    trades = run.view("trades").query("status == 'settled'").set_index("trade")
    pnl = run.view("pnl").groupby("trade")[["contract", "total"]].sum() / OTC["vega_notional"]
    return trades.assign(contract=pnl["contract"], hedged=pnl["total"]).sort_values("start")


def daily(capital: pd.DataFrame) -> pd.DataFrame:
    return capital.set_index(pd.to_datetime(capital["date"]))


def yearly_return(levels: pd.Series) -> float:
    years = (levels.index[-1] - levels.index[0]).days / 365.25
    return 100 * ((levels.iloc[-1] / levels.iloc[0]) ** (1 / years) - 1)


def against_index(capital: pd.DataFrame, published: pd.Series) -> Keys:
    """The overlay is a calendar month's return, less that of the investment alone."""
    levels = capital[["equity", "benchmark"]].join(published.rename("index"), how="inner").dropna()
    months = levels.resample("ME").last().pct_change().dropna()
    ours, theirs = (months[column] - months["benchmark"] for column in ("equity", "index"))
    halves = levels[:"1996-12-31"], levels["1996-12-31":]
    first, second = (yearly_return(h["equity"]) - yearly_return(h["index"]) for h in halves)
    return {
        "% a year": yearly_return(levels["equity"]),
        "published": yearly_return(levels["index"]),
        "gap": yearly_return(levels["equity"]) - yearly_return(levels["index"]),
        "to 1996": first,
        "from 1997": second,
        "correlation": ours.corr(theirs),
        "tracking error": 100 * (ours - theirs).std() * 12**0.5,
    }


def as_protection(equity: pd.Series) -> Keys:
    figures = {
        "a year": yearly_return(equity),
        "worst drawdown": 100 * (equity / equity.cummax() - 1).min(),
        "worst month": 100 * equity.resample("ME").last().pct_change().min(),
    }
    return figures | {name: 100 * (equity[b] / equity[a] - 1) for name, (a, b) in CRISES.items()}


def summary(gaps: pd.Series) -> pd.Series:
    rms, worst = (gaps**2).mean() ** 0.5, gaps.iloc[gaps.abs().argmax()]
    return pd.Series({"count": len(gaps), "mean": gaps.mean(), "rms": rms, "worst": worst})


def show(title: str, table: pd.DataFrame | pd.Series, places: int = 2) -> None:
    table = table.sort_index() if table.index.names[0] == "tenor_days" else table
    print(f"\n{title}\n{table.to_string(float_format=lambda x: f'{x:.{places}f}')}", flush=True)


STUDIES: dict[str, Callable[[Studies], None]] = {
    study.__name__: study
    for study in (
        Studies.shape,
        Studies.volatility,
        Studies.contracts,
        Studies.indices,
        Studies.cboe,
        Studies.others,
        Studies.jumps,
        Studies.protection,
        Studies.speed,
    )
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="+", choices=STUDIES)
    parser.add_argument("--data", type=Path, default=os.environ.get("BACKTESTER_TEST_DATA"))
    parser.add_argument("--work", type=Path, required=True)
    asked = parser.parse_args()
    if not asked.data:
        parser.error("give --data, or set BACKTESTER_TEST_DATA")
    asked.work.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore", backtester.BacktesterWarning)
    for name in asked.studies:
        STUDIES[name](Studies(asked.data, asked.work))


if __name__ == "__main__":
    main()
