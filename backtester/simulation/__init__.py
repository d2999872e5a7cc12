"""Simulated markets behind the same interface as stored ones."""
