"""A strategy's `[market]` table."""

from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal

from pydantic import Field, ValidationInfo, field_validator

from backtester.errors import DataError
from backtester.hedging.settings import Positive, ProgrammeTable
from backtester.reconstruction.shape import (
    Cycle,
    HalfSpread,
    SeriesName,
    Shape,
    StrikeRange,
    StrikeStep,
    Tick,
    read_shape,
)
from backtester.strategies.terms import Rate
from backtester.validation import validated


class Reconstruction(ProgrammeTable):
    """A `shape` is written as a file's name and kept as its content, so a run needs no file."""

    shape: dict[str, Any] | None = None
    """A file from `backtester shape`, relative to the programme, that gives the smile's shape and
    the term structure. By default, SPX's."""
    index: SeriesName | None = None
    """The stored 30-day volatility index that sets the level, such as "VXN". By default, the
    shape's."""
    dividend_yield: Annotated[float, Field(gt=-0.25, lt=0.25)] | None = None
    """The underlying's dividend yield, as a decimal. By default it comes from a stored total-return
    series, or else is the market's typical one."""
    expiries: Cycle | None = None
    """How often options expire. By default, as they were listed at the time."""
    strike_step: StrikeStep | None = None
    """The finest gap between strikes, as a price. For SPX the default is 5."""
    strike_range: StrikeRange | None = None
    """How far the strikes reach, in standard deviations below and above the close, such as [7, 3].
    By default, as at the time."""
    tick: Tick | None = None
    """The step between option prices, or 0 for no rounding. By default, as at the time."""
    half_spread: HalfSpread | None = None
    """In volatility points, for a one-month option at the money with the index at 20. By default,
    as at the time."""

    @field_validator("shape", mode="before")
    @classmethod
    def _read_file(cls, given: Any, info: ValidationInfo) -> Any:
        """The context is the folder of the user's own file. A stored programme has none."""
        try:
            if isinstance(given, str) and isinstance(info.context, Path):
                shape = read_shape(info.context / given)
            elif isinstance(given, dict):
                shape = validated(Shape, given, "the table")
            else:
                raise DataError(f"it must be a file's name in quotes, not {given!r}")
        except DataError as error:
            raise ValueError(str(error)) from None
        return shape.model_dump(mode="json", exclude_none=True)


class MarketSettings(ProgrammeTable):
    rate: Rate | None = None
    """A flat interest rate, as a decimal: 0.03 is 3%. By default the stored yield curve is used.
    With neither, rates are zero, with a notice."""
    carry: Annotated[float, Field(gt=-0.5, lt=0.5)] | None = None
    """The underlying's financing rate less its dividend yield, as a decimal. By default it is read
    from the options' forwards."""
    jump_multiple: Positive = 3.0
    """A return counts as a jump beyond this many daily standard deviations, at the previous close's
    at-the-money volatility."""
    missing_settlement: Literal["wait", "close"] = "wait"
    """What to do when morning-settled options have no settlement value: wait for it, or settle on
    the close."""
    missing_fixing: Literal["stop", "disrupted"] = "stop"
    """What to do when a session has no close: stop the run, or treat the day as disrupted, so that
    the next return spans it."""
    chains: Literal["listed", "reconstructed"] = "listed"
    """Trade the stored option chains, or chains that are reconstructed from a volatility index such
    as the VIX."""
    reconstruction: Reconstruction | None = None
    """Settings for `chains = "reconstructed"`."""

    SHARED: ClassVar[tuple[str, ...]] = ("rate", "chains", "reconstruction")
    """The keys that make the market itself, as against one strategy's reading of it."""
