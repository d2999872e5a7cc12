"""How a task tells whoever is waiting for it how far it has got."""

import time
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any, TypeVar

_Result = TypeVar("_Result")

REPORT_SECONDS = 0.5
_LISTENER: ContextVar[Callable[[float], None] | None] = ContextVar("listener", default=None)


def report(share: float) -> None:
    """The share of the present task that is done. It is cheap enough to call at every step."""
    if listener := _LISTENER.get():
        listener(share)


def run_reporting(
    function: Callable[..., _Result], task: tuple[Any, ...], send: Callable[[float], None]
) -> _Result:
    """Runs the task, and passes on one of its reports every `REPORT_SECONDS`."""
    sent = time.monotonic()

    def listen(share: float) -> None:
        nonlocal sent
        if (now := time.monotonic()) - sent >= REPORT_SECONDS:
            sent = now
            send(share)

    token = _LISTENER.set(listen)
    try:
        return function(*task)
    finally:
        _LISTENER.reset(token)
