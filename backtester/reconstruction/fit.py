"""Fits a shape to stored chains, and says how far a shape's chains are from stored ones."""

import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from datetime import date
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from backtester import progress
from backtester.quant import black
from backtester.quant.arrays import Array
from backtester.quant.smile import Smile
from backtester.reconstruction.history import Conditions, History
from backtester.reconstruction.real_chains import TENORS, RealDay, RealSlice
from backtester.reconstruction.shape import INDEX_DAYS, Shape, SmileShape, Tenor
from backtester.reconstruction.source import ReconstructedMarket
from backtester.reconstruction.surface import (
    WEIGHTS,
    mixtures,
    outward,
    smile_factors,
    term_factors,
)

# Strikes, in deviations of the log contract from the forward.
_POINTS = np.array([-5, -4, -3, -2, -1.5, -1, -0.5, 0, 0.5, 1, 1.5, 2])
_START = np.array([0.5, 0.0, 0.5, 0.0, 0.0])  # a mild skew, which owes nothing to any market's fit
_PULL_TO_START, _PULL_TO_FLAT = 0.0015, 0.008  # what a unit of a coefficient costs, as an error
_INDEX_TENOR_WEIGHT = 2.0
_TERM_RIDGE = 1e-3
_FEWEST_TERM_DAYS = 5
_NEAR_TENOR = 1.6  # as a ratio

UNFITTED_SMILE = SmileShape(
    index_span=[20.0, 20.0],
    skew_span=[100.0, 100.0],
    typical_skew=100.0,
    **{
        name: [float(start), 0.0, 0.0]
        for name, start in zip(SmileShape.PARAMETERS, _START, strict=True)
    },
)


class FitError(NamedTuple):
    """Reconstructed less real, in volatility points: the mean, and the root mean square.

    `put_95` is struck at 95% of the forward, and `swap` is the variance swap's fair strike.
    """

    year: int
    tenor_days: int
    days: int
    mean_index: float
    atm_bias: float
    atm_rms: float
    put_95_bias: float
    put_95_rms: float
    swap_bias: float
    swap_rms: float


@progress.stage("Fitting the term structure")
def fit_tenors(
    shape: Shape, history: History, days: Sequence[RealDay], first: date, last: date
) -> list[Tenor]:
    """A tenor's own index shows it where stored, and else the chains. One unseen is left out."""
    chains = {real.day: real for real in days}
    span = [day for day in history.days if first <= day <= last]
    conditions = {day: history.conditions(day) for day in span}

    def volatility(day: date, tenor_days: int) -> float | None:
        if tenor_days == INDEX_DAYS:
            return conditions[day].level
        stored = conditions[day].by_tenor.get(tenor_days)
        return stored or (chains[day].volatility(tenor_days) if day in chains else None)

    fitted: dict[int, Tenor] = {}
    for tenor, _ in outward(shape.tenors):
        # Its neighbour among those kept so far.
        inner = next(n for t, n in outward(_in_order([*fitted.values(), tenor])) if t is tenor)
        rows = [
            [*term_factors(conditions[day]), math.log(own / neighbour)]
            for day in span
            if (own := volatility(day, tenor.days)) and (neighbour := volatility(day, inner))
        ]
        if len(rows) >= _FEWEST_TERM_DAYS:
            *columns, log_ratios = np.array(rows).T
            factors = np.array(columns)
            ridge = np.diag([0, _TERM_RIDGE, _TERM_RIDGE]) * len(rows)
            solved = np.linalg.solve(factors @ factors.T + ridge, factors @ log_ratios)
            fitted[tenor.days] = tenor.model_copy(update={"log_ratio": _rounded(solved)})
    return _in_order(list(fitted.values()))


def _rounded(coefficients: Array) -> list[float]:
    return [round(float(each), 4) or 0.0 for each in coefficients]  # never -0.0


def _in_order(tenors: list[Tenor]) -> list[Tenor]:
    return sorted(tenors, key=lambda tenor: tenor.days)


