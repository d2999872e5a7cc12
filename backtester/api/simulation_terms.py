"""What a `SimulationJob` is asked, with the defaults of the command and the Python API alike.

It imports no library, because `--help` shows those defaults.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field

PATHS = 100


@dataclass(frozen=True, kw_only=True)
class SimulationTerms:
    """`strikes` is the lowest, the highest and the step. With no `rate`, it is the programme's."""

    model: str = "heston"
    seed: int = 0
    pricing: Mapping[str, float] = field(default_factory=dict)
    real_world: Mapping[str, float] = field(default_factory=dict)
    strikes: tuple[float, float, float] = (10, 250, 1)
    half_spread: float = 0.25
    tick: float = 0.0
    spot: float = 100.0
    rate: float | None = None
    dividend_yield: float = 0.0
    years: float = 1.0


USUAL = SimulationTerms()
