"""Lets MkDocs read the code blocks that tests/test_docs.py runs."""

import re

_OPENING = re.compile(r"^(```\w+) +(?:run|output|file=(\S+))$", re.MULTILINE)


def on_page_markdown(markdown: str, **_: object) -> str:
    """A word after the language would end the block's life as code. A file's name is its title."""
    return _OPENING.sub(lambda m: f'{m[1]} title="{m[2]}"' if m[2] else m[1], markdown)