@progress.stage("Fitting the shape of the smile")
def fit_smile_shape(source: ReconstructedMarket, days: Sequence[RealDay]) -> SmileShape:
    """Least squares in implied volatility, over the strikes that trade, at `source`'s variances.

    A year counts as the square root of its days, so that a long calm one does not drown a crisis.
    """
    days_in = Counter(real.day.year for real in days)
    conditions: list[Conditions] = []
    rows, smiles = [], []
    for real in progress.each(days, lambda real: real.day):
        surface = source.surface(real.day)
        assert surface
        for one in {real.nearest(tenor).days: real.nearest(tenor) for tenor in TENORS}.values():
            weight = _INDEX_TENOR_WEIGHT if one is real.nearest(INDEX_DAYS) else 1.0
            weight /= math.sqrt(days_in[real.day.year])
            variance = surface.term.variance(one.sessions)
            rows.append((weight, variance, surface.term.index_variance))
            conditions.append(surface.conditions)
            smiles.append(_real_variances(one, variance))
    weights, variances, index_variances = np.array(rows).T
    spans = _spans(conditions, weights)
    factors = np.array([smile_factors(each, *spans) for each in conditions])

    moneyness = np.exp(_POINTS * np.sqrt(variances)[:, None])
    is_call, is_seen = moneyness >= 1, np.isfinite(smiles)
    real_variances = np.where(is_seen, smiles, variances[:, None])
    prices = black.price(1.0, moneyness, real_variances, is_call)
    # A price's log error times this is its volatility's error, as a share of the variance swap's.
    per_log = prices / black.vega(1.0, moneyness, real_variances) / np.sqrt(variances)[:, None]
    scale = is_seen * per_log * np.sqrt(weights / weights.sum())[:, None] / (1 + _POINTS**2 / 4)
    start = np.column_stack([_START, np.zeros((len(_START), 2))])
    pulls = np.array([_PULL_TO_START, _PULL_TO_FLAT, _PULL_TO_FLAT])

    def errors(flat: Array) -> Array:
        coefficients = flat.reshape(start.shape)
        means, widths = mixtures(coefficients @ factors.T, variances, index_variances)
        by_component = black.price(
            means[:, None], moneyness[..., None], widths[:, None], is_call[..., None]
        )
        misses = np.log(np.maximum(by_component @ WEIGHTS, 1e-300) / prices)
        return np.append(scale * misses, pulls * (coefficients - start))

    solved = least_squares(errors, start.ravel(), bounds=(-3, 3), ftol=1e-6).x
    fitted = [_rounded(row) for row in np.split(solved, len(start))]
    by_name = zip(SmileShape.PARAMETERS, fitted, strict=True)
    index_span, skew_span, typical_skew = spans
    return SmileShape(
        index_span=index_span, skew_span=skew_span, typical_skew=typical_skew, **dict(by_name)
    )


def _real_variances(one: RealSlice, variance: float) -> Array:
    """Implied, at `_POINTS`. NaN lies beyond the strikes that trade."""
    listed = one.listed
    strikes = listed.forward * np.exp(_POINTS * math.sqrt(variance))
    traded = listed.strikes[listed.tradable.any(axis=0)]
    is_inside = (traded[0] <= strikes) & (strikes <= traded[-1])
    return np.where(is_inside, listed.smile.implied_variances(strikes), np.nan)


def _spans(
    conditions: Sequence[Conditions], weights: Array
) -> tuple[list[float], list[float], float]:
    """The index's span, the skew index's, and its typical level."""
    levels = [each.level for each in conditions]
    skews = np.array([each.skew or np.nan for each in conditions]).round(2)
    if not (known := np.isfinite(skews)).any():
        return [min(levels), max(levels)], UNFITTED_SMILE.skew_span, UNFITTED_SMILE.typical_skew
    typical = round(float(np.average(skews[known], weights=weights[known])), 2)
    skew_span = [float(skews[known].min()), float(skews[known].max())]
    return [min(levels), max(levels)], skew_span, typical


@progress.stage("Measuring the errors")
def fit_errors(source: ReconstructedMarket, days: Sequence[RealDay]) -> list[FitError]:
    """By year and tenor. Both smiles are taken about the real forward."""
    groups = defaultdict(list)
    for real in progress.each(days, lambda real: real.day):
        surface = source.surface(real.day)
        assert surface
        for tenor in TENORS:
            one = real.nearest(tenor)
            if 1 / _NEAR_TENOR <= one.days / tenor <= _NEAR_TENOR:
                made = surface.smile(one.listed.forward, one.sessions)
                gaps = _volatilities(made, one.days) - _volatilities(one.listed.smile, one.days)
                groups[real.day.year, tenor].append([real.level, *gaps])
    table = []
    for (year, tenor), rows in sorted(groups.items()):
        levels, *measures = np.array(rows).T
        figures = [each for gaps in measures for each in (gaps.mean(), np.sqrt((gaps**2).mean()))]
        table.append(FitError(year, tenor, len(rows), *map(float, (levels.mean(), *figures))))
    return table


def _volatilities(smile: Smile, days: int) -> Array:
    """At the money, at 95%, and of the variance swap."""
    [put] = smile.implied_variances(np.array([0.95 * smile.forward]))
    return 100 * np.sqrt(
        np.array([smile.at_the_money_variance, put, smile.fair_variance]) * 365 / days
    )
