"""A report as plain records, and those as one HTML file that needs no network.

To add to a page, build a `Section` of blocks and put it among the page's `sections`.
"""

import math
from base64 import b64encode
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import date
from hashlib import sha256
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

from backtester import __version__
from backtester.errors import BacktesterError
from backtester.ledger.notices import MATERIAL_HEADING, Notices
from backtester.saving import replacing

if TYPE_CHECKING:
    from jinja2 import Environment

_TEMPLATES = Path(__file__).parent / "templates"
_MINUS = "\N{MINUS SIGN}"


@dataclass(frozen=True)
class Number:
    """A number as shown. The page also keeps every digit, in `data-value`."""

    value: float | None
    places: int = 0
    unit: str = ""

    def __str__(self) -> str:
        if self.value is None or not math.isfinite(self.value):
            return "n/a"
        return f"{self.value:z,.{self.places}f}{self.unit}".replace("-", _MINUS)

    @property
    def brief(self) -> str:
        """Short enough for large type on a phone."""
        if self.value is None or not abs(self.value) >= 1e8:
            return str(self)
        size, unit = (1e9, "bn") if abs(self.value) >= 1e9 else (1e6, "m")
        return str(Number(self.value / size, 2, unit))


def percent(share: float | None, places: int = 2) -> Number:
    return Number(None if share is None else 100 * share, places, "%")


def spoken(day: date) -> str:
    return f"{day.day} {day:%B %Y}"


def in_words(name: str) -> str:
    return name.replace("_", " ").capitalize()


def made(money: float) -> str:
    return f"{'lost' if round(money) < 0 else 'made'} {Number(abs(money))}"


@dataclass(frozen=True)
class Figure:
    name: str
    label: str
    number: Number
    remark: str = ""


@dataclass(frozen=True)
class Figures:
    figures: Sequence[Figure]
    kind: ClassVar[str] = "figures"


@dataclass(frozen=True)
class Text:
    text: str
    kind: ClassVar[str] = "text"


@dataclass(frozen=True)
class Chart:
    """`plot` is a Plotly figure as plain data: see `plots.plot`. Half-width charts pair up."""

    name: str
    title: str
    caption: str
    plot: dict[str, Any]
    is_half: bool = False
    kind: ClassVar[str] = "chart"


@dataclass(frozen=True)
class Table:
    """A cell is a `Number`, None, or anything shown as text. `prose` names columns that wrap."""

    name: str
    title: str
    columns: Sequence[str]
    rows: Sequence[Sequence[Any]]
    total: Sequence[Any] | None = None
    prose: Sequence[str] = ()
    is_folded: bool = False
    kind: ClassVar[str] = "table"

    @property
    def styles(self) -> list[str]:
        return [
            "number" if any(isinstance(cell, Number) for cell in cells)
            else "prose" if name in self.prose
            else "label"
            for name, *cells in zip(self.columns, *self.rows, strict=True)
        ]  # fmt: skip

    def as_text(self) -> list[list[str]]:
        """The headings, the rows and the total for a terminal, with numbers aligned right."""
        rows = [self.columns, *self.rows, *filter(None, [self.total])]
        columns = []
        for style, cells in zip(self.styles, zip(*rows, strict=True), strict=True):
            texts = ["" if cell is None else str(cell).replace(_MINUS, "-") for cell in cells]
            width = max(map(len, texts)) if style == "number" else 0
            columns.append([text.rjust(width) for text in texts])
        return [list(row) for row in zip(*columns, strict=True)]


Block = Figures | Text | Chart | Table


@dataclass(frozen=True)
class Section:
    title: str
    blocks: Sequence[Block]


@dataclass(frozen=True)
class Page:
    """`lead` is the result in words, and `cautions` what a reader must know to trust it."""

    kind: str
    title: str
    subtitle: str
    lead: str
    figures: Sequence[Figure]
    sections: Sequence[Section]
    cautions: Sequence[str] = ()
    notices: Notices = field(default_factory=Notices)

    @property
    def charts(self) -> list[Chart]:
        return [b for section in self.sections for b in section.blocks if isinstance(b, Chart)]


def templates(*more_folders: Path) -> "Environment":
    """Those in `more_folders` may extend page.html."""
    from jinja2 import Environment, FileSystemLoader, StrictUndefined  # a terminal needs none

    environment = Environment(
        loader=FileSystemLoader([_TEMPLATES, *more_folders]),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.tests["shown_number"] = lambda cell: isinstance(cell, Number)
    environment.globals |= {"material_heading": MATERIAL_HEADING, "version": __version__}
    return environment


def script_files() -> tuple[Path, Path]:
    """What draws the charts, in the order of loading."""
    return _plotly(), _TEMPLATES / "page.js"


def render(page: Page) -> str:
    """The page's policy lets it run these scripts and no other, and load nothing."""
    from markupsafe import Markup

    scripts = [path.read_text("utf-8") for path in script_files()]
    template = templates().get_template("page.html")
    return template.render(
        page=page,
        plots={chart.name: chart.plot for chart in page.charts},
        scripts=[Markup(script) for script in scripts],
        digests=[b64encode(sha256(script.encode()).digest()).decode() for script in scripts],
    )


def check_name(path: Path) -> None:
    if path.suffix.lower() not in (".html", ".htm"):
        raise BacktesterError(f"{path} is not a page's name: end it with .html.")


def write_page(page: Page, path: Path) -> None:
    check_name(path)
    html = render(page)
    with replacing(path) as draft:
        draft.write_text(html, "utf-8")


def _plotly() -> Path:
    # Found without importing the package, which would take longer than the report.
    spec = find_spec("plotly")
    assert spec and spec.origin
    return Path(spec.origin).parent / "package_data" / "plotly.min.js"
