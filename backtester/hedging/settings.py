"""The `[hedge]` table of a programme."""

from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, model_validator

from backtester.models.valuation import ModelSettings

Positive = Annotated[float, Field(gt=0)]
NonNegative = Annotated[float, Field(ge=0)]
Count = Annotated[int, Field(gt=0, le=100_000)]
Share = Annotated[float, Field(gt=0, le=1)]

OPTIMISED, DELTA_HEDGE = "optimised", "delta"
_OPTIMISER_KEYS = ("target", "risk_aversion", "max_legs")


class ProgrammeTable(BaseModel):
    """A table of a programme file: an unknown key or a value of the wrong type is an error."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, strict=True, allow_inf_nan=False, defer_build=True
    )


class HedgeSettings(ProgrammeTable):
    method: str = "replicate"
    ratio: NonNegative = 1.0
    delta: Literal["fixing", "forward"] | None = None
    whole_lots: bool = True
    weights: Literal["chords", "density"] = "chords"
    lowest_strike: Annotated[float, Field(gt=0, lt=1)] | None = None
    highest_strike: Annotated[float, Field(gt=1)] | None = None
    repair_tails: bool = False
    swaps: Literal["synthetic", "genuine", "hybrid"] = "synthetic"
    swap_start: Literal["rolling", "fixed"] = "rolling"
    law: Literal["lognormal", "gamma", "gamma_volatility"] = "lognormal"

    max_spread: Annotated[float, Field(gt=0, le=2)] | None = None
    min_open_interest: Annotated[int, Field(gt=0)] | None = None

    target: str = "replicate"
    risk_aversion: Annotated[float, Field(ge=1e-6, le=1e6)] = 10.0
    max_legs: Count | None = None

    every_sessions: Count = 1
    band: Share | None = None
    extend_within: Share | None = None
    day_late: bool = False
    delta_every_sessions: Count | None = None
    delta_band: Annotated[float, Field(gt=0, le=0.25)] | None = None
    delta_of: Literal["target", "held"] | None = None
    minimum_variance: bool | None = None
    underlying_lot: Positive | None = None

    delta_in: Annotated[str, Field(pattern=r"\S")] | None = None
    roll_sessions: Annotated[int, Field(ge=1, le=60)] | None = None
    max_volume_share: Share | None = None
    max_open_interest_share: Share | None = None

    SHARED: ClassVar[tuple[str, ...]] = "max_volume_share", "max_open_interest_share"
    """The keys that bear on the book's net order, as against one strategy's."""

    @property
    def for_models(self) -> ModelSettings:
        """The keys that change the mark as well as the hedge."""
        return ModelSettings(self.swaps, self.swap_start, self.law)

    @property
    def has_rules(self) -> bool:
        """Whether anything but rounding parts the hedge held from the ideal one."""
        return bool(
            self.method == OPTIMISED
            or self.max_spread
            or self.min_open_interest
            or self.every_sessions > 1
            or self.band
            or self.extend_within
            or self.day_late
            or self.delta_every_sessions
            or self.delta_band
            or self.delta_of
            or self.minimum_variance
            or self.underlying_lot
        )

    @property
    def watches_volatility(self) -> bool:
        """Whether any delta may allow for how implied volatility moves with the price."""
        return self.method == OPTIMISED if self.minimum_variance is None else self.minimum_variance

    @model_validator(mode="before")
    @classmethod
    def _optimiser_keys_choose_it(cls, keys: Any) -> Any:
        if isinstance(keys, dict) and any(key in keys for key in _OPTIMISER_KEYS):
            return {"method": OPTIMISED, **keys}
        return keys

    @model_validator(mode="after")
    def _keys_suit_the_method(self) -> Self:
        if self.target in (OPTIMISED, "none"):
            raise ValueError(f"target names the hedge to optimise, so it cannot be {self.target!r}")
        for key in () if self.method in (OPTIMISED, "none") else _OPTIMISER_KEYS:
            if getattr(self, key) != type(self).model_fields[key].default:
                raise ValueError(
                    f'{key} belongs to the optimiser: write method = "{OPTIMISED}" and '
                    f'target = "{self.method}"'
                )
        return self

    @model_validator(mode="after")
    def _keys_suit_the_delta(self) -> Self:
        if self.delta_in and self.underlying_lot:
            raise ValueError(f"{self.delta_in} has its own lot, so leave out underlying_lot")
        if self.roll_sessions and not self.delta_in:
            raise ValueError('roll_sessions is for futures: add one, such as delta_in = "ES"')
        return self

    @model_validator(mode="after")
    def _ratio_is_a_share(self) -> Self:
        if self.ratio > 5:
            raise ValueError(f"ratio is a share, so half a hedge is 0.5, not {self.ratio:g}")
        return self
