"""Vendor layouts to clean records, with quality checks."""
