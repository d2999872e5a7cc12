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
    gamma: Money | None = None
    vega: Money | None = None
    theta: Money | None = None
    skew: Money | None = None
    delta_with_vol: Money | None = None
    vega_per_expiry: Money | None = None
    value_at_risk: Money | None = None
    expected_shortfall: Money | None = None
    confidence: float = CONFIDENCE
    history_sessions: int = HISTORY_SESSIONS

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
