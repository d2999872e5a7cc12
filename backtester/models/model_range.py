"""How far Carr-Lee, Heston and Bates disagree on a contract, or on a book with its trades netted.

The three can agree and all be wrong, because a smile shows the volatility of volatility only
through a model. The prudent range allows for that: it also tries each model with the spread of
log realised variance `ALLOWANCE` wider and narrower.
docs/explanation/results.md says how that was set.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from backtester.errors import DataError
from backtester.instruments.contract import Contract
from backtester.models import daily_models
from backtester.models.model import is_built_in
from backtester.models.valuation import Estimate, PricingContext

ALLOWANCE = 0.15
MODELS: dict[str, Callable[[Contract, PricingContext, float], Estimate]] = {
    "carr_lee": daily_models.carr_lee,
    **{family: partial(daily_models.estimate, family) for family in daily_models.FAMILIES},
}
TITLES = {"carr_lee": "Carr-Lee", "heston": "Heston", "bates": "Bates"}


class Case(NamedTuple):
    """`dispersion` multiplies the spread of log realised variance, and leaves its mean."""

    model: str
    dispersion: float = 1.0

    def __str__(self) -> str:
        change = f", with the volatility of volatility {self.dispersion - 1:+.0%}"
        return TITLES[self.model] + (change if self.dispersion != 1 else "")


PLAIN = tuple(map(Case, MODELS))
PRUDENT = tuple(Case(model, 1 + side * ALLOWANCE) for side in (0, -1, 1) for model in MODELS)


class ModelRange(NamedTuple):
    """Money in each case. One that has no value is absent, and `warnings` says so."""

    values: dict[Case, float]
    warnings: tuple[str, ...] = ()

    def ends(self, cases: Iterable[Case] = PLAIN) -> tuple[Case, Case]:
        """The cases that give the lowest and the highest value."""
        if not (known := [case for case in cases if case in self.values]):
            raise DataError("; ".join(self.warnings))
        return min(known, key=self.values.__getitem__), max(known, key=self.values.__getitem__)

    def span(self, cases: Iterable[Case] = PLAIN) -> tuple[float, float]:
        low, high = self.ends(cases)
        return self.values[low], self.values[high]


def is_covered(context: PricingContext) -> bool:
    contract = context.contract
    return isinstance(contract, daily_models.CONTRACTS) and is_built_in(type(contract))


def contract_range(context: PricingContext, cases: Iterable[Case] = PRUDENT) -> ModelRange:
    """The buyer's undiscounted values."""
    values, warnings = {}, []
    context = replace(context, notify=lambda _, text, *size: warnings.append(text.rstrip(".")))
    for case in cases:
        try:
            estimate = _estimate(case, context)
        except DataError as error:
            warnings.append(f"the range lacks {TITLES[case.model]}, so may be too narrow: {error}")
            continue
        values[case] = estimate.value
        warnings.append(estimate.warning)
    return ModelRange(values, tuple(dict.fromkeys(filter(None, warnings))))


def netted(parts: Iterable[ModelRange]) -> ModelRange:
    """Each case applies to all the parts at once, so that opposite trades offset."""
    parts = list(parts)
    values = {case: math.fsum(part.values[case] for part in parts) for case in PRUDENT}
    return ModelRange(values, tuple(dict.fromkeys(w for part in parts for w in part.warnings)))


def _estimate(case: Case, context: PricingContext) -> Estimate:
    with np.errstate(all="ignore"):
        estimate = MODELS[case.model](context.contract, context, case.dispersion)
    if not math.isfinite(estimate.value):
        raise DataError("it gives no finite price")
    return estimate
