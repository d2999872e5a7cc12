"""A portfolio with and without its programme. docs/reference/reports.md defines each term."""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from backtester.quant.arrays import Array
from backtester.quant.daily_risk import daily_deviation
from backtester.reports.history import LISTED, SYNTHETIC, History
from backtester.strategies.rolling import RESTRUCK

CRASH = 0.10
"""The least drawdown of the portfolio alone that counts as a crash."""

_FEWEST_FALLS, _LEAST_FALL = 3, 0.02
_FEWEST_CALM_SESSIONS = 15
# A swap's fixed leg, over its vega notional times its strike.
_FIXED_LEGS = {
    "variance_swap": 0.5,
    "gamma_swap": 0.5,
    "corridor_variance_swap": 0.5,
    "conditional_variance_swap": 0.5,
    "volatility_swap": 1.0,
}


class Fall(NamedTuple):
    """From one close to a later one. `pnl` is the programme's between them. `premium` and
    `lifetime_pnl` are those of the trades then held."""

    peak: pd.Timestamp
    trough: pd.Timestamp
    alone: float
    protected: float
    pnl: float
    premium: float | None
    lifetime_pnl: float

    @property
    def payoff(self) -> float | None:
        return _per_premium(self.pnl, self.premium)

    @property
    def kept(self) -> float | None:
        return _per_premium(self.lifetime_pnl, self.premium)


class ProtectionFigures(NamedTuple):
    """Shares of equity, but for the last three. A benchmark is the portfolio alone."""

    portfolio_return: float
    benchmark_return: float
    portfolio_annual_return: float | None
    benchmark_annual_return: float | None
    portfolio_volatility: float | None
    benchmark_volatility: float | None
    portfolio_drawdown: float
    benchmark_drawdown: float
    premium_a_year: float | None
    carry_a_year: float | None
    crashes: int
    crash_payoff: float | None
    crash_payoff_kept: float | None


def protection_of(history: History) -> "Protection | None":
    return Protection(history) if history.invested_in and len(history.capital) else None


