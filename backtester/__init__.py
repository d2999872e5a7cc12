"""An event-driven backtester for volatility hedge programmes."""

__version__ = "0.1.0"
