"""What views, causes and notices mean, from the TOML files beside this one."""

import tomllib
from functools import cache
from pathlib import Path
from typing import Any


@cache
def meanings(subject: str) -> dict[str, Any]:
    """Of "views", "causes" or "notices". The text is Markdown, whose links start from docs/."""
    return tomllib.loads(Path(__file__).with_name(f"{subject}.toml").read_text("utf-8"))


def column_meanings(view: str) -> dict[str, str]:
    """With those that it shares or borrows, so there may be more than the view has."""
    entry = meanings("views")["views"][view]
    inherited = column_meanings(entry["like"]) if "like" in entry else meanings("views")["shared"]
    return inherited | entry["columns"]
