"""Markdown that reads alike on GitHub and in MkDocs."""

import re
from collections.abc import Iterable, Sequence


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    def line(cells: Sequence[str]) -> str:
        return (
            "| " + " | ".join(" ".join(cell.split()).replace("|", "\\|") for cell in cells) + " |"
        )

    return "\n".join([line(header), "|" + "---|" * len(header), *map(line, rows)])


def codes(names: Iterable[object]) -> str:
    return ", ".join(f"`{name}`" for name in names)


def from_docs(text: str) -> str:
    """Its links start from docs/, and the pages are one folder down."""
    return re.sub(r"\]\((?!\w+:|#)", "](../", text).replace("](../reference/", "](")


def link(heading: str) -> str:
    """To a heading on the same page."""
    anchor = re.sub(r"[^\w\- ]", "", heading).lower().replace(" ", "-")
    return f"[{heading}](#{anchor})"
