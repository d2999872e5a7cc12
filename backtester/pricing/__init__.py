"""Prices by every method in the papers, and constant-maturity volatility indices."""
