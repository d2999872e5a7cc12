"""Immutable terms, realised variance and payoffs."""
