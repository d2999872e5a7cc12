"""A portfolio with and without its programme. docs/reference/reports.md defines each term."""

import math
from bisect import bisect_right
from collections.abc import Iterator
from datetime import date
from functools import cached_property
from typing import NamedTuple

import numpy as np

from backtester.quant.arrays import Array
from backtester.quant.daily_risk import daily_deviation
from backtester.reports.run_result import LISTED, SYNTHETIC, Row, RunResult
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

    peak: date
    trough: date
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


class _Trade(NamedTuple):
    """From its first booking. `premium` is what was paid, or NaN if that is not known."""

    strategy: str
    first: date
    end: date
    premium: float
    total: float


def protection_of(result: RunResult) -> "Protection | None":
    return Protection(result) if result.invested_in and result.capital_rows else None


class Protection:
    """At the close of each of the `dates`, `days` has the `equity`, `benchmark` and `pnl`, and the
    returns on the first two."""

    def __init__(self, result: RunResult) -> None:
        self._result, self.invested_in = result, result.invested_in
        closes, first = result.capital_rows, result.capital_rows[0]
        self.dates: list[date] = [close["date"] for close in closes]
        self.amount = float(first["equity"] - first["pnl"] - first["investment_pnl"])
        equity, benchmark, pnl = (
            np.array([close[name] for close in closes], float)
            for name in ("equity", "benchmark", "pnl")
        )
        self.days: dict[str, Array] = {
            "equity": equity,
            "benchmark": benchmark,
            "pnl": pnl,
            "protected": equity / self._before(equity) - 1,
            "alone": benchmark / self._before(benchmark) - 1,
            "pnl_share": pnl / self._before(equity),
        }
        self._sized_from = _unless_spent(equity)

    def _before(self, values: Array) -> Array:
        return _unless_spent(np.append(self.amount, values[:-1]))

    def _place(self, day: date) -> int:
        """A date on which the book was shut stands for the close before."""
        return bisect_right(self.dates, day) - 1

    @property
    def by_strategy(self) -> dict[str, "Protection"]:
        """The portfolio with each strategy of a book alone, making the same shares of equity."""
        result = self._result
        return {name: self._with_only(name) for name in result.strategies if result.is_book}

    def _with_only(self, strategy: str) -> "Protection":
        own = Protection(self._result)
        made = {d["date"]: d["total"] for d in self._result.book_rows if d["strategy"] == strategy}
        pnl = np.array([made.get(day, 0.0) for day in self.dates])
        shares = pnl / self._before(self.days["equity"])
        returns = self.days["alone"] + shares
        equity = np.where(np.isnan(returns), np.nan, self.amount * np.nancumprod(1 + returns))
        own.days |= {"equity": equity, "pnl": pnl, "protected": returns, "pnl_share": shares}
        own._trades = [trade for trade in self._trades if trade.strategy == strategy]
        return own

    @cached_property
    def figures(self) -> ProtectionFigures:
        days, years = self.days, self._result.years
        growth = [float(days[name][-1]) / self.amount for name in ("equity", "benchmark")]
        annual = [g ** (1 / years) - 1 if years >= 1 and g > 0 else None for g in growth]
        crashes = self._crashes
        # As shares of equity, or the latest crash would outweigh those of a smaller portfolio.
        amounts = np.array([(c.pnl, c.lifetime_pnl, c.premium) for c in crashes], float)
        equities = self._sized_from[[self._place(crash.peak) for crash in crashes]]
        pnl, kept, premium = map(float, (1 / equities) @ amounts.reshape(-1, 3))
        return ProtectionFigures(
            portfolio_return=growth[0] - 1,
            benchmark_return=growth[1] - 1,
            portfolio_annual_return=annual[0],
            benchmark_annual_return=annual[1],
            portfolio_volatility=self._volatility("protected"),
            benchmark_volatility=self._volatility("alone"),
            portfolio_drawdown=float(np.nanmin(self.drawdowns("equity"))),
            benchmark_drawdown=float(np.nanmin(self.drawdowns("benchmark"))),
            premium_a_year=self._premium_a_year(),
            carry_a_year=self._carry_a_year(),
            crashes=len(crashes),
            crash_payoff=_per_premium(pnl, premium),
            crash_payoff_kept=_per_premium(kept, premium),
        )

    @cached_property
    def falls(self) -> list[Fall]:
        """The benchmark's crashes, and lesser falls to make up three, the deepest first."""
        levels, dates = self.days["benchmark"], self.dates
        deepest = sorted((levels[low] / levels[high], high, low) for high, low in _falls(levels))
        return [
            self.over(dates[high], dates[low])
            for rank, (left, high, low) in enumerate(deepest)
            if left - 1 <= -(_LEAST_FALL if rank < _FEWEST_FALLS else CRASH)
        ]

    @property
    def _crashes(self) -> list[Fall]:
        return [fall for fall in self.falls if fall.alone <= -CRASH]

    def over(self, peak: date, trough: date) -> Fall:
        start, end, held = self._place(peak), self._place(trough), self._held(peak, trough)
        equity, benchmark = self.days["equity"], self.days["benchmark"]
        return Fall(
            peak,
            trough,
            alone=float(benchmark[end] / benchmark[start] - 1),
            protected=float(equity[end] / equity[start] - 1) if equity[start] > 0 else math.nan,
            pnl=math.fsum(self.days["pnl"][start + 1 : end + 1]),
            premium=_known(math.fsum(trade.premium for trade in held)),
            lifetime_pnl=math.fsum(trade.total for trade in held),
        )

    def drawdowns(self, column: str) -> Array:
        values = self.days[column]
        return values / np.fmax(np.fmax.accumulate(values), self.amount) - 1

    def _held(self, peak: date, trough: date) -> list[_Trade]:
        return [trade for trade in self._trades if trade.first < trough and trade.end > peak]

    def _carry_a_year(self) -> float | None:
        """The whole life of a crash's trades is left out, since what they give back after the
        low is no running cost."""
        is_calm = np.ones(len(self.dates), bool)
        for fall in self._crashes:
            held = self._held(fall.peak, fall.trough)
            first = min([fall.peak, *(trade.first for trade in held)])
            last = max([fall.trough, *(trade.end for trade in held)])
            is_calm[self._place(first) + 1 : self._place(last) + 1] = False
        shares = self.days["pnl_share"][is_calm]
        sessions = len(shares) - 1  # the first close has an entry's costs, but no time has passed
        return (
            _known(shares.sum() * self._result.days_a_year / sessions)
            if sessions >= _FEWEST_CALM_SESSIONS
            else None
        )

    def _premium_a_year(self) -> float | None:
        """An open trade was bought for all the days to its expiry."""
        trades, equity = self._trades, self._sized_from
        spent = math.fsum(trade.premium / equity[self._place(trade.first)] for trade in trades)
        days = (max([self.dates[-1], *(trade.end for trade in trades)]) - self.dates[0]).days
        return _known(spent * 365 / days) if days else None

    def _volatility(self, column: str) -> float | None:
        """The first close has no return of the portfolio's."""
        deviation = daily_deviation(self.days[column][1:])
        return deviation and _known(deviation * math.sqrt(self._result.days_a_year))

    @cached_property
    def _trades(self) -> list[_Trade]:
        trades, pnl = self._result.trade_rows, self._result.by_trade("pnl")
        # What was struck again was paid for by a sale, so it carries on the trade sold.
        goes_on = {(t["strategy"], t["expiry"]) for t in trades.values() if t["tags"] == RESTRUCK}
        found = []
        for name, entry in self._result.first_bookings.items():
            trade = trades[name]
            strategy, expiry = trade["strategy"], trade["expiry"]
            end = expiry if (strategy, expiry) in goes_on else trade["ended"] or expiry
            premium = 0.0 if trade["tags"] == RESTRUCK else _premium(trade) * entry["fx_rate"]
            found.append(_Trade(strategy, entry["date"], end, premium, pnl[name]["total"]))
        return found


def _premium(trade: Row) -> float:
    paid = trade["opening_balance"] - trade["premium"]
    if share := _FIXED_LEGS.get(trade["contract"]):
        sign = 1.0 if trade["side"] == "long" else -1.0
        return paid + sign * share * trade["vega_notional"] * trade["strike"]
    # Any other trade that cost nothing is a synthetic option, or a swap of unknown terms.
    is_option = trade["kind"] == LISTED or (trade["kind"] != SYNTHETIC and paid != 0)
    return paid if is_option else math.nan


def _unless_spent(equity: Array) -> Array:
    """Nothing is a share of an equity that is spent."""
    return np.where(equity > 0, equity, np.nan)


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
