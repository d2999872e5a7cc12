"""Runs: the engine joined to stored data and the stored ledger."""
