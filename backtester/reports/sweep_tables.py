"""A sweep's ranking and its walk-forward test, as tables."""

from collections.abc import Callable
from typing import Any

from backtester.research.grid import Variant
from backtester.research.ranking import Ranking, Score, WalkForward
from backtester.research.sweep import Sweep
from backtester.runs.caveats import with_chains
from backtester.store.ledger.ledger_views import QueryResult

Cell = Callable[[Any], Any]
"""How a setting's value is shown."""


def ranking_table(sweep: Sweep, ranking: Ranking, cell: Cell = lambda value: value) -> QueryResult:
    """Best first, and then the variants that failed or made no trade."""
    rows = [
        (place, *_settings(result.variant, cell), "ok", result.trades, *score)
        for place, (result, score) in enumerate(ranking.ranked(), 1)
    ]
    variants = [result.variant for result, _ in ranking.ranked()]
    for result in sweep.results:
        if result.error or not result.trades:
            variants.append(result.variant)
            outcome = ("failed", None) if result.error else ("no trade", 0)
            no_score = [None] * len(Score._fields)
            rows.append((None, *_settings(result.variant, cell), *outcome, *no_score))
    keys = sweep.results[0].variant.settings
    table = QueryResult(["rank", *keys, "status", "trades", *Score._fields], rows)
    # An invalid variant has no programme to ask, and no figures either.
    is_any = any(each.is_reconstructed for each in variants)
    return with_chains(table, [v.is_reconstructed if v.programme else is_any for v in variants])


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
    table = QueryResult(["period", "from", "to", *keys, "in_sample", *Score._fields], rows)
    chosen_ones = [fold.chosen.is_reconstructed for fold in walk.folds]
    return with_chains(table, [*chosen_ones, any(chosen_ones), best.is_reconstructed])


def _settings(variant: Variant, cell: Cell) -> list[Any]:
    return [cell(value) for value in variant.settings.values()]
