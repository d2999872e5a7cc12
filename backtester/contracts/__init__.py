"""Immutable terms, realised variance and payoffs. Importing this registers every contract."""

from backtester.contracts import (  # noqa: F401
    curved_swaps,
    options,
    swaps,
    vix_options,
    weighted_swaps,
)
