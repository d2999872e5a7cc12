"""What is to be priced, checked before any market data is read."""

import math
from dataclasses import dataclass
from datetime import date

from backtester.errors import ProgrammeError, unknown
from backtester.quant.variance_options import Kind

# Each contract, and the terms that it takes besides its dates.
CONTRACTS = {
    "variance_swap": ("strike", "cap"),
    "volatility_swap": ("strike", "cap"),
    "variance_call": ("strike",),
    "variance_put": ("strike",),
    "volatility_call": ("strike",),
    "volatility_put": ("strike",),
    "vix_call": ("strike", "displacement"),
    "vix_put": ("strike", "displacement"),
    "gamma_swap": ("strike",),
    "corridor_variance_swap": ("strike", "lower", "upper"),
    "conditional_variance_swap": ("strike", "lower", "upper"),
    "power_claim": ("power", "shift"),
    "exponential_claim": ("exponent",),
}
_FORWARD_STARTING = ("variance_swap", "corridor_variance_swap", "conditional_variance_swap")
_NUMBERS = ("strike", "cap", "lower", "upper", "power", "shift", "exponent", "displacement")


@dataclass(frozen=True)
class Terms:
    """A contract that runs from the close of `start` to `expiry`, valued at the close of `day`."""

    contract: str
    day: date
    start: date
    expiry: date
    strike: float | None = None
    cap: float | None = None
    lower: float | None = None
    upper: float | None = None
    power: float | None = None
    shift: float | None = None
    exponent: float | None = None
    displacement: float | None = None

    def __post_init__(self) -> None:
        if self.contract not in CONTRACTS:
            raise ProgrammeError(unknown("contract", self.contract, CONTRACTS))
        self._check_numbers()
        self._check_needs()
        self._check_dates()

    @property
    def is_swap(self) -> bool:
        return self.contract.endswith("_swap")

    @property
    def is_option(self) -> bool:
        return self.contract.endswith(("_call", "_put"))

    @property
    def is_put(self) -> bool:
        return self.contract.endswith("_put")

    @property
    def is_on_vix(self) -> bool:
        return self.contract.startswith("vix_")

    @property
    def kind(self) -> Kind:
        """Whether the contract pays per point of volatility or of variance."""
        return "volatility" if self.contract.startswith(("volatility", "vix")) else "variance"

    def is_in_range(self, price: float) -> bool:
        return (self.lower or 0.0) <= price <= (self.upper or math.inf)

    def weight(self, previous: float, current: float, first: float) -> float:
        """How much the squared return between two fixings counts."""
        return current / first if self.contract == "gamma_swap" else self.is_in_range(previous)

    def _check_numbers(self) -> None:
        for name in _NUMBERS:
            number = getattr(self, name)
            if number is None:
                continue
            if name not in CONTRACTS[self.contract]:
                takes = ", ".join(CONTRACTS[self.contract])
                raise ProgrammeError(f"{self.contract} has no {name}. Its terms are: {takes}.")
            if not math.isfinite(number):
                raise ProgrammeError(f"the {name} must be a number, not {number}.")
            may_be_zero = name in ("shift", "displacement") and number == 0
            if number <= 0 and name not in ("power", "exponent") and not may_be_zero:
                raise ProgrammeError(f"the {name} must be positive, not {number:g}.")
        if self.cap is not None and self.cap <= 1:
            raise ProgrammeError(
                "the cap is a multiple of the strike, such as 2.5: it must exceed 1."
            )

    def _check_needs(self) -> None:
        takes = CONTRACTS[self.contract]
        for name in ("power", "exponent"):
            if name in takes and not getattr(self, name):
                raise ProgrammeError(f"{self.contract} needs a non-zero {name}: give --{name}.")
        if self.power and self.power < 0 and not self.shift:
            raise ProgrammeError(
                "a negative power of variance is unbounded: give --shift, the variance points to "
                "add first."
            )
        if "lower" in takes and self.lower is None and self.upper is None:
            raise ProgrammeError(f"{self.contract} needs a barrier: give --lower, --upper or both.")
        if self.lower and self.upper and self.lower >= self.upper:
            raise ProgrammeError(
                f"the lower barrier {self.lower:g} must be below the upper one, {self.upper:g}."
            )

    def _check_dates(self) -> None:
        if self.expiry <= max(self.day, self.start):
            raise ProgrammeError(
                f"the expiry {self.expiry} must come after {max(self.day, self.start)}. "
                "A trade that has expired is valued by `backtester run`."
            )
        if self.is_on_vix and self.start != self.day:
            raise ProgrammeError(f"{self.contract} accrues nothing, so it takes no start date.")
        if self.start > self.day and (self.contract not in _FORWARD_STARTING or self.cap):
            raise ProgrammeError(
                f"vanilla options do not determine a forward-starting {'capped ' * bool(self.cap)}"
                f"{self.contract}. These can start later, with no cap: "
                f"{', '.join(_FORWARD_STARTING)}."
            )
