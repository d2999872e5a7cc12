"""A programme's `[entry]`, `[exit]` and `[capital]` tables."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from backtester.hedging.settings import NonNegative, Positive, ProgrammeTable, Share

Days = Annotated[int, Field(ge=0, le=3660)]

_LEAST_LIKELY_VOL = 1.0


class EntryConditions(ProgrammeTable):
    """All must hold at the close for a trade to be entered. Volatilities are in points."""

    min_implied: Positive | None = None
    """Enter only if implied volatility is at least this many points. That is the fair strike of a
    variance swap to the trade's expiry."""
    max_implied: Positive | None = None
    """Enter only if implied volatility is at most this many points."""
    min_implied_less_realised: float | None = None
    """Enter only if implied volatility exceeds recent realised volatility by at least this many
    points."""
    max_implied_less_realised: float | None = None
    """Enter only if implied volatility exceeds recent realised volatility by at most this many
    points."""
    realised_sessions: Annotated[int, Field(ge=2, le=2520)] = 21
    """The number of sessions over which that realised volatility is measured."""
    series: Annotated[str, Field(min_length=1, max_length=200)] | None = None
    """A stored series to use as a signal, such as "VIX" or one of your own. It goes with
    `min_series` or `max_series`."""
    min_series: float | None = None
    """Enter only if the day's value of `series` is at least this."""
    max_series: float | None = None
    """Enter only if the day's value of `series` is at most this."""
    max_wing_share: Positive | None = None
    """Enter only if at most this share of the fair variance, such as 0.1, lies beyond the last
    strikes that have a bid."""

    def limits(self, measure: str) -> tuple[float | None, float | None]:
        return getattr(self, f"min_{measure}"), getattr(self, f"max_{measure}")

    @model_validator(mode="after")
    def _can_be_met(self) -> Self:
        for measure in ("implied", "implied_less_realised", "series"):
            least, most = self.limits(measure)
            if least is not None and most is not None and least > most:
                raise ValueError(f"min_{measure} ({least:g}) is above max_{measure} ({most:g})")
        for level in self.limits("implied"):
            if level and level < _LEAST_LIKELY_VOL:
                raise ValueError(
                    f"volatilities are in points, so write {100 * level:g} for {level:g}"
                )
        if self.max_wing_share and self.max_wing_share > 1:
            raise ValueError(
                f"max_wing_share is a share of the variance, so a tenth is 0.1, not "
                f"{self.max_wing_share:g}"
            )
        if (self.series is None) != (self.limits("series") == (None, None)):
            raise ValueError(
                "`series` names a stored series, and goes with min_series or max_series"
            )
        return self


class ExitRules(ProgrammeTable):
    """`stop_loss` and `take_profit` are in volatility points of a trade's P&L so far, with its
    hedge and costs. The multiples are of the trade's own value over its premium."""

    stop_loss: Positive | None = None
    """Close a trade once it has lost this many volatility points, with its hedge and costs."""
    take_profit: Positive | None = None
    """Close a trade once it has made this many volatility points, with its hedge and costs."""
    wait_days: Days | None = None
    """Calendar days for which a roll opens nothing after such an exit. By default it waits until it
    would have rolled anyway, and a ladder carries on."""
    stop_loss_multiple: Positive | None = None
    """Close a trade once its value is this multiple of its premium: such as 0.5 for a buyer, or 2
    for a seller."""
    take_profit_multiple: Positive | None = None
    """Take the profit once a trade's value is this multiple of its premium: such as 3 for a buyer,
    or 0.5 for a seller."""
    take_share: Share = 1.0
    """The share of the trade to close at `take_profit_multiple`. The rest waits for the same
    multiple again: 9 after 3."""
    restrike: bool = False
    """After taking a profit in a roll, buy as much again to the same expiry, at the strike that the
    roll's terms now give."""

    @property
    def has_multiples(self) -> bool:
        return bool(self.stop_loss_multiple or self.take_profit_multiple)

    def require_sense_for(self, side: str, is_roll: bool) -> None:
        for key, is_profit in (("take_profit_multiple", True), ("stop_loss_multiple", False)):
            must_rise = is_profit == (side == "long")
            if (multiple := getattr(self, key)) and (multiple <= 1 if must_rise else multiple >= 1):
                raise ValueError(
                    f"[exit]: {key} is the value over the premium, so for a {side} trade it must "
                    f"be {'above' if must_rise else 'below'} 1, not {multiple:g}"
                )
        if self.restrike and not is_roll:
            raise ValueError("[exit]: restrike needs the terms of a [roll], and no dated trades")

    @model_validator(mode="after")
    def _profit_is_taken(self) -> Self:
        if (self.take_share < 1 or self.restrike) and not self.take_profit_multiple:
            raise ValueError("take_share and restrike go with take_profit_multiple")
        return self


class Capital(ProgrammeTable):
    """The margin is the worst loss over every pair of `gaps`, in per cent, and `vol_shifts`."""

    amount: Annotated[float, Field(ge=1, le=1e12)]
    """The equity at the start, in the programme's currency."""
    gaps: Annotated[list[Annotated[float, Field(ge=-95, le=500)]], Field(max_length=50)] = Field(
        default_factory=lambda: [-20.0, -10.0, 10.0]
    )
    """Price moves, in per cent, for the margin. It is the book's worst instant loss over every pair
    of a gap and a volatility shift. Zero is always included."""
    vol_shifts: Annotated[list[Annotated[float, Field(ge=-200, le=500)]], Field(max_length=50)] = (
        Field(default_factory=lambda: [-5.0, 20.0])
    )
    """Moves in implied volatility, in points, for the margin. Zero is always included."""
    least_margin: Annotated[NonNegative, Field(le=1e6)] = 1.0
    """A floor on the margin, in points of the vega notional that is open."""
    invested_in: Annotated[str, Field(min_length=1, max_length=200)] | None = None
    """The stored series whose return the equity earns, such as a total-return index. The programme
    is then an overlay on that holding. By default the equity earns nothing."""
    earns_interest: bool = False
    """Let the equity earn the overnight rate. It cannot go with `invested_in`."""

    @model_validator(mode="after")
    def _is_in_one_place(self) -> Self:
        if self.invested_in and self.earns_interest:
            raise ValueError("give invested_in or earns_interest, not both")
        return self

    @model_validator(mode="after")
    def _gaps_are_in_per_cent(self) -> Self:
        if any(self.gaps) and max(map(abs, self.gaps)) < 1:
            raise ValueError("gaps are in per cent, so a fall of a fifth is -20")
        return self