class Protection:
    """`days` has each close's `equity`, `benchmark` and `pnl`, and the returns on the first two."""

    def __init__(self, history: History) -> None:
        self._history, self.invested_in = history, history.invested_in
        days = history.capital.set_index("date")
        first = days.iloc[0]
        self.amount = float(first["equity"] - first["pnl"] - first["investment_pnl"])
        before = days[["equity", "benchmark"]].shift(fill_value=self.amount)
        before = before.where(before > 0)  # nothing is a share of an equity that is spent
        self.days = days[["equity", "benchmark", "pnl"]].assign(
            protected=days["equity"] / before["equity"] - 1,
            alone=days["benchmark"] / before["benchmark"] - 1,
            pnl_share=days["pnl"] / before["equity"],
        )
        self._sized_from = days["equity"].where(days["equity"] > 0)

    @property
    def by_strategy(self) -> dict[str, "Protection"]:
        """The portfolio with each strategy of a book alone, making the same shares of equity."""
        history = self._history
        return {name: self._with_only(name) for name in history.strategies if history.is_book}

    def _with_only(self, strategy: str) -> "Protection":
        own, book = Protection(self._history), self._history.book
        pnl = book[book["strategy"] == strategy].set_index("date")["total"]
        pnl = pnl.reindex(self.days.index, fill_value=0.0)
        shares = pnl / self._sized_from.shift(fill_value=self.amount)
        returns = self.days["alone"] + shares
        equity = self.amount * (1 + returns).cumprod()
        own.days = self.days.assign(equity=equity, pnl=pnl, protected=returns, pnl_share=shares)
        own._trades = self._trades[self._trades["strategy"] == strategy]
        return own

    @cached_property
    def figures(self) -> ProtectionFigures:
        days, years = self.days, self._history.years
        growth = [float(days[name].iloc[-1]) / self.amount for name in ("equity", "benchmark")]
        annual = [g ** (1 / years) - 1 if years >= 1 and g > 0 else None for g in growth]
        crashes = [fall for fall in self.falls if fall.alone <= -CRASH]
        # As shares of equity, or the latest crash would outweigh those of a smaller portfolio.
        amounts = np.array([(c.pnl, c.lifetime_pnl, c.premium) for c in crashes], float)
        equities = self._sized_from[[crash.peak for crash in crashes]]
        pnl, kept, premium = map(float, (1 / equities.to_numpy()) @ amounts.reshape(-1, 3))
        return ProtectionFigures(
            portfolio_return=growth[0] - 1,
            benchmark_return=growth[1] - 1,
            portfolio_annual_return=annual[0],
            benchmark_annual_return=annual[1],
            portfolio_volatility=self._volatility("protected"),
            benchmark_volatility=self._volatility("alone"),
            portfolio_drawdown=float(self.drawdowns("equity").min()),
            benchmark_drawdown=float(self.drawdowns("benchmark").min()),
            premium_a_year=self._premium_a_year(),
            carry_a_year=self._carry_a_year(),
            crashes=len(crashes),
            crash_payoff=_per_premium(pnl, premium),
            crash_payoff_kept=_per_premium(kept, premium),
        )

    @cached_property
    def falls(self) -> list[Fall]:
        """The benchmark's crashes, and lesser falls to make up three, the deepest first."""
        levels, dates = self.days["benchmark"].to_numpy(), self.days.index
        deepest = sorted((levels[low] / levels[high], high, low) for high, low in _falls(levels))
        return [
            self.over(dates[high], dates[low])
            for rank, (left, high, low) in enumerate(deepest)
            if left - 1 <= -(_LEAST_FALL if rank < _FEWEST_FALLS else CRASH)
        ]

    def over(self, peak: pd.Timestamp, trough: pd.Timestamp) -> Fall:
        """A date on which the book was shut stands for the close before."""
        days, held = self.days, self._held(peak, trough)
        start, end = (days[days.index <= day].iloc[-1] for day in (peak, trough))
        pnl = days.loc[(days.index > peak) & (days.index <= trough), "pnl"]
        return Fall(
            peak,
            trough,
            alone=float(end["benchmark"] / start["benchmark"] - 1),
            protected=float(end["equity"] / start["equity"] - 1)
            if start["equity"] > 0
            else math.nan,
            pnl=math.fsum(pnl),
            premium=_known(math.fsum(held["premium"])),
            lifetime_pnl=math.fsum(held["total"]),
        )

    def drawdowns(self, column: str) -> "pd.Series[float]":
        return self.days[column] / self.days[column].cummax().clip(lower=self.amount) - 1

    def _held(self, peak: pd.Timestamp, trough: pd.Timestamp) -> pd.DataFrame:
        return self._trades[(self._trades["date"] < trough) & (self._trades["end"] > peak)]

    def _carry_a_year(self) -> float | None:
        """The whole life of a fall's trades is left out, since what they give back after the
        low is no running cost."""
        dates, is_calm = self.days.index, np.ones(len(self.days), bool)
        for fall in self.falls:
            held = self._held(fall.peak, fall.trough)
            first, last = min([fall.peak, *held["date"]]), max([fall.trough, *held["end"]])
            is_calm &= (dates <= first) | (dates > last)
        shares = self.days["pnl_share"].to_numpy()[is_calm]
        sessions = len(shares) - 1  # the first close has an entry's costs, but no time has passed
        return (
            _known(shares.sum() * self._history.days_a_year / sessions)
            if sessions >= _FEWEST_CALM_SESSIONS
            else None
        )

    def _premium_a_year(self) -> float | None:
        """An open trade was bought for all the days to its expiry."""
        trades, equity = self._trades, self._sized_from
        at_entry = equity.reindex(trades["date"], method="ffill")
        spent = (trades["premium"].to_numpy() / at_entry.to_numpy()).sum()
        days = (max([equity.index[-1], *trades["end"]]) - equity.index[0]).days
        return _known(spent * 365 / days) if days else None

    def _volatility(self, column: str) -> float | None:
        """The first close has no return of the portfolio's."""
        deviation = daily_deviation(self.days[column].to_numpy()[1:])
        return deviation and _known(deviation * math.sqrt(self._history.days_a_year))

    @cached_property
    def _trades(self) -> pd.DataFrame:
        """Each one's first `date`, its `end`, its `total` and the `premium` paid, if known."""
        trades, entries = self._history.trades, self._history.entries
        signs = trades["side"].map({"long": 1.0, "short": -1.0})
        shares = trades["contract"].map(_FIXED_LEGS).astype(float)
        paid = (trades["opening_balance"] - trades["premium"]).astype(float)
        # Any other trade that cost nothing is a synthetic option, or a swap of unknown terms.
        is_option = (trades["kind"] == LISTED) | ((trades["kind"] != SYNTHETIC) & (paid != 0))
        fixed_legs = signs * shares * trades["vega_notional"] * trades["strike"]
        premium = paid + fixed_legs.where(shares.notna() | ~is_option, 0.0)
        # What was struck again was paid for by a sale, so it carries on the trade sold.
        is_restruck = trades["tags"] == RESTRUCK
        goes_on = is_restruck.groupby([trades["strategy"], trades["expiry"]]).transform("any")
        return entries[["date", "strategy"]].assign(
            end=trades["ended"].fillna(trades["expiry"]).mask(goes_on, trades["expiry"]),
            premium=premium.mask(is_restruck, 0.0) * entries["fx_rate"],
            total=self._history.view("pnl", by=["trade"]).set_index("trade")["total"],
        )


def _falls(levels: Array) -> Iterator[tuple[int, int]]:
    """The position of each record high that a fall follows, and of the low before the next."""
    highs = np.flatnonzero(levels >= np.maximum.accumulate(levels))
    for high, recovery in zip(highs, [*highs[1:], len(levels)], strict=True):
        if recovery > high + 1:
            yield int(high), int(high + levels[high:recovery].argmin())


def _per_premium(pnl: float, premium: float | None) -> float | None:
    """A programme that was paid a net premium has no such ratio."""
    return pnl / premium if premium and premium > 0 else None


def _known(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None
