"""Keeps a user's text from running as a formula when a CSV file is opened in a spreadsheet."""

from typing import Any


def as_text(cell: Any) -> Any:
    """Text that a spreadsheet would evaluate gets a leading apostrophe. Nothing else changes."""
    if isinstance(cell, str) and cell.startswith(("=", "+", "-", "@", "\t", "\r")):
        return "'" + cell
    return cell
