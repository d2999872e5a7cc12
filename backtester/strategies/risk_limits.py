"""A programme's `[limits]` table. They raise alerts, and never change what is traded."""

import math
from typing import Annotated, Self

from pydantic import Field, model_validator

from backtester.hedging.settings import ProgrammeTable

CONFIDENCE = 99.0
HISTORY_SESSIONS = 500
_MOST_SESSIONS = 12_000

Money = Annotated[float, Field(gt=0, le=1e15)]


class RiskLimits(ProgrammeTable):
    """In the programme's currency. A greek's limit is on its size, long or short.

    `vega_per_expiry` holds for each expiry alone. `confidence`, in per cent, and
    `history_sessions` are the terms of the value at risk and the expected shortfall.
    """

    delta: Money | None = None
    """The most money, long or short, for a 1% rise in the underlying."""
    gamma: Money | None = None
    """The most gamma, long or short: the money by which a 1% rise changes `delta`."""
    vega: Money | None = None
    """The most money, long or short, for a point of implied volatility."""
    theta: Money | None = None
    """The most money, gained or lost, for a session's passing."""
    skew: Money | None = None
    """The most money, long or short, for a point on the 25-delta risk reversal."""
    delta_with_vol: Money | None = None
    """As `delta`, but with the move in implied volatility that usually comes with the price's."""
    vega_per_expiry: Money | None = None
    """The most vega, long or short, in any one expiry."""
    value_at_risk: Money | None = None
    """The most value at risk: the one-day loss, in money, that past days' moves exceed only beyond
    `confidence`."""
    expected_shortfall: Money | None = None
    """The most expected shortfall: the mean loss, in money, in the tail beyond `confidence`."""
    confidence: float = CONFIDENCE
    """The confidence of the value at risk and the expected shortfall, in per cent."""
    history_sessions: int = HISTORY_SESSIONS
    """The number of past sessions whose moves they are worked out from."""

    @property
    def needs_history(self) -> bool:
        return bool(self.value_at_risk or self.expected_shortfall)

    @classmethod
    def terms(
        cls, limits: Self | None, confidence: float | None, sessions: int | None
    ) -> tuple[float, int]:
        """Those asked for; or else the programme's, or the defaults."""
        limits = limits or cls()
        return (
            limits.confidence if confidence is None else confidence,
            limits.history_sessions if sessions is None else sessions,
        )

    @model_validator(mode="after")
    def _has_a_tail(self) -> Self:
        require_tail(self.confidence, self.history_sessions)
        return self


def least_scenarios(confidence: float) -> int:
    """With fewer, not even the worst of them lies in the tail."""
    return math.ceil(round(100 / (100 - confidence), 6))


def require_tail(confidence: float, sessions: int) -> None:
    """Raises ValueError unless so many sessions could show a loss at that confidence."""
    if not 50 <= confidence <= 99.99:
        raise ValueError(
            f"the confidence is in per cent, from 50 to 99.99, such as 99, not {confidence:g}"
        )
    if not (least := least_scenarios(confidence)) <= sessions <= _MOST_SESSIONS:
        raise ValueError(
            f"value at risk at {confidence:g}% takes a history of {least:,} to "
            f"{_MOST_SESSIONS:,} sessions, not {sessions:,}"
        )
