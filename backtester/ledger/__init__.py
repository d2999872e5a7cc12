"""Balanced entries and the records behind the views."""
