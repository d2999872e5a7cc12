"""A sweep's ranking and its walk-forward test, as tables."""

from collections.abc import Callable
from typing import Any

from backtester.research.grid import Variant
from backtester.research.ranking import Ranking, Score, WalkForward
from backtester.research.sweep import Sweep
from backtester.store.ledger.ledger_views import QueryResult

Cell = Callable[[Any], Any]
"""How a setting's value is shown."""


def ranking_table(sweep: Sweep, ranking: Ranking, cell: Cell = lambda value: value) -> QueryResult:
    """Best first, and then the variants that failed or made no trade."""
    rows = [
        (place, *_settings(result.variant, cell), "ok", result.trades, *score)
        for place, (result, score) in enumerate(ranking.ranked(), 1)
    ]
    for result in sweep.results:
        if result.error or not result.trades:
            outcome = ("failed", None) if result.error else ("no trade", 0)
            no_score = [None] * len(Score._fields)
            rows.append((None, *_settings(result.variant, cell), *outcome, *no_score))
    keys = sweep.results[0].variant.settings
    return QueryResult(["rank", *keys, "status", "trades", *Score._fields], rows)


def walk_forward_table(
    walk: WalkForward, measure: str, cell: Cell = lambda value: value
) -> QueryResult:
    """A row for each period, then for `all` of them, and for the best variant with `hindsight`."""
    keys, hindsight = walk.folds[0].chosen.settings, walk.hindsight
    rows = [
        (str(number), first, last, *_settings(chosen, cell), getattr(before, measure), *after)
        for number, (first, last, chosen, before, after) in enumerate(walk.folds, 1)
    ]
    span, best = (walk.folds[0].first_day, walk.folds[-1].last_day), hindsight.result.variant
    rows.append(("all", *span, *[None] * len(keys), None, *walk.out_of_sample))
    rows.append(("hindsight", *span, *_settings(best, cell), None, *hindsight.score))
    return QueryResult(["period", "from", "to", *keys, "in_sample", *Score._fields], rows)


def _settings(variant: Variant, cell: Cell) -> list[Any]:
    return [cell(value) for value in variant.settings.values()]
