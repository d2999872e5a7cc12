"""Values contracts and states their hedges. Importing this registers every pricer and method."""

from backtester.hedging import (  # noqa: F401
    curved_pricer,
    methods,
    optimised,
    option_methods,
    pricers,
    vix_pricer,
    weighted_pricers,
)
