"""A user's own layout, stated in a TOML file."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, cast
from zoneinfo import ZoneInfo

from backtester.errors import DataError, unknown
from backtester.ingest.chains.option_symbols import occ
from backtester.ingest.files.settings_text import settings_text
from backtester.ingest.files.sheet import Sheet
from backtester.ingest.layout import Kind, Layout, Spelling, clean_headings
from backtester.ingest.layouts import LAYOUTS
from backtester.ingest.layouts.rates import from_percent
from backtester.typed_text import parse_toml

_EXAMPLE = """\
    kind = "chain"
    [columns]  # our field = your heading
    date = "Trade Day"
    underlying = "Ticker"
    expiry = "Maturity"
    type = "Right"
    strike = "Exercise Price"
    bid = "Buy"
    ask = "Sell\""""


@dataclass(frozen=True)
class Choice:
    """The layouts to try. `chosen` is what the user asked for, if anything."""

    layouts: tuple[Layout, ...] = LAYOUTS
    spelling: Spelling = Spelling()  # noqa: RUF009
    chosen: str | None = None
    strike_scale: float | None = None  # in place of a known layout's own

    @property
    def is_narrowed(self) -> bool:
        return not set(map(id, LAYOUTS)) <= set(map(id, self.layouts))


def choose(layout: str | Path | None) -> Choice:
    """From `--layout`: a layout's name, or a mapping file."""
    if layout is None:
        return Choice()
    if named := tuple(known for known in LAYOUTS if known.name == str(layout).lower()):
        return Choice(named, chosen=named[0].name)
    path = Path(layout).expanduser()
    if path.suffix.lower() != ".toml" and not path.is_file():
        names = {known.name for known in LAYOUTS}
        raise DataError(f"{unknown('layout', str(layout), names)} Or give a TOML mapping file.")
    return read_mapping(path.name, *read_toml(path))


def read_toml(path: Path) -> tuple[str, dict[str, Any]]:
    text = settings_text(path)
    return text, parse_toml(text, str(path))


def read_mapping(name: str, text: str, stated: Mapping[str, Any]) -> Choice:
    from backtester.ingest.mapping_keys import MappingKeys
    from backtester.validation import validated

    keys = validated(MappingKeys, stated, name)
    spelling = Spelling(keys.date_order, keys.decimal, keys.encoding)
    if keys.columns is None:
        return Choice(LAYOUTS, spelling, text, keys.strike_scale)
    words = {"call": keys.call, "put": keys.put}
    layout = Layout(
        name,
        cast(Kind, keys.kind),
        {
            field: place.replace("|", "").replace("?", "") if isinstance(place, str) else place
            for field, place in keys.columns.items()
        },
        contract=occ if "contract" in keys.columns else None,
        refine=from_percent if keys.kind == "rates" and keys.percent else None,
        zone=ZoneInfo(keys.timezone) if keys.timezone else None,
        strike_scale=keys.strike_scale or 1.0,
        words={word.strip().upper(): side for side, word in words.items() if word is not None},
    )
    return Choice((layout,), spelling, text)


def unknown_layout(sheet: Sheet, choice: Choice) -> DataError:
    """Names the nearest layout and what the file lacks for it, and shows how to map another."""
    widest = max(sheet.top, key=lambda row: sum(map(bool, row)), default=[])
    shown = ", ".join(cell.strip()[:30] for cell in widest[:40])
    headings = clean_headings(widest)

    def nearness(layout: Layout) -> int:
        return len(layout.lacks([])) - 2 * len(layout.lacks(headings))

    nearest = max(reversed(choice.layouts), key=nearness)
    lacks = ", ".join(map(repr, nearest.lacks(headings)))
    if choice.is_narrowed:
        what = f"it lacks {lacks}" if lacks else "its columns do not fit"
        return DataError(f"it is not in the layout {nearest.name}: {what}. It has: {shown}.")
    near = (
        f" It would be {nearest.name} if it had {lacks}." if lacks and nearness(nearest) > 0 else ""
    )
    return DataError(
        f"unknown layout, with the headings: {shown}.{near}\n"
        f"Map its columns in a TOML file like this, and give --layout FILE.toml "
        f"(docs/reference/data.md has every key):\n{_EXAMPLE}"
    )
