"""The `[hedge]` table of a programme."""

from typing import Annotated, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, model_validator

Positive = Annotated[float, Field(gt=0)]
NonNegative = Annotated[float, Field(ge=0)]


class Table(BaseModel):
    """A table of a programme file: an unknown key or a value of the wrong type is an error."""

    model_config = ConfigDict(extra="forbid", frozen=True, strict=True, allow_inf_nan=False)


class HedgeSettings(Table):
    method: str = "replicate"
    ratio: NonNegative = 1.0
    delta: Literal["fixing", "forward"] = "fixing"
    whole_lots: bool = True
    weights: Literal["chords", "density"] = "chords"
    lowest_strike: Annotated[float, Field(gt=0, lt=1)] | None = None
    highest_strike: Annotated[float, Field(gt=1)] | None = None
    repair_tails: bool = False
    swaps: Literal["synthetic", "genuine", "hybrid"] = "synthetic"
    swap_start: Literal["rolling", "fixed"] = "rolling"
    law: Literal["lognormal", "gamma", "gamma_volatility"] = "lognormal"

    @model_validator(mode="after")
    def _ratio_is_a_share(self) -> Self:
        if self.ratio > 5:
            raise ValueError(f"ratio is a share, so half a hedge is 0.5, not {self.ratio:g}")
        return self
