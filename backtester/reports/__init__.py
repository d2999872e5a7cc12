"""Answers from the ledger: summaries, pages and stress tests."""
