"""How far long work has got. The work only notes it here; a command's `cli/progress.py` shows it.

With nobody listening, as in a notebook or a worker, nothing is kept.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from datetime import date
from typing import TypeVar

_Item = TypeVar("_Item")


@dataclass
class Stage:
    what: str
    place: str = ""
    share: float | None = None


@dataclass
class Listener:
    """`stages` are those under way, outermost first. `on_change` hears each begin and end."""

    on_change: Callable[[], None]
    stages: list[Stage] = field(default_factory=list)


LISTENER: ContextVar[Listener | None] = ContextVar("progress", default=None)


@contextmanager
def stage(what: str) -> Iterator[None]:
    """`what` begins a line, as "Booking roll" does."""
    listener = LISTENER.get()
    if listener is None:
        yield
        return
    listener.stages.append(Stage(what))
    listener.on_change()
    try:
        yield
    finally:
        listener.stages.pop()
        listener.on_change()


def reached(place: object, share: float | None = None) -> None:
    """Where the innermost stage is, and the share of it that is done."""
    if (listener := LISTENER.get()) and listener.stages:
        innermost = listener.stages[-1]
        innermost.place, innermost.share = str(place), share


def reached_day(day: date, first: date, last: date) -> None:
    reached(day, (day - first).days / max((last - first).days, 1))


def each(items: Sequence[_Item], place: Callable[[_Item], object] = str) -> Iterator[_Item]:
    """The items, with each one `reached` as it is handed out."""
    for done, item in enumerate(items):
        reached(place(item), done / len(items))
        yield item
