"""Calls and puts on the VIX, which settle with the future of the same expiry."""

from dataclasses import dataclass
from datetime import date, timedelta
from typing import ClassVar

from backtester.contracts.contract import Contract, register_contract
from backtester.contracts.observation import Accrual
from backtester.errors import AwaitedDataError, DataError, ProgrammeError
from backtester.market.day import MarketDay

FUTURES = "VIX"
_INDEX_TENOR = timedelta(days=30)


@dataclass(frozen=True, kw_only=True)
class VixOption(Contract):
    """Pays `vega_notional` a point. The VIX is taken never to settle below `displacement`."""

    displacement: float = 0.0

    has_premium = True
    is_call: ClassVar[bool]

    def __post_init__(self) -> None:
        if not self.displacement >= 0:
            raise ProgrammeError(f"displacement cannot be negative, as {self.displacement:g} is")

    def intrinsic(self, level: float) -> float:
        return self.vega_notional * max((level - self.strike) * (1 if self.is_call else -1), 0.0)

    @classmethod
    def expiries(cls, market: MarketDay, root: str) -> list[date]:
        return [expiry for expiry in market.future_expiries(FUTURES) if expiry > market.day]

    def horizons(self, market: MarketDay, root: str) -> dict[str, date]:
        """Two listed expiries that outlast the option, as near as can be to the VIX's 30 days."""
        expiry = self.observation.expiry
        if market.future(FUTURES, expiry) is None:
            stored = ", ".join(map(str, market.future_expiries(FUTURES))) or "none"
            raise DataError(
                f"no VIX future expiring on {expiry} is priced on {market.day} (expiries stored "
                f"for that day: {stored}). Load its settlements with `backtester ingest`"
            )
        later = [s.expiry for s in market.listed if s.root == root and s.expiry >= expiry]
        if len(later) < 2:
            raise DataError(
                f"forward variance needs two {root} expiries on or after {expiry}, and "
                f"{market.day} lists {len(later)}"
            )
        far = min(later[1:], key=lambda day: abs(day - expiry - _INDEX_TENOR))
        return {"near": later[0], "far": far}

    def final_payment(self, accrual: Accrual, market: MarketDay) -> float:
        level = market.future(FUTURES, self.observation.expiry) or market.series_value("VRO")
        if level is None:
            raise AwaitedDataError(market.day, "the VIX future's final settlement (VRO)")
        return self.intrinsic(level)


@register_contract("vix_call")
class VixCall(VixOption):
    is_call = True


@register_contract("vix_put")
class VixPut(VixOption):
    is_call = False
