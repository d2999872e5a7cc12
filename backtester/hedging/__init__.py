"""Values contracts and states their hedges. Importing this registers every pricer and method."""

from backtester.hedging import methods, pricers, vix_pricer  # noqa: F401
