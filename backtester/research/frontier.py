"""What a programme's hedge costs against how far it misses, from no hedge to the whole strip."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import date
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from backtester import progress
from backtester.engine.state import State
from backtester.errors import DataError, ProgrammeError
from backtester.hedging.settings import OPTIMISED
from backtester.ledger.records import DayRecords
from backtester.ledger.trade_results import Tally
from backtester.market.source import chain_span
from backtester.reconstruction.notice import reconstruction_notice
from backtester.research.batch_replay import VariantReplay, replay_together
from backtester.runs.backtest import first_day, last_replayable_day
from backtester.runs.sources import RunSources
from backtester.store.database import Database
from backtester.strategies.programme import Programme
from backtester.strategies.programme_file import bound_programme, plugins_of, programme_keys

LEGS = (5, 10, 20, None)
AVERSIONS = (1.0, 10.0, 100.0)


class Point(NamedTuple):
    """Means over the trades that ended, in volatility points of each one's notional.

    An error is a trade's P&L before costs, interest and any agreed edge; its result is after
    costs. `legs` is the most options that one trade held. A point is `efficient` if no other has
    both a lower cost and a lower root-mean-square error.
    """

    method: str
    max_legs: int | None
    risk_aversion: float | None
    trades: int
    legs: int
    cost: float
    mean_abs_error: float
    rms_error: float
    worst_error: float
    rms_result: float
    efficient: bool = False
    as_written: bool = False


class Frontier(NamedTuple):
    """`points` are in order of cost. `warnings` are of hedges that stopped short or fell short."""

    points: list[Point]
    first_day: date
    last_day: date
    warnings: list[str]


@dataclass
class _Trial:
    programme: Programme
    tally: Tally = field(default_factory=Tally)
    legs: int = 0

    def add(self, records: DayRecords) -> None:
        self.tally.add(records)
        held = records.option_positions
        for trade in {options.trade for options in held}:
            self.legs = max(self.legs, sum(len(o.rows) for o in held if o.trade == trade))

    def __str__(self) -> str:
        hedge = self.programme.hedge
        if hedge.method != OPTIMISED:
            return hedge.method
        return f"{OPTIMISED}, {hedge.max_legs or 'any'} legs, aversion {hedge.risk_aversion:g}"


@progress.stage("Replaying each hedge")
def trace_frontier(
    db: Database,
    programme: Programme,
    legs: Sequence[int | None] = LEGS,
    aversions: Sequence[float] = AVERSIONS,
    first: date | None = None,
    last: date | None = None,
) -> Frontier:
    """Replays the programme under each hedge, all else as written. Nothing is stored."""
    if programme.strategy or any(terms.is_listed or terms.synthetic for terms in programme.terms):
        raise ProgrammeError(
            "The frontier compares hedges of one strategy's OTC contracts, so it cannot take "
            "[[strategy]] tables, listed options or synthetic trades. Use `backtester sweep`."
        )
    sources = RunSources.of(db, programme)
    source, begins = sources.home, first_day(sources, programme, first)
    ends = min(last or date.max, last_replayable_day(sources, programme))
    trials = [_Trial(variant) for variant in _variants(programme, legs, aversions)]

    def record(trial: _Trial, records: DayRecords) -> None:
        trial.add(records)
        progress.reached_day(records.day, begins, ends)

    replays = [VariantReplay(t.programme, State(begins), partial(record, t)) for t in trials]
    replay_together(source, replays, ends)

    points, warnings = [], [*filter(None, map(reconstruction_notice, sources.each))]
    for trial, replay in zip(trials, replays, strict=True):
        if replay.error:
            warnings.append(f"{trial}: stopped short. {replay.error}")
        elif failure := trial.tally.notices.get("solver_failed"):
            warnings.append(f"{trial}: {failure.message}")
        if trial.tally.results():
            points.append(_point(trial)._replace(as_written=trial.programme is programme))
    if not points:
        span = chain_span(source)
        raise DataError(
            replays[0].error
            or f"No trade ends from {begins} to {last or ends}, so there is no error to measure: "
            f"{source.underlying.symbol} has chains from {span[0]} to {span[1]}."
        )
    points = [
        point._replace(efficient=not any(_beats(other, point) for other in points))
        for point in sorted(points, key=lambda point: (point.cost, point.rms_error))
    ]
    return Frontier(points, begins, max(replay.state.day or begins for replay in replays), warnings)


def _variants(
    programme: Programme, legs: Sequence[int | None], aversions: Sequence[float]
) -> list[Programme]:
    keys, plugins = programme_keys(programme), plugins_of(programme)
    hedge = keys["hedge"]
    target = hedge["target"] if hedge["method"] in (OPTIMISED, "none") else hedge["method"]
    common = {k: v for k, v in hedge.items() if k not in ("target", "max_legs", "risk_aversion")}
    changes: list[dict[str, Any]] = [{"method": "none"}, {"method": target}]
    changes += [
        {"method": OPTIMISED, "target": target, "max_legs": most, "risk_aversion": aversion}
        for most, aversion in product(legs, aversions)
    ]
    variants = {programme.hedge: programme}
    for change in changes:
        variant = bound_programme(keys | {"hedge": common | change}, plugins, "The frontier")
        variants.setdefault(variant.hedge, variant)
    return list(variants.values())


def _point(trial: _Trial) -> Point:
    trades, hedge = trial.tally.results(), trial.programme.hedge
    notionals = np.array([trade.vega_notional for trade in trades])
    costs = np.array([0.0 - trade.costs for trade in trades]) / notionals
    aside = [trade.causes.get("interest", 0.0) + trade.causes.get("edge", 0.0) for trade in trades]
    results = (np.array([trade.total for trade in trades]) - aside) / notionals
    errors, is_optimised = results + costs, hedge.method == OPTIMISED
    return Point(
        hedge.method,
        hedge.max_legs if is_optimised else None,
        hedge.risk_aversion if is_optimised else None,
        len(trades),
        trial.legs,
        float(costs.mean()),
        float(np.abs(errors).mean()),
        float(np.sqrt(np.mean(errors**2))),
        float(errors.min()),
        float(np.sqrt(np.mean(results**2))),
    )


def _beats(point: Point, other: Point) -> bool:
    ours, theirs = (point.cost, point.rms_error), (other.cost, other.rms_error)
    return ours != theirs and ours[0] <= theirs[0] and ours[1] <= theirs[1]
