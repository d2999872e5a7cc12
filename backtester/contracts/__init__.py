"""Immutable terms, realised variance and payoffs. Importing this registers every contract."""

from backtester.contracts import options, swaps, vix_options  # noqa: F401
