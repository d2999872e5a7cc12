"""What a page is asked, and what it answers with: a report's `Page`, with links and a form.

Names travel in the query and never in the path, so a name may hold any character.
"""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import date
from functools import cached_property
from pathlib import Path
from typing import NamedTuple
from urllib.parse import urlencode

from markupsafe import Markup
from werkzeug.exceptions import BadRequest

from backtester.api.browsing import DEMO_SYMBOL, BrowsedRun, Cursor, Database, Group, ViewPage
from backtester.errors import BacktesterError, require_era, unknown
from backtester.reports.page import Figure, Page, Section, Text

PAGE_ROWS = 100

_MOST_DIGITS = 9
_OF_ONE_ANSWER = "at", "skip", "download"
_TABS = {
    "run": "Overview",
    "day": "Day",
    "trades": "Trades",
    "performance": "Performance",
    "hedge": "Hedge",
    "risk": "Risk",
    "stress": "Stress",
    "surface": "Surface",
    "ledger": "Ledger",
    "batch": "Batch",
    "programme": "Programme",
}
_DATED = "day", "risk", "stress", "surface"
_UNDER = {"trade": "day", "strip": "day", "fills": "day", "smile": "surface", "models": "risk"}


@dataclass(frozen=True)
class Link:
    """It can stand in a table's cell or a `Text`. With no `url` it is only its text."""

    text: object
    url: str | None
    is_current: bool = False

    def __html__(self) -> Markup:
        if not self.url:
            return Markup('<span class="absent">{}</span>').format(self.text)
        current = Markup(' aria-current="page"' if self.is_current else "")
        return Markup('<a href="{}"{}>{}</a>').format(self.url, current, self.text)


class Field(NamedTuple):
    """Of a form: a `date`, `text`, a `checkbox`, or one of its `choices`, where "" is any."""

    name: str
    label: str
    value: object = None
    kind: str = "date"
    choices: Sequence[str] = ()


@dataclass(frozen=True)
class Screen:
    """`save` writes the page's table to a file of one of the `file_types`.

    A click on a chart over time goes to `day_url`, with the date put on its end.
    """

    page: Page
    fields: Sequence[Field] = ()
    form_page: str | None = None
    tabs: Sequence[Link] = ()
    steps: Sequence[Link] = ()
    save: Callable[[Path], None] | None = None
    file_types: Sequence[str] = ("csv", "xlsx", "parquet", "json")
    day_url: str | None = None


class Warnings(NamedTuple):
    """A run's material notices that its page does not already show."""

    caveats: Sequence[Group]
    others: Sequence[Group]
    is_simulated: bool


def url(page: str, /, **query: object) -> str:
    given = {name: value for name, value in query.items() if value not in (None, "")}
    return f"/{page}?{urlencode(given)}" if given else f"/{page}"


def links(*each: Link) -> Text:
    """A line of them."""
    return Text(Markup('<span class="links">{}</span>').format(Markup(" ").join(each)))


def screen_page(
    kind: str,
    title: str,
    subtitle: str = "",
    lead: str = "",
    figures: Sequence[Figure] = (),
    sections: Sequence[Section] = (),
    cautions: Sequence[str] = (),
) -> Page:
    return Page(kind, title, subtitle, lead, figures, sections, cautions)


class Visit:
    """One request. An empty value is one that was not given, since a form sends all its fields."""

    def __init__(self, db: Database, page: str, query: Mapping[str, str]) -> None:
        self.db, self.page = db, page
        self.query = {name: value for name, value in query.items() if value}

    def text(self, name: str) -> str | None:
        if "\0" in self.query.get(name, ""):
            raise BadRequest(f"The {name} holds a character that no name can.")
        return self.query.get(name)

    def required(self, name: str) -> str:
        if (value := self.text(name)) is None:
            raise BadRequest(f"The address must name a {name}. Start from the list of runs.")
        return value

    def choice(self, name: str, choices: Sequence[str]) -> str:
        """By default, the first."""
        if (value := self.text(name) or choices[0]) not in choices:
            raise BadRequest(f"The address has an {unknown(name, value, choices)}")
        return value

    def day(self, name: str = "date") -> date | None:
        text = self.text(name)
        try:
            return require_era(date.fromisoformat(text), "The date") if text else None
        except ValueError:
            raise BadRequest(f"{text!r} is not a date. Write it as 2019-01-31.") from None
        except BacktesterError as error:
            raise BadRequest(str(error)) from None

    @property
    def cursor(self) -> Cursor:
        skip = self.text("skip") or "0"
        if not (skip.isdecimal() and len(skip) <= _MOST_DIGITS):
            raise BadRequest(f"{skip!r} is not a number of rows to skip.")
        return Cursor(self.day("at"), int(skip))

    @cached_property
    def run(self) -> BrowsedRun:
        return BrowsedRun(self.db, self.required("run"))

    @cached_property
    def found_run(self) -> BrowsedRun | None:
        try:
            return self.run
        except (BacktesterError, BadRequest):
            return None

    def url(self, page: str, **query: object) -> str:
        """Of another page of the same run."""
        return url(page, run=self.query.get("run"), **query)

    def link(self, text: object, page: str, **query: object) -> Link:
        return Link(text, self.url(page, **query), page == self.page)

    def kept(self, *but: str) -> dict[str, str]:
        """What a link to a variant of this page, or its form, carries along."""
        return {k: v for k, v in self.query.items() if k not in (*_OF_ONE_ANSWER, *but)}

    def varied(self, **changes: object) -> str:
        return url(self.page, **self.kept() | changes)

    def steps(self, before: object, after: object) -> list[Link]:
        """To this page on the sessions either side."""
        return [
            Link(text, self.varied(date=day) if day else None)
            for text, day in (("← Earlier", before), ("Later →", after))
        ]

    def pager(self, page: ViewPage, **which: str) -> list[Text]:
        def link(text: str, at: Cursor | None) -> Link:
            return Link(text, at and self.varied(at=at.day, skip=at.skip or None, **which))

        if not (page.previous or page.next):
            return []
        first = link("First page", page.previous and Cursor())
        return [links(first, link("Previous page", page.previous), link("Next page", page.next))]

    def warnings(self, page: Page) -> Warnings:
        run = self.found_run
        symbol = run.stored.underlying if run else self.query.get("symbol")
        is_simulated = symbol == DEMO_SYMBOL and self.page != "run"
        if run is None or page.notices.material:
            return Warnings([], [], is_simulated)
        return Warnings(run.caveats, run.notices.material[len(run.caveats) :], is_simulated)


def run_tabs(visit: Visit) -> list[Link]:
    """The day being looked at goes along to the pages that have one."""
    day, current = None, _UNDER.get(visit.page, visit.page)
    with suppress(BadRequest):
        day = visit.day()
    return [
        Link(text, visit.url(page, date=day if page in _DATED else None), page == current)
        for page, text in _TABS.items()
    ]


def plain_screen(title: str, message: str, visit: Visit | None) -> Screen:
    """Where a date may be at fault, another can be chosen."""
    page = screen_page("Backtester", title, lead=message[:1].upper() + message[1:])
    asked = [name for name in ("date", "from", "to", "scenario") if visit and name in visit.query]
    return Screen(
        page, [Field(name, name.capitalize(), visit and visit.query[name]) for name in asked]
    )
