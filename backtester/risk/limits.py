"""A run's risk, held against its programme's `[limits]`."""

import math
from collections.abc import Iterator, Mapping
from datetime import date
from typing import NamedTuple

from backtester.risk.greeks import Greeks
from backtester.risk.value_at_risk import Tail
from backtester.strategies.risk_limits import RiskLimits

BREACHED, UNCHECKED = "limit_breached", "limit_unchecked"


class Breach(NamedTuple):
    """Or a limit that could not be checked, which is never taken to be met."""

    code: str
    message: str


def greek_breaches(
    limits: RiskLimits, by_expiry: Mapping[date, Greeks], run: str, currency: str
) -> Iterator[Breach]:
    total = Greeks.total(by_expiry.values())
    measured = [(name, size, getattr(limits, name)) for name, size in total._asdict().items()]
    for expiry, greeks in by_expiry.items():
        measured.append((f"vega in {expiry}", greeks.vega, limits.vega_per_expiry))
    for name, size, limit in measured:
        if limit and math.isnan(size):
            yield Breach(UNCHECKED, f"The {name} of {run!r} is not known, so it is not checked.")
        elif limit and abs(size) > limit:
            yield _breach(name, size, limit, run, currency)


def tail_breaches(limits: RiskLimits, tail: Tail, run: str, currency: str) -> Iterator[Breach]:
    for name, loss in tail._asdict().items():
        if (limit := getattr(limits, name)) and loss > limit:
            measure = f"{limits.confidence:g}% {name.replace('_', ' ')}"
            yield _breach(measure, loss, limit, run, currency)


def unchecked_tail(run: str, why: str) -> Breach:
    return Breach(UNCHECKED, f"The limits of {run!r} on its losses are not checked. {why}")


def _breach(measure: str, size: float, limit: float, run: str, currency: str) -> Breach:
    places = 0 if limit >= 100 else 4
    return Breach(
        BREACHED,
        f"The {measure} of {run!r} is {size:,.{places}f} {currency}, beyond its limit of "
        f"{limit:,.{places}f}.",
    )
