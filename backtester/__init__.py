"""An event-driven backtester for volatility hedge programmes.

docs/reference/python.md describes the API.
"""

from importlib import import_module

__version__ = "0.1.0"

# The command imports this package to print its help, so each name loads when first used.
# __init__.pyi lists the same names for type checkers.
_HOMES = {
    "open_database": "api",
    "Database": "api",
    "Run": "api",
    "BacktesterError": "errors",
    "DataError": "errors",
    "BacktesterWarning": "api",
    "Contract": "instruments.contract",
    "register_contract": "instruments.contract",
    "register_hedge_method": "hedging.methods",
    "register_strategy": "strategies.python_table",
    "Today": "strategies.today",
    "OpenTrade": "strategies.instructions",
    "register_model": "models.model",
    "Estimate": "models.valuation",
    "PricingContext": "models.valuation",
    "Situation": "models.valuation",
    "Valuation": "models.valuation",
    "Target": "models.valuation",
    "Holding": "models.valuation",
    "variance_swap": "models.swaps",
    "volatility_swap": "models.swaps",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
