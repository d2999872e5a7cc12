"""Writes docs/reference from the code: python scripts/reference.py

With --check it writes nothing, and exits with 1 if a page is stale.
"""

import argparse
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]
FOLDER = ROOT / "docs" / "reference"
REFRESH = "python scripts/reference.py"


def pages() -> dict[Path, str]:
    from scripts.reference_pages import commands, keys, ledger

    makers = {
        "keys": keys.page,
        "commands": commands.page,
        "views": ledger.views_page,
        "causes": ledger.causes_page,
        "notices": ledger.notices_page,
    }
    head = f"<!-- Written from the code by `{REFRESH}`. Do not edit. -->"
    return {
        FOLDER / f"{name}.md": "\n\n".join([head, *make()]) + "\n" for name, make in makers.items()
    }


def stale(current: dict[Path, str]) -> list[Path]:
    return [p for p, text in current.items() if not p.exists() or p.read_text("utf-8") != text]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--check", action="store_true")
    only_check = parser.parse_args().check
    sys.path.insert(0, str(ROOT))
    current = pages()
    paths = stale(current)
    if only_check and paths:
        sys.exit(f"Stale: {', '.join(path.name for path in paths)}. Refresh with: {REFRESH}")
    FOLDER.mkdir(exist_ok=True)
    for path in paths:
        path.write_text(current[path], "utf-8", newline="\n")
        print(path.relative_to(ROOT))


if __name__ == "__main__":
    main()
