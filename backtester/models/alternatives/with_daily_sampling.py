"""The rows of the model range. The file's name puts them after the papers' methods."""

from collections.abc import Callable, Sequence
from functools import partial

from backtester.instruments.contract import Contract
from backtester.models.daily_models import FAMILIES, calibrated, carr_lee
from backtester.models.model import register_model
from backtester.models.model_range import PLAIN, PRUDENT, Case, contract_range, is_covered
from backtester.models.valuation import Estimate, PricingContext


def _end(
    cases: Sequence[Case], is_high: bool, contract: Contract, context: PricingContext
) -> Estimate:
    found = contract_range(context, cases)
    low, high = found.ends(cases)
    case = high if is_high else low
    return Estimate(found.values[case], warning="; ".join(found.warnings), detail=str(case))


_ROWS: dict[str, Callable[[Contract, PricingContext], Estimate]] = {
    "carr_lee_daily": carr_lee,
    **{f"{family}_daily": partial(calibrated, family) for family in FAMILIES},
}
_ENDS = {
    f"{name}_{end}": partial(_end, cases, end == "high")
    for name, cases in (("model", PLAIN), ("prudent", PRUDENT))
    for end in ("low", "high")
}
METHODS = *_ROWS, *_ENDS

for _name, _value in (_ROWS | _ENDS).items():
    register_model(_name, when=is_covered, has_greeks=_name in _ROWS)(_value)
