"""A second witness for every number that moves money.

docs/reference/disputes.md gives the thresholds.
"""
