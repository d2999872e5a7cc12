"""A sweep's variants in order of merit, and how choosing by that merit would really have done."""

import math
from collections.abc import Callable, Mapping, Sequence
from datetime import date
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from backtester.errors import DataError, ProgrammeError, unknown
from backtester.quant.arrays import Array
from backtester.quant.daily_risk import FEWEST_DAYS, daily_deviation, drawdowns
from backtester.research.grid import Variant
from backtester.research.sweep import Sweep, VariantResult


class Score(NamedTuple):
    """Of daily P&L in money. `volatility` and `sharpe_ratio` are annual, and NaN if undefined."""

    total: float
    costs: float
    volatility: float
    sharpe_ratio: float
    drawdown: float


# Each measure, signed so that more is better. Costs and drawdowns are negative already.
MERITS: Mapping[str, Callable[[Score], float]] = {
    "sharpe_ratio": lambda score: score.sharpe_ratio,
    "total": lambda score: score.total,
    "volatility": lambda score: -score.volatility,
    "drawdown": lambda score: score.drawdown,
    "costs": lambda score: score.costs,
}


class Ranked(NamedTuple):
    result: VariantResult
    score: Score


class Fold(NamedTuple):
    """The variant that was best before `first_day`, with its score until then and afterwards."""

    first_day: date
    last_day: date
    chosen: Variant
    in_sample: Score
    out_of_sample: Score


class WalkForward(NamedTuple):
    """`out_of_sample` joins the folds. `hindsight` is the best one variant over the same days."""

    folds: Sequence[Fold]
    out_of_sample: Score
    hindsight: Ranked


def check_measure(measure: str) -> None:
    if measure not in MERITS:
        raise ProgrammeError(f"--rank: {unknown('measure', measure, MERITS)}")


class Ranking:
    """Of the variants that traded and did not fail, all over the same sessions."""

    def __init__(self, sweep: Sweep, measure: str = "sharpe_ratio") -> None:
        check_measure(measure)
        self.measure = measure
        self._results = [result for result in sweep.results if result.trades and not result.error]
        if not self._results:
            first = next((result for result in sweep.results if result.error), sweep.results[0])
            said = (notice.message for notice in first.notices.values())
            why = first.error or " ".join(["It made no trade.", *said])
            raise DataError(f"No variant could be ranked. With {first.variant}: {why}")
        self.days = sorted({day.date for result in self._results for day in result.days})
        self._year = math.sqrt(sweep.underlying.annualisation)
        # Before a variant's first day and after its last, it holds nothing and makes nothing.
        self._daily = np.zeros((len(self._results), len(self.days), 2))
        column = {day: index for index, day in enumerate(self.days)}
        for daily, result in zip(self._daily, self._results, strict=True):
            daily[[column[day.date] for day in result.days]] = [day[1:] for day in result.days]

    def ranked(self) -> list[Ranked]:
        """Best first. Ties keep the grid's order."""
        return [Ranked(self._results[index], score) for index, score in self._order(slice(None))]

    @property
    def most_folds(self) -> int:
        return max(len(self.days) // FEWEST_DAYS - 1, 0)

    def walk_forward(self, folds: int) -> WalkForward:
        """Splits the days into `folds` + 1 equal periods. Each but the first is traded with the
        variant that was best over all the days before it.
        """
        if not 0 < folds <= self.most_folds:
            raise DataError(
                f"{len(self.days)} sessions are too few for --walk-forward {folds}: they allow "
                f"at most {self.most_folds}."
            )
        edges = [len(self.days) * number // (folds + 1) for number in range(1, folds + 2)]
        made, traded = [], []
        for start, end in pairwise(edges):
            index, in_sample = self._order(slice(start))[0]
            traded.append(self._daily[index, start:end])
            chosen, score = self._results[index].variant, self._score(traded[-1])
            made.append(Fold(self.days[start], self.days[end - 1], chosen, in_sample, score))
        index, best = self._order(slice(edges[0], None))[0]
        hindsight = Ranked(self._results[index], best)
        return WalkForward(made, self._score(np.concatenate(traded)), hindsight)

    def _order(self, days: slice) -> list[tuple[int, Score]]:
        def place(item: tuple[int, Score]) -> tuple[bool, float]:
            # A variant that has yet to trade has no risk and no costs, but no record either.
            merit = MERITS[self.measure](item[1])
            is_unknown = math.isnan(merit) or not self._daily[item[0], days].any()
            return is_unknown, 0.0 if is_unknown else -merit

        return sorted(enumerate(self._score(daily[days]) for daily in self._daily), key=place)

    def _score(self, daily: Array) -> Score:
        costs, pnl = daily.T
        deviation = daily_deviation(pnl)
        return Score(
            round(math.fsum(pnl), 6),
            round(math.fsum(costs), 6),
            math.nan if deviation is None else deviation * self._year,
            float(pnl.mean()) / deviation * self._year if deviation else math.nan,
            float(drawdowns(pnl).min(initial=0.0)),
        )
