"""The `[hedge]` table of a programme."""

from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, model_validator

from backtester.models.valuation import MarkingModel, ModelSettings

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
    """How to hedge. "replicate" is the contract's standard hedge of options and delta, "optimised"
    trades its accuracy against its cost, and "none" holds no hedge. "delta" hedges listed options.
    The others suit particular contracts."""
    ratio: NonNegative = 1.0
    """The share of the contract to hedge: 0.5 is half."""
    delta: Literal["fixing", "forward"] | None = None
    """The price at which the underlying trades: its official close, or the forward that the options
    imply. By default the close, unless the hedge trades options daily."""
    whole_lots: bool = True
    """Round options to whole contracts."""
    weights: Literal["chords", "density"] = "chords"
    """How a payoff is spread over the strikes. "chords" joins it with straight lines between them,
    and "density" weights each by the payoff's curvature there."""
    lowest_strike: Annotated[float, Field(gt=0, lt=1)] | None = None
    """Hold no strike below this multiple of the forward, such as 0.7."""
    highest_strike: Annotated[float, Field(gt=1)] | None = None
    """Hold no strike above this multiple of the forward, such as 1.2."""
    repair_tails: bool = False
    """Make up for the far options that cannot be bought, by spending their value on more of the
    strip's lowest and highest strikes."""
    swaps: Literal["synthetic", "genuine", "hybrid"] = "synthetic"
    """Where the variance and volatility swaps that mark and hedge a contract come from. "synthetic"
    builds them from listed options, and "genuine" takes dealers' stored quotes. "hybrid" marks on
    the quotes, and hedges in options."""
    swap_start: Literal["rolling", "fixed"] = "rolling"
    """Whether an option on variance is priced and hedged with new swaps each day, or with "fixed"
    ones that started when it did."""
    law: Literal["lognormal", "gamma", "gamma_volatility"] = "lognormal"
    """The distribution that prices an option on variance: lognormal for the volatility to come,
    gamma for the variance to come, or gamma for the volatility."""
    model: MarkingModel = "carr_lee"
    """The model that strikes and marks swaps and options on variance and volatility. "heston" and
    "bates" are fitted to each day's smile, and allow for daily sampling."""

    max_spread: Annotated[float, Field(gt=0, le=2)] | None = None
    """Do not open or add to an option whose bid-ask spread is over this share of its mid."""
    min_open_interest: Annotated[int, Field(gt=0)] | None = None
    """Do not open or add to an option whose open interest is below this many contracts."""

    target: str = "replicate"
    """The method whose hedge the optimiser aims at. Giving it chooses the optimiser."""
    risk_aversion: Annotated[float, Field(ge=1e-6, le=1e6)] = 10.0
    """The higher this is, the more the optimiser pays for a closer hedge. Giving it chooses the
    optimiser."""
    max_legs: Count | None = None
    """The most options that one trade's hedge may hold. Giving it chooses the optimiser."""

    every_sessions: Count = 1
    """Rebalance options and swaps once in this many sessions."""
    band: Share | None = None
    """A no-trade band for options. They are traded only as far as brings the hedge this close to
    the ideal one: 0.05 lets the hedge ratio be out by 0.05."""
    extend_within: Share | None = None
    """Add strikes when the forward comes within this share of the strip's end, such as 0.1. By
    default a variance swap's strip is bought once and held."""
    day_late: bool = False
    """Fill each close's rebalancing orders at the next close's prices."""
    delta_every_sessions: Count | None = None
    """Trade the underlying once in this many sessions, and whenever options trade. By default,
    `every_sessions`."""
    delta_band: Annotated[float, Field(gt=0, le=0.25)] | None = None
    """A no-trade band for the underlying, given as a price move. 0.01 leaves unhedged as much delta
    as a 1% move gives a variance swap of the trade's size."""
    delta_of: Literal["target", "held"] | None = None
    """Which delta is hedged: that of the ideal payoff, the "target", or that of the options really
    "held", on the fitted smile. By default the target's, unless the optimiser is following a target
    that changes daily, such as an option's."""
    minimum_variance: bool | None = None
    """Let the delta also hedge the move in volatility that has come with moves in price (Hull and
    White 2017). By default only the optimiser does, for the vega that it leaves open."""
    underlying_lot: Positive | None = None
    """Hold the underlying in multiples of this many units. By default, in any fraction."""

    delta_in: Annotated[str, Field(pattern=r"\S")] | None = None
    """The listed future or share that holds the delta, such as "ES" or "SPY". By default, an ideal
    forward."""
    roll_sessions: Annotated[int, Field(ge=1, le=60)] | None = None
    """Roll the future of `delta_in` when it has this many sessions left. By default, 5."""
    max_volume_share: Share | None = None
    """Cap each option's order at this share of the day's volume. The rest waits for later days."""
    max_open_interest_share: Share | None = None
    """Cap each option's order at this share of its open interest. The rest waits for later days."""

    SHARED: ClassVar[tuple[str, ...]] = "max_volume_share", "max_open_interest_share"
    """The keys that bear on the book's net order, as against one strategy's."""

    @property
    def for_models(self) -> ModelSettings:
        """The keys that change the mark as well as the hedge."""
        return ModelSettings(self.swaps, self.swap_start, self.law, self.model)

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
    def _one_source_of_marks(self) -> Self:
        if self.model != "carr_lee" and self.swaps != "synthetic":
            raise ValueError(
                f'model = "{self.model}" marks on the smile, and swaps = "{self.swaps}" on '
                "dealers' quotes: leave out one of them"
            )
        return self

    @model_validator(mode="after")
    def _ratio_is_a_share(self) -> Self:
        if self.ratio > 5:
            raise ValueError(f"ratio is a share, so half a hedge is 0.5, not {self.ratio:g}")
        return self
