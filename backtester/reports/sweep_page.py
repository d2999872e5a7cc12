"""A sweep as a heat map, with its ranking and its walk-forward test."""

import math
from collections.abc import Sequence

from backtester.reports.page import (
    Block,
    Chart,
    Figure,
    Number,
    Page,
    Section,
    Table,
    Text,
    made,
    spoken,
)
from backtester.reports.plots import BLUE, category_axis, label, plot
from backtester.research.grid import Grid, Variant, written
from backtester.research.ranking import Ranked, Ranking, Score, WalkForward
from backtester.research.sweep import Sweep

_LABELS = {
    "total": "Total",
    "costs": "Costs",
    "volatility": "Volatility",
    "sharpe_ratio": "Sharpe ratio",
    "drawdown": "Drawdown",
}
_WORST_TO_BEST = [[0.0, "#f3f6fa"], [1.0, BLUE]]
_MOST_MAPS = 24
_FOLDS = 3


def sweep_page(sweep: Sweep, grid: Grid, ranking: Ranking, walk: WalkForward | None) -> Page:
    """It has a walk-forward test even if none was asked for, unless the days are too few."""
    if not walk and ranking.most_folds:
        walk = ranking.walk_forward(min(_FOLDS, ranking.most_folds))
    ranked, merit = ranking.ranked(), _LABELS[ranking.measure]
    best, failed = ranked[0], [result for result in sweep.results if result.error]
    sections = [Section(f"{merit} by setting, in sample", _maps(grid, ranked, ranking.measure))]
    if walk:
        sections.insert(0, Section("Walk-forward", _walk_forward(walk, ranking.measure)))
    rows = [
        [Number(place), *map(written, result.variant.settings.values()), *_numbers(score)]
        for place, (result, score) in enumerate(ranked, 1)
    ]
    columns = ["Rank", *grid, *_LABELS.values()]
    tables = [Table("ranking", "Every variant", columns, rows, is_folded=len(rows) > 30)]
    if failed:
        reasons = [[str(result.variant), result.error] for result in failed]
        tables.append(Table("failed", "Failed", ["Variant", "Why"], reasons, prose=["Why"]))
    cautions = ["The best of many variants owes some of its lead to luck."]
    if not walk:
        cautions[0] += " These sessions are too few to test the choice out of sample."
    if failed:
        cautions.append(f"{len(failed)} of {len(sweep.results)} variants failed, and are left out.")
    headline, sample = (walk.out_of_sample, "out of sample") if walk else (best.score, "in sample")
    underlying = sweep.underlying
    return Page(
        "Sweep",
        sweep.name,
        f"{underlying.symbol}, {ranking.days[0]} to {ranking.days[-1]}, in {underlying.currency}",
        _lead(ranked, ranking.measure, walk),
        [
            Figure(name, _LABELS[name], _number(headline, name), sample)
            for name in ("total", "volatility", "sharpe_ratio", "drawdown")
        ],
        [*sections, Section("Ranking, in sample", tables)],
        cautions,
        sweep.notices,
    )


def _lead(ranked: Sequence[Ranked], measure: str, walk: WalkForward | None) -> str:
    merit, best = _LABELS[measure].lower().replace("sharpe", "Sharpe"), ranked[0]
    in_sample = (
        f"In sample, the best of {len(ranked)} variants is {best.result.variant}, with {merit} "
        f"{_number(best.score, measure)}."
    )
    if not walk:
        return in_sample
    return (
        f"Out of sample, choosing by {merit} {made(walk.out_of_sample.total)} after costs from "
        f"{spoken(walk.folds[0].first_day)}, with a Sharpe ratio of "
        f"{_number(walk.out_of_sample, 'sharpe_ratio')}. {in_sample}"
    )


def _number(score: Score, measure: str) -> Number:
    value = getattr(score, measure)
    return Number(None if math.isnan(value) else value, 2 if measure == "sharpe_ratio" else 0)


def _numbers(score: Score) -> list[Number]:
    return [_number(score, measure) for measure in _LABELS]


def _maps(grid: Grid, ranked: Sequence[Ranked], measure: str) -> list[Block]:
    """The first two settings that vary make a map, and there is one for each case of the rest."""
    across, *others = sorted(grid, key=lambda key: len(grid[key]) == 1)
    down = others.pop(0) if others else ""
    maps: dict[str, dict[tuple[str, str], Number]] = {}
    for result, score in ranked:
        settings = result.variant.settings
        title = str(Variant({key: settings[key] for key in others}, None))
        cell = written(settings[across]), written(settings.get(down, ""))
        maps.setdefault(title, {})[cell] = _number(score, measure)
    values = [number.value for cells in maps.values() for number in cells.values()]
    known = [value for value in values if value is not None] or [0.0]
    columns, rows = (list(map(written, grid.get(key, [""]))) for key in (across, down))
    caption = "Darker is better. A blank is a variant that failed or made no trade."
    blocks: list[Block] = []
    for title, cells in list(maps.items())[:_MOST_MAPS]:
        numbers = [[cells.get((column, row)) for column in columns] for row in rows]
        trace = {
            "type": "heatmap",
            "z": [[number and number.value for number in line] for line in numbers],
            "text": [[str(number or "") for number in line] for line in numbers],
            "texttemplate": "%{text}",
            "hoverinfo": "skip",
            "zmin": min(known),
            "zmax": max(known),
            "colorscale": _WORST_TO_BEST,
            "reversescale": measure == "volatility",
            "showscale": False,
            "xgap": 2,
            "ygap": 2,
        }
        axes = category_axis(columns), category_axis(rows)
        for axis, key in zip(axes, (across, down), strict=True):
            axis["title"] = axis["title"] | {"text": label(key)}
        figure = plot([trace], *axes, height=70 + 40 * len(rows))
        is_half = len(maps) > 1 and len(columns) <= 5
        blocks.append(Chart(f"map-{len(blocks)}", title, "", figure, is_half))
    if len(maps) > 1:
        caption += " The maps share one scale, and the one with the best variant comes first."
    if len(maps) > _MOST_MAPS:
        caption += f" These are the best {_MOST_MAPS} of {len(maps)}."
    return [Text(caption), *blocks]


def _walk_forward(walk: WalkForward, measure: str) -> list[Block]:
    merit, hindsight = _LABELS[measure], walk.hindsight
    rows = [
        [first, last, *_numbers(after), _number(before, measure), str(chosen)]
        for first, last, chosen, before, after in walk.folds
    ]
    columns = ["From", "To", *_LABELS.values(), f"{merit} before", "Chosen"]
    total = ["All", None, *_numbers(walk.out_of_sample), None, None]
    return [
        Text(
            "Each period is traded with the variant that was best over all the days before it. "
            f"{merit}: {_number(walk.out_of_sample, measure)} out of sample, against "
            f"{_number(hindsight.score, measure)} for {hindsight.result.variant}, the best over "
            "the same days with hindsight."
        ),
        Table("walk-forward", "Out of sample", columns, rows, total),
    ]
